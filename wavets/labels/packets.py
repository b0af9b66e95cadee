"""Haar wavelet packets, compared with thresholds and pooled over time. It is causal.

A linear head reads the pools, perhaps with a share of a recurrent network.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.labels.network import LabelHead
from wavets.networks import Output, RecurrentNetwork, State, Training
from wavets.networks.front_end import fill_after, tail
from wavets.networks.layers import each_step
from wavets.networks.records import measurements

SPLITS = 3
TAPS = 2**SPLITS
# The SDWT splits only its means again, into sums and differences. Packets split the details too,
# which makes these filters.
WALSH = functools.reduce(np.kron, [np.array([[1, 1], [1, -1]])] * SPLITS)
THRESHOLDS = 12
# The bare values count as this many packets each, so that their thresholds lie closer.
BARE_COPIES = 4
# Several signals are mixed in as many ways as keeps the packets to about this number.
MOST_PACKETS, MOST_MIXES = 768, 16
# For labels of steps, the pools forget over these numbers of rows.
SPANS = (1, 8, 64)
POOLS = len(SPANS)


class Pooling(NamedTuple):
    history: Float[Array, "batch signals window"]
    has_begun: Bool[Array, "batch signals"]
    rows: Float[Array, " batch"]
    means: Float[Array, "batch pools outputs"]


@dataclasses.dataclass(frozen=True)
class Packets:
    """Its `params` are `mixes`, `thresholds`, `softness` and, once fitted, `weights`.

    Attributes:
        spacings: the rows between a packet's taps, rising.
        signals: the dense and the sparse features.
        statics: the static features.
        is_stepwise: pool the last few rows. Otherwise the three pools are means of all the rows,
            weighted by 1, by the time and by its square, which tells where the high steps fall.
    """

    spacings: tuple[int, ...]
    signals: int
    statics: int
    is_stepwise: bool

    @property
    def filters(self) -> int:
        """Those of each spacing, on the values and on their changes."""
        return 2 * TAPS * len(self.spacings)

    @property
    def mixes(self) -> int:
        if self.signals < 2 or (self.is_stepwise and self.signals <= MOST_MIXES):
            return self.signals
        return int(np.clip(MOST_PACKETS // self.filters, 2, MOST_MIXES))

    @property
    def count(self) -> int:
        return self.filters * self.mixes + BARE_COPIES * (self.signals + self.statics)

    @property
    def window(self) -> int:
        return (TAPS - 1) * self.spacings[-1] + 1

    def read(
        self, params: Params, state: Pooling | None, batch: Sequences
    ) -> tuple[
        Pooling, Float[Array, "batch time packets"], Float[Array, "batch time pools outputs"]
    ]:
        """The packets, and the pools: of each comparison, or with `weights` of their sums."""
        values, measured = measurements(batch)
        if state is None:
            state = self._start(params, values)
        series, seen = fill_after(state.history, state.has_begun, values, measured)
        packets = self._packets(params, series, seen, each_step(batch.statics, batch))
        above = _is_above(packets, params["thresholds"], params["softness"])
        if "weights" in params:
            terms = jnp.einsum("btf,pfo->btpo", above, params["weights"].astype(above.dtype))
        else:
            terms = above[:, :, None]
        (rows, means), pools = jax.lax.scan(
            self._pool, (state.rows, state.means), (terms.swapaxes(0, 1), batch.valid.T)
        )
        history = tail(series, batch.lengths, self.window)
        return Pooling(history, seen[:, -1], rows, means), packets, pools.swapaxes(0, 1)

    def _start(self, params: Params, values: Float[Array, "batch time signals"]) -> Pooling:
        outputs = params["weights"].shape[-1] if "weights" in params else params["thresholds"].size
        shapes = ((self.signals, self.window), (self.signals,), (), (POOLS, outputs))
        state = Pooling(*(jnp.zeros((len(values), *shape), values.dtype) for shape in shapes))
        return state._replace(has_begun=state.has_begun > 0)

    def _packets(
        self,
        params: Params,
        series: Float[Array, "batch signals extended"],
        seen: Bool[Array, "batch time signals"],
        statics: Float[Array, "batch time statics"],
    ) -> Float[Array, "batch time packets"]:
        steps, series = seen.shape[1], series.swapaxes(1, 2)
        both = jnp.stack([series[:, 1:], jnp.diff(series, axis=1)], axis=2)
        lags = np.outer(self.spacings, np.arange(TAPS))
        taps = both[:, np.arange(steps)[:, None, None] + self.window - 1 - lags[None]]
        # A TPU's usual precision would tip comparisons.
        filtered = jnp.einsum(
            "btdkcs,kh->btdhcs", taps, WALSH.astype(taps.dtype), precision="highest"
        )
        filtered = jnp.where(seen[:, :, None], jax.lax.collapse(filtered, 2, 5), 0)
        mixes = params["mixes"].astype(series.dtype)
        mixed = jnp.einsum("btfs,fsm->btmf", filtered, mixes, precision="highest")
        last = jnp.where(seen, series[:, -steps:], 0)
        bare = jnp.concatenate([last, statics], axis=-1)
        return jnp.concatenate([jax.lax.collapse(mixed, 2), bare.repeat(BARE_COPIES, -1)], axis=-1)

    def _pool(self, state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, Array]:
        (rows, means), (terms, is_valid) = state, now
        rows = jnp.where(is_valid, rows + 1, rows)
        count = jnp.maximum(rows, 1)[:, None]
        if self.is_stepwise:
            rates = 1 / jnp.minimum(count, np.array([SPANS], means.dtype))
        else:
            powers = np.arange(POOLS, dtype=means.dtype)[None]
            rates = (powers + 1) / (count + powers)
        means += jnp.where(is_valid[:, None], rates, 0)[..., None] * (terms - means)
        return (rows, means), means


class ShapeState(NamedTuple):
    pooling: Pooling | None
    own: State | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShapeNetwork(RecurrentNetwork):
    """Its params have `shapes`. If they have a `head` too, the recurrent network joins in.

    Until `shapes` has `weights`, its prediction is the packets and their pools, to fit those from.
    """

    head: LabelHead
    packets: Packets

    def values_a_step(self, signals: int) -> int:
        return super().values_a_step(signals) + THRESHOLDS * self.packets.count

    def embedding(self, state: Any) -> Any:
        """The pools are already weighed by the linear head, so there are few of them."""
        return state.pooling.means, state.own and super().embedding(state.own)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        (pooling, own), shapes = state or (None, None), params["shapes"]
        pooling, packets, pools = self.packets.read(shapes, pooling, batch)
        if "weights" not in shapes:
            wanted = pools if self.packets.is_stepwise else pooling.means[:, None]
            return ShapeState(pooling, None), Output((packets, wanted), {})
        scores = pools.sum(axis=2) + shapes["bias"].astype(pools.dtype)[None, None]
        probes: dict = {}
        if "head" in params:
            own, (prediction, probes) = super().apply(params, batch, own)
            scores += shapes["share"].astype(pools.dtype) * (prediction.scores - scores)
        return ShapeState(pooling, own), Output(self.head.of_scores(scores), probes)


def _is_above(
    packets: Float[Array, "batch time packets"],
    thresholds: Float[Array, "thresholds packets"],
    softness: Float[Array, " packets"],
) -> Float[Array, "batch time features"]:
    """0 or 1, but with the gradient of a logistic step as wide as `softness`, for influence."""
    excess = packets[:, :, None] - thresholds.astype(packets.dtype)[None, None]
    soft = jax.nn.sigmoid(excess / softness.astype(packets.dtype)[None, None, None])
    return jax.lax.collapse(_hard(excess, soft), 2)


@jax.custom_jvp
def _hard(excess: Array, soft: Array) -> Array:
    return (excess > 0).astype(excess.dtype)


_hard.defjvp(lambda values, slopes: (_hard(*values), slopes[1]))
