"""What checks cost: the crop job as it is, with ten metrics and a key on its large table, and with each alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cases import crops
from harness import programs
from harness.case import Command, Contender, Setup

TABLE = "[tables.field_level_production]\n"
KEY = 'key = ["harvest_year", "crop_name", "land_id"]\n'
SOURCE_CHECKS = "[sources.crop_yield.checks]\n"
SOURCE_METRICS = """\
enough = { metric = "count(*)", min = 1 }
usual_rows = { metric = "count(*)", like_previous = 5, tolerance_percent = 50 }
usual_area = { metric = "sum(planted_area)", like_previous = 5, tolerance_percent = 50 }
usual_yield = { metric = "avg(yield)", like_previous = 5, tolerance_percent = 50 }
largest_field = { metric = "max(land_area)", max = 1e9 }
"""
TABLE_METRICS = """
[tables.field_level_production.checks]
usual_production = { metric = "sum(crop_production)", like_previous = 5, tolerance_percent = 50 }
least_production = { metric = "min(crop_production)", min = 0 }
usual_spread = { metric = "stddev(yield)", like_previous = 5, tolerance_percent = 50 }
abandoned_share = { metric = "sum(abandoned_area) / sum(planted_area)", max = 1 }
corn_share = { metric = "100.0 * count(*) FILTER (WHERE crop_name = 'corn') / count(*)", min = 1 }
"""


def after(job: str, line: str, added: str) -> str:
    before, found, rest = job.partition(line)
    if not found:
        raise ValueError(f"the crop job has no {line}")
    return before + found + added + rest


def with_key(job: str) -> str:
    return after(job, TABLE, KEY)


def with_metrics(job: str) -> str:
    return after(job, SOURCE_CHECKS, SOURCE_METRICS) + TABLE_METRICS


def contenders(setup: Setup) -> list[Contender]:
    def contender(name: str, job: str) -> Contender:
        @contextmanager
        def stage(source: Path, output: Path) -> Iterator[Command]:
            file = output.with_suffix(".toml")
            file.write_text(job)
            yield [setup.bin_dir / "coordinator", "submit", file, "--input", source, "--output", output, "--json"]
            file.unlink()

        return Contender(name, stage)

    plain = programs.job_file(crops.JOB).read_text()
    return [
        contender("The crop job", plain),
        contender("With ten metrics and a key", with_key(with_metrics(plain))),
        contender("With ten metrics", with_metrics(plain)),
        contender("With a key", with_key(plain)),
    ]


CASE = replace(crops.CASE, name="checks", contenders=contenders, by_default=False)
