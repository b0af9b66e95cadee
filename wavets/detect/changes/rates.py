"""The threshold at which the online network raises false alarms at a given rate."""

import jax
import numpy as np
from jaxtyping import Array, Float, Float64

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.datasets.simulator.steady import STEADY
from wavets.detect.changes.layers import log_odds
from wavets.detect.changes.network import ChangeNetwork
from wavets.evaluation.alarms import RateCurve

THRESHOLDS = np.arange(-4, 16, 0.125)  # of the log-odds
SIMULATED_ROWS = 3000
# A rate is measured from at least this many alarms. Past the last such threshold it is taken to
# fall by this many powers of e for each unit of the log-odds, which is slower than it does.
FEWEST_ALARMS, DECAY = 25, 0.8
Rates = Float64[np.ndarray, " thresholds"]


def measure_rates(weights: Params, series: int, seed: int) -> Rates:
    """The alarms a row at each of THRESHOLDS, on the steady process that raises most.

    An alarm starts the network afresh, so the rate is that of each series' first alarm.
    """
    rng, by_process = np.random.default_rng([seed, 2]), []
    for process in STEADY.values():
        values = np.array([process(rng, SIMULATED_ROWS) for _ in range(series)], np.float32)
        highest = np.maximum.accumulate(np.asarray(_evidence(weights, values)), axis=1)
        quiet = np.array([np.searchsorted(own, THRESHOLDS) for own in highest])
        alarms = (quiet < SIMULATED_ROWS).sum(axis=0)
        rates = np.maximum(alarms, 1) / np.minimum(quiet + 1, SIMULATED_ROWS).sum(axis=0)
        last = max((alarms >= FEWEST_ALARMS).sum() - 1, 0)
        rates[last:] = rates[last] * np.exp(-DECAY * (THRESHOLDS[last:] - THRESHOLDS[last]))
        by_process.append(rates)
    return np.max(by_process, axis=0)


def threshold_for(rate: float, rates: Rates) -> float:
    """The lowest threshold that gives at most `rate` alarms a row."""
    return RateCurve(THRESHOLDS, rates, DECAY).threshold_for(rate)


@jax.jit
def _evidence(weights: Params, values: Float[Array, "series rows"]) -> Float[Array, "series rows"]:
    batch = Sequences.from_dense((values - values[:, :1])[..., None])
    return log_odds(ChangeNetwork.of(weights, is_online=True).apply(weights, batch)[1].prediction)
