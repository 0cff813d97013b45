#!/usr/bin/env python3
"""The tables of a job from generate_shapes.py, in DuckDB: job_with_duckdb.py INPUT OUTPUT"""

import sys
import tomllib
from pathlib import Path

import duckdb


def main(folder: Path, output: Path) -> None:
    job = tomllib.loads((folder / "job.toml").read_text())
    duckdb.sql("SET enable_progress_bar = false")
    for name, source in job["sources"].items():
        duckdb.read_parquet(str(folder / source["path"])).create_view(name)
    for name, table in job["tables"].items():
        (output / name).mkdir(parents=True)
        rows, columns = duckdb.sql(table["sql"]), table.get("partition_by")
        assert rows is not None
        rows.write_parquet(str(output / name if columns else output / name / "data.parquet"), partition_by=columns)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
