"""One history: days of events, the runs after them, and what a user does about each gate."""

import copy
import json
import os
import random
import subprocess
from collections import Counter
from pathlib import Path

import oracle
from events import World

DAYS = 6


def date(day: int) -> str:
    return f"2020-03-{day:02}"


def partition_flags(days: list[int]) -> list[str]:
    return [word for day in days for word in ("--partition", f"date={date(day)}")]


class History:
    def __init__(self, seed: int, folder: Path, coordinator: Path, flags: list[str]) -> None:
        self.rng, self.folder, self.coordinator, self.flags = random.Random(seed), folder, coordinator, flags
        self.world = World(self.rng, folder)
        self.log: list[str] = [repr(self.world.job)]
        self.counts: Counter[str] = Counter()
        # The commits so far, the newest last, each with its tables.
        self.commits: list[tuple[str, oracle.Tables]] = []
        # The rows of each day that the chained job has seen last.
        self.chained: dict[int, list[dict]] = {}

    def start(self, arguments: list[str], flags: list[str], fault: str = "") -> subprocess.CompletedProcess[str]:
        (self.folder / "job.toml").write_text(self.world.job.text())
        command = [self.coordinator, *arguments, "--json", "--quiet", *flags]
        environment = os.environ | {"THRESHER_FAULT": fault}
        ended = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True, timeout=300)
        self.log.append(f"$ {fault} {' '.join(arguments)}: exit {ended.returncode}\n{ended.stderr}".rstrip())
        return ended

    def run(self, *arguments: str) -> dict | None:
        """Returns the report, or None if a gate stopped the run. The output must then be unchanged."""
        before = oracle.published_files(self.folder / "output")
        ended = self.start(list(arguments), self.flags)
        self.counts[f"{arguments[0]} exit {ended.returncode}"] += 1
        assert ended.returncode in (0, 3), "the run failed"
        if ended.returncode == 3:
            assert oracle.published_files(self.folder / "output") == before, "a gated run changed the output"
            return None
        report = json.loads(ended.stdout)
        is_new_commit = report.get("commit") not in (None, self.commits[-1][0] if self.commits else None)
        if arguments[1] == "job.toml" and is_new_commit:
            self.commits.append((report["commit"], oracle.published_tables(self.folder / "output")))
        return report

    def run_and_compare(self, *arguments: str) -> bool:
        if self.run(*arguments) is None:
            return False
        found = oracle.published_tables(self.folder / "output")
        oracle.assert_equal(found, oracle.expected_tables(self.world.job, self.world.ledger))
        self.counts["compared"] += 1
        self.counts["compared with expired input"] += any(day.names(False) for day in self.world.ledger.sales.values())
        return True

    def submission(self) -> list[str]:
        return ["submit", "job.toml", "--date", date(self.world.today)]

    def submit(self) -> bool:
        world = self.world
        if not self.run_and_compare(*self.submission()):
            return False
        world.touched, world.rewritten, world.are_names_published = set(), set(), True
        world.faults.pop("an expiry that may be a rewrite", None)
        return True

    def has_reason_for_gate(self) -> bool:
        """With all rows stored, nothing but a fault of the input may stop a run."""
        world = self.world
        may_be_frozen = "auto" in (world.job.history, world.job.dump_history)
        has_no_file = not any(day.names(True) for day in world.ledger.sales.values())
        has_no_row = "each" not in oracle.expected_tables(world.job, world.ledger)
        return bool(may_be_frozen or has_no_file or has_no_row or world.faults or world.rewritten)

    def resolve_gate(self) -> None:
        """Takes the ways on that lose nothing. One of them must work."""
        world = self.world
        for mend in world.faults.values():
            mend()
        world.faults = {}
        if not world.rewritten and self.submit():
            return
        self.log.append("restore the input")
        for day in world.ledger.sales.values():
            day.restore()
        world.job.allow_empty = True
        # Overwritten dumps have no backup.
        old_dumps = sorted(world.ledger.dumps)[:-1]
        if "matched" in world.job.tables and world.job.dump_history == "auto" and old_dumps:
            assert self.run("drop", "job.toml", "--source", "dumps", *partition_flags(old_dumps), "--ignore-gates")
            world.ledger.dumps = {day: rows for day, rows in world.ledger.dumps.items() if day not in old_dumps}
            # Until the last dump is published, a run with --partition finds none.
            world.job.may_lack_dumps = True
        if rewritten := sorted(day for day in world.rewritten if day >= world.ledger.first_day):
            assert self.run(*self.submission(), *partition_flags(rewritten)), "--partition is gated"
        assert self.submit(), "the run is still gated"

    def remove_days(self) -> None:
        """Drops or prunes, and may take that back."""
        ledger, before = self.world.ledger, copy.deepcopy(self.world.ledger)
        days = [number for number, day in ledger.sales.items() if number >= ledger.first_day and day.files]
        if not days:
            return
        number, previous = self.rng.choice(days), self.commits[-1][0]
        if self.rng.random() < 0.6:
            ledger.sales[number].is_dropped = True
            ledger.sales[number].forget_expired()
            arguments = ["drop", "job.toml", *partition_flags([number])]
        else:
            ledger.first_day = number
            arguments = ["prune", "job.toml", "--before", date(number)]
        if not self.run_and_compare(*arguments, "--source", "sales"):
            self.world.ledger = before
        elif self.commits[-1][0] != previous and self.rng.random() < 0.4:
            self.roll_back(1)
            self.world.ledger = before

    def roll_back(self, steps: int) -> None:
        commit, tables = self.commits[-1 - steps]
        assert self.run("rollback", "job.toml", *([commit] if steps > 1 else []))
        oracle.assert_equal(self.commits[-1][1], tables)

    def run_chained(self) -> None:
        job, by_day = self.world.job, {}
        for row in oracle.expected_tables(job, self.world.ledger).get("each", Counter()).elements():
            by_day.setdefault(dict(row)["day"], []).append(dict(row))
        self.chained = by_day if job.chained_history == "mirror" else self.chained | by_day
        (self.folder / "chained.toml").write_text(job.chained_text())
        assert self.run("submit", "chained.toml"), "the chained job is gated"
        expected = oracle.expected_chained([row for rows in self.chained.values() for row in rows])
        oracle.assert_equal(oracle.published_tables(self.folder / "chained"), expected)

    def play_day(self, is_last: bool) -> None:
        world, rng, commits_before = self.world, self.rng, len(self.commits)
        for event in (world.random_event() for _ in range(rng.randrange(1, 4))):
            if event():
                self.log.append(f"{event.__name__}; changed days are now {sorted(world.touched)}")
                self.counts[event.__name__] += 1
        if world.today > 1 and rng.random() < 0.8:
            world.new_file(world.today)
        if rng.random() < 0.6:
            world.new_dump()
        has_crashed = rng.random() < 0.15
        if has_crashed:
            self.start(self.submission(), [], f"{rng.choice(['abort', 'error'])}:{rng.randrange(1, 70)}")
            assert self.start(["runs", "job.toml"], []).returncode == 0
            self.counts["crash"] += 1
        if not self.submit():
            assert self.has_reason_for_gate(), "a gate without a reason"
            if not is_last and rng.random() < 0.4:
                return
            self.resolve_gate()
        elif len(self.commits) == commits_before + 1 > 1 and not has_crashed and rng.random() < 0.15:
            self.roll_back(1)
            assert self.submit(), "the same run is gated after a rollback"
        if len(self.commits) > 2 and not has_crashed and rng.random() < 0.1:
            self.roll_back(2)
            self.roll_back(1)
        if rng.random() < 0.25:
            self.remove_days()
        if is_last or rng.random() < 0.5:
            self.run_chained()

    def play(self) -> None:
        for day in range(1, DAYS + 1):
            self.world.today = day
            self.log.append(f"--- day {day}")
            self.play_day(is_last=day == DAYS)
        assert self.start(["verify", "job.toml"], []).returncode == 0
