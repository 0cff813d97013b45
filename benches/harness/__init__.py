"""Runs, measures and compares the programs of a case. It knows no particular job."""

from pathlib import Path

BENCHES = Path(__file__).resolve().parent.parent
REPOSITORY = BENCHES.parent
