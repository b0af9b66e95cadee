"""A gradient and its shares by scale, for any model: nothing here looks inside a network.

The levels are the SDWT's octaves, in its order. `d3` holds the periods from 8 to 16 steps, and `a3`
all longer ones. Haar's own filters overlap too far to name a band, so these are Butterworth's.
"""

import numpy as np
from jaxtyping import Bool, Float

Signals = Float[np.ndarray, "series time signals"]
Levels = Float[np.ndarray, "levels series time signals"]
# Slower levels than a model reads still tell a stretch from its surroundings.
LEAST_DEPTH = 7
FILTER_ORDER = 4


def bands(x: Signals, depth: int) -> Levels:
    """The parts of `x` at each level, which sum to it, and are not shifted in time.

    >>> wave = np.sin(np.arange(200) * 2 * np.pi / 6).reshape(1, -1, 1)
    >>> ["a3", "d3", "d2", "d1"][bands(wave, depth=3).std(axis=(1, 2, 3)).argmax()]
    'd2'
    """
    from scipy.signal import fftconvolve

    longest = 2 ** (depth + 3)  # by then the slowest filter has died away
    cutoffs, reach = 0.5 ** np.arange(depth + 1, 1, -1), min(x.shape[1], longest)
    gains = 1 / (1 + (np.fft.rfftfreq(2 * longest) / cutoffs[:, None]) ** (2 * FILTER_ORDER))
    kernels = np.fft.irfft(gains)[:, np.arange(1 - reach, reach)]
    each = np.broadcast_to(x, (depth, *x.shape))
    lows = fftconvolve(each, kernels[:, None, :, None], "same", axes=2) if x.size else each
    return np.diff(lows, axis=0, prepend=0, append=x[None])


def sizes(
    gradient: Signals,
    gaps: Signals,
    is_measured: Bool[np.ndarray, "series time signals"],
    depth: int,
    is_sharp: bool,
) -> Levels:
    """How large each value's share is at each level, where shares of both signs do not cancel.

    Args:
        gradient: the mean along a path from the baseline.
        gaps: of the values from that baseline.
        is_measured: where there is a value.
        depth: the levels of detail to tell apart.
        is_sharp: give a value just the size of its own share, and none of its neighbours'.
    """
    shares = gaps * bands(gradient, max(depth, LEAST_DEPTH))
    if is_sharp:
        each = np.abs(shares)
        each *= np.abs(gaps * gradient) / np.where(each.any(axis=0), each.sum(axis=0), 1)
    else:
        ends = ((0, 0), (0, 1), (0, 0))
        weights = np.pad(is_measured.astype(float), ends)
        weights /= np.where(weights, _smoothed(weights), 1)
        # What swings from one row to the next is noise, which the first mean cancels.
        each = np.abs(weights * _smoothed(np.pad(shares, ((0, 0), *ends))))
        each = (weights * _smoothed(each))[:, :, :-1]
    return np.add.reduceat(each, [0, *range(len(each) - depth, len(each))])


def _smoothed(x: np.ndarray) -> np.ndarray:
    """With the rows on both sides. It wraps round, so `x` must end in a zero."""
    return x / 2 + (np.roll(x, 1, axis=-2) + np.roll(x, -1, axis=-2)) / 4
