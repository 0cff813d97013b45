"""Time Thresher and its peers on the same inputs, check that they agree, and print a Markdown table.

Start it as benches/run, which provides the Python packages.
"""

import argparse
import math
import sys
from pathlib import Path

from cases import CASES
from harness import inputs, machine, programs, results, rounds
from harness.case import Case, Contender, Setup
from harness.failure import BenchmarkError


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return value


def factor(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError("must be a number above 0")
    return value


def parse_arguments() -> argparse.Namespace:
    # No abbreviations: benches/run looks for --spark and --self-test by their full names.
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__.splitlines()[0], allow_abbrev=False)
    defaults = [name for name, case in CASES.items() if case.by_default]
    parser.add_argument(
        "cases", nargs="*", default=defaults, metavar="CASE", help=f"{', '.join(CASES)} (default: {' '.join(defaults)})"
    )
    parser.add_argument("--runs", type=count, default=5, help="timed runs of each program (default: 5)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--rows", type=count, help="input rows of every case")
    size.add_argument("--scale", type=factor, default=1.0, help="multiplies each case's input rows")
    parser.add_argument("--spark", action="store_true", help="add PySpark, which needs Java")
    parser.add_argument("--bin-dir", type=Path, metavar="DIR", help="use DIR/coordinator and build nothing")
    parser.add_argument("--cache", type=Path, metavar="DIR", required=True, help=argparse.SUPPRESS)
    parser.add_argument("--self-test", action="store_true", help="test the benchmark itself; needs no build")
    args = parser.parse_args()
    for name in args.cases:
        if name not in CASES:
            parser.error(f"no case is called {name!r}; choose from {', '.join(CASES)}")
    return args


def input_of(case: Case, contender: Contender, rows: int, cache: Path) -> Path:
    skew, options = contender.skew or case.skew, contender.options or case.options
    return inputs.generated(cache, case.job, rows * contender.scale, skew, options)


def benchmark(args: argparse.Namespace) -> None:
    cache = args.cache.resolve()
    setup = Setup(bin_dir=programs.locate(args.bin_dir), spark=args.spark)
    print(machine.describe(setup), end="\n\n", flush=True)
    for name in args.cases:
        case = CASES[name]
        rows = args.rows or max(1, round(case.rows * args.scale))
        sources = [(one, input_of(case, one, rows, cache / "inputs")) for one in case.contenders(setup)]
        samples = rounds.run(case, sources, cache / "outputs", args.runs)
        notes = [note for contender, _ in sources for note in contender.notes]
        print(results.markdown(case, rows, inputs.size(sources[0][1]), samples), *notes, "", sep="\n", flush=True)


if __name__ == "__main__":
    try:
        benchmark(parse_arguments())
    except BenchmarkError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
