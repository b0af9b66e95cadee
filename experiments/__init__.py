"""The papers' tables and the benchmarks. They are not part of the wheel."""

from pathlib import Path

THIRD_PARTY = Path(__file__).parents[1] / "third_party"
