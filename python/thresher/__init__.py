"""Run Thresher jobs and query their output. Each call starts the `coordinator` program of this package."""

from ._commands import query, submit
from ._errors import GateError, RunError, ThresherError, UsageError
from ._report import Check, Partitions, Report, Source, Table

__all__ = [
    "Check",
    "GateError",
    "Partitions",
    "Report",
    "RunError",
    "Source",
    "Table",
    "ThresherError",
    "UsageError",
    "query",
    "submit",
]
