"""Grid and random search: the trials that a config describes, and the folder of their results."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.api.fitting import calibrate
from wavets.api.resolving import check_config
from wavets.config import complete, locate, set_value, with_tied
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError, noting_warnings, require_choice
from wavets.plots.page import Section
from wavets.plots.trials import plot_trials
from wavets.runs import workdir
from wavets.runs.run import Run, as_begun, claimed, finish
from wavets.runs.sources import load_data
from wavets.runs.tournament import Best, Trial, play

MAX_TRIALS = 10_000
# The validation errors of trials that differ in these are not of the same thing.
INCOMPARABLE_KEYS = (
    "task",
    "train.metric",
    "train.relative",
    "model.horizon",
    "model.ahead",
    "data.log",
    "data.target",
    "data.label",
)


def trials_of(config: ConfigDict, asked: ConfigDict | None = None) -> list[Trial]:
    """The trials that `config.sweep` describes. Keys follow those that `asked` ties them to."""
    method, space = config.sweep.method, dict(config.sweep.space)
    require_choice("sweep.method", method, ("grid", "random"))
    _check_space(config, space, allows_ranges=method == "random")
    if config.sweep.halving < 0 or config.sweep.halving == 1:
        raise WavetsError(
            f"config.sweep.halving must be 2 or more, or 0 for none, not {config.sweep.halving}."
        )
    count = config.sweep.trials
    if method == "grid":
        count = math.prod(len(values) for values in space.values())
    if not 1 <= count <= MAX_TRIALS:
        raise WavetsError(f"The sweep has {count:,} trials, and may have 1 to {MAX_TRIALS:,}.")

    points: Iterable[Sequence[Any]]
    if method == "grid":
        points = itertools.product(*space.values())
    else:
        rng = np.random.default_rng(config.seed)
        points = [[_draw(rng, values) for values in space.values()] for _ in range(count)]
    trials = []
    for number, point in enumerate(points):
        trial = Trial(number, dict(zip(space, point, strict=True)), complete(config))
        for key, value in with_tied(asked or config, trial.changes).items():
            set_value(trial.config, key, value)
        check_config(trial.config)
        trials.append(trial)
    return trials


def sweep(
    config: ConfigDict,
    folder: str | Path | None = None,
    overwrite: bool = False,
    name: str = "sweep",
) -> Run | None:
    """Train every trial, rank them by validation error, and test only the best.

    It resumes like a run, and its arguments are those of `train_and_evaluate`.
    """
    with noting_warnings() as notes:
        asked = config
        config, frame = load_data(config)
        if not overwrite:
            config = as_begun(config, frame, folder, name)
        trials = trials_of(config, asked)
        if key := _incomparable_key(dict(config.sweep.space)):
            notes.append(
                f"Trials that differ in {key} measure their validation error differently, "
                "so their ranks do not compare."
            )
        with claimed(folder, name, workdir.describe_request(config, frame), overwrite) as home:
            rows, best = play(trials, frame, home / "checkpoints")
            if best is not None:
                best = best._replace(
                    model=calibrate(best.model, best.prepared, home / "checkpoints")
                )
            if jax.process_index():
                return None
            return _conclude(home, rows, best, notes)


def _check_space(config: ConfigDict, space: dict[str, Any], allows_ranges: bool) -> None:
    if not space:
        raise WavetsError("config.sweep.space is empty. See configs/sweep.py for an example.")
    for key, values in space.items():
        locate(config, key)
        if key.startswith("sweep."):
            raise WavetsError(f"{key} describes the sweep itself, and cannot be swept.")
        is_list = isinstance(values, list | tuple) and len(values) > 0
        is_range = isinstance(values, Mapping) and set(values) - {"log"} == {"low", "high"}
        if not (is_list or (is_range and allows_ranges)):
            raise WavetsError(
                f"The sweep over {key} must list values, or in a random search give low and high."
            )


def _incomparable_key(space: dict[str, Any]) -> str | None:
    for key in space:
        if key in INCOMPARABLE_KEYS:
            return key
    # Early stopping watches the MAE for this loss, and the MSE for the others.
    return "train.loss" if "mae" in space.get("train.loss", ()) else None


def _conclude(folder: Path, rows: pd.DataFrame, best: Best | None, notes: list[str]) -> Run:
    storage.write_csv(folder / "trials.csv", rows)
    if best is None:
        raise DivergedError("Every trial diverged. Lower the learning rates.")
    section = Section(
        "Trials",
        ["Ranked by validation error. The rest of this page is about the first."],
        rows.set_index("trial"),
        {"trials": plot_trials(rows)},
    )
    return finish(folder, best.model, best.prepared, notes, section)


def _draw(rng: np.random.Generator, values: Any) -> Any:
    """One of a list, or a number in a range: a whole one if both its ends are whole."""
    if not isinstance(values, Mapping):
        return values[rng.integers(len(values))]
    low, high = values["low"], values["high"]
    if not low <= high or (values.get("log") and low <= 0):
        raise WavetsError(
            f"A range needs low <= high, and above 0 if it is logarithmic, not {low} and {high}."
        )
    if values.get("log"):
        value = float(np.exp(rng.uniform(np.log(low), np.log(high))))
    else:
        value = float(rng.uniform(low, high))
    return round(value) if isinstance(low, int) and isinstance(high, int) else value
