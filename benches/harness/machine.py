"""Describes the machine and the versions that a benchmark's figures belong to."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

from harness import REPOSITORY
from harness.case import Setup


def first_line(*command: str | Path) -> str | None:
    try:
        done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.partition("\n")[0]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"^model name\s*: (.+)$", info.read_text(), re.MULTILINE) if info.exists() else None
    return model[1] if model else platform.machine()


def describe(setup: Setup) -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    versions = [
        f"Thresher ({first_line(setup.bin_dir / 'coordinator', '--version') or 'version unknown'})",
        f"DuckDB {version('duckdb')}",
        f"Polars {version('polars')}",
        f"Python {platform.python_version()}",
    ]
    if setup.spark:
        versions.append(f"PySpark {version('pyspark')} ({first_line('java', '--version') or 'Java version unknown'})")
    lines = [
        f"- Machine: {processor()}, {cores} cores, {memory / 1e9:.0f} GB, {platform.system()} {platform.release()}",
        f"- Versions: {', '.join(versions)}",
    ]
    if commit := first_line("git", "describe", "--always", "--dirty"):
        lines.append(f"- Checkout: {commit}")
    return "\n".join(lines)
