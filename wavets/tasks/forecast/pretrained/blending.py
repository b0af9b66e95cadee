"""A fitted forecast: the prior's, moved towards the network's own as far as that has earned."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Float64

from wavets.cells.base import Params
from wavets.networks.pretrained import QUANTILES, Design
from wavets.tasks.forecast.pretrained.prior import Guess

# The network may pull the forecast at most this many widths of the prior's 80% interval.
FURTHEST_PULL = 3.0
# What follows the mean and the spread among the channels of a blended forecast.
FLOOR, OFFSETS = 2, slice(3, None)


class Basis(NamedTuple):
    """What a model that builds on the pretrained forecast stores beside its own network.

    Attributes:
        design: of the pretrained network.
        weights: its weights, so that a release with newer ones leaves this model as it is.
        effects: as in `Given`.
        shares: the own network's share of each target's forecast, at each step ahead.
        ready: the rows of a series from which that share holds in full.
    """

    design: Design
    weights: Params
    effects: Float[np.ndarray, "known targets"]
    shares: Float[np.ndarray, "horizon targets"]
    ready: float = 1.0

    @classmethod
    def plain(cls, design: Design, weights: Params, known: int, targets: int) -> "Basis":
        """The pretrained forecast, with nothing added."""
        nothing = np.zeros((known + 1, targets), np.float32)
        return cls(design, weights, nothing[:known], nothing[:1])


def share_at(shares: Any, ready: Any, guess: Guess, distances: Any, xp: Any) -> Any:
    """The own network's share, as `[..., target, horizon]`. Past the steps tested, it fades."""
    tested = xp.minimum(distances, len(shares))
    by_step = xp.asarray(shares)[tested.astype(np.int32) - 1].T * (tested / distances)[None]
    readiness = xp.minimum(guess.age / ready, 1) ** 2
    return readiness * xp.broadcast_to(by_step, guess.median.shape)


def pull_of(guess: Guess, median: Any, own: Any, xp: Any) -> Any:
    """How far the own network's forecast lies from the prior's `median`, within reason."""
    furthest = FURTHEST_PULL * width_of(guess)
    return xp.clip(own - median, -furthest, furthest)


def width_of(guess: Guess) -> Any:
    quantiles: Any = guess.quantiles
    return quantiles[..., QUANTILES.index(0.9)] - quantiles[..., QUANTILES.index(0.1)]


def blend(
    guess: Guess,
    effect: Float[ArrayLike, "rows targets horizon"],
    own: Float[ArrayLike, "rows 2 targets horizon"] | None,
    share: Any,
    xp: Any,
) -> Any:
    """`[row, channel, target, horizon]`: the mean, the own spread, the floor and the offsets.

    The bounds are the two forecasts' own, averaged by the same shares as the means.
    """
    mean = guess.median + effect
    spread = xp.zeros_like(mean)
    offsets = guess.quantiles - guess.median[..., None]
    if own is not None:
        own = xp.asarray(own)
        mean = mean + share * pull_of(guess, mean, own[:, 0], xp)
        spread, offsets = share * own[:, 1], (1 - share)[..., None] * offsets
    floor = xp.broadcast_to(guess.floor, mean.shape)
    firsts = xp.stack([xp.maximum(mean, floor), spread, floor], axis=1)
    return xp.concatenate([firsts, xp.moveaxis(offsets, -1, 1)], axis=1)


def offset_at(
    offsets: Float64[np.ndarray, "quantiles *shape"], quantile: float
) -> Float64[np.ndarray, "*shape"]:
    """Any quantile's offset, by a line through its two neighbours on the normal scale."""
    wanted, *known = (NormalDist().inv_cdf(share) for share in (quantile, *QUANTILES))
    upper = int(np.clip(np.searchsorted(known, wanted), 1, len(known) - 1))
    way = (wanted - known[upper - 1]) / (known[upper] - known[upper - 1])
    return offsets[upper - 1] + way * (offsets[upper] - offsets[upper - 1])
