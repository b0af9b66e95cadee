"""The baselines for forecasts of sparse records. They answer even for a signal not yet measured."""

import dataclasses

import numpy as np
import pandas as pd

from wavets.evaluation import boosting
from wavets.evaluation.baselines import Baseline, Cutoffs, Forecasts, last_values
from wavets.tables.table import Table

# In measurements: the trees read each signal's own moving averages over these.
HALF_LIVES = (1, 4, 16)


@dataclasses.dataclass
class LastOrMedian(Baseline):
    """The last value, or else the median of `training`."""

    training: Table

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        return self.latest(table)[cutoffs, None].repeat(horizon, axis=1)

    def latest(self, table: Table) -> np.ndarray:
        last, medians = last_values(table), pd.DataFrame(self.training.targets).median()
        return np.where(np.isnan(last), medians.to_numpy(), last)


class BoostedChange(LastOrMedian):
    """Trees for each signal correct that, from its own past and all the signals' last values."""

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        known, rng = self.training, np.random.default_rng(0)
        forecasts, latest = super().points(table, cutoffs, horizon), self.latest(known)
        lasts = [boosting.last_values(each) for each in (known, table)]
        asked, steps = cutoffs.repeat(horizon), np.tile(np.arange(1, horizon + 1), len(cutoffs))
        for column in range(forecasts.shape[-1]):
            # Each measurement is learned from one distance, chosen at random.
            rows = np.flatnonzero(~np.isnan(known.targets[:, column]) & (known.position > 0))
            back = 1 + rng.integers(np.minimum(known.position[rows], horizon))
            changes = known.targets[rows, column] - latest[rows - back, column]
            examples = _features(known, *lasts[0], column, rows - back, back)
            questions = _features(table, *lasts[1], column, asked, steps)
            change = boosting.predict_median(examples, changes, questions)
            forecasts[..., column] += change.reshape(-1, horizon)
        return forecasts


def _features(
    table: Table, last: np.ndarray, age: np.ndarray, column: int, rows: Cutoffs, steps: Cutoffs
) -> boosting.Features:
    own = pd.Series(table.targets[:, column]).dropna()
    groups = own.groupby(table.series[own.index])
    means = [groups.ewm(halflife=each).mean().droplevel(0) for each in HALF_LIVES if len(own)]
    past = pd.concat([*means, groups.cummin(), groups.cummax(), groups.shift()], axis=1)
    past = past.sub(own, axis=0).assign(count=groups.cumcount())
    past = past.reindex(range(len(last))).groupby(table.series).ffill().to_numpy()
    mine = [steps, table.position[rows], age[rows, column], past[rows]]
    return np.column_stack([*mine, last[rows], table.statics[table.series[rows]]])
