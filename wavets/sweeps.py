"""Grid and random search. Trials of one shape train as one compiled program."""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets import runs, storage, workdir
from wavets.checkpoints import FileCheckpoint
from wavets.config import complete, flatten, locate, set_value
from wavets.errors import DivergedError, WavetsError, require_choice
from wavets.fitting import VECTORISED_KEYS, calibrate, fit_together
from wavets.loading import load_data
from wavets.model import Model
from wavets.plots.report import Section
from wavets.plots.sweeps import plot_trials
from wavets.preparing import Prepared, prepare
from wavets.reports.summary import Summary
from wavets.resolving import check_config

MAX_TRIALS = 10_000
# A group is split past this many members for each device, which bounds its memory.
MEMBERS_A_DEVICE = 32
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


class Trial(NamedTuple):
    number: int
    changes: dict[str, Any]
    config: ConfigDict


def trials_of(config: ConfigDict) -> list[Trial]:
    """The trials that `config.sweep` describes."""
    method, count, space = config.sweep.method, config.sweep.trials, dict(config.sweep.space)
    require_choice("sweep.method", method, ("grid", "random"))
    if not space:
        raise WavetsError("config.sweep.space is empty. See configs/sweep.py for an example.")
    for key, values in space.items():
        locate(config, key)
        is_range = isinstance(values, Mapping) and {"low", "high"} <= set(values) <= {
            "low",
            "high",
            "log",
        }
        if not (isinstance(values, list | tuple) and values) and not (
            is_range and method == "random"
        ):
            raise WavetsError(
                f"The sweep over {key} must list values, or in a random search give low and high."
            )
    total = (
        count
        if method == "random"
        else int(np.prod([float(len(values)) for values in space.values()]))
    )
    if not 1 <= total <= MAX_TRIALS:
        raise WavetsError(f"The sweep has {total:,} trials, and may have 1 to {MAX_TRIALS:,}.")
    rng = np.random.default_rng(config.seed)
    points: Any = itertools.product(*space.values())
    if method == "random":
        points = ([_draw(rng, values) for values in space.values()] for _ in range(count))
    trials = [
        Trial(number, dict(zip(space, point, strict=True)), complete(config))
        for number, point in enumerate(points)
    ]
    for trial in trials:
        for key, value in trial.changes.items():
            set_value(trial.config, key, value)
        check_config(trial.config)
    return trials


def sweep(
    config: ConfigDict,
    folder: str | Path | None = None,
    overwrite: bool = False,
    name: str = "sweep",
) -> runs.Run | None:
    """Train every trial, rank them by validation error, and test only the best.

    It resumes like a run.
    """
    with runs.noting_warnings() as notes:
        config, frame = load_data(config)
        trials = trials_of(config)
        swept = trials[0].changes
        if clashes := [key for key in swept if key in INCOMPARABLE_KEYS] + ["train.loss"] * (
            "mae" in dict(config.sweep.space).get("train.loss", ())
        ):
            notes.append(
                f"Trials that differ in {clashes[0]} measure their validation error differently, "
                "so their ranks do not compare."
            )
        with runs.claimed(folder, name, workdir.describe_request(config, frame), overwrite) as home:
            rows, best = [], None
            for number, group in enumerate(_groups(trials)):
                own_config, own_frame = (
                    load_data(group[0].config)
                    if any(key.startswith("data.") for key in swept)
                    else (group[0].config, frame)
                )
                prepared = prepare(own_config, own_frame, tests=True)
                checkpoint = FileCheckpoint(home / "checkpoints" / f"group_{number}.npz")
                with checkpoint.catching_signals():
                    models = fit_together([trial.config for trial in group], prepared, checkpoint)
                for trial, model in zip(group, models, strict=True):
                    error = np.nan if isinstance(model, DivergedError) else model.validation_error
                    rows.append(
                        {
                            "trial": trial.number,
                            **trial.changes,
                            "validation_error": error,
                            "status": "diverged" if np.isnan(error) else "ok",
                        }
                    )
                    if isinstance(model, Model) and (
                        best is None or error < best[0].validation_error
                    ):
                        best = (model, prepared)
            return None if jax.process_index() else _conclude(home, pd.DataFrame(rows), best, notes)


def _conclude(
    folder: Path, rows: pd.DataFrame, best: tuple[Model, Prepared] | None, notes: list[str]
) -> runs.Run:
    rows = rows.sort_values(["validation_error", "trial"], ignore_index=True)
    storage.write_csv(folder / "trials.csv", rows)
    if best is None:
        raise DivergedError("Every trial diverged. Lower the learning rates.")
    calibrate(*best).save(folder / "model.npz")
    section = Section(
        "Trials",
        ["Ranked by validation error. The rest of this page is about the first."],
        rows.set_index("trial"),
        {"trials": plot_trials(rows)},
    )
    return runs.finish(folder, Summary.of(*best, best[0].config), notes, section)


def _groups(trials: list[Trial]) -> Iterator[list[Trial]]:
    shapes: dict[str, list[Trial]] = {}
    for trial in trials:
        shape = {
            key: value for key, value in flatten(trial.config).items() if key not in VECTORISED_KEYS
        }
        shapes.setdefault(json.dumps(shape), []).append(trial)
    for group in shapes.values():
        size = max(MEMBERS_A_DEVICE * jax.device_count() // group[0].config.model.members, 1)
        yield from (group[first : first + size] for first in range(0, len(group), size))


def _draw(rng: np.random.Generator, values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values[rng.integers(len(values))]
    low, high = values["low"], values["high"]
    if not low <= high or (values.get("log") and low <= 0):
        raise WavetsError(
            f"A range needs low <= high, and above 0 if it is logarithmic, not {low} and {high}."
        )
    value = float(
        np.exp(rng.uniform(np.log(low), np.log(high)))
        if values.get("log")
        else rng.uniform(low, high)
    )
    return round(value) if isinstance(low, int) and isinstance(high, int) else value
