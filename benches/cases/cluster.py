"""The crop job on workers that have one core each: how it scales, and what skew and a task cost."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

from cases import crops
from harness import cluster, inputs, programs
from harness.case import Command, Contender, Setup, TimeTarget

SKEW = 0.8
TASKS = 10_000
WORKERS = 16


def cores(count: int) -> list[int]:
    return list(islice(cycle(sorted(os.sched_getaffinity(0))), count))


def on_workers(setup: Setup, name: str, count: int, skew: float | None = None, job: str = crops.JOB) -> Contender:
    """All its processes share as many cores as it has workers."""
    server_seconds: list[float] = []

    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        with cluster.started(setup, cores(count), output.parent) as running:
            before = running.cpu_seconds()
            yield cluster.pinned(cores(count), [*programs.submit(setup, job, source, output), "--cluster", running.url])
            server_seconds.append(running.cpu_seconds() - before)

    return Contender(name, stage, skew, measures_memory=False, server_seconds=server_seconds)


def locally(setup: Setup, name: str, skew: float | None = None, job: str = crops.JOB) -> Contender:
    def command(source: Path, output: Path) -> Command:
        return cluster.pinned(cores(2), programs.submit(setup, job, source, output))

    return Contender(name, lambda source, output: nullcontext(command(source, output)), skew)


def scaling(setup: Setup) -> list[Contender]:
    return [
        on_workers(setup, "Two workers", 2),
        on_workers(setup, "One worker", 1),
        locally(setup, "Local, two cores"),
        on_workers(setup, f"Two workers, skew {SKEW}", 2, SKEW),
        locally(setup, f"Local, skew {SKEW}", SKEW),
    ]


def scheduling(setup: Setup) -> list[Contender]:
    notes: list[str] = []

    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        # The job reads about four times its input's size: to judge, for rejected rows, and for each table.
        split = max(1, inputs.size(source) * 4 // TASKS)
        with cluster.started(setup, cores(WORKERS), output.parent) as running:
            before = running.coordinator_cpu_seconds()
            yield [
                *programs.submit(setup, crops.JOB, source, output),
                "--cluster",
                running.url,
                f"--split-size={split}",
            ]
            seconds = running.coordinator_cpu_seconds() - before
        tasks = len(json.loads(next(output.glob("_runs/*/report.json")).read_text())["tasks"])
        notes.append(
            f"{tasks:,} tasks took {seconds:.2f} s of the coordinator's CPU: {seconds / tasks * 1000:.2f} ms each."
        )

    return [
        locally(setup, "Local, two cores"),
        Contender(f"{WORKERS} workers", stage, measures_memory=False, notes=notes),
    ]


SCALING = replace(
    crops.CASE,
    name="cluster",
    contenders=scaling,
    by_default=False,
    targets=[
        TimeTarget("Two workers", 1 / 1.75, "One worker"),
        TimeTarget("Two workers", 1.15, "Local, two cores", of_cpu=True),
    ],
)
SCHEDULING = replace(crops.CASE, name="scheduling", contenders=scheduling, rows=2_000_000, by_default=False)
