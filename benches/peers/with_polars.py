#!/usr/bin/env python3
"""The crop and recipe jobs in Polars, on inputs from generate.py: with_polars.py crops|recipes INPUT OUTPUT"""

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
RECIPE_FIELDS = [
    "name",
    "ingredients",
    "url",
    "image",
    "cookTime",
    "recipeYield",
    "datePublished",
    "prepTime",
    "description",
]


def scan(folder: Path) -> pl.LazyFrame:
    if min(folder.iterdir()).suffix == ".csv":
        types = {"fips_cd": pl.String} | dict.fromkeys(DOUBLES[folder.parent.name], pl.Float64)
        rows = pl.scan_csv(folder / "*.csv", schema_overrides=types, row_index_name="_row")
    else:
        rows = pl.scan_parquet(folder / "*.parquet", hive_partitioning=False, row_index_name="_row")
    return rows.with_columns(
        col("crop_name").str.strip_chars().str.to_lowercase(), col("fips_cd").str.strip_chars().str.zfill(5)
    )


def split(
    rows: pl.LazyFrame, checks: dict[str, pl.Expr], key: list[str], keep_last: bool = False
) -> tuple[pl.LazyFrame, pl.LazyFrame]:
    """Accepted and rejected rows. Only rejected rows build a list of reasons."""
    checks = {name: check.fill_null(False) for name, check in checks.items()}
    marked = rows.with_columns(_valid=pl.all_horizontal(checks.values())).collect()
    # Repeats are found by hash, and then compared exactly, in the order of the files.
    hashed = marked.select("_row", "_valid", *key, _hash=col(key[0]).hash(1) ^ col(key[1]).hash(2))
    repeats = hashed.lazy().filter(~col("_hash").is_first_distinct()).select("_hash").collect()["_hash"]
    candidates = hashed.filter(col("_hash").is_in(repeats.implode()) & col("_valid")).sort("_row", descending=keep_last)
    losers = candidates.filter(~pl.struct(key).is_first_distinct())["_row"]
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


def minutes(column: str) -> pl.Expr:
    """Of an ISO 8601 duration. An empty one has none, and an invalid one is null."""
    parts = col(column).str.extract_groups(r"^(?:P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?)?$")
    amounts = (parts.struct[index].cast(pl.Float64) * factor for index, factor in enumerate([1440, 60, 1, 1 / 60]))
    return pl.when(col(column).str.contains(r"^(?:P[\dDTHMS]*)?$")).then(pl.sum_horizontal(amounts))


def recipes(source: Path, output: Path) -> None:
    """Polars refuses a JSON Lines file with one broken line, so the lines are read as text and decoded one by one."""
    record = pl.Struct(dict.fromkeys(RECIPE_FIELDS, pl.String))
    is_whole = col("line").str.starts_with("{") & col("line").str.ends_with("}")
    checks = {
        "has_identity": col("name").is_not_null() | col("url").is_not_null(),
        "has_a_time": ~col("cookTime").is_in(["", "PT"]) | ~col("prepTime").is_in(["", "PT"]),
        "duration": col("minutes").is_not_null(),
    }
    for day in sorted(source.glob("*/*/*")):
        lines = pl.scan_lines(day / "*.json", name="line", row_index_name="_row")
        events = lines.select("_row", pl.when(is_whole).then("line").str.json_decode(record).struct.unnest())
        timed = events.with_columns(minutes=minutes("cookTime") + minutes("prepTime"))
        accepted, rejected = split(timed, checks, ["url", "name"], keep_last=True)
        folder = "year={}/month={}/day={}".format(*map(int, day.parts[-3:]))
        to_folders({"recipes": accepted, "rejected/recipe_changes": rejected}, output, folder)

    stored = pl.scan_parquet(output / "recipes", hive_partitioning=True)
    time = col("total_cook_time")
    current = (
        stored.select(
            "url",
            "name",
            day=col("year") * 10000 + col("month") * 100 + col("day"),
            total_cook_time="minutes",
            has_ingredient=col("ingredients").str.contains(r"(?i)\bbeef(e?s)?\b"),
        )
        .group_by("url", "name")
        .agg(col("total_cook_time", "has_ingredient").max_by("day"))
        .with_columns(
            difficulty=pl.when(time < 30)
            .then(pl.lit("easy"))
            .when(time <= 60)
            .then(pl.lit("medium"))
            .otherwise(pl.lit("hard"))
        )
        .collect()
    )
    current.write_parquet(output / "current_recipes/data.parquet", compression="snappy", mkdir=True)
    report = current.filter("has_ingredient").group_by("difficulty").agg(avg_total_cooking_time=time.mean().round(2))
    report.sort("avg_total_cooking_time").write_csv(output / "report.csv")


if __name__ == "__main__":
    job, source, output = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    if job == "recipes":
        recipes(source, output)
    else:
        crops(source, output, {"crops": to_folders, "crops-delta": to_delta}[job])
