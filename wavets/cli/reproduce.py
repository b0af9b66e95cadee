"""`wavets reproduce`."""

import os
from importlib import import_module
from pathlib import Path

import pandas as pd

from experiments.papers import PAPERS
from wavets.cli.hosts import use_all_cores
from wavets.cli.parser import Flags
from wavets.errors import WavetsError, existing


def run(flags: Flags) -> None:
    size = _size(flags)
    use_all_cores()
    from experiments.papers.study import Study
    from wavets.core import storage
    from wavets.plots.page import write_report

    name = flags.paper if size == "default" else f"{flags.paper}-{size}"
    folder = Path(flags.workdir or Path("runs", "reproduce", name))
    data = flags.data or os.environ.get("WAVETS_DATA")
    table = Path(flags.table) if flags.table else None
    study = Study(folder, existing(data) if data else None, size, table)
    paper = import_module(f"experiments.papers.{PAPERS[flags.paper]}")
    results = study.results(list(paper.jobs(study)), flags.only)
    if flags.only:
        return
    storage.write_csv(folder / "results.csv", _plain_columns(results))
    sections = list(paper.report(results, study))
    alerts = []
    if flags.quick:
        alerts.append("A quick run trains for a few steps only. Its figures mean nothing.")
    write_report(folder, str(paper.__doc__).splitlines()[0], sections, alerts)
    for section in sections:
        if section.table is not None:
            print("", section.title, *section.notes, section.table.to_string(), sep="\n")
    print(f"Wrote {folder / 'report.html'}")


def _size(flags: Flags) -> str:
    if flags.quick and flags.full:
        raise WavetsError("Give --quick or --full, not both.")
    if flags.quick:
        return "quick"
    return "full" if flags.full else "default"


def _plain_columns(results: pd.DataFrame) -> pd.DataFrame:
    """Without the lists and tables that only the figures need."""
    is_nested = results.map(lambda cell: isinstance(cell, list | dict)).any()
    return results.loc[:, ~is_nested]
