"""Seeded joins of many tables, over input of many splits: joins.py write|compare SEED

`write` writes the input under `data`, and prints a job without its head. `compare` holds each table under `output` to
DuckDB's answer, and prints how many agreed. The rows are in the order of their keys, so that splits can be skipped.
"""

import random
import sys
from collections import Counter
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# Each source's rows, and the number of values of `k` and of `t`.
SOURCES = {"f": (6000, 400), "g": (2500, 300), "d": (400, 400), "e": (40, 400)}
QUERIES = 40
COLUMNS = 'id = "int", k = { type = "int", optional = true }, t = { type = "text", optional = true }, p = "int"'


def generate(dice):
    def table(rows, values):
        def sometimes(value):
            return None if dice.random() < 0.05 else value

        keys = [row * values // rows + dice.choice([0, 0, 1]) for row in range(rows)]
        texts = [dice.randrange(values) for _ in range(rows)]
        return pa.table(
            {
                "id": range(rows),
                "k": [sometimes(key) for key in keys],
                "t": [sometimes(f"{text:0{text % 3 * 8}}") for text in texts],
                "p": [row * 3 // rows for row in range(rows)],
            }
        )

    return {name: table(*size) for name, size in SOURCES.items()}


def test(dice, alias):
    n = dice.randrange(400)
    return dice.choice(
        [
            f"{alias}.k < {n}",
            f"{alias}.k BETWEEN {n} AND {n + 60}",
            f"{alias}.id >= {n}",
            f"{alias}.p = {n % 3}",
            f"{alias}.p * 2 <> {n % 3 * 2}",
            f"{alias}.k IN ({n}, {n + 1}, {n + 90}, 7)",
            f"({alias}.k IS NULL OR {alias}.k > {n})",
            f"{alias}.t LIKE '%{n % 10}'",
        ]
    )


def rows(dice, name):
    """A relation with the columns of a source, through operators that a join's keys may or may not pass."""
    return dice.choice(
        [
            *[name] * 4,
            f"(SELECT * FROM {name} z WHERE {test(dice, 'z')})",
            f"(SELECT min(id) id, k, max(t) t, count(*) % 3 p FROM {name} GROUP BY k)",
            f"(SELECT min(id) id, k, max(t) t, count(*) % 3 p FROM {name} GROUP BY ROLLUP (k))",
            f"(SELECT * FROM {name} ORDER BY id DESC LIMIT {dice.randrange(300)})",
            f"(SELECT id, k, t, count(*) OVER (PARTITION BY t) % 3 p FROM {name})",
            f"(SELECT id, k, t, p FROM {name} WHERE p = 0 UNION ALL SELECT k, id, t, p FROM e)",
            f"(SELECT id, 399 - k AS k, t, p FROM {name})",
        ]
    )


def query(dice):
    names = [dice.choice(["f", "copy"]), *dice.sample(["g", "d", "e", "d", "e"], dice.randint(1, 4))]
    dice.shuffle(names)
    sql = f"{rows(dice, names[0])} x0"
    for index, name in enumerate(names[1:], 1):
        own, other = f"x{index}", f"x{dice.randrange(index)}"
        on = dice.choice(
            [f"{own}.id = {other}.k", f"{own}.k = {other}.id", f"{own}.id = {other}.id"] * 2
            + [f"{own}.t = {other}.t AND {own}.p = {other}.p"]
        )
        on += dice.choice(["", "", "", f" AND {own}.p <= {other}.p", f" AND {test(dice, own)}", f" AND {own}.p = x0.p"])
        sql += (
            f" {dice.choice(['JOIN'] * 7 + ['LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN'])} {rows(dice, name)} {own} ON {on}"
        )
    aliases = [f"x{index}" for index in range(len(names))]
    inner = f"FROM {dice.choice(list(SOURCES))} y WHERE {test(dice, 'y')}"
    tests = [
        test(dice, dice.choice(aliases)),
        f"{dice.choice(aliases)}.k {dice.choice(['', 'NOT '])}IN (SELECT y.id {inner})",
        f"{dice.choice(['', 'NOT '])}EXISTS (SELECT 1 {inner} AND y.k = {dice.choice(aliases)}.k)",
    ]
    where = " AND ".join(["TRUE", *(condition for condition in tests if dice.random() < 0.3)])
    sums = ", ".join(f"sum({alias}.id) AS s{alias}" for alias in aliases)
    return f"SELECT x0.p, count(*) AS n, {sums}, max({aliases[-1]}.t) AS t FROM {sql} WHERE {where} GROUP BY 1"


def write(sources, queries):
    for name, table in sources.items():
        for part in range(3):
            own = table.filter(pc.equal(table["p"], part))
            # The partitions of `f` are folders, and the others have theirs in their files.
            folder = Path("data", name, f"p={part}" if name == "f" else "")
            folder.mkdir(parents=True, exist_ok=True)
            pq.write_table(
                own.drop_columns("p") if name == "f" else own, folder / f"{part}.parquet", row_group_size=300
            )
        print(f"[sources.{name}]\ncolumns = {{ {COLUMNS} }}")
        print('partition_by = ["p"]' if name == "f" else 'key = ["id"]')
    print('[tables.copy]\npartition_by = ["p"]\nsql = "SELECT * FROM f"')
    for name, sql in queries.items():
        print(f'[tables.{name}]\nsql = """{sql}"""')


def compare(sources, queries):
    db = duckdb.connect()
    for name, table in (sources | {"copy": sources["f"]}).items():
        db.from_arrow(table).create(name)
    with_rows = 0
    for name, sql in queries.items():
        wanted, found = db.sql(sql).fetchall(), db.read_parquet(f"output/{name}/*.parquet").fetchall()
        if Counter(wanted) != Counter(found):
            sys.exit(f"{name}: {sql}\nDuckDB has {wanted}\nThresher has {found}")
        with_rows += bool(wanted)
    print(with_rows)


if __name__ == "__main__":
    dice = random.Random(int(sys.argv[2]))
    {"write": write, "compare": compare}[sys.argv[1]](generate(dice), {f"q{n}": query(dice) for n in range(QUERIES)})
