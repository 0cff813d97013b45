"""Tables of every strategy, each with the SQL that both engines run, or with its rows computed in plain Python."""

from dataclasses import dataclass
from itertools import groupby, pairwise

DAY = "make_date(year, month, day)"
LOCAL = "CAST(placed AT TIME ZONE 'America/New_York' AS DATE)"
WEEK = "RANGE BETWEEN INTERVAL '2 days' PRECEDING AND CURRENT ROW"
JOINED = "lines l JOIN products p ON l.product = p.product"


@dataclass
class Table:
    strategy: str
    partition_by: str
    sql: str


TABLES = {
    "facts": Table(
        "by_partition",
        "year month day",
        f"SELECT year, month, day, id, placed, l.product, qty, price, kind FROM {JOINED}",
    ),
    "unknown": Table(
        "by_partition",
        "year month day",
        "SELECT year, month, day, id FROM lines WHERE NOT EXISTS (SELECT 1 FROM products p WHERE p.product = "
        "lines.product AND kind <> 'c')",
    ),
    "dated": Table("by_lineage", "d", f"SELECT {DAY} AS d, id, qty FROM lines"),
    "monthly": Table(
        "by_lineage",
        "m",
        f"SELECT CAST(date_trunc('month', {DAY}) AS DATE) AS m, kind, median(qty * 2) AS q FROM facts GROUP BY 1, 2",
    ),
    "daily": Table(
        "by_lineage",
        "d",
        f"SELECT {LOCAL} AS d, l.product, max(name) AS name, sum(qty * price) AS revenue FROM lines l LEFT JOIN "
        "products p ON l.product = p.product GROUP BY 1, 2",
    ),
    "rolling": Table(
        "by_lineage",
        "d",
        f"SELECT d, product, sum(revenue) OVER (PARTITION BY product ORDER BY d {WEEK}) AS total FROM daily",
    ),
    "ahead": Table(
        "by_lineage",
        "year month day",
        f"SELECT year, month, day, id, count(*) OVER (ORDER BY {DAY} DESC {WEEK}) AS n FROM lines",
    ),
    "twice": Table(
        "by_lineage",
        "d",
        f"SELECT d, product, max(total) OVER (ORDER BY d {WEEK}) AS most FROM (SELECT d, product, sum(revenue) OVER "
        f"(ORDER BY d {WEEK}) AS total FROM daily)",
    ),
    "hours": Table(
        "by_lineage",
        "year month day",
        "SELECT year, month, day, id, sum(qty) OVER (PARTITION BY product ORDER BY placed RANGE BETWEEN INTERVAL "
        "'30 hours' PRECEDING AND INTERVAL '5 hours' FOLLOWING) AS n FROM facts",
    ),
    "growth": Table(
        "by_lineage",
        "d",
        "SELECT a.d, a.product, a.revenue - b.revenue AS more FROM daily a LEFT JOIN daily b ON a.product = "
        "b.product AND b.d = a.d - INTERVAL '1 day'",
    ),
    "pairs": Table(
        "by_lineage",
        "d",
        "SELECT a.d, a.id, count(*) AS n FROM dated a JOIN dated b ON b.d BETWEEN a.d - 3 AND a.d AND a.qty >= "
        "b.qty GROUP BY 1, 2",
    ),
    "returning": Table(
        "by_lineage",
        "d",
        "SELECT d, product FROM daily a WHERE NOT EXISTS (SELECT 1 FROM daily b WHERE b.product = a.product AND a.d "
        "- b.d BETWEEN 1 AND 2)",
    ),
    "both": Table("by_lineage", "d", f"SELECT {LOCAL} AS d, id FROM lines UNION ALL SELECT {DAY}, id FROM dumps"),
    "running": Table(
        "whole",
        "d",
        "SELECT d, product, sum(revenue) OVER (PARTITION BY product ORDER BY d) AS total FROM daily",
    ),
    "previous": Table(
        "whole",
        "d",
        "SELECT d, product, sum(revenue) OVER (PARTITION BY product ORDER BY d ROWS 1 PRECEDING) AS total FROM daily",
    ),
    "of_running": Table("by_partition", "d", "SELECT d, max(total) AS most FROM running GROUP BY d"),
    "totals": Table(
        "merged",
        "",
        "SELECT product, count(*) AS n, count(note) AS notes, sum(qty) AS qty, min(note) AS note, max(price) AS "
        "price, avg(qty) AS mean, sum(qty) FILTER (WHERE qty > 2) AS large FROM lines GROUP BY product",
    ),
    "overall": Table(
        "merged",
        "",
        "SELECT count(*) AS n, sum(price) AS price, round(CAST(avg(price) AS DOUBLE) * pi(), 1) AS mean "
        "FROM lines WHERE qty > 3",
    ),
    "kinds": Table(
        "merged",
        "kind",
        f"SELECT kind, sum(qty * price) AS revenue FROM {JOINED} GROUP BY kind HAVING count(*) > 1",
    ),
    "buyers": Table("merged", "", "SELECT count(DISTINCT product) AS n FROM facts"),
    "shares": Table(
        "merged",
        "",
        "SELECT product, n, dumped FROM (SELECT product, count(*) AS n FROM facts GROUP BY 1) CROSS JOIN (SELECT "
        "count(*) AS dumped FROM dumps)",
    ),
    "latest": Table(
        "merged",
        "",
        "SELECT product, last_value(qty ORDER BY year, month, day, id) AS qty, first_value(price ORDER BY year, "
        "month, day, id) AS price FROM facts GROUP BY product",
    ),
    "newest": Table(
        "merged",
        "",
        "SELECT kind, id, price FROM (SELECT *, row_number() OVER (PARTITION BY kind ORDER BY year DESC, month "
        "DESC, day DESC, id) AS n FROM facts) WHERE n = 1 AND qty > 1",
    ),
    "medians": Table("whole", "", "SELECT product, median(qty * 2) AS q FROM lines GROUP BY product"),
    "tiers": Table(
        "by_partition",
        "year month day",
        "SELECT l.year, l.month, l.day, l.id, tier FROM lines l LEFT JOIN customer_versions c ON l.product = c.id "
        "AND valid_from <= l.qty * 9 AND (valid_to IS NULL OR l.qty * 9 < valid_to)",
    ),
}

EVENTS = "changes = 'events'\nkey = ['id']\norder_by = ['t', 'lsn']\ndelete_when = \"op = 'd'\"\n"
DUMPS = "snapshots = 'dumps'\nkey = ['id']\nmax_deleted_percent = 100\n"
# Each with its keys, and the columns that are compared.
OF_CHANGES = {
    "customers": (EVENTS, "id, t, lsn, name, tier"),
    "customer_versions": (
        EVENTS + "versions = 'all'\ntrack = ['tier']",
        "id, t, lsn, name, tier, valid_from, valid_to",
    ),
    "present": (DUMPS, "id, name, n"),
    "present_versions": (DUMPS + "versions = 'all'\npartition_by = ['name']", "id, name, n, valid_from, valid_to"),
}


def versions(states, tracked):
    """`states` has a key's time and row after each change, with None for no row."""
    runs = [list(run) for _, run in groupby(states, key=lambda state: state[1] and tracked(state[1]))]
    return [(*run[-1][1], run[0][0], after and after[0][0]) for run, after in pairwise([*runs, None]) if run[0][1]]


def of_events(events):
    rows = []
    for _, own in groupby(
        sorted({(e["id"], e["t"], e["lsn"], e["name"], e["tier"], e["op"]) for e in events}), key=lambda e: e[0]
    ):
        rows += versions([(e[1], None if e[5] == "d" else e[:5]) for e in own], tracked=lambda row: (row[4],))
    return rows


def of_snapshots(dumps):
    """`dumps` has the rows of each day. One is rejected if its id or its n is text."""
    rows = []
    for key in {row["id"] for dump in dumps.values() for row in dump} - {"?"}:
        states = []
        for day, dump in sorted(dumps.items()):
            own = [row for row in dump if row["id"] == key]
            if accepted := [row for row in own if row["n"] != "?"]:
                states.append((day, (key, accepted[0]["name"], accepted[0]["n"])))
            elif not own and all(row["id"] != "?" for row in dump):
                states.append((day, None))
        rows += versions(states, tracked=lambda row: row)
    return rows
