"""Writes input files with other programs' writers: write.py CASE FOLDER."""

import datetime as dt
import io
import json
import lzma
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import xlsxwriter
from odf import opendocument, table, text

ORDERS = [
    {
        "id": n,
        "tags": ["a", " b "] if n % 2 else [],
        "address": {"town": f"T{n}"} if n % 3 else None,
        "items": [{"sku": f"s{k}", "qty": "x" if n == 7 else str(k + n)} for k in range(n % 4)],
        "prices": {"eur": n},
    }
    for n in range(1, 41)
]
ITEM = {"type": "record", "name": "item", "fields": [{"name": name, "type": "string"} for name in ["sku", "qty"]]}
ADDRESS = {"type": "record", "name": "address", "fields": [{"name": "town", "type": "string"}]}
ORDER_FIELDS = {
    "id": "long",
    "tags": {"type": "array", "items": "string"},
    "address": ["null", ADDRESS],
    "items": {"type": "array", "items": ITEM},
    "prices": {"type": "map", "values": "int"},
}


def avro(path, fields, records, **options):
    schema = {"type": "record", "name": "row", "fields": [{"name": n, "type": t} for n, t in fields.items()]}
    with path.open("wb") as file:
        fastavro.writer(file, schema, records, **options)


def orders(folder):
    """The same orders in each format."""
    (folder / "a.jsonl").write_text("".join(json.dumps(order) + "\n" for order in ORDERS))
    schema = pa.Table.from_pylist(ORDERS).schema.set(4, pa.field("prices", pa.map_(pa.string(), pa.int32())))
    pq.write_table(pa.Table.from_pylist(ORDERS, schema), folder / "a.parquet", row_group_size=7)
    avro(folder / "a.avro", ORDER_FIELDS, ORDERS, sync_interval=100)


def avro_types(folder):
    fields = {
        "codec": "string",
        "day": {"type": "int", "logicalType": "date"},
        "at": {"type": "long", "logicalType": "timestamp-micros"},
        "price": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        "x": "float",
        "kind": {"type": "enum", "name": "kind", "symbols": ["A", "B"]},
        "next": ["null", "row"],
    }
    at = dt.datetime(1969, 12, 31, 23, 59, 59, 500000, dt.UTC)
    for codec in ["null", "deflate", "snappy", "bzip2", "xz"]:
        row = {"codec": codec, "day": dt.date(2024, 2, 29), "at": at, "price": Decimal("-0.05"), "x": 167.14}
        row |= {"kind": "B", "next": None}
        avro(folder / f"{codec}.avro", fields, [row | {"next": row}], codec=codec)


def cut_avro(folder):
    avro(folder / "a.avro", ORDER_FIELDS, ORDERS, sync_interval=100)
    (folder / "a.avro").write_bytes((folder / "a.avro").read_bytes()[:-30])


def workbooks(folder):
    """One product from each writer, under a title, beside a sheet of notes."""
    names = ["Code", "Name", "Since", "At", "Price", "Took"]
    name, day, at = 'Pan, 9"\n<wide> & flat', dt.date(2024, 2, 29), dt.datetime(2024, 3, 1, 10, 30, 15)

    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Products")
    for row in [["Our products"], [], names, ["01001", name, day, at, 1.234, dt.timedelta(hours=25, minutes=30)]]:
        sheet.append(row)
    book.save(folder / "openpyxl.xlsx")

    with xlsxwriter.Workbook(folder / "xlsxwriter.xlsx", {"date_1904": True}) as book:
        sheet = book.add_worksheet("Products")
        sheet.write_row("B3", names)
        formats = ["00000", "General", "d/m/yy", "dd.mm.yyyy hh:mm", '"$"0.00', "[h]:mm"]
        for column, (value, code) in enumerate(zip([1001, name, day, at, 1.234, 25.5 / 24], formats, strict=True)):
            sheet.write(3, column + 1, value, book.add_format({"num_format": code}))

    def cell(shown, **typed):
        made = table.TableCell(**(typed or {"valuetype": "string"}))
        for line in shown.split("\n"):
            made.addElement(text.P(text=line))
        return made

    values = [
        cell("01001", valuetype="float", value=1001),
        cell(name),
        cell("29/2/24", valuetype="date", datevalue="2024-02-29"),
        cell("1.3.", valuetype="date", datevalue="2024-03-01T10:30:15"),
        cell("1,23 €", valuetype="currency", value=1.234),
        cell("25:30", valuetype="time", timevalue="PT25H30M00S"),
        table.TableCell(numbercolumnsrepeated=16000),
    ]
    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Products")
    for cells, repeats in [([table.TableCell()], 2), (map(cell, names), 1), (values, 1), ([table.TableCell()], 1e6)]:
        row = table.TableRow(numberrowsrepeated=int(repeats))
        for made in cells:
            row.addElement(made)
        sheet.addElement(row)
    document.spreadsheet.addElement(sheet)
    document.save(folder / "odfpy.ods")


def sheets(folder):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in {"Jan": [["id", "n"], [1, 10]], "Feb": [["n", "id"], [20, 2], ["=1+1", 3]]}.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")


def archives(folder):
    parquet = io.BytesIO()
    pq.write_table(pa.table({"id": [3], "n": [30]}), parquet)
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x/one.csv", "id,n\n1,10\n9,bad\n")
        archive.writestr("two.csv", "n;id\n20;2\n", zipfile.ZIP_BZIP2)
        archive.writestr("three.parquet", parquet.getvalue(), zipfile.ZIP_STORED)
        archive.writestr("__MACOSX/._two.csv", "id,n\n0,0\n")
    (folder / "b.jsonl.xz").write_bytes(lzma.compress(b'{"id": 4, "n": 40}\n'))
    (folder / "c.parquet.xz").write_bytes(lzma.compress(parquet.getvalue()))


def unpacked(folder):
    zipfile.ZipFile(folder / "a.zip").extractall(folder)


def archive_of(folder, *names):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for name in names:
            archive.writestr(name, "id\n1\n")


def twin_entries(folder):
    archive_of(folder, "a.csv", "a.csv")


def column_in_archive(folder):
    archive_of(folder, "id=5/a.csv")


def day_in_archive(folder):
    archive_of(folder, "2024-03-22/a.csv")


def cell_errors(folder):
    book = openpyxl.Workbook()
    for row in [("id", "name"), (1, "#REF!"), (2, "#DIV/0!"), (3, "#1")]:
        book.active.append(row)
    book.save(folder / "a.xlsx")


def damaged_archive(folder):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr("one.csv", "id,n\n1,10\n")
    (folder / "a.zip").write_bytes((folder / "a.zip").read_bytes().replace(b"1,10", b"1,11"))


def zip_bomb(folder):
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.csv", "w") as file:
        file.writelines(b"\n" * (1 << 20) for _ in range(300))


def xz_bomb(folder):
    (folder / "a.jsonl.xz").write_bytes(lzma.compress(b"x" * (1 << 20), preset=0) * 300)


def ods_bomb(folder):
    def row(repeats):
        return f'<table-row number-rows-repeated="{repeats}"><table-cell><p>id</p></table-cell></table-row>'

    with zipfile.ZipFile(folder / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", f'<table name="a">{row(1)}{row(10**12)}</table>')


def avro_bomb(folder):
    avro(folder / "a.avro", {"id": "string"}, [{"id": "x" * (130 << 20)}], codec="deflate")


def spark_legacy(folder):
    """Spark 2 counts 1 January of the years 1 and 1000 in the Julian calendar."""
    days = pa.array([-719164, -354280, 19000], pa.date32())
    times = pa.array([day * 86400_000_000 + 3600_000_000 for day in days.cast("int32").to_pylist()], "int64")
    rows = pa.table({"day": days, "at": times.cast(pa.timestamp("us", "UTC"))})
    rows = rows.append_column("days", pa.ListArray.from_arrays([0, 1, 2, 3], days))
    with pq.ParquetWriter(folder / "a.parquet", rows.schema, store_schema=False) as writer:
        writer.write_table(rows)
        writer.add_key_value_metadata({"org.apache.spark.legacyDateTime": ""})


def far_times(folder):
    times = pa.array([0, 2**63 - 1, -(2**63) + 1], pa.timestamp("us"))
    days = pa.array([0, 2**31 - 1, 0], pa.date32())
    pq.write_table(pa.table({"id": [1, 2, 3], "at": times, "day": days}), folder / "a.parquet")


def encrypted(folder):
    import duckdb

    key = "PRAGMA add_parquet_key('k', '0123456789112345')"
    copy = f"COPY (SELECT 1 AS id) TO '{folder}/a.parquet' (ENCRYPTION_CONFIG {{footer_key: 'k'}})"
    duckdb.execute(f"SET force_mbedtls_unsafe = 'true'; {key}; {copy}")


def foreign_footer(folder):
    """As one writer does, it has a list where the format now has the length of a Bloom filter."""
    file = io.BytesIO()
    pq.write_table(pa.table({"id": [1, 2]}), file, use_dictionary=False, store_schema=False, write_statistics=False)
    data = file.getvalue()
    length = int.from_bytes(data[-8:-4], "little")
    footer = data[-8 - length : -8]
    # The statistics of encodings are field 13, and have one entry here.
    statistics = bytes.fromhex("1c 15 00 15 00 15 02 00")
    assert footer.count(statistics) == 1
    before, after = footer.split(statistics)
    after = bytes([after[0] - 0x20]) + after[1:] if after[0] else after
    footer = before + statistics + bytes.fromhex("29 1c 16 2c 16 2c 00") + after
    data = data[: -8 - length] + footer + len(footer).to_bytes(4, "little") + b"PAR1"
    assert pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False).num_rows == 2
    (folder / "a.parquet").write_bytes(data)


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    globals()[sys.argv[1]](Path(sys.argv[2]))
