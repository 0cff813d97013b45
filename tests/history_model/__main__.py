"""Plays random histories of a daily job, and compares every table with DuckDB after every run.

    python tests/history_model --coordinator target/debug/coordinator --seeds 0..1000 --processes 2

After each run, either the exit code is 0 and every table equals the oracle's, or it is 3 and the output is unchanged.
The model `incremental` has tables of every strategy, and no gate. The model `delta` has Delta tables, which others
compact and read.
Prints what happened as JSON, and exits 1 if any history fails. `--keep` leaves a failed history's folder.
"""

import argparse
import json
import shutil
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from delta import Delta
from history import History
from incremental import Incremental

MODELS = {"history": History, "incremental": Incremental, "delta": Delta}


def play(arguments: argparse.Namespace, seed: int) -> Counter[str]:
    folder = Path(tempfile.mkdtemp(prefix=f"thresher-history-{seed}-"))
    history = MODELS[arguments.model](seed, folder, arguments.coordinator.resolve(), arguments.flags)
    try:
        history.play()
        history.counts["histories passed"] += 1
    except Exception:
        print(f"seed {seed} failed in {folder}", *history.log, traceback.format_exc(), sep="\n", file=sys.stderr)
        history.counts["histories failed"] += 1
    if not (arguments.keep and history.counts["histories failed"]):
        shutil.rmtree(folder)
    return history.counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--coordinator", type=Path, required=True)
    parser.add_argument("--model", choices=MODELS, default="history")
    parser.add_argument("--seeds", default="0..4", metavar="FROM..TO")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--keep", action="store_true")
    parser.add_argument("flags", nargs="*", help="after `--`: flags for every run, such as --cluster URL")
    arguments = parser.parse_args()
    seeds = range(*map(int, arguments.seeds.split("..")))
    with ProcessPoolExecutor(arguments.processes) as pool:
        counts = sum(pool.map(partial(play, arguments), seeds), Counter())
    print(json.dumps(dict(sorted(counts.items())), indent=2))
    return 1 if counts["histories failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
