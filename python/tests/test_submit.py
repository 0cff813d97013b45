"""`submit`: its arguments, its report and its errors."""

import dataclasses
import datetime
import json
import pickle
import shutil
from decimal import Decimal
from html.parser import HTMLParser
from pathlib import Path

import pytest
from conftest import SHOP, example, orders, write

import thresher


def daily(output="output"):
    return Path(output, "daily.csv").read_text().split()[1:]


def test_the_report_is_the_one_that_is_stored():
    expected = json.loads((example("crops") / "expected.json").read_text())
    report = thresher.submit("crops/job.toml", threads=1, memory="1GiB")
    assert (report.job, report.status, report.error) == ("crop-production", "succeeded", None)
    assert {name: dataclasses.asdict(source) for name, source in report.sources.items()} == expected["sources"]
    assert report.tables["county_rollup"] == thresher.Table(rows=8, stored_rows=8, rebuilt=True, path="county_rollup")
    assert report.json == json.loads(Path(report.output, "_runs", report.run, "report.json").read_text())
    assert thresher.submit("crops/job.toml").partitions == thresher.Partitions(processed=0, skipped=2, frozen=0)
    assert thresher.submit("crops/job.toml", full_refresh=True).partitions.processed == 2


@pytest.mark.parametrize(
    "date",
    [
        "2024-03-01",
        datetime.date(2024, 3, 1),
        datetime.datetime(2024, 3, 1, 23, 59),
        datetime.datetime.fromisoformat("2024-03-02T01:00+02:00"),
    ],
)
def test_a_later_day_waits(shop, date):
    assert thresher.submit(shop, date=date).date == datetime.date(2024, 3, 1)
    assert daily() == ["1,2"]


def test_partitions_are_one_value_or_several(shop):
    orders("2024-03-03", "5,1,")
    thresher.submit(shop, partition={"date": "2024-03-02"})
    assert daily() == ["2,1"]
    thresher.submit(shop, output="several", partition={"date": [datetime.date(2024, 3, day) for day in (1, 3)]})
    assert daily("several") == ["1,2", "3,1"]


def test_each_type_of_parameter_arrives(shop):
    declared = "least = 0\nt = ''\nb = false\nf = 0.0\nm = 0.0\nd = 2000-01-01\nts = 2000-01-01T00:00:00\n"
    table = "[tables.given]\nfile = 'given.json'\nsql = 'SELECT $least i, $t t, $b b, $f f, $m m, $d d, $ts ts'"
    write(shop, SHOP.replace("least = 0\n", declared) + table)
    text = "--x='a b'; $(touch ran) \"é\"\n=,"
    moment = datetime.datetime.fromisoformat("2024-03-01T01:30:00+02:00")
    values = {"least": -5, "t": text, "b": True, "f": 1e-7, "m": Decimal("2.50"), "d": moment.date(), "ts": moment}
    thresher.submit(shop, params=values)
    [given] = json.loads(Path("output/given.json").read_text())
    assert given.pop("ts").startswith("2024-02-29T23:30:00")
    assert given == {"i": -5, "t": text, "b": True, "f": 1e-7, "m": 2.5, "d": "2024-03-01"}


def test_paths_may_begin_with_a_dash(shop):
    Path("data").rename("-i n")
    job = shop.rename("--help")
    report = thresher.submit(job, input="-i n", output=Path("--json"))
    assert daily("--json") == ["1,2", "2,1"]
    assert report.run in report.html()
    assert thresher.query(job, "-- a comment\nSELECT id FROM sales", output="--json").num_rows == 3


def test_progress_and_warnings_are_shown_unless_quiet(shop, capsys):
    write("data/orders/2024-03-01/empty.csv", "")
    report = thresher.submit(shop)
    shown = capsys.readouterr()
    assert (shown.out, f"warning: {report.warnings[0]}\n" in shown.err) == ("", True)
    assert thresher.submit(shop, output="second", quiet=True).warnings == report.warnings
    assert capsys.readouterr() == ("", "")


def test_a_gate_raises_with_the_report(shop, capsys):
    orders("2024-03-03", "5,-1,")
    with pytest.raises(thresher.GateError, match="a quality gate stopped the run") as raised:
        thresher.submit(shop)
    assert "error:" not in capsys.readouterr().err
    # A pool of processes pickles what its workers raise.
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.report.status, error.report.error) == ("gated", str(error))
    assert error.report.sources["orders"].checks == {"positive": 2}
    assert error.report.run in error.report.html()
    assert not Path("output/daily.csv").exists()
    [failed] = [check for check in error.report.checks if check.status == "failed"]
    assert (failed.subject, failed.name) == ("orders", "max_rejected_percent")
    assert thresher.query(shop, "SELECT * FROM rejected.orders", run=error.report.run).num_rows == 2
    with pytest.raises(thresher.GateError):
        thresher.submit(shop, ignore_gate=["positive"])
    assert thresher.submit(shop, ignore_gate="max_rejected_percent", output="other").tables["sales"].rows == 3
    assert thresher.submit(shop, ignore_gates=True).tables["sales"].rows == 3


def test_a_failure_raises_with_the_report(shop):
    shutil.rmtree("data")
    with pytest.raises(thresher.RunError, match="data/orders") as raised:
        thresher.submit(shop)
    assert raised.value.report.status == "failed"


def test_a_wrong_job_file_is_named_and_has_no_page(shop):
    write(shop, SHOP.replace("max_rejected", "max_rejcted"))
    with pytest.raises(thresher.UsageError, match=r"(?s)job.toml, line 11: .*max_rejected_percent") as raised:
        thresher.submit(shop)
    assert raised.value.report._repr_html_() is None
    with pytest.raises(thresher.ThresherError):
        raised.value.report.html()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"date": "tomorrow"}, "^invalid value 'tomorrow' for '--date"),
        ({"threads": -1}, "^invalid value '-1' for '--threads"),
        ({"threads": 0}, "^invalid value '0' for '--threads"),
        ({"memory": "lots"}, "^invalid value 'lots' for '--memory"),
        ({"params": {"lest": 1}}, "did you mean `least`"),
        ({"params": {"least": None}}, "`least` cannot be None"),
        ({"params": {"least": [1]}}, r"`least` cannot be \[1\]"),
        ({"params": {"least=1": ""}}, "`least=1` is not a name"),
        ({"params": {"least": "\0"}}, "null byte"),
        ({"params": {"least": "1" * 3_000_000}}, "longer than the system allows"),
        ({"partition": {"date": []}}, "`date` has no values"),
    ],
)
def test_a_wrong_call_runs_nothing(shop, arguments, message, monkeypatch):
    monkeypatch.setenv("THRESHER_LOG_FORMAT", "json")
    with pytest.raises(thresher.UsageError, match=message):
        thresher.submit(shop, **arguments)
    assert not Path("output").exists()


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.found = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


def test_a_notebook_gets_the_runs_own_page_in_a_sandbox(shop, monkeypatch):
    report = thresher.submit(shop)
    stored = Path("output/_runs", report.run, "report.html").read_text()
    thresher.submit(shop)
    monkeypatch.chdir("data")
    assert report.html() == stored
    [(tag, frame)] = Tags(report._repr_html_()).found
    assert (tag, frame["sandbox"]) == ("iframe", None)
    before, base, after = frame["srcdoc"].partition('<base href="about:srcdoc">')
    assert base
    assert before + after == stored
