"""Decides whether two outputs hold the same rows, whatever their files and order.

An output is reduced to a fingerprint: named counts, checksums and sums for each table and partition.
"""

import csv
import math
from pathlib import Path

import duckdb

from harness.case import Case, Table
from harness.failure import BenchmarkError

Value = int | float | str | None
Fingerprint = dict[str, Value]

# The tolerance that Thresher promises for sums of doubles.
RELATIVE_TOLERANCE = 1e-9


def fingerprint(case: Case, output: Path) -> Fingerprint:
    facts: Fingerprint = {}
    try:
        for table in case.tables:
            facts |= table_facts(table, output / table.path)
        for name in case.csv_files:
            facts |= csv_facts(output / name)
    except (duckdb.Error, OSError) as error:
        raise BenchmarkError(f"cannot read the output in {output}: {error}") from error
    return facts


def table_facts(table: Table, folder: Path) -> Fingerprint:
    files = [str(path) for path in folder.rglob("*.parquet")]
    if not files:
        return {}
    with duckdb.connect() as db:
        db.sql("SET enable_progress_bar = false")
        rows = db.read_parquet(files, hive_partitioning=bool(table.partition_by), union_by_name=True)
        rows = rows.project(", ".join(f'"{name}" AS "{table.aliases.get(name, name)}"' for name in rows.columns))
        exact = ", ".join(f'"{name}"::VARCHAR' for name in table.exact) or "0"
        rows = rows.project(f"*, hash(row({exact})) AS _checksum")
        partition = [f'"{name}"::BIGINT' for name in table.partition_by]
        measures = aggregates(table)
        groups = rows.aggregate(", ".join([*partition, *measures.values()]), ", ".join(partition)).fetchall()

    facts: Fingerprint = {}
    for group in groups:
        folders = (f"{name}={value}" for name, value in zip(table.partition_by, group, strict=False))
        place = "/".join([table.path, *folders])
        values = dict(zip(measures, group[len(partition) :], strict=True))
        # Files without rows and no files at all are the same table.
        if values["rows"]:
            facts |= {f"{place}: {name}": value for name, value in values.items()}
    return facts


def aggregates(table: Table) -> dict[str, str]:
    measures = {"rows": "count(*)"}
    if table.exact:
        measures[f"checksum of {', '.join(table.exact)}"] = "sum(_checksum)"
    for name in table.doubles:
        measures[f"values in {name}"] = f'count("{name}")'
        measures[f"sum of {name}"] = f'fsum("{name}")'
        # A plain sum would not notice correct values in the wrong rows.
        measures[f"weighted sum of {name}"] = f'fsum("{name}" * (1 + _checksum % 1021))'
    return measures


def csv_facts(path: Path) -> Fingerprint:
    def value(cell: str) -> Value:
        try:
            return float(cell)
        except ValueError:
            return cell

    with path.open(newline="", encoding="utf-8") as file:
        return {
            f"{path.name}: line {line}, column {column}": value(cell)
            for line, cells in enumerate(csv.reader(file), 1)
            for column, cell in enumerate(cells, 1)
        }


def differences(left: Fingerprint, right: Fingerprint) -> list[str]:
    def same(a: Value, b: Value) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=RELATIVE_TOLERANCE)
        return a == b

    return [
        f"{name}: {left.get(name, 'absent')} against {right.get(name, 'absent')}"
        for name in left | right
        if not same(left.get(name), right.get(name))
    ]
