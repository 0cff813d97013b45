"""The crop job with input and output in an S3 server on this machine, beside the same on its disk."""

import json
import os
import socket
import subprocess
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pyarrow import fs

from cases import crops
from harness import cluster, programs
from harness.case import Command, Contender, Setup, TimeTarget

KEYS = {"AWS_ACCESS_KEY_ID": "bench", "AWS_SECRET_ACCESS_KEY": "bench"}
PORTS = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
FLAGS = """-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.peers=none -master.volumeSizeLimitMB=256
    -volume.max=100 -volume.preStopSeconds=0 -s3 -s3.port.iceberg=0""".split()  # noqa: SIM905


@contextmanager
def server(scratch: Path) -> Iterator[str]:
    """Yields the endpoint of a SeaweedFS server on loopback."""
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in PORTS]
    with TemporaryDirectory(dir=scratch) as folder, (log := Path(folder) / "log").open("wb") as file:
        command = [programs.installed("weed"), "server", f"-dir={folder}", *FLAGS]
        command += [f"-{flag}={port}" for flag, port in zip(PORTS, ports, strict=True)]
        with subprocess.Popen(command, cwd=folder, env=os.environ | KEYS, stdout=file, stderr=file) as weed:
            try:
                endpoint = f"http://127.0.0.1:{ports[0]}"
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                for _ in cluster.patiently("the S3 server", log):
                    with suppress(OSError), direct.open(f"{endpoint}/healthz"):
                        break
                yield endpoint
            finally:
                weed.kill()


def on_s3(setup: Setup) -> Contender:
    notes: list[str] = []

    @contextmanager
    def stage(source: Path, output: Path) -> Iterator[Command]:
        with server(output.parent) as endpoint:
            # Without this, pyarrow may ask a cloud's metadata service for its settings.
            os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
            store = fs.S3FileSystem(
                access_key="bench",
                secret_key="bench",
                region="us-east-1",
                endpoint_override=endpoint,
                allow_bucket_creation=True,
            )
            store.create_dir("bench")
            fs.copy_files(str(source), "bench/in", destination_filesystem=store)
            variables = [f"{name}={value}" for name, value in (KEYS | {"AWS_ENDPOINT": endpoint}).items()]
            yield ["env", *variables, *programs.submit(setup, crops.JOB, "s3://bench/in", "s3://bench/out")]
            for found in store.get_file_info(fs.FileSelector("bench/out", recursive=True)):
                if found.is_file:
                    target = output / found.path.removeprefix("bench/out/")
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(store.open_input_stream(found.path).readall())
        report = json.loads(next(output.glob("_runs/*/report.json")).read_text())
        notes.append(f"The run on S3 made {report['storage_requests']:,} requests.")

    return Contender("S3", stage, notes=notes)


def contenders(setup: Setup) -> list[Contender]:
    return [replace(programs.thresher(setup, crops.JOB), name="Disk"), on_s3(setup)]


CASE = replace(crops.CASE, name="s3", contenders=contenders, by_default=False, targets=[TimeTarget("S3", 2.5, "Disk")])
