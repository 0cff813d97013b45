#!/usr/bin/env python3
"""Compare an output folder with the rules of an example job, worked out one row at a time.

    check.py crops INPUT OUTPUT
    check.py recipes INPUT OUTPUT [--ingredient beef]
    check.py recipe-archive INPUT OUTPUT [--ingredient beef]
    check.py orders INPUT OUTPUT

INPUT is Parquet (crops), UTF-8 JSON Lines (recipes, recipe-archive) or laid out like examples/orders/data (orders),
up to a million rows or so.
Exits 1 and names the first difference.
"""

import argparse
import csv
import json
import math
import re
import sys
import zipfile
from collections import defaultdict
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import duckdb
import pyarrow.parquet as pq

Row = tuple[Any, ...]

NUMBER = r"(\d+(?:[.,]\d+)?)"
DURATION = re.compile(
    rf"P(?:0+Y)?(?:0+M)?(?:{NUMBER}W)?(?:{NUMBER}D)?(?:T(?:{NUMBER}H)?(?:{NUMBER}M)?(?:{NUMBER}S)?)?",
    re.IGNORECASE,
)
UNIT_SECONDS = (604800, 86400, 3600, 60, 1)
DATE_IN_PATH = re.compile(r"(\d{4})[-/](?:month=)?(\d\d?)[-/](?:day=)?(\d\d?)[/.]")
SPREADSHEET_EPOCH = date(1899, 12, 30)


def expect(what: str, got: object, wanted: object, tolerance: float = 1e-9) -> None:
    if isinstance(got, float) and isinstance(wanted, float):
        same = math.isclose(got, wanted, rel_tol=1e-9, abs_tol=tolerance)
    else:
        same = got == wanted
    if not same:
        sys.exit(f"{what}: got {got!r}, expected {wanted!r}")


def stored(folder: Path, columns: str) -> list[Row]:
    if not any(folder.rglob("*.parquet")):
        return []
    scan = f"read_parquet('{folder}/**/*.parquet', hive_partitioning = true)"
    return duckdb.execute(f"SELECT {columns} FROM {scan}").fetchall()


def expect_table(folder: Path, key: list[str], values: list[str], wanted: dict[Row, Row]) -> None:
    width = len(key)
    rows = stored(folder, ", ".join(key + values))
    expect(f"rows in {folder.name}", len(rows), len(wanted))
    got = {row[:width]: row[width:] for row in rows}
    for identity, row in wanted.items():
        expect(f"{folder.name} holds {identity}", identity in got, True)
        for name, left, right in zip(values, got[identity], row, strict=True):
            expect(f"{folder.name} {identity} {name}", left, right)


def expect_rejected(output: Path, source: str, wanted: int) -> None:
    reasons = stored(output / "rejected" / source, "len(_errors)")
    expect(f"rejected rows of {source}", len(reasons), wanted)
    expect(f"every rejected row of {source} has a reason", all(n for (n,) in reasons), True)


def data_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    def hidden(part: str) -> bool:
        return part[0] in "._"

    paths = [p for p in folder.rglob("*") if p.suffix in suffixes]
    paths = sorted(p for p in paths if not any(map(hidden, p.relative_to(folder).parts)))
    if not paths:
        sys.exit(f"no input files in {folder}")
    return paths


def crop_rows(folder: Path) -> list[dict[str, Any]]:
    rows = []
    for path in data_files(folder, (".parquet",)):
        year = path.parent.name.removeprefix("harvest_year=")
        for row in pq.ParquetFile(path).read().to_pylist():
            row = {k.lower(): (v.strip() or None) if isinstance(v, str) else v for k, v in row.items()}
            for name in ("crop_name", "yield_units", "area_units"):
                row[name] = row.get(name) and row[name].lower()
            fips = row["fips_cd"]
            row["fips_cd"] = None if fips is None else str(fips).removesuffix(".0").zfill(5)
            rows.append(row | {"harvest_year": int(year) if year.isdigit() else None})
    return rows


def is_amount(value: float | None) -> bool:
    return value is not None and math.isfinite(value) and value >= 0


def check_crops(source: Path, output: Path) -> str:
    counties = crop_rows(source / "county_crop_abandonment")
    percent: dict[Row, float] = {}
    for row in counties:
        county = (row["harvest_year"], row["fips_cd"], row["crop_name"])
        if (
            None not in county
            and re.fullmatch(r"\d{5}", row["fips_cd"])
            and is_amount(row["abandonment_percent"])
            and row["abandonment_percent"] <= 100
            and (row["abandoned_area"] is None or is_amount(row["abandoned_area"]))
        ):
            percent.setdefault(county, float(row["abandonment_percent"]))

    rows = crop_rows(source / "crop_yield")
    fields: dict[Row, Row] = {}
    groups: dict[Row, list[tuple[float, float, float]]] = defaultdict(list)
    for row in rows:
        county = (row["harvest_year"], row["fips_cd"], row["crop_name"])
        key = (row["harvest_year"], row["crop_name"], row["land_id"])
        amounts = (row["yield"], row["land_area"], row["planted_area"])
        if None in key or key in fields or county not in percent or not all(map(is_amount, amounts)):
            continue
        per_acre, land, planted = map(float, amounts)
        if planted > land or (row["yield_units"], row["area_units"]) != ("bushels", "acres"):
            continue
        abandoned = planted * (percent[county] / 100)
        production = (planted - abandoned) * per_acre
        fields[key] = (row["fips_cd"], per_acre, "bushels", land, planted, "acres", abandoned, production)
        groups[county].append((planted, abandoned, production))

    rollup: dict[Row, Row] = {}
    for county, members in groups.items():
        planted, abandoned, production = map(math.fsum, zip(*members, strict=True))
        harvested = planted - abandoned
        rollup[county] = (planted, abandoned, production, production / harvested if harvested else None)

    expect_table(
        output / "field_level_production",
        ["harvest_year", "crop_name", "land_id"],
        [
            "fips_cd",
            '"yield"',
            "yield_units",
            "land_area",
            "planted_area",
            "area_units",
            "abandoned_area",
            "crop_production",
        ],
        fields,
    )
    expect_table(
        output / "county_rollup",
        ["harvest_year", "fips_cd", "crop_name"],
        ["total_planted_area", "total_abandoned_area", "total_production", "county_yield"],
        rollup,
    )
    expect_rejected(output, "crop_yield", len(rows) - len(fields))
    expect_rejected(output, "county_crop_abandonment", len(counties) - len(percent))
    return f"{len(rows)} read, {len(fields)} fields, {len(rollup)} rollup rows"


def seconds(text: object) -> float | None:
    """None where no time is given; ValueError where the text is no duration."""
    if text is None or str(text).strip().upper() in ("", "P", "PT"):
        return None
    match = DURATION.fullmatch(str(text).strip())
    if not match:
        raise ValueError(text)
    return sum(float(n.replace(",", ".")) * unit for n, unit in zip(match.groups(), UNIT_SECONDS, strict=True) if n)


def day_of(path: Path) -> tuple[int, ...]:
    """The date in a file's folders or at the end of its name, or () for an undated file."""
    match = DATE_IN_PATH.search(str(path))
    return tuple(map(int, match.groups())) if match else ()


def ingredients_of(row: dict[str, Any]) -> str:
    items = row.get("ingredients", row.get("recipeIngredient")) or ""
    return items if isinstance(items, str) else "\n".join(items)


def rating(times: list[float | None], ingredients: str, ingredient: str) -> Row:
    """A recipe's total minutes, its difficulty, and whether it has the ingredient."""
    minutes = sum(t or 0 for t in times) / 60
    level = "easy" if minutes < 30 else "medium" if minutes <= 60 else "hard"
    return minutes, level, bool(re.search(rf"\b{re.escape(ingredient)}(e?s)?\b", ingredients, re.IGNORECASE))


def expect_report(output: Path, ratings: dict[Row, Row]) -> dict[str, str]:
    levels: dict[str, list[float]] = {"easy": [], "medium": [], "hard": []}
    for minutes, level, matches in ratings.values():
        if matches:
            levels[level].append(minutes)
    wanted = {level: math.fsum(times) / len(times) for level, times in levels.items() if times}

    header, *report = csv.reader((output / "report.csv").read_text().splitlines())
    expect("header of report.csv", header, ["difficulty", "avg_total_cooking_time"])
    expect("levels in report.csv", [level for level, _ in report], list(wanted))
    for level, average in report:
        expect(f"average of {level}", float(average), wanted[level], tolerance=0.00501)
    return dict(report)


def check_recipes(source: Path, output: Path, ingredient: str) -> str:
    read, history = 0, {}
    for path in data_files(source, (".json", ".jsonl")):
        day = day_of(path.relative_to(source))
        for line in filter(bytes.strip, path.read_bytes().splitlines()):
            read += 1
            try:
                row = json.loads(line)
                times = [seconds(row.get("cookTime")), seconds(row.get("prepTime"))]
            except (ValueError, AttributeError):
                continue
            name, url = (str(row.get(k) or "").strip() for k in ("name", "url"))
            if (name or url) and times != [None, None]:
                history[day, url, name] = rating(times, ingredients_of(row), ingredient)

    latest: dict[Row, Row] = {key[1:]: history[key] for key in sorted(history)}
    expect_table(
        output / "current_recipes",
        ["coalesce(url, '')", "coalesce(name, '')"],
        ["total_cook_time", "difficulty", "has_ingredient IS TRUE"],
        latest,
    )
    report = expect_report(output, latest)
    expect("rows in recipes", len(stored(output / "recipes", "name")), len(history))
    expect_rejected(output, "recipe_changes", read - len(history))
    return f"{read} read, {len(history)} stored, {report}"


def dumped_recipe(line: bytes) -> tuple[str | None, Row | None]:
    """A line's URL, or None where it cannot be read, and its other values, or None where it is to be rejected."""
    url = None
    try:
        row = json.loads(line)
        url, name = (str(row.get(k) or "").strip() or None for k in ("url", "name"))
        times = [seconds(row.get("cookTime")), seconds(row.get("prepTime"))]
    except (ValueError, AttributeError):
        return url, None
    return url, (name, ingredients_of(row).strip() or None, *times) if url and times != [None, None] else None


def check_recipe_archive(source: Path, output: Path, ingredient: str) -> str:
    dumps: dict[Row, list[bytes]] = defaultdict(list)
    for path in data_files(source, (".json", ".jsonl")):
        dumps[day_of(path.relative_to(source))] += filter(bytes.strip, path.read_bytes().splitlines())

    rejected = 0
    available: dict[Row, Row] = {}
    since: dict[Row, date] = {}
    history: dict[Row, Row] = {}
    for numbers, lines in sorted(dumps.items()):
        day, rows = date(*numbers), [dumped_recipe(line) for line in lines]
        accepted: dict[Row, Row] = {(url,): values for url, values in rows if values}
        rejected += len(rows) - len(accepted)
        listed = {url for url, _ in rows}
        # A line without a readable URL could be any recipe's, so then none is known to be gone.
        today = {key: values for key, values in available.items() if key[0] in listed or None in listed} | accepted
        for key, values in available.items():
            if today.get(key) != values:
                history[*key, since.pop(key)] = (*values, day)
        since = dict.fromkeys(today, day) | since
        available = today
    history |= {(*key, since[key]): (*values, None) for key, values in available.items()}

    columns = ["name", "ingredients", "cook_seconds", "prep_seconds"]
    expect_table(output / "available_recipes", ["url"], columns, available)
    expect_table(output / "recipe_history", ["url", "valid_from"], [*columns, "valid_to"], history)
    ratings = {key: rating(times, text or "", ingredient) for key, (_, text, *times) in available.items()}
    expect_table(
        output / "recipe_difficulty", ["url"], ["total_cook_time", "difficulty", "has_ingredient IS TRUE"], ratings
    )
    report = expect_report(output, ratings)
    expect_rejected(output, "dumps", rejected)
    return f"{len(dumps)} dumps, {len(available)} available, {len(history)} versions, {report}"


def sheet_rows(path: Path) -> list[list[str]]:
    """The stored values of a workbook's first sheet, which must have no empty cells between them."""
    with zipfile.ZipFile(path) as workbook:
        sheet = ElementTree.fromstring(workbook.read("xl/worksheets/sheet1.xml"))
        shared: list[str] = []
        if "xl/sharedStrings.xml" in workbook.namelist():
            shared = ["".join(s.itertext()) for s in ElementTree.fromstring(workbook.read("xl/sharedStrings.xml"))]

    def value(cell: ElementTree.Element) -> str:
        text = "".join(cell.itertext())
        return shared[int(text)] if cell.get("t") == "s" else text

    return [[value(cell) for cell in row] for row in sheet.iterfind(".//{*}row")]


def accepted_instant(order: dict[str, Any], zone: ZoneInfo) -> datetime | None:
    """When an order was placed, or None where the order is to be rejected."""
    try:
        placed = datetime.fromisoformat(order["placed"])
        address = order["address"]["town"] and order["address"]["postcode"]
        items = all(item["sku"] and int(item["qty"]) > 0 for item in order["items"])
    except (KeyError, TypeError, ValueError):
        return None
    return placed.replace(tzinfo=placed.tzinfo or zone) if address and items else None


def check_customers(source: Path, output: Path, orders: dict[Row, tuple[int, datetime]]) -> int:
    """Checks the customers' versions, and the customer of each accepted order. Returns the number of versions."""
    events = [json.loads(line) for path in data_files(source, (".jsonl",)) for line in path.read_bytes().splitlines()]
    # For each customer, the row after each position in the log. An event that is delivered again overwrites itself.
    logs: dict[int, dict[tuple[int, int], dict[str, Any]]] = defaultdict(dict)
    for event in events:
        customer = (event["after"] or event["before"])["id"]
        logs[customer][event["source"]["ts_ms"], event["source"]["lsn"]] = event["after"] or {}
    expect_rejected(output, "customer_events", len(events) - sum(map(len, logs.values())))

    def tracked(row: dict[str, Any]) -> Row:
        return row.get("name"), row.get("tier")

    versions: dict[Row, Row] = {}
    for customer, log in logs.items():
        runs = [list(run) for _, run in groupby(sorted(log.items()), key=lambda entry: tracked(entry[1]))]
        starts = [milliseconds for ((milliseconds, _), _), *_ in runs]
        for run, start, end in zip_longest(runs, starts, starts[1:]):
            if row := run[-1][1]:
                versions[customer, start] = (*tracked(row), row["email"], end)
    expect_table(
        output / "customer_versions",
        ["customer_id", "epoch_ms(valid_from)"],
        ["name", "tier", "email", "epoch_ms(valid_to)"],
        versions,
    )

    # Replays the log up to each order, so that this does not depend on the versions above.
    joined: dict[Row, Row] = {}
    for key, (customer, placed) in orders.items():
        earlier = [position for position in logs[customer] if position[0] <= placed.timestamp() * 1000]
        joined[key] = (customer, *tracked(logs[customer][max(earlier)] if earlier else {}))
    expect_table(output / "order_customers", ["order_id"], ["customer_id", "name", "tier"], joined)
    return len(versions)


def check_orders(source: Path, output: Path) -> str:
    zone = ZoneInfo("America/New_York")
    _title, _header, *price_list = sheet_rows(source / "products.xlsx")
    products = {
        code.zfill(5): (name, SPREADSHEET_EPOCH + timedelta(float(launched)), Decimal(price))
        for code, name, launched, price in price_list
    }
    orders = [order for path in data_files(source, (".json",)) for order in json.loads(path.read_bytes())["data"]]

    lines: dict[Row, Row] = {}
    accepted: dict[Row, tuple[int, datetime]] = {}
    rejected: dict[Row, Row] = {}
    totals: dict[date, list[Decimal]] = defaultdict(list)
    for order in orders:
        placed = accepted_instant(order, zone)
        if placed is None:
            rejected[order["order_id"],] = ()
            continue
        accepted[order["order_id"],] = (order["customer_id"], placed)
        local_day = placed.astimezone(zone).date()
        of_order = (placed.timestamp(), order["address"]["town"], "gift" in order["tags"], order["payload"]["channel"])
        total = Decimal(0)
        for item in order["items"]:
            name, launched, price = products[item["sku"]]
            amount = item["qty"] * price
            lines[order["order_id"], item["sku"]] = (local_day, *of_order, name, launched, item["qty"], amount)
            total += amount
        totals[local_day].append(total)

    expect_table(
        output / "order_lines",
        ["order_id", "sku"],
        ["local_day", "epoch(placed)::BIGINT", "town", "is_gift", "channel", "product", "launched", "qty", "amount"],
        lines,
    )
    header, *report = csv.reader((output / "daily_revenue.csv").read_text().splitlines())
    expect("header of daily_revenue.csv", header, ["local_day", "orders", "revenue"])
    wanted = [[str(day), str(len(amounts)), f"{sum(amounts):.2f}"] for day, amounts in sorted(totals.items())]
    expect("rows of daily_revenue.csv", report, wanted)
    expect_table(output / "rejected" / "orders", ["order_id"], [], rejected)
    expect_rejected(output, "orders", len(rejected))
    expect_rejected(output, "products", 0)
    versions = check_customers(source, output, accepted)
    return f"{len(orders)} read, {len(lines)} lines, {len(totals)} local days, {versions} versions of customers"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["crops", "recipes", "recipe-archive", "orders"])
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--ingredient", default="beef")
    args = parser.parse_args()
    if args.job == "crops":
        print("agrees:", check_crops(args.input, args.output))
    elif args.job == "orders":
        print("agrees:", check_orders(args.input, args.output))
    elif args.job == "recipe-archive":
        print("agrees:", check_recipe_archive(args.input, args.output, args.ingredient))
    else:
        print("agrees:", check_recipes(args.input, args.output, args.ingredient))
