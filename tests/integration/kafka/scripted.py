"""A Kafka broker on loopback whose one partition is a JSON file, read anew for each request.

It has what Tansu and rdkafka's mock cluster lack: aborted transactions, compaction, retention, TLS and SASL.

The file has `end` and `batches`, and may have `start`; `first_end`, the end until offset 0 is fetched; `silent_at`, the
offset that is never served; and `fetch_error` and `group_error`, the codes to refuse with. A batch has `offsets` and
`millis`, and may have `span`, its first and last offset before compaction; `appended`, its time of arrival;
`producer`, which makes it part of a transaction; and `marker`, "commit" or "abort".
"""

import argparse
import hashlib
import hmac
import json
import socket
import ssl
import struct
import sys
import threading
import time
from base64 import b64decode, b64encode
from collections.abc import Generator
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

PRODUCE, FETCH, LIST_OFFSETS, METADATA, COMMIT, COORDINATOR, HANDSHAKE, VERSIONS, LOG_IN = 0, 1, 2, 3, 8, 10, 17, 18, 36
# The client takes the latest. These are the first that have transactions, and the simplest.
LATEST = {PRODUCE: 3, FETCH: 4, LIST_OFFSETS: 2, METADATA: 1, COMMIT: 2, COORDINATOR: 0}
LATEST |= {HANDSHAKE: 1, VERSIONS: 0, LOG_IN: 0}
OUT_OF_RANGE, UNSUPPORTED_VERSION, LOGIN_FAILED = 1, 35, 58
START_FETCHED = threading.Event()
HANG_UPS = threading.Semaphore(4)
Json = dict[str, Any]


def pack(layout: str, *values: int) -> bytes:
    return struct.pack(f">{layout}", *values)


def text(value: str) -> bytes:
    return pack("h", len(value)) + value.encode()


def sized(value: bytes) -> bytes:
    return pack("i", len(value)) + value


def array(*items: bytes) -> bytes:
    return pack("i", len(items)) + b"".join(items)


def varint(value: int) -> bytes:
    """Of a number that is not negative."""
    rest, out = value << 1, b""
    while rest > 0x7F:
        rest, out = rest >> 7, out + bytes([rest & 0x7F | 0x80])
    return out + bytes([rest])


def crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def span(batch: Json) -> list[int]:
    return batch.get("span") or [batch["offsets"][0], batch["offsets"][-1]]


def encode(batch: Json) -> bytes:
    first, last = span(batch)
    records = []
    for offset in batch["offsets"]:
        key, value = b"key", json.dumps({"n": offset}).encode()
        if "marker" in batch:
            key, value = pack("hh", 0, batch["marker"] == "commit"), pack("hi", 0, 0)
        record = b"\0\0" + varint(offset - first) + varint(len(key)) + key + varint(len(value)) + value + b"\0"
        records.append(varint(len(record)) + record)
    attributes = 0x08 * ("appended" in batch) | 0x10 * ("producer" in batch) | 0x20 * ("marker" in batch)
    times = batch["millis"], batch.get("appended", batch["millis"])
    body = pack("hiqqqhi", attributes, last - first, *times, batch.get("producer", -1), 0, 0) + array(*records)
    return pack("q", first) + sized(pack("ibI", 0, 2, crc32c(body)) + body)


def transactions(log: Json) -> tuple[int, int, list[tuple[int, int, int]]]:
    """The end, the end before any open transaction, and each aborted one's producer, first and last offset."""
    end = log["end"] if START_FETCHED.is_set() else log.get("first_end", log["end"])
    begun: dict[int, int] = {}
    aborted = []
    for batch in (batch for batch in log["batches"] if "producer" in batch):
        first = begun.setdefault(batch["producer"], span(batch)[0])
        if "marker" in batch:
            del begun[batch["producer"]]
        if batch.get("marker") == "abort":
            aborted.append((batch["producer"], first, span(batch)[1]))
    return end, min([end, *begun.values()]), aborted


def of_partition(answer: bytes) -> bytes:
    return array(text("events") + array(pack("i", 0) + answer))


def fetch(log: Json, request: bytes) -> bytes:
    """One batch at a time."""
    committed_only, (offset,) = request[16], struct.unpack(">q", request[-12:-4])
    if offset == 0:
        START_FETCHED.set()
    end, stable, aborted = transactions(log)
    limit = stable if committed_only else end
    due = [batch for batch in log["batches"] if offset <= span(batch)[1] < limit and offset != log.get("silent_at")][:1]
    time.sleep(0 if due else 0.02)
    error = log.get("fetch_error", 0) if log.get("start", 0) <= offset <= end else OUT_OF_RANGE
    listed = [pack("qq", producer, first) for producer, first, last in aborted if committed_only and last >= offset]
    records = b"" if error else b"".join(map(encode, due))
    return pack("i", 0) + of_partition(pack("hqq", error, end, stable) + array(*listed) + sized(records))


def answer(kind: int, request: bytes, log: Json, port: int) -> bytes:
    broker = pack("i", 1) + text("127.0.0.1") + pack("i", port)
    if kind == METADATA:
        partition = pack("hii", 0, 0, 1) + array(pack("i", 1)) * 2
        topic = pack("h", 0) + text("events") + b"\0" + array(partition)
        return array(broker + pack("h", -1)) + pack("i", 1) + array(topic)
    if kind == LIST_OFFSETS:
        end, stable, _ = transactions(log)
        offset = log.get("start", 0) if request.endswith(pack("q", -2)) else stable if request[4] else end
        return pack("i", 0) + of_partition(pack("hqq", 0, -1, offset))
    if kind == COORDINATOR:
        return pack("h", log.get("group_error", 0)) + broker
    return of_partition(pack("h", 0)) if kind == COMMIT else fetch(log, request)


def log_in(mechanism: str, password: bytes) -> Generator[tuple[bytes, bool], bytes, None]:
    """Is sent each token, and gives its answer and whether the client is now in. It ends to refuse."""
    token = yield b"", False
    if mechanism == "PLAIN":
        if token == b"\0user\0" + password:
            yield b"", True
        return
    digest, first = f"sha{mechanism[-3:]}", token.removeprefix(b"n,,")
    challenge = b"r=" + first.split(b",r=")[1] + b"broker,s=" + b64encode(b"salt") + b",i=4096"
    final, proof = (yield challenge, False).split(b",p=")
    salted, said = hashlib.pbkdf2_hmac(digest, password, b"salt", 4096), b",".join([first, challenge, final])
    key = hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, key).digest(), said, digest)
    if b64decode(proof) == bytes(a ^ b for a, b in zip(key, signature, strict=True)):
        yield b"v=" + b64encode(hmac.digest(hmac.digest(salted, b"Server Key", digest), said, digest)), True


def serve(client: socket.socket, args: argparse.Namespace, tls: ssl.SSLContext | None) -> None:
    port, admitted = client.getsockname()[1], args.password is None
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError), tls.wrap_socket(client, server_side=True) if tls else client as stream:
        incoming = stream.makefile("rb")
        while length := incoming.read(4):
            frame = BytesIO(incoming.read(int.from_bytes(length)))
            kind, version, number, name_length = struct.unpack(">hhih", frame.read(10))
            request = frame.read()[max(name_length, 0) :]
            if kind == {"handshake": HANDSHAKE, "login": LOG_IN}.get(args.hang_up) and HANG_UPS.acquire(blocking=False):
                return
            if kind == VERSIONS:
                ranges = (pack("hhh", known, 0, latest) for known, latest in LATEST.items())
                reply = pack("h", UNSUPPORTED_VERSION if version else 0) + array(*ranges)
            elif kind == HANDSHAKE:
                steps = log_in(request[2:].decode(), args.password.encode())
                next(steps)
                reply = pack("h", 0) + array(request)
            elif kind == LOG_IN:
                try:
                    token, admitted = steps.send(request[4:])
                    reply = pack("hh", 0, -1) + sized(token)
                except StopIteration:
                    reply = pack("h", LOGIN_FAILED) + text("Invalid username or password") + sized(b"")
            elif admitted:
                reply = answer(kind, request, json.loads(args.log.read_text()), port)
            else:
                return
            stream.sendall(sized(pack("i", number) + reply))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    for flag in ("--tls-cert", "--tls-key", "--tls-ca", "--password"):
        parser.add_argument(flag)
    parser.add_argument("--hang-up", choices=["handshake", "login"], help="at this step, the first four times")
    args, tls = parser.parse_args(), None
    if args.tls_cert:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(args.tls_cert, args.tls_key)
        if args.tls_ca:
            tls.load_verify_locations(args.tls_ca)
            tls.verify_mode = ssl.CERT_REQUIRED
    with socket.create_server(("127.0.0.1", 0)) as server:
        print(f"listening on 127.0.0.1:{server.getsockname()[1]}", file=sys.stderr, flush=True)
        while True:
            threading.Thread(target=serve, args=(server.accept()[0], args, tls), daemon=True).start()


if __name__ == "__main__":
    main()
