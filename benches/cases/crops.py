"""A first run of the crop job: ten years of Parquet, a reference, a unique key, a join and a rollup."""

from dataclasses import replace

from harness import programs
from harness.case import Case, Contender, Setup, Table, TimeTarget

JOB = "crops"


def contenders(setup: Setup) -> list[Contender]:
    return [
        programs.thresher(setup, JOB),
        programs.duckdb(JOB),
        programs.polars(JOB),
        *programs.spark_if_asked(setup, JOB),
        *programs.floor_if_built(setup, JOB),
    ]


CASE = Case(
    name="crops",
    job=JOB,
    rows=20_000_000,
    contenders=contenders,
    tables=[
        Table(
            "field_level_production",
            partition_by=["harvest_year"],
            # The input's doubles pass through untouched, so they must be equal and not merely close.
            exact=[
                "crop_name",
                "land_id",
                "fips_cd",
                "yield",
                "yield_units",
                "land_area",
                "planted_area",
                "area_units",
            ],
            doubles=["abandoned_area", "crop_production"],
        ),
        Table(
            "county_rollup",
            partition_by=["harvest_year"],
            exact=["fips_cd", "crop_name"],
            doubles=["total_planted_area", "total_abandoned_area", "total_production", "county_yield"],
        ),
        Table("rejected/crop_yield"),
        Table("rejected/county_crop_abandonment"),
    ],
)

BESIDE_PEERS = replace(CASE, targets=[TimeTarget("Thresher", 1 / 2.3, "Polars")])

FROM_CSV = replace(
    CASE,
    name="crops-csv",
    rows=5_000_000,
    options=["--csv"],
    contenders=lambda setup: contenders(replace(setup, spark=False)),
)
