#!/usr/bin/env python3
"""Writes an input of an awkward shape, with its job: generate_shapes.py SHAPE FOLDER --rows N"""

import argparse
from pathlib import Path

import duckdb

HEAD = 'name = "shape"\ninput = "."\noutput = "output"\n'
PARTITIONS = 1000


def source(folder: Path, name: str, query: str) -> str:
    """Writes a source's rows, and gives its part of the job."""
    rows = duckdb.sql(query)
    assert rows is not None
    rows.write_parquet(str(folder / f"{name}.parquet"))
    kinds = ("text" if str(kind) == "VARCHAR" else "int" for kind in rows.types)
    columns = "".join(f'{column} = "{kind}"\n' for column, kind in zip(rows.columns, kinds, strict=True))
    return f'[sources.{name}]\npath = "{name}.parquet"\n[sources.{name}.columns]\n{columns}'


def table(name: str, sql: str, keys: str = "") -> str:
    return f"[tables.{name}]\n{keys}\nsql = '''{sql}'''\n"


def star(folder: Path, args: argparse.Namespace) -> list[str]:
    """A fact table of numbers, three tiny dimensions with a text each, and a calendar that is filtered."""
    facts = f"SELECT i % 5 AS a, i % 20 AS b, i % 6 AS c, i % 1800 AS day FROM range({args.rows}) t(i)"
    names = (
        source(
            folder, f"d{key}", f"SELECT i AS {key}, 'a longer name, number ' || i AS {key}_name FROM range({n}) t(i)"
        )
        for key, n in {"a": 5, "b": 20, "c": 6}.items()
    )
    sql = """SELECT a_name, b_name, c_name, count(*) AS n
             FROM fact JOIN da USING (a) JOIN db USING (b) JOIN dc USING (c) JOIN days USING (day)
             WHERE month < 12 GROUP BY 1, 2, 3"""
    days = source(folder, "days", "SELECT i AS day, i // 30 AS month FROM range(73049) t(i)")
    return [source(folder, "fact", facts), *names, days, table("result", sql)]


def hot_key(folder: Path, args: argparse.Namespace) -> list[str]:
    """A join of two tables that are too large to broadcast. `--skew` is the part of the events that has one key."""
    accounts = max(1, args.rows // 5)
    key = f"CASE WHEN hash(i) % 1000 < {args.skew * 1000} THEN 7 ELSE hash(i, 1) % {accounts} END::BIGINT"
    events = f"SELECT i AS id, {key} AS account, i % 977 AS amount FROM range({args.rows}) t(i)"
    owners = f"SELECT i AS account, 'owner ' || i % 9973 AS owner FROM range({accounts}) t(i)"
    sql = "SELECT id, owner, amount FROM events JOIN accounts USING (account)"
    return [source(folder, "events", events), source(folder, "accounts", owners), table("result", sql)]


def wide(folder: Path, args: argparse.Namespace) -> list[str]:
    """Numbers and texts in turn, all of which a table passes on."""
    values = (f"i + {n} AS c{n}" if n % 2 == 0 else f"'t' || (i + {n}) % 100 AS c{n}" for n in range(args.columns))
    rows = source(folder, "s", f"SELECT {', '.join(values)} FROM range({args.rows}) t(i)")
    return [rows, table("result", "SELECT * FROM s WHERE c0 > 5")]


def partitions(folder: Path, args: argparse.Namespace) -> list[str]:
    """Rows whose partitions follow each other at random."""
    rows = f"SELECT i AS id, (hash(i) % {PARTITIONS})::BIGINT AS shop, 'item ' || i % 5003 AS item"
    sales = source(folder, "sales", f"{rows} FROM range({args.rows}) t(i)")
    return [sales, table("result", "SELECT * FROM sales", 'partition_by = ["shop"]')]


SHAPES = {"star": star, "hot-key": hot_key, "wide": wide, "partitions": partitions}


def main() -> None:
    parser = argparse.ArgumentParser(description="Write an input of an awkward shape with its job.")
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, required=True)
    parser.add_argument("--skew", type=float, default=0.0)
    parser.add_argument("--columns", type=int, default=200)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    duckdb.sql("SET enable_progress_bar = false")
    (args.folder / "job.toml").write_text("\n".join([HEAD, *SHAPES[args.shape](args.folder, args)]))


if __name__ == "__main__":
    main()
