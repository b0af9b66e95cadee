"""From flags to configs, models and frames."""

import runpy
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from ml_collections import ConfigDict

from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import running
from wavets.errors import WavetsError, existing, require_choice

if TYPE_CHECKING:
    from wavets.api.model import Model
    from wavets.tasks.assessment import Assessment

PLOT_FORMATS = (".png", ".svg", ".pdf")


def model_and_data(
    flags: Flags, task: str = "forecast"
) -> tuple["Model", ConfigDict, pd.DataFrame]:
    """The model, its config after the flags, and the new data as that config reads it.

    Without `--model` it is the pretrained one for `task`.
    """
    from wavets.api.model import load, pretrained
    from wavets.runs.sources import load_new_data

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
    return model.suited_to(frame, flags.season), config, frame


def _with_roles(model: "Model", config: ConfigDict, frame: pd.DataFrame, flags: Flags) -> "Model":
    from wavets.runs.sources import read_future

    def names(text: str | None) -> str | list[str] | None:
        return text if text is None or text in frame.columns else text.split(",")

    if flags.command in ("anomalies", "evaluate"):
        told = names(flags.target), names(flags.known)
        return model.with_roles(frame, *told, None, flags.holidays)
    future = read_future(config, flags.future)
    if flags.command == "influence":
        return model.explaining(frame, flags.target, future, flags.holidays)
    return model.with_roles(frame, names(flags.target), None, future, flags.holidays, flags.related)


def check_outputs(flags: Flags, *files: str | None) -> None:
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


def print_summary(test: "Assessment") -> None:
    """The verdict and what to beware of, and then the scores."""
    from wavets.plots.style import number
    from wavets.report.summary import alerts, verdict

    for sentence in dict.fromkeys([verdict(test), *alerts(test)]):
        print(sentence)
    print(test.score_table().to_string(na_rep="", float_format=number))
    if own := test.own_scores():
        print(", ".join(f"{name} {number(score)}" for name, score in own.items()))
