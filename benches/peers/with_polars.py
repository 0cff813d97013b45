#!/usr/bin/env python3
"""The crop job in Polars, on inputs from generate.py: with_polars.py crops INPUT OUTPUT

Polars refuses a JSON Lines file that holds one broken line, so it has no recipe job.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import polars as pl
from polars import col

COUNTY = ["fips_cd", "crop_name"]
DOUBLES = {
    "crop_yield": ["yield", "land_area", "planted_area"],
    "county_crop_abandonment": ["abandoned_area", "abandonment_percent"],
}


def scan(folder: Path) -> pl.LazyFrame:
    if min(folder.iterdir()).suffix == ".csv":
        types = {"fips_cd": pl.String} | dict.fromkeys(DOUBLES[folder.parent.name], pl.Float64)
        rows = pl.scan_csv(folder / "*.csv", schema_overrides=types, row_index_name="_row")
    else:
        rows = pl.scan_parquet(folder / "*.parquet", hive_partitioning=False, row_index_name="_row")
    return rows.with_columns(
        col("crop_name").str.strip_chars().str.to_lowercase(), col("fips_cd").str.strip_chars().str.zfill(5)
    )


def split(rows: pl.LazyFrame, checks: dict[str, pl.Expr], key: list[str]) -> tuple[pl.LazyFrame, pl.LazyFrame]:
    """Accepted and rejected rows. Only rejected rows build a list of reasons."""
    checks = {name: check.fill_null(False) for name, check in checks.items()}
    marked = rows.with_columns(_valid=pl.all_horizontal(checks.values())).collect()
    repeats = (
        marked.lazy()
        .filter("_valid")
        .group_by(key)
        .agg(_first=col("_row").min(), _count=pl.len())
        .filter(col("_count") > 1)
    )
    losers = (
        marked.lazy()
        .filter("_valid")
        .join(repeats, on=key)
        .filter(col("_row") > col("_first"))
        .select("_row")
        .collect()["_row"]
    )
    checks["duplicate_key"] = ~col("_row").is_in(losers.implode())
    judged = marked.with_columns(col("_valid") & checks["duplicate_key"]).lazy()
    errors = pl.concat_list(pl.when(~check).then(pl.lit(name)) for name, check in checks.items())
    return (
        judged.filter("_valid").drop("_valid", "_row"),
        judged.filter(~col("_valid")).with_columns(_errors=errors.list.drop_nulls()),
    )


def to_folders(tables: dict[str, pl.LazyFrame], output: Path, year: str) -> None:
    pl.collect_all(
        rows.sink_parquet(output / name / year / "data.parquet", compression="snappy", mkdir=True, lazy=True)
        for name, rows in tables.items()
    )


def to_delta(tables: dict[str, pl.LazyFrame], output: Path, year: str) -> None:
    """The tables are collected together, so that they share their work as they do on their way to folders."""
    column, value = year.split("=")
    for name, rows in zip(tables, pl.collect_all(tables.values()), strict=True):
        with_year = rows.with_columns(pl.lit(int(value)).alias(column))
        with_year.write_delta(output / name, mode="append", delta_write_options={"partition_by": [column]})


def crops(source: Path, output: Path, write: Callable[[dict[str, pl.LazyFrame], Path, str], None]) -> None:
    county_checks = {
        "percent": col("abandonment_percent").is_between(0, 100),
        "area": col("abandoned_area").fill_null(0) >= 0,
        "key": col("crop_name").is_not_null() & col("fips_cd").str.contains(r"^\d{5}$"),
    }
    field_checks = {c: col(c).is_finite() & (col(c) >= 0) for c in ("yield", "land_area", "planted_area")} | {
        "land_id": col("land_id") != "",
        "planted_within_land": col("planted_area") <= col("land_area"),
        "units": (col("yield_units") == "bushels") & (col("area_units") == "acres"),
        "has_abandonment": col("abandonment_percent").is_not_null(),
    }
    for year in sorted(path.name for path in (source / "crop_yield").iterdir()):
        counties, bad_counties = split(scan(source / "county_crop_abandonment" / year), county_checks, COUNTY)
        joined = (
            scan(source / "crop_yield" / year)
            .with_columns(
                col("land_id").str.strip_chars(), col("yield_units", "area_units").str.strip_chars().str.to_lowercase()
            )
            .join(counties.select(*COUNTY, "abandonment_percent"), on=COUNTY, how="left")
        )
        fields, bad_fields = split(joined, field_checks, ["crop_name", "land_id"])
        production = (
            fields.with_columns(abandoned_area=col("planted_area") * (col("abandonment_percent") / 100))
            .with_columns(crop_production=(col("planted_area") - col("abandoned_area")) * col("yield"))
            .drop("abandonment_percent")
        )
        harvested = col("total_planted_area") - col("total_abandoned_area")
        rollup = (
            production.group_by(COUNTY)
            .agg(
                total_planted_area=col("planted_area").sum(),
                total_abandoned_area=col("abandoned_area").sum(),
                total_production=col("crop_production").sum(),
            )
            .with_columns(county_yield=pl.when(harvested != 0).then(col("total_production") / harvested))
        )
        tables = {
            "field_level_production": production,
            "county_rollup": rollup,
            "rejected/crop_yield": bad_fields,
            "rejected/county_crop_abandonment": bad_counties,
        }
        write(tables, output, year)


if __name__ == "__main__":
    job, source, output = sys.argv[1:]
    crops(Path(source), Path(output), {"crops": to_folders, "crops-delta": to_delta}[job])
