"""Every row that ever arrived and that its user has not taken back, and the input files that hold them."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

# An id, and an amount as the file spells it.
Row = tuple[int, int | str]


def encode(name: str, rows: list[Row]) -> bytes:
    """A file in the format that its name says."""
    records = [{"id": key, "n": n} for key, n in rows]
    if name.endswith(".csv"):
        return ("id,n\n" + "".join(f"{key},{n}\n" for key, n in rows)).encode()
    if name.endswith(".jsonl"):
        return "".join(json.dumps(record) + "\n" for record in records).encode()
    if name.endswith(".json"):
        return json.dumps(records, indent=1).encode()
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"id": [key for key, _ in rows], "n": [str(n) for _, n in rows]}), sink)
    return sink.getvalue().to_pybytes()


@dataclass
class File:
    rows: list[Row]
    modified: int
    is_present: bool = True


@dataclass
class Day:
    folder: Path
    files: dict[str, File] = field(default_factory=dict)
    # Its files stay in the input, and count again once it gets a new or changed one.
    is_dropped: bool = False

    def names(self, is_present: bool) -> list[str]:
        return sorted(name for name, file in self.files.items() if file.is_present == is_present)

    def write(self, name: str, rows: list[Row]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_bytes(encode(name, rows))
        self.files[name] = File(rows, (self.folder / name).stat().st_mtime_ns)
        self.is_dropped = False

    def remove(self, name: str, keeps_rows: bool) -> None:
        (self.folder / name).unlink()
        self.files[name].is_present = False
        if not keeps_rows or self.is_dropped:
            del self.files[name]

    def rename(self, name: str, new_name: str) -> None:
        (self.folder / name).rename(self.folder / new_name)
        self.files[new_name] = self.files.pop(name)

    def restore(self) -> None:
        """Brings the expired files back, as a backup would."""
        for name in self.names(is_present=False):
            file = self.files[name]
            (self.folder / name).write_bytes(encode(name, file.rows))
            os.utime(self.folder / name, ns=(file.modified, file.modified))
            file.is_present = True

    def forget_expired(self) -> None:
        self.files = {name: file for name, file in self.files.items() if file.is_present}


@dataclass
class Ledger:
    sales: dict[int, Day] = field(default_factory=dict)
    dumps: dict[int, list[Row]] = field(default_factory=dict)
    names: list[tuple[int, str]] = field(default_factory=list)
    # The first day of sales that is not pruned.
    first_day: int = 1

    def arrived(self) -> list[tuple[int, str, int, int, str]]:
        """Each row of sales, with its day, its file and its position there."""
        days = ((number, day) for number, day in self.sales.items() if number >= self.first_day and not day.is_dropped)
        return [
            (number, name, position, key, str(n))
            for number, day in days
            for name, file in day.files.items()
            for position, (key, n) in enumerate(file.rows)
        ]
