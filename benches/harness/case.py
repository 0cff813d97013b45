"""What a benchmark case declares: its input, the programs to time, and the output they must agree on."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Setup:
    """The choices on the command line that decide which programs run."""

    bin_dir: Path
    spark: bool


@dataclass(frozen=True)
class Contender:
    """One program in a case.

    `stage(input, output)` is entered once for each run, with an output path that does not exist yet, and yields the
    command to time. What it does before and after (a first run, starting a cluster) is not timed. Other runs share
    the input, so it must not be changed.
    """

    name: str
    stage: Callable[[Path, Path], AbstractContextManager[Command]]
    skew: float | None = None
    """Gives it another input than the case's. Its output is compared with those of the same input."""
    scale: int = 1
    """Multiplies the case's rows, which also gives it another input."""
    options: Sequence[str] = ()
    """Flags for the generator in place of the case's. Other flags give it another input."""
    is_compared: bool = True
    """False where it does not do the job."""
    measures_memory: bool = True
    """False where other processes than the command do the work."""
    notes: Sequence[str] = ()
    """What `stage` has measured besides, to be printed under the table."""
    server_seconds: list[float] = field(default_factory=list)
    """`stage` appends the CPU time that other processes than the command have spent on a run."""


@dataclass(frozen=True)
class Table:
    """A folder of Parquet files in the output. With no columns named, only its rows are counted."""

    path: str
    partition_by: Sequence[str] = ()
    exact: Sequence[str] = ()
    """Columns whose values must be equal as text."""
    doubles: Sequence[str] = ()
    """Columns whose sums must be close."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """A peer's name for a column, and Thresher's."""


@dataclass(frozen=True)
class TimeTarget:
    """One contender's median time is at most `factor` times another's."""

    contender: str
    factor: float
    other: str
    of_cpu: bool = False
    """Compares the CPU time of all their processes."""


@dataclass(frozen=True)
class MemoryTarget:
    """A contender's peak memory is under this in every run."""

    contender: str
    peak_bytes: int


@dataclass(frozen=True)
class Case:
    name: str
    job: str
    """The job whose input generate.py writes."""
    rows: int
    contenders: Callable[[Setup], Sequence[Contender]]
    """The first is the one that the others are compared with."""
    tables: Sequence[Table]
    csv_files: Sequence[str] = ()
    skew: float = 0.0
    options: Sequence[str] = ()
    """Further flags for the generator."""
    by_default: bool = True
    unit: str = "rows"
    """What `rows` counts."""
    oracle: Contender | None = None
    """Runs once on each input, untimed. The contenders are then compared with it, and not with the first."""
    has_answers: bool = False
    """Each folder of the oracle's output is compared row by row, in place of `tables`."""
    targets: Sequence[TimeTarget | MemoryTarget] = ()
