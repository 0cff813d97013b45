"""What happens to the input and the job between two runs, and what each event means for the ledger."""

import random
from collections.abc import Callable
from pathlib import Path

from job_files import TABLES, Job
from ledger import Day, Ledger, Row, encode

FORMATS = [".csv", ".jsonl", ".json", ".parquet"]


class World:
    def __init__(self, rng: random.Random, folder: Path) -> None:
        self.rng, self.data, self.ledger, self.today, self.serial = rng, folder / "data", Ledger(), 1, 0
        history = rng.choice(["auto", "auto", "auto", "keep", "keep", "mirror"])
        self.job = Job(
            history=history,
            on_rewrite=None if history == "mirror" else rng.choice([None, None, None, "replace", "add"]),
            dump_history=rng.choice(["auto", "keep"]),
            chained_history=rng.choice(["auto", "mirror"]),
            has_key=rng.random() < 0.5,
            has_reference=rng.random() < 0.25,
            allow_empty=rng.random() < 0.3,
        )
        # Days that have changed since the last run that succeeded. What a second change would mean is not defined.
        self.touched: set[int] = set()
        # Days that were rewritten without evidence, and other faults of the input, each with what mends it.
        self.rewritten: set[int] = set()
        self.faults: dict[str, Callable[[], object]] = {}
        self.are_names_published = False
        for _ in range(rng.randrange(3)):
            self.add_table()
        self.put("control/control.csv", b"n\n1\n")
        self.change_names()
        self.new_dump()
        self.new_file(1)

    def put(self, path: str, content: bytes) -> None:
        (self.data / path).parent.mkdir(parents=True, exist_ok=True)
        (self.data / path).write_bytes(content)

    def rows(self) -> list[Row]:
        amounts = [*range(-1, 10), "many"]
        rows: list[Row] = [(self.rng.randrange(6), self.rng.choice(amounts)) for _ in range(self.rng.randrange(5))]
        return [*rows, (self.rng.randrange(6), self.rng.randrange(10))]

    def name(self, extension: str | None = None) -> str:
        self.serial += 1
        return f"{self.rng.choice('abc')}{self.serial}{extension or self.rng.choice(FORMATS)}"

    def day(self, number: int) -> Day:
        self.touched.add(number)
        return self.ledger.sales.setdefault(number, Day(self.data / f"sales/2020/03/{number:02}"))

    def pick_day(self, needs_file: bool = True) -> int | None:
        days = [number for number, day in self.ledger.sales.items() if day.names(True) or not needs_file]
        days = [number for number in days if number not in self.touched]
        return self.rng.choice(days) if days else None

    def new_file(self, number: int, rows: list[Row] | None = None, extension: str | None = None) -> Path:
        day, name = self.day(number), self.name(extension)
        if self.job.on_rewrite == "replace":
            day.forget_expired()
        day.write(name, rows or self.rows())
        return day.folder / name

    def remove_files(self, number: int, names: list[str]) -> None:
        for name in names:
            self.day(number).remove(name, keeps_rows=self.job.history != "mirror")

    # Each event returns whether it could happen.

    def late_file(self) -> bool:
        return bool((number := self.pick_day(needs_file=False)) and self.new_file(number))

    def overwrite(self) -> bool:
        if number := self.pick_day():
            self.day(number).write(self.rng.choice(self.day(number).names(True)), self.rows())
        return bool(number)

    def expire_day(self) -> bool:
        if number := self.pick_day():
            self.remove_files(number, self.day(number).names(True))
        return bool(number)

    def expire_file(self) -> bool:
        if number := self.pick_day():
            self.remove_files(number, [self.rng.choice(self.day(number).names(True))])
        return bool(number)

    def expire_beside_late_file(self) -> bool:
        if number := self.pick_day():
            self.remove_files(number, [self.rng.choice(self.day(number).names(True))])
            self.new_file(number)
            self.faults.setdefault("an expiry that may be a rewrite", lambda: None)
        return bool(number)

    def rewrite(self) -> bool:
        """As Spark overwrites a partition, with or without its marker."""
        if number := self.pick_day():
            day = self.day(number)
            self.remove_files(number, day.names(True))
            if self.job.on_rewrite != "add":
                day.forget_expired()
            for _ in range(self.rng.randrange(1, 3)):
                self.new_file(number)
            if self.rng.random() < 0.5:
                (day.folder / "_SUCCESS").write_bytes(b"")
            elif not self.job.on_rewrite and self.job.history != "mirror":
                self.rewritten.add(number)
        return bool(number)

    def rename(self) -> bool:
        if number := self.pick_day():
            name = self.rng.choice(self.day(number).names(True))
            self.day(number).rename(name, self.name(Path(name).suffix))
        return bool(number)

    def unfinished_copy(self) -> bool:
        if number := self.pick_day(needs_file=False):
            ending = self.rng.choice([".part", ".tmp", ".crdownload", ".bak", "~"])
            self.put(f"sales/2020/03/{number:02}/{self.name('.csv')}{ending}", encode(".csv", self.rows()))
        return bool(number)

    def cut_file(self) -> bool:
        """The ledger has all its rows, so a run that publishes some of them is wrong."""
        if number := self.pick_day(needs_file=False):
            path = self.new_file(number, self.rows() + self.rows(), ".json")
            whole, day = path.read_bytes(), self.day(number)
            path.write_bytes(whole[: self.rng.randrange(whole.index(b"}") + 1, len(whole) - 1)])
            self.faults[f"{path.name} is cut"] = lambda: day.write(path.name, day.files[path.name].rows)
        return bool(number)

    def empty_sales(self) -> bool:
        if self.touched:
            return False
        for number, day in self.ledger.sales.items():
            self.remove_files(number, day.names(True))
        return True

    def change_names(self) -> bool:
        self.ledger.names = [(key, self.name("")) for key in range(6) if key == 0 or self.rng.random() < 0.8]
        self.put("names/names.csv", ("id,name\n" + "".join(f"{k},{name}\n" for k, name in self.ledger.names)).encode())
        self.faults.pop("the names are gone", None)
        self.are_names_published = False
        return True

    def empty_names(self) -> bool:
        path = self.data / "names/names.csv"
        if not self.are_names_published or not path.exists():
            return False
        content = path.read_bytes()
        path.unlink()
        self.faults["the names are gone"] = lambda: path.write_bytes(content)
        return True

    def new_dump(self) -> bool:
        self.serial += 1
        self.ledger.dumps[self.today] = [(self.rng.randrange(6), self.serial)]
        self.put("dumps/dump.json", encode(".json", self.ledger.dumps[self.today]))
        return True

    def trip_other_gate(self) -> bool:
        self.put("control/control.csv", b"n\n-1\n")
        self.faults["another source fails"] = lambda: self.put("control/control.csv", b"n\n1\n")
        return True

    def add_table(self) -> bool:
        others = [table for table in TABLES if table not in self.job.tables]
        self.job.tables += self.rng.sample(others, min(1, len(others)))
        return bool(others)

    def change_check(self) -> bool:
        self.job.least = self.rng.randrange(-2, 4)
        return True

    def change_query(self) -> bool:
        self.job.factor += 1
        return True

    def widen_column(self) -> bool:
        self.job.kind = "double"
        return True

    def random_event(self) -> Callable[[], bool]:
        weights = {
            self.expire_day: 6,
            self.expire_file: 3,
            self.late_file: 4,
            self.overwrite: 2,
            self.expire_beside_late_file: 1,
            self.rewrite: 3,
            self.rename: 2,
            self.unfinished_copy: 1,
            self.cut_file: 1,
            self.empty_sales: 1,
            self.change_names: 2,
            self.empty_names: 1,
            self.trip_other_gate: 1,
            self.add_table: 3,
            self.change_check: 3,
            self.change_query: 1,
            self.widen_column: 1,
        }
        return self.rng.choices(list(weights), list(weights.values()))[0]
