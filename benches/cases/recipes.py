"""A first run of the recipe job: thirty days of JSON Lines, durations, each recipe's latest version and a report."""

from dataclasses import replace

from harness import programs
from harness.case import Case, Contender, Setup, Table, TimeTarget

JOB = "recipes"


def contenders(setup: Setup) -> list[Contender]:
    return [
        programs.thresher(setup, JOB),
        programs.duckdb(JOB),
        programs.polars(JOB),
        *programs.spark_if_asked(setup, JOB),
        *programs.floor_if_built(setup, JOB),
    ]


CASE = Case(
    name="recipes",
    job=JOB,
    rows=2_000_000,
    contenders=contenders,
    tables=[
        Table(
            "recipes",
            partition_by=["year", "month", "day"],
            exact=["name", "ingredients", "url", "image", "recipe_yield", "date_published", "description"],
            doubles=["total_cook_time"],
            aliases={"recipeYield": "recipe_yield", "datePublished": "date_published", "minutes": "total_cook_time"},
        ),
        Table("current_recipes", exact=["url", "name", "has_ingredient", "difficulty"], doubles=["total_cook_time"]),
        Table("rejected/recipe_changes"),
    ],
    csv_files=["report.csv"],
)

BESIDE_PEERS = replace(CASE, targets=[TimeTarget("Thresher", 1 / 3.5, "DuckDB")])
