"""What one more day costs, early and late in a job's history: for a year of orders, and for daily dumps of recipes."""

import datetime
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import inputs, programs
from harness.case import Case, Command, Contender, MemoryTarget, Setup, Table, TimeTarget
from harness.measure import measure

DAY = ["year", "month", "day"]
# The last stored days each have a run of their own, so that the timed run follows an ordinary daily one.
SINGLE_DAYS = 3


def day_of(path: Path) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(path.name.partition(".")[0])
    except ValueError:
        return None


def link_input_as_of(day: datetime.date, source: Path, target: Path) -> None:
    """Links the files as they were on that day: the dated ones up to it, and the others from `earlier/DAY`."""
    earlier = source / "earlier" / str(day)
    dated = {path.relative_to(source): path for path in inputs.files(source) if (own := day_of(path)) and own <= day}
    undated = {path.relative_to(earlier): path for path in inputs.files(earlier)}
    for name, path in (dated | undated).items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).hardlink_to(path)


def store_all_but_last_day(setup: Setup, job: str, source: Path, output: Path) -> None:
    days = sorted(filter(None, map(day_of, inputs.files(source))))
    for day in days[:-1][-SINGLE_DAYS - 1 :]:
        with TemporaryDirectory(dir=output.parent) as scratch:
            link_input_as_of(day, source, Path(scratch))
            measure(programs.submit(setup, job, scratch, output), output)


def restore(stored: Path, output: Path) -> None:
    """A run adds, renames and removes files, so links will do. The lock is the one file that it writes in place."""

    def link_or_copy(old: str, new: str) -> None:
        (shutil.copy2 if Path(old).name == "lock" else os.link)(old, new)

    shutil.copytree(stored, output, copy_function=link_or_copy)


def work_done(output: Path, stored: Path) -> str:
    """What the report of the run that followed the stored ones says it read and wrote."""
    (run,) = (run for run in (output / "_runs").iterdir() if not (stored / "_runs" / run.name).exists())
    report = json.loads((run / "report.json").read_text())
    read = ", ".join(f"{source['read']:,} of {name}" for name, source in report["sources"].items())
    written = ", ".join(f"{table['rows']:,} of {name}" for name, table in report["tables"].items())
    return f"rows read: {read}; written: {written}."


def adding_day(setup: Setup, job: str, name: str, number: int) -> Contender:
    """Thresher on an input of that many days, with an output that holds all but the last."""
    notes: list[str] = []

    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        stored = output.with_name(f"stored-before-day{number}")
        if not stored.exists():
            store_all_but_last_day(setup, job, source, stored)
        restore(stored, output)
        yield programs.submit(setup, job, source, output)
        notes[:] = [f"- {name}, {work_done(output, stored)}"]

    return Contender(name, stage, options=[f"--days={number}"], notes=notes)


YEAR = Case(
    name="year",
    job="year",
    rows=100_000,
    unit="rows a day",
    options=["--days=366"],
    contenders=lambda setup: [
        adding_day(setup, "year", "Day 366", 366),
        adding_day(setup, "year", "Day 30", 30),
        replace(programs.thresher(setup, "year"), name="All 366 days"),
        replace(programs.duckdb("year"), name="DuckDB, all 366 days"),
    ],
    oracle=programs.duckdb("year"),
    tables=[
        Table(
            "sales",
            partition_by=DAY,
            exact=["order_id", "line", "customer", "placed", "sku", "name", "category", "qty", "amount"],
        ),
        Table("daily_revenue", partition_by=DAY, exact=["category", "lines", "revenue"]),
        Table("revenue_7_days", partition_by=DAY, exact=["category", "revenue"]),
        Table("product_totals", exact=["sku", "lines", "qty", "revenue", "last_sold"]),
        Table("rejected/lines", partition_by=DAY, exact=["order_id", "line"]),
    ],
    targets=[TimeTarget("Day 366", 2, "Day 30"), TimeTarget("Day 366", 0.05, "All 366 days")],
    by_default=False,
)

RECIPE = ["url", "name", "ingredients", "minutes", "servings"]

DUMPS = Case(
    name="dumps",
    job="dumps",
    rows=100_000,
    unit="rows a day",
    contenders=lambda setup: [adding_day(setup, "dumps", "Dump 301", 301), adding_day(setup, "dumps", "Dump 10", 10)],
    oracle=programs.duckdb("dumps"),
    tables=[
        Table("available", exact=RECIPE),
        Table("versions", exact=[*RECIPE, "valid_from", "valid_to"]),
        Table("rejected/dumps", partition_by=DAY, exact=["url"]),
    ],
    targets=[TimeTarget("Dump 301", 2, "Dump 10"), MemoryTarget("Dump 301", 500_000_000)],
    by_default=False,
)
