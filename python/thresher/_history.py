"""The commands that change what an output already holds. Each returns its run's report, and raises as `submit` does."""

import datetime
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

from . import _program
from ._arguments import Location, Value, day, flags, job_arguments, partition_flags
from ._commands import run_to_report
from ._report import Report


class Options(TypedDict, total=False):
    """As in `submit`."""

    input: Location | None
    output: Location | None
    params: Mapping[str, Value] | None
    env: str | None
    cluster: str | Sequence[str] | None
    quiet: bool


def _arguments(job: Location, options: Options) -> list[str]:
    # A misspelt `output` must not send the command to the job file's.
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    return job_arguments(job, options.get("input"), options.get("output"), options.get("params"), options.get("env"))


def _run(command: str, own: Sequence[str], job: Location, options: Options, last: Sequence[str] = ()) -> Report:
    cluster, quiet = options.get("cluster"), options.get("quiet", False)
    return run_to_report(command, own, _arguments(job, options), cluster, quiet, last)


def prune(
    job: Location,
    before: datetime.date | str,
    *,
    source: str | None = None,
    forget: bool = False,
    **options: Unpack[Options],
) -> Report:
    """Removes the days before this one, of one source or of all."""
    return _run("prune", flags(before=day(before), source=source, forget=bool(forget)), job, options)


def drop(
    job: Location,
    source: str,
    partition: Mapping[str, Value | Iterable[Value]],
    *,
    forget: bool = False,
    **options: Unpack[Options],
) -> Report:
    """Retracts partitions of a source, with all that came from them."""
    return _run("drop", [*flags(source=source, forget=bool(forget)), *partition_flags(partition)], job, options)


def rollback(job: Location, run: str | None = None, **options: Unpack[Options]) -> Report:
    """Makes the output that of this run's commit, or of the previous one."""
    return _run("rollback", [], job, options, [] if run is None else [run])


def repair(job: Location, **options: Unpack[Options]) -> Report:
    """Makes again the stored files that are gone or damaged, as `verify --repair` does."""
    return _run("verify", flags(repair=True), job, options)


def verify(job: Location, **options: Unpack[Options]) -> Mapping[str, Any]:
    """Checks every stored file, and returns what `verify --json` prints. It raises `RunError` if one is damaged."""
    result = _program.run("verify", [*flags(json=True), *_arguments(job, options)], show=not options.get("quiet"))
    if result.exit_code != 0:
        raise result.error()
    findings: Mapping[str, Any] = json.loads(result.stdout)
    return findings
