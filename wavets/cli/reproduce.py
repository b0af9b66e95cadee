"""`wavets reproduce`."""

import argparse
import os
from importlib import import_module
from pathlib import Path

from wavets.cli.common import use_all_cores
from wavets.errors import WavetsError, existing


def run(flags: argparse.Namespace) -> None:
    if flags.quick and flags.full:
        raise WavetsError("Give --quick or --full, not both.")
    use_all_cores()
    from wavets import storage
    from wavets.experiments.study import Study
    from wavets.plots.report import write_report

    size = "quick" if flags.quick else "full" if flags.full else "default"
    folder = Path(
        flags.workdir or Path("runs", "reproduce", flags.paper + f"-{size}" * (size != "default"))
    )
    data = flags.data or os.environ.get("WAVETS_DATA")
    study, paper = (
        Study(folder, existing(data) if data else None, size),
        import_module(f"wavets.experiments.{flags.paper}"),
    )
    results = study.results(list(paper.jobs(study)), flags.only)
    if flags.only:
        return
    plain = [
        name
        for name in results.columns
        if not results[name].map(lambda x: isinstance(x, list | dict)).any()
    ]
    storage.write_csv(folder / "results.csv", results[plain])
    sections = list(paper.report(results, study))
    alerts = ["A quick run trains for a few steps only. Its figures mean nothing."] * flags.quick
    write_report(folder, str(paper.__doc__).splitlines()[0], sections, alerts)
    for section in sections:
        if section.table is not None:
            print("", section.title, *section.notes, section.table.to_string(), sep="\n")
    print(f"Wrote {folder / 'report.html'}")
