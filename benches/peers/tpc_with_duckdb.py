#!/usr/bin/env python3
"""TPC-H or TPC-DS in DuckDB, on an input from generate_tpc.py: tpc_with_duckdb.py plain|trimmed INPUT OUTPUT

It first checks what the job checks. The data is clean, so it only has to find that out. `plain` is the peer that is
timed. `trimmed` reads text as Thresher does, and gives the rows to expect. OUTPUT/_seconds.json has each step's time.
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb


def faults(name: str, source: dict[str, Any]) -> Iterator[str]:
    yield f"FROM {name} WHERE {' OR '.join(f'{column} IS NULL' for column in source['required'])}"
    yield f"SELECT 1 FROM {name} GROUP BY {', '.join(source['key'])} HAVING count(*) > 1"
    for reference in source["references"]:
        on = " AND ".join(f"{own} = {other}" for own, other in reference["on"].items())
        yield f"FROM {name} ANTI JOIN {reference['source']} ON {on}"


def main(mode: str, folder: Path, output: Path) -> None:
    spec = json.loads((folder / "spec.json").read_text())
    db = duckdb.connect()
    db.execute("SET enable_progress_bar = false")
    db.execute("SET default_null_order = 'nulls_last_on_asc_first_on_desc'")
    for name, source in spec["sources"].items():
        columns = (
            f"nullif(trim({column}), '') AS {column}" if mode == "trimmed" and kind == "VARCHAR" else column
            for column, kind in source["columns"].items()
        )
        db.read_parquet(str(folder / f"{name}.parquet")).project(", ".join(columns)).create_view(name)

    started = time.perf_counter()
    for sql in (sql for name, source in spec["sources"].items() for sql in faults(name, source)):
        if db.execute(f"SELECT count(*) FROM ({sql})").fetchall() != [(0,)]:
            sys.exit(f"the input is not clean: {sql}")
    seconds = {"checks": time.perf_counter() - started}
    for name, sql in spec["queries"].items():
        (output / name).mkdir(parents=True)
        started = time.perf_counter()
        db.sql(sql).write_parquet(str(output / name / "data.parquet"))
        seconds[name] = time.perf_counter() - started
    (output / "_seconds.json").write_text(json.dumps(seconds))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
