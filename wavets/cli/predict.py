"""The commands that apply a model to a file. They load matplotlib only for a figure."""

import functools
import runpy
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from ml_collections import ConfigDict

from wavets.api import Forecaster, Model, load, pretrained
from wavets.api.forecaster import scored_rows
from wavets.api.model import tidied
from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import running
from wavets.core import storage
from wavets.detect.anomalies import alarms_among
from wavets.detect.changes.task import Segmenting
from wavets.errors import WavetsError, existing, require_choice
from wavets.runs.sources import load_new_data, read_future
from wavets.tables.tidy import Tidy
from wavets.training.devices import use_all_cores

PLOT_FORMATS = (".png", ".svg", ".pdf")
MOST_PRINTED = 60


def predict(flags: Flags) -> None:
    _check_outputs(flags, flags.out, flags.report)
    use_all_cores()
    model, config, frame = _tidy_model_and_data(flags)
    options: dict[str, Any] = {"change_points": True}
    if flags.threshold is not None and not flags.change_points:
        raise WavetsError("--threshold sets the alarms that --change_points lists. Give that too.")
    if flags.change_points:
        model.own_options({"--mean": flags.mean or None})
        result = model.change_points(frame, threshold=flags.threshold)
    else:
        future = read_future(config, flags.future)
        options = {"horizon": flags.horizon, "level": flags.level or None, "future": future}
        options["step"] = flags.step
        ask = functools.partial(model.task.output_frame, mean=flags.mean or None, **options)
        result = model.answer(frame, ask)
    # Drawn before anything is written, since the task may have no figure.
    figure = flags.plot and model.task.output_figure(model, frame, result)
    _write_table(flags.out, result)
    if figure:
        from wavets.plots.page import save_figure

        save_figure(figure, Path(flags.plot))
    if flags.report:
        from wavets.report.page import write_exploration

        write_exploration(
            Path(flags.report), model, frame, result, flags.series, flags.notes, **options
        )


def segment(flags: Flags) -> None:
    _check_outputs(flags, flags.out, flags.segments, flags.report)
    model, _, frame = _tidy_model_and_data(flags, "segment")
    changes = model.change_points(frame, count=flags.count, threshold=flags.threshold)
    segments = model.task_as(Segmenting, "segments").segments(model, frame, changes)
    if flags.out:
        storage.write_csv(Path(flags.out), changes)
    if flags.segments:
        storage.write_csv(Path(flags.segments), segments)
    if flags.plot:
        from wavets.plots.page import save_figure

        figure = model.task.output_figure(model, frame, changes)
        save_figure(figure, Path(flags.plot))
    print("1 change." if len(changes) == 1 else f"{len(changes):,} changes.")
    shown = {"index": False, "na_rep": "", "max_rows": MOST_PRINTED}
    measures = dict.fromkeys(("score", "mean", "slope", "spread"), "{:.4g}".format)
    print(segments.to_string(formatters=measures, **shown))
    if flags.report:
        from wavets.report.page import write_exploration

        write_exploration(Path(flags.report), model, frame, changes, flags.series, flags.notes)


def anomalies(flags: Flags) -> None:
    _check_outputs(flags, flags.out, flags.scores, flags.report)
    model, _, frame = _tidy_model_and_data(flags)
    scores = scored_rows(model, frame, false_alarms=flags.false_alarms, per=flags.per)
    alarms = alarms_among(scores)
    if flags.out:
        storage.write_csv(Path(flags.out), alarms)
    if flags.scores:
        storage.write_csv(Path(flags.scores), scores.drop(columns="alarm"))
    if flags.plot:
        from wavets.detect.figures import anomaly_figure
        from wavets.plots.page import save_figure

        save_figure(anomaly_figure(scores), Path(flags.plot))
    print("1 alarm." if len(alarms) == 1 else f"{len(alarms):,} alarms.")
    if len(alarms):
        measures = {"value": "{:.6g}".format, "expected": "{:.6g}".format, "score": "{:.1f}".format}
        print(alarms.to_string(formatters=measures, index=False, max_rows=MOST_PRINTED))
    if flags.report:
        from wavets.detect.anomalies import anomaly_panels
        from wavets.report.page import write_panels

        panels_of = functools.partial(anomaly_panels, scores=scores)
        write_panels(
            Path(flags.report), "anomalies", model, frame, panels_of, flags.series, flags.notes
        )


def impute(flags: Flags) -> None:
    _check_outputs(flags, flags.out)
    model, _, frame = _tidy_model_and_data(flags)
    filled = model.impute(frame, flags.level or None)
    _write_table(flags.out, filled)
    if flags.out:
        count = (~filled["observed"] & filled["value"].notna()).sum()
        print(f"Filled {count:,} of {len(filled):,} values. Wrote {flags.out}")
    if flags.plot:
        from wavets.plots.forecasts import gaps_figure
        from wavets.plots.page import save_figure

        save_figure(gaps_figure(filled), Path(flags.plot))


def model_and_data(flags: Flags, task: str = "forecast") -> tuple[Model, ConfigDict, pd.DataFrame]:
    """The model, its config after the flags, and the new data as that config reads it.

    Without `--model` it is the pretrained one for `task`.
    """
    model, config, frame = _open_model_and_data(flags, task)
    return model.suited_to(frame, flags.season), config, frame


def _tidy_model_and_data(flags: Flags, task: str = "forecast") -> tuple[Model, ConfigDict, Tidy]:
    model, config, frame = _open_model_and_data(flags, task)
    model, tidy = tidied(model, frame, flags.season)
    return model, config, tidy


def _open_model_and_data(flags: Flags, task: str) -> tuple[Model, ConfigDict, pd.DataFrame]:
    if (flags.file is None) == (flags.data is None):
        raise WavetsError(f"Give the data once: wavets {flags.command} FILE.")
    if flags.cells:
        with running(source := existing(flags.cells), f"Running {source}"):
            runpy.run_path(str(source))
    if flags.model is None:
        model = pretrained(task)
    else:
        path = Path(flags.model).expanduser()
        model = load(path / "model.npz" if path.is_dir() else path)
    if fixed := [key for key in flags.overrides if key.split(".")[0] not in ("data", "report")]:
        raise WavetsError(
            f"A saved model's config.{fixed[0]} cannot be changed, only how data is read and "
            "reported."
        )
    config = overridden(model.config, flags.overrides)
    frame = load_new_data(config, model.schema, flags.file or flags.data, flags.static)
    if model.is_open:  # it has no roles of its own, so the flags may name them
        model = model.replaced(config=config)
    if flags.command in ("predict", "influence", "anomalies", "evaluate"):
        model = _with_roles(model, config, frame, flags)
    return model, config, frame


def _with_roles(model: Model, config: ConfigDict, frame: pd.DataFrame, flags: Flags) -> Model:
    def names(text: str | None) -> str | list[str] | None:
        return text if text is None or text in frame.columns else text.split(",")

    given = {key: getattr(flags, key, None) or None for key in ("known", "holidays", "related")}
    target, future = names(flags.target), read_future(config, getattr(flags, "future", None))
    if flags.command == "influence" and not (model.is_open and isinstance(model, Forecaster)):
        target = None  # it names an output, and no role of a column
    if not isinstance(model, Forecaster):
        model.own_options(given | {"target": target})
        return model
    known, related = names(given["known"]), bool(given["related"])
    return model.with_roles(frame, target, known, future, flags.holidays, related)


def _check_outputs(flags: Flags, *files: str | None) -> None:
    """Refuse a `--plot` of no known format, and `files` that are inputs or are named twice."""
    if getattr(flags, "series", None) is not None and not flags.report:
        raise WavetsError("--series picks series in the report. Give --report too.")
    if flags.plot:
        require_choice("format of --plot", Path(flags.plot).suffix, PLOT_FORMATS)
    inputs = (flags.model, flags.file, flags.data, flags.static, getattr(flags, "future", None))
    taken = {Path(name).resolve(): "one of the inputs" for name in inputs if name}
    for name in filter(None, (*files, flags.plot)):
        if use := taken.get(Path(name).resolve()):
            raise WavetsError(f"{name} is {use}. Write to another file.")
        taken[Path(name).resolve()] = "another of the outputs"


def _write_table(path: str | None, table: pd.DataFrame) -> None:
    if path:
        storage.write_csv(Path(path), table)
    else:
        sys.stdout.write(storage.csv_text(table))
