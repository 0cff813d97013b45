"""`coordinator submit` and `coordinator query` as functions."""

from __future__ import annotations

import datetime
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from . import _program
from ._arguments import Location, Value, day, flags, job_arguments, partition_flags
from ._errors import error_for
from ._report import Report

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

    Raises:
        UsageError: The call or the job file is wrong.
        GateError: A quality gate stopped the run.
        RunError: The run failed.
    """
    common_arguments = job_arguments(job, input, output, params)
    folder = Path.cwd()
    options = flags(
        json=True,
        date=day(date),
        full_refresh=bool(full_refresh),
        ignore_gates=bool(ignore_gates),
        threads=threads,
        memory=memory,
        cluster=cluster if cluster is None or isinstance(cluster, str) else ",".join(cluster),
    )
    options += [f"--ignore-gate={name}" for name in ([ignore_gate] if isinstance(ignore_gate, str) else ignore_gate)]
    result = _program.run("submit", [*options, *partition_flags(partition), *common_arguments], show=not quiet)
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
) -> pyarrow.Table:
    """Runs SQL over a job's tables, `rejected.SOURCE`, `warned.SOURCE`, `warned.TABLE` and `quality.checks`.

    The SQL uses `params` as `$name`. With `run`, the rejected and warned rows are those of that gated run.

    Raises:
        UsageError: The call, the job file or the SQL is wrong.
        RunError: The query failed.
    """
    # Importing pyarrow takes longer than a small run, so `submit` does without it.
    import pyarrow.ipc

    options = flags(format="arrow", run=run)
    result = _program.run("query", [*options, *job_arguments(job, input, output, params), sql], show=True)
    if result.exit_code != 0:
        raise result.error()
    return pyarrow.ipc.open_stream(pyarrow.py_buffer(result.stdout)).read_all()
