"""Choose a series' seasons from the variance of its differences at each lag.

A season is a lag at which that variance dips well below its mean over the shorter lags, as in the
YIN pitch estimator (de Cheveigne and Kawahara, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LONGEST_PERIOD = 400
# A dip counts beyond this many standard errors, and this much more, in the logarithm.
STANDARD_ERRORS, LEAST_DIP = 3.0, 0.08
# A shorter lag is preferred to its multiples if it has this share of their dip.
SHORTER_SHARE = 0.45
# So is one with this dip of its own that fits this often into the best lag, as a day in a week.
OWN_DIP, INNER_PERIODS = 1.0, 5
# A multiple of the first season is a second one if it leaves this much less, in the logarithm.
SECOND_DIP = 0.05


class Choice(NamedTuple):
    seasons: Float[Array, " 2"]  # 0 for none
    evidence: Float[Array, ""]  # the deepest dip, less its doubt
    dips: Float[Array, " lags"]  # in the logarithm; 0 at a lag that has not come round twice


def choose_seasons(variance: Float[Array, "2 lags"], pairs: Float[Array, "2 lags"]) -> Choice:
    """
    Args:
        variance: at lags from 1 up, of the values and then of their changes. It is positive.
        pairs: how many differences each variance is of.
    """
    lags = np.arange(1, variance.shape[1] + 1, dtype=variance.dtype)
    # The changes of noise differ most at lag 1, which would make every other lag look like a dip.
    usual = variance.at[1, 0].min(variance[1, 1])
    dips = jnp.log(jnp.cumsum(usual, axis=1) / lags[None] / variance)
    # Neighbouring differences of a smooth series repeat each other, so they count for less.
    independent = pairs * jnp.minimum(2 * variance[:, :1] / variance, 1)
    errors = np.array([[1.2], [1.6]], lags.dtype) / jnp.sqrt(jnp.maximum(independent, 1))
    evidence = dips - STANDARD_ERRORS * errors - LEAST_DIP
    has_repeated = (pairs >= jnp.maximum(lags[None] * 0.9, 6)) & (lags[None] >= 2)
    evidence = jnp.where(has_repeated, evidence, -jnp.inf)

    view = jnp.argmax(evidence.max(axis=1))
    evidence, variance, dips, errors = evidence[view], variance[view], dips[view], errors[view]
    is_trough = (variance <= jnp.roll(variance, 1)) & (variance < jnp.roll(variance, -1))
    evidence = jnp.where(is_trough & (lags < len(lags)), evidence, -jnp.inf)
    best = jnp.argmax(evidence)
    best_lag = _between(variance, best)
    # The best lag may be several periods, which also measures a period that is not whole.
    periods = jnp.maximum(jnp.round(best_lag / lags), 1)
    divides = jnp.abs(best_lag / periods - lags) <= 0.5
    is_nearly_as_deep = dips >= SHORTER_SHARE * (dips[best] - errors[best])
    is_inner = (
        (dips - errors >= OWN_DIP) & (periods >= INNER_PERIODS) & (periods * lags == best + 1)
    )
    is_candidate = divides & (is_nearly_as_deep | (is_inner & is_trough)) & (lags >= 2)
    in_first_trough = is_candidate & (lags < 1.5 * (jnp.argmax(is_candidate) + 1))
    shortest = jnp.argmax(jnp.where(in_first_trough, dips, -jnp.inf))
    first = best_lag / periods[shortest]
    first = jnp.where(
        jnp.abs(first - jnp.round(first)) * periods[shortest] < 0.4, first.round(), first
    )

    gain = jnp.log(variance[shortest] / variance[best]) - STANDARD_ERRORS * errors[best]
    is_whole = first == jnp.round(first)
    has_second = is_whole & (periods[shortest] > 1) & (gain > SECOND_DIP)
    # The best lag may be several periods of the second season too.
    is_as_good = jnp.log(variance / variance[best]) <= gain / 4
    period = jnp.maximum(first, 2)
    is_second = is_as_good & divides & (jnp.round(lags / period) * period == lags)
    second = jnp.where(
        is_second.any(), jnp.asarray(lags)[jnp.argmax(is_second)], first * periods[shortest]
    )
    second = jnp.where(has_second, second, 0)
    seasons = jnp.where(evidence[best] > 0, jnp.stack([jnp.maximum(first, 2), second]), 0)
    return Choice(seasons, evidence[best], jnp.where(has_repeated[view], dips, 0))


def _between(variance: Float[Array, " lags"], place: Array) -> Float[Array, ""]:
    """The lag at the bottom of the parabola through a trough and its neighbours."""
    before, at, after = jax.lax.dynamic_slice_in_dim(variance, jnp.maximum(place - 1, 0), 3)
    bend = jnp.maximum(before - 2 * at + after, 1e-12)
    return (place + 1).astype(variance.dtype) + jnp.clip((before - after) / bend / 2, -0.5, 0.5)
