"""Grid and random search: the trials of a config, their successive halving, and the results."""

import collections
import dataclasses
import hashlib
import json
import math
import shutil
from collections.abc import Iterator, Mapping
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
from wavets.config import complete, flatten, locate, set_value, shown, with_tied
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError, noting_warnings, require_choice
from wavets.plots.history import plot_trials
from wavets.runs import workdir
from wavets.runs.run import Run, finish
from wavets.runs.sources import load_data
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Section
from wavets.training import devices, loop
from wavets.training.curves import HISTORY, Curves
from wavets.training.loop import Checkpoint

# Trials that train side by side have at most this many members on a device, to bound its memory.
MEMBERS_A_DEVICE = 32
MAX_TRIALS = 10_000
CURVES = "trial_curves"
# The validation errors of trials that differ in these are not of the same thing.
INCOMPARABLE_KEYS = (
    "task",
    "train.metric",
    "train.loss",
    "train.quantile",
    "train.relative",
    "model.horizon",
    "model.ahead",
    "data.log",
    "data.target",
    "data.label",
)


class Trial(NamedTuple):
    number: int
    setting: tuple[int, ...]  # shared by the trials that differ only in their seed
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
    if not space:
        raise WavetsError("config.sweep.space is empty. See configs/sweep.py for an example.")
    for key, values in space.items():
        locate(config, key)
        if key.startswith("sweep."):
            raise WavetsError(f"{key} describes the sweep itself, and cannot be swept.")
        if isinstance(values, list | tuple) and values:
            continue
        if key == "seed":
            raise WavetsError("List the seeds. A setting trains with all, and counts by its mean.")
        is_range = isinstance(values, Mapping) and set(values) - {"log"} == {"low", "high"}
        if not (is_range and method == "random"):
            raise WavetsError(
                f"The sweep over {key} must list values, or in a random search give low and high."
            )
    if config.sweep.halving < 0 or config.sweep.halving == 1:
        raise WavetsError(
            f"config.sweep.halving must be 2 or more, or 0 for none, not {config.sweep.halving}."
        )
    settings = {key: values for key, values in space.items() if key != "seed"}
    count = config.sweep.trials if method == "random" else math.prod(map(len, settings.values()))
    total = count * len(space.get("seed", [None]))
    if not 1 <= total <= MAX_TRIALS:
        raise WavetsError(f"The sweep has {total:,} trials, and may have 1 to {MAX_TRIALS:,}.")

    # A random search is a grid for each draw, in which only the seed varies.
    rng, grids = np.random.default_rng(config.seed), [space]
    if method == "random":
        grids = [space | {k: [_draw(rng, x)] for k, x in settings.items()} for _ in range(count)]
    trials: list[Trial] = []
    for draw, *point in np.ndindex(len(grids), *map(len, grids[0].values())):
        places = dict(zip(space, point, strict=True))
        changes = {key: grids[draw][key][place] for key, place in places.items()}
        trial = Trial(
            len(trials), (draw, *(places[x] for x in settings)), changes, complete(config)
        )
        for key, value in with_tied(asked or config, trial.changes).items():
            set_value(trial.config, key, value)
        check_config(trial.config)
        if "train.learning_rate" in space and fitting.has_own_rate(trial.config):
            raise WavetsError(
                "train.learning_rate cannot be swept beside a train.schedule or a finished "
                "optimiser, which set the rate. Give the optimiser unfinished, as optax.lion."
            )
        trials.append(trial)
    return trials


def sweep(
    config: ConfigDict,
    folder: str | Path | None = None,
    overwrite: bool = False,
    name: str = "sweep",
) -> Run | None:
    """Train every trial, rank the settings by validation error, and test only the best.

    It resumes like a run, and its arguments are those of `train_and_evaluate`.
    """
    with noting_warnings() as notes:
        asked = config
        config, frame = load_data(config)
        if not overwrite:
            config = workdir.as_begun(config, frame, folder, name)
        trials = trials_of(config, asked)
        space = dict(config.sweep.space)
        # Early stopping watches the MSE for both of these losses.
        if set(map(shown, space.get("train.loss", ()))) <= {"likelihood", "mse"}:
            space.pop("train.loss", None)
        if key := next((key for key in space if key in INCOMPARABLE_KEYS), None):
            notes.append(
                f"Trials that differ in {key} measure their validation error differently, "
                "so their ranks do not compare."
            )
        request = workdir.describe_request(config, frame)
        with workdir.claimed(folder, name, request, overwrite) as home:
            rows, best = play(trials, frame, home)
            if jax.process_index() == 0:
                storage.write_csv(home / "trials.csv", rows)
            if best is None:
                raise DivergedError("Every setting diverged. Lower the learning rates.")
            model = fitting.calibrate(best.model, best.prepared, home / "checkpoints")
            if jax.process_index():
                return None
            note = "Ranked by validation error. The rest of this page is about the first."
            if "mean_error" in rows:
                note = (
                    "Ranked by `mean_error`, the mean validation error of a setting's seeds. The "
                    "rest of this page is about the first seed of the best setting."
                )
            if (curve := home / CURVES / str(best.trial.number) / HISTORY).exists():
                shutil.copy(curve, home)
            figures = {"trials": plot_trials(rows)}
            section = Section("Trials", [note], rows.set_index("trial"), figures)
            return finish(home, model, best.prepared, notes, section)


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
    trials: list[Trial], frame: pd.DataFrame, home: Path
) -> tuple[pd.DataFrame, Result | None]:
    """A row for each trial, the best setting's first, and that one's first seed.

    A setting is out once any of its seeds diverges.

    Args:
        trials: of one sweep.
        frame: their data, unless they differ in how it is loaded.
        home: a folder for the curves and the progress. What it holds is not trained again.
    """
    factor, rows = trials[0].config.sweep.halving, {}
    settings = {trial.number: trial.setting for trial in trials}
    seeds = len(trials) // len(set(settings.values()))
    leaders: list[list[Result]] = []
    shares = [1.0]  # of its steps that a trial has after each stage. The last has two settings
    while factor and len(trials) // seeds > factor ** len(shares):
        shares.insert(0, shares[0] / factor)

    def rank(results: list[Result]) -> tuple[float, tuple]:
        return float(np.mean([x.model.validation_error for x in results])), results[0].trial.setting

    for share in shares:
        places = math.ceil(len(trials) / seeds / factor) if share < 1 else 1
        leaders, unranked = [], collections.defaultdict(list)
        for trial, model, prepared in _stage(trials, frame, home, share):
            rows[trial.number] = _row(trial, model)
            if isinstance(model, Model):
                unranked[trial.setting].append(Result(trial, model, prepared))
            if len(unranked[trial.setting]) == seeds:
                leaders.append(sorted(unranked.pop(trial.setting), key=lambda x: x.trial.number))
                leaders = sorted(leaders, key=rank)[:places]
        trials = sorted((x.trial for each in leaders for x in each), key=lambda trial: trial.number)
        if not trials:
            break
    table = pd.DataFrame(rows.values())
    setting = table["trial"].map(settings).factorize(sort=True)[0]
    errors = table["validation_error"].groupby(setting)
    means = errors.transform(lambda x: x.mean(skipna=False))
    if seeds > 1:
        table = table.assign(mean_error=means, sd=errors.transform("std"))
    is_stopped = (table["status"] != "ok").groupby(setting).transform("any")
    order = np.lexsort((table["trial"], setting, means, is_stopped))
    return table.iloc[order].reset_index(drop=True), leaders[0][0] if leaders else None


def _stage(
    trials: list[Trial], frame: pd.DataFrame, home: Path, share: float
) -> Iterator[tuple[Trial, Model | DivergedError, Prepared]]:
    """Each trial, once it has trained for `share` of its steps, or has ended by itself."""
    first, packs = trials[0].config, 0
    as_given = {trial.number: trial.config for trial in trials}
    varies_data = any(key.startswith("data.") for key in trials[0].changes)
    is_shown = first.sweep.halving and first.train.progress and jax.process_index() == 0
    groups = collections.defaultdict(list)  # of trials that can share a compiled program
    for trial in trials:
        shape = {k: x for k, x in flatten(trial.config).items() if k not in fitting.VECTORISED_KEYS}
        groups[json.dumps(shape, default=id)].append(trial)
    with tqdm(desc=f"to {share:.0%}", total=len(trials), unit="trial", disable=not is_shown) as bar:
        for group in groups.values():
            config = group[0].config
            if varies_data:
                config, frame = load_data(config)
            prepared = prepare(config, frame, tests=True)
            posed = fitting.pose([trial.config for trial in group], prepared)
            group = [x._replace(config=own) for x, own in zip(group, posed.configs, strict=True)]
            members = MEMBERS_A_DEVICE * jax.device_count()
            if config.sweep.halving and jax.default_backend() == "cpu":
                # A core gains little from more members, and one size for all stages compiles once.
                members = len(devices.usable(config.train.devices))
            size = min(max(members // config.model.members, 1), len(group))
            for offset in range(0, len(group), size):
                pack = group[offset : offset + size]
                for trial in _trained(pack, posed, share, size, home, packs):
                    assert trial.progress is not None
                    model = fitting.model_of(trial.config, posed, trial.progress)
                    yield trial._replace(config=as_given[trial.number]), model, prepared
                packs += 1
                bar.update(len(pack))


def _trained(
    pack: list[Trial], posed: fitting.Posed, share: float, size: int, home: Path, number: int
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
    if config.sweep.method == "random" and "seed" in going[0].changes:
        name += "_all_seeds"  # not to be taken for a stored sweep whose trials each drew a seed
    checkpoint = Checkpoint(home / "checkpoints" / f"{name}.npz")
    if earlier:
        begun = loop.Progress.joined(earlier)
    else:
        begun = fitting.beginning(posed, members, schedule, checkpoint, pad_to)
    job = (posed.problem, members, schedule, posed.data, checkpoint)
    curves = [
        Curves(x.config.train.callback, home / CURVES / str(x.number), {"trial": x.number})
        for x in going
    ]
    progress = loop.train(*job, begun=begun, until=until, pad_to=pad_to, curves=curves)
    return ended + [
        trial._replace(progress=progress.of(slice(place * each, (place + 1) * each)))
        for place, trial in enumerate(going)
    ]


def _row(trial: Trial, model: Model | DivergedError) -> dict[str, Any]:
    row: dict[str, Any] = {"trial": trial.number}
    for key, value in trial.changes.items():
        # Functions may share a name, so their places in the list tell them apart.
        is_code = shown(value) != value
        place = dict(trial.config.sweep.space)[key].index(value) + 1 if is_code else None
        row[key] = f"{place}: {shown(value)}" if is_code else value
    if isinstance(model, DivergedError):
        return row | {"validation_error": np.nan, "status": "diverged"}
    assert trial.progress is not None
    is_done = trial.progress.ended.all() or trial.progress.step == model.config.train.steps
    row |= {"validation_error": model.validation_error, "status": "ok" if is_done else "stopped"}
    if trial.config.sweep.halving:
        row["steps"] = model.history["step"].max()
    return row
