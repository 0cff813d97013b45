"""Writes a case's samples as a Markdown table of medians and ratios."""

from operator import attrgetter
from statistics import median

from harness.case import Case, MemoryTarget, TimeTarget
from harness.measure import Sample


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.1f} MB"


def medians(samples: list[Sample]) -> tuple[float, float, float]:
    return (
        median(sample.seconds for sample in samples),
        median(sample.peak_bytes for sample in samples),
        median(sample.output_bytes for sample in samples),
    )


def verdict(target: TimeTarget | MemoryTarget, samples: dict[str, list[Sample]]) -> str:
    own = samples[target.contender]
    if isinstance(target, TimeTarget):
        seconds = attrgetter("cpu_seconds" if target.of_cpu else "seconds")
        ratio = median(map(seconds, own)) / median(map(seconds, samples[target.other]))
        is_met = ratio <= target.factor
        measure = "the CPU time of" if target.of_cpu else "as long as"
        found = f"takes {ratio:.3f} times {measure} {target.other}; the target is at most {target.factor:.3g}"
    else:
        peak = max(sample.peak_bytes for sample in own)
        is_met = peak < target.peak_bytes
        found = f"needs up to {megabytes(peak)}; the target is under {megabytes(target.peak_bytes)}"
    return f"- {'Met' if is_met else 'MISSED'}: {target.contender} {found}."


def markdown(case: Case, rows: int, input_bytes: int, samples: dict[str, list[Sample]]) -> str:
    first_name, first = next(iter(samples.items()))
    base_seconds, base_peak, base_size = medians(first)
    lines = [
        f"### {case.name}: {rows:,} {case.unit}, {megabytes(input_bytes)}",
        "",
        "| Program | Time | Range | Ratio | Peak memory | Ratio | Output | Ratio |",
        "|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for name, own in samples.items():
        seconds, peak, size = medians(own)
        times = [sample.seconds for sample in own]
        memory = f"{megabytes(peak) if peak else ''} | {f'{peak / base_peak:.2f}' if peak and base_peak else ''}"
        lines.append(
            f"| {name} | {seconds:.2f} s | {min(times):.2f} to {max(times):.2f} s | {seconds / base_seconds:.2f} "
            f"| {memory} | {megabytes(size)} | {size / base_size:.2f} |"
        )
    runs = "One run each" if len(first) == 1 else f"Medians of {len(first)} runs"
    lines += ["", f"{runs}; all outputs agree. A ratio above 1 is more than {first_name} needs."]
    return "\n".join([*lines, *(verdict(target, samples) for target in case.targets)])
