"""What a second run costs: with nothing to do over ten years of days, and after one harvest year has changed."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from cases import crops, recipes
from harness import programs
from harness.case import Command, Contender, Setup
from harness.measure import measure

DAYS = 3650


def first_and_again(name: str, submit: Callable[[Path, Path], Command]) -> list[Contender]:
    @contextmanager
    def again(source: Path, output: Path) -> Iterator[Command]:
        measure(submit(source, output), output)
        yield submit(source, output)

    return [
        Contender(name, lambda source, output: nullcontext(submit(source, output))),
        Contender("Nothing changed", again),
    ]


def nothing_changed(setup: Setup) -> list[Contender]:
    def submit(source: Path, output: Path) -> Command:
        return [*programs.submit(setup, recipes.JOB, source, output), "--date", "2030-01-01"]

    return first_and_again(f"First run, {DAYS:,} days", submit)


def one_year_changed(setup: Setup) -> list[Contender]:
    @contextmanager
    def after_correction(source: Path, output: Path) -> Iterator[Command]:
        with TemporaryDirectory(dir=output.parent) as scratch:
            own = shutil.copytree(source, Path(scratch) / "input", copy_function=os.link)
            # The first run has another year's abandonment figures for 2020, so its result for that year is wrong.
            figures = "county_crop_abandonment/harvest_year={}/data.parquet"
            corrected = own / figures.format(2020)
            command = programs.submit(setup, crops.JOB, own, output)
            corrected.unlink()
            shutil.copy(source / figures.format(2019), corrected)
            measure(command, output)
            shutil.copy(source / figures.format(2020), corrected)
            yield command

    return [
        replace(programs.thresher(setup, crops.JOB), name="First run"),
        Contender("One year changed", after_correction),
    ]


IDLE = replace(
    recipes.CASE, name="idle", contenders=nothing_changed, rows=100 * DAYS, options=[f"--days={DAYS}"], by_default=False
)
CORRECTION = replace(crops.CASE, name="correction", contenders=one_year_changed, by_default=False)
