"""Train several configs with several seeds, and test them beside the baselines on the same rows."""

import functools
import json
import numbers
import re
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.api import fitting
from wavets.api.model import Model
from wavets.api.preparing import check_config, understand
from wavets.api.tasks import get_task, trainable
from wavets.config import complete, flatten, get_config, linked, set_value, split_variant
from wavets.core import storage
from wavets.errors import DivergedError, WavetsError, listing, noting_warnings, warn
from wavets.evaluation import metrics
from wavets.evaluation.differences import score_table
from wavets.evaluation.metrics import CaseScores
from wavets.report.comparison import Comparison
from wavets.runs import workdir as workdirs
from wavets.runs.run import require_test_rows
from wavets.runs.sources import load_data
from wavets.tables import kinds
from wavets.tables.splits import Prepared, series_groups, split_table
from wavets.training.curves import Curves
from wavets.training.loop import Checkpoint
from wavets.training.progress import phase

Config: TypeAlias = str | Path | ConfigDict
# Configs that differ in these would not be tested on the same thing.
SHARED_KEYS = (
    *("task", "model.ahead", "data.target", "data.label", "data.resolution", "data.repeats"),
    *("data.split", "data.test_share", "data.test_rows", "data.fold", "data.group"),
)
# A test also scores these parts of its model, which are no baselines.
PARTS = ("model", "without_cell", "additive_path")
MOST_SEEDS = 100
# The keys of the cases that one model or baseline predicted, and how it did on each.
Tested = tuple[pd.MultiIndex, CaseScores]


def compare(
    configs: Sequence[Config] | Mapping[str, Config],
    frame: kinds.Data,
    seeds: int = 3,
    *,
    settings: Mapping[str, Any] | None = None,
    baselines: bool = True,
    workdir: str | Path | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Train each config with several seeds, and test them and the baselines on the same rows.

    Args:
        configs: names, files or configs of one task, in a list or in a dict by name.
        frame: the data, which is split as for a run. Forecasts are tested to the longest horizon.
        seeds: how many, counting up from each config's own `seed`. They train side by side.
        settings: changes to every config, such as `{"task": "classify", "train.steps": 300}`.
        baselines: whether to test the task's own too, as the first config asks for them.
        workdir: a folder for every model, its curves, the tables and a page. A comparison that was
            stopped goes on from it.
        overwrite: start afresh in a folder that holds a run.

    Returns:
        The `scores`, each seed's in `runs`, and the `models`. Printed, it is a table and a verdict.

    Raises:
        WavetsError: as for `fit`, or if the configs differ in their task or their test rows.

    Examples:
        >>> result = wavets.compare(["shapes"], waves, seeds=1)
        >>> result.scores.columns[:8].tolist()
        ['method', 'score', 'value', 'sd', 'lo-95', 'hi-95', 'weights', 'seconds']
    """
    if isinstance(configs, str | Path | ConfigDict):
        raise WavetsError('Give the configs as a list or a dict, such as ["wrnn", "gru"].')
    given = list(configs.values() if isinstance(configs, Mapping) else configs)
    loaded = [get_config(x) if isinstance(x, str | Path) else linked(x) for x in given]
    for config in loaded:
        for key, value in (settings or {}).items():
            set_value(config, key, value)
    names = list(map(str, configs)) if isinstance(configs, Mapping) else list(map(name_of, given))
    methods, frame = _checked(loaded, names, seeds), kinds.to_pandas(frame)
    if workdir is None:
        return _compared(methods, frame, seeds, baselines, None)
    return _in_folder(methods, frame, seeds, baselines, workdir, overwrite)


def run(
    configs: list[ConfigDict], names: list[str], seeds: int, folder: str | None, overwrite: bool
) -> Comparison:
    """`compare` on the data that the first config names, by default in a folder of `runs`."""
    first, frame = load_data(configs[0])
    for config in configs:  # what a named data set says of its columns holds for all
        config.data.update({k: x for k, x in first.data.items() if config.data[k] is None})
    return _in_folder(_checked(configs, names, seeds), frame, seeds, True, folder, overwrite)


def name_of(config: Config) -> str:
    """A file's stem with any variant, or the cell of a config that was made in Python."""
    if not isinstance(config, str | Path):
        return complete(config).model.cell
    path, variant = split_variant(config)
    return ":".join([path.stem, *variant])


def _folder_name(method: str) -> str:
    return re.sub(r"[^\w-]", "_", method).lower() or "_"


def _checked(given: list[ConfigDict], names: list[str], seeds: int) -> dict[str, ConfigDict]:
    """By name. A repeated name gets a number, as does one whose folder another would share."""
    if not isinstance(seeds, numbers.Integral) or not 1 <= seeds <= MOST_SEEDS:
        raise WavetsError(f"seeds must be a whole number from 1 to {MOST_SEEDS}, not {seeds!r}.")
    if not given:
        raise WavetsError("Give at least one config to compare.")
    configs: dict[str, ConfigDict] = {}
    for name, config in zip(names, given, strict=True):
        own, number = name, 1
        while _folder_name(own) in map(_folder_name, configs):
            own = f"{name}-{(number := number + 1)}"
        configs[own] = complete(config)
    for key in SHARED_KEYS:
        values = {name: flatten(config)[key] for name, config in configs.items()}
        if len(set(values.values())) > 1:
            found = ", ".join(f"{name} has {value!r}" for name, value in values.items())
            raise WavetsError(f"The configs must share {key} to be tested alike: {found}.")
    for config in configs.values():
        check_config(config)
        trainable(config)
        config.report.sample = 0  # every test case counts
    return configs


def _in_folder(
    configs: dict[str, ConfigDict],
    frame: pd.DataFrame,
    seeds: int,
    baselines: bool,
    folder: str | Path | None,
    overwrite: bool,
) -> Comparison:
    request: dict[str, Any] = {"seeds": int(seeds), "the configs": list(configs)}
    for name, config in configs.items():
        request |= {f"{name}'s {k}": x for k, x in workdirs.describe_request(config, frame).items()}
    with (
        noting_warnings() as notes,
        workdirs.claimed(folder, "compare", request, overwrite) as home,
    ):
        result = _compared(configs, frame, seeds, baselines, home)
        if not jax.process_index():
            result.write(home, notes)
            scores = result.scores.groupby("method", sort=False)
            means = {name: dict(x[["score", "value"]].to_numpy()) for name, x in scores}
            task = next(iter(configs.values())).task
            storage.write_json(home / workdirs.FINISHED, {"task": task, "scores": means})
            shutil.rmtree(home / "checkpoints", ignore_errors=True)
    return result


def _compared(
    configs: dict[str, ConfigDict],
    frame: pd.DataFrame,
    seeds: int,
    baselines: bool,
    home: Path | None,
) -> Comparison:
    # All are read first, so that a config which cannot use the data stops nothing half way.
    data, groups = {}, {}
    for name, config in configs.items():
        table, tidy = understand(config, frame)
        advice = get_task(config.task).split_advice(table)
        data[name] = Prepared(table, split_table(table, tidy, config.data, True, advice))
        groups[name] = pd.Series(series_groups(table, tidy, config.data.group), table.ids)
        require_test_rows(config, data[name])
    horizon = max(config.model.horizon for config in configs.values())
    models: dict[str, list[Model]] = {}
    tested: dict[str, list[Tested]] = {}
    rivals: dict[str, list[Tested]] = {}
    seconds, measure = {}, ""
    for name, config in configs.items():
        prepared, is_shown = data[name], config.train.progress
        with phase(name, is_shown):
            fitted, seconds[name] = _fitted(name, config, prepared, seeds, home)
        with phase(f"testing {name}", is_shown):
            for model in fitted:
                ahead = horizon if horizon > model.config.model.horizon else None
                with_rivals = baselines and not tested
                test = model.task.assess(model, prepared, model.config, ahead, with_rivals)
                keys, methods = test.case_scores()
                repeat = keys.groupby(list(keys), observed=True, dropna=False).cumcount()
                cases = pd.MultiIndex.from_frame(keys.assign(repeat=repeat))
                rivals |= {k: [(cases, x)] for k, x in methods.items() if k not in PARTS}
                tested.setdefault(name, []).append((cases, methods["model"]))
                models.setdefault(name, []).append(model)
                measure = measure or test.measure()
    if not models:
        raise DivergedError("Every config diverged. Lower the learning rates.")
    tested |= {f"{k} (baseline)" if k in tested else k: x for k, x in rivals.items()}

    indexes = (cases for each in tested.values() for cases, _ in each)
    shared = functools.reduce(lambda some, others: some.intersection(others, sort=False), indexes)
    if shared.empty:
        raise WavetsError(f"{listing(tested)} have no test case in common.")
    units, noun = metrics.resampled_units(shared.to_frame(index=False), groups[next(iter(models))])

    def draws(cases: pd.MultiIndex, own: CaseScores) -> pd.DataFrame:
        return metrics.resampled(own.take(cases.get_indexer(shared)).scorer(units), units.max() + 1)

    resampled = {name: [draws(*x) for x in each] for name, each in tested.items()}
    scores = score_table(resampled, units.max() + 1)
    weights = {k: sum(map(np.size, jax.tree.leaves(x[0].params))) for k, x in models.items()}
    scores.insert(6, "weights", scores["method"].map(weights).astype(float))
    scores.insert(7, "seconds", scores["method"].map(seconds).astype(float))
    runs = [
        {"method": name, "seed": model.config.seed, "score": score, "value": value}
        for name, each in models.items()
        for model, own in zip(each, resampled[name], strict=True)
        for score, value in own.iloc[0].items()
    ]
    extent = f"{len(shared):,} test cases in {units.max() + 1:,} {noun}"
    return Comparison(scores, pd.DataFrame(runs), models, measure, extent, home)


def _fitted(
    name: str, config: ConfigDict, prepared: Prepared, seeds: int, home: Path | None
) -> tuple[list[Model], float]:
    """The seeds that did not diverge, and the seconds for each. Finished ones are only opened."""
    folder = home and home / "compared_models" / _folder_name(name)
    if folder and (folder / "fit.json").exists():
        done = json.loads((folder / "fit.json").read_text())
        models = [Model.load(folder / f"seed_{seed}" / "model.npz") for seed in done["seeds"]]
        seconds = done["seconds"]
    else:
        began, kept = time.monotonic(), home and home / "checkpoints" / _folder_name(name)
        fits = fit_seeds(config, prepared, seeds, kept, folder, method=name)
        models = [model for model in fits if isinstance(model, Model)]
        seconds = (time.monotonic() - began) / seeds
        if folder and not jax.process_index():
            for model in models:
                model.save(folder / f"seed_{model.config.seed}" / "model.npz")
            done = {"seeds": [model.config.seed for model in models], "seconds": seconds}
            storage.write_json(folder / "fit.json", done)
    if len(models) < seeds:
        outcome = "Its scores are of the others alone." if models else "It is left out."
        warn(f"{name} diverged with {seeds - len(models)} of {seeds} seeds. {outcome}")
    return models, seconds


def fit_seeds(
    config: ConfigDict,
    prepared: Prepared,
    seeds: int,
    checkpoints: Path | None = None,
    folder: Path | None = None,
    **labels: Any,
) -> list[Model | DivergedError]:
    """A finished model for each seed from `config.seed` up, trained as one compiled program.

    The progress goes in `checkpoints`, the curves in `folder`, and `labels` to the callback.
    """
    configs, curves = [complete(config) for _ in range(seeds)], []
    for number, own in enumerate(configs):
        own.seed += number
        home = folder and folder / f"seed_{own.seed}"
        curves.append(Curves(config.train.callback, home, labels | {"seed": own.seed}))
    checkpoint = Checkpoint(checkpoints / "training.npz") if checkpoints else None
    return [
        fitting.calibrate(model, prepared, checkpoints and checkpoints / f"seed_{number}")
        if isinstance(model, Model)
        else model
        for number, model in enumerate(fitting.fit_together(configs, prepared, checkpoint, curves))
    ]
