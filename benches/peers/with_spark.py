#!/usr/bin/env python3
"""Both jobs in PySpark with no UDFs, on inputs from generate.py: with_spark.py crops|recipes INPUT OUTPUT"""

import sys
from pathlib import Path

from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

COUNTY = ["harvest_year", "fips_cd", "crop_name"]
DAY = ["year", "month", "day"]


def split(
    rows: DataFrame, checks: dict[str, str], key: list[str], order: list[Column | str]
) -> tuple[DataFrame, DataFrame]:
    failed = F.array_compact(F.array(*(F.when(F.expr(f"({sql}) IS NOT TRUE"), n) for n, sql in checks.items())))
    valid = F.size("_errors") == 0
    rank = F.row_number().over(Window.partitionBy(*key, valid).orderBy(*order))
    marked = (
        rows.withColumn("_errors", failed)
        .withColumn("_errors", F.when(valid & (rank > 1), F.array(F.lit("duplicate_key"))).otherwise(F.col("_errors")))
        .cache()
    )
    return marked.where(valid).drop("_errors", "_file", "_row"), marked.where(~valid)


def crops(spark: SparkSession, source: Path, output: Path) -> None:
    def scan(table: str) -> DataFrame:
        return spark.read.parquet(str(source / table)).withColumns(
            {
                "_file": F.col("_metadata.file_name"),
                "_row": F.col("_metadata.row_index"),
                "crop_name": F.lower(F.trim("crop_name")),
                "fips_cd": F.lpad(F.trim("fips_cd"), 5, "0"),
            }
        )

    counties, bad_counties = split(
        scan("county_crop_abandonment"),
        {
            "percent": "abandonment_percent BETWEEN 0 AND 100",
            "area": "coalesce(abandoned_area, 0) >= 0",
            "key": "crop_name IS NOT NULL AND fips_cd RLIKE '^[0-9]{5}$'",
        },
        COUNTY,
        ["_file", "_row"],
    )
    joined = (
        scan("crop_yield")
        .withColumns({"land_id": F.trim("land_id")} | {c: F.lower(F.trim(c)) for c in ("yield_units", "area_units")})
        .join(F.broadcast(counties.drop("abandoned_area")), COUNTY, "left")
    )
    fields, bad_fields = split(
        joined,
        {c: f"{c} >= 0 AND {c} < double('inf')" for c in ("yield", "land_area", "planted_area")}
        | {
            "land_id": "land_id <> ''",
            "planted_within_land": "planted_area <= land_area",
            "units": "yield_units = 'bushels' AND area_units = 'acres'",
            "has_abandonment": "abandonment_percent IS NOT NULL",
        },
        ["harvest_year", "crop_name", "land_id"],
        ["_file", "_row"],
    )
    production = (
        fields.withColumn("abandoned_area", F.expr("planted_area * (abandonment_percent / 100)"))
        .withColumn("crop_production", F.expr("(planted_area - abandoned_area) * yield"))
        .drop("abandonment_percent")
    )
    rollup = (
        production.groupBy(COUNTY)
        .agg(
            F.sum("planted_area").alias("total_planted_area"),
            F.sum("abandoned_area").alias("total_abandoned_area"),
            F.sum("crop_production").alias("total_production"),
        )
        .withColumn("county_yield", F.expr("try_divide(total_production, total_planted_area - total_abandoned_area)"))
    )
    for name, rows in {
        "field_level_production": production,
        "county_rollup": rollup,
        "rejected/crop_yield": bad_fields,
        "rejected/county_crop_abandonment": bad_counties,
    }.items():
        rows.write.partitionBy("harvest_year").parquet(str(output / name))


def recipes(spark: SparkSession, source: Path, output: Path) -> None:
    def seconds(column: str) -> str:
        pattern = r"^P(?:([0-9]+)D)?(?:T(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9]+)S)?)?$"
        parts = (
            f"{unit} * coalesce(try_cast(regexp_extract({column}, '{pattern}', {group}) AS INT), 0)"
            for group, unit in enumerate((86400, 3600, 60, 1), 1)
        )
        return f"CASE WHEN {column} = '' THEN 0 WHEN {column} RLIKE '{pattern}' THEN {' + '.join(parts)} END"

    names = [
        "name",
        "ingredients",
        "url",
        "image",
        "cookTime",
        "recipeYield",
        "datePublished",
        "prepTime",
        "description",
        "_raw",
    ]
    events = spark.read.json(
        f"{source}/*/*/*", ", ".join(f"{name} string" for name in names), columnNameOfCorruptRecord="_raw"
    ).withColumns(
        {
            "_row": F.monotonically_increasing_id(),
            "_file": F.col("_metadata.file_block_start"),
            "minutes": F.expr(f"({seconds('cookTime')} + {seconds('prepTime')}) / 60"),
        }
        | {
            part: F.element_at(F.split("_metadata.file_path", "/"), place).cast("int")
            for place, part in enumerate(DAY, -4)
        }
    )
    good, bad = split(
        events,
        {
            "has_identity": "name IS NOT NULL OR url IS NOT NULL",
            "has_a_time": "cookTime NOT IN ('', 'PT') OR prepTime NOT IN ('', 'PT')",
            "duration": "minutes IS NOT NULL",
        },
        [*DAY, "url", "name"],
        [F.desc("_file"), F.desc("_row")],
    )
    good.write.partitionBy(DAY).parquet(str(output / "recipes"))
    bad.write.partitionBy(DAY).parquet(str(output / "rejected/recipe_changes"))
    spark.sql(
        r"""
        SELECT *, CASE WHEN total_cook_time < 30 THEN 'easy' WHEN total_cook_time <= 60 THEN 'medium'
                       ELSE 'hard' END AS difficulty
        FROM (SELECT url, name, max_by(minutes, year * 10000 + month * 100 + day) AS total_cook_time,
                     max_by(ingredients RLIKE '(?i)\\bbeef(e?s)?\\b',
                            year * 10000 + month * 100 + day) AS has_ingredient
              FROM {stored} GROUP BY url, name)""",
        stored=spark.read.parquet(str(output / "recipes")),
    ).write.parquet(str(output / "current_recipes"))
    report = spark.sql(
        "SELECT difficulty, round(avg(total_cook_time), 2) FROM {current} WHERE has_ingredient GROUP BY 1 ORDER BY 2",
        current=spark.read.parquet(str(output / "current_recipes")),
    )
    lines = [f"{level},{average}\n" for level, average in report.collect()]
    (output / "report.csv").write_text("difficulty,avg_total_cooking_time\n" + "".join(lines))


if __name__ == "__main__":
    job, source, output = sys.argv[1:]
    spark = (
        SparkSession.builder.master("local[*]")
        .config(
            map={
                "spark.driver.host": "127.0.0.1",
                "spark.driver.bindAddress": "127.0.0.1",
                "spark.driver.memory": "8g",
                "spark.sql.shuffle.partitions": "8",
                "spark.ui.enabled": "false",
                "spark.ui.showConsoleProgress": "false",
            }
        )
        .getOrCreate()
    )
    {"crops": crops, "recipes": recipes}[job](spark, Path(source), Path(output))
