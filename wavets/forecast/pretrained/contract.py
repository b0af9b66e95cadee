"""What the networks of the first and the second weights have in common."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.forecast.pretrained.quantiles import QuantileForecast
from wavets.networks.contract import Network


@dataclasses.dataclass(frozen=True)
class Architecture:
    """What decides the shapes of the weights. It is stored with them.

    Attributes:
        cell: its name in CELLS, or None for a plain layer in its place.
        units: the size of the cell.
        width: the size of the head.
        layers: the inner widths of the head's layers.
        wavelets: if false, plain lags take the place of the SDWT.
        version: 1 or 2. The files of release 0.2.0 do not name it.
    """

    cell: str | None
    units: int
    width: int
    layers: tuple[int, ...]
    wavelets: bool = True
    version: int = 1

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Architecture":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        sizes: dict[str, Any] = fields | {"layers": tuple(fields["layers"])}
        return cls(**sizes)


class Signal(NamedTuple):
    """Some rows of one series."""

    values: Float[Array, "*batch time"]
    observed: Bool[Array, "*batch time"]
    length: Int[Array, "*batch"]
    zero: Float[Array, "*batch"]  # the user's zero among the values; NaN if it has no meaning

    @property
    def valid(self) -> Bool[Array, " time"]:
        return jnp.arange(len(self.values)) < self.length


@dataclasses.dataclass(frozen=True)
class QuantileNetwork(Network):
    """Quantiles of each target by itself, at any distance after each row.

    Beside the weights, its params may hold `zero`, as `[2, targets]`: the user's zero once
    standardised, as a rounded part and the rest. It is NaN under a logarithm. Without it the batch
    is in the user's own units.

    Attributes:
        architecture: the shapes of the weights.
        seasons: the steps in the first and the second season, or 0 for none. A first season of 1
            says that the rows are years.
        finds_seasons: whether a season that the values show may take their place.
    """

    architecture: Architecture
    seasons: tuple[float, float] = (0.0, 0.0)
    finds_seasons: bool = False

    @property
    @abc.abstractmethod
    def reach(self) -> int:
        """Values older than this many have faded from a forecast."""

    @property
    def generic(self) -> "QuantileNetwork":
        """One that encodes and decodes alike, and so shares its programs with other seasons."""
        return self

    def for_series_of(self, rows: int) -> "QuantileNetwork":
        """One that gives the same for series of up to so many rows, and may store fewer."""
        return self

    @abc.abstractmethod
    def encode(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Any]:
        """Go on through the rows of `batch`, without the head."""

    @abc.abstractmethod
    def decode(
        self,
        params: Params,
        encoding: Any,
        steps: Int[Array, "series chosen"],
        distances: Float[Array, " horizon"],
    ) -> QuantileForecast:
        """From the chosen steps of each series alone, as `[series, chosen, target, ...]`."""

    def pass_over(self, params: Params, batch: Sequences, state: Any) -> Any:
        """The state after rows that lie more than `reach` values before any forecast."""
        return self.encode(params, batch, state)[0]

    def with_distant_gradient(self, params: Params, state: Any, batch: Sequences) -> Any:
        """Restore any gradients that never fade. `state` was made from `batch` with none."""
        return state


def signals_of(params: Params, batch: Sequences) -> Signal:
    """Each target of each series, as `[series * target, ...]`."""
    targets = count_targets(params, batch)
    zero = -batch.origin[:, :targets]
    if "zero" in params:
        # Were these constants, XLA would add the two parts first, and lose the smaller.
        rounded, rest = jax.lax.optimization_barrier(jnp.asarray(params["zero"], zero.dtype))
        zero = (rounded[None] + zero) + rest[None]
    values, observed = (
        jnp.swapaxes(x[..., :targets], 1, 2).reshape(-1, x.shape[1])
        for x in (batch.dense, batch.observed & batch.valid[..., None])
    )
    return Signal(values, observed, jnp.repeat(batch.lengths, targets), jnp.ravel(zero))


def count_targets(params: Params, batch: Sequences) -> int:
    return jnp.shape(params.get("zero", batch.dense))[-1]


def by_series(forecast: QuantileForecast, series: int) -> QuantileForecast:
    """From `[series * target, time, ...]` to `[series, time, target, ...]`."""
    return jax.tree.map(lambda x: x.reshape(series, -1, *x.shape[1:]).swapaxes(1, 2), forecast)
