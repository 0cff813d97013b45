"""Does to a Delta table what other programs would: `lake.py FOLDER EXPRESSION` prints its value as JSON."""

import json
import os
import random
import struct
import sys
import time
import uuid
import zlib
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder, write_deltalake

FOLDER = sys.argv[1]
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def table(version=None):
    return DeltaTable(FOLDER, version=version)


def in_order(rows):
    return sorted(rows, key=lambda row: [(value is not None, value) for value in row])


def query(sql, version=None):
    found = pa.table(QueryBuilder().register("t", table(version)).execute(sql).read_all())
    return in_order(list(row.values()) for row in found.to_pylist())


def rows(columns, version=None):
    """As both deltalake and Polars read them."""
    found = query(f"SELECT {columns} FROM t", version)
    of_polars = pl.scan_delta(FOLDER, version=version).select(columns.split(", ")).collect().rows()
    assert in_order(map(list, of_polars)) == found, (of_polars, found)
    return found


def with_value_of(column, n):
    """The `n` of the rows that have the same value as the row with this `n`, by three readers that skip files."""
    value = next(row[column] for row in table().to_pyarrow_table().to_pylist() if row["n"] == n)
    of_polars = (pl.scan_delta(FOLDER, use_pyarrow=way).filter(pl.col(column) == value) for way in (False, True))
    of_pyarrow = table().to_pyarrow_table(filters=[(column, "=", value)])["n"].to_pylist()
    return [of_pyarrow, *(rows.collect()["n"].to_list() for rows in of_polars)]


def write(records, **options):
    write_deltalake(FOLDER, pa.Table.from_pylist(records), **{"mode": "append"} | options)


def merge(records):
    merger = table().merge(pa.Table.from_pylist(records), "t.id = s.id", source_alias="s", target_alias="t")
    merger.when_matched_update_all().when_not_matched_insert_all().execute()


def compact():
    """Returns how many files that has removed for good."""
    table().optimize.compact()
    return vacuum()


def vacuum():
    return len(table().vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False, full=True))


def commit(*actions):
    log = Path(FOLDER, "_delta_log")
    log.mkdir(parents=True, exist_ok=True)
    version = max((int(file.name[:20]) for file in log.glob("0*.json")), default=-1) + 1
    (log / f"{version:020}.json").write_text("".join(json.dumps(action) + "\n" for action in actions))


def require(reader_features, writer_features):
    features = {"readerFeatures": reader_features, "writerFeatures": reader_features + writer_features}
    commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})


def z85(data):
    words = struct.unpack(f">{len(data) // 4}I", data)
    return "".join(Z85[word // 85**place % 85] for word in words for place in range(4, -1, -1))


def deletion_vector(deleted, is_inline):
    """One Roaring bitmap with one array container, in the portable form."""
    header = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(deleted) - 1, 16)
    bitmap = header + struct.pack(f"<{len(deleted)}H", *deleted)
    sizes = {"sizeInBytes": len(bitmap), "cardinality": len(deleted)}
    if is_inline:
        return {"storageType": "i", "pathOrInlineDv": z85(bitmap + bytes(-len(bitmap) % 4))} | sizes
    name = uuid.uuid4()
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    Path(FOLDER, f"deletion_vector_{name}.bin").write_bytes(framed)
    return {"storageType": "u", "pathOrInlineDv": z85(name.bytes), "offset": 1} | sizes


def mapped(name, kind, number):
    metadata = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
    return {"name": name, "type": kind, "nullable": True, "metadata": metadata}


def forge(mode):
    """Two partitions of ten rows, whose ids are 0 to 19. Those of 1, 2, 9 and 10 are deleted.

    The files know the columns by other names, have one that is dropped, and lack one that was added.
    """

    def stored(number, kind):
        # By id, a file's names must not matter.
        name = f"col-{number}" if mode == "name" else f"other-{number}"
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    item = {"type": "struct", "fields": [mapped("sku", "string", 4)]}
    items = {"type": "array", "elementType": item, "containsNull": True}
    fields = [
        mapped("id", "long", 1),
        mapped("part", "string", 2),
        mapped("items", items, 3),
        mapped("added", "long", 6),
    ]
    configuration = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "6"}
    metadata = {
        "id": str(uuid.uuid4()),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": ["part"],
        "configuration": configuration | {"delta.enableDeletionVectors": "true"},
    }
    features = ["columnMapping", "deletionVectors"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features}
    actions = [{"protocol": protocol}, {"metaData": metadata}]
    schema = pa.schema(
        [stored(1, pa.int64()), stored(3, pa.list_(pa.struct([stored(4, pa.string())]))), stored(5, pa.string())]
    )
    for first, part, deleted in [(0, "a/b", [1, 2, 9]), (10, None, [0])]:
        ids, file = list(range(first, first + 10)), Path(FOLDER, f"{first:02}", "rows.parquet")
        file.parent.mkdir(parents=True)
        pq.write_table(
            pa.table([ids, [[(f"s{n}",)] for n in ids], ["dropped"] * 10], schema=schema), file, row_group_size=4
        )
        added = {"path": f"{first:02}/rows.parquet", "partitionValues": {"col-2": part}, "size": file.stat().st_size}
        added |= {"modificationTime": 0, "dataChange": True, "stats": json.dumps({"numRecords": 10})}
        actions.append({"add": added | {"deletionVector": deletion_vector(deleted, is_inline=part is None)}})
    commit(*actions)


def watch(last):
    """Reads until the table has the number `last`. Each of its versions has one number, in twelve rows."""
    seen = set()
    while last not in seen:
        found = query("SELECT n FROM t")
        assert len(found) == 12 and found[0] == found[-1], found
        seen.add(found[0][0])
        time.sleep(random.random() / 2)
    return len(seen)


print(json.dumps(eval(sys.argv[2]), default=str), flush=True)
# The readers' threads may abort a Python that shuts down.
os._exit(0)
