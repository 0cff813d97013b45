"""`coordinator submit`, `query` and `test` as functions."""

from __future__ import annotations

import datetime
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from . import _program
from ._arguments import Location, Value, day, flags, job_arguments, partition_flags, repeated
from ._errors import UsageError, error_for
from ._report import Report, TestResult

if TYPE_CHECKING:
    import pyarrow


def submit(
    job: Location,
    *,
    input: Location | None = None,
    output: Location | None = None,
    params: Mapping[str, Value] | None = None,
    date: datetime.date | str | None = None,
    partition: Mapping[str, Value | Iterable[Value]] | None = None,
    full_refresh: bool = False,
    ignore_gates: bool = False,
    ignore_gate: str | Iterable[str] = (),
    threads: int | None = None,
    memory: str | None = None,
    cluster: str | Sequence[str] | None = None,
    quiet: bool = False,
    env: str | None = None,
    select: str | Iterable[str] | None = None,
    dry_run: bool = False,
    forget: bool = False,
    run_key: str | None = None,
) -> Report:
    """Runs a job to its end and returns its report. An interrupt cancels the run.

    Args:
        job: The job file.
        input: A path or URL to read instead of the job file's.
        output: A path or URL to write instead of the job file's.
        params: Values that override the job's parameters.
        date: The execution day; today in UTC by default.
        partition: The only partitions to process, such as `{"harvest_year": [2023, 2024]}`.
        full_refresh: Rebuild everything as a first run would, which drops the rows of expired input.
        ignore_gates: Publish the accepted rows even if a quality gate fails.
        ignore_gate: The checks or gates to let through, each as `NAME` or `SUBJECT.NAME`.
        threads: The number of threads; all cores by default.
        memory: The memory that the run may use before it spills to disk, such as `"2GiB"`.
        cluster: The URL of `coordinator serve`, or several.
        quiet: Write no progress or warnings to `sys.stderr`.
        env: The job file's `[env.NAME]` to use.
        select: The only tables to bring up to date, with what they need. `"T+"` adds those that depend on T.
        dry_run: Commit nothing, and give each table in the report its `diff`.
        forget: Also remove the earlier commits and reports.
        run_key: With `cluster`, follow the unfinished run that the same call with this key has started, if any.

    Raises:
        UsageError: The call or the job file is wrong.
        GateError: A quality gate stopped the run.
        RunError: The run failed.
    """
    options = flags(
        date=day(date),
        full_refresh=bool(full_refresh),
        ignore_gates=bool(ignore_gates),
        dry_run=bool(dry_run),
        forget=bool(forget),
        run_key=run_key,
        threads=threads,
        memory=memory,
    )
    selected = [] if select is None else repeated("select", select)
    # Without the flag the run would build every table, which is the opposite of none.
    if select is not None and not selected:
        raise UsageError("`select` has no table\nhelp: give at least one, or leave it out")
    options += [*repeated("ignore-gate", ignore_gate), *selected, *partition_flags(partition)]
    return run_to_report("submit", options, job_arguments(job, input, output, params, env), cluster, quiet)


def run_to_report(
    command: str,
    options: Sequence[str],
    common_arguments: Sequence[str],
    cluster: str | Sequence[str] | None,
    quiet: bool,
    last: Sequence[str] = (),
) -> Report:
    """`last` follows the job file."""
    folder = Path.cwd()
    shared = flags(json=True, cluster=cluster if cluster is None or isinstance(cluster, str) else ",".join(cluster))
    result = _program.run(command, [*shared, *options, *common_arguments, *last], show=not quiet)
    try:
        report = Report._from_json(json.loads(result.stdout), common_arguments, folder)
    except json.JSONDecodeError:
        # The arguments were refused, or the program was killed.
        raise result.error() from None
    if result.exit_code != 0:
        raise error_for(result.exit_code, report.error or result.message, report)
    return report


def query(
    job: Location,
    sql: str,
    *,
    input: Location | None = None,
    output: Location | None = None,
    params: Mapping[str, Value] | None = None,
    run: str | None = None,
    env: str | None = None,
) -> pyarrow.Table:
    """Runs SQL over a job's sources, tables, `rejected.SOURCE`, `warned.SOURCE`, `warned.TABLE` and `quality.checks`.

    The SQL uses `params` as `$name`. With `run`, the rejected and warned rows are those of that gated run.

    Raises:
        UsageError: The call, the job file or the SQL is wrong.
        RunError: The query failed.
    """
    # Importing pyarrow takes longer than a small run, so `submit` does without it.
    import pyarrow.ipc

    options = flags(format="arrow", run=run)
    result = _program.run("query", [*options, *job_arguments(job, input, output, params, env), sql], show=True)
    if result.exit_code != 0:
        raise result.error()
    return pyarrow.ipc.open_stream(pyarrow.py_buffer(result.stdout)).read_all()


def test(job: Location, name: str | None = None, *, env: str | None = None) -> list[TestResult]:
    """Runs the job's test of this name, or all of them. A test that fails raises nothing.

    Raises:
        UsageError: The call or the job file is wrong.
    """
    arguments = [*flags(json=True), *job_arguments(job, None, None, None, env), *([] if name is None else [name])]
    result = _program.run("test", arguments, show=False)
    if not result.stdout:
        raise result.error()
    return [TestResult(own["name"], own["passed"], own["message"]) for own in json.loads(result.stdout)]


# pytest would take it for a test wherever it is imported.
test.__test__ = False  # type: ignore[attr-defined]
