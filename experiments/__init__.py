"""The papers' tables and the benchmarks. They are not part of the wheel."""
