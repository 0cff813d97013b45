"""Read Parquet folders with one library, as its users would, and print their rows as JSON by folder.

read_folders.py duckdb|polars|pyarrow FOLDER...
"""

import datetime
import decimal
import json
import sys
from typing import Any

import duckdb
import polars
import pyarrow.parquet


def read(library: str, folder: str) -> Any:  # noqa: ANN401
    if library == "duckdb":
        return duckdb.read_parquet(f"{folder}/**/*.parquet", hive_partitioning=True).to_arrow_table().to_pylist()
    if library == "polars":
        return polars.read_parquet(folder).to_dicts()
    return pyarrow.parquet.read_table(folder).to_pylist()


def plain(value: datetime.date | decimal.Decimal) -> str | float:
    return float(value) if isinstance(value, decimal.Decimal) else value.isoformat()


if __name__ == "__main__":
    print(json.dumps({folder: read(sys.argv[1], folder) for folder in sys.argv[2:]}, default=plain))
