"""Prediction intervals by split conformal calibration of the network's own spread."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Levels

LEVELS = np.append(np.arange(100.0), [99.5, 99.9])
# A step with fewer held-back errors than this borrows those of its neighbours.
ERRORS_NEEDED = 100


class Calibration(NamedTuple):
    """How many spreads on each side of a forecast held each of LEVELS percent of the errors."""

    widths: Float64[np.ndarray, "horizon levels"]

    @classmethod
    def fit(cls, errors: Float64[np.ndarray, "cutoffs horizon targets"]) -> "Calibration":
        """From errors in units of the spread, NaN where unknown, as far ahead as any is known."""
        by_step = [np.abs(step[~np.isnan(step)]) for step in errors.swapaxes(0, 1)]
        # Series end, so later steps have fewer errors. A step needs a few, or as many as the first.
        enough = min(8, len(by_step[0]))
        reach = max(step + 1 for step, known in enumerate(by_step) if len(known) >= enough)
        widths = []
        for step in range(reach):
            radius = int(ERRORS_NEEDED / max(len(by_step[step]), 1) / 2)
            pool = np.concatenate(by_step[max(step - radius, 0) : step + radius + 1])
            # The conformal correction: of n errors, take the quantile (n + 1) / n as high.
            shares = np.minimum(LEVELS / 100 * (1 + 1 / max(len(pool), 1)), 1)
            widths.append(np.quantile(pool, shares) if len(pool) else np.full(len(LEVELS), np.inf))
        return cls(np.reshape(widths, (-1, len(LEVELS))))

    def width(self, level: float, horizon: int) -> Float64[np.ndarray, " horizon"]:
        """Past the calibrated steps it grows like a random walk's, with the root of distance."""
        if not len(self.widths):
            raise WavetsError("This model has no intervals: train.calibration_horizon was 0.")
        known = np.array([np.interp(level, LEVELS, step) for step in self.widths[:horizon]])
        return np.append(
            known, known[-1] * np.sqrt(np.arange(len(known) + 1, horizon + 1) / len(known))
        )


UNCALIBRATED = Calibration(np.zeros((0, len(LEVELS))))


def check_levels(level: Levels) -> list[float]:
    levels = [] if level is None else list(np.atleast_1d(level).tolist())
    for value in levels:
        if not isinstance(value, int | float) or not 1 <= value <= LEVELS[-1]:
            raise WavetsError(
                f"A level is a percentage from 1 to {LEVELS[-1]}, such as 80, not {value!r}."
            )
    return levels
