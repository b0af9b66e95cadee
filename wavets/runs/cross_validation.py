"""Refit a config on each fold, and score all the held-out predictions together."""

import itertools
import numbers
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from ml_collections import ConfigDict

from wavets.api.fitting import calibrate, fit_one
from wavets.api.preparing import understand
from wavets.api.tasks import get_task, trainable
from wavets.config import complete
from wavets.errors import WavetsError, warn
from wavets.evaluation import metrics
from wavets.evaluation.forecaster import check_count
from wavets.evaluation.metrics import CaseScores
from wavets.tables import kinds
from wavets.tables.frames import ID, SPLIT, TIME
from wavets.tables.splits import (
    Prepared,
    is_between_series,
    rolling_origins,
    series_folds,
    series_groups,
)
from wavets.tasks.assessment import Assessment
from wavets.training.loop import Checkpoint
from wavets.training.progress import phase

# With fewer series or groups than this, stretches of time are resampled, about so many in all.
FEWEST_UNITS, STRETCHES = 10, 30


class CrossValidation(NamedTuple):
    """
    Attributes:
        scores: a row for each `score` and `method`, with its `value` and the bounds `lo-95` and
            `hi-95`. A baseline's `difference` is the model's value less its own, with the bounds
            `difference-lo-95` and `difference-hi-95` from the same resamples.
        predictions: the model's, for every held-out case, beside the truth and its `fold`.
        method: how the data was split and resampled, in a sentence.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    method: str


def cross_validate(
    config: ConfigDict, frame: kinds.Data, folds: int = 5, *, horizon: int | None = None
) -> CrossValidation:
    """Score a config on data that it was not fitted on, beside its task's baselines.

    Labelled series and records are split into folds by series, or by `data.group`. Forecasts and
    lone recordings get rolling origins. `data.split` chooses otherwise. The model and the baselines
    are fitted anew for each fold.

    Args:
        config: the settings.
        frame: the data.
        folds: how many.
        horizon: for forecasts, the steps ahead; by default those trained for.

    Returns:
        The `scores` with their bootstrap intervals, and the `predictions`, as pandas frames.

    Raises:
        WavetsError: as for `fit`, or if the data is too little for that many folds.

    Examples:
        >>> result = wavets.cross_validate(wavets.get_config("shapes"), waves, folds=2)
        >>> result.scores.columns[:6].tolist()
        ['score', 'method', 'value', 'lo-95', 'hi-95', 'difference']
    """
    return cross_validated(config, frame, folds, horizon, None)


def cross_validated(
    config: ConfigDict, frame: kinds.Data, folds: int, horizon: int | None, folder: Path | None
) -> CrossValidation:
    """`cross_validate`, which keeps each fold's progress in a `folder` and goes on from there."""
    if not isinstance(folds, numbers.Integral) or folds < 2:
        raise WavetsError(f"folds must be a whole number from 2 up, not {folds!r}.")
    horizon = None if horizon is None else check_count("horizon", horizon)
    config = complete(config)
    config.report.sample = 0  # every held-out case counts
    task = get_task(config.task)
    table, tidy = understand(config, kinds.to_pandas(frame))
    trainable(config)
    if SPLIT in tidy and config.data.split == "auto":
        warn(f"Cross-validation makes its own folds, and ignores the column {SPLIT!r}.")
    settings, advice = config.data.to_dict(), task.split_advice(table)
    groups = series_groups(table, tidy, settings["group"])
    by_series = is_between_series(settings, advice, groups)
    splits = (series_folds if by_series else rolling_origins)(table, tidy, settings, advice, folds)

    def test(number: int, prepared: Prepared) -> Assessment:
        own = folder and folder / f"fold_{number}_of_{folds}"
        with phase(f"fold {number} of {folds}", config.train.progress):
            model = fit_one(config, prepared, own and Checkpoint(own / "training.npz"))
            return task.assess(calibrate(model, prepared, own), prepared, config, horizon)

    tests = itertools.starmap(test, enumerate(splits, start=1))
    how = f"{folds} folds of whole series" if by_series else f"{folds} rolling origins"
    return pooled(tests, pd.Series(groups, table.ids), how)


def pooled(tests: Iterable[Assessment], groups: pd.Series, how: str) -> CrossValidation:
    """The scores of all `tests` together. `groups` has the number of each id's group."""
    keys, scored, predictions = [], [], []
    for fold, test in enumerate(tests):
        own_keys, methods = test.case_scores()
        keys.append(own_keys)
        scored.append(methods)
        predictions.append(test.predictions().assign(fold=fold))
    shared = [name for name in scored[0] if all(name in methods for methods in scored)]
    methods = {name: CaseScores.joined([each[name] for each in scored]) for name in shared}
    units, noun = resampled_units(pd.concat(keys, ignore_index=True), groups)
    method = (
        f"The held-out predictions of {how} are pooled. The intervals come from "
        f"{metrics.RESAMPLES:,} resamples of {units.max() + 1:,} {noun}, without refitting."
    )
    scores = metrics.bootstrap_scores(methods, units)
    return CrossValidation(scores, pd.concat(predictions, ignore_index=True), method)


def resampled_units(keys: pd.DataFrame, groups: pd.Series) -> tuple[Int[np.ndarray, " cases"], str]:
    """What is resampled whole, since the cases within it are not independent."""
    units, distinct = pd.factorize(groups.loc[keys[ID]].to_numpy())
    if len(distinct) >= FEWEST_UNITS or not keys[ID].duplicated().any():
        return units, "groups" if groups.duplicated().any() else "series"
    order = keys[TIME].groupby(units).rank(method="dense", pct=True).to_numpy()
    stretches = np.ceil(order * (STRETCHES // len(distinct))).astype(int)
    return pd.factorize(stretches * len(distinct) + units)[0], "stretches of time"
