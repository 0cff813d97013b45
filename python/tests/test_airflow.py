"""deploy/airflow, under a real Airflow."""

import contextlib
import json
import os
import shutil
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from conftest import REPOSITORY, SHOP, example, orders, run, wait_until, write


class Airflow:
    def __init__(self, venv, home):
        self.venv, self.home = Path(venv), home
        self.environment = {
            "PATH": os.defpath,
            "HOME": str(home),
            "AIRFLOW_HOME": str(home),
            "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
            "AIRFLOW__CORE__DEFAULT_TASK_RETRY_DELAY": "0",
        }
        shutil.copytree(REPOSITORY / "deploy/airflow", home / "dags")
        self.run("airflow", "db", "migrate")

    def run(self, program, *arguments, code=0, **settings):
        settings = {f"THRESHER_{name.upper()}": str(value) for name, value in settings.items()}
        return run(self.venv / "bin" / program, *arguments, code=code, env=self.environment | settings)

    def test(self, date, **options):
        """Runs the DAG, and gives its task's state and number of tries."""
        self.run("airflow", "dags", "test", "thresher_daily", date, **options)
        with contextlib.closing(sqlite3.connect(self.home / "airflow.db")) as database:
            return database.execute("SELECT state, try_number FROM task_instance ORDER BY end_date DESC").fetchone()


@pytest.fixture(scope="module")
def airflow(request, tmp_path_factory):
    return Airflow(request.config.getoption("--airflow"), tmp_path_factory.mktemp("airflow"))


def runs(output):
    reports = [json.loads(path.read_text()) for path in sorted(Path(output, "_runs").glob("*/report.json"))]
    return [(report["date"], report["status"]) for report in reports]


def test_each_date_publishes_the_days_up_to_it(airflow):
    recipes = example("recipes").resolve()
    settings = {"job": recipes / "job.toml", "input": (recipes / "data").rename("moved").resolve()}
    output = settings["output"] = Path("published").resolve()

    def days():
        return sorted("/".join(day.parts[-2:]) for day in output.glob("recipes/year=2019/*/*"))

    assert airflow.test("2019-11-29", **settings) == ("success", 1)
    assert days() == ["month=11/day=29"]
    first = (output / "report.csv").read_text().split()

    assert airflow.test("2019-12-01", **settings) == ("success", 1)
    assert days() == ["month=11/day=29", "month=11/day=30", "month=12/day=1"]
    assert runs(output) == [("2019-11-29", "succeeded"), ("2019-12-01", "succeeded")]
    assert first[1:] == ["easy,20.0", "medium,42.5", "hard,200.0"]
    assert (output / "report.csv").read_text().split()[1:] == ["easy,14.5", "medium,45.0", "hard,840.0"]


def test_a_gated_run_is_not_retried(airflow, shop):
    orders("2024-03-03", "5,-1,")
    assert airflow.test("2024-03-03", code=1, job=shop.resolve()) == ("failed", 1)
    assert runs("output") == [("2024-03-03", "gated")]


def test_a_wrong_job_file_is_not_retried(airflow, shop):
    assert airflow.test("2024-03-04", code=1, job=write(shop, SHOP + "wrong = 1").resolve()) == ("failed", 1)


def test_another_failure_is_retried(airflow, shop):
    shutil.rmtree("data")
    assert airflow.test("2024-03-05", code=1, job=shop.resolve()) == ("failed", 3)
    assert runs("output") == [("2024-03-05", "failed")] * 3


def clients_of(cluster):
    """The ids of the processes that submit to it."""
    found = set()
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            if f"--cluster={cluster.url}\0".encode() in path.read_bytes():
                found.add(int(path.parent.name))
    return found


def test_a_task_that_was_killed_follows_its_run_when_it_is_retried(airflow, shop, cluster):
    with ThreadPoolExecutor() as threads:
        task = threads.submit(airflow.test, "2024-03-06", job=shop.resolve(), cluster=cluster.url)
        wait_until(lambda: " started" in Path("coordinator.log").read_text() or task.done())
        (first,) = clients_of(cluster)
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: "with the same key" in Path("coordinator.log").read_text() or task.done())
        cluster.add_worker()
        assert task.result() == ("success", 2)
    assert runs("output") == [("2024-03-06", "succeeded")]


def test_the_dag_imports_on_the_first_airflow_3(request):
    python = Path(request.config.getoption("--oldest-airflow"), "bin/python")
    script = "import airflow, runpy, sys; print(airflow.__version__, runpy.run_path(sys.argv[1])['dag'].task_ids)"
    environment = {
        "AIRFLOW_HOME": str(Path.cwd()),
        "PYTHONPATH": str(REPOSITORY / "python"),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    printed = run(python, "-c", script, REPOSITORY / "deploy/airflow/thresher_daily.py", env=environment)
    assert printed.stdout.splitlines()[-1] == "3.0.0 ['submit']"


NEXT_RUNS = """
import runpy, sys
from airflow.serialization.serialized_objects import DagSerialization as stored
dag = stored.deserialize_dag(stored.serialize_dag(runpy.run_path(sys.argv[1])["dag"]))
info = None
for _ in range(3):
    info = dag.next_dagrun_info(last_automated_run_info=info)
    print("due", info.logical_date.isoformat())
"""


def test_a_first_day_is_caught_up_from(airflow):
    printed = airflow.run("python", "-c", NEXT_RUNS, airflow.home / "dags/thresher_daily.py", first_day="2024-02-28")
    due = [line.split()[1] for line in printed.stdout.splitlines() if line.startswith("due ")]
    assert due == [f"2024-{day}T02:15:00+00:00" for day in ("02-28", "02-29", "03-01")]
