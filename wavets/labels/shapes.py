"""Haar wavelet packets, compared with thresholds and pooled over time. It is causal.

A linear head reads the pools, perhaps with a share of a recurrent network. It is fitted in closed
form, and learns from few examples.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float64
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.errors import WavetsError
from wavets.evaluation.boosting import sample_of
from wavets.labels.linear import Ridge, fit_ridge, fit_temperature
from wavets.labels.network import FinishedNetwork, Scored
from wavets.networks import RecurrentNetwork, State
from wavets.networks.front_end import fill_after, tail
from wavets.networks.layers import each_step, over_time
from wavets.networks.records import measurements
from wavets.tables.table import Table
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted
from wavets.training.corpus import to_corpus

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
WIDEST_SPACING, WIDEST_FOR_STEPS = 512, 8
# The fit takes time by the cube of its cases. Choosing among options takes many fits, on fewer.
MOST_CASES, CASES_TO_CHOOSE = 2500, 800
QUANTILE_ROWS = 4000
# Neighbouring steps are alike, so they are held out together, in this many stretches.
STEP_FOLDS = 8
# The three pools as a share, where its steps lie, and how spread out they are: Legendre's terms.
TERMS = np.array([[1, 0, 0], [-1, 1, 0], [1, -3, 2]], np.float32)
# How much each term counts. Cross-validation chooses one of these.
EMPHASES = ((1, 0, 0), (1, 0.5, 0.25), (1, 1, 1))
# A threshold lies this share of its packet's spread above a quantile, so that rounding cannot tip
# the many values that may tie with it.
CLEARANCE = 1e-3


class Pooling(NamedTuple):
    history: Float[Array, "batch signals window"]
    has_begun: Bool[Array, "batch signals"]
    rows: Float[Array, " batch"]
    means: Float[Array, "batch pools outputs"]


class ShapeState(NamedTuple):
    pooling: Pooling
    own: State | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShapeNetwork(FinishedNetwork):
    """Its params have `shapes`. If they have a `head` too, the recurrent network joins in.

    `shapes` has `mixes`, `thresholds` and `softness`. Until it has `weights` too, the network only
    has the probes `packets` and `pools`, to fit those from.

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

    def values_a_step(self, signals: int) -> int:
        return super().values_a_step(signals) + THRESHOLDS * self.count

    def embedding(self, state: Any) -> Any:
        """The pools are already weighed by the linear head, so there are few of them."""
        return state.pooling.means, state.own and super().embedding(state.own)

    def scores(self, params: Params, batch: Sequences, state: Any) -> Scored:
        values, measured = measurements(batch)
        shapes = jax.tree.map(lambda x: x.astype(values.dtype), params["shapes"])
        pooling, own = state or (self._start(shapes, values), None)
        series, seen = fill_after(pooling.history, pooling.has_begun, values, measured)
        packets = self._packets(shapes, series, seen, each_step(batch.statics, batch))
        excess = packets[:, :, None] - shapes["thresholds"][None, None]
        terms = jax.lax.collapse(_is_above(excess, shapes["softness"][None, None, None]), 2)
        if "weights" in shapes:  # pooling is linear, so only the weighted sums need pools
            terms = jnp.einsum("btf,pfo->btpo", terms, shapes["weights"])
        else:
            terms = terms[:, :, None]
        (rows, means), (_, pools) = over_time(self._pool, pooling[2:], terms, batch.valid)
        pooling = Pooling(tail(series, batch.lengths, self.window), seen[:, -1], rows, means)
        if "weights" not in shapes:
            probes = {"packets": packets, "pools": pools if self.is_stepwise else means[:, None]}
            return ShapeState(pooling, None), jnp.zeros_like(packets[..., :1]), probes
        scores, probes = pools.sum(axis=2) + shapes["bias"][None, None], {}
        if "head" in params:
            own, learned, probes = super().scores(params, batch, own)
            scores += shapes["share"] * (learned - scores)
        return ShapeState(pooling, own), scores, probes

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
        mixed = jnp.einsum("btfs,fsm->btmf", filtered, params["mixes"], precision="highest")
        last = jnp.where(seen, series[:, -steps:], 0)
        bare = jnp.concatenate([last, statics], axis=-1)
        return jnp.concatenate([jax.lax.collapse(mixed, 2), bare.repeat(BARE_COPIES, -1)], axis=-1)

    def _pool(
        self, state: tuple[Array, Array], terms: Array, is_valid: Array
    ) -> tuple[Array, Array]:
        rows, means = state
        rows = jnp.where(is_valid, rows + 1, rows)
        count = jnp.maximum(rows, 1)[:, None]
        if self.is_stepwise:
            rates = 1 / jnp.minimum(count, np.array([SPANS], means.dtype))
        else:
            powers = np.arange(POOLS, dtype=means.dtype)[None]
            rates = (powers + 1) / (count + powers)
        means += jnp.where(is_valid[:, None], rates, 0)[..., None] * (terms - means)
        return rows, means


@jax.custom_jvp
def _is_above(
    excess: Float[Array, "*steps packets"], softness: Float[Array, "*ones packets"]
) -> Float[Array, "*steps packets"]:
    """0 or 1, but with the gradient of a logistic step as wide as `softness`, for influence."""
    return (excess > 0).astype(excess.dtype)


@_is_above.defjvp
def _soft_slope(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    return _is_above(*values), jax.jvp(lambda x, y: jax.nn.sigmoid(x / y), values, slopes)[1]


def resolve_spacings(model: ConfigDict, training: Table, is_stepwise: bool) -> None:
    """Fill in `spacings` of `config.model`: by half octaves, until a packet spans a series."""
    if model.spacings is None:
        widest = WIDEST_FOR_STEPS if is_stepwise else WIDEST_SPACING
        widest = np.clip((np.median(training.lengths) - 1) / (TAPS - 1), 1, widest)
        spacings = np.round(2 ** np.arange(0, np.log2(widest) + 0.01, 0.5))
        model.spacings = tuple(np.unique(spacings).astype(int).tolist())


def check_spacings(spacings: object) -> tuple[int, ...]:
    given = spacings if isinstance(spacings, tuple) else (spacings,)
    if not given or not all(isinstance(x, int) and 1 <= x <= WIDEST_SPACING for x in given):
        raise WavetsError(
            f"model.spacings must list whole numbers from 1 to {WIDEST_SPACING}, not {spacings!r}."
        )
    return tuple(sorted(set(given)))


def with_packets(own: RecurrentNetwork, model: Fitted) -> ShapeNetwork:
    schema, spacings = model.schema, check_spacings(model.config.model.spacings)
    signals, statics = len(schema.features("dense", "sparse")), len(schema.features("static"))
    sizes = {"spacings": spacings, "signals": signals, "statics": statics}
    return own.extended(ShapeNetwork, **sizes, is_stepwise=schema.labels_steps)


def fit_shapes(
    model: Fitted, table: Table, rows: Rows, targets: Float64[np.ndarray, "cases outputs"]
) -> tuple[Params, Float64[np.ndarray, "cases outputs"]]:
    """The params that predict `targets` at the table's sorted `rows`, and held-out scores."""
    network, corpus = with_packets(model.network, model), to_corpus(table, model.scaler)
    rng, nothing = np.random.default_rng(model.config.seed), np.zeros((0, network.count))
    params = {"mixes": _mixes(network, rng), "thresholds": nothing, "softness": 1 + nothing.sum(0)}
    some = sample_of(len(table.values), QUANTILE_ROWS)
    params |= _thresholds(network.probed("packets", {"shapes": params}, corpus, some), rng)

    features = TERMS @ network.probed("pools", {"shapes": params}, corpus, rows)
    centres, deviations = features.mean(axis=0), features.std(axis=0)
    # To about one standard deviation, but a feature that hardly varies is not blown up.
    scales = 1 / (deviations + (0.1 * deviations.mean(axis=1, keepdims=True) + 1e-4))
    features = (features - centres) * scales
    folds = np.arange(len(rows))
    if network.is_stepwise:
        folds = folds * STEP_FOLDS // len(rows)
        is_useful = _useful_features(network, features, targets, folds)
        features, scales = features * is_useful, scales * is_useful
    emphasis, ridge = _best_emphasis(features, targets, folds)

    weights = np.tensordot(features, ridge.duals.astype(np.float32), (0, 0))
    weights *= (scales * emphasis[:, None] ** 2)[..., None]
    bias = ridge.intercept - np.tensordot(centres.astype(np.float64), weights, 2)
    factor = fit_temperature(ridge.held_out, targets) if model.schema.classes else 1.0
    params |= {"weights": factor * np.tensordot(TERMS.T, weights, 1), "bias": factor * bias}
    return params, factor * ridge.held_out


def _mixes(
    network: ShapeNetwork, rng: np.random.Generator
) -> Float[np.ndarray, "filters signals mixes"]:
    """Each signal alone; or else one signal, and a random few beside it."""
    shape = (network.filters, network.signals, network.mixes)
    if network.signals < 2 or (network.is_stepwise and network.mixes == network.signals):
        return np.broadcast_to(np.eye(network.signals, dtype=np.float32), shape)
    shares = rng.uniform(0.1, 0.7, (shape[0], 1, shape[2])) * min(12 / network.signals, 1)
    mixes = rng.normal(size=shape) * (rng.random(shape) < shares)
    leaders = rng.integers(network.signals, size=(shape[0], 1, shape[2]))
    return (mixes + (leaders == np.arange(network.signals)[:, None])).astype(np.float32)


def _thresholds(sampled: Float[np.ndarray, "rows packets"], rng: np.random.Generator) -> Params:
    """Evenly spaced quantiles, from a start of each packet's own."""
    shares = (np.arange(THRESHOLDS)[:, None] + rng.random(sampled.shape[1])) / THRESHOLDS
    quantiles = np.take_along_axis(np.sort(sampled, axis=0), (shares * len(sampled)).astype(int), 0)
    spread = np.abs(sampled - np.median(sampled, axis=0)).mean(axis=0)
    spread = np.where(spread > 1e-5, spread, 1)
    return {"thresholds": quantiles + CLEARANCE * spread, "softness": spread / 4}


def _best_emphasis(
    features: Float[np.ndarray, "cases terms features"], targets: np.ndarray, folds: np.ndarray
) -> tuple[Float[np.ndarray, " terms"], Ridge]:
    terms = np.ascontiguousarray(features[..., features.any(axis=(0, 1))].swapaxes(0, 1))
    grams = np.array([term @ term.T for term in terms])

    def fit(emphasis: np.ndarray, cases: Rows) -> Ridge:
        gram = np.tensordot(emphasis**2, grams, 1)[np.ix_(cases, cases)]
        return fit_ridge(gram, targets[cases], folds[cases])

    some = sample_of(len(targets), CASES_TO_CHOOSE)
    best = min(np.array(EMPHASES, np.float32), key=lambda emphasis: fit(emphasis, some).error)
    return best, fit(best, np.arange(len(targets)))


def _useful_features(
    network: ShapeNetwork,
    features: Float[np.ndarray, "cases terms features"],
    targets: np.ndarray,
    folds: np.ndarray,
) -> Bool[np.ndarray, " features"]:
    """Those of the best few signals. In one recording, any slow signal seems to tell the labels."""
    # A group for each mix's packets, and then for each signal's bare values.
    sizes = [network.filters] * network.mixes + [BARE_COPIES] * (network.signals + network.statics)
    groups = np.tile(np.arange(len(sizes)).repeat(sizes), THRESHOLDS)
    cases = sample_of(len(features), CASES_TO_CHOOSE)
    features, targets, folds = features[cases], targets[cases], folds[cases]
    features = features * np.array(EMPHASES[1], np.float32)[:, None]
    grams = []
    for group in range(len(sizes)):
        own = features[..., groups == group].reshape(len(cases), -1)
        grams.append(own @ own.T)
    ranked = np.argsort([fit_ridge(gram, targets, folds).error for gram in grams])
    counts = np.unique(np.minimum(2 ** np.arange(len(grams).bit_length() + 1), len(grams)))
    sums = np.cumsum(np.array(grams)[ranked], axis=0)
    errors = [fit_ridge(sums[count - 1], targets, folds).error for count in counts]
    return np.isin(groups, ranked[: counts[np.argmin(errors)]])
