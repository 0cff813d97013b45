"""Run Thresher jobs and query their output. Each call starts the `coordinator` program of this package."""

from ._commands import query, submit, test
from ._errors import GateError, RunError, ThresherError, UsageError
from ._history import drop, prune, repair, rollback, verify
from ._report import Check, Diff, Partitions, Report, Source, Table, TestResult

__all__ = [
    "Check",
    "Diff",
    "GateError",
    "Partitions",
    "Report",
    "RunError",
    "Source",
    "Table",
    "TestResult",
    "ThresherError",
    "UsageError",
    "drop",
    "prune",
    "query",
    "repair",
    "rollback",
    "submit",
    "test",
    "verify",
]
