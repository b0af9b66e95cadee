"""Both change networks, under the contract that every network keeps."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.detect.changes import offline, online
from wavets.detect.changes.bins import Binned, to_bins
from wavets.detect.changes.layers import units_of
from wavets.networks.contract import Network, Output
from wavets.networks.layers import Training


@dataclasses.dataclass(frozen=True)
class ChangeNetwork(Network):
    """Its params hold the weights of both networks, and it applies one of them.

    It reads each signal by itself, and leaves missing values out. So the first axis of its state
    and of its logits is `series * signals`. Logit 0 is that there is no change.

        offline:  logits[place] = head(biGRU(contrasts(bins(x))))    one row of logits, no state
        online:   logits[t, age] = head(GRU(z[t])),  z[t] = (SDWT(x)[t] - mean) / deviation

    Attributes:
        units: of each GRU.
        is_online: whether to apply the causal network.
        is_symmetric: whether to average the offline logits over time reversal and a flip of sign.
    """

    units: int
    is_online: bool
    is_symmetric: bool = False

    @classmethod
    def of(cls, params: Params, is_online: bool) -> "ChangeNetwork":
        """The network that predicts with these trained weights."""
        return cls(units_of(params["online"]["cell"]), is_online, is_symmetric=not is_online)

    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        first, second = jax.random.split(key)
        return {
            "offline": offline.init(first, self.units),
            "online": online.init(second, self.units),
        }

    def start(self, params: Params, batch: Sequences) -> online.OnlineState | None:
        series, _, signals = batch.dense.shape
        if not self.is_online:
            return None
        return online.start(params["online"], series * signals, batch.dense.dtype)

    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: online.OnlineState | None = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[online.OnlineState | None, Output]:
        if not self.is_online:
            return None, Output(self.decode(params, self.encode(batch)), {})
        values, counts = _observed_first(batch)
        state = state or online.start(params["online"], len(values), values.dtype)
        state, logits = online.read(params["online"], state, values, counts[:, -1])
        # Back from the observed values to the rows. A gap has the logits of the value before it.
        places = jnp.maximum(counts - 1, 0)[..., None]
        return state, Output(jnp.take_along_axis(logits, places, axis=1), {})

    def encode(self, batch: Sequences) -> Binned:
        """The offline network's first half, which has no weights."""
        return _encode(batch)

    def decode(self, params: Params, binned: Binned) -> Float[Array, "signals bins"]:
        """The offline network's second half. It is compiled once for stretches of all lengths."""
        return (_symmetric_logits if self.is_symmetric else _logits)(params["offline"], binned)

    def embedding(self, state: online.OnlineState) -> Float[Array, "signals units"]:
        return state.carry


def _observed_first(
    batch: Sequences,
) -> tuple[Float[Array, "signals time"], Int[Array, "signals time"]]:
    """Each signal's values with the gaps closed, and how many it has had at each row."""
    observed = batch.observed & batch.valid[..., None]
    values, observed = (
        jax.lax.collapse(jnp.swapaxes(x, 1, 2), 0, 2)
        for x in (jnp.where(observed, batch.dense, 0), observed)
    )
    counts = jnp.cumsum(observed, axis=1, dtype=jnp.int32)
    places = jnp.where(observed, counts - 1, values.shape[1])
    packed = jax.vmap(lambda x, at: jnp.zeros_like(x).at[at].add(x, mode="drop"))(values, places)
    return packed, counts


@jax.jit
def _encode(batch: Sequences) -> Binned:
    values, counts = _observed_first(batch)
    # The filter for spikes reads three rows.
    values = jnp.pad(values, ((0, 0), (0, max(3 - values.shape[1], 0))))
    return jax.vmap(to_bins)(values, counts[:, -1])


_logits, _symmetric_logits = jax.jit(offline.logits), jax.jit(offline.symmetric_logits)
