"""Make seeded rows and queries, and compare the tables that Thresher builds from them with DuckDB's answers.

sql_oracle.py write SEED     writes the input under data, and prints the job's sources and tables
sql_oracle.py compare SEED   prints each query whose table under output differs, and then the number that agree

Left out because the dialects define them differently: the place of nulls in a descending order where none is given,
division by zero, casts from a double to a whole number, and whatever depends on the order of tied rows.
"""

import decimal
import json
import random
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

SIZES = {"r": 24, "s": 14, "t": 5}
COLUMNS = {"id": "int", "k": "int", "v": "int", "d": "double", "w": "text"}

# `<name>` stands for one of that name's choices, and `<name:x>` also puts the table x for each `@` in it.
CHOICES = {
    "table": ["r", "s", "t"],
    "rows": ["r", "s", "t", "(SELECT * FROM <table> z WHERE <test:z>)", "(SELECT * FROM s WHERE k IS NOT NULL)"],
    "column": ["@.k", "@.v"],
    "int": ["@.k", "@.v", "@.k", "@.v", "@.id", "@.k + @.v", "coalesce(@.v, 0)", "@.v % 2", "-@.k", "@.v * 2 - 1"],
    "any": ["<int:@>", "@.w", "@.d"],
    "op": ["=", "<>", "<", "<=", ">", ">="],
    "same": ["=", "=", "IS NOT DISTINCT FROM"],
    "not": ["", "NOT "],
    "n": ["0", "1", "2", "3"],
    "test": [
        "<int:@> <op> <n>",
        "<column:@> IS <not>NULL",
        "@.w <not>LIKE 'a%'",
        "<column:@> <not>IN (1, 2, NULL)",
        "<column:@> <not>IN (0, 3)",
        "@.d <not>BETWEEN 0 AND 1",
        "(@.k <op> @.v) IS <not>TRUE",
        "(@.k > 1 OR @.w = 'b')",
        "@.id < 0",
        "@.id > 2",
    ],
    "link": ["y.k = x.k", "y.v = x.k", "y.w = x.w", "y.k = x.k AND y.v = x.v", "y.k + 1 = x.v", "y.d = x.k"],
    "loose": ["<link>", "<link> AND <test:y>", "y.k <op> x.v", "<link> AND y.v <op> x.v", "<link> AND <test:x>"],
    "where": ["", "WHERE <test:y>", "WHERE <loose>"],
    "total": ["count(*)", "count(<int:@>)", "sum(<int:@>)", "min(<int:@>)", "max(@.v)", "count(DISTINCT @.v)"],
    "aggregate": [
        "<total:@>",
        "avg(<int:@>)",
        "sum(DISTINCT @.v)",
        "sum(@.v) FILTER (WHERE <test:@>)",
        "count(*) FILTER (WHERE <test:@>)",
        "max(@.w)",
        "sum(@.d)",
        "bool_and(<test:@>)",
        "median(<column:@>)",
        "var_samp(@.d)",
        "string_agg(@.w, '-' ORDER BY @.id)",
    ],
    "subtest": [
        "<int:x> <not>IN (SELECT <int:y> FROM <rows> y <where>)",
        "<n> <not>IN (SELECT <column:y> FROM <rows> y <where>)",
        "<not>EXISTS (SELECT 1 FROM <rows> y <where>)",
        "<not>EXISTS (SELECT * FROM <table> u JOIN <table> y ON u.id = y.v WHERE <link>)",
        "<not>EXISTS (SELECT 1 FROM <rows> y WHERE <link> GROUP BY y.v HAVING count(*) > 1)",
        "<int:x> <op> ALL (SELECT <column:y> FROM <rows> y <where>)",
        "<int:x> <op> ANY (SELECT <int:y> FROM <rows> y <where>)",
        "<int:x> <op> <scalar>",
        "<scalar> IS <not>NULL",
    ],
    "scalar": [
        "(SELECT <total:y> FROM <rows> y WHERE <link>)",
        "(SELECT coalesce(<total:y>, 7) + 1 FROM <rows> y WHERE <link> AND <test:y>)",
        "(SELECT <total:y> FROM <rows> y WHERE <link> HAVING count(*) <op> <n>)",
        "(SELECT <total:y> FROM <rows> y HAVING count(*) > 6)",
        "(SELECT <total:y> FROM <rows> y)",
        "(SELECT <int:y> FROM <rows> y WHERE y.id = <n> * 3)",
        "(SELECT 1 FROM t WHERE id = <n> * 3)",
    ],
    "join": ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"],
    "on": ["<loose>", "x.k <same> y.k", "(x.k = y.k OR x.v = y.v)"],
    "set": ["UNION", "UNION ALL", "EXCEPT", "EXCEPT ALL", "INTERSECT", "INTERSECT ALL"],
    "pairs": ["SELECT <int:x> a, w b FROM <rows> x", "SELECT k a, 'a' b FROM <table>", "SELECT v a, w b FROM r"],
    "order": ["ASC NULLS FIRST", "ASC NULLS LAST", "DESC NULLS FIRST", "DESC NULLS LAST"],
    "part": ["", "PARTITION BY x.k", "PARTITION BY x.w"],
    "frame": [
        "BETWEEN <n> PRECEDING AND <n> FOLLOWING",
        "BETWEEN UNBOUNDED PRECEDING AND <n> PRECEDING",
        "BETWEEN 1 FOLLOWING AND 2 FOLLOWING",
        "BETWEEN 3 PRECEDING AND 1 PRECEDING",
        "BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    ],
    "ranking": ["rank()", "dense_rank()", "percent_rank()", "cume_dist()"],
    "placing": ["row_number()", "ntile(3)", "lag(v)", "lead(v, 2, -1)", "lag(v IGNORE NULLS)"],
    "picking": ["first_value(v)", "last_value(v)", "nth_value(v, 2)", "last_value(v IGNORE NULLS)"],
    "moving": ["count(*)", "count(v)", "sum(v)", "min(v)", "max(w)", "avg(v)", "sum(d)"],
    "window": [
        "<ranking> OVER (<part> ORDER BY v <order>)",
        "<placing> OVER (<part> ORDER BY v <order>, id)",
        "<picking> OVER (<part> ORDER BY id ROWS <frame>)",
        "<moving> OVER (<part> ORDER BY k <order>, id ROWS <frame>)",
        "<moving> OVER (<part> ORDER BY v <order> RANGE <frame>)",
        "<moving> OVER (<part> ORDER BY v <order>)",
        "<moving> OVER (<part>)",
    ],
    "sets": ["ROLLUP (k, w)", "CUBE (k, w)", "GROUPING SETS ((k), (w), ())", "k, ROLLUP (w)"],
}

SHAPES = [
    "SELECT id a FROM <rows> x WHERE <subtest>",
    "SELECT id a FROM <rows> x WHERE NOT (<subtest>)",
    "SELECT id a FROM <rows> x WHERE <test:x> OR <subtest>",
    "SELECT id a FROM <rows> x WHERE (<subtest>) IS NULL",
    "SELECT id a FROM <rows> x WHERE <subtest> AND <subtest>",
    "SELECT id a FROM r WHERE v <op> ALL (SELECT v FROM r WHERE k = <n> AND v IS NOT NULL)",
    "SELECT id a FROM r WHERE NOT (k <op> ANY (SELECT k FROM r WHERE id < <n>))",
    "SELECT id a, <scalar> b, <scalar> c FROM <rows> x",
    "SELECT x.id a, y.id b FROM <rows> x <join> <rows> y ON <on>",
    "SELECT x.id a, y.id b FROM <rows> x <join> <rows> y ON <on> WHERE <test:y> OR <test:x>",
    "SELECT x.id a, y.id b, u.id c FROM s x <join> t y ON <on> <join> t u ON u.k <same> y.v WHERE <test:y>",
    "SELECT x.id a, y.id b FROM r x JOIN r y ON x.k <same> y.k JOIN s u ON u.v <same> y.v WHERE x.w <same> y.w",
    "SELECT x.id a FROM r x RIGHT JOIN (SELECT * FROM s WHERE k >= 0) y ON x.k = y.k WHERE y.k = y.v OR x.v = <n>",
    "SELECT id a, (SELECT <total:y> FROM r y WHERE <link> HAVING count(*) < 4) b FROM s x",
    "SELECT k a, x.id b, y.id c FROM <rows> x <join> <rows> y USING (k)",
    "SELECT k, a, b FROM (SELECT * FROM (SELECT k, id a FROM s) y <join> (SELECT k, id b FROM t) x USING (k)) u",
    "SELECT t.id a, x.id b FROM <rows> y <join> <rows> x USING (k) <join> t USING (k)",
    "SELECT id a, k <not>IN (1, 2, 3, 4) AND k <not>IN (<n>, NULL, 7, 8) b, k IN (1, 5) AND k IN (2, 6) c FROM r",
    "SELECT id a, (SELECT count(*) FROM s y WHERE y.k = x.id GROUP BY y.k) IS NULL b FROM r x",
    "SELECT x.id a, y.c b FROM <rows> x <join> (SELECT k, 1 c FROM <table>) y ON x.k = y.k WHERE y.c IS <not>NULL",
    "SELECT x.id a, y.n b FROM s x <join> (SELECT k, count(*) n FROM r GROUP BY k) y ON x.k = y.k GROUP BY 1, 2, y.k",
    "SELECT x.id a, l.n b FROM <rows> x, LATERAL (SELECT <total:y> n FROM <table> y WHERE <link>) l",
    "SELECT <aggregate:x> a, <aggregate:x> b FROM <rows> x",
    "SELECT <any:x> a, <aggregate:x> b, <aggregate:x> c FROM <rows> x GROUP BY 1",
    "SELECT x.k a, <aggregate:y> b FROM <rows> x <join> <rows> y ON <on> GROUP BY 1 HAVING <total:x> <op> <n>",
    "SELECT k a, w b, grouping(k, w) c, <aggregate:x> e FROM <rows> x GROUP BY <sets>",
    "SELECT * FROM (SELECT k, w, <total:x> c FROM <table> x GROUP BY <sets>) g WHERE k IS <not>NULL",
    "SELECT k + v a, sum(id) b FROM <table> GROUP BY ROLLUP (k + v)",
    "SELECT DISTINCT <any:x> a, <any:x> b FROM <rows> x",
    "SELECT DISTINCT ON (k) k a, v b FROM <rows> x ORDER BY k, v <order>, id",
    "<pairs> <set> <pairs>",
    "SELECT count(*) a FROM (<pairs> <set> <pairs> <set> <pairs>) u",
    "SELECT a FROM (<pairs> <set> <pairs>) u WHERE a IS NULL OR a <op> <n>",
    "SELECT id a, <window> b FROM <rows> x",
    "SELECT id a, <window> b FROM r x",
    "SELECT * FROM (SELECT id, k, v, <window> b FROM r x) y WHERE <column:y> <op> <n>",
    "SELECT id a FROM r x QUALIFY <ranking> OVER (<part> ORDER BY v <order>) <op> <n>",
    "SELECT id a, (row_number() OVER (<part> ORDER BY id) - rank() OVER (ORDER BY v NULLS LAST)) // 2 b FROM r x",
    "SELECT * FROM (SELECT * FROM r ORDER BY v <order>, id LIMIT 6 OFFSET <n>) y WHERE <test:y>",
    "SELECT <column:x> a FROM r x GROUP BY 1 ORDER BY 1 <order> LIMIT <n>",
    "SELECT id a, (<int:x>) // nullif(k, 0) b, (<int:x>) % nullif(v, 0) c, <test:x> e FROM r x",
    "SELECT id a, CASE WHEN <test:x> THEN <int:x> WHEN NOT (<test:x>) THEN 9 END b FROM r x",
    "SELECT sum(v * 3000000000000000000 // 100) a, max(9223372036854775800 + k) b FROM <rows> x",
]


def expand(text: str, dice: random.Random) -> str:
    def choose(match: re.Match[str]) -> str:
        return expand(dice.choice(CHOICES[match[1]]).replace("@", match[2] or ""), dice)

    return re.sub(r"<([a-z]+)(?::(\w))?>", choose, text)


def queries(seed: int) -> list[str]:
    dice = random.Random(seed)
    return [expand(shape, dice) for shape in SHAPES * 2]


def sources(seed: int) -> dict[str, pa.Table]:
    dice = random.Random(seed)

    def column(values: list[Any], size: int, kind: pa.DataType) -> pa.Array:
        return pa.array([dice.choice([*values, None]) for _ in range(size)], kind)

    return {
        name: pa.table(
            {
                "id": range(size),
                "k": column([0, 1, 2, 3], size, pa.int64()),
                "v": column([-2, 0, 1, 2, 3], size, pa.int64()),
                "d": column([-1.5, 0.0, 0.5, 1.0, 2.0], size, pa.float64()),
                "w": column(["a", "ab", "b", "a text too long to be inlined"], size, pa.string()),
            }
        )
        for name, size in SIZES.items()
    }


def write_input(seed: int) -> None:
    for name, table in sources(seed).items():
        Path("data", name).mkdir(parents=True, exist_ok=True)
        pq.write_table(table.slice(0, 3), f"data/{name}/a.parquet")
        pq.write_table(table.slice(3), f"data/{name}/b.parquet")


def job(texts: list[str]) -> str:
    columns = ", ".join(f"{name} = {{ type = '{kind}', optional = true }}" for name, kind in COLUMNS.items())
    lines = [f"sources.{name}.columns = {{ {columns} }}" for name in SIZES]
    # DuckDB writes the division of whole numbers as `//`.
    lines += [f"tables.q{index}.sql = {json.dumps(text.replace('//', '/'))}" for index, text in enumerate(texts)]
    return "\n".join(lines)


def counted(rows: list[tuple[Any, ...]]) -> Counter[tuple[Any, ...]]:
    inexact = (float, decimal.Decimal)
    return Counter(tuple(round(float(cell), 9) if isinstance(cell, inexact) else cell for cell in row) for row in rows)


def compare(seed: int, texts: list[str]) -> int:
    oracle = duckdb.connect(config={"threads": 1})
    for name, table in sources(seed).items():
        oracle.from_arrow(table).create(name)
    agreed = 0
    for index, text in enumerate(texts):
        wanted = counted(oracle.execute(text).fetchall())
        built = counted(oracle.execute(f"FROM 'output/q{index}/*.parquet'").fetchall())
        if built == wanted:
            agreed += 1
        else:
            print(f"{text}\n  missing {list((wanted - built).items())}\n  extra {list((built - wanted).items())}")
    return agreed


if __name__ == "__main__":
    action, number = sys.argv[1], int(sys.argv[2])
    if action == "write":
        write_input(number)
        print(job(queries(number)))
    else:
        print(compare(number, queries(number)))
