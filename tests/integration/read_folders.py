"""Read Parquet folders with one library, as its users would, and print their rows as JSON by folder.

read_folders.py duckdb|polars|pyarrow|fastparquet|spark FOLDER...
"""

import datetime
import decimal
import functools
import json
import os
import sys
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]


def with_duckdb(folder: str) -> Rows:
    import duckdb

    return duckdb.read_parquet(f"{folder}/**/*.parquet", hive_partitioning=True).to_arrow_table().to_pylist()


def with_polars(folder: str) -> Rows:
    import polars

    return polars.read_parquet(folder).to_dicts()


def with_pyarrow(folder: str) -> Rows:
    import pyarrow.parquet

    return pyarrow.parquet.read_table(folder, page_checksum_verification=True).to_pylist()


def with_fastparquet(folder: str) -> Rows:
    import fastparquet
    import pyarrow

    parquet = fastparquet.ParquetFile(str(Path(folder).resolve()))
    # pyarrow only turns the frame's values into Python's.
    rows = pyarrow.Table.from_pandas(parquet.to_pandas(), preserve_index=False).to_pylist()
    # pandas has no type for dates, and gives their midnights.
    for column in parquet.schema.schema_elements:
        if column.converted_type == fastparquet.parquet_thrift.ConvertedType.DATE:
            for row in rows:
                row[column.name] = row[column.name] and row[column.name].date()
    return rows


@functools.cache
def spark_session() -> Any:
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    return builder.config("spark.hadoop.parquet.page.verify-checksum.enabled", "true").getOrCreate()


def with_spark(folder: str) -> Rows:
    return [row.asDict(recursive=True) for row in spark_session().read.parquet(folder).collect()]


READERS = {
    "duckdb": with_duckdb,
    "polars": with_polars,
    "pyarrow": with_pyarrow,
    "fastparquet": with_fastparquet,
    "spark": with_spark,
}


def plain(value: datetime.date | decimal.Decimal) -> str | float:
    return float(value) if isinstance(value, decimal.Decimal) else value.isoformat()


if __name__ == "__main__":
    print(json.dumps({folder: READERS[sys.argv[1]](folder) for folder in sys.argv[2:]}, default=plain))
