"""Runs a case's programs in turn, round after round, and stops at the first output that disagrees."""

import shutil
import sys
import tempfile
from pathlib import Path

from harness import agreement, inputs
from harness.case import Case, Setup
from harness.failure import BenchmarkError
from harness.measure import Sample, measure

DIFFERENCES_SHOWN = 20


def run(case: Case, setup: Setup, source: Path, scratch: Path, runs: int) -> dict[str, list[Sample]]:
    """Each program's samples. After a failure, the logs and the outputs in question stay under `scratch`."""
    contenders = case.contenders(setup)
    samples: dict[str, list[Sample]] = {contender.name: [] for contender in contenders}
    scratch.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=scratch, prefix=f"{case.name}-"))
    first: agreement.Fingerprint | None = None
    inputs.warm(source)

    for number in range(1, runs + 1):
        for place, contender in enumerate(contenders, 1):
            output = folder / f"run{number}-program{place}"
            with contender.stage(source, output) as command:
                sample = measure(command, output)
            samples[contender.name].append(sample)
            print(f"{case.name} {number}/{runs}: {contender.name} {sample.seconds:.2f} s", file=sys.stderr)

            facts = agreement.fingerprint(case, output)
            if not facts:
                raise BenchmarkError(f"{contender.name} wrote no rows to {output}")
            if first is None:
                first = facts
            elif found := agreement.differences(first, facts):
                raise BenchmarkError(disagreement(contenders[0].name, contender.name, found, folder))
            else:
                shutil.rmtree(output)

    shutil.rmtree(folder)
    return samples


def disagreement(first: str, other: str, found: list[str], folder: Path) -> str:
    lines = [f"the outputs DISAGREE, {first} against {other} (differences: {len(found)})"]
    lines += [f"  {difference}" for difference in found[:DIFFERENCES_SHOWN]]
    return "\n".join([*lines, f"Both outputs are kept in {folder}"])
