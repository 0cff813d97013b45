#!/usr/bin/env python3
"""Writes data/: four days of seeded and planted orders, change events of customers, and a workbook of products.

Needs openpyxl. Everything is invented. After a change, bring expected.json and README.md up to date.
"""

import json
import random
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from openpyxl import Workbook  # type: ignore[import-untyped]

Order = dict[str, Any]

DATA = Path(__file__).parent / "data"
NEW_YORK = ZoneInfo("America/New_York")
# New York's clocks went back from 02:00 to 01:00 on 3 November 2024.
DAYS = [date(2024, 11, day) for day in (1, 2, 3, 4)]
ORDERS_PER_DAY = 12

PRODUCTS = [
    (17, "Hand trowel", date(2021, 3, 15), 12.50),
    (42, "Pruning shears", date(2022, 4, 1), 24.90),
    (108, "Watering can", date(2020, 2, 29), 18.00),
    (350, "Tulip bulbs", date(2024, 9, 2), 7.35),
    (2048, "Leaf rake", date(2023, 10, 9), 21.75),
    (31005, "Jute twine", date(2019, 6, 20), 3.10),
]
ADDRESSES = [("Albany", "12207"), ("Boston", "02108"), ("Burlington", "05401"), ("Hoboken", "07030")]

# The instant of each planted order, and its fields that differ from a seeded order's.
PLANTED: list[tuple[str, Order]] = [
    ("2024-11-01T03:59:59Z", {}),  # still 31 October in New York
    ("2024-11-01T16:00:00Z", {"items": [{"sku": "00017", "qty": 1}, {"sku": "00042", "qty": "two"}]}),
    ("2024-11-02T15:00:00Z", {"items": [{"sku": "00108", "qty": 0}, {"sku": "00350", "qty": 3}]}),
    ("2024-11-02T18:00:00Z", {"items": [{"qty": 2}]}),
    ("2024-11-03T04:30:00Z", {}),  # 00:30 on 3 November, four hours behind UTC
    ("2024-11-03T05:30:00Z", {"placed": "2024-11-03T01:30:00-04:00"}),  # the first 01:30
    ("2024-11-03T06:30:00Z", {"placed": "2024-11-03T01:30:00-05:00"}),  # the second
    ("2024-11-03T17:00:00Z", {"address": {"postcode": "02108"}}),
    ("2024-11-04T04:30:00Z", {}),  # 23:30 on 3 November, five hours behind UTC
    ("2024-11-04T14:00:00Z", {"placed": "this morning"}),
    ("2024-11-04T15:00:00Z", {"placed": "2024-11-04 10:00:00"}),  # no offset: the column's zone applies
]

# Each change of the shop's table of customers, in the order of the database's log: when it was committed, the row's
# id, the row afterwards (None for a delete), and the days of November whose files deliver it.
CHANGES: list[tuple[str, int, tuple[str, str, str] | None, list[int]]] = [
    ("2024-11-01T00:00:00Z", 1, ("Ada Marsh", "ada@mail.example", "basic"), [1]),
    ("2024-11-01T00:00:00Z", 2, ("Ben Okafor", "ben@mail.example", "basic"), [1]),
    ("2024-11-01T00:00:00Z", 3, ("Cleo Varga", "cleo@mail.example", "silver"), [1]),
    ("2024-11-01T00:00:00Z", 4, ("Dev Lindqvist", "dev@mail.example", "basic"), [1]),
    ("2024-11-02T09:00:00Z", 2, ("Ben Okafor", "ben@mail.example", "silver"), [4]),  # late: after his next change
    ("2024-11-02T12:00:00Z", 5, ("Eve Tanaka", "eve@mail.example", "basic"), [2]),
    ("2024-11-02T23:58:00Z", 1, ("Ada Marsh", "ada@mail.example", "silver"), [2, 3]),  # delivered twice
    ("2024-11-03T05:30:00Z", 3, ("Cleo Varga", "cleo@mail.example", "gold"), [3]),  # the instant of her order 1035
    ("2024-11-03T14:00:00Z", 4, None, [3]),
    ("2024-11-03T20:00:00Z", 2, ("Ben Okafor", "ben@mail.example", "gold"), [3]),
    ("2024-11-04T10:00:00Z", 5, ("Eve Tanaka", "eve.tanaka@mail.example", "basic"), [4]),  # no tracked column changes
]
# The connector starts here, and reads the rows that the table already has.
SNAPSHOT_AT = "2024-11-01T00:00:00Z"
# The customer of an order is seeded, except for these.
PLANTED_CUSTOMERS = {1035: 3, 1053: 4}  # customer 4 is deleted by then


def customers_at(instant: datetime) -> list[int]:
    rows = {customer: row for committed, customer, row, _ in CHANGES if datetime.fromisoformat(committed) <= instant}
    return [customer for customer, row in rows.items() if row]


def seeded_order(rng: random.Random, instant: datetime) -> Order:
    town, postcode = rng.choice(ADDRESSES)
    payload: dict[str, object] = {"channel": rng.choice(["web", "app"])}
    if rng.random() < 0.3:
        payload["coupon"] = {"code": "AUTUMN", "percent": rng.choice([10, 20])}
    products = rng.sample(PRODUCTS, rng.randint(1, 3))
    return {
        "placed": instant.astimezone(rng.choice([UTC, NEW_YORK])).isoformat().replace("+00:00", "Z"),
        "address": {"town": town, "postcode": postcode},
        "items": [{"sku": f"{code:05d}", "qty": rng.randint(1, 4)} for code, *_ in products],
        "tags": rng.sample(["gift", "express", "repeat"], rng.randint(0, 2)),
        "payload": payload,
    }


def write_orders() -> None:
    rng, customer_rng = random.Random(1), random.Random(2)
    events = [(datetime.fromisoformat(instant), fields) for instant, fields in PLANTED]
    for day in DAYS:
        midnight = datetime(day.year, day.month, day.day, tzinfo=UTC)
        events += [(midnight + timedelta(seconds=rng.randrange(86400)), {}) for _ in range(ORDERS_PER_DAY)]

    files: dict[date, list[str]] = defaultdict(list)
    for order_id, (instant, fields) in enumerate(sorted(events, key=lambda event: event[0]), 1001):
        customer_id = PLANTED_CUSTOMERS.get(order_id) or customer_rng.choice(customers_at(instant))
        order = {"order_id": order_id, "customer_id": customer_id} | seeded_order(rng, instant) | fields
        files[instant.date()].append(json.dumps(order))
    for day, orders in files.items():
        records = ",\n".join(orders)
        (DATA / f"orders-{day}.json").write_text(f'{{"count": {len(orders)}, "data": [\n{records}\n]}}\n')


def milliseconds(instant: datetime) -> int:
    return int(instant.timestamp()) * 1000


def write_customer_events() -> None:
    """Writes CHANGES as Debezium's PostgreSQL connector does, without schemas and with only a part of `source`."""
    table: dict[int, dict[str, object] | None] = {}
    files: dict[date, list[str]] = defaultdict(list)
    lsn = 24_000_000
    for committed, customer, row, deliveries in CHANGES:
        before = table.get(customer)
        after = {"id": customer, "name": row[0], "email": row[1], "tier": row[2]} if row else None
        table[customer] = after
        op = "r" if committed == SNAPSHOT_AT else "c" if before is None else "u" if after else "d"
        if op != "r":  # the rows of a snapshot share one position in the log
            lsn += 312
        instant = datetime.fromisoformat(committed)
        source = {"connector": "postgresql", "table": "customers", "lsn": lsn, "ts_ms": milliseconds(instant)}
        for day in deliveries:
            sent = max(instant, datetime(2024, 11, day, tzinfo=UTC)) + timedelta(seconds=1)
            event = {"before": before, "after": after, "source": source, "op": op, "ts_ms": milliseconds(sent)}
            files[sent.date()].append(json.dumps(event) + "\n")
    for sent_on, events in files.items():
        (DATA / f"customers-{sent_on}.jsonl").write_text("".join(events))


def write_products() -> None:
    workbook = Workbook()
    sheet = workbook.active
    sheet.title = "Products"
    sheet.append(["Price list, autumn 2024"])
    sheet.append(["SKU", "Product", "Launched", "Price"])
    for product in PRODUCTS:
        sheet.append(product)
        # As in many spreadsheets, a code is a number, and only its format shows the leading zeros.
        for cell, number_format in zip(sheet[sheet.max_row], ["00000", "@", "d mmm yyyy", "$0.00"], strict=True):
            cell.number_format = number_format
    for column in "BC":
        sheet.column_dimensions[column].width = 18
    workbook.save(DATA / "products.xlsx")


if __name__ == "__main__":
    DATA.mkdir(exist_ok=True)
    write_orders()
    write_customer_events()
    write_products()
