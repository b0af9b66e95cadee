"""The pretrained network as the driver runs it. Its forecast is the base that a fit builds on."""

import dataclasses
import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.forecast.params import ForecastParams
from wavets.forecast.pretrained import history
from wavets.forecast.pretrained.contract import QuantileNetwork, signals_of
from wavets.forecast.pretrained.quantiles import QuantileForecast
from wavets.tasks import driver
from wavets.training.batches import Corpus, pad_axis
from wavets.training.compilation import exported_jit, optimization_for
from wavets.training.devices import each_shard, shards_of

# A long series is read in pieces of this many rows, and a short one in pieces of the second.
PIECE_ROWS, SHORT_PIECE_ROWS = 512, 128
# If none of many series is longer than this, the network stores no more rows. A few share the
# program of longer ones.
SHORT_SERIES_ROWS = 256
# One call reads at most this many signals. It forecasts from one of these numbers of rows of each,
# at one of these numbers of distances, so that few shapes are ever compiled.
MOST_SIGNALS = 64
CHOSEN_ROWS = (1, 32)
DISTANCES = (1, 6, 24)
# From more rows than this, or in large calls, spare distances cost more than another program.
MANY_ROWS = 4096
# From this many signals up, the work is worth a program of its own for all of this host's devices.
# Short pieces are then cut to fit the series, to a multiple of so many rows.
SHARDED_SIGNALS, PIECE_GRAIN = 1024, 16
# A forecast at one distance takes about as long as reading this many rows.
FORECAST_ROWS = 3
# Up to the first of these rows' worth, code that is not optimised costs about a tenth of a second
# more. Past the second, the best code repays its compiling.
OPTIMIZATION_ROWS = (2**13, 2**19)
# A series that has never moved in this many rows is a constant, and its intervals have closed.
CONSTANT_ROWS = 16
Detail = Literal["quantiles", "components", "levels"]


@dataclasses.dataclass(frozen=True)
class BaseForecaster(driver.Predictor):
    """It answers with a QuantileForecast of each target.

    Attributes:
        network: the pretrained network.
        targets: how many there are.
        distances: the steps ahead to forecast.
        detail: whether to keep the forecast's components too, or also its wavelet levels.
        is_long_work: whether it is asked at so many rows that spare distances must be avoided.
    """

    network: QuantileNetwork
    targets: int
    distances: range = range(1, 2)
    detail: Detail = "quantiles"
    is_long_work: bool = False

    @property
    def scanned_rows(self) -> int:
        return PIECE_ROWS

    def at_rows(self, params: ForecastParams, corpus: Corpus, rows: driver.Rows) -> Any:
        """`driver.at_rows`, for a few targets at a time."""
        assert params.base is not None
        results, network = [], self.network
        has_many = len(corpus.first_row) * self.targets > MOST_SIGNALS
        if has_many and _longest(corpus) <= SHORT_SERIES_ROWS:
            network = network.for_series_of(SHORT_SERIES_ROWS)
        for first in range(0, self.targets, MOST_SIGNALS):
            chosen = slice(first, min(first + MOST_SIGNALS, self.targets))
            fields = {k: corpus.fields[k][:, chosen] for k in ("dense", "observed", "origin")}
            effects = jax.tree.map(lambda x, at=chosen: x[:, at], params.linear_effects)
            base = params.base | {"zero": params.base["zero"][:, chosen]}
            some = dataclasses.replace(
                self,
                network=network,
                targets=chosen.stop - first,
                is_long_work=len(rows) > MANY_ROWS,
            )
            own = corpus._replace(fields=corpus.fields | fields)
            results.append(driver.at_rows(some, ForecastParams({}, base, None, effects), own, rows))
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *results)

    def limits(self, corpus: Corpus, rows: driver.Rows) -> driver.Limits:
        most_wanted = np.bincount(np.searchsorted(corpus.first_row, rows, side="right")).max()
        steps = CHOSEN_ROWS[0] if most_wanted <= 12 else CHOSEN_ROWS[1]
        # Padding is read too. A full block of the shortest pieces is past a low level already.
        series = driver.round_up(len(corpus.first_row), driver.BLOCK_SERIES)
        read = max(series * max(_longest(corpus), SHORT_PIECE_ROWS), len(corpus.fields["dense"]))
        answered = len(rows) * len(self.distances) * FORECAST_ROWS
        return driver.Limits(
            series=max(MOST_SIGNALS // self.targets, 1),
            devices=jax.local_device_count() if self._is_large(corpus) else 1,
            decoded_steps=steps,
            optimization=optimization_for(self.targets * (read + answered), OPTIMIZATION_ROWS),
        )

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        # The shape that suits the longest series serves the rest.
        longest = _longest(corpus)
        if longest > 2 * PIECE_ROWS:
            return PIECE_ROWS
        if not self._is_large(corpus):
            return SHORT_PIECE_ROWS
        pieces = math.ceil(longest / SHORT_PIECE_ROWS)
        return math.ceil(longest / pieces / PIECE_GRAIN) * PIECE_GRAIN

    def _is_large(self, corpus: Corpus) -> bool:
        return len(corpus.first_row) * self.targets >= SHARDED_SIGNALS

    def start(self, params: ForecastParams, batch: Sequences) -> Any:
        return _start(self.network, params.base, batch)

    def encode(self, params: ForecastParams, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state = _start(self.network, params.base, batch) if state is None else state
        return _encode(self.network.generic, shards_of(batch.dense), params.base, batch, state)

    def decode(
        self, params: ForecastParams, encoding: Any, steps: driver.Steps, later: Any
    ) -> QuantileForecast:
        def decode(distances: np.ndarray) -> QuantileForecast:
            # The parts cost little, so one program serves a forecast and its components.
            network, has_levels = self.network.generic, self.detail == "levels"
            forecast = _decode(network, has_levels, params.base, encoding, steps, distances)
            return forecast._replace(parts=None) if self.detail == "quantiles" else forecast

        distances = np.array(self.distances, encoding.features.dtype)
        if not isinstance(steps, np.ndarray):
            return decode(distances)
        horizon, size = len(distances), DISTANCES[-1]
        if steps.size > MOST_SIGNALS or self.is_long_work:
            size = max(size for size in DISTANCES if -horizon % size <= horizon // 4)
        padded = np.maximum(pad_axis(distances, 0, -(-horizon // size) * size), 1)
        chunks = jax.device_get([decode(chunk) for chunk in padded.reshape(-1, size)])
        joined = {
            name: np.concatenate([getattr(x, name) for x in chunks], axis=3)[:, :, :, :horizon]
            for name in ("quantiles", "parts", "learned")
            if getattr(chunks[0], name) is not None
        }
        return chunks[0]._replace(**joined)

    def pass_over(self, params: ForecastParams, batch: Sequences, state: Any) -> Any:
        assert params.base is not None
        return self.network.generic.pass_over(params.base, batch, state)

    def with_distant_gradient(self, params: ForecastParams, state: Any, batch: Sequences) -> Any:
        assert params.base is not None
        return self.network.with_distant_gradient(params.base, state, batch)

    def has_stood_still(self, state: Any, target: int) -> bool:
        """Whether a target of one series has had only one value."""
        running = getattr(state, "network", state).past.running  # linear effects wrap the state
        return bool(running.low[target] == running.high[target])

    def believed(
        self, params: ForecastParams, batch: Sequences, running: history.Running | None
    ) -> tuple[history.Running, Bool[Array, "series time targets"]]:
        """Which values the network takes in, and does not set aside as spikes. JAX traces it."""
        assert params.base is not None
        signals = jax.lax.stop_gradient(signals_of(params.base, batch))
        if running is None:
            version = self.network.architecture.version
            dtype, count = signals.values.dtype, len(signals.zero)
            running = jax.vmap(lambda: history.Running.start(dtype, version), axis_size=count)()
        valid = jax.vmap(lambda signal: signal.valid)(signals)
        running, (_, believed) = jax.vmap(history.take_in)(
            running, signals.values, signals.observed, valid, signals.zero
        )
        return running, believed.reshape(len(batch.lengths), self.targets, -1).swapaxes(1, 2)


@dataclasses.dataclass(frozen=True)
class BaseState(BaseForecaster):
    """It answers at a series' last row, with the state of each target's cell."""

    def decode(self, params: ForecastParams, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        return np.asarray(encoding).reshape(len(steps), 1, self.targets, -1)

    def encode(self, params: ForecastParams, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state, _ = super().encode(params, batch, state)
        leaves = jax.tree.leaves(self.network.embedding(state))
        return state, np.hstack([np.reshape(np.asarray(x), (len(x), -1)) for x in leaves])


@dataclasses.dataclass(frozen=True)
class BaseSeasons(BaseForecaster):
    """It answers with each target's two seasons, and so spares compiling the head."""

    def decode(self, params: ForecastParams, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        seasons = np.asarray(encoding.seasons).reshape(len(steps), self.targets, -1, 2)
        return driver.take_steps(seasons.swapaxes(1, 2), steps)


def _longest(corpus: Corpus) -> int:
    return int(np.diff(corpus.first_row, append=len(corpus.fields["dense"])).max())


@functools.partial(exported_jit, static_argnums=0)
def _start(network: QuantileNetwork, params: Params, batch: Sequences) -> Any:
    return network.start(params, batch)


@functools.partial(exported_jit, static_argnums=(0, 1))
def _encode(
    network: QuantileNetwork, shards: int, params: Params, batch: Sequences, state: Any
) -> tuple[Any, Any]:
    # Left to itself, XLA would do every series' Fourier transforms on every device.
    return each_shard(functools.partial(network.encode, params), shards)(batch, state)


@functools.partial(exported_jit, static_argnums=(0, 1))
def _decode(
    network: QuantileNetwork,
    has_levels: bool,
    params: Params,
    encoding: Any,
    steps: Int[Array, "series chosen"],
    distances: Float[Array, " horizon"],
) -> QuantileForecast:
    forecast: Any = network.decode(params, encoding, steps, distances)
    has_moved, median = forecast.unit > 0, forecast.median[..., None]
    width_factor = jnp.clip(2 - 2 * forecast.age / CONSTANT_ROWS, 0, 1)[..., None]
    narrowed = median + width_factor * (forecast.quantiles - median)
    quantiles = jnp.where(has_moved[..., None], forecast.quantiles, narrowed)
    # Pretraining censors the quantiles of a series that has never been negative at zero.
    forecast = forecast._replace(quantiles=jnp.maximum(quantiles, forecast.floor[..., None]))
    return forecast if has_levels else forecast._replace(held=None, learned=None)
