import pytest

import thresher

JOB = """
name = "days"
input = "data"
output = "output"
params.factor = 1
env.double.params.factor = 2
sources.s = { partition_by_date = ["y", "m", "d"], columns.n = "int" }
tables.t = { key = "d", sql = "SELECT d, n * $factor AS n FROM s" }
tables.other.sql = "SELECT count(*) AS n FROM s"
tests.once = { given.s = [{ n = 3 }], expect.t = [{ n = 3 }] }
"""


@pytest.fixture
def days(tmp_path):
    for day in (1, 2, 3):
        (tmp_path / f"data/s/2024-01-0{day}").mkdir(parents=True)
        (tmp_path / f"data/s/2024-01-0{day}/a.csv").write_text(f"n\n{day}\n")
    (tmp_path / "days.toml").write_text(JOB)
    return tmp_path / "days.toml"


def values(job, name="t"):
    return sorted(thresher.query(job, f"SELECT n FROM {name}")["n"].to_pylist())


def test_a_job_is_tested_and_previewed(days):
    assert thresher.test(days) == [thresher.TestResult("once", True, None)]
    assert "+ { n = 6 }" in thresher.test(days, "once", env="double")[0].message
    assert values(days, "s") == [1, 2, 3]
    thresher.submit(days)
    report = thresher.submit(days, env="double", select="t", dry_run=True)
    assert {name: table.diff for name, table in report.tables.items()} == {"t": thresher.Diff(0, 0, 3, {"n": 3})}
    with pytest.raises(thresher.UsageError, match="no table"):
        thresher.submit(days, select=[])


def test_history_is_changed_and_verified(days):
    thresher.submit(days)
    thresher.prune(days, "2024-01-02")
    thresher.drop(days, "s", {"date": "2024-01-03"})
    assert values(days) == [2]
    thresher.rollback(days)
    assert values(days) == [2, 3]
    next((days.parent / "output/t").glob("*.parquet")).write_bytes(b"damaged")
    with pytest.raises(thresher.RunError):
        thresher.verify(days)
    thresher.repair(days)
    thresher.verify(days)
    assert values(days) == [2, 3]
    with pytest.raises(TypeError, match="ouput"):
        thresher.rollback(days, ouput="elsewhere")
