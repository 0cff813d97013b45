#!/usr/bin/env python3
"""Writes TPC-H or TPC-DS as a job: generate_tpc.py tpch|tpcds FOLDER --rows 1000

FOLDER gets a Parquet file for each source, `job.toml` with a table for each query, and the same as `spec.json` for the
peers. It needs the packages of requirements-tpc.txt, whose DuckDB is older than the peer's.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import duckdb

KEYS = {
    "tpch": {
        "region": "r_regionkey",
        "nation": "n_nationkey",
        "supplier": "s_suppkey",
        "customer": "c_custkey",
        "part": "p_partkey",
        "partsupp": "ps_partkey ps_suppkey",
        "orders": "o_orderkey",
        "lineitem": "l_orderkey l_linenumber",
    },
    "tpcds": {
        "call_center": "cc_call_center_sk",
        "catalog_page": "cp_catalog_page_sk",
        "catalog_returns": "cr_item_sk cr_order_number",
        "catalog_sales": "cs_item_sk cs_order_number",
        "customer": "c_customer_sk",
        "customer_address": "ca_address_sk",
        "customer_demographics": "cd_demo_sk",
        "date_dim": "d_date_sk",
        "household_demographics": "hd_demo_sk",
        "income_band": "ib_income_band_sk",
        "inventory": "inv_date_sk inv_item_sk inv_warehouse_sk",
        "item": "i_item_sk",
        "promotion": "p_promo_sk",
        "reason": "r_reason_sk",
        "ship_mode": "sm_ship_mode_sk",
        "store": "s_store_sk",
        "store_returns": "sr_item_sk sr_ticket_number",
        "store_sales": "ss_item_sk ss_ticket_number",
        "time_dim": "t_time_sk",
        "warehouse": "w_warehouse_sk",
        "web_page": "wp_web_page_sk",
        "web_returns": "wr_item_sk wr_order_number",
        "web_sales": "ws_item_sk ws_order_number",
        "web_site": "web_site_sk",
    },
}
# A source, its columns, and the source whose key they are.
REFERENCES = {
    "tpch": [
        ("nation", "n_regionkey", "region"),
        ("supplier", "s_nationkey", "nation"),
        ("customer", "c_nationkey", "nation"),
        ("partsupp", "ps_partkey", "part"),
        ("partsupp", "ps_suppkey", "supplier"),
        ("orders", "o_custkey", "customer"),
        ("lineitem", "l_orderkey", "orders"),
        ("lineitem", "l_partkey l_suppkey", "partsupp"),
    ],
    "tpcds": [],
}
TYPES = {"BIGINT": "int", "INTEGER": "int", "VARCHAR": "text"}


def connect(suite: str) -> duckdb.DuckDBPyConnection:
    db = duckdb.connect(config={"autoinstall_known_extensions": False})
    db.execute("SET enable_progress_bar = false")
    package = importlib.util.find_spec(f"duckdb_extension_{suite}")
    if package is None or not package.submodule_search_locations:
        sys.exit("install the packages of benches/requirements-tpc.txt")
    db.load_extension(str(next(Path(package.submodule_search_locations[0]).rglob("*.duckdb_extension"))))
    return db


def write_sources(db: duckdb.DuckDBPyConnection, suite: str, scale: float, folder: Path) -> None:
    if suite == "tpch":
        program = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run([program, "parquet", "-s", str(scale), "--output-dir", folder], check=True, capture_output=True)
        return
    db.execute("CALL dsdgen(sf = ?)", [scale])
    for name in KEYS[suite]:
        db.table(name).write_parquet(str(folder / f"{name}.parquet"))


def describe(db: duckdb.DuckDBPyConnection, suite: str, folder: Path) -> dict[str, Any]:
    def source(name: str, key: list[str]) -> dict[str, Any]:
        rows = db.read_parquet(str(folder / f"{name}.parquet"))
        references = [
            {"source": parent, "on": dict(zip(columns.split(), KEYS[suite][parent].split(), strict=True))}
            for child, columns, parent in REFERENCES[suite]
            if child == name
        ]
        return {
            "columns": dict(zip(rows.columns, map(str, rows.types), strict=True)),
            "key": key,
            "required": rows.columns if suite == "tpch" else key,
            "references": references,
        }

    queries = db.execute(f"FROM {suite}_queries()").fetchall()
    return {
        "sources": {name: source(name, key.split()) for name, key in KEYS[suite].items()},
        "queries": {f"q{number:02}": sql.strip().removesuffix(";").strip() for number, sql in queries},
    }


def job_text(suite: str, spec: dict[str, Any]) -> str:
    lines = [f'name = "{suite}"', 'input = "."', 'output = "output"']
    for name, source in spec["sources"].items():
        lines += ["", f"[sources.{name}]", f'path = "{name}.parquet"', f"key = {json.dumps(source['key'])}"]
        lines += ["", f"[sources.{name}.columns]"]
        for column, kind in source["columns"].items():
            optional = "" if column in source["required"] else ", optional = true"
            lines.append(f'{column} = {{ type = "{TYPES.get(kind, kind.lower())}"{optional} }}')
        lines += ["", f"[sources.{name}.checks]"] if source["references"] else []
        for reference in source["references"]:
            on = ", ".join(f'{own} = "{other}"' for own, other in reference["on"].items())
            lines.append(f'known_{reference["source"]} = {{ references = "{reference["source"]}", on = {{ {on} }} }}')
    for name, sql in spec["queries"].items():
        lines += ["", f"[tables.{name}]", f"sql = '''\n{sql}\n'''"]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description="Write TPC-H or TPC-DS as a job.")
    parser.add_argument("suite", choices=KEYS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=1000, help="thousandths of scale 1")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    db = connect(args.suite)
    write_sources(db, args.suite, args.rows / 1000, args.folder)
    spec = describe(db, args.suite, args.folder)
    (args.folder / "spec.json").write_text(json.dumps(spec))
    (args.folder / "job.toml").write_text(job_text(args.suite, spec))


if __name__ == "__main__":
    main()
