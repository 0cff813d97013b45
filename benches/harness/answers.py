"""Compares two small tables row by row, for queries whose columns are not known beforehand."""

import math
from datetime import date
from decimal import Decimal
from pathlib import Path

from pyarrow import parquet

Row = tuple[object, ...]
RELATIVE_TOLERANCE = 1e-9


def read_rows(folder: Path) -> list[Row]:
    tables = (parquet.ParquetFile(file).read() for file in sorted(folder.rglob("*.parquet")))
    return [row for table in tables for row in zip(*(column.to_pylist() for column in table.columns), strict=True)]


def is_same(expected: object, found: object) -> bool:
    if isinstance(expected, float) and isinstance(found, Decimal):
        # DuckDB's quotient of decimals is a double, and Thresher's has a fixed number of digits. What is computed from
        # a quotient carries that rounding with it.
        last_digit = 10.0 ** int(found.as_tuple().exponent)
        return math.isclose(expected, found, rel_tol=1e-4, abs_tol=last_digit)
    is_inexact = isinstance(expected, float) or isinstance(found, float)
    if is_inexact and isinstance(expected, int | float | Decimal) and isinstance(found, int | float | Decimal):
        return math.isclose(expected, found, rel_tol=RELATIVE_TOLERANCE, abs_tol=1e-12)
    if isinstance(expected, date) and isinstance(found, date):
        return str(expected).removesuffix(" 00:00:00") == str(found).removesuffix(" 00:00:00")
    return expected == found


def differences(expected_folder: Path, found_folder: Path) -> list[str]:
    """The first row that differs, if any does. The order of the rows does not matter."""
    expected, found = read_rows(expected_folder), read_rows(found_folder)
    if len(expected) != len(found):
        return [f"{found_folder.name}: {len(expected)} rows against {len(found)}"]
    inexact = {index for row in expected + found for index, value in enumerate(row) if isinstance(value, float)}

    def order(row: Row) -> list[tuple[bool, float, str]]:
        values = (row[index] for index in sorted(range(len(row)), key=inexact.__contains__))
        return [
            (False, float(value), "") if isinstance(value, int | float | Decimal) else (value is None, 0, str(value))
            for value in values
        ]

    for left, right in zip(sorted(expected, key=order), sorted(found, key=order), strict=True):
        if len(left) != len(right) or not all(map(is_same, left, right)):
            return [f"{found_folder.name}: {[str(value) for value in left]} against {[str(value) for value in right]}"]
    return []


def all_differences(expected_output: Path, found_output: Path) -> list[str]:
    """Compares each table that is expected."""
    tables = sorted(folder.name for folder in expected_output.iterdir() if folder.is_dir())
    return [found for name in tables for found in differences(expected_output / name, found_output / name)]
