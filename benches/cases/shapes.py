"""Inputs of awkward shapes: a star of tiny dimensions, a hot join key, many columns and many partitions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cases import cluster
from harness import programs
from harness.case import Case, Command, Contender, Setup, Table, TimeTarget

DUCKDB = programs.peer("DuckDB", "job_with_duckdb.py")


def hot_key(setup: Setup) -> list[Contender]:
    return [
        cluster.on_workers(setup, "Even keys", 2, job="hot-key"),
        cluster.on_workers(setup, "80% in one key", 2, 0.8, job="hot-key"),
    ]


def wide(setup: Setup) -> list[Contender]:
    thresher = programs.thresher(setup, "wide")
    return [replace(thresher, name=f"{count:,} columns", options=[f"--columns={count}"]) for count in (200, 2000)]


def partitions(setup: Setup) -> list[Contender]:
    notes: list[str] = []

    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        yield programs.submit(setup, "partitions", source, output)
        notes[:] = [f"Thresher wrote {len(list((output / 'result').rglob('*.parquet'))):,} files."]

    return [Contender("Thresher", stage, notes=notes), DUCKDB]


CASES = [
    Case(
        name="star",
        job="star",
        rows=2_000_000,
        contenders=lambda setup: [programs.thresher(setup, "star"), DUCKDB],
        tables=[Table("result", exact=["a_name", "b_name", "c_name", "n"])],
        by_default=False,
    ),
    Case(
        name="hot-key",
        job="hot-key",
        rows=20_000_000,
        contenders=hot_key,
        tables=[Table("result", exact=["id", "owner", "amount"])],
        oracle=DUCKDB,
        by_default=False,
        targets=[TimeTarget("80% in one key", 1.3, "Even keys")],
    ),
    Case(
        name="wide",
        job="wide",
        rows=10_000,
        contenders=wide,
        tables=[Table("result", exact=["c0", "c1", "c198", "c199"])],
        oracle=DUCKDB,
        by_default=False,
        targets=[TimeTarget("2,000 columns", 12, "200 columns")],
    ),
    Case(
        name="partitions",
        job="partitions",
        rows=10_000_000,
        contenders=partitions,
        tables=[Table("result", partition_by=["shop"], exact=["id", "item"])],
        by_default=False,
    ),
]
