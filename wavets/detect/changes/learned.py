"""The offline network as a score of one stretch of one signal."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float64

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.detect.changes.bins import BINS
from wavets.detect.changes.network import ChangeNetwork
from wavets.detect.changes.search import Proposal, Values
from wavets.training.batches import pad_axis

FEWEST_ROWS = 8
# A stretch is padded to one of these lengths. Of a longer one, only a run of rows in each bin is
# read, so that no stretch costs more.
PADDED_ROWS = (2**8, 2**11, 2**14)
# To place a change more exactly, the network looks again at this share of the rows, round it.
ZOOM = 1 / 6
# A place's probability counts together with those of this many bins on each side.
NEAR_BINS = 3
# A bend is looked for within this share of the shorter side, and must explain this share of what
# one line leaves.
BEND_REACH, LEAST_BEND = 0.25, 0.05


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
        if len(values) > BINS and (bend := bend_near(values, row)) is not None:
            return bend
        rows = len(values)
        while rows > BINS:
            slack, rows = 1.5 * rows / BINS + 1, max(int(rows * ZOOM), BINS)
            start = int(np.clip(row - rows // 2, 0, len(values) - rows))
            logits = self._logits(values[start : start + rows])
            distances = np.abs(start + np.arange(1, BINS) * rows / BINS - row)
            logits[1:] -= (distances / slack) ** 2 / 4
            if _log_odds(logits) < -1:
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
        padded = pad_axis(values.astype(np.float32), 0, size)[None, :, None]
        batch = _as_batch(padded, np.array([len(values)], np.int32))
        _, output = ChangeNetwork.of(self.weights, is_online=False).apply(self.weights, batch)
        return np.array(output.prediction, np.float64)[0]


def bend_near(values: Values, row: int) -> int | None:
    """Where two lines that meet fit best, if that is near `row` and fits better than any step.

    A bend fades from view as one zooms in, but least squares places it well.
    """
    rows = len(values)
    time = np.linspace(-1, 1, rows) / np.linalg.norm(np.linspace(-1, 1, rows))
    left = (values - values.mean()) / np.ptp(values)
    left -= time * (time @ left)

    def later(x: Values) -> Values:
        return np.cumsum(x[::-1])[::-1]

    # A step is 1 from a row on, and a bend is a sum of steps. Each gains by its part off the line.
    count, near = (
        np.arange(rows, 0.0, -1),
        np.abs(np.arange(rows) - row) <= BEND_REACH * min(row, rows - row),
    )
    gains = []
    for squares, sums in ((count, later), (later(count**2), lambda x: later(later(x)))):
        off_line = squares - sums(np.ones(rows)) ** 2 / rows - sums(time) ** 2
        gains.append(np.where(near, sums(left) ** 2 / np.maximum(off_line, 1e-3), 0))
    step, bend = gains
    is_bend = bend.max() > max(step.max(), LEAST_BEND * (left @ left))
    return int(np.clip(bend.argmax(), 1, rows - 1)) if is_bend else None


def _log_odds(logits: Float64[np.ndarray, " bins"]) -> float:
    return float(np.logaddexp.reduce(logits[1:]) - logits[0])


def _likeliest(logits: Float64[np.ndarray, " bins"], rows: int) -> int:
    """The median of the likeliest few neighbouring places, as a row."""
    probabilities = np.append(0, np.exp(logits[1:] - logits[1:].max()))
    middle = np.convolve(probabilities, np.hanning(2 * NEAR_BINS + 3), "same").argmax()
    probabilities[np.abs(np.arange(BINS) - middle) > NEAR_BINS] = 0
    # Place k stands for the changes from k - 1/2 to k + 1/2.
    place = np.interp(probabilities.sum() / 2, np.cumsum(probabilities), np.arange(BINS) + 0.5)
    return int(np.clip(round(place * rows / min(rows, BINS)), 1, rows - 1))


_as_batch = jax.jit(Sequences.from_dense)
