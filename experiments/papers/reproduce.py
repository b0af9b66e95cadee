"""The work of scripts/reproduce.py."""

import os
from importlib import import_module
from pathlib import Path

import pandas as pd

from experiments.papers import PAPERS
from experiments.papers.study import Study
from wavets.core import storage
from wavets.errors import WavetsError, existing
from wavets.report.page import write_page


def reproduce(
    paper: str,
    data: str | None = None,
    workdir: str | None = None,
    table: str | None = None,
    quick: bool = False,
    full: bool = False,
    only: str = "",
) -> None:
    """Run a paper's jobs and write its report. The arguments are the script's flags."""
    if quick and full:
        raise WavetsError("Give --quick or --full, not both.")
    size = "quick" if quick else "full" if full else "default"
    name = paper if size == "default" else f"{paper}-{size}"
    folder = Path(workdir or Path("runs", "reproduce", name))
    data = data or os.environ.get("WAVETS_DATA")
    study = Study(folder, existing(data) if data else None, size, Path(table) if table else None)
    module = import_module(f"experiments.papers.{PAPERS[paper]}")
    results = study.results(list(module.jobs(study)), only)
    if only:
        return
    storage.write_csv(folder / "results.csv", _plain_columns(results))
    sections = list(module.report(results, study))
    alerts = []
    if quick:
        alerts.append("A quick run trains for a few steps only. Its figures mean nothing.")
    write_page(folder / "report.html", str(module.__doc__).splitlines()[0], sections, alerts)
    for section in sections:
        if section.table is not None:
            print("", section.title, *section.notes, section.table.to_string(), sep="\n")
    print(f"Wrote {folder / 'report.html'}")


def _plain_columns(results: pd.DataFrame) -> pd.DataFrame:
    """Without the lists and tables that only the figures need."""
    is_nested = results.map(lambda cell: isinstance(cell, list | dict)).any()
    return results.loc[:, ~is_nested]
