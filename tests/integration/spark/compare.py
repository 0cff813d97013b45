"""Runs cases.sql with `dialect = "spark"` in the working folder, and compares with Spark's recorded answers.

The arguments are the command that starts a run, without its job file. It prints the cases by their outcome, as JSON.
"""

import json
import math
import pathlib
import re
import shutil
import subprocess
import sys

import pyarrow.parquet
from common import COLUMNS, HERE, cases, plain

columns = ", ".join(f'{name} = {{ type = "{kind}", optional = true }}' for name, kind in COLUMNS.items())
HEAD = (
    f'name = "spark"\ninput = "."\ndialect = "spark"\nsources.t = {{ path = "t.jsonl", columns = {{ {columns} }} }}\n'
)
shutil.copy(HERE / "t.jsonl", "t.jsonl")
QUERIES = cases()
ANSWERS = {answer["case"]: answer for answer in map(json.loads, (HERE / "answers.jsonl").read_text().splitlines()[1:])}
assert list(ANSWERS) == list(QUERIES), "run record.py"
outcomes = {"same": [], "refused": [], "differs": []}


def submit(some):
    """Runs these cases as the tables of one job."""
    shutil.rmtree("output", ignore_errors=True)
    tables = [
        f"tables.c{index}.sql = {json.dumps(QUERIES[case], ensure_ascii=False)}\n" for index, case in enumerate(some)
    ]
    pathlib.Path("job.toml").write_text(HEAD + "".join(tables))
    return subprocess.run([*sys.argv[1:], "job.toml", "--output=output", "-q"], capture_output=True, text=True)


def same(ours, theirs):
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-14)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(same, ours, theirs))
    return type(ours) is type(theirs) and ours == theirs


def judge(some):
    """A job's errors are reported at once, each with its line. A run that fails names one table."""
    while some and (run := submit(some)).returncode != 0:
        refusals = re.findall(r"error: job.toml, line (\d+): (.*)", run.stderr)
        failed = {int(line) - 1 - HEAD.count("\n"): ("refused", cause) for line, cause in refusals}
        failed |= {int(index): ("failed", cause) for index, cause in re.findall(r"\bc(\d+)`? failed: (.*)", run.stderr)}
        assert failed, run.stderr
        for index, (how, cause) in failed.items():
            outcome = "same" if "error" in ANSWERS[some[index]] else "refused" if how == "refused" else "differs"
            outcomes[outcome].append(f"{some[index]}: {cause}")
        some = [case for index, case in enumerate(some) if index not in failed]
    for index, case in enumerate(some):
        tables = [pyarrow.parquet.read_table(file) for file in pathlib.Path(f"output/c{index}").glob("*.parquet")]
        ours = sorted(
            ([plain(value) for value in row.values()] for table in tables for row in table.to_pylist()), key=str
        )
        theirs = sorted(ANSWERS[case]["rows"], key=str) if "rows" in ANSWERS[case] else ANSWERS[case]["error"]
        outcomes["same" if same(ours, theirs) else "differs"].append(f"{case}: {ours}, and in Spark {theirs}")


for case in QUERIES:
    if "error" in ANSWERS[case]:
        judge([case])
answered = [case for case in QUERIES if "rows" in ANSWERS[case]]
for start in range(0, len(answered), 50):
    judge(answered[start : start + 50])
print(json.dumps(outcomes, indent=1, ensure_ascii=False))
