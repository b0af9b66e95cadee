"""The offline network as a score of one stretch of one signal."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, Float64

from wavets.cells.base import Params
from wavets.networks.changes import offline
from wavets.networks.changes.bins import BINS, Binned, to_bins
from wavets.tasks.segment.search import Proposal, Values
from wavets.training.batches import pad_axis

FEWEST_ROWS = 8
# A stretch is padded to one of these lengths. Of a longer one, only a run of rows in each bin is
# read, so that no stretch costs more.
PADDED_ROWS = (2**8, 2**11, 2**14)
# To place a change more exactly, the network looks again at this share of the rows, round it.
ZOOM = 1 / 6
# A place's chance counts together with those of this many bins on each side.
NEAR_BINS = 3


@dataclasses.dataclass(frozen=True)
class LearnedScore:
    """It sees changes of level, slope, spread and season."""

    weights: Params

    def propose(self, values: Values) -> Proposal | None:
        if len(values) < FEWEST_ROWS or values.min() == values.max():
            return None
        logits = self._logits(values)
        return Proposal(_likeliest(logits, len(values)), _log_odds(logits))

    def sharpen(self, values: Values, row: int) -> int:
        """Zoom in until a bin is a row, or until the change no longer shows."""
        rows = len(values)
        while rows > BINS:
            slack, rows = 1.5 * rows / BINS + 1, max(int(rows * ZOOM), BINS)
            start = int(np.clip(row - rows // 2, 0, len(values) - rows))
            logits = self._logits(values[start : start + rows])
            distances = np.abs(start + np.arange(1, BINS) * rows / BINS - row)
            logits[1:] -= (distances / slack) ** 2 / 8
            if _log_odds(logits) < -2:
                break
            row = start + _likeliest(logits, rows)
        return row

    def _logits(self, values: Values) -> Float64[np.ndarray, " bins"]:
        if len(values) > PADDED_ROWS[-1]:
            firsts = np.arange(BINS) * len(values) // BINS
            values = values[(firsts[:, None] + np.arange(PADDED_ROWS[-1] // BINS)).ravel()]
        size = next(size for size in PADDED_ROWS if len(values) <= size)
        # Standardised in float64 first, which keeps any unit and offset harmless.
        values = (values - values[0]) / (np.ptp(values) or 1)
        binned = _to_bins(pad_axis(values.astype(np.float32), 0, size), np.int32(len(values)))
        return np.array(_logits(self.weights, binned), np.float64)


def _log_odds(logits: Float64[np.ndarray, " bins"]) -> float:
    return float(np.logaddexp.reduce(logits[1:]) - logits[0])


def _likeliest(logits: Float64[np.ndarray, " bins"], rows: int) -> int:
    """The median of the likeliest few neighbouring places, as a row."""
    chances = np.append(0, np.exp(logits[1:] - logits[1:].max()))
    middle = np.convolve(chances, np.hanning(2 * NEAR_BINS + 3), "same").argmax()
    chances[np.abs(np.arange(BINS) - middle) > NEAR_BINS] = 0
    # Place k stands for the changes from k - 1/2 to k + 1/2.
    place = np.interp(chances.sum() / 2, np.cumsum(chances), np.arange(BINS) + 0.5)
    return int(np.clip(round(place * rows / min(rows, BINS)), 1, rows - 1))


_to_bins = jax.jit(to_bins)


@jax.jit
def _logits(weights: Params, binned: Binned) -> Float[Array, " bins"]:
    return offline.logits(weights, jax.tree.map(lambda x: x[None], binned))[0]
