"""Tests the benchmark itself: it refuses damaged outputs, and measures the program and not itself.

Run as `benches/run --self-test`. DuckDB stands in for Thresher, so no build is needed.
"""

import datetime
import shutil
import sys
import tempfile
import unittest
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import duckdb

from cases import CASES, daily
from harness import inputs, programs, results, rounds
from harness.case import Command, Contender, MemoryTarget, TimeTarget
from harness.failure import BenchmarkError
from harness.measure import Sample, measure, output_size

FIELDS = "field_level_production/harvest_year=2020"
MB = 1_000_000
DAILY_ROWS = 1000
TEN_DAYS = ["--days=10"]
Damage = Callable[[Path], object]


def rewrite(folder: str, query: str) -> Damage:
    """Replaces a folder's rows, which the query reads as `stored`."""

    def damage(output: Path) -> None:
        with duckdb.connect() as db:
            db.read_parquet(f"{output / folder}/*.parquet", hive_partitioning=False).to_table("stored")
            shutil.rmtree(output / folder)
            (output / folder).mkdir()
            db.sql(query).write_parquet(f"{output / folder}/data.parquet")

    return damage


class Agreement(unittest.TestCase):
    scratch: Path

    @classmethod
    def setUpClass(cls) -> None:
        cls.scratch = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))

    def compare(self, job: str, damage: Damage) -> None:
        """Runs a case between two copies of DuckDB's output, the second one damaged."""
        rows, options = (DAILY_ROWS, TEN_DAYS) if CASES[job].oracle else (20_000, [])
        source, good = inputs.generated(self.scratch, job, rows, 0.0, options), self.scratch / job
        if not good.exists():
            with programs.duckdb(job).stage(source, good) as command:
                measure(command, good)

        def copy(name: str, change: Damage) -> Contender:
            @contextmanager
            def stage(_: Path, output: Path) -> Iterator[Command]:
                change(shutil.copytree(good, output))
                yield ["true"]

            return Contender(name, stage)

        contenders = [copy("good", lambda _: None), copy("damaged", damage)]
        case = CASES[job]
        if case.oracle:
            case = replace(case, oracle=contenders.pop(0))
        rounds.run(case, [(contender, source) for contender in contenders], self.scratch, runs=1)

    def refuses(self, job: str, damage: Damage, message: str) -> None:
        with self.assertRaisesRegex(BenchmarkError, message):
            self.compare(job, damage)

    def test_order_does_not_matter(self) -> None:
        self.compare("crops", rewrite(FIELDS, "FROM stored ORDER BY land_id DESC"))

    def test_lost_row(self) -> None:
        self.refuses("crops", rewrite(FIELDS, "FROM stored OFFSET 1"), "harvest_year=2020: rows")

    def test_lost_partition(self) -> None:
        self.refuses("crops", lambda output: shutil.rmtree(output / FIELDS), "against absent")

    def test_lost_column(self) -> None:
        self.refuses("recipes", rewrite("current_recipes", "SELECT * EXCLUDE (url) FROM stored"), "cannot read")

    def test_one_changed_text(self) -> None:
        query = "SELECT * REPLACE (if(rowid = 0, 'rye', crop_name) AS crop_name) FROM stored"
        self.refuses("crops", rewrite(FIELDS, query), "checksum")

    def test_one_changed_number(self) -> None:
        query = "SELECT * REPLACE (crop_production + (rowid = 0)::INT AS crop_production) FROM stored"
        self.refuses("crops", rewrite(FIELDS, query), ": sum of crop_production")

    def test_numbers_in_the_wrong_rows(self) -> None:
        query = """SELECT * EXCLUDE (crop_production), moved AS crop_production
                   FROM stored POSITIONAL JOIN (SELECT crop_production AS moved FROM stored ORDER BY 1)"""
        self.refuses("crops", rewrite(FIELDS, query), "weighted sum of crop_production")

    def test_lost_rejected_row(self) -> None:
        damage = rewrite("rejected/crop_yield/harvest_year=2020", "FROM stored OFFSET 1")
        self.refuses("crops", damage, "rejected/crop_yield: rows")

    def test_order_of_lines_does_not_matter(self) -> None:
        self.compare("orders", rewrite("lines", "FROM stored ORDER BY sku"))

    def test_lost_order_line(self) -> None:
        self.refuses("orders", rewrite("lines", "FROM stored OFFSET 1"), "lines: rows")

    def test_one_shifted_instant(self) -> None:
        query = "SELECT * REPLACE (if(rowid = 0, placed + INTERVAL 1 HOUR, placed) AS placed) FROM stored"
        self.refuses("orders", rewrite("lines", query), "lines: checksum")

    def test_another_order_rejected(self) -> None:
        query = "SELECT * REPLACE (order_id + (rowid = 0)::INT AS order_id) FROM stored"
        self.refuses("orders", rewrite("rejected/orders", query), "rejected/orders: checksum")

    def test_changed_report(self) -> None:
        def damage(output: Path) -> None:
            report = output / "report.csv"
            report.write_text(report.read_text().replace("hard,", "hard,1"))

        self.refuses("recipes", damage, "report.csv: line 4, column 2")

    def test_stale_category(self) -> None:
        query = "SELECT * REPLACE (if(rowid = 0, 'Aisle 0', category) AS category) FROM stored"
        self.refuses("year", rewrite("sales/year=2024/month=1/day=9", query), "day=9: checksum")

    def test_order_of_versions_does_not_matter(self) -> None:
        self.compare("dumps", rewrite("versions", "FROM stored ORDER BY name"))

    def test_version_left_open(self) -> None:
        query = "SELECT * REPLACE (nullif(valid_to, DATE '2024-01-10') AS valid_to) FROM stored"
        self.refuses("dumps", rewrite("versions", query), "versions: checksum")


class OneMoreDay(unittest.TestCase):
    def setUp(self) -> None:
        self.scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def write(self, files: dict[str, str]) -> Path:
        for name, text in files.items():
            (self.scratch / "input" / name).parent.mkdir(parents=True, exist_ok=True)
            (self.scratch / "input" / name).write_text(text)
        return self.scratch / "input"

    def test_an_earlier_input_is_that_of_fewer_days(self) -> None:
        def contents(folder: Path) -> dict[Path, bytes]:
            files = {path.relative_to(folder): path for path in inputs.files(folder)}
            return {name: path.read_bytes() for name, path in files.items() if name.parts[0] != "earlier"}

        for job in ("year", "dumps"):
            ten, nine = (inputs.generated(self.scratch, job, DAILY_ROWS, 0.0, [f"--days={n}"]) for n in (10, 9))
            daily.link_input_as_of(datetime.date(2024, 1, 9), ten, self.scratch / job)
            self.assertEqual(contents(self.scratch / job), contents(nine))

    def test_a_run_leaves_the_stored_lock_alone(self) -> None:
        stored, output = self.write({"_thresher/lock": "before"}), self.scratch / "output"
        daily.restore(stored, output)
        (output / "_thresher/lock").write_text("after")
        self.assertEqual((stored / "_thresher/lock").read_text(), "before")

    def test_the_peers_key_holds_for_seven_days(self) -> None:
        def lines(*orders: int) -> str:
            return "order_id,line,customer,placed,sku,qty,price\n" + "".join(
                f"{order},1,5,2024-01-01 09:00:00,A,1,2.50\n" for order in orders
            )

        days = {"lines/2024-01-01.csv": lines(1, 2), "lines/2024-01-08.csv": lines(1), "lines/2024-01-09.csv": lines(2)}
        source = self.write({"products.csv": "sku,name,category,list_price\nA,Apple,Fruit,2.50\n", **days})
        output = self.scratch / "output"
        with programs.duckdb("year").stage(source, output) as command:
            measure(command, output)
        sales = duckdb.read_parquet(f"{output}/sales/**/*.parquet", hive_partitioning=True)
        self.assertEqual(sorted(sales.project("day, order_id").fetchall()), [(1, 1), (1, 2), (9, 2)])

    def test_targets(self) -> None:
        samples = {"late": [Sample(3, 400, 0), Sample(3, 600, 0), Sample(9, 400, 0)], "early": [Sample(1, 100, 0)]}
        self.assertRegex(results.verdict(TimeTarget("late", 3, "early"), samples), "Met")
        self.assertRegex(results.verdict(TimeTarget("late", 2, "early"), samples), "MISSED")
        self.assertRegex(results.verdict(MemoryTarget("early", 500), samples), "Met")
        self.assertRegex(results.verdict(MemoryTarget("late", 500), samples), "MISSED")


class Measurement(unittest.TestCase):
    def setUp(self) -> None:
        self.output = Path(self.enterContext(tempfile.TemporaryDirectory())) / "output"

    def peak(self, script: str) -> int:
        return measure([sys.executable, "-c", script], self.output).peak_bytes

    def test_peak_is_not_inherited(self) -> None:
        ballast = b"x" * (300 * MB)
        self.assertLess(self.peak("pass"), len(ballast) / 10)

    def test_peak_is_the_programs(self) -> None:
        self.assertAlmostEqual(self.peak(f"b'x' * {200 * MB}"), 200 * MB, delta=30 * MB)

    @unittest.skipUnless(sys.platform == "linux", "only Linux lets a process adopt orphans")
    def test_peak_includes_a_process_left_behind(self) -> None:
        self.assertGreater(self.peak(f"import os; os.fork() or b'x' * {200 * MB}"), 200 * MB)

    def test_failed_program(self) -> None:
        with self.assertRaisesRegex(BenchmarkError, "exit code 3"):
            self.peak("raise SystemExit(3)")

    def test_size_leaves_out_bookkeeping(self) -> None:
        for name in ("table/a.parquet", "rejected/s/a.parquet", "_runs/r/report.json", "_thresher/manifest"):
            (self.output / name).parent.mkdir(parents=True)
            (self.output / name).write_bytes(b"12345")
        self.assertEqual(output_size(self.output), 10)
