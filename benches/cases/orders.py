"""A first run of a job that judges nested orders element by element, and flattens them to a row for each item."""

from harness import programs
from harness.case import Case, Table

CASE = Case(
    name="orders",
    job="orders",
    rows=2_000_000,
    contenders=lambda setup: [
        programs.thresher(setup, "orders"),
        programs.duckdb("orders"),
        *programs.floor_if_built(setup, "orders"),
    ],
    tables=[
        Table("lines", exact=["order_id", "customer", "placed", "town", "postcode", "country", "sku", "qty", "price"]),
        Table("rejected/orders", exact=["order_id"]),
    ],
)
