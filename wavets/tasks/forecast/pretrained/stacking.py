"""What a fit adds to the pretrained forecast. Each part must prove itself in validation."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from ml_collections import ConfigDict

from wavets.config import default_config
from wavets.evaluation.stacking import validated_weight
from wavets.tables.schema import STEP_ROLES
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted, Kind
from wavets.tasks.forecast import blending
from wavets.tasks.forecast.calibrating import tested_horizon, truths_after, validation_cutoffs
from wavets.tasks.forecast.params import Stacking
from wavets.tasks.forecast.predicting import NetworkForecaster
from wavets.tasks.forecast.pretrained import zero_shot

Errors = Float64[np.ndarray, "cutoffs targets horizon"]
# Blend weights are tested on at most this many cutoffs and forecasts, a few seconds of work.
MOST_CUTOFFS, MOST_FORECASTS = 4000, 400_000
FEWEST_VALUES, FEWEST_TRAINING_ROWS = 400, 4
WEIGHTS = np.linspace(0, 1, 21)
# A weight's gain must exceed this many standard errors, over at least so many stretches.
STANDARD_ERRORS, FEWEST_STRETCHES = 1.5, 6
SHORTEST_STRETCH = 4
# A season that is not the calendar's has to leave no more than this share of the error.
OTHER_SEASON_ERROR = 0.8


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


def build_on_pretrained(model: Kind, prepared: Prepared) -> Kind:
    """`model`, with the pretrained weights. Its own network, if it has one, is calibrated."""
    model = zero_shot.with_shipped_weights(model, model.config.model.pretrained_version)
    horizon = tested_horizon(model.config)
    most = min(MOST_CUTOFFS, MOST_FORECASTS // (horizon * len(model.schema.targets)) + 1)
    cutoffs = validation_cutoffs(prepared, model.config.report.warmup, most)
    trial = _Trial(prepared.table, cutoffs, horizon)
    if len(cutoffs) and (season := _other_season(model)):
        other = zero_shot.with_seasons(model, season)
        if trial.error(other) < OTHER_SEASON_ERROR * trial.error(model):
            model = other
    if not model.trained_params or not len(cutoffs):
        return model
    usual_length = np.median(prepared.training_rows().lengths)
    ready = float(np.clip(usual_length, 4, max(model.config.model.lags, 16)))
    stacking = Stacking(trial.weights(model, ready).astype(np.float32), np.float32(ready))
    return model.replaced(calibrated=model.calibrated | {"stacking": stacking})


class _Trial:
    """Forecasts from the same validation cutoffs, and their errors."""

    def __init__(self, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int) -> None:
        self.table, self.cutoffs, self.horizon = table, cutoffs, horizon
        self.owners = table.series[cutoffs]

    def error(self, model: Fitted) -> float:
        """The base's absolute error, as a geometric mean, so that each series counts alike."""
        forecaster = NetworkForecaster(model)
        mean = forecaster.blend_at(self.table, self.cutoffs, self.horizon).mean
        errors = np.abs(mean - truths_after(forecaster, self.table, self.cutoffs, self.horizon))
        by_series = self._by_series(errors.swapaxes(1, 2))
        return float(np.exp(np.log(pd.Series(by_series.ravel()) + 1e-12).mean()))

    def weights(self, model: Fitted, ready: float) -> Float64[np.ndarray, "horizon targets"]:
        """The own network's blend weight, for each octave of steps ahead."""
        forecaster = NetworkForecaster(model)
        function = forecaster.function(self.horizon, with_own=True)
        sources, origin = forecaster.sources_at(function, self.table, self.cutoffs)
        full = Stacking(np.ones((self.horizon, 1)), np.float32(ready))
        readiness = blending.blend_weight(full, sources.base, function.distances, np)
        residuals = readiness * blending.own_residual(sources, np)
        truths = truths_after(forecaster, self.table, self.cutoffs, self.horizon).swapaxes(1, 2)
        errors = truths - blending.base_median(sources) - origin[..., None]
        # Half the 80% interval is about a typical error, and puts all series on one scale.
        unit = self._by_series(blending.width_of(sources.base) / 2)[..., None]
        unit = np.where(unit > 0, unit, np.nan)

        weights = np.zeros((self.horizon, errors.shape[1]))
        for octave in range(self.horizon.bit_length()):
            steps = slice(2**octave - 1, 2 ** (octave + 1) - 1)
            # Forecasts that overlap err together, so evidence is counted by stretches of time.
            length = max(min(2 ** (octave + 1), self.horizon), SHORTEST_STRETCH)
            stretches = (
                self.owners * len(self.table.values) + self.table.position[self.cutoffs] // length
            )
            for target in range(weights.shape[1]):
                error, residual = (
                    x[:, target, steps] / unit[:, target] for x in (errors, residuals)
                )
                weights[steps, target] = _best_weight(
                    error, residual, stretches, model.config.train.loss
                )
        return weights

    def _by_series(self, sizes: Errors) -> Float64[np.ndarray, "cutoffs targets"]:
        """Each target's mean over the steps and cutoffs of its series."""
        flat = pd.DataFrame(sizes.swapaxes(1, 2).reshape(-1, sizes.shape[1]))
        means = flat.groupby(self.owners.repeat(sizes.shape[2])).transform("mean")
        return means.to_numpy()[:: sizes.shape[2]]


def _best_weight(
    errors: Float64[np.ndarray, "cutoffs steps"],
    residuals: Float64[np.ndarray, "cutoffs steps"],
    stretches: Int[np.ndarray, " cutoffs"],
    loss: str,
) -> float:
    """The weight with the best gain, of those that the evidence shows to have any; or else 0."""
    is_known = ~np.isnan(errors + residuals)
    left = errors[is_known][:, None] - residuals[is_known][:, None] * WEIGHTS[None]
    # Squared while small, and linear beyond, so that a few outliers decide nothing.
    losses = np.abs(left) if loss == "mae" else np.hypot(1, left)
    owners = np.broadcast_to(stretches[:, None], errors.shape)[is_known]
    if not len(losses):
        return 0.0
    # On skewed data, such as rare counts, a mean would drag the median off.
    is_allowed = (loss == "mse") | (np.abs(left).mean(axis=0) <= np.abs(left[:, 0]).mean())
    return significant_weight(losses, owners, is_allowed)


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


def _other_season(model: Fitted) -> int | None:
    """A season of the training rows that the calendar lacks, unless the user named one.

    Only the first version needs it, since the second looks for seasons itself.
    """
    settings, calendar = model.config.model, zero_shot.calendar_seasons(model.schema, 1)
    if settings.pretrained_version > 1 or settings.seasons or not calendar or settings.season < 2:
        return None
    is_calendars = any(abs(steps - settings.season) < 1 for steps in calendar)
    return None if is_calendars else settings.season
