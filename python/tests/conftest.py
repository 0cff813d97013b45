"""The tests use the installed wheel, from folders outside the checkout. `./test --python` builds it and runs them."""

import os
import shutil
import subprocess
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
