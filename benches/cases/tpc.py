"""TPC-H and TPC-DS, each as one job whose tables are the queries, with keys and references checked."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import median

from cases import cluster, reruns
from harness import programs
from harness.case import Case, Command, Contender, MemoryTarget, Setup, TimeTarget

PEER = "tpc_with_duckdb.py"
# It does not trim text, so its rows are not ours.
PLAIN_DUCKDB = replace(programs.peer("DuckDB", PEER, "plain"), is_compared=False)
TPCH_QUERIES = [f"q{number:02}" for number in range(1, 23)]
MAX_QUERY_RATIO = 3


def suite(job: str, targets: list[TimeTarget | MemoryTarget]) -> Case:
    return Case(
        name=job,
        job=job,
        rows=1000,
        unit="thousandths of scale 1",
        contenders=lambda setup: [programs.thresher(setup, job), PLAIN_DUCKDB],
        tables=[],
        oracle=programs.peer("DuckDB", PEER, "trimmed"),
        has_answers=True,
        by_default=False,
        targets=targets,
    )


def on_cluster(case: Case, targets: list[TimeTarget]) -> Case:
    def contenders(setup: Setup) -> list[Contender]:
        return [
            cluster.locally(setup, "Local", job=case.job),
            cluster.on_workers(setup, "Two workers", 2, job=case.job),
        ]

    return replace(case, name=f"{case.name}-cluster", contenders=contenders, targets=targets)


def build_seconds(output: Path, table: str) -> float:
    """From the end of the checks to the end of the job's only table."""
    tasks = json.loads(next(output.glob("_runs/*/report.json")).read_text())["tasks"]
    checked = max(task["start"] + task["millis"] for task in tasks if table not in task["stage"])
    return float(max(task["start"] + task["millis"] for task in tasks) - checked) / 1000


def each_query(setup: Setup) -> list[Contender]:
    """A job for each query, in which no other table has decoded its columns or shares its cores."""
    ours: dict[str, list[float]] = defaultdict(list)
    theirs: dict[str, list[float]] = defaultdict(list)
    notes: list[str] = []

    def alone(query: str) -> Contender:
        @contextmanager
        def stage(source: Path, output: Path) -> Iterator[Command]:
            head, *tables = re.split(r"(?=\n\[tables\.)", (source / "job.toml").read_text())
            job = output.with_suffix(".toml")
            job.write_text(head + next(table for table in tables if table.startswith(f"\n[tables.{query}]")))
            yield [setup.bin_dir / "coordinator", "submit", job, "--input", source, "--output", output]
            ours[query].append(build_seconds(output, query))

        return Contender(query, stage, is_compared=False)

    @contextmanager
    def duckdb(source: Path, output: Path) -> Iterator[Command]:
        with PLAIN_DUCKDB.stage(source, output) as command:
            yield command
        for query, seconds in json.loads((output / "_seconds.json").read_text()).items():
            theirs[query].append(seconds)
        ratios = {query: median(ours[query]) / median(theirs[query]) for query in TPCH_QUERIES}
        verdict = "Met" if max(ratios.values()) <= MAX_QUERY_RATIO else "MISSED"
        listed = ", ".join(f"{query} {ratio:.1f}" for query, ratio in ratios.items())
        notes[:] = [
            f"- {verdict}: without checks, each query takes at most {MAX_QUERY_RATIO} times DuckDB's: {listed}."
        ]

    return [*map(alone, TPCH_QUERIES), replace(PLAIN_DUCKDB, name="DuckDB, all queries", stage=duckdb, notes=notes)]


def nothing_to_do(setup: Setup) -> list[Contender]:
    return reruns.first_and_again("First run", lambda source, output: programs.submit(setup, "tpcds", source, output))


TPCH = suite("tpch", [TimeTarget("Thresher", 1.6, "DuckDB"), MemoryTarget("Thresher", 700_000_000)])
TPCDS = suite("tpcds", [TimeTarget("Thresher", 2, "DuckDB")])
CASES = [
    TPCH,
    replace(TPCH, name="tpch-queries", contenders=each_query, oracle=None, targets=[]),
    on_cluster(TPCH, [TimeTarget("Two workers", 1.5, "Local", of_cpu=True)]),
    TPCDS,
    on_cluster(TPCDS, []),
    replace(TPCDS, name="tpcds-idle", contenders=nothing_to_do, targets=[]),
]
