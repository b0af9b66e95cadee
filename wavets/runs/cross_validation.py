"""Refit a config on each fold, and score all the held-out predictions together."""

import itertools
import numbers
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from ml_collections import ConfigDict

from wavets.api.fitting import calibrate, fit_one
from wavets.api.preparing import understand
from wavets.api.tasks import get_task, trainable
from wavets.config import complete
from wavets.errors import WavetsError, warn
from wavets.evaluation import metrics
from wavets.evaluation.forecaster import check_count
from wavets.evaluation.metrics import CaseScores, resampled_units
from wavets.runs import subgroups
from wavets.tables import kinds, splits
from wavets.tables.frames import SPLIT
from wavets.tables.splits import Prepared
from wavets.tables.tidy import Tidy
from wavets.tasks.assessment import Assessment
from wavets.training.loop import Checkpoint
from wavets.training.progress import phase


class CrossValidation(NamedTuple):
    """
    Attributes:
        scores: a row for each `score` and `method`, with its `value` and the bounds `lo-95` and
            `hi-95`. A baseline's `difference` is the model's value less its own, with the bounds
            `difference-lo-95` and `difference-hi-95` from the same resamples.
        predictions: the model's, for every held-out case, beside the truth and its `fold`.
        method: how the data was split and resampled, in a sentence.
        groups: with `by`, the same for each `group`, and its calibration. It also has the group's
            counts of `series` and `cases`, and a `note` if it is too small to judge.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    method: str
    groups: pd.DataFrame | None = None


def cross_validate(
    config: ConfigDict,
    frame: kinds.Data,
    folds: int = 5,
    *,
    horizon: int | None = None,
    by: str | None = None,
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
        by: a column, such as `"sex"`, whose groups are also scored apart. The model need not read
            it. One of many numbers is cut at its quartiles.

    Returns:
        The `scores` with their bootstrap intervals, the `predictions` and any `groups`, as pandas
        frames.

    Raises:
        WavetsError: as for `fit`, if the data is too little for that many folds, or if it has no
            column `by`.

    Examples:
        >>> result = wavets.cross_validate(wavets.get_config("shapes"), waves, folds=2)
        >>> result.scores.columns[:6].tolist()
        ['score', 'method', 'value', 'lo-95', 'hi-95', 'difference']
    """
    return cross_validated(config, frame, folds, horizon, None, by)


def cross_validated(
    config: ConfigDict,
    frame: kinds.Data,
    folds: int,
    horizon: int | None,
    folder: Path | None,
    by: str | None = None,
) -> CrossValidation:
    """`cross_validate`, which keeps each fold's progress in a `folder` and goes on from there."""
    if not isinstance(folds, numbers.Integral) or folds < 2:
        raise WavetsError(f"folds must be a whole number from 2 up, not {folds!r}.")
    horizon = None if horizon is None else check_count("horizon", horizon)
    config = complete(config)
    config.report.sample = 0  # every held-out case counts
    task = get_task(config.task)
    frame = kinds.to_pandas(frame)
    table, tidy = understand(config, frame)
    trainable(config)
    members = None
    if by is not None:
        members = subgroups.members(Tidy.of(frame, table.schema), by, table.schema, config)
    if SPLIT in tidy and config.data.split == "auto":
        warn(f"Cross-validation makes its own folds, and ignores the column {SPLIT!r}.")
    settings, advice = config.data.to_dict(), task.split_advice(table)
    groups = splits.series_groups(table, tidy, settings["group"])
    by_series = splits.is_between_series(settings, advice, groups)
    split = splits.series_folds if by_series else splits.rolling_origins

    def test(number: int, prepared: Prepared) -> Assessment:
        own = folder and folder / f"fold_{number}_of_{folds}"
        with phase(f"fold {number} of {folds}", config.train.progress):
            model = fit_one(config, prepared, own and Checkpoint(own / "training.npz"))
            return task.assess(calibrate(model, prepared, own), prepared, config, horizon)

    tests = itertools.starmap(test, enumerate(split(table, tidy, settings, advice, folds), 1))
    how = f"{folds} folds of whole series" if by_series else f"{folds} rolling origins"
    return pooled(tests, pd.Series(groups, table.ids), how, members)


def pooled(
    tests: Iterable[Assessment], groups: pd.Series, how: str, members: pd.Series | None = None
) -> CrossValidation:
    """The scores of all `tests` together. `groups` has the number of each id's group.

    With `members`, as `subgroups.members` gives them, each subgroup is scored too.
    """
    keys, scored, predictions = [], [], []
    for fold, test in enumerate(tests):
        own_keys, methods = test.case_scores()
        keys.append(own_keys)
        scored.append(methods)
        predictions.append(test.predictions().assign(fold=fold))
    shared = [name for name in scored[0] if all(name in methods for methods in scored)]
    methods = {name: CaseScores.joined([each[name] for each in scored]) for name in shared}
    cases = pd.concat(keys, ignore_index=True)
    units, noun = resampled_units(cases, groups)
    method = (
        f"The held-out predictions of {how} are pooled. The intervals come from "
        f"{metrics.RESAMPLES:,} resamples of {units.max() + 1:,} {noun}, without refitting."
    )
    scores, apart = metrics.bootstrap_scores(methods, units), None
    if members is not None:
        apart = subgroups.scores(test, members, cases, methods, groups)
    return CrossValidation(scores, pd.concat(predictions, ignore_index=True), method, apart)
