"""Size the prediction intervals by the errors on the validation rows."""

import numpy as np
from jaxtyping import Int

from wavets.evaluation.intervals import Calibration
from wavets.tables.splits import Prepared
from wavets.tasks.forecast.predicting import NetworkForecaster

# Intervals are calibrated on this many cutoffs at most; on fewer where each must be rolled forward.
DIRECT_CUTOFFS = 20_000
ROLLED_CUTOFFS = 2_000


def calibrate_intervals(forecaster: NetworkForecaster, prepared: Prepared) -> Calibration:
    """A direct model is calibrated for its horizon; a one-step model for the config's."""
    config, table = forecaster.model.config, prepared.table
    trained = config.model.horizon
    horizon = trained if trained > 1 else config.train.calibration_horizon
    most = DIRECT_CUTOFFS if horizon == trained else ROLLED_CUTOFFS
    cutoffs = _cutoffs(prepared, config.report.warmup, most)

    mean, spread = forecaster.standardised_at(table, cutoffs, horizon)
    rows = cutoffs[:, None] + np.arange(1, horizon + 1)
    inside = rows <= table.last_row[table.series[cutoffs], None]
    truth = forecaster.target_scaler.apply(table.targets)[np.where(inside, rows, 0)]
    return Calibration.fit(np.where(inside[..., None], (truth - mean) / spread, np.nan))


def _cutoffs(prepared: Prepared, warmup: int, most: int) -> Int[np.ndarray, " cutoffs"]:
    """Rows just before a validation row. Those with little past go, unless they are most."""
    position = prepared.table.position
    cutoffs = np.flatnonzero(prepared.rows("validation") & (position > 0)) - 1
    settled = cutoffs[position[cutoffs] + 1 >= warmup]
    if len(settled) > len(cutoffs) / 2:
        cutoffs = settled
    return np.sort(np.random.default_rng(0).permutation(cutoffs)[:most])
