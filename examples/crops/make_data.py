#!/usr/bin/env python3
"""Writes data/ from the rows below, which can be reviewed as Parquet cannot. Needs pyarrow.

All rows are invented. A comment names a row's reasons, or says why it is here. After a change, bring
expected.json and README.md up to date.
"""

from collections.abc import Mapping, Sequence
from math import nan
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

Rows = Sequence[tuple[str | float | None, ...]]

COUNTY_COLUMNS = {
    "crop_name": "string",
    "fips_cd": "string",
    "abandoned_area": "double",
    "abandonment_percent": "double",
}
COUNTIES: dict[int, Rows] = {
    2023: [
        ("corn", "19001", 120, 10),
        ("soybeans", "19001", 40, 5),
        ("corn", "19003", None, 0),  # the area is optional
        ("wheat", "08005", 900, 100),  # all abandoned
        ("barley", "08005", 30, 25),
        ("corn", "19005", 700, 125),  # percent_in_range
        ("corn", "19001", 240, 20),  # duplicate_key
    ],
    2024: [
        ("corn", "19001", 50, -4),  # percent_in_range
        ("corn", "19001", 80, 8),  # no duplicate: the row above is rejected
        ("wheat", "08005", 200, 20),
        (" Soybeans ", "19005", 25, 2.5),  # trimmed and lower-cased
        ("soybeans", "19001", -15, 5),  # abandoned_area_not_negative
        ("corn", "19003", 60, None),  # abandonment_percent.missing
        ("soybeans", "19003", 35, nan),  # abandonment_percent.invalid
        ("corn", None, 45, 6),  # fips_cd.missing
    ],
}

FIELD_COLUMNS = {
    "crop_name": "string",
    "land_id": "string",
    "fips_cd": "string",
    "yield": "double",
    "yield_units": "string",
    "land_area": "double",
    "planted_area": "double",
    "area_units": "string",
}
FIELDS: dict[int, Rows] = {
    2023: [
        ("corn", "F-01", "19001", 180, "bushels", 120, 100, "acres"),
        ("corn", "F-02", "19001", 200, "bushels", 250, 200, "acres"),
        ("soybeans", "F-01", "19001", 50, "bushels", 120, 20, "acres"),  # no duplicate: another crop
        (" Corn ", "F-03", "19003", 170, "Bushels", 80, 80, "ACRES"),  # trimmed and lower-cased
        ("wheat", "F-04", "08005", 40, "bushels", 300, 250, "acres"),  # its county abandoned everything
        ("barley", "F-05", "08005", 60, "bushels", 50, 40, "acres"),  # known_crop, a warning
        ("corn", "F-02", "19001", 210, "bushels", 250, 190, "acres"),  # duplicate_key
        ("corn", "F-06", "19005", 165, "bushels", 90, 80, "acres"),  # has_abandonment: the figure is rejected
        ("corn", "F-07", "19007", 172, "bushels", 60, 55, "acres"),  # has_abandonment: there is no figure
        ("corn", "F-08", "19001", None, "bushels", 140, 110, "acres"),  # yield.missing
        ("corn", "F-09", "19001", -175, "bushels", 90, 70, "acres"),  # yield_not_negative
        ("corn", "F-10", "19001", 185, "bushels", 100, 130, "acres"),  # planted_within_land
    ],
    2024: [
        ("corn", "F-01", "19001", nan, "bushels", 120, 100, "acres"),  # yield.invalid
        ("corn", "F-01", "19001", 190, "bushels", 120, 100, "acres"),  # no duplicate: the row above is rejected
        ("corn", "F-02", "19001", 0, "bushels", 250, 150, "acres"),  # a failed crop is no fault
        ("wheat", "F-04", "8005", 45, "bushels", 300, 200, "acres"),  # padded to 08005
        ("soybeans", "F-06", "19005", 56, "bushels", 90, 80, "acres"),
        ("soybeans", "F-03", "19001", 48, "bushels", 80, 75, "acres"),  # has_abandonment: the figure is rejected
        ("corn", "F-08", "19001", 11, "tonnes", 57, 45, "hectares"),  # yield_in_bushels, area_in_acres
        ("corn", "F-09", "19001", 178, "bushels", -90, 70, "acres"),  # land_area_not_negative, planted_within_land
        ("corn", "F-10", "19001", 182, "bushels", 100, -5, "acres"),  # planted_area_not_negative
        ("corn", "  ", "19001", 176, "bushels", 70, 60, "acres"),  # land_id.missing
        ("corn", "F-11", "IA-01", 168, "bushels", 110, 95, "acres"),  # fips_cd.invalid
        ("oats", "F-12", "19001", 70, "bushels", 40, 30, "acres"),  # known_crop, has_abandonment
    ],
}


def write(source: str, columns: Mapping[str, str], years: Mapping[int, Rows]) -> None:
    schema = pa.schema(columns.items())
    for year, rows in years.items():
        folder = Path(__file__).parent / "data" / source / f"harvest_year={year}"
        folder.mkdir(parents=True, exist_ok=True)
        table = pa.Table.from_pylist([dict(zip(columns, row, strict=True)) for row in rows], schema)
        pq.write_table(table, folder / "data.parquet")


if __name__ == "__main__":
    write("county_crop_abandonment", COUNTY_COLUMNS, COUNTIES)
    write("crop_yield", FIELD_COLUMNS, FIELDS)
