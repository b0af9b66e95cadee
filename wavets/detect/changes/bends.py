"""A score for bends that are slight beside the trend itself, which the network overlooks.

It fits a line with a few knots. That counts only if it leaves white noise, and if the Bayesian
information criterion prefers it to a smooth curve, since growth that quickens by degrees is steady.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float64

from wavets.detect.changes import fits
from wavets.detect.changes.learned import bend_near
from wavets.detect.changes.search import Proposal, Values

FEWEST_ROWS, MOST_KNOTS, SWEEPS = 16, 4, 3
# Unless the fit is exact, it needs this many rows, since a few knots whiten any short series, and
# one line has to explain this share of the variance. The network sees the bends of other series.
FEWEST_NOISY_ROWS, TREND_SHARE = 96, 0.8
# Knots are this share of the stretch apart. Two that are closer stand for a step.
LEAST_APART = 0.08
# In units of log(bins) of deviance: what a knot costs, and what it has to gain by itself.
KNOT_COST, LEAST_GAIN = 1.5, 5.0
# White noise has a correlation with the bin before of under this.
MOST_CORRELATION = 0.25
# The log-odds of such a fit stay under those of a change that the network is sure of, unless it
# leaves less than this share of the variance.
EVIDENCE, EXACT_EVIDENCE, NEARLY_EXACT = 3.0, 12.0, 1e-5


@dataclasses.dataclass(frozen=True)
class BendScore:
    def propose(self, values: Values) -> Proposal | None:
        knots, evidence = _knots(values)
        return Proposal(knots[0], evidence) if knots else None

    def sharpen(self, values: Values, row: int) -> int:
        knots = _knots(values)[0]
        start = max((knot for knot in knots if knot < row), default=0)
        stop = min((knot for knot in knots if knot > row), default=len(values))
        closer = bend_near(values[start:stop], row - start)
        return row if closer is None else start + closer


def _knots(values: Values) -> tuple[list[int], float]:
    """The first row after each, the clearest first, and their log-odds."""
    if len(values) < FEWEST_ROWS:
        return [], 0.0
    means = fits.binned(values)
    bins, unit = len(means), np.log(len(means))
    off_line = fits.residuals(fits.polynomial(bins, 1), means)
    total = off_line @ off_line
    if total < bins * fits.EXACT or _correlation(off_line) < MOST_CORRELATION:
        return [], 0.0
    is_noisy = np.mean(np.abs(np.diff(values, 2)) > fits.EXACT * np.ptp(values)) > 0.5
    if is_noisy and (len(values) < FEWEST_NOISY_ROWS or off_line.var() > 1 - TREND_SHARE):
        return [], 0.0

    def deviance(errors: Values) -> float:
        return bins * np.log(errors @ errors + NEARLY_EXACT * total)

    # The rivals are a parabola, a cubic and a step, each of which costs what its terms do.
    rival = min(
        deviance(fits.residuals(fits.polynomial(bins, 2), means)) + unit,
        deviance(fits.residuals(fits.polynomial(bins, 3), means)) + 2 * unit,
        bins * np.log(total * (1 + NEARLY_EXACT) - ((off_line @ _terms(bins, 0)) ** 2).max())
        + KNOT_COST * unit,
    )
    hinges = _terms(bins, 1)
    knots: list[int] = []
    for count in range(1, MOST_KNOTS + 1):
        knots.append(_next_knot(hinges, off_line, knots))
        for _ in range(SWEEPS * count if count > 1 else 0):
            knots = [*knots[1:], _next_knot(hinges, off_line, knots[1:])]
        left = fits.residuals(hinges[:, knots], off_line)
        # Binning blurs a knot, so even an exact line with bends leaves a little.
        allowed = NEARLY_EXACT if bins == len(values) else 100 * NEARLY_EXACT
        is_exact = not is_noisy and left @ left < allowed * total
        if is_exact or (is_noisy and abs(_correlation(left)) < MOST_CORRELATION):
            if not is_exact and deviance(left) + KNOT_COST * count * unit > rival:
                continue
            others = [[other for other in knots if other != knot] for knot in knots]
            gains = [deviance(fits.residuals(hinges[:, x], off_line)) for x in others]
            if min(gains) - deviance(left) < LEAST_GAIN * unit:
                break
            rows = [round((knots[i] + 1) * len(values) / bins) for i in np.argsort(gains)[::-1]]
            return rows, EXACT_EVIDENCE if is_exact else EVIDENCE
    return [], 0.0


@functools.lru_cache(maxsize=2 * fits.MOST_BINS)
def _terms(bins: int, degree: int) -> Float64[np.ndarray, "bins bins"]:
    """A step (degree 0) or a hinge (1) after each bin, less its line, with a length of 1 or 0."""
    since = np.subtract.outer(np.arange(bins), np.arange(bins))
    terms = fits.residuals(fits.polynomial(bins, 1), (since > 0) * since**degree * 1.0)
    margin = max(int(LEAST_APART * bins), 2) * degree
    terms[:, :margin], terms[:, bins - 1 - margin :] = 0, 0
    return terms / (np.linalg.norm(terms, axis=0) + fits.EXACT)


def _next_knot(hinges: Float64[np.ndarray, "bins bins"], values: Values, knots: list[int]) -> int:
    """The one that explains most, beside these."""
    basis = np.linalg.qr(hinges[:, knots])[0]
    lengths = 1 - ((basis.T @ hinges) ** 2).sum(axis=0)
    gains = ((values - basis @ (basis.T @ values)) @ hinges) ** 2 / np.maximum(lengths, 1e-9)
    distances = np.abs(np.subtract.outer(np.arange(len(values)), knots))
    return int(np.where((distances > LEAST_APART * len(values)).all(axis=1), gains, -1).argmax())


def _correlation(errors: Values) -> float:
    return float(errors[1:] @ errors[:-1] / (errors @ errors + fits.EXACT**2))
