"""What a fit measures on the validation rows: its intervals, and its parts' blend weights.

Each part that it adds to the pretrained forecast must prove itself there.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from ml_collections import ConfigDict

from wavets.config import default_config
from wavets.evaluation.forecaster import Cutoffs, bound_shares
from wavets.evaluation.intervals import Calibration
from wavets.evaluation.metrics import validated_weight
from wavets.forecast.function import offset_at, readiness
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained.pipeline import Stacking
from wavets.forecast.pretrained.settings import interval_width
from wavets.tables.schema import STEP_ROLES
from wavets.tables.splits import Prepared
from wavets.tasks.fitted import Fitted, Kind
from wavets.training.losses import Loss

# Intervals are calibrated on this many cutoffs at most; on fewer where each must be rolled forward.
DIRECT_CUTOFFS, ROLLED_CUTOFFS = 20_000, 2_000
# Blend weights are tested on at most this many cutoffs and forecasts, a few seconds of work.
MOST_CUTOFFS, MOST_FORECASTS = 4000, 200_000
FEWEST_VALUES, FEWEST_TRAINING_ROWS = 400, 4
WEIGHTS = np.linspace(0, 1, 21)
# A weight's gain must exceed this many standard errors, over at least so many stretches.
STANDARD_ERRORS, FEWEST_STRETCHES = 1.5, 6
SHORTEST_STRETCH = 4
# The quantile loss is that of the median and of the bounds of these intervals.
SHARES = np.array([0.5, *bound_shares((80, 40)).values()])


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
    was_asked |= Loss.of(config.train).may_lean
    return was_asked or not is_alone or has_value.sum() >= FEWEST_VALUES


def tested_horizon(config: ConfigDict) -> int:
    """A direct model is tested for its horizon; a one-step model for the config's."""
    if config.model.horizon > 1:
        return config.model.horizon
    return max(config.train.calibration_horizon, 1)


def _held_back(
    model: Fitted, prepared: Prepared, most: int
) -> tuple[Cutoffs, Float64[np.ndarray, "cutoffs horizon targets"]]:
    """Rows just before a validation row, and the standardised values after them, or NaN."""
    table = prepared.table
    cutoffs = np.flatnonzero(prepared.rows("validation") & (table.position > 0)) - 1
    settled = cutoffs[table.position[cutoffs] + 1 >= model.config.report.warmup]
    if len(settled) > len(cutoffs) / 2:  # those with little past go, unless they are most
        cutoffs = settled
    cutoffs = np.sort(np.random.default_rng(0).permutation(cutoffs)[:most])
    rows = cutoffs[:, None] + np.arange(1, tested_horizon(model.config) + 1)
    inside = rows <= table.last_row[table.series[cutoffs], None]
    values = model.scaler.part(model.schema.place("targets")).apply(table.targets)
    return cutoffs, np.where(inside[..., None], values[rows * inside], np.nan)


def with_intervals(model: Kind, prepared: Prepared) -> Kind:
    """`model`, whose network stands alone, with the widths of its intervals."""
    forecaster, horizon = NetworkForecaster(model), tested_horizon(model.config)
    most = DIRECT_CUTOFFS if horizon == model.config.model.horizon else ROLLED_CUTOFFS
    cutoffs, truths = _held_back(model, prepared, most)
    blend, _ = forecaster.blend_at(forecaster.function(horizon), prepared.table, cutoffs)
    calibration = Calibration.fit((truths - blend.mean) / blend.spread)
    return model.replaced(calibrated={"calibration": calibration})


class Cases(NamedTuple):
    """Validation forecasts of one target."""

    errors: Float64[np.ndarray, "cases shares"]  # the truth less each of the quantiles SHARES
    unit: Float64[np.ndarray, " cases"]  # a typical error of the case's series
    stretches: Int[np.ndarray, " cases"]
    truths: Float64[np.ndarray, " cases"]  # standardised


def stacked(model: Kind, prepared: Prepared) -> Kind:
    """`model`, with the blend weights of its fitted parts, and their intervals.

    For each octave of steps, the linear path's weight comes first, and the cell's on top of that.
    """
    table, config, targets = prepared.table, model.config, len(model.schema.targets)
    horizon = tested_horizon(config)
    most = min(MOST_CUTOFFS, MOST_FORECASTS // (horizon * targets) + 1)
    cutoffs, truths = _held_back(model, prepared, most)
    if not model.trained_params or not len(cutoffs):
        return model
    forecaster, owners = NetworkForecaster(model), table.series[cutoffs]
    function = forecaster.function(horizon, with_own=True)
    sources, origin = forecaster.sources_at(function, table, cutoffs)
    truths = truths.swapaxes(1, 2) - origin[..., None]
    base, own = sources
    calibration = Calibration.fit(((truths - own.mean) / own.spread).swapaxes(1, 2))

    offsets = base.quantiles - base.median[..., None]
    offsets = np.stack([offset_at(offsets, share) for share in SHARES], axis=-1)
    widths = [np.sign(x - 0.5) * calibration.width(abs(200 * x - 100), horizon) for x in SHARES]
    widening = own.spread[..., None] * np.transpose(widths) - offsets
    errors = (truths - base.median)[..., None] - offsets
    usual_length = np.median(prepared.training_rows().lengths)
    ready = np.float32(np.clip(usual_length, 4, max(config.model.lags, 16)))
    shares = readiness(base, ready, np)[..., None]
    # How far each part would move each quantile, at a weight of 1.
    moves = [shares * (x[..., None] + widening) for x in sources.residuals(np)]
    # Half the 80% interval is about a typical error, and puts all series on one scale.
    halves = pd.DataFrame(interval_width(base.quantiles).swapaxes(1, 2).reshape(-1, targets) / 2)
    unit = halves.groupby(owners.repeat(horizon)).transform("mean").to_numpy()[::horizon]

    weights = np.zeros((len(moves), horizon, targets), np.float32)
    for octave, target in np.ndindex(horizon.bit_length(), targets):
        steps = slice(2**octave - 1, 2 ** (octave + 1) - 1)
        # Forecasts that overlap err together, so evidence is counted by stretches of time.
        length = max(min(2 ** (octave + 1), horizon), SHORTEST_STRETCH)
        stretches = owners * len(table.values) + table.position[cutoffs] // length
        left, whole = errors[:, target, steps], np.array([x[:, target, steps] for x in moves])
        is_known = np.isfinite(left + whole.sum(0)).all(-1) & (unit[:, target, None] > 0)
        cutoff = np.nonzero(is_known)[0]
        values = (truths[:, target, steps] + origin[:, target, None])[is_known]
        cases = Cases(left[is_known], unit[cutoff, target], stretches[cutoff], values)
        shares = part_weights(cases, whole[:, is_known], Loss.of(config.train))
        weights[:, steps, target] = shares[:, None]
    calibrated = model.calibrated | {"stacking": Stacking(weights[0], ready, *weights[1:])}
    if config.train.calibration_horizon:
        calibrated["calibration"] = calibration
    return model.replaced(calibrated=calibrated)


def part_weights(
    cases: Cases, moves: Float64[np.ndarray, "parts cases shares"], loss: Loss
) -> Float64[np.ndarray, " parts"]:
    """From the last part to the first, the share of the forecast so far that each takes over."""
    shares, moved = np.zeros(len(moves)), np.zeros_like(cases.errors)
    for part in reversed(range(len(moves))):
        further = moves[part] - moved
        shares[part] = _best_weight(cases._replace(errors=cases.errors - moved), further, loss)
        moved = moved + shares[part] * further
    return shares


def _best_weight(cases: Cases, moves: Float64[np.ndarray, "cases shares"], loss: Loss) -> float:
    """The weight with the best gain, of those that the evidence shows to have any; or else 0."""
    errors, unit, stretches, truths = cases
    if not len(errors):
        return 0.0
    left = errors[:, :1] - moves[:, :1] * WEIGHTS[None]
    if loss.may_lean:  # the guards below would pull the forecast back to the median
        wanted = np.broadcast_to(truths[:, None], left.shape)
        return significant_weight(np.asarray(loss(wanted - left, wanted)), stretches)
    left = left / unit[:, None]
    # Squared while small, and linear beyond, so that a few outliers decide nothing.
    losses = np.abs(left) if loss.name == "mae" else np.hypot(1, left)
    # On skewed data, such as rare counts, a mean would drag the median off.
    is_allowed = (loss.name == "mse") | (np.abs(left).mean(axis=0) <= np.abs(left[:, 0]).mean())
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
