"""What the tables must hold, by DuckDB over the ledger, and what they do hold."""

from collections import Counter
from functools import cache
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from job_files import Job
from ledger import Ledger

# Each table's rows, where a row is its named values.
Tables = dict[str, Counter[frozenset[tuple[str, object]]]]


@cache
def database() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1})


def register(name: str, columns: str, rows: list[tuple]) -> None:
    fields = [column.split() for column in columns.split(", ")]
    arrays = {field: pa.array([row[index] for row in rows], kind) for index, (field, kind) in enumerate(fields)}
    database().register(name, pa.table(arrays))


def answer(sql: str) -> Counter[frozenset[tuple[str, object]]]:
    result = database().execute(sql)
    columns = [column[0] for column in result.description]
    return Counter(frozenset(zip(columns, row, strict=True)) for row in result.fetchall())


def expected_tables(job: Job, ledger: Ledger) -> Tables:
    register("arrived", "day int64, file string, position int64, id int64, n string", ledger.arrived())
    register(
        "all_dumps", "day int64, id int64, n int64", [(d, *row) for d, rows in ledger.dumps.items() for row in rows]
    )
    register("names", "id int64, name string", ledger.names)
    is_named = "id IN (SELECT id FROM names)" if job.has_reference else "true"
    is_first = "row_number() OVER (PARTITION BY day, id, passes ORDER BY file, position) = 1" if job.has_key else "true"
    script = f"""
        CREATE OR REPLACE TABLE judged AS
        SELECT 2020 AS year, 3 AS month, day, id, amount AS n, passes AND {is_first} AS is_accepted
        FROM (SELECT *, TRY_CAST(n AS bigint) AS amount, coalesce(amount > {job.least}, false) AND {is_named} AS passes
              FROM arrived);
        CREATE OR REPLACE VIEW sales AS SELECT year, month, day, id, n FROM judged WHERE is_accepted;
        CREATE OR REPLACE VIEW dumps AS SELECT 2020 AS year, 3 AS month, * FROM all_dumps;
        CREATE OR REPLACE VIEW each AS {job.sql("each")};
    """
    database().execute(script)
    tables = {table: answer(job.sql(table)) for table in job.tables}
    tables["rejected/sales"] = answer("SELECT year, month, day, id, n FROM judged WHERE NOT is_accepted")
    tables["warned/sales"] = answer("SELECT * FROM sales WHERE n >= 8")
    return {table: rows for table, rows in tables.items() if rows}


def expected_chained(rows: list[dict]) -> Tables:
    register("seen", "id int64, n double", [(row["id"], row["n"]) for row in rows])
    by_id = answer("SELECT id, count(*) AS sales, sum(n) AS n FROM seen GROUP BY id")
    return {"by_id": by_id} if by_id else {}


def published_files(output: Path) -> dict[str, bytes]:
    files = (file for file in output.glob("[!_]*/**/*") if file.is_file())
    return {str(file.relative_to(output)): file.read_bytes() for file in files}


def published_tables(output: Path) -> Tables:
    """As a reader of the folders finds them, without the columns that Thresher adds to rejected rows."""
    tables: Tables = {}
    for path, content in published_files(output).items():
        folders = path.split("/")[:-1]
        values = [(name, int(value)) for name, _, value in (folder.partition("=") for folder in folders) if value]
        for row in pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).to_pylist():
            own = [(name, value) for name, value in row.items() if not name.startswith("_")]
            table = "/".join(folder for folder in folders if "=" not in folder)
            tables.setdefault(table, Counter())[frozenset(own + values)] += 1
    return tables


def assert_equal(found: Tables, expected: Tables) -> None:
    for table in sorted(found.keys() | expected.keys()):
        ours, theirs = found.get(table, Counter()), expected.get(table, Counter())
        extra, missing = ([dict(sorted(row)) for row in rows.elements()] for rows in (ours - theirs, theirs - ours))
        assert not extra and not missing, f"{table} has {extra} too many, and lacks {missing}"
