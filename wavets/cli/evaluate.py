"""`wavets evaluate`."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from wavets import runs, storage, workdir
from wavets.cli.common import model_and_data, print_summary
from wavets.errors import WavetsError
from wavets.evaluation.forecaster import check_count
from wavets.preparing import Prepared
from wavets.reports.summary import Summary
from wavets.scoring import ForecastTest
from wavets.tables.splits import Split
from wavets.tables.table import Table


def run(flags: argparse.Namespace) -> None:
    folder = flags.out and Path(flags.out)
    if folder and (folder / "model.npz").exists():
        raise WavetsError(f"{folder} holds a training run. Give another --out.")
    if folder and (folder / workdir.FINISHED).exists() and not flags.overwrite:
        raise WavetsError(f"{folder} holds an evaluation. Give another --out, or --overwrite.")
    with runs.noting_warnings() as notes:
        model, config, frame = model_and_data(flags)
        table = Table.from_frame(frame, model.schema)
        if flags.start is not None or flags.horizon is not None:
            model.require_task("--start or --horizon", "forecast")
        warmup = min(
            max(config.report.warmup, config.model.lags), max(int(table.lengths.max()) // 2, 1)
        )
        start = check_count("--start", warmup if flags.start is None else flags.start) * bool(
            model.schema.targets
        )
        stops = np.minimum(table.lengths, start)
        if (stops == table.lengths).all():
            raise WavetsError(f"No series has a row to forecast after its first {start}.")
        horizon = None if flags.horizon is None else check_count("--horizon", flags.horizon)
        summary = Summary.of(model, Prepared(table, Split(stops, stops)), config, horizon)
        print_summary(summary)
        if folder:
            storage.write_csv(folder / "predictions.csv", _predictions(summary))
            runs.write_results(folder, summary, notes, config.report.figures)
            print(f"Wrote {folder / 'report.html'}")


def _predictions(summary: Summary) -> pd.DataFrame:
    test, table = summary.test, summary.prepared.table
    if isinstance(test, ForecastTest):
        return test.backtests["model"]
    classes = pd.Index(table.schema.classes)
    cases = pd.DataFrame(table.keys(test.rows) | {"true_class": classes[test.labels]})
    return cases.join(pd.DataFrame(test.probabilities["model"], columns=classes))
