"""Grid and random search: the trials of a config, their successive halving, and the results."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict
from tqdm import tqdm

from wavets.api import fitting
from wavets.api.model import Model
from wavets.api.preparing import check_config, prepare
from wavets.config import complete, flatten, locate, set_value, with_tied
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError, noting_warnings, require_choice
from wavets.plots.history import plot_trials
from wavets.plots.page import Section
from wavets.runs import workdir
from wavets.runs.run import Run, finish
from wavets.runs.sources import load_data
from wavets.tables.splits import Prepared
from wavets.training import devices, loop
from wavets.training.loop import Checkpoint

# Trials that train side by side have at most this many members on a device, to bound its memory.
MEMBERS_A_DEVICE = 32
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


class Trial(NamedTuple):
    number: int
    changes: dict[str, Any]
    config: ConfigDict
    progress: loop.Progress | None = None  # from the stage before


class Result(NamedTuple):
    """A trial after a stage, with its model so far and its data."""

    trial: Trial
    model: Model
    prepared: Prepared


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
            config = workdir.as_begun(config, frame, folder, name)
        trials = trials_of(config, asked)
        if key := _incomparable_key(dict(config.sweep.space)):
            notes.append(
                f"Trials that differ in {key} measure their validation error differently, "
                "so their ranks do not compare."
            )
        with workdir.claimed(folder, name, config, frame, overwrite) as home:
            rows, best = play(trials, frame, home / "checkpoints")
            if jax.process_index() == 0:
                storage.write_csv(home / "trials.csv", rows)
            if best is None:
                raise DivergedError("Every trial diverged. Lower the learning rates.")
            model = fitting.calibrate(best.model, best.prepared, home / "checkpoints")
            if jax.process_index():
                return None
            note = "Ranked by validation error. The rest of this page is about the first."
            figures = {"trials": plot_trials(rows)}
            section = Section("Trials", [note], rows.set_index("trial"), figures)
            return finish(home, model, best.prepared, notes, section)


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


def play(
    trials: list[Trial], frame: pd.DataFrame, checkpoints: Path
) -> tuple[pd.DataFrame, Result | None]:
    """A row for each trial, the best first, and the winner unless all diverged.

    Args:
        trials: of one sweep.
        frame: their data, unless they differ in how it is loaded.
        checkpoints: a folder for the progress. What it holds is not trained again.
    """
    factor, rows = trials[0].config.sweep.halving, {}
    leaders: list[Result] = []
    for share in _stages(len(trials), factor):
        places, leaders = math.ceil(len(trials) / factor) if share < 1 else 1, []
        for trial, model, prepared in _stage(trials, frame, checkpoints, share):
            rows[trial.number] = _row(trial, model)
            if isinstance(model, Model):
                leaders.append(Result(trial, model, prepared))
                leaders.sort(key=lambda each: (each.model.validation_error, each.trial.number))
                del leaders[places:]
        trials = sorted((each.trial for each in leaders), key=lambda trial: trial.number)
        if not trials:
            break
    table = pd.DataFrame(rows.values())
    order = table.assign(is_stopped=table["status"] != "ok")
    order = order.sort_values(["is_stopped", "validation_error", "trial"]).index
    return table.loc[order].reset_index(drop=True), leaders[0] if leaders else None


def _stages(trials: int, factor: int) -> list[float]:
    """The share of its steps that a trial has taken after each stage. The last has two at least."""
    shares = [1.0]
    while factor and math.ceil(trials / factor ** len(shares)) > 1:
        shares.insert(0, shares[0] / factor)
    return shares


def _stage(
    trials: list[Trial], frame: pd.DataFrame, checkpoints: Path, share: float
) -> Iterator[tuple[Trial, Model | DivergedError, Prepared]]:
    """Each trial, once it has trained for `share` of its steps, or has ended by itself."""
    first, packs = trials[0].config, 0
    as_given = {trial.number: trial.config for trial in trials}
    varies_data = any(key.startswith("data.") for key in trials[0].changes)
    is_shown = first.sweep.halving and first.train.progress and jax.process_index() == 0
    bar = tqdm(desc=f"to {share:.0%}", total=len(trials), unit="trial", disable=not is_shown)
    with bar:
        for group in _groups(trials):
            config = group[0].config
            if varies_data:
                config, frame = load_data(config)
            prepared = prepare(config, frame, tests=True)
            posed = fitting.pose([trial.config for trial in group], prepared)
            group = [x._replace(config=own) for x, own in zip(group, posed.configs, strict=True)]
            size = _pack_size(config, len(group))
            for offset in range(0, len(group), size):
                pack = group[offset : offset + size]
                for trial in _trained(pack, posed, share, size, checkpoints, packs):
                    assert trial.progress is not None
                    model = fitting.model_of(trial.config, posed, trial.progress)
                    yield trial._replace(config=as_given[trial.number]), model, prepared
                packs += 1
                bar.update(len(pack))


def _trained(
    pack: list[Trial], posed: fitting.Posed, share: float, size: int, folder: Path, number: int
) -> list[Trial]:
    ended = [trial for trial in pack if trial.progress and trial.progress.ended.all()]
    going = [trial for trial in pack if not (trial.progress and trial.progress.ended.all())]
    if not going:
        return ended
    config = going[0].config
    schedule, each = fitting.schedule_of(config), config.model.members
    rounds = math.ceil(share * schedule.steps / schedule.validate_every)
    until = min(rounds * schedule.validate_every, schedule.steps)
    name, pad_to = f"group_{number}", 0
    if config.sweep.halving:
        # Named by who trains, since packs differ if the sweep goes on with other devices.
        numbers = str([trial.number for trial in going]).encode()
        name, pad_to = f"step_{until}_{hashlib.sha256(numbers).hexdigest()[:12]}", size * each
        schedule = dataclasses.replace(schedule, progress=False)
    earlier = [trial.progress for trial in going if trial.progress]
    members = fitting.members_of([trial.config for trial in going])
    checkpoint = Checkpoint(folder / f"{name}.npz")
    if earlier:
        begun = loop.Progress.joined(earlier)
    else:
        begun = fitting.beginning(posed, members, schedule, checkpoint, pad_to)
    job = (posed.problem, members, schedule, posed.data, checkpoint)
    progress = loop.train(*job, begun=begun, until=until, pad_to=pad_to)
    return ended + [
        trial._replace(progress=progress.of(slice(place * each, (place + 1) * each)))
        for place, trial in enumerate(going)
    ]


def _row(trial: Trial, model: Model | DivergedError) -> dict[str, Any]:
    row = {"trial": trial.number, **trial.changes}
    if isinstance(model, DivergedError):
        return row | {"validation_error": np.nan, "status": "diverged"}
    assert trial.progress is not None
    is_done = trial.progress.ended.all() or trial.progress.step == model.config.train.steps
    row |= {"validation_error": model.validation_error, "status": "ok" if is_done else "stopped"}
    if trial.config.sweep.halving:
        row["steps"] = model.history["step"].max()
    return row


def _groups(trials: list[Trial]) -> list[list[Trial]]:
    """Trials that can share a compiled program."""
    by_shape: dict[str, list[Trial]] = {}
    for trial in trials:
        settings = flatten(trial.config)
        shape = {k: value for k, value in settings.items() if k not in fitting.VECTORISED_KEYS}
        by_shape.setdefault(json.dumps(shape), []).append(trial)
    return list(by_shape.values())


def _pack_size(config: ConfigDict, trials: int) -> int:
    """How many of a group's trials train side by side."""
    members = MEMBERS_A_DEVICE * jax.device_count()
    if config.sweep.halving and jax.default_backend() == "cpu":
        # A core gains little from several members, and one size for all stages compiles once.
        members = len(devices.usable(config.train.devices))
    return min(max(members // config.model.members, 1), trials)
