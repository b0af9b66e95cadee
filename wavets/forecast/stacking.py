"""What a fit adds to the pretrained forecast. Each part must prove itself in validation."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from ml_collections import ConfigDict

from wavets.config import default_config
from wavets.evaluation.intervals import Calibration
from wavets.evaluation.metrics import validated_weight
from wavets.forecast import blending
from wavets.forecast.calibrating import tested_horizon, truths_after, validation_cutoffs
from wavets.forecast.params import Stacking
from wavets.forecast.predicting import NetworkForecaster
from wavets.tables.schema import STEP_ROLES
from wavets.tables.splits import Prepared
from wavets.tasks.fitted import Fitted, Kind

Errors = Float64[np.ndarray, "cutoffs targets horizon"]
# Blend weights are tested on at most this many cutoffs and forecasts, a few seconds of work.
MOST_CUTOFFS, MOST_FORECASTS = 4000, 200_000
FEWEST_VALUES, FEWEST_TRAINING_ROWS = 400, 4
WEIGHTS = np.linspace(0, 1, 21)
# A weight's gain must exceed this many standard errors, over at least so many stretches.
STANDARD_ERRORS, FEWEST_STRETCHES = 1.5, 6
SHORTEST_STRETCH = 4
# The quantile loss is that of the median and of the bounds of these intervals.
LEVELS = (80, 40)
SHARES = np.array([0.5, *(0.5 + side * level / 200 for level in LEVELS for side in (-1, 1))])


def could_improve(config: ConfigDict, prepared: Prepared) -> bool:
    """Whether to train a network at all. On one short series it could not prove itself."""
    table, training = prepared.table, prepared.training_rows()
    has_value = ~np.isnan(table.targets).all(axis=1)
    can_validate = (has_value & prepared.rows("validation") & (table.position > 0)).any()
    counts = pd.DataFrame(training.targets).groupby(training.series).count()
    if not can_validate or counts.max(axis=None) < FEWEST_TRAINING_ROWS:
        return False
    is_alone = len(table.schema.columns(*STEP_ROLES, "static")) == 1
    was_asked = config.train.steps != default_config().train.steps
    return was_asked or not is_alone or has_value.sum() >= FEWEST_VALUES


def stacked(model: Kind, prepared: Prepared) -> Kind:
    """`model`, with the blend weights of its fitted parts, and their intervals."""
    trial = _Trial(model, prepared)
    if not model.trained_params or not len(trial.cutoffs):
        return model
    usual_length = np.median(prepared.training_rows().lengths)
    ready = np.float32(np.clip(usual_length, 4, max(model.config.model.lags, 16)))
    stacking, calibration = trial.weights(model, ready)
    calibrated = model.calibrated | {"stacking": stacking}
    if model.config.train.calibration_horizon:
        calibrated["calibration"] = calibration
    return model.replaced(calibrated=calibrated)


class Cases(NamedTuple):
    """Validation forecasts of one target."""

    errors: Float64[np.ndarray, "cases shares"]  # the truth less each of the quantiles SHARES
    unit: Float64[np.ndarray, " cases"]  # a typical error of the case's series
    stretches: Int[np.ndarray, " cases"]


class _Trial:
    """Forecasts from the same validation cutoffs, and their errors."""

    def __init__(self, model: Fitted, prepared: Prepared) -> None:
        self.table, self.horizon = prepared.table, tested_horizon(model.config)
        most = min(MOST_CUTOFFS, MOST_FORECASTS // (self.horizon * len(model.schema.targets)) + 1)
        self.cutoffs = validation_cutoffs(prepared, model.config.report.warmup, most)
        self.owners = self.table.series[self.cutoffs]

    def weights(self, model: Fitted, ready: np.float32) -> tuple[Stacking, Calibration]:
        """For each octave of steps: first the linear path's, then the cell's on top of that."""
        forecaster = NetworkForecaster(model)
        function = forecaster.function(self.horizon, with_own=True)
        sources, origin = forecaster.sources_at(function, self.table, self.cutoffs)
        truths = truths_after(forecaster, self.table, self.cutoffs, self.horizon).swapaxes(1, 2)
        truths, base, own = truths - origin[..., None], sources.base, sources.own
        calibration = Calibration.fit(((truths - own.mean) / own.spread).swapaxes(1, 2))

        offsets = base.quantiles - base.median[..., None]
        offsets = np.stack([blending.offset_at(offsets, share) for share in SHARES], axis=-1)
        widths = [
            np.sign(x - 0.5) * calibration.width(abs(200 * x - 100), self.horizon) for x in SHARES
        ]
        widening = own.spread[..., None] * np.transpose(widths) - offsets
        errors = (truths - blending.base_median(sources))[..., None] - offsets
        readiness = blending.readiness(base, ready, np)[..., None]
        # How far each part would move each quantile, at a weight of 1.
        moves = [readiness * (x[..., None] + widening) for x in blending.residuals(sources, np)]
        # Half the 80% interval is about a typical error, and puts all series on one scale.
        unit = self._by_series(blending.width_of(base) / 2)

        weights = np.zeros((len(moves), self.horizon, errors.shape[1]), np.float32)
        for octave, target in np.ndindex(self.horizon.bit_length(), errors.shape[1]):
            steps = slice(2**octave - 1, 2 ** (octave + 1) - 1)
            # Forecasts that overlap err together, so evidence is counted by stretches of time.
            length = max(min(2 ** (octave + 1), self.horizon), SHORTEST_STRETCH)
            stretches = self.owners * len(self.table.values)
            stretches += self.table.position[self.cutoffs] // length
            left, whole = errors[:, target, steps], np.array([x[:, target, steps] for x in moves])
            is_known = np.isfinite(left + whole.sum(0)).all(-1) & (unit[:, target, None] > 0)
            cutoff = np.nonzero(is_known)[0]
            cases = Cases(left[is_known], unit[cutoff, target], stretches[cutoff])
            weights[:, steps, target] = part_weights(
                cases, whole[:, is_known], model.config.train.loss
            )[:, None]
        return Stacking(weights[0], ready, *weights[1:]), calibration

    def _by_series(self, sizes: Errors) -> Float64[np.ndarray, "cutoffs targets"]:
        """Each target's mean over the steps and cutoffs of its series."""
        flat = pd.DataFrame(sizes.swapaxes(1, 2).reshape(-1, sizes.shape[1]))
        means = flat.groupby(self.owners.repeat(sizes.shape[2])).transform("mean")
        return means.to_numpy()[:: sizes.shape[2]]


def part_weights(
    cases: Cases, moves: Float64[np.ndarray, "parts cases shares"], loss: str
) -> Float64[np.ndarray, " parts"]:
    """From the last part to the first, the share of the forecast so far that each takes over."""
    shares, moved = np.zeros(len(moves)), np.zeros_like(cases.errors)
    for part in reversed(range(len(moves))):
        further = moves[part] - moved
        shares[part] = _best_weight(cases._replace(errors=cases.errors - moved), further, loss)
        moved = moved + shares[part] * further
    return shares


def _best_weight(cases: Cases, moves: Float64[np.ndarray, "cases shares"], loss: str) -> float:
    """The weight with the best gain, of those that the evidence shows to have any; or else 0."""
    errors, unit, stretches = cases
    if not len(errors):
        return 0.0
    left = (errors[:, :1] - moves[:, :1] * WEIGHTS[None]) / unit[:, None]
    # Squared while small, and linear beyond, so that a few outliers decide nothing.
    losses = np.abs(left) if loss == "mae" else np.hypot(1, left)
    # On skewed data, such as rare counts, a mean would drag the median off.
    is_allowed = (loss == "mse") | (np.abs(left).mean(axis=0) <= np.abs(left[:, 0]).mean())
    misses = (errors - weight * moves for weight in WEIGHTS)
    pinball = np.array([np.maximum(SHARES * x, (SHARES - 1) * x).sum(axis=1) for x in misses])
    # With every series counting alike, and with the large ones counting for more.
    for totals in (pinball @ (1 / unit), pinball.sum(axis=1)):
        is_allowed &= totals <= totals[0]
    return significant_weight(losses, stretches, is_allowed)


def significant_weight(
    losses: Float64[np.ndarray, "cases weights"],
    stretches: Int[np.ndarray, " cases"],
    is_allowed: Bool[np.ndarray, " weights"] | bool = True,
) -> float:
    """`validated_weight`, where the cases of one stretch count as one piece of evidence."""
    by_stretch = pd.DataFrame(losses).groupby(stretches).sum().to_numpy()
    if len(by_stretch) < FEWEST_STRETCHES:
        return 0.0
    # Few stretches also estimate their own scatter poorly.
    significance = STANDARD_ERRORS * (1 + FEWEST_STRETCHES / len(by_stretch))
    return validated_weight(by_stretch, significance=significance, is_allowed=is_allowed)
