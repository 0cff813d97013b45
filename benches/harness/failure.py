"""The error that ends a benchmark with a message in place of a traceback."""


class BenchmarkError(Exception):
    """A program failed, or the programs' outputs differ."""
