"""The crop job to Delta tables: beside folders and Polars on a disk, and beside folders on S3."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from deltalake import DeltaTable

from cases import crops, s3
from harness import programs
from harness.case import Command, Contender, Setup, TimeTarget
from harness.failure import BenchmarkError


def as_delta(contender: Contender, name: str) -> Contender:
    """The same run of Thresher, with `format = "delta"` at the top of its job."""

    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        job, original = output.with_name(f"{output.name}.toml"), programs.job_file(crops.JOB)
        job.write_text('format = "delta"\n' + original.read_text())
        with contender.stage(source, output) as command:
            yield [job if part == original else part for part in command]
        job.unlink()
        # Outputs are compared by their files, which must therefore be those of the logs.
        for table in crops.CASE.tables:
            folder = output / table.path
            if len(DeltaTable(folder).file_uris()) != len(list(folder.rglob("*.parquet"))):
                raise BenchmarkError(f"the log of {folder} does not list its files")

    return replace(contender, name=name, stage=stage)


def on_disk(setup: Setup) -> list[Contender]:
    folders = replace(programs.thresher(setup, crops.JOB), name="Folders")
    return [folders, as_delta(folders, "Delta"), programs.peer("Polars to Delta", "with_polars.py", "crops-delta")]


def on_s3(setup: Setup) -> list[Contender]:
    return [replace(s3.on_s3(setup), name="Folders"), as_delta(s3.on_s3(setup), "Delta")]


CASES = [
    replace(
        crops.CASE, name="delta", contenders=on_disk, by_default=False, targets=[TimeTarget("Delta", 1.1, "Folders")]
    ),
    replace(
        crops.CASE, name="delta-s3", contenders=on_s3, by_default=False, targets=[TimeTarget("Delta", 1, "Folders")]
    ),
]
