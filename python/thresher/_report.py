"""The run report as typed values, and as a page in a notebook."""

import dataclasses
import datetime
import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from . import _program
from ._errors import ThresherError

_Section = TypeVar("_Section", "Source", "Partitions", "Check")


@dataclass(frozen=True)
class Source:
    """The rows of the partitions that the run processed. `checks` counts failing rows by reason."""

    read: int
    accepted: int
    rejected: int
    warned: int
    checks: Mapping[str, int]


@dataclass(frozen=True)
class Diff:
    """How a dry run has found that a table would change. `changed` is `None` for a table without a key."""

    added: int
    removed: int
    changed: int | None
    columns: Mapping[str, int]


@dataclass(frozen=True)
class TestResult:
    """`message` has the rows that differ, or the error of the test's run."""

    __test__ = False

    name: str
    passed: bool
    message: str | None


@dataclass(frozen=True)
class Table:
    """`rows` counts the rows that this run wrote, and `stored_rows` all rows. `path` is relative to the output."""

    rows: int
    stored_rows: int
    rebuilt: bool
    path: str
    diff: Diff | None = None


@dataclass(frozen=True)
class Partitions:
    processed: int
    skipped: int
    frozen: int


@dataclass(frozen=True)
class Check:
    """What one check of the source or table `subject` found, in one partition or in all rows."""

    subject: str
    name: str
    partition: str | None
    status: Literal["passed", "warned", "failed", "not_judged"]
    value: float | None


@dataclass(frozen=True)
class Report:
    """A run's report. `json` is all of it, as `coordinator submit --json` prints it."""

    job: str
    run: str
    status: Literal["succeeded", "failed", "gated", "cancelled"]
    error: str | None
    date: datetime.date
    output: str
    sources: Mapping[str, Source]
    tables: Mapping[str, Table]
    partitions: Partitions
    warnings: Sequence[str]
    json: Mapping[str, Any] = field(repr=False)
    # The run's arguments and working folder, so that `html` resolves relative paths as the run did.
    _job_arguments: Sequence[str] = field(repr=False, compare=False)
    _folder: Path = field(repr=False, compare=False)
    checks: Sequence[Check] = field(default=(), repr=False)

    @classmethod
    def _from_json(cls, json: Mapping[str, Any], job_arguments: Sequence[str], folder: Path) -> Self:
        return cls(
            job=json["job"],
            run=json["run"],
            status=json["status"],
            error=json.get("error"),
            date=datetime.date.fromisoformat(json["date"]),
            output=json["output"],
            sources={name: _section_from_json(Source, source) for name, source in json["sources"].items()},
            tables={name: _table_from_json(table) for name, table in json["tables"].items()},
            partitions=_section_from_json(Partitions, json["partitions"]),
            checks=[_section_from_json(Check, check) for check in json.get("checks", [])],
            warnings=json["warnings"],
            json=json,
            _job_arguments=job_arguments,
            _folder=folder,
        )

    def html(self) -> str:
        """The run's `report.html`, read from the output. A run that never reached its output has none."""
        folder = self._folder if self._folder.is_dir() else None
        result = _program.run("report", [*self._job_arguments, self.run], show=False, folder=folder)
        if result.exit_code != 0:
            raise result.error()
        return result.stdout.decode()

    def _repr_html_(self) -> str | None:
        try:
            page = self.html()
        except ThresherError:
            return None
        # The frame keeps the page's styles out of the notebook. Without a base, its links to its own sections
        # would load the notebook's address.
        page = page.replace("<head>", '<head><base href="about:srcdoc">', 1)
        return (
            f'<iframe title="Report of run {html.escape(self.run)}" sandbox srcdoc="{html.escape(page)}"'
            ' style="width: 100%; height: 48rem; border: 0; resize: vertical"></iframe>'
        )


def _section_from_json(kind: type[_Section], json: Mapping[str, Any]) -> _Section:
    return kind(**{member.name: json[member.name] for member in dataclasses.fields(kind)})


def _table_from_json(json: Mapping[str, Any]) -> Table:
    diff = json.get("diff")
    change = None if diff is None else Diff(diff["added"], diff["removed"], diff.get("changed"), diff["columns"])
    return Table(json["rows"], json["stored_rows"], json["rebuilt"], json["path"], change)
