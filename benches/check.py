#!/usr/bin/env python3
"""Compare an output folder with the rules of an example job, worked out one row at a time.

    check.py crops INPUT OUTPUT
    check.py recipes INPUT OUTPUT [--ingredient beef]
    check.py orders INPUT OUTPUT

INPUT is Parquet (crops), UTF-8 JSON Lines (recipes) or laid out like examples/orders/data (orders),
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
DATE_FOLDERS = re.compile(r"(\d{4})[-/](?:month=)?(\d\d?)[-/](?:day=)?(\d\d?)/")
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
    """The date in a file's folders, or () for an undated file."""
    match = DATE_FOLDERS.search(f"{path.parent}/")
    return tuple(map(int, match.groups())) if match else ()


def check_recipes(source: Path, output: Path, ingredient: str) -> str:
    word = re.compile(rf"\b{re.escape(ingredient)}(e?s)?\b", re.IGNORECASE)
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
                minutes = sum(t or 0 for t in times) / 60
                level = "easy" if minutes < 30 else "medium" if minutes <= 60 else "hard"
                items = row.get("ingredients", row.get("recipeIngredient")) or ""
                text = items if isinstance(items, str) else "\n".join(items)
                history[day, url, name] = (minutes, level, bool(word.search(text)))

    latest: dict[Row, Row] = {key[1:]: history[key] for key in sorted(history)}
    expect_table(
        output / "current_recipes",
        ["coalesce(url, '')", "coalesce(name, '')"],
        ["total_cook_time", "difficulty", "has_ingredient IS TRUE"],
        latest,
    )
    levels: dict[str, list[float]] = {"easy": [], "medium": [], "hard": []}
    for minutes, level, matches in latest.values():
        if matches:
            levels[level].append(minutes)
    wanted = {level: math.fsum(times) / len(times) for level, times in levels.items() if times}

    header, *report = csv.reader((output / "report.csv").read_text().splitlines())
    expect("header of report.csv", header, ["difficulty", "avg_total_cooking_time"])
    expect("levels in report.csv", [level for level, _ in report], list(wanted))
    for level, average in report:
        expect(f"average of {level}", float(average), wanted[level], tolerance=0.00501)
    expect("rows in recipes", len(stored(output / "recipes", "name")), len(history))
    expect_rejected(output, "recipe_changes", read - len(history))
    return f"{read} read, {len(history)} stored, {dict(report)}"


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


def check_orders(source: Path, output: Path) -> str:
    zone = ZoneInfo("America/New_York")
    _title, _header, *price_list = sheet_rows(source / "products.xlsx")
    products = {
        code.zfill(5): (name, SPREADSHEET_EPOCH + timedelta(float(launched)), Decimal(price))
        for code, name, launched, price in price_list
    }
    orders = [order for path in data_files(source, (".json",)) for order in json.loads(path.read_bytes())["data"]]

    lines: dict[Row, Row] = {}
    rejected: dict[Row, Row] = {}
    totals: dict[date, list[Decimal]] = defaultdict(list)
    for order in orders:
        placed = accepted_instant(order, zone)
        if placed is None:
            rejected[order["order_id"],] = ()
            continue
        of_order = (placed.timestamp(), order["address"]["town"], "gift" in order["tags"], order["payload"]["channel"])
        total = Decimal(0)
        for item in order["items"]:
            name, launched, price = products[item["sku"]]
            amount = item["qty"] * price
            lines[order["order_id"], item["sku"]] = (*of_order, name, launched, item["qty"], amount)
            total += amount
        totals[placed.astimezone(zone).date()].append(total)

    expect_table(
        output / "order_lines",
        ["order_id", "sku"],
        ["epoch(placed)::BIGINT", "town", "is_gift", "channel", "product", "launched", "qty", "amount"],
        lines,
    )
    header, *report = csv.reader((output / "daily_revenue.csv").read_text().splitlines())
    expect("header of daily_revenue.csv", header, ["local_day", "orders", "revenue"])
    wanted = [[str(day), str(len(amounts)), f"{sum(amounts):.2f}"] for day, amounts in sorted(totals.items())]
    expect("rows of daily_revenue.csv", report, wanted)
    expect_table(output / "rejected" / "orders", ["order_id"], [], rejected)
    expect_rejected(output, "orders", len(rejected))
    expect_rejected(output, "products", 0)
    return f"{len(orders)} read, {len(lines)} lines, {len(totals)} local days"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["crops", "recipes", "orders"])
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--ingredient", default="beef")
    args = parser.parse_args()
    if args.job == "crops":
        print("agrees:", check_crops(args.input, args.output))
    elif args.job == "orders":
        print("agrees:", check_orders(args.input, args.output))
    else:
        print("agrees:", check_recipes(args.input, args.output, args.ingredient))
