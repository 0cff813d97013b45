"""The two jobs of a history. The second reads a table of the first."""

from dataclasses import dataclass, field

DAY = ["year", "month", "day"]
DATED = 'partition_by_date = ["year", "month", "day"]'

# Each table's partition columns and SQL. Thresher and DuckDB get the same text.
TABLES = {
    "each": (DAY, "SELECT * FROM sales"),
    "dumped": (DAY, "SELECT * FROM dumps"),
    "total": ([], "SELECT count(*) AS sales, sum(n) AS n FROM each"),
    "daily": (DAY, "SELECT year, month, day, sum(n) * {factor} AS n FROM sales GROUP BY year, month, day"),
    "first_seen": ([], "SELECT id, min(day) AS day, count(*) * {factor} AS sales FROM sales GROUP BY id"),
    "joined": (DAY, "SELECT year, month, day, id, n, name FROM sales LEFT JOIN names USING (id)"),
    "months": (DAY[:2], "SELECT year, month, id, max(n) AS n FROM sales GROUP BY year, month, id"),
    "matched": ([], "SELECT s.day, s.n, d.n AS dump FROM sales AS s JOIN dumps AS d ON s.id = d.id"),
    "ranked": (DAY, "SELECT year, month, day, rank() OVER (ORDER BY n) + {factor} AS place FROM each"),
}


@dataclass
class Job:
    history: str
    on_rewrite: str | None
    dump_history: str
    chained_history: str
    has_key: bool
    has_reference: bool
    allow_empty: bool
    tables: list[str] = field(default_factory=lambda: ["each", "dumped", "total"])
    may_lack_dumps: bool = False
    least: int = 0
    factor: int = 1
    kind: str = "int"

    def sql(self, table: str) -> str:
        return TABLES[table][1].format(factor=self.factor)

    def text(self) -> str:
        lines = [
            'name = "first"\ninput = "data"\noutput = "output"\nkeep_commits = 3',
            '[sources.names]\ncolumns = { id = "int", name = "text" }',
            '[sources.control]\ncolumns = { n = "int" }\nchecks.fine = { expect = "n > 0", on_fail = "fail" }',
            f'[sources.dumps]\n{DATED}\nhistory = "{self.dump_history}"\ncolumns = {{ id = "int", n = "int" }}',
            "allow_empty = true" if self.may_lack_dumps else "",
            f'[sources.sales]\n{DATED}\nhistory = "{self.history}"\ncolumns = {{ id = "int", n = "{self.kind}" }}',
            f'on_rewrite = "{self.on_rewrite}"' if self.on_rewrite else "",
            "allow_empty = true" if self.allow_empty else "",
            'key = ["year", "month", "day", "id"]' if self.has_key else "",
            f'checks.enough = "n > {self.least}"\nchecks.small = {{ expect = "n < 8", on_fail = "warn" }}',
            'checks.named = { references = "names", on = ["id"] }' if self.has_reference else "",
        ]
        for table in self.tables:
            columns = TABLES[table][0]
            lines += [f'[tables.{table}]\nsql = "{self.sql(table)}"', f"partition_by = {columns}" if columns else ""]
        return "\n".join(line for line in lines if line) + "\n"

    def chained_text(self) -> str:
        return f"""
            name = "second"
            input = "output"
            output = "chained"
            [sources.each]
            {DATED}
            history = "{self.chained_history}"
            allow_empty = true
            columns = {{ id = "int", n = "double" }}
            [tables.by_id]
            sql = "SELECT id, count(*) AS sales, sum(n) AS n FROM each GROUP BY id"
        """
