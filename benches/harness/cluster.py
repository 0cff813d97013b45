"""Starts a coordinator and its workers on loopback, for as long as one run takes."""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from harness.case import Command, Setup
from harness.failure import BenchmarkError

PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Cluster:
    url: str
    coordinator_pid: int
    worker_pids: Sequence[int]

    def coordinator_cpu_seconds(self) -> float:
        return cpu_seconds(self.coordinator_pid)

    def cpu_seconds(self) -> float:
        return sum(map(cpu_seconds, [self.coordinator_pid, *self.worker_pids]))


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def pinned(cores: Sequence[int], command: Command) -> Command:
    return ["taskset", "--cpu-list", ",".join(map(str, sorted(set(cores)))), *command]


@contextmanager
def process(command: Command, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as file, subprocess.Popen(command, stdout=file, stderr=file) as child:
        try:
            yield child
        finally:
            child.terminate()


def patiently(what: str, log: Path) -> Iterator[None]:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        yield
        time.sleep(0.05)
    raise BenchmarkError(f"{what} did not start:\n{log.read_text()}")


@contextmanager
def started(setup: Setup, cores: Sequence[int], scratch: Path) -> Iterator[Cluster]:
    """One worker of one slot for each entry of `cores`, pinned to it. The coordinator may use only those cores."""
    coordinator = setup.bin_dir / "coordinator"
    with TemporaryDirectory(dir=scratch) as folder, ExitStack() as stack:
        log = Path(folder) / "cluster.log"
        pid = stack.enter_context(process(pinned(cores, [coordinator, "serve", "--listen", "127.0.0.1:0"]), log)).pid
        urls = (re.search(r"listening on (\S+)\n", log.read_text()) for _ in patiently("the coordinator", log))
        url = next(filter(None, urls))[1]
        worker: Command = [setup.bin_dir / "worker", "--coordinator", url, "--slots", "1", "--work-dir", folder]
        workers = [stack.enter_context(process(pinned([core], worker), log)).pid for core in cores]
        for _ in patiently("a worker", log):
            joined = json.loads(subprocess.check_output([coordinator, "workers", "--json", "--cluster", url]))
            if len(joined) == len(cores):
                break
        yield Cluster(url, pid, workers)
