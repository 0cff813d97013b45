"""Builds Thresher, and says how it and each peer are called."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

from harness import BENCHES, REPOSITORY
from harness.case import Command, Contender, Setup
from harness.failure import BenchmarkError
from harness.measure import output_size
from harness.rounds import output_name


def locate(bin_dir: Path | None) -> Path:
    """The folder with Thresher's programs: the given one, or that of a fresh release build."""
    folder = bin_dir.resolve() if bin_dir else build()
    if not os.access(folder / "coordinator", os.X_OK):
        raise BenchmarkError(f"{folder} holds no program called coordinator")
    return folder


def installed(name: str) -> str:
    """A server on PATH, where benches/run puts those of tests/setup."""
    if path := shutil.which(name):
        return path
    raise BenchmarkError(f"{name} is not on PATH; use benches/run, which installs it")


def build() -> Path:
    # Cargo names the program that it built, wherever CARGO_TARGET_DIR or its configuration puts it.
    command = ["cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics"]
    try:
        cargo = subprocess.run(command, cwd=REPOSITORY, stdout=subprocess.PIPE, text=True, check=True)
    except FileNotFoundError:
        raise BenchmarkError("cargo was not found; install Rust, or pass --bin-dir") from None
    except subprocess.CalledProcessError:
        raise BenchmarkError("the release build failed") from None
    for line in cargo.stdout.splitlines():
        executable = json.loads(line).get("executable") if line.startswith("{") else None
        if executable and Path(executable).name == "coordinator":
            return Path(executable).parent
    raise BenchmarkError("the release build made no program called coordinator")


def job_file(job: str) -> Path:
    return BENCHES / "jobs" / f"{job}.toml"


def submit(setup: Setup, job: str, source: Path | str, output: Path | str) -> Command:
    # Some generators write the job too.
    file = job_file(job) if job_file(job).exists() else Path(source) / "job.toml"
    return [setup.bin_dir / "coordinator", "submit", file, "--input", source, "--output", output, "--json"]


def thresher(setup: Setup, job: str) -> Contender:
    return Contender("Thresher", lambda source, output: nullcontext(submit(setup, job, source, output)))


def peer(name: str, script: str, *arguments: str) -> Contender:
    command = [sys.executable, str(BENCHES / "peers" / script), *arguments]
    return Contender(name, lambda source, output: nullcontext([*command, str(source), str(output)]))


def duckdb(job: str) -> Contender:
    return peer("DuckDB", "with_duckdb.py", job)


def polars(job: str) -> Contender:
    return peer("Polars", "with_polars.py", job)


def spark_if_asked(setup: Setup, job: str) -> list[Contender]:
    return [peer("PySpark", "with_spark.py", job)] if setup.spark else []


def floor_if_built(setup: Setup, job: str) -> list[Contender]:
    """The `floor` program, which writes as many bytes as the case's first program did."""
    program = setup.bin_dir / "floor"

    def command(source: Path, output: Path) -> Command:
        return [program, job_file(job), source, output, str(output_size(output.with_name(output_name(1, 1))))]

    floor = Contender("The floor", lambda source, output: nullcontext(command(source, output)), is_compared=False)
    return [floor] if program.exists() else []
