"""The pretrained network as a model runs it: its weights, its seasons, and its pieces of work.

Its forecast is the base that a fit builds on.
"""

import dataclasses
import functools
import math
import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.config import default_config
from wavets.core import storage
from wavets.core.sequences import Sequences
from wavets.errors import WavetsError
from wavets.evaluation.intervals import UNCALIBRATED
from wavets.forecast.pretrained.front_end import Running, despike, signals_of
from wavets.forecast.pretrained.network import PretrainedNetwork
from wavets.forecast.pretrained.settings import QuantileForecast, Settings
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tasks import driver
from wavets.tasks.contract import WEIGHTS
from wavets.tasks.fitted import LINEAR_EFFECTS, PRETRAINED, Fitted, Kind
from wavets.training.batches import Corpus, pad_axis
from wavets.training.compilation import exported_jit, optimization_for
from wavets.training.devices import each_shard, shards_of

SHIPPED = WEIGHTS / "forecast.npz"
# Influence is split into this many levels of detail. The coarser ones join the approximation.
SHOWN_LEVELS = 7
YEARLY_DAYS = 300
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
Detail = Literal["quantiles", "components", "levels"]


@dataclasses.dataclass(frozen=True)
class BaseForecaster(driver.Predictor):
    """It answers with a QuantileForecast of each target. Its params are from `base_params`.

    Attributes:
        detail: whether to keep the forecast's components too, or also its wavelet levels.
        is_long_work: whether it is asked at so many rows that spare distances must be avoided.
    """

    network: PretrainedNetwork
    targets: int
    distances: range = range(1, 2)
    detail: Detail = "quantiles"
    is_long_work: bool = False

    scanned_rows = PIECE_ROWS

    def at_rows(self, params: Params, corpus: Corpus, rows: driver.Rows) -> Any:
        """`driver.at_rows`, for a few targets at a time."""
        results, some = [], dataclasses.replace(self, is_long_work=len(rows) > MANY_ROWS)
        has_many = len(corpus.first_row) * self.targets > MOST_SIGNALS
        if has_many and driver.longest_series(corpus) <= SHORT_SERIES_ROWS:
            network = dataclasses.replace(self.network, span=SHORT_SERIES_ROWS)
            some = dataclasses.replace(some, network=network)
        by_target = {name: params[name] for name in ("zero", LINEAR_EFFECTS) if name in params}
        for first in range(0, self.targets, MOST_SIGNALS):
            chosen = slice(first, min(first + MOST_SIGNALS, self.targets))
            some = dataclasses.replace(some, targets=chosen.stop - first)
            fields = {k: corpus.fields[k][:, chosen] for k in ("dense", "observed", "origin")}
            own = corpus._replace(fields=corpus.fields | fields)
            arrays = params | {name: x[:, chosen] for name, x in by_target.items()}
            results.append(driver.at_rows(some, arrays, own, rows))
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *results)

    def limits(self, corpus: Corpus, rows: driver.Rows) -> driver.Limits:
        most_wanted = np.bincount(np.searchsorted(corpus.first_row, rows, side="right")).max()
        # Padding is read too. A full block of the shortest pieces is past a low level already.
        series = driver.round_up(len(corpus.first_row), driver.BLOCK_SERIES)
        padded = series * max(driver.longest_series(corpus), SHORT_PIECE_ROWS)
        read = max(padded, len(corpus.fields["dense"]))
        answered = len(rows) * len(self.distances) * FORECAST_ROWS
        return driver.Limits(
            series=max(MOST_SIGNALS // self.targets, 1),
            devices=jax.local_device_count() if self._is_large(corpus) else 1,
            decoded_steps=CHOSEN_ROWS[0] if most_wanted <= 12 else CHOSEN_ROWS[1],
            optimization=optimization_for(self.targets * (read + answered), OPTIMIZATION_ROWS),
        )

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        # The shape that suits the longest series serves the rest.
        longest = driver.longest_series(corpus)
        if longest > 2 * PIECE_ROWS:
            return PIECE_ROWS
        if not self._is_large(corpus):
            return SHORT_PIECE_ROWS
        pieces = math.ceil(longest / SHORT_PIECE_ROWS)
        return math.ceil(longest / pieces / PIECE_GRAIN) * PIECE_GRAIN

    def _is_large(self, corpus: Corpus) -> bool:
        return len(corpus.first_row) * self.targets >= SHARDED_SIGNALS

    def start(self, params: Params, batch: Sequences) -> Any:
        return _start(self.network, params, batch)

    def encode(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state = _start(self.network, params, batch) if state is None else state
        return _encode(self.network.generic, shards_of(batch.dense), params, batch, state)

    def decode(
        self, params: Params, encoding: Any, steps: driver.Steps, later: Any
    ) -> QuantileForecast:
        def decode(distances: np.ndarray) -> QuantileForecast:
            # The parts cost little, so one program serves a forecast and its components.
            network, has_levels = self.network.generic, self.detail == "levels"
            forecast = _decode(network, has_levels, params, encoding, steps, distances)
            return forecast._replace(parts=None) if self.detail == "quantiles" else forecast

        distances = np.array(self.distances, jnp.result_type(float))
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

    def pass_over(self, params: Params, batch: Sequences, state: Any) -> Any:
        return self.network.generic.pass_over(params, batch, state)

    def believed(
        self, params: Params, batch: Sequences, running: Running | None
    ) -> tuple[Running, Bool[Array, "series time targets"]]:
        """Which values the network takes in, and does not set aside as spikes. JAX traces it."""
        settings = self.network.settings
        signals = jax.lax.stop_gradient(signals_of(params, batch))
        running = running or jax.vmap(Running.start, axis_size=len(signals.zero))(settings)
        running, (_, believed) = jax.vmap(despike)(settings, running, signals)
        return running, believed.reshape(len(batch.lengths), self.targets, -1).swapaxes(1, 2)


@dataclasses.dataclass(frozen=True)
class BaseState(BaseForecaster):
    """It answers at a series' last row, with each target's cell and seasons. It runs no head."""

    def encode(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state, _ = super().encode(params, batch, state)
        return state, self.network.description(state)

    def decode(self, params: Params, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        def by_target(tree: Any) -> np.ndarray:
            leaves = map(np.asarray, jax.tree.leaves(tree))
            return np.concatenate([x.reshape(len(steps), 1, self.targets, -1) for x in leaves], -1)

        return [by_target(tree) for tree in encoding]


@functools.partial(exported_jit, static_argnums=0)
def _start(network: PretrainedNetwork, params: Params, batch: Sequences) -> Any:
    return network.start(params, batch)


@functools.partial(exported_jit, static_argnums=(0, 1))
def _encode(
    network: PretrainedNetwork, shards: int, params: Params, batch: Sequences, state: Any
) -> tuple[Any, Any]:
    # Left to itself, XLA would do every series' Fourier transforms on every device.
    return each_shard(functools.partial(network.encode, params), shards)(batch, state)


@functools.partial(exported_jit, static_argnums=(0, 1))
def _decode(
    network: PretrainedNetwork,
    has_levels: bool,
    params: Params,
    encoding: Any,
    steps: Int[Array, "series chosen"],
    distances: Float[Array, " horizon"],
) -> QuantileForecast:
    by_signal = jnp.repeat(steps, len(encoding.zero) // len(steps), axis=0)
    ahead = jnp.tile(distances[None, :, None], (len(by_signal), 1, steps.shape[1]))
    forecast: Any = network.decode(params, encoding, by_signal, ahead)
    # From `[series * target, chosen, ...]` to `[series, chosen, target, ...]`.
    forecast = jax.tree.map(lambda x: x.reshape(len(steps), -1, *x.shape[1:]), forecast)
    forecast = jax.tree.map(lambda x: x.swapaxes(1, 2), forecast)
    has_moved, median = forecast.unit > 0, forecast.median[..., None]
    width_factor = jnp.clip(2 - 2 * forecast.age / network.settings.constant_rows, 0, 1)[..., None]
    narrowed = median + width_factor * (forecast.quantiles - median)
    quantiles = jnp.where(has_moved[..., None], forecast.quantiles, narrowed)
    # Pretraining censors the quantiles of a series that has never been negative at zero.
    forecast = forecast._replace(quantiles=jnp.maximum(quantiles, forecast.floor[..., None]))
    return forecast if has_levels else forecast._replace(held=None, learned=None)


@functools.singledispatch
def base_forecaster(settings: Settings, model: Fitted) -> BaseForecaster:
    """What runs the model's pretrained weights. An older network registers its `settings` here.

    The seasons are the user's; or else the calendar's, unless the values show better ones.
    """
    seasons, is_given = seasons_of(model)
    network = PretrainedNetwork(settings, seasons, finds_seasons=not is_given)
    return BaseForecaster(network, len(model.schema.targets))


def base_params(model: Fitted) -> Params:
    """The pretrained weights, any linear effects of release 0.2.0, and each target's `zero`.

    That is standardised, and NaN under a logarithm. It is a high and a low float, since one float32
    would round it, and a forecast of exactly zero with it.
    """
    scaler = model.scaler.part(model.schema.place("targets"))
    zero = np.where(scaler.logged, np.nan, -scaler.center / scaler.spread)
    rounded = zero.astype(jax.dtypes.canonicalize_dtype(float))
    effects = {name: x for name, x in model.params.items() if name == LINEAR_EFFECTS}
    return model.params[PRETRAINED] | effects | {"zero": np.stack([rounded, zero - rounded])}


class Stacking(NamedTuple):
    """How far a fitted model's forecast moves from the base forecaster's to its own parts'.

    Attributes:
        weights: the own network's blend weight, for each step ahead and target.
        ready: the rows of a series from which that weight holds in full.
        linear: a solved linear path's share of what that weight leaves.
    """

    weights: Float[ArrayLike, "horizon targets"]
    ready: Float[ArrayLike, ""] = np.float32(1)
    linear: Float[ArrayLike, "horizon targets"] | None = None

    @property
    def has_share(self) -> bool:
        """Whether anything that was fitted reaches the forecast."""
        return bool(np.any(self.weights) or (self.linear is not None and np.any(self.linear)))

    @classmethod
    def none(cls, targets: int) -> "Stacking":
        return cls(np.zeros((1, targets), np.float32))


def with_shipped_weights(model: Kind) -> Kind:
    """`model`, with the shipped weights as its base, and nothing blended in."""
    settings, weights = _shipped()
    return model.replaced(
        params=model.params | {PRETRAINED: weights},
        calibrated=model.calibrated | {"stacking": Stacking.none(len(model.schema.targets))},
        architecture=settings,
    )


@functools.cache
def _shipped() -> tuple[Settings, Params]:
    manifest, arrays = storage.read_archive(SHIPPED, "model")
    return Settings.from_dict(manifest["architecture"]), arrays["params"][PRETRAINED]


def unfitted(model: Kind, schema: Schema) -> Kind:
    """The model's pretrained forecaster alone, on the columns of `schema` in their own units."""
    return model.replaced(
        schema=schema,
        scaler=Scaler.neutral(len(schema.features(*STEP_ROLES, "static"))),
        params={PRETRAINED: model.params[PRETRAINED]},
        calibrated={"calibration": UNCALIBRATED, "stacking": Stacking.none(len(schema.targets))},
    )


def at_other_frequency(model: Kind, schema: Schema) -> Kind:
    """For series with the clock of `schema`. What a fit added to its base does not suit them."""
    if PRETRAINED not in model.params or LINEAR_EFFECTS in model.params:
        return model if model.schema.times_steps else model.replaced(schema=schema)
    return unfitted(model, schema).replaced(scaler=model.scaler)


def as_baseline(model: Fitted) -> Fitted:
    """What `wavets.pretrained()` would say of this model's targets, each by itself."""
    based = model
    if PRETRAINED not in model.params or "finetuned" in model.calibrated:
        based = with_shipped_weights(model)
    config = default_config()
    config.model.seasons = model.config.model.seasons
    alone = dataclasses.replace(model.schema, in_context=False, holidays=None, related=False)
    return unfitted(based, alone).replaced(config=config)


def check_seasons(name: str, season: Any, settings: Settings | None = None) -> tuple[float, ...]:
    longest = (settings or Settings).longest_season
    seasons = tuple(season) if isinstance(season, list | tuple) else (season,)
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in seasons)
    if not are_numbers or len(seasons) > 2:
        raise WavetsError(f"{name} must be a number of steps, or two of them, not {season!r}.")
    if seasons != (1,) and not all(2 <= steps <= longest for steps in seasons):
        raise WavetsError(
            f"{name} must be from 2 to {longest} steps, or 1 for none, not {season!r}."
        )
    return tuple(sorted({float(steps) for steps in seasons}))


def _calendar_seasons(schema: Schema, longest: int = Settings.longest_season) -> tuple[float, ...]:
    """The two shortest cycles. Only where gaps are filled do rows keep step with the calendar."""
    cycles = schema.clock.cycles().values() if schema.fills_gaps else ()
    # A division leaves 24 hours a hair off 24.
    whole = (round(steps) if math.isclose(steps, round(steps)) else steps for steps in cycles)
    return tuple(float(steps) for steps in whole if steps <= longest)[:2]


def uses_pretrained(model: ConfigDict) -> bool:
    """For `config.model`. The thesis form is the paper's own, which has no pretraining."""
    return model.pretrained and model.form == "innovation"


def resolve_seasons(model: ConfigDict, schema: Schema) -> None:
    """Fill in `pretrained` and `seasons` of `config.model`, before its `season` is resolved."""
    model.pretrained = uses_pretrained(model)
    if model.seasons is None and 0 < (model.season or 0) <= Settings.longest_season:
        longer = [steps for steps in _calendar_seasons(schema) if 3 < 2 * model.season <= steps]
        model.seasons = (model.season, *longer[:1])
    model.seasons = model.seasons or ()


def seasons_of(model: Fitted) -> tuple[tuple[float, float], bool]:
    """The network's `seasons`, and whether they are the user's and not the calendar's."""
    schema, settings = model.schema, model.architecture
    given = check_seasons("model.seasons", model.config.model.seasons or (), settings)
    named = given or _calendar_seasons(schema, (settings or Settings).longest_season)
    if named in ((), (1,)):
        is_yearly = schema.clock.unit != "numbers" and schema.clock.days > YEARLY_DAYS
        named = (float(is_yearly),)
    return (named[0], (*named, 0.0)[1]), bool(given)
