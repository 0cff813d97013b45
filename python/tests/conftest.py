"""The tests use the installed wheel, from folders outside the checkout. `./test --python` builds it and runs them."""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
# Far longer than any test needs. It turns a hang into a failure.
PATIENCE = 300

SHOP = """
name = "shop"
input = "data"
output = "output"

[params]
least = 0

[sources.orders]
partition_by_date = ["year", "month", "day"]
max_rejected_percent = 50
columns = { id = "int", amount = "decimal(8,2)", note = { type = "text", optional = true } }
checks = { positive = "amount > 0" }

[tables.sales]
partition_by = ["year", "month", "day"]
sql = "SELECT * FROM orders WHERE amount >= $least"

[tables.daily]
file = "daily.csv"
sql = "SELECT day, count(*) AS sales FROM sales GROUP BY day ORDER BY day"
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(("THRESHER_", "AWS_", "OTEL_", "AIRFLOW", "TRACEPARENT", "PYTHONPATH")):
            monkeypatch.delenv(name)


@pytest.fixture
def shop():
    """A job with two days of orders, of which one is rejected."""
    orders("2024-03-01", "1,10.50,", "2,4.00,", "3,-1,<script>alert(1)</script>")
    orders("2024-03-02", "4,7.25,größe")
    return write("job.toml", SHOP)


@pytest.fixture
def wheel(request):
    return Path(request.config.getoption("--wheel"))


def pytest_addoption(parser):
    parser.addoption("--wheel", required=True, help="the wheel that is installed here")
    parser.addoption("--airflow", required=True, help="a virtual environment with Airflow and that wheel")
    parser.addoption("--oldest-airflow", required=True, help="a virtual environment with Airflow 3.0")


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def orders(day, *lines):
    write(f"data/orders/{day}/orders.csv", "\n".join(["id,amount,note", *lines, ""]))


def example(name):
    return Path(shutil.copytree(REPOSITORY / "examples" / name, name, ignore=shutil.ignore_patterns("output")))


def run(*command, code=0, **options):
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False, **options)
    assert ended.returncode == code, f"{command}\n{ended.stdout}\n{ended.stderr}"
    return ended


def wait_until(is_so):
    deadline = time.monotonic() + PATIENCE
    while not is_so():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


class Cluster:
    def __init__(self):
        self.processes = []

    def start(self, program, *arguments, until):
        log = Path(f"{program}.log")
        with log.open("w") as stderr:
            self.processes.append(subprocess.Popen([Path(sys.executable).parent / program, *arguments], stderr=stderr))
        wait_until(lambda: re.search(until, log.read_text()) or self.processes[-1].poll() is not None)
        found = re.search(until, log.read_text())
        assert found, log.read_text()
        return found[1]

    def add_worker(self):
        self.start("worker", "--coordinator", self.url, until="(joined)")


@pytest.fixture
def cluster():
    """The wheel's coordinator, without a worker."""
    cluster = Cluster()
    try:
        cluster.url = cluster.start("coordinator", "serve", "--listen=127.0.0.1:0", until=r"listening on (\S+)\n")
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()
