"""Records PySpark's answers to cases.sql in answers.jsonl. It needs Java, and `pip install pyspark`."""

import json
import os
import time

from common import COLUMNS, HERE, TYPES, cases, plain
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

os.environ["TZ"] = "UTC"
time.tzset()
builder = SparkSession.builder.master("local[1]")
for name, value in {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": "1",
}.items():
    builder = builder.config(name, value)
spark = builder.getOrCreate()
spark.sparkContext.setLogLevel("OFF")

texts = [json.loads(line) for line in (HERE / "t.jsonl").read_text().splitlines()]


def literal(value, kind):
    text = "NULL" if value is None else f"CAST(X'{str(value).encode().hex()}' AS STRING)"
    return f"CAST({text} AS {TYPES.get(kind, kind)})"


rows = ", ".join(f"({', '.join(literal(row[name], kind) for name, kind in COLUMNS.items())})" for row in texts)
spark.sql(f"SELECT * FROM VALUES {rows} AS t({', '.join(COLUMNS)})").createOrReplaceTempView("t")

with (HERE / "answers.jsonl").open("w") as answers:
    print(json.dumps({"pyspark": spark.version}), file=answers)
    for case, sql in cases().items():
        try:
            answer = {"rows": [[plain(value) for value in row] for row in spark.sql(sql).collect()]}
        except PySparkException as error:
            answer = {"error": error.getCondition()}
        print(json.dumps({"case": case, **answer}, ensure_ascii=False), file=answers)
