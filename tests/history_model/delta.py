"""Delta tables whose rows and columns change, whose runs crash, and which others compact, vacuum and read."""

import json
import os
import random
import shutil
import subprocess
import sys
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import cache
from itertools import count

import polars as pl
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder

FIRST_DAY = date(2024, 3, 1)
STEPS = 10
LABELS = [None, "a/b", "50%", "x y", "é=1", "a%2Fb", "plain"]
# By name, each SQL that a column may have, with its value in Python.
COLUMNS = {
    "v": {
        "n": lambda row: row["n"],
        "CAST(n AS TEXT)": lambda row: str(row["n"]),
        "n / 2.0e0": lambda row: row["n"] / 2,
    },
    "money": {"CAST(n * 0.01 AS DECIMAL(9,2))": lambda row: Decimal(row["n"]) / 100},
    "instant": {"at": lambda row: row["at"]},
    "wall": {"at AT TIME ZONE 'UTC'": lambda row: row["at"].replace(tzinfo=None)},
    "nest": {"named_struct('n', n, 'all', [n, NULL])": lambda row: {"n": row["n"], "all": [row["n"], None]}},
}


@cache
def sail():
    """Only the full installation has it."""
    sys.path.insert(0, f"{sys.prefix}/sail")
    from pysail.spark import SparkConnectServer
    from pyspark.sql import SparkSession

    server = SparkConnectServer(ip="127.0.0.1")
    server.start()
    session = SparkSession.builder.remote(f"sc://127.0.0.1:{server.listening_address[1]}").getOrCreate()
    session.conf.set("spark.sql.session.timeZone", "UTC")
    return server, session


def plain(value):
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC) if value.tzinfo else value}"
    return f"{value:.2f}" if isinstance(value, Decimal) else repr(value)


def bag(rows):
    return Counter(tuple(sorted((name, plain(value)) for name, value in row.items())) for row in rows)


class Delta:
    def __init__(self, seed, folder, coordinator, flags):
        self.random = random.Random(seed)
        self.folder, self.coordinator, self.flags = folder, coordinator, flags
        self.log, self.counts = [], Counter()
        self.keep_versions = self.random.choice(["P7D", "PT0S"])
        self.columns = {name: next(iter(forms)) for name, forms in COLUMNS.items() if self.random.random() < 0.7}
        self.days, self.ids = {}, count(1)

    def write_job(self):
        columns = "".join(f", {sql} AS {name}" for name, sql in self.columns.items())
        (self.folder / "job.toml").write_text(f"""name = 'model'
input = 'data'
output = 'output'
format = 'delta'
keep_versions = '{self.keep_versions}'
[sources.s]
partition_by_date = ['year', 'month', 'day']
history = 'keep'
columns = {{ id = 'int', n = 'int', at = 'timestamptz', label = {{ type = 'text', optional = true }} }}
checks.small = 'n < 900'
[tables.daily]
partition_by = ['year', 'month', 'day']
sql = "SELECT year, month, day, id, label{columns} FROM s"
[tables.labelled]
partition_by = ['label']
sql = "SELECT * EXCEPT (year, month, day) FROM daily"
""")

    def write_day(self, number):
        def row():
            at = datetime(2024, 3, 1, tzinfo=UTC) + timedelta(microseconds=self.random.randrange(10**12))
            return {
                "id": next(self.ids),
                "n": self.random.randrange(-99, 999),
                "at": at,
                "label": self.random.choice(LABELS),
            }

        self.days[number] = [row() for _ in range(self.random.randint(2, 6))]
        # A day without an accepted row is a gate.
        self.days[number][0]["n"] %= 900
        folder = self.folder / "data/s" / str(FIRST_DAY + timedelta(number))
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "a.jsonl").write_text("".join(json.dumps(row, default=str) + "\n" for row in self.days[number]))

    def present_days(self):
        return [
            (date.fromisoformat(folder.name) - FIRST_DAY).days for folder in sorted((self.folder / "data/s").iterdir())
        ]

    def new_day(self):
        self.write_day(len(self.days))

    def correction(self):
        self.write_day(self.random.choice(self.present_days()))

    def expiry(self):
        if len(days := self.present_days()) > 1:
            self.run("submit")
            shutil.rmtree(self.folder / "data/s" / str(FIRST_DAY + timedelta(days[0])))

    def changed_columns(self):
        name = self.random.choice(["v", *COLUMNS])
        if self.columns.pop(name, None) is None or name == "v":
            self.columns[name] = self.random.choice(list(COLUMNS[name]))
        self.write_job()

    def tables(self):
        return [DeltaTable(self.folder / "output" / name) for name in ("daily", "labelled", "rejected/s")]

    def optimize(self):
        for table in self.tables():
            table.optimize.z_order(["id"])

    def vacuum(self):
        for table in self.tables():
            table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False, full=True)

    def crash(self):
        self.random.choice([self.new_day, self.correction])()
        fault = f"{self.random.choice(['abort', 'error'])}:{self.random.randint(1, 90)}"
        self.log.append(fault)
        self.execute(["submit", "job.toml"], fault)
        for event in self.random.sample([self.optimize, self.vacuum], self.random.randint(0, 2)):
            event()

    def execute(self, arguments, fault=""):
        environment = os.environ | {"THRESHER_FAULT": fault}
        command = [self.coordinator, *arguments]
        return subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True, check=False)

    def run(self, command):
        outcome = self.execute([command, "job.toml", *self.flags])
        assert outcome.returncode == 0, outcome.stderr

    def play(self):
        self.write_job()
        self.new_day()
        events = [self.new_day, self.correction, self.changed_columns, self.crash] * 2 + [self.expiry]
        for _ in range(STEPS):
            self.run("submit")
            self.compare()
            for event in self.random.sample([self.optimize, self.vacuum], self.random.randint(0, 2)):
                self.happen(event)
                self.compare()
            self.happen(self.random.choice(events))

    def happen(self, event):
        self.log.append(event.__name__)
        self.counts[event.__name__] += 1
        event()

    def compare(self):
        daily = [
            dict(zip(["year", "month", "day"], (FIRST_DAY + timedelta(number)).timetuple(), strict=False))
            | {"id": row["id"], "label": row["label"]}
            | {name: COLUMNS[name][sql](row) for name, sql in self.columns.items()}
            for number, rows in self.days.items()
            for row in rows
            if row["n"] < 900
        ]
        labelled = [{name: row[name] for name in ["id", "label", *self.columns]} for row in daily]
        for name, rows in {"daily": daily, "labelled": labelled}.items():
            self.check(name, rows, "true", pl.lit(True))
            if rows:
                self.check_filtered(name, rows)
        rejected = QueryBuilder().register("t", self.tables()[2]).execute("SELECT id FROM t").read_all()
        expected = [row["id"] for rows in self.days.values() for row in rows if row["n"] >= 900]
        assert sorted(pa.table(rejected)["id"].to_pylist()) == sorted(expected)
        self.counts["compared"] += 1

    def check_filtered(self, name, rows):
        """A value that a row has is where a wrong bound would lose that row."""
        row = self.random.choice(rows)
        column = self.random.choice([own for own in row if own != "nest"])
        value = row[column]
        literal = f"'{value}'" if isinstance(value, datetime | str) else value
        wanted = [other for other in rows if other[column] == value]
        if literal is None:
            self.check(name, wanted, f"{column} IS NULL", pl.col(column).is_null())
        else:
            self.check(name, wanted, f"{column} >= {literal} AND {column} <= {literal}", pl.col(column) == value)

    def check(self, name, expected, condition, of_polars):
        path = str(self.folder / "output" / name)
        of_deltalake = QueryBuilder().register("t", DeltaTable(path)).execute(f"SELECT * FROM t WHERE {condition}")
        readers = {
            "deltalake": pa.table(of_deltalake.read_all()),
            "Polars": pl.scan_delta(path).filter(of_polars).collect().to_arrow(),
            "Sail": sail()[1].read.format("delta").load(path).where(condition).toArrow(),
        }
        for reader, rows in readers.items():
            found, wanted = bag(rows.to_pylist()), bag(expected)
            assert found == wanted, f"{reader}, {name} where {condition}: lacks {wanted - found}, has {found - wanted}"
