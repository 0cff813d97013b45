"""Save sample input as other tools do, under the working folder.

save.py parquet FOLDER    the same row from each writer, in its own types
save.py csv FOLDER        the Parquet files of a partitioned folder, as one CSV file in it
"""

import datetime
import decimal
import sys
import uuid
from pathlib import Path

import duckdb
import polars
import pyarrow as pa
import pyarrow.parquet as pq

ID = uuid.UUID("00112233-4455-6677-8899-aabbccddeeff")
MOMENT = datetime.datetime(2019, 11, 28, 23, tzinfo=datetime.UTC)
HALF_HOUR = datetime.timedelta(minutes=30)


def save_parquet(folder: Path) -> None:
    row = {"code": 1001, "x": 167.14, "name": "corn", "at": MOMENT, "time": HALF_HOUR, "id": str(ID)}

    # The types in which pandas hands a frame to pyarrow.
    category = pa.dictionary(pa.int8(), pa.string())
    types = [pa.float64(), pa.float32(), category, pa.timestamp("ns", "Europe/Berlin"), pa.duration("ns"), pa.string()]
    frame = pa.table({name: pa.array([value], kind) for (name, value), kind in zip(row.items(), types, strict=True)})
    pq.write_table(frame.append_column("note", pa.nulls(1)), folder / "pandas.parquet", compression="brotli")
    pq.write_table(frame.slice(0, 0), folder / "no-rows.parquet")

    spark = pa.Table.from_pylist([{**row, "x": decimal.Decimal("167.14"), "time": "PT30M", "year": 2023}])
    pq.write_table(spark, folder / "part-0.snappy.parquet", flavor="spark", version="1.0", store_schema=False)

    reordered = polars.DataFrame([dict(reversed(row.items()))]).cast({"name": polars.Categorical, "code": polars.Int32})
    reordered.write_parquet(folder / "polars.parquet", compression="lz4")

    duckdb.sql(
        f"""SELECT '1001.0' AS code, 167.14::DECIMAL(30, 4) AS x, 'corn'::ENUM('corn') AS name, NULL AS note,
                   '{MOMENT}'::TIMESTAMPTZ AS "at", INTERVAL 30 MINUTE AS time, '{ID}'::UUID AS id, [1] AS added"""
    ).write_parquet(str(folder / "duckdb.parquet"), compression="zstd")


def save_csv(folder: Path) -> None:
    duckdb.read_parquet(f"{folder}/*/*.parquet", hive_partitioning=True).write_csv(str(folder / "all.csv"))


if __name__ == "__main__":
    target = Path(sys.argv[2])
    target.mkdir(parents=True, exist_ok=True)
    {"parquet": save_parquet, "csv": save_csv}[sys.argv[1]](target)
