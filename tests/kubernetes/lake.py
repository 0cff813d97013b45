"""The bucket of the manifests' example job, and the answers that the job must give."""

import collections
import os
import random

import pyarrow.fs
import pyarrow.parquet
from commands import start, wait_for
from node import url

FILES, ROWS_IN_FILE = 24, 50_000
KEY = "test-key"


class Lake:
    def __init__(self, network):
        self.variables = {
            "AWS_ENDPOINT": url(network.address, 9000),
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": KEY,
        }
        settings = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": KEY, "MINIO_BROWSER": "off", "MINIO_UPDATE": "off"}
        start("minio", "minio", "server", "--address=:9000", "s3", env=os.environ | settings)
        self.store = pyarrow.fs.S3FileSystem(
            access_key=KEY,
            secret_key=KEY,
            region="us-east-1",
            endpoint_override=url("127.0.0.1", 9000),
            allow_bucket_creation=True,
        )
        wait_for("the bucket", lambda: self.store.create_dir("lake") is None)
        self.cents, self.rejected = collections.Counter(), []
        chance = random.Random(1)
        for file in range(FILES):
            lines = []
            for order in range(file * ROWS_IN_FILE, (file + 1) * ROWS_IN_FILE):
                country, cents = chance.choice(["de", "fr", "jp"]), chance.randrange(-100, 10_000)
                lines.append(f'{{"id": {order}, "country": "{country}", "amount": {cents / 100:.2f}}}\n')
                if cents > 0:
                    self.cents[country.upper()] += cents
                else:
                    self.rejected.append(order)
            with self.store.open_output_stream(f"lake/shop/orders/{file}.jsonl") as stream:
                stream.write("".join(lines).encode())

    def clear_output(self):
        self.store.delete_dir_contents("lake/results", missing_dir_ok=True)

    def check_output(self):
        with self.store.open_input_stream("lake/results/shop/revenue.csv") as stream:
            revenue = stream.read().decode().splitlines()
        expected = [f"{country},{cents // 100}.{cents % 100:02}" for country, cents in self.cents.most_common()]
        assert revenue == ["country,revenue", *expected], (revenue, expected)
        rejected = pyarrow.parquet.read_table("lake/results/shop/rejected/orders", filesystem=self.store)
        assert sorted(map(int, rejected["id"].to_pylist())) == self.rejected, "the rejected rows differ"
