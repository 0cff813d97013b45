#!/usr/bin/env python3
"""The jobs in DuckDB, on inputs from generate.py: with_duckdb.py JOB INPUT OUTPUT"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from pathlib import Path

import duckdb

PARQUET = "FORMAT parquet, COMPRESSION snappy"
TEXTS = {"crop_name", "land_id", "fips_cd", "yield_units", "area_units"}
BATCH_DAYS = 16


def reasons(checks: dict[str, str]) -> str:
    """The names of the failed checks, or NULL. Passing rows never build a list."""
    failed = ", ".join(f"CASE WHEN ({sql}) IS NOT TRUE THEN '{name}' END" for name, sql in checks.items())
    passed = " AND ".join(f"({sql})" for sql in checks.values())
    return f"CASE WHEN {passed} THEN NULL ELSE list_filter([{failed}], lambda x: x IS NOT NULL) END"


def amount(column: str) -> dict[str, str]:
    return {column: f'isfinite("{column}") AND "{column}" >= 0'}


def scan(folder: Path) -> str:
    cleaned = "* REPLACE (lower(trim(crop_name)) AS crop_name, lpad(trim(fips_cd), 5, '0') AS fips_cd)"
    first = min(folder.iterdir())
    if first.suffix == ".parquet":
        return f"""
            SELECT {cleaned}, file_index AS _file, file_row_number AS _row
            FROM read_parquet('{folder}/*.parquet', hive_partitioning = false)"""
    with first.open() as file:
        names = file.readline().strip().replace('"', "").split(",")
    columns = ", ".join(f"'{name}': '{'VARCHAR' if name in TEXTS else 'DOUBLE'}'" for name in names)
    return f"""
        SELECT {cleaned}, 0 AS _file, row_number() OVER () AS _row
        FROM read_csv('{folder}/*.csv', header = true, auto_detect = false, columns = {{{columns}}},
                      hive_partitioning = false)"""


def save(db: duckdb.DuckDBPyConnection, folder: Path, query: str) -> None:
    folder.mkdir(parents=True)
    db.sql(f"COPY ({query}) TO '{folder}' ({PARQUET}, PER_THREAD_OUTPUT)")


def crops(db: duckdb.DuckDBPyConnection, source: Path, output: Path) -> None:
    """A year at a time, which is faster and smaller than all years in one query."""
    county_checks = {
        "percent": "abandonment_percent BETWEEN 0 AND 100",
        "area": "coalesce(abandoned_area, 0) >= 0",
        "key": "crop_name IS NOT NULL AND regexp_full_match(fips_cd, '\\d{5}')",
    }
    field_checks = (
        amount("yield")
        | amount("land_area")
        | amount("planted_area")
        | {
            "land_id": "land_id <> ''",
            "planted_within_land": "planted_area <= land_area",
            "units": "yield_units = 'bushels' AND area_units = 'acres'",
            "has_abandonment": "abandonment_percent IS NOT NULL",
        }
    )
    for year in sorted(path.name for path in (source / "crop_yield").iterdir()):
        db.sql(f"""
            CREATE OR REPLACE TABLE counties AS
            SELECT * REPLACE (coalesce(_errors, CASE WHEN row_number() OVER (
                PARTITION BY fips_cd, crop_name, _errors IS NULL ORDER BY _file, _row
            ) > 1 THEN ['duplicate_key'] END) AS _errors)
            FROM (SELECT *, {reasons(county_checks)} AS _errors
                  FROM ({scan(source / "county_crop_abandonment" / year)}));

            CREATE OR REPLACE TABLE fields AS
            SELECT *, {reasons(field_checks)} AS _errors FROM (
                SELECT f.* REPLACE (trim(land_id) AS land_id, lower(trim(yield_units)) AS yield_units,
                                    lower(trim(area_units)) AS area_units), abandonment_percent
                FROM ({scan(source / "crop_yield" / year)}) f
                LEFT JOIN (FROM counties WHERE _errors IS NULL) USING (fips_cd, crop_name));

            UPDATE fields SET _errors = ['duplicate_key'] FROM (
                SELECT crop_name, land_id, min((_file::BIGINT << 40) + _row) AS first
                FROM fields WHERE _errors IS NULL GROUP BY ALL HAVING count(*) > 1) repeats
            WHERE fields.crop_name = repeats.crop_name AND fields.land_id = repeats.land_id
              AND _errors IS NULL AND (_file::BIGINT << 40) + _row > first;

            CREATE OR REPLACE VIEW production AS
            SELECT * EXCLUDE (_file, _row, _errors, abandonment_percent),
                   planted_area * (abandonment_percent / 100) AS abandoned_area,
                   (planted_area - abandoned_area) * "yield" AS crop_production
            FROM fields WHERE _errors IS NULL""")
        save(db, output / "field_level_production" / year, "FROM production")
        rollup = """
            SELECT fips_cd, crop_name, sum(planted_area) AS total_planted_area,
                   sum(abandoned_area) AS total_abandoned_area, sum(crop_production) AS total_production,
                   total_production / nullif(total_planted_area - total_abandoned_area, 0) AS county_yield
            FROM production GROUP BY ALL"""
        save(db, output / "county_rollup" / year, rollup)
        save(db, output / "rejected/crop_yield" / year, "FROM fields WHERE _errors IS NOT NULL")
        save(db, output / "rejected/county_crop_abandonment" / year, "FROM counties WHERE _errors IS NOT NULL")


def recipes(db: duckdb.DuckDBPyConnection, source: Path, output: Path) -> None:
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
    ]
    columns = ", ".join(f"{name}: 'VARCHAR'" for name in names)
    checks = {
        "has_identity": "name IS NOT NULL OR url IS NOT NULL",
        "has_a_time": "cookTime NOT IN ('', 'PT') OR prepTime NOT IN ('', 'PT')",
        "duration": "minutes IS NOT NULL",
    }
    db.sql("""CREATE MACRO secs(t) AS
              CASE WHEN t IN ('', 'PT') THEN 0 ELSE epoch(try_cast(trim(replace(replace(replace(replace(replace(
                  t[2:], 'T', ''), 'D', ' day '), 'H', ' hour '), 'M', ' minute '), 'S', ' second '))
                  AS INTERVAL)) END""")
    for day in sorted(source.glob("*/*/*")):
        folder = "year={}/month={}/day={}".format(*map(int, day.parts[-3:]))
        db.sql(f"""
            CREATE OR REPLACE TABLE events AS
            SELECT *, {reasons(checks)} AS _errors FROM (
                SELECT *, (secs(cookTime) + secs(prepTime)) / 60 AS minutes
                FROM read_ndjson('{day}/*.json', columns = {{{columns}}}, ignore_errors = true));
            UPDATE events SET _errors = ['duplicate_key'] FROM (
                SELECT url, name, max(rowid) AS last FROM events WHERE _errors IS NULL
                GROUP BY ALL HAVING count(*) > 1) repeats
            WHERE events.url = repeats.url AND events.name = repeats.name
              AND _errors IS NULL AND events.rowid < last""")
        for table, condition in (("recipes", "IS NULL"), ("rejected/recipe_changes", "IS NOT NULL")):
            save(db, output / table / folder, f"FROM events WHERE _errors {condition}")
    db.sql(f"""
        COPY (
            SELECT *, CASE WHEN total_cook_time < 30 THEN 'easy' WHEN total_cook_time <= 60 THEN 'medium'
                           ELSE 'hard' END AS difficulty
            FROM (
                SELECT url, name, arg_max(minutes, year * 10000 + month * 100 + day) AS total_cook_time,
                       arg_max_null(regexp_matches(ingredients, '(?i)\\bbeef(e?s)?\\b'),
                                    year * 10000 + month * 100 + day) AS has_ingredient
                FROM '{output}/recipes/*/*/*/*.parquet' GROUP BY url, name)
        ) TO '{output}/current_recipes' ({PARQUET}, PER_THREAD_OUTPUT);
        COPY (
            SELECT difficulty, round(avg(total_cook_time), 2) AS avg_total_cooking_time
            FROM '{output}/current_recipes/*.parquet' WHERE has_ingredient GROUP BY ALL ORDER BY 2
        ) TO '{output}/report.csv'""")


def trips(db: duckdb.DuckDBPyConnection, source: Path, output: Path) -> None:
    checks = {
        "complete": "trip IS NOT NULL AND station <> '' AND electric IS NOT NULL",
        "ends_after_it_starts": "ended > started",
        "plausible_distance": "metres BETWEEN 1 AND 100000",
        "fare_not_negative": "fare >= 0",
        "known_rider": "plan IS NOT NULL",
    }
    output.mkdir(parents=True)
    db.sql(f"""
        CREATE TABLE riders AS
        SELECT rider, arg_min(upper(trim(plan)), file_row_number) AS plan
        FROM read_parquet('{source}/riders/*.parquet') WHERE trim(plan) <> '' AND joined IS NOT NULL GROUP BY rider;

        CREATE VIEW judged AS
        SELECT *, {reasons(checks)} AS _errors FROM (
            SELECT * REPLACE (trim(station) AS station), (file_index::BIGINT << 40) + file_row_number AS _row
            FROM read_parquet('{source}/trips/*.parquet')) LEFT JOIN riders USING (rider);

        CREATE TABLE repeats AS
        SELECT trip, max(_row) AS last FROM judged WHERE _errors IS NULL GROUP BY trip HAVING count(*) > 1;

        CREATE VIEW settled AS
        SELECT * EXCLUDE (last) REPLACE (coalesce(_errors, CASE WHEN _row < last THEN ['duplicate_key'] END) AS _errors)
        FROM judged LEFT JOIN repeats USING (trip);

        COPY (
            SELECT trip, rider, plan, station, started, metres, electric, fare + coalesce(tip, 0) AS paid,
                   month(started) AS month
            FROM settled WHERE _errors IS NULL
        ) TO '{output}/rides' ({PARQUET}, PARTITION_BY month)""")
    save(db, output / "rejected/trips", "FROM settled WHERE _errors IS NOT NULL")
    stations = f"""
        SELECT station, plan, count(*) AS trips, sum(paid) AS revenue, avg(metres) AS mean_metres
        FROM '{output}/rides/*/*.parquet' GROUP BY ALL"""
    save(db, output / "stations", stations)


def orders(db: duckdb.DuckDBPyConnection, source: Path, output: Path) -> None:
    """One statement feeds both outputs from one scan, which is faster than a table in between or two scans."""
    columns = """
        order_id: 'BIGINT', customer: 'VARCHAR', placed: 'TIMESTAMPTZ',
        address: 'STRUCT(town VARCHAR, postcode VARCHAR, country VARCHAR)',
        items: 'STRUCT(sku VARCHAR, qty BIGINT, price DECIMAL(9, 2))[]'"""
    # With ignore_errors, a value of the wrong type is read as NULL.
    good_item = "item.sku <> '' AND item.qty > 0 AND item.price IS NOT NULL"
    checks = {
        "complete": "order_id IS NOT NULL AND customer <> '' AND placed IS NOT NULL",
        "address": "address.town <> '' AND address.postcode <> '' AND address.country <> ''",
        "items": f"NOT list_contains(list_transform(items, lambda item: ({good_item}) IS TRUE), false)",
    }
    options = f"{PARQUET}, PER_THREAD_OUTPUT, WRITE_BLOOM_FILTER false"
    (output / "rejected").mkdir(parents=True)
    db.execute(f"""
        WITH judged AS MATERIALIZED (
            SELECT *, {reasons(checks)} AS _errors
            FROM read_ndjson('{source}/orders/*.jsonl', columns = {{{columns}}}, ignore_errors = true)
        ), rejected AS (
            COPY (FROM judged WHERE _errors IS NOT NULL) TO '{output}/rejected/orders' ({options})
        ), lines AS (
            COPY (
                SELECT order_id, customer, placed, address.*, unnest(items, recursive := true)
                FROM judged WHERE _errors IS NULL
            ) TO '{output}/lines' ({options})
        )
        SELECT 1""")


def save_by_day(db: duckdb.DuckDBPyConnection, folder: Path, query: str) -> None:
    """The query's column `date` gives the folders."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    db.sql(f"""
        COPY (SELECT * EXCLUDE (date), year(date) AS year, month(date) AS month, day(date) AS day FROM ({query}))
        TO '{folder}' ({PARQUET}, PARTITION_BY (year, month, day), WRITE_BLOOM_FILTER false)""")


def year(db: duckdb.DuckDBPyConnection, source: Path, output: Path) -> None:
    """A day on each core, which is faster and smaller than all days in one query. The text is parsed once."""
    products = "sku: 'VARCHAR', name: 'VARCHAR', category: 'VARCHAR', list_price: 'DECIMAL(9, 2)'"
    lines = """order_id: 'BIGINT', line: 'BIGINT', customer: 'BIGINT', placed: 'TIMESTAMP', sku: 'VARCHAR',
               qty: 'BIGINT', price: 'DECIMAL(9, 2)'"""
    checks = {
        "complete": " AND ".join(f"{name} IS NOT NULL" for name in ("order_id", "line", "customer", "placed", "price")),
        "qty_positive": "qty > 0",
        "known_product": "name IS NOT NULL",
    }
    csv = "header = true, auto_detect = false, hive_partitioning = false"
    db.sql(f"CREATE TABLE products AS FROM read_csv('{source}/products.csv', {csv}, columns = {{{products}}})")

    def judge(path: Path) -> None:
        db.cursor().sql(f"""
            CREATE TABLE "{path.stem}" AS
            SELECT * EXCLUDE (list_price), {reasons(checks)} AS _errors
            FROM (SELECT *, row_number() OVER () AS _row FROM read_csv('{path}', {csv}, columns = {{{lines}}}))
            LEFT JOIN products USING (sku)""")

    def settle(path: Path) -> None:
        own, day = db.cursor(), date.fromisoformat(path.stem)
        before = [name for back in range(1, 8) if (name := str(day - timedelta(back))) in days]
        earlier = " UNION ALL ".join([f'FROM "{name}"' for name in before] or [f'FROM "{day}" LIMIT 0'])
        own.sql(f"""
            CREATE TEMP VIEW passed AS FROM "{day}" WHERE _errors IS NULL;
            CREATE TEMP TABLE repeats AS
            SELECT _row FROM passed SEMI JOIN (FROM ({earlier}) WHERE _errors IS NULL) USING (order_id, line)
            UNION SELECT _row FROM passed
            JOIN (SELECT order_id, line, min(_row) AS first FROM passed GROUP BY ALL HAVING count(*) > 1)
            USING (order_id, line) WHERE _row > first""")
        sales = """
            SELECT order_id, line, customer, placed, sku, name, category, qty, qty * price AS amount
            FROM passed ANTI JOIN repeats USING (_row)"""
        rejected = f"""
            FROM "{day}" WHERE _errors IS NOT NULL
            UNION ALL SELECT * REPLACE (['duplicate_key'] AS _errors) FROM passed SEMI JOIN repeats USING (_row)"""
        for table, query in (("sales", sales), ("rejected/lines", rejected)):
            folder = output / table / f"year={day.year}/month={day.month}/day={day.day}"
            folder.mkdir(parents=True)
            own.sql(f"COPY ({query}) TO '{folder}/data.parquet' ({PARQUET}, WRITE_BLOOM_FILTER false)")

    files = sorted((source / "lines").iterdir())
    days = {path.stem for path in files}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for start in range(0, len(files), BATCH_DAYS):
            list(pool.map(judge, files[start : start + BATCH_DAYS]))
            list(pool.map(settle, files[start : start + BATCH_DAYS]))
            for path in files[max(0, start - 7) : start + BATCH_DAYS - 7]:
                db.sql(f'DROP TABLE "{path.stem}"')

    db.sql(f"""
        CREATE VIEW sales AS FROM '{output}/sales/*/*/*/*.parquet';
        CREATE TABLE daily AS
        SELECT make_date(year, month, day) AS date, category, count(*) AS lines, sum(amount) AS revenue
        FROM sales GROUP BY year, month, day, category""")
    week = """
        SELECT date, category, sum(revenue) OVER (
            PARTITION BY category ORDER BY date RANGE BETWEEN INTERVAL 6 DAYS PRECEDING AND CURRENT ROW) AS revenue
        FROM daily"""
    totals = """
        SELECT sku, count(*) AS lines, sum(qty)::BIGINT AS qty, sum(amount) AS revenue, max(placed) AS last_sold
        FROM sales GROUP BY sku"""
    save_by_day(db, output / "daily_revenue", "FROM daily")
    save_by_day(db, output / "revenue_7_days", week)
    save(db, output / "product_totals", totals)


def dumps(db: duckdb.DuckDBPyConnection, source: Path, output: Path) -> None:
    """An oracle, which is not timed: it applies one dump after another to the versions that are current."""
    columns = "url: 'VARCHAR', name: 'VARCHAR', ingredients: 'VARCHAR', minutes: 'VARCHAR', servings: 'BIGINT'"
    db.sql("""
        CREATE TABLE available (url TEXT, name TEXT, ingredients TEXT, minutes INT, servings INT, valid_from DATE);
        CREATE TABLE ended AS SELECT *, valid_from AS valid_to FROM available;
        CREATE TABLE rejected (url TEXT, date DATE)""")
    for path in sorted((source / "dumps").iterdir()):
        day = f"DATE '{path.name.partition('.')[0]}'"
        # A recipe whose row is rejected keeps its version.
        db.sql(f"""
            CREATE OR REPLACE TABLE dump AS
            SELECT * REPLACE (try_cast(minutes AS BIGINT) AS minutes)
            FROM read_ndjson('{path}', columns = {{{columns}}}, hive_partitioning = false);
            INSERT INTO rejected SELECT url, {day} FROM dump WHERE minutes IS NULL;
            INSERT INTO ended
            SELECT a.*, {day} FROM available a LEFT JOIN dump d ON a.url = d.url
            WHERE d.url IS NULL OR d.minutes IS NOT NULL
              AND (a.name, a.ingredients, a.minutes, a.servings) <> (d.name, d.ingredients, d.minutes, d.servings);
            DELETE FROM available WHERE url IN (SELECT url FROM ended WHERE valid_to = {day});
            INSERT INTO available
            SELECT *, {day} FROM dump ANTI JOIN available USING (url) WHERE minutes IS NOT NULL""")
    save(db, output / "available", "SELECT * EXCLUDE (valid_from) FROM available")
    save(db, output / "versions", "FROM ended UNION ALL BY NAME FROM available")
    save_by_day(db, output / "rejected/dumps", "FROM rejected")


if __name__ == "__main__":
    job, source, output = sys.argv[1:]
    db = duckdb.connect(config={"preserve_insertion_order": job == "recipes"})
    jobs = {"crops": crops, "recipes": recipes, "trips": trips, "orders": orders, "year": year, "dumps": dumps}
    jobs[job](db, Path(source), Path(output))
