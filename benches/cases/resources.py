"""How a run scales with threads and with ten times the rows, and how it does with little memory."""

from contextlib import nullcontext
from dataclasses import replace

from cases import crops, recipes
from harness import programs
from harness.case import Case, Contender, Setup


def varied(case: Case, name: str, flags: dict[str, list[str]]) -> Case:
    """Thresher alone, once with each list of flags."""

    def contender(setup: Setup, label: str) -> Contender:
        return Contender(
            label,
            lambda source, output: nullcontext([*programs.submit(setup, case.job, source, output), *flags[label]]),
        )

    return replace(
        case, name=name, contenders=lambda setup: [contender(setup, label) for label in flags], by_default=False
    )


def tenfold(setup: Setup) -> list[Contender]:
    usual = programs.thresher(setup, crops.JOB)
    return [usual, replace(usual, name="Ten times the rows", scale=10)]


THREADS = {"Two threads": ["--threads", "2"], "One thread": ["--threads", "1"]}
MEMORY = {"Default": [], "--memory 256MiB": ["--memory", "256MiB"]}

CASES = [
    replace(crops.CASE, name="tenfold", contenders=tenfold, by_default=False),
    varied(crops.CASE, "threads", THREADS),
    varied(recipes.CASE, "threads-recipes", THREADS),
    varied(recipes.CASE, "memory-recipes", MEMORY),
    varied(replace(crops.CASE, rows=50_000_000, skew=1.0), "memory-partition", MEMORY),
    varied(replace(crops.CASE, options=["--repeats=0.5"]), "memory-duplicates", MEMORY),
]
