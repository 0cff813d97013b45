"""Runs a case's programs in turn, several times over, and stops at the first output that disagrees."""

import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from harness import agreement, answers, inputs
from harness.case import Case, Contender
from harness.failure import BenchmarkError
from harness.measure import Sample, measure, output_size

DIFFERENCES_SHOWN = 20


def output_name(run: int, program: int) -> str:
    return f"run{run}-program{program}"


def run(case: Case, sources: Sequence[tuple[Contender, Path]], scratch: Path, runs: int) -> dict[str, list[Sample]]:
    """Each program's samples. After a failure, the logs and the outputs in question stay under `scratch`."""
    samples: dict[str, list[Sample]] = {contender.name: [] for contender, _ in sources}
    scratch.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=scratch, prefix=f"{case.name}-"))
    firsts: dict[Path, tuple[str, agreement.Fingerprint]] = {}
    for place, source in enumerate(dict.fromkeys(source for _, source in sources), 1):
        if case.oracle:
            firsts[source] = (case.oracle.name, expected(case, case.oracle, source, folder / f"oracle-input{place}"))
        inputs.warm(source)

    for number in range(1, runs + 1):
        for place, (contender, source) in enumerate(sources, 1):
            output = folder / output_name(number, place)
            with contender.stage(source, output) as command:
                sample = measure(command, output)
            # Measured again, since `stage` may download the output when it exits.
            sample = replace(sample, output_bytes=output_size(output))
            if contender.server_seconds:
                sample = replace(sample, cpu_seconds=sample.cpu_seconds + contender.server_seconds.pop())
            samples[contender.name].append(sample if contender.measures_memory else replace(sample, peak_bytes=0))
            print(f"{case.name} {number}/{runs}: {contender.name} {sample.seconds:.2f} s", file=sys.stderr)

            if not contender.is_compared:
                shutil.rmtree(output)
                continue
            if case.has_answers:
                if found := answers.all_differences(folder / "oracle-input1", output):
                    raise BenchmarkError(disagreement(firsts[source][0], contender.name, found, folder))
                shutil.rmtree(output)
                continue
            facts = agreement.fingerprint(case, output)
            if not facts:
                raise BenchmarkError(f"{contender.name} wrote no rows to {output}")
            if source not in firsts:
                firsts[source] = (contender.name, facts)
            elif found := agreement.differences(firsts[source][1], facts):
                raise BenchmarkError(disagreement(firsts[source][0], contender.name, found, folder))
            else:
                shutil.rmtree(output)

    shutil.rmtree(folder)
    return samples


def expected(case: Case, oracle: Contender, source: Path, output: Path) -> agreement.Fingerprint:
    print(f"{case.name}: {oracle.name} computes what to expect from {source.name}", file=sys.stderr)
    with oracle.stage(source, output) as command:
        measure(command, output)
    return agreement.fingerprint(case, output)


def disagreement(first: str, other: str, found: list[str], folder: Path) -> str:
    lines = [f"the outputs DISAGREE, {first} against {other} (differences: {len(found)})"]
    lines += [f"  {difference}" for difference in found[:DIFFERENCES_SHOWN]]
    return "\n".join([*lines, f"Both outputs are kept in {folder}"])
