"""The SDWT of a whole series, and its inverse.

Both use only slices, products and sums. A matmul or convolution would run in bfloat16 on a TPU.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from wavets.errors import WavetsError
from wavets.wavelets.filters import check_level, filter_pair


def sdwt(
    x: Real[ArrayLike, "..."] | Sequence, level: int = 5, wavelet: str = "haar"
) -> list[Float[Array, "..."]]:
    """The sequential discrete wavelet transform (Finkelstein, 2017).

    For Haar, with `a_0 = x` and `k = 2**(j-1)`:

        a_j[t] = (a_{j-1}[t-k] + a_{j-1}[t]) / sqrt 2
        d_j[t] = (a_{j-1}[t-k] - a_{j-1}[t]) / sqrt 2

    Nothing wraps round and nothing reads the future, so the levels are aligned at their ends:
    with a filter of L taps, level j has `T - (2**j - 1) * (L - 1)` coefficients.

    Args:
        x: one series or several, with time as the last axis.
        level: the depth J.
        wavelet: the name of one of PyWavelets' discrete wavelets.

    Returns:
        The coefficients `[a_J, d_J, ..., d_1]`.

    Raises:
        WavetsError: if the series is too short for the level, or the wavelet is unknown.

    Examples:
        >>> [len(band) for band in wavets.sdwt(np.arange(10.0), level=2)]
        [7, 7, 9]
    """
    approximation = jnp.asarray(x)
    if approximation.ndim == 0:
        raise WavetsError("The SDWT needs a series along the last axis, not a single number.")
    check_level(level, approximation.shape[-1], wavelet)
    approximation = approximation.astype(jnp.result_type(approximation.dtype, float))
    low_pass, high_pass = filter_pair(wavelet)
    details = []
    for j in range(level):
        details.append(_causal_filter(approximation, high_pass, 2**j))
        approximation = _causal_filter(approximation, low_pass, 2**j)
    return [approximation, *reversed(details)]


def running_means(x: Float[Array, "*batch time"], level: int) -> Float[Array, "levels *batch time"]:
    """The Haar approximations `a_j / 2**(j/2)` for j from 0 to `level`: means of `2**j` samples.

    The difference of two neighbours is a detail, `d_j / 2**(j/2)`. Every level keeps the length
    of `x`, so its first `2**j - 1` values mean nothing.

    >>> running_means(jnp.arange(4.0), level=2)[:, -1].tolist()
    [3.0, 2.5, 1.5]
    """

    def widen(means: Array, width: Array) -> tuple[Array, Array]:
        return (means + jnp.roll(means, width, axis=-1)) / 2, means

    return jax.lax.scan(widen, x, 2 ** jnp.arange(level + 1))[1]


def isdwt(coefficients: Sequence[Float[ArrayLike, "..."]]) -> Float[Array, "..."]:
    """The series whose Haar SDWT is `coefficients`.

    The first `2**J` samples come from the first DWT tree, and each later one from the newest
    coefficient of every level. Longer filters have no well-conditioned inverse without delay.

    Args:
        coefficients: what `sdwt` gave with the Haar wavelet.

    Returns:
        The series, with time as the last axis.

    Raises:
        WavetsError: if the lengths are not those of a Haar SDWT.

    Examples:
        >>> wavets.isdwt(wavets.sdwt([3.0, 1.0, 4.0, 1.0, 5.0], level=2)).round(4).tolist()
        [3.0, 1.0, 4.0, 1.0, 5.0]
    """
    bands = [jnp.asarray(band) for band in coefficients]
    _check_haar_lengths([band.shape[-1] for band in bands])
    newest, *details = bands
    first_tree, count, level = newest[..., :1], newest.shape[-1], len(details)
    for j, detail in zip(range(level, 0, -1), details, strict=True):
        siblings = detail[..., : 2**level : 2**j][..., : first_tree.shape[-1]]
        halves = jnp.stack([first_tree + siblings, first_tree - siblings], axis=-1)
        first_tree = halves.reshape(*halves.shape[:-2], -1) / math.sqrt(2)
        newest = (newest - detail[..., -count:]) / math.sqrt(2)
    return jnp.concatenate([first_tree, newest[..., 1:]], axis=-1)


def _causal_filter(
    x: Float[Array, "*batch time"], taps: Sequence[float], dilation: int
) -> Float[Array, "*batch shorter"]:
    length, reach = x.shape[-1], (len(taps) - 1) * dilation
    lags = range(0, reach + 1, dilation)
    terms = (tap * x[..., reach - lag : length - lag] for tap, lag in zip(taps, lags, strict=True))
    return functools.reduce(operator.add, terms)


def _check_haar_lengths(lengths: list[int]) -> None:
    if not lengths or not lengths[0]:
        raise WavetsError("There are no coefficients to invert.")
    level = len(lengths) - 1
    expected = [lengths[0], *(lengths[0] + 2**level - 2**j for j in range(level, 0, -1))]
    if lengths != expected:
        raise WavetsError(
            f"Levels of lengths {lengths} are not a Haar SDWT, which would have {expected}. "
            "Only the Haar transform can be inverted."
        )
