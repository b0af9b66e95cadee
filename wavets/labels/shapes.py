"""Fit the linear head on pooled packets, in closed form. It learns from few examples."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Float64, Int
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.errors import WavetsError
from wavets.labels.linear import Ridge, fit_ridge
from wavets.labels.packets import BARE_COPIES, TAPS, THRESHOLDS, Packets, ShapeNetwork
from wavets.networks import Output, RecurrentNetwork
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import Ensemble, Rows, Select
from wavets.tasks.fitted import Fitted
from wavets.training.corpus import to_corpus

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
    packets = Packets(spacings, signals, statics, schema.labels_steps)
    return own.extended(ShapeNetwork, packets=packets)


def chosen_cases(count: int, most: int = MOST_CASES) -> Rows:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def fit_shapes(
    model: Fitted, table: Table, rows: Rows, targets: Float64[np.ndarray, "cases outputs"]
) -> tuple[Params, Float64[np.ndarray, "cases outputs"]]:
    """The params that predict `targets` at the table's sorted `rows`, and held-out outputs."""
    network = with_packets(model.network, model)
    packets, rng = network.packets, np.random.default_rng(model.config.seed)
    corpus = to_corpus(table, model.scaler)

    def at_rows(params: Params, rows: Rows, select: Select) -> np.ndarray:
        stacked = jax.tree.map(lambda x: x[None], {"shapes": params})
        return driver.at_rows(Ensemble(network, select), stacked, corpus, rows)

    nothing = np.zeros((0, packets.count), np.float32)
    params = {"mixes": _mixes(packets, rng), "thresholds": nothing, "softness": 1 + nothing.sum(0)}
    sampled = at_rows(params, chosen_cases(len(table.values), QUANTILE_ROWS), _packets)
    params |= _thresholds(sampled, rng)

    features = TERMS @ at_rows(params, rows, _pools)
    centres, scales = features.mean(axis=0), _scales(features)
    features = (features - centres) * scales
    folds = np.arange(len(rows))
    if packets.is_stepwise:
        folds = folds * STEP_FOLDS // len(rows)
        is_useful = _useful_features(features, targets, folds, _signal_of_feature(packets))
        features, scales = features * is_useful, scales * is_useful
    emphasis, ridge = _best_emphasis(features, targets, folds)

    weights = np.tensordot(features, ridge.duals.astype(np.float32), (0, 0))
    weights *= (scales * emphasis[:, None] ** 2)[..., None]
    bias = ridge.intercept - np.tensordot(centres.astype(np.float64), weights, 2)
    params |= {"weights": np.tensordot(TERMS.T, weights, 1), "bias": bias}
    return params, ridge.held_out


def _packets(output: Output) -> Float[Array, "series steps packets"]:
    return output.prediction[0][0]


def _pools(output: Output) -> Float[Array, "series steps pools features"]:
    return output.prediction[1][0]


def _mixes(
    packets: Packets, rng: np.random.Generator
) -> Float[np.ndarray, "filters signals mixes"]:
    """Each signal alone; or else one signal, and a random few beside it."""
    shape = (packets.filters, packets.signals, packets.mixes)
    if packets.signals < 2 or (packets.is_stepwise and packets.mixes == packets.signals):
        return np.broadcast_to(np.eye(packets.signals, dtype=np.float32), shape)
    shares = rng.uniform(0.1, 0.7, (shape[0], 1, shape[2])) * min(12 / packets.signals, 1)
    mixes = rng.normal(size=shape) * (rng.random(shape) < shares)
    leaders = rng.integers(packets.signals, size=(shape[0], 1, shape[2]))
    return (mixes + (leaders == np.arange(packets.signals)[:, None])).astype(np.float32)


def _thresholds(sampled: Float[np.ndarray, "rows packets"], rng: np.random.Generator) -> Params:
    """Evenly spaced quantiles, from a start of each packet's own."""
    shares = (np.arange(THRESHOLDS)[:, None] + rng.random(sampled.shape[1])) / THRESHOLDS
    quantiles = np.take_along_axis(np.sort(sampled, axis=0), (shares * len(sampled)).astype(int), 0)
    spread = np.abs(sampled - np.median(sampled, axis=0)).mean(axis=0)
    spread = np.where(spread > 1e-5, spread, 1)
    return {"thresholds": quantiles + CLEARANCE * spread, "softness": spread / 4}


def _scales(
    features: Float[np.ndarray, "cases terms features"],
) -> Float[np.ndarray, "terms features"]:
    """To about one standard deviation, but a feature that hardly varies is not blown up."""
    deviations = features.std(axis=0)
    floors = 0.1 * deviations.mean(axis=1, keepdims=True) + 1e-4
    return 1 / (deviations + floors)


def _best_emphasis(
    features: Float[np.ndarray, "cases terms features"], targets: np.ndarray, folds: np.ndarray
) -> tuple[Float[np.ndarray, " terms"], Ridge]:
    terms = np.ascontiguousarray(features[..., features.any(axis=(0, 1))].swapaxes(0, 1))
    grams = np.array([term @ term.T for term in terms])

    def fit(emphasis: np.ndarray, cases: Rows) -> Ridge:
        gram = np.tensordot(emphasis**2, grams, 1)[np.ix_(cases, cases)]
        return fit_ridge(gram, targets[cases], folds[cases])

    some = chosen_cases(len(targets), CASES_TO_CHOOSE)
    best = min(np.array(EMPHASES, np.float32), key=lambda emphasis: fit(emphasis, some).error)
    return best, fit(best, np.arange(len(targets)))


def _signal_of_feature(packets: Packets) -> Int[np.ndarray, " features"]:
    """A number for each mix's packets, and then for each signal's bare values."""
    mixed = np.arange(packets.mixes).repeat(packets.filters)
    bare = packets.mixes + np.arange(packets.signals + packets.statics).repeat(BARE_COPIES)
    return np.tile(np.append(mixed, bare), THRESHOLDS)


def _useful_features(
    features: Float[np.ndarray, "cases terms features"],
    targets: np.ndarray,
    folds: np.ndarray,
    groups: Int[np.ndarray, " features"],
) -> Bool[np.ndarray, " features"]:
    """Those of the best few signals. In one recording, any slow signal seems to tell the labels."""
    cases = chosen_cases(len(features), CASES_TO_CHOOSE)
    features, targets, folds = features[cases], targets[cases], folds[cases]
    features = features * np.array(EMPHASES[1], np.float32)[:, None]
    grams = []
    for group in range(groups.max() + 1):
        own = features[..., groups == group].reshape(len(cases), -1)
        grams.append(own @ own.T)
    ranked = np.argsort([fit_ridge(gram, targets, folds).error for gram in grams])
    counts = np.unique(np.minimum(2 ** np.arange(len(grams).bit_length() + 1), len(grams)))
    sums = np.cumsum(np.array(grams)[ranked], axis=0)
    errors = [fit_ridge(sums[count - 1], targets, folds).error for count in counts]
    return np.isin(groups, ranked[: counts[np.argmin(errors)]])
