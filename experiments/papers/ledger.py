"""A study's finished jobs as one small CSV file, which can be kept under version control."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from wavets.core import storage
from wavets.errors import WavetsError

JOB, DIGITS = "job", 6


@dataclasses.dataclass(frozen=True)
class Ledger:
    path: Path

    def rows(self, key: str) -> list[dict[str, Any]]:
        """The results of one job, or none if it has not finished."""
        table = self._read()
        own = table[table[JOB] == key].drop(columns=JOB)
        return own.dropna(axis=1, how="all").to_dict("records")

    def add(self, key: str, rows: list[dict[str, Any]]) -> None:
        """Keep a job's results, unless they hold the lists and tables that figures need."""
        if any(isinstance(cell, list | dict) for row in rows for cell in row.values()):
            return
        new = pd.DataFrame([{JOB: key} | row for row in rows]).round(DIGITS)
        table = pd.concat([self._read(), new]).sort_values(JOB, kind="stable")
        storage.write_csv(self.path, table.convert_dtypes())

    def _read(self) -> pd.DataFrame:
        if not self.path.exists():
            return pd.DataFrame(columns=[JOB])
        table = pd.read_csv(self.path)
        if JOB not in table:
            raise WavetsError(f"{self.path} is no table of runs: it has no column {JOB!r}.")
        return table
