"""Tables of every strategy, whose input arrives late, is corrected, dropped and expires, and whose runs crash."""

import json
import os
import random
import shutil
import subprocess
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import count

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from strategies import OF_CHANGES, TABLES, of_events, of_snapshots

FIRST_DAY = date(2024, 2, 26)
STEPS = 12
DATED = "partition_by_date = ['year', 'month', 'day']\nhistory = 'keep'\non_rewrite = 'add'\nallow_empty = true"
COLUMNS = {
    "lines": "id BIGINT, placed TIMESTAMPTZ, product BIGINT, qty BIGINT, price DECIMAL(9,2), note TEXT",
    "dumps": "id BIGINT, name TEXT, n BIGINT",
}


def plain(value):
    if isinstance(value, datetime):
        return value.timestamp()
    return round(float(value), 6) if isinstance(value, Decimal | float | int) else value and str(value)


class Incremental:
    def __init__(self, seed, folder, coordinator, flags):
        self.random = random.Random(seed)
        self.folder, self.coordinator, self.flags = folder, coordinator, flags
        self.log, self.counts = [], Counter()
        self.keep = self.random.choice(["first", "first", "last", "none"])
        self.within = self.random.choice([None, 1, 3])
        self.rejects_unknown = self.random.random() < 0.5
        # By source, day and name: the rows of every file that counts, whether it is still there or not.
        self.files = {"lines": {}, "events": {}, "dumps": {}}
        self.products = {n: (f"p{n}", self.random.choice("abc")) for n in range(6)}
        self.days, self.pruned, self.numbers, self.events = 0, 0, count(1), []

    def write_job(self):
        within = f"key_within = 'P{self.within}D'" if self.within else ""
        on_unknown, note = "reject" if self.rejects_unknown else "warn", "{ type = 'text', optional = true }"
        text = f"""name = 'model'
input = 'data'
output = 'output'
[sources.products]
columns = {{ product = 'int', name = 'text', kind = 'text' }}
[sources.lines]
{DATED}
key = ['id']
keep = '{self.keep}'
{within}
columns = {{ id = 'int', placed = 'timestamptz', product = 'int', qty = 'int', price = 'decimal(9,2)', note = {note} }}
checks.positive = 'qty > 0'
checks.known = {{ references = 'products', on = ['product'], on_fail = '{on_unknown}' }}
[sources.events]
{DATED}
columns = {{ id = 'int', t = 'int', lsn = 'int', op = 'text', name = 'text', tier = 'int' }}
[sources.dumps]
{DATED}
key = ['year', 'month', 'day', 'id']
columns = {{ id = 'int', name = 'text', n = 'int' }}
"""
        for name, table in TABLES.items():
            text += f'[tables.{name}]\npartition_by = {table.partition_by.split()}\nsql = """{table.sql} """\n'
        text += "".join(f"[tables.{name}]\n{keys}\n" for name, (keys, _) in OF_CHANGES.items())
        (self.folder / "job.toml").write_text(text.replace("partition_by = []\n", ""))

    def rows(self, source, number):
        pick, day = self.random, FIRST_DAY + timedelta(number)
        if source == "dumps":
            ids = [key for key in range(7) if pick.random() < 0.8] + ["?"] * (pick.random() < 0.15)
            return [
                {"id": key, "name": pick.choice("aaab"), "n": pick.choice([1] * 8 + [2, "?"])} for key in ids or [0]
            ]
        if source == "events":
            new = [
                {
                    "id": pick.randrange(6),
                    "t": 4 * number + pick.choice([0, 1, 2, 3] * 4 + [-9]),
                    "lsn": next(self.numbers),
                    "op": pick.choice("uuud"),
                    "name": pick.choice("ab"),
                    "tier": pick.randrange(2),
                }
                for _ in range(pick.randint(1, 4))
            ]
            self.events += new
            return new + [pick.choice(self.events)] * (pick.random() < 0.3)
        midnight = datetime(day.year, day.month, day.day, tzinfo=UTC)
        return [
            {
                "id": max(0, 5 * number + pick.choice([*range(5)] * 3 + [-4, -9, -17])),
                "placed": (midnight + timedelta(hours=pick.choice([*range(24), -40]))).isoformat(),
                "product": (number // 2 + pick.randrange(3)) % 8,
                "qty": pick.randint(0, 6),
                "price": f"{pick.randrange(1, 999) / 100:.2f}",
                "note": pick.choice([None, "x", "y"]),
            }
            for _ in range(pick.randint(1, 5))
        ]

    def path(self, source, number, name=""):
        return self.folder / "data" / source / str(FIRST_DAY + timedelta(number)) / name

    def write_file(self, source, number, name=None):
        name, rows = name or f"{next(self.numbers):04}.jsonl", self.rows(source, number)
        self.files[source].setdefault(number, {})[name] = rows
        self.path(source, number).mkdir(parents=True, exist_ok=True)
        self.path(source, number, name).write_text("".join(json.dumps(row) + "\n" for row in rows))
        self.log.append(f"write {source} {number} {name} {rows}")

    def write_products(self):
        (self.folder / "data/products").mkdir(parents=True, exist_ok=True)
        lines = "".join(f"{key},{name},{kind}\n" for key, (name, kind) in self.products.items())
        (self.folder / "data/products/all.csv").write_text("product,name,kind\n" + lines)

    def stored_day(self):
        source = self.random.choice(["lines", *self.files])
        return source, self.random.choice(list(self.files[source]) or [None])

    def new_day(self):
        for source in self.files:
            if self.days == 0 or self.random.random() < 0.85:
                self.write_file(source, self.days)
        self.days += 1

    def late_file(self):
        self.write_file(
            self.random.choice(["lines", *self.files]),
            self.random.choice([self.days - 1, self.random.randrange(self.pruned, self.days)]),
        )

    def correction(self):
        source, number = self.stored_day()
        if number is not None and (present := sorted(self.path(source, number).glob("*.jsonl"))):
            self.write_file(source, number, self.random.choice(present).name)

    def expiry(self):
        source, number = self.stored_day()
        if number is not None:
            self.run("submit")
            self.log.append(f"expire {source} {number}")
            shutil.rmtree(self.path(source, number), ignore_errors=True)

    def changed_product(self):
        key = self.random.randrange(9)
        if self.products.pop(key, None) is None or len(self.products) < 3 or self.random.random() < 0.7:
            self.products[key] = (f"p{next(self.numbers)}", self.random.choice("abc"))
        self.log.append(f"products {self.products}")
        self.write_products()

    def lost_state(self):
        files = sorted((self.folder / "output/_thresher/state").rglob("*.parquet"))
        for file in self.random.sample(files, len(files) // 4):
            file.unlink()
        self.log.append("lose states")

    def drop(self):
        source, number = self.stored_day()
        if len(self.files[source]) > 1:
            self.run("submit")
            self.run("drop", "--yes", "--source", source, "--partition", f"date={FIRST_DAY + timedelta(number)}")
            del self.files[source][number]
            shutil.rmtree(self.path(source, number), ignore_errors=True)
            self.compare()

    def prune(self):
        if all(max(days) > self.pruned for days in self.files.values()):
            self.run("submit")
            self.pruned += 1
            self.run("prune", "--yes", "--before", str(FIRST_DAY + timedelta(self.pruned)))
            for days in self.files.values():
                days.pop(self.pruned - 1, None)
            self.compare()

    def crash(self):
        self.new_day()
        fault = f"{self.random.choice(['abort', 'error'])}:{int(self.random.expovariate(1 / 300)) + 1}"
        self.log.append(fault)
        self.execute(["submit", "job.toml"], fault)

    def execute(self, arguments, fault=""):
        environment = os.environ | {"THRESHER_FAULT": fault}
        return subprocess.run(
            [self.coordinator, *arguments],
            cwd=self.folder,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )

    def run(self, command, *arguments):
        self.log.append(" ".join([command, *arguments]))
        outcome = self.execute([command, "job.toml", "--json", *arguments, *self.flags])
        assert outcome.returncode == 0, outcome.stderr
        for name, table in json.loads(outcome.stdout)["tables"].items():
            self.counts[f"{name} built in part"] += table["rows"] < table["stored_rows"]

    def play(self):
        self.write_job()
        self.write_products()
        self.new_day()
        explained = self.execute(["explain", "job.toml", "--json"])
        assert explained.returncode == 0, explained.stderr
        strategies = {table["name"]: table["strategy"] for table in json.loads(explained.stdout)["tables"]}
        wrong = {name: strategies[name] for name, table in TABLES.items() if strategies[name] != table.strategy}
        assert not wrong, wrong
        for _ in range(self.random.choice([0, 2, 5])):
            self.new_day()
        events = [self.new_day] * 6 + [self.late_file, self.correction, self.changed_product] * 3
        events += [self.expiry, self.drop] * 2 + [self.lost_state, self.prune, self.crash]
        for _ in range(STEPS):
            self.run("submit")
            self.compare()
            for event in self.random.choices(events, k=self.random.randint(1, 2)):
                self.counts[event.__name__] += 1
                event()
        self.run("submit")
        self.compare()
        outcome = self.execute(["verify", "job.toml"])
        assert outcome.returncode == 0, outcome.stdout + outcome.stderr

    def in_order(self, source):
        return [
            (number, row)
            for number, files in sorted(self.files[source].items())
            for _, rows in sorted(files.items())
            for row in rows
        ]

    def accepted_lines(self):
        rows = [
            (number, row)
            for number, row in self.in_order("lines")
            if row["qty"] > 0 and (row["product"] in self.products or not self.rejects_unknown)
        ]
        rivals = {
            "first": lambda at: rows[:at],
            "last": lambda at: rows[at + 1 :],
            "none": lambda at: rows[:at] + rows[at + 1 :],
        }[self.keep]
        return [
            (number, row)
            for at, (number, row) in enumerate(rows)
            if not any(
                other["id"] == row["id"] and abs(day - number) <= (self.within or 999) for day, other in rivals(at)
            )
        ]

    def compare(self):
        oracle = duckdb.connect()
        dumps = {
            FIRST_DAY + timedelta(n): [row for day, row in self.in_order("dumps") if day == n]
            for n in self.files["dumps"]
        }
        first_dumped = {(n, row["id"]): row for n, row in reversed(self.in_order("dumps")) if "?" not in row.values()}
        for source, rows in {
            "lines": self.accepted_lines(),
            "dumps": [(n, row) for (n, _), row in first_dumped.items()],
        }.items():
            oracle.execute(f"CREATE TABLE {source} ({COLUMNS[source]}, year INT, month INT, day INT)")
            for number, row in rows:
                values = [*row.values(), *(FIRST_DAY + timedelta(number)).timetuple()[:3]]
                oracle.execute(f"INSERT INTO {source} VALUES ({', '.join('?' * len(values))})", values)
        oracle.register(
            "products",
            pa.Table.from_pylist(
                [{"product": key, "name": name, "kind": kind} for key, (name, kind) in self.products.items()]
            ),
        )

        events, snapshots = of_events(row for _, row in self.in_order("events")), of_snapshots(dumps)
        for name, rows in {"customer_versions": events, "present_versions": snapshots}.items():
            self.check(name, OF_CHANGES[name][1].split(", "), rows)
        for name, rows in {"customers": events, "present": snapshots}.items():
            self.check(name, OF_CHANGES[name][1].split(", "), [row[:-2] for row in rows if row[-1] is None])
        oracle.execute("CREATE TABLE customer_versions (id INT, tier INT, valid_from INT, valid_to INT)")
        for row in events:
            oracle.execute("INSERT INTO customer_versions VALUES (?, ?, ?, ?)", [row[0], *row[4:]])
        for name, table in TABLES.items():
            sql = table.sql.replace("first_value(", "first(").replace("last_value(", "last(")
            oracle.execute(f'CREATE TABLE "{name}" AS {sql}')
            expected = oracle.sql(f'FROM "{name}"').to_arrow_table()
            self.check(name, expected.column_names, [tuple(row.values()) for row in expected.to_pylist()])
        self.counts["compared"] += 1

    def check(self, name, columns, expected):
        found = []
        for file in (self.folder / "output" / name).rglob("*.parquet"):
            folders = dict(part.split("=") for part in file.parts if "=" in part)
            values = {column: int(text) if text.isdigit() else text for column, text in folders.items()}
            found += [
                tuple((row | values)[column] for column in columns)
                for row in pq.ParquetFile(file).read(use_threads=False).to_pylist()
            ]
        found, expected = (Counter(tuple(map(plain, row)) for row in rows) for rows in (found, expected))
        assert found == expected, f"{name} {columns} lacks {expected - found}, and has {found - expected} too many"
