"""Landing a topic of recipes from a Kafka broker on this machine, beside a plain consumer of the same topic."""

import atexit
import json
import socket
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from confluent_kafka import KafkaError, Message, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from harness import BENCHES, REPOSITORY, cluster, programs
from harness.case import Case, Command, Contender, Setup
from harness.failure import BenchmarkError

TOPIC = "recipe_changes"
PARTITIONS = 3


@cache
def broker(source: Path) -> str:
    """Yields the address of a Tansu broker that holds the input as a topic, until the benchmark ends."""
    stack = ExitStack()
    atexit.register(stack.close)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, log = f"127.0.0.1:{port}", Path(stack.enter_context(TemporaryDirectory())) / "log"
    tansu = programs.installed("tansu")
    flags = [f"--{flag}=tcp://{address}" for flag in ("listener-url", "advertised-listener-url")]
    stack.enter_context(
        cluster.process(["env", "-i", tansu, "broker", "--storage-engine=memory://tansu/", *flags], log)
    )
    for _ in cluster.patiently("the Kafka broker", log):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            break
    admin = AdminClient({"bootstrap.servers": address})
    admin.create_topics([NewTopic(TOPIC, PARTITIONS, 1)])[TOPIC].result()
    produce(address, source)
    return address


def produce(address: str, source: Path) -> None:
    def check(error: KafkaError | None, _: Message) -> None:
        if error:
            raise BenchmarkError(f"the broker refused a message: {error}")

    producer = Producer({"bootstrap.servers": address, "linger.ms": 100, "on_delivery": check})
    for file in sorted(source.rglob("*.json")):
        day = datetime.strptime(file.parent.relative_to(source).as_posix(), "%Y/%m/%d").replace(tzinfo=UTC)
        with file.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                producer.produce(
                    TOPIC, line.strip(), partition=number % PARTITIONS, timestamp=int(day.timestamp()) * 1000
                )
                if number % 50_000 == 0:
                    producer.flush()
        producer.flush()


def summarise(folder: Path, output: Path) -> int:
    """Writes each day's number of lines and their checksum, by which the outputs are compared. Returns the total."""
    counts, sums = Counter[str](), Counter[str]()
    for file in folder.rglob("*.jsonl"):
        day = file.parent.relative_to(folder).as_posix()
        with file.open("rb") as lines:
            for line in lines:
                counts[day] += 1
                sums[day] += zlib.crc32(line)
    (output / "landed.csv").write_text("".join(f"{day},{counts[day]},#{sums[day]}\n" for day in sorted(counts)))
    return counts.total()


def contenders(setup: Setup) -> list[Contender]:
    notes: list[str] = []
    rates: dict[str, list[float]] = {}

    def record(name: str, messages: int, millis: int) -> None:
        rates.setdefault(name, []).append(messages * 1000 / max(millis, 1))
        figures = ", ".join(f"{name} {median(own):,.0f}" for name, own in rates.items())
        notes[:] = [f"Messages landed per second, without start-up: {figures}."]

    @contextmanager
    def thresher(source: Path, output: Path) -> Iterator[Command]:
        job = output.with_suffix(".toml")
        example = (REPOSITORY / "examples/recipes-kafka/job.toml").read_text()
        job.write_text(example.replace("127.0.0.1:19092", broker(source)))
        places: Command = ["--input", output, "--output", output / "_results"]
        # Days after --date are not processed, so the run lands every message and judges nothing.
        yield [setup.bin_dir / "coordinator", "submit", job, *places, "--date", "2000-01-01", "--json"]
        report = json.loads(next(output.glob("_results/_runs/*/report.json")).read_text())
        record("Thresher", summarise(output / "events" / TOPIC, output), report["sources"][TOPIC]["kafka"]["millis"])

    @contextmanager
    def consumer(source: Path, output: Path) -> Iterator[Command]:
        yield [sys.executable, BENCHES / "peers/plain_consumer.py", broker(source), TOPIC, output]
        record("the plain consumer", summarise(output, output), int((output / "_millis").read_text()))

    return [Contender("Thresher", thresher, notes=notes), Contender("Plain consumer", consumer)]


CASE = Case(
    name="kafka",
    job="recipes",
    rows=1_000_000,
    contenders=contenders,
    tables=[],
    csv_files=["landed.csv"],
    by_default=False,
)
