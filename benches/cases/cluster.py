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
from harness.case import Command, Contender, Setup

SKEW = 0.8
TASKS = 10_000
WORKERS = 16


def cores(count: int) -> list[int]:
    return list(islice(cycle(sorted(os.sched_getaffinity(0))), count))


def on_workers(setup: Setup, name: str, count: int, skew: float | None = None) -> Contender:
    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        with cluster.started(setup, cores(count), output.parent) as running:
            yield [*programs.submit(setup, crops.JOB, source, output), "--cluster", running.url]

    return Contender(name, stage, skew, measures_memory=False)


def locally(setup: Setup, name: str, skew: float | None = None) -> Contender:
    pinned = ["taskset", "--cpu-list", ",".join(map(str, cores(2)))]
    return Contender(
        name, lambda source, output: nullcontext([*pinned, *programs.submit(setup, crops.JOB, source, output)]), skew
    )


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


SCALING = replace(crops.CASE, name="cluster", contenders=scaling, by_default=False)
SCHEDULING = replace(crops.CASE, name="scheduling", contenders=scheduling, rows=2_000_000, by_default=False)
