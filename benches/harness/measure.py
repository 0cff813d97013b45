"""Measures one run of one program: its time, its peak memory and the size of its output."""

import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from harness import REPOSITORY
from harness.case import Command
from harness.failure import BenchmarkError

STOPWATCH = Path(__file__).with_name("stopwatch.py")


@dataclass(frozen=True)
class Sample:
    seconds: float
    peak_bytes: int
    output_bytes: int
    cpu_seconds: float = 0.0


def measure(command: Command, output: Path) -> Sample:
    """Runs the command from the repository's root. What it prints goes to a log beside `output`."""
    log, result = output.with_suffix(".log"), output.with_suffix(".measured")
    # Flush first, so that no run pays for writing back the pages that an earlier one left dirty.
    os.sync()
    with log.open("wb") as file:
        code = subprocess.call(
            [sys.executable, "-I", "-S", STOPWATCH, result, *command],
            cwd=REPOSITORY,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
        )
    if code:
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-20:])
        raise BenchmarkError(f"exit code {code} from {shlex.join(map(str, command))}\n{tail}\nFull log: {log}")
    seconds, peak, cpu_seconds = result.read_text().split()
    return Sample(float(seconds), int(peak), output_size(output), float(cpu_seconds))


def output_size(output: Path) -> int:
    """Tables and rejected rows, without bookkeeping such as _runs, _thresher or Spark's checksum files."""
    return sum(
        path.stat().st_size
        for path in output.rglob("*")
        if path.is_file() and not any(part.startswith((".", "_")) for part in path.relative_to(output).parts)
    )
