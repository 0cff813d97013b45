"""Generates the seeded inputs once, and keeps them outside the checkout."""

import hashlib
import subprocess
import sys
import tempfile
import venv
from collections.abc import Sequence
from pathlib import Path

from harness import BENCHES
from harness.failure import BenchmarkError

TPC_JOBS = ("tpch", "tpcds")
SHAPE_JOBS = ("star", "hot-key", "wide", "partitions")


def tpc_python(cache: Path) -> Path:
    """The Python of a virtual environment with the generators of TPC-H and TPC-DS."""
    folder = cache / "tpc-generators"
    venv.create(folder, with_pip=True)
    install = [str(folder / "bin/python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*install, "-r", str(BENCHES / "requirements-tpc.txt")], check=False).returncode:
        raise BenchmarkError("could not install the packages of benches/requirements-tpc.txt")
    return folder / "bin/python"


def generated(cache: Path, job: str, rows: int, skew: float, options: Sequence[str] = ()) -> Path:
    is_tpc = job in TPC_JOBS
    generator = BENCHES / (
        "generate_tpc.py" if is_tpc else "generate_shapes.py" if job in SHAPE_JOBS else "generate.py"
    )
    packages = BENCHES / ("requirements-tpc.txt" if is_tpc else "requirements.txt")
    # A changed generator, or another NumPy or pyarrow, may write other bytes from the same seed.
    version = hashlib.sha256(generator.read_bytes() + packages.read_bytes()).hexdigest()[:8]
    folder = cache / f"{job}-{rows}-skew{skew:g}{''.join(options)}-{version}"
    if not folder.exists():
        print(f"Generating {folder}", file=sys.stderr)
        cache.mkdir(parents=True, exist_ok=True)
        # Renamed when complete, so that an interrupted generator leaves nothing that looks finished.
        with tempfile.TemporaryDirectory(dir=cache, prefix="partial-") as scratch:
            partial = Path(scratch) / "input"
            command = [str(tpc_python(cache)) if is_tpc else sys.executable, str(generator), job, str(partial)]
            command += [f"--rows={rows}", *([f"--skew={skew}"] if skew else []), *options]
            if subprocess.run(command, check=False).returncode:
                raise BenchmarkError(f"could not generate the input of {job}")
            partial.rename(folder)
    return folder


def files(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def size(folder: Path) -> int:
    return sum(path.stat().st_size for path in files(folder))


def warm(folder: Path) -> None:
    """Reads the input into the page cache, so that the first program does not do so for the others."""
    for path in files(folder):
        with path.open("rb") as file:
            while file.read(1 << 20):
                pass
