"""What the recording of Spark's answers and the comparison with them share."""

import datetime
import decimal
import math
import pathlib

HERE = pathlib.Path(__file__).parent
# The types of the columns of t.jsonl, in a job file and in Spark.
TYPES = {"int": "BIGINT", "text": "STRING", "bool": "BOOLEAN"}
COLUMNS = {
    "id": "int",
    **{"g": "text", "n": "int", "k": "int", "x": "double", "m": "decimal(10,2)", "s": "text", "csv": "text"},
    **{"d": "date", "d2": "date", "ts": "timestamp", "iso": "text", "us": "text", "num": "text", "js": "text"},
    **{"opt": "text", "q": "int", "ok": "bool"},
}


def cases():
    """Each case with its query."""
    lines = [line for line in (HERE / "cases.sql").read_text().splitlines() if not line.startswith("--")]
    return {line: line if line.startswith(("SELECT", "WITH")) else f"SELECT id, {line} AS v FROM t" for line in lines}


def plain(value):
    """A value as JSON holds it. A decimal is told from text, and has no trailing zeros."""
    if isinstance(value, decimal.Decimal):
        text = f"{value:f}"
        return {"decimal": text.rstrip("0").rstrip(".") if "." in text else text}
    if isinstance(value, float) and not math.isfinite(value):
        return {"double": str(value)}
    if isinstance(value, datetime.datetime):
        return {"timestamp": value.replace(tzinfo=None).isoformat()}
    if isinstance(value, datetime.date | datetime.timedelta | bytes | bytearray):
        return {type(value).__name__: str(value)}
    if hasattr(value, "asDict"):
        value = value.asDict()
    if isinstance(value, dict):
        return {name: plain(field) for name, field in value.items()}
    return [plain(item) for item in value] if isinstance(value, list) else value
