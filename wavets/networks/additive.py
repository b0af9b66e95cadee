"""An additive model of each feature's running statistics, perhaps with a recurrent network on top.

    scores[t] = bias + sum over statistics s of f_s(s[t]) + share * network(x[:t + 1])

Each `f_s` is piecewise linear between quantiles of the training data, and has a value of its own
for a feature that has not been measured yet.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Params
from wavets.networks.contract import Output
from wavets.networks.dropout import Training
from wavets.networks.records import Record, elapsed_steps, track
from wavets.networks.recurrent import RecurrentNetwork, State
from wavets.networks.summaries import measurements
from wavets.sequences import Sequences

# Those of each feature, in the order of `_statistics`.
STATISTICS = (
    *("count", "recent_count", "longer_count", "age", "last", "lowest", "highest"),
    *("recent_mean", "recent_lowest", "recent_highest", "trend"),
)
# The quantiles at which a function bends. Risk often lies in the tails, so they crowd there.
KNOTS = (0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995)
# Knots closer than this, in standard units, are one knot and rounding.
NARROWEST_RAMP = 1e-3
# The flag for "not measured yet" repeats over a feature's statistics, so each one counts less.
MISSING_FLAG = 0.3


class AdditiveState(NamedTuple):
    record: Record
    duration: Float[Array, " batch"]  # of the series so far
    own: State | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdditiveNetwork(RecurrentNetwork):
    """Its params have `additive`. If they have a `head` too, the recurrent network joins in.

    Its probes hold the `statistics`, NaN where there is none yet, and each one's `terms` in the
    scores. They are those of STATISTICS with the features varying fastest, then the static
    features, then the time since the first row.

    Attributes:
        is_timed: whether the first delta is the time since the row before. If not, that is 1.
        predict: from scores to the task's own kind of prediction, whose first field they are.
    """

    is_timed: bool
    predict: Callable[[Array], Any]

    def embedding(self, state: Any) -> Any:
        return state.record, state.own and super().embedding(state.own)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        values, measured = measurements(batch)
        record, duration, own = state or (None, 0.0, None)
        elapsed = elapsed_steps(batch, self.is_timed)
        record, records = track(record, values, measured, elapsed)
        durations = jnp.reshape(duration, (-1, 1)) + jnp.cumsum(elapsed, axis=1)
        statics = jnp.repeat(batch.static_dense[:, None], values.shape[1], axis=1)
        statistics = jnp.concatenate([_statistics(records), statics, durations[..., None]], axis=-1)

        additive = jax.tree.map(lambda x: x.astype(values.dtype), params["additive"])
        pieces = zip(ramps(statistics, additive["knots"]), additive["weights"], strict=True)
        terms: Any = sum(ramp[..., None] * weights[None, None] for ramp, weights in pieces)
        scores = terms.sum(axis=2) + additive["bias"][None, None]
        probes: dict = {}
        if "head" in params:
            own, (prediction, probes) = super().apply(params, batch, own)
            scores += additive["share"] * prediction[0]
        probes = probes | {"statistics": statistics, "terms": terms}
        return AdditiveState(record, durations[:, -1], own), Output(self.predict(scores), probes)


def ramps(statistics: Any, knots: Any, xp: Any = jnp) -> list[Any]:
    """What the weights multiply: a ramp between each two `knots`, and then a flag for missing.

    Each has the shape of `statistics`. A ramp is 0 at the median, and where there is no value.
    `xp` is `jax.numpy`, or `numpy` for fitting.
    """
    is_missing = xp.isnan(statistics)
    knots = knots.reshape(len(knots), *[1] * (statistics.ndim - 1), -1)
    middle = len(knots) // 2
    known = xp.where(is_missing, knots[middle], statistics)
    pieces = []
    for number in range(len(knots) - 1):
        low, high = knots[number], knots[number + 1]
        slope = (high - low >= NARROWEST_RAMP) / xp.maximum(high - low, NARROWEST_RAMP)
        pieces.append(slope * (xp.clip(known, low, high) - (high if number < middle else low)))
    return [*pieces, MISSING_FLAG * is_missing.astype(known.dtype)]


def _statistics(record: Record) -> Float[Array, "batch time statistics"]:
    short, middle, long = record.recent_means
    of_values = (
        *(record.age, record.last, record.lowest, record.highest),
        *(middle, record.recent_lowest, record.recent_highest, short - long),
    )
    known = [jnp.where(record.measured > 0, x, jnp.nan) for x in of_values]
    return jnp.concatenate([record.measured, *record.recent_counts[1:], *known], axis=-1)
