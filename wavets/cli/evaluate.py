"""`wavets evaluate`."""

from pathlib import Path

from wavets.cli.common import model_and_data, print_summary
from wavets.cli.parser import Flags
from wavets.core import storage
from wavets.errors import WavetsError, warn
from wavets.evaluation.forecaster import check_count
from wavets.report.noting import noting_warnings
from wavets.runs import workdir
from wavets.runs.run import write_results
from wavets.tables.splits import Prepared
from wavets.training.progress import phase


def run(flags: Flags) -> None:
    folder = Path(flags.out) if flags.out else None
    if folder and (folder / "model.npz").exists():
        raise WavetsError(f"{folder} holds a training run. Give another --out.")
    if folder and (folder / workdir.FINISHED).exists() and not flags.overwrite:
        raise WavetsError(f"{folder} holds an evaluation. Give another --out, or --overwrite.")
    if flags.series is not None and not folder:
        raise WavetsError("--series picks series in the report. Give --out too.")
    if flags.horizon is not None:
        check_count("--horizon", flags.horizon)
    with noting_warnings() as notes:
        model, config, frame = model_and_data(flags)
        if model.was_open and len(model.by_frequency(frame)) > 1:
            warn(
                "The series differ in frequency, and are scored with one step and one season. "
                "For the scores of `wavets predict`, evaluate each frequency on its own."
            )
        table = model.read(frame)
        split = model.task.split_for_evaluation(model, table, config, flags.start)
        with phase("testing", config.train.progress, is_brief=True):
            test = model.task.assess(model, Prepared(table, split), config, flags.horizon)
        print_summary(test)
        if folder:
            storage.write_csv(folder / "predictions.csv", test.predictions())
            with phase("writing the report", config.train.progress, is_brief=True):
                write_results(folder, test, notes, config.report.figures, series=flags.series)
            print(f"Wrote {folder / 'report.html'}")
