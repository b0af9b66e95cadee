"""Size the prediction intervals by the errors on the validation rows."""

import numpy as np
from jaxtyping import Float64, Int
from ml_collections import ConfigDict

from wavets.evaluation.intervals import Calibration
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.splits import Prepared
from wavets.tables.table import Table

# Intervals are calibrated on this many cutoffs at most; on fewer where each must be rolled forward.
DIRECT_CUTOFFS = 20_000
ROLLED_CUTOFFS = 2_000


def calibrate_intervals(forecaster: NetworkForecaster, prepared: Prepared) -> Calibration:
    """Of a model's own network."""
    config, table = forecaster.model.config, prepared.table
    horizon = tested_horizon(config)
    most = DIRECT_CUTOFFS if horizon == config.model.horizon else ROLLED_CUTOFFS
    cutoffs = validation_cutoffs(prepared, config.report.warmup, most)
    mean, spread, *_ = forecaster.blend_at(table, cutoffs, horizon)
    return Calibration.fit((truths_after(forecaster, table, cutoffs, horizon) - mean) / spread)


def tested_horizon(config: ConfigDict) -> int:
    """A direct model is tested for its horizon; a one-step model for the config's."""
    if config.model.horizon > 1:
        return config.model.horizon
    return max(config.train.calibration_horizon, 1)


def truths_after(
    forecaster: NetworkForecaster, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int
) -> Float64[np.ndarray, "cutoffs horizon targets"]:
    """Standardised, and NaN past the end of a series."""
    rows = cutoffs[:, None] + np.arange(1, horizon + 1)
    inside = rows <= table.last_row[table.series[cutoffs], None]
    truths = forecaster.target_scaler.apply(table.targets)[np.where(inside, rows, 0)]
    return np.where(inside[..., None], truths, np.nan)


def validation_cutoffs(prepared: Prepared, warmup: int, most: int) -> Int[np.ndarray, " cutoffs"]:
    """Rows just before a validation row. Those with little past go, unless they are most."""
    position = prepared.table.position
    cutoffs = np.flatnonzero(prepared.rows("validation") & (position > 0)) - 1
    settled = cutoffs[position[cutoffs] + 1 >= warmup]
    if len(settled) > len(cutoffs) / 2:
        cutoffs = settled
    return np.sort(np.random.default_rng(0).permutation(cutoffs)[:most])
