"""The commands that apply a model to a file. They load matplotlib only for a figure."""

import contextlib
import functools
import runpy
import sys
import warnings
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
from wavets.detect.anomalies import alarms_among, anomaly_panels
from wavets.detect.changes.task import Segmenting
from wavets.errors import DataWarning, WavetsError, existing, require_choice
from wavets.runs.sources import load_new_data, read_future
from wavets.tables.frequencies import NothingToForecast
from wavets.tables.tidy import Tidy
from wavets.tasks.contract import Causal
from wavets.training.devices import use_all_cores

PLOT_FORMATS = (".png", ".svg", ".pdf")
INPUTS = ("model", "file", "data", "static", "future")
OUTPUTS = ("out", "segments", "scores", "report", "plot")
ROLE_FLAGS = ("target", "known", "holidays", "related")
MOST_PRINTED = 60


def predict(flags: Flags) -> None:
    use_all_cores()
    model, config, frame = _checked_and_opened(flags)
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
    _write(flags, flags.plot and model.task.output_figure(model, frame, result), out=result)
    if not flags.out:
        sys.stdout.write(storage.csv_text(result))
    _write_report(flags, model, frame, result, **options)


def segment(flags: Flags) -> None:
    model, _, frame = _checked_and_opened(flags, "segment")
    changes = model.change_points(frame, count=flags.count, threshold=flags.threshold)
    segments = model.task_as(Segmenting, "segments").segments(model, frame, changes)
    figure = flags.plot and model.task.output_figure(model, frame, changes)
    _write(flags, figure, out=changes, segments=segments)
    print("1 change." if len(changes) == 1 else f"{len(changes):,} changes.")
    measures = dict.fromkeys(("score", "mean", "slope", "spread"), "{:.4g}".format)
    print(segments.to_string(formatters=measures, index=False, na_rep="", max_rows=MOST_PRINTED))
    _write_report(flags, model, frame, changes)


def anomalies(flags: Flags) -> None:
    model, _, frame = _checked_and_opened(flags)
    scores = scored_rows(model, frame, false_alarms=flags.false_alarms, per=flags.per)
    alarms, figure = alarms_among(scores), None
    if flags.plot:
        from wavets.detect.figures import anomaly_figure

        figure = anomaly_figure(scores)
    _write(flags, figure, out=alarms, scores=scores.drop(columns="alarm"))
    print("1 alarm." if len(alarms) == 1 else f"{len(alarms):,} alarms.")
    if len(alarms):
        measures = {"value": "{:.6g}".format, "expected": "{:.6g}".format, "score": "{:.1f}".format}
        print(alarms.to_string(formatters=measures, index=False, max_rows=MOST_PRINTED))
    _write_report(flags, model, frame, scores)


def impute(flags: Flags) -> None:
    model, _, frame = _checked_and_opened(flags)
    filled, figure = model.impute(frame, flags.level or None), None
    if flags.plot:
        from wavets.plots.forecasts import gaps_figure

        figure = gaps_figure(filled)
    _write(flags, figure, out=filled)
    if flags.out:
        count = (~filled["observed"] & filled["value"].notna()).sum()
        print(f"Filled {count:,} of {len(filled):,} values. Wrote {flags.out}")
    else:
        sys.stdout.write(storage.csv_text(filled))


def model_and_data(flags: Flags, task: str = "forecast") -> tuple[Model, ConfigDict, pd.DataFrame]:
    """The model, its config after the flags, and the new data as that config reads it.

    Without `--model` it is the pretrained one for `task`.
    """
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
    if not hasattr(flags, "target"):
        return model, config, frame

    given = {key: getattr(flags, key, None) or None for key in ROLE_FLAGS}
    if flags.command == "influence" and not (model.is_open and isinstance(model, Forecaster)):
        given["target"] = None  # it names an output, and no role of a column
    future = read_future(config, getattr(flags, "future", None))
    if not isinstance(model, Forecaster):
        model.own_options(given)
        return model, config, frame
    texts = given["target"], given["known"]
    target, known = (x if x is None or x in frame else x.split(",") for x in texts)
    model = model.with_roles(frame, target, known, future, flags.holidays, bool(given["related"]))
    return model, config, frame


def _checked_and_opened(flags: Flags, task: str = "forecast") -> tuple[Model, ConfigDict, Tidy]:
    """`model_and_data`, once it is clear that no output takes the place of another file."""
    if getattr(flags, "series", None) is not None and not flags.report:
        raise WavetsError("--series picks series in the report. Give --report too.")
    if flags.plot:
        require_choice("format of --plot", Path(flags.plot).suffix, PLOT_FORMATS)
    inputs, outputs = (filter(None, map(vars(flags).get, keys)) for keys in (INPUTS, OUTPUTS))
    taken = {Path(name).resolve(): "one of the inputs" for name in inputs}
    for name in outputs:
        if use := taken.get(Path(name).resolve()):
            raise WavetsError(f"{name} is {use}. Write to another file.")
        taken[Path(name).resolve()] = "another of the outputs"
    model, config, frame = model_and_data(flags, task)
    model, tidy = tidied(model, frame, flags.season)
    return model, config, tidy


def _write(flags: Flags, figure: Any, **tables: pd.DataFrame) -> None:
    """Each table under its flag. The figure is drawn first, since the task may have none."""
    for key, table in tables.items():
        if path := getattr(flags, key):
            storage.write_csv(Path(path), table)
    if figure:
        from wavets.plots.style import save_figure

        save_figure(figure, Path(flags.plot))


def _write_report(
    flags: Flags, model: Model, tidy: Tidy, result: pd.DataFrame, **options: Any
) -> None:
    """A page on which to explore `result`, which opens with the command's warnings."""
    if not flags.report:
        return
    from wavets.report.page import explorer_section, write_page

    is_own, panels = flags.command != "anomalies", []
    topic = model.config.task.replace("_", " ") if is_own else "anomalies"
    panels_of = model.task_as(Causal, "influence").panels if is_own else anomaly_panels
    # The user has had these warnings, also that of a frequency with nothing to forecast.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for own, rows in model.by_frequency(tidy):
            with contextlib.suppress(NothingToForecast):
                panels += panels_of(own, rows, result=result, **options)
    section, _ = explorer_section(panels, flags.series)
    write_page(Path(flags.report), f"{topic}: {panels[0].model.outcome}", [section], flags.notes)
