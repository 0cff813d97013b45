"""The wheel, as someone without the checkout gets it."""

import json
import re
import sys
import tomllib
from pathlib import Path

from conftest import REPOSITORY, example, run, write

import thresher

PROGRAMS = Path(sys.executable).parent
SUBMIT = "import thresher; print(thresher.submit('crops/job.toml').sources['crop_yield'].rejected)"


def install(wheel, python, *options):
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", "--no-deps", *options, wheel)


def test_the_main_job_runs_in_a_clean_virtual_environment(wheel):
    expected = json.loads((example("crops") / "expected.json").read_text())
    run(sys.executable, "-m", "venv", "--without-pip", "clean")
    install(wheel, "clean/bin/python")
    bare = {"PATH": str(Path("clean/bin").resolve())}

    report = json.loads(run("thresher", "run", "crops/job.toml", "--output=first", "--json", env=bare).stdout)
    assert {name: table["rows"] for name, table in report["tables"].items()} == expected["tables"]
    version = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert run("worker", "--version", env=bare).stdout == f"worker {version}\n"
    assert wheel.name.startswith(f"thresher-{version}-py3-none-")

    # The environment is not activated, and another program of that name comes first.
    write("other/coordinator", "#!/bin/sh\nexit 9\n").chmod(0o755)
    assert run("clean/bin/python", "-c", SUBMIT, env={"PATH": "other"}).stdout == "14\n"


def test_it_runs_from_a_target_folder(wheel):
    example("crops")
    run(sys.executable, "-m", "venv", "--without-pip", "clean")
    install(wheel, "clean/bin/python", "--target=packages")
    assert run("clean/bin/python", "-c", SUBMIT, env={"PYTHONPATH": "packages"}).stdout == "14\n"


def test_these_tests_use_the_wheel_and_meet_its_requirements():
    assert Path(thresher.__file__).is_relative_to(sys.prefix)
    assert re.search("^Requires: pyarrow$", run(sys.executable, "-m", "pip", "show", "thresher").stdout, re.MULTILINE)
    run(sys.executable, "-m", "pip", "check")


def test_a_type_checker_sees_its_types():
    write("use.py", "import thresher\nrows: str = thresher.submit('job.toml').sources['s'].read\n")
    found = run(sys.executable, "-m", "mypy", "--strict", "use.py", code=1).stdout
    assert 'expression has type "int", variable has type "str"' in found
    assert "Found 1 error" in found


def test_its_two_programs_make_a_cluster(shop, cluster):
    cluster.add_worker()
    report = thresher.submit(shop, cluster=[cluster.url])
    assert report.tables["sales"].rows == 3
    assert {task["worker"] for task in report.json["tasks"]} - {"local"}
    assert report.run in report.html()
