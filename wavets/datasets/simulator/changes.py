"""Simulated series that know where they change: in level, slope, spread, memory or season.

STEADY has named processes that never change, on which the rate of false alarms is set and checked.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Int
from numpy.random import Generator

from wavets.datasets.simulator import parts
from wavets.datasets.simulator.parts import Values, chance, choose, log_uniform

Rows = Int[np.ndarray, " changes"]  # the first of each new regime
# A change is at least this many standard errors large, as a smaller one could teach nothing.
LEAST_EVIDENCE = 4.0
# A walk is seen to change from this many rows on, if two levels explain this share of its
# variance, and one line no more than that.
FEWEST_WALKED, LEAST_SEEN, MOST_ALONG_LINE = 60, 0.3, 0.88
# A cycle with fewer turns than this cannot be told from changes.
FEWEST_TURNS = 4


@dataclasses.dataclass
class Regime:
    """What stays the same between two changes. The noise starts with a spread of 1."""

    level: float = 0.0
    slope: float = 0.0
    spread: float = 1.0
    memory: float = 0.0  # the noise's correlation with the row before
    period: float = 0.0
    strength: float = 0.0  # of the season
    shape: int = 0  # the seed of the season's profile


def place_changes(rng: Generator, length: int) -> Rows:
    """One change or several, at random or evenly spaced."""
    count = 1 if chance(rng, 0.45) else int(log_uniform(rng, 2, min(14, max(length / 10, 2.5))))
    if count > 1 and chance(rng, 0.2):
        return np.arange(1, count + 1) * length // (count + 1)
    margin = max(length // 50, 3)
    rows = np.sort(rng.integers(margin, length - margin + 1, count))
    return rows[np.diff(rows, prepend=0) >= margin]


def simulate_changes(
    rng: Generator, length: int, changes: Rows, wandering: bool, reach: int | None = None
) -> Values:
    """One series that changes at the given rows, and nowhere else.

    Args:
        rng: the source of all its randomness.
        length: its rows, 8 or more.
        changes: sorted rows, of which there may be none.
        wandering: let it move like a price or an economy, in place of returning to its level.
        reach: the most rows after a change in which it has to show.
    """
    lengths = np.diff([0, *changes, length])
    span = min(length, 3 * reach) if reach else length
    regimes = [_first_regime(rng, span, wandering)]
    repeats_kind, alternates = chance(rng, 0.5), chance(rng, 0.2)
    kind = _kind_of_change(rng, regimes[0], wandering, length)
    for before, after in itertools.pairwise(lengths):
        if alternates and len(regimes) > 1:
            regimes.append(regimes[-2])
            continue
        rows = 1 / (1 / before + 1 / min(after, reach or after))
        if rows < 8 and kind not in ("level", "slope"):
            kind = "level"
        regime = _changed(rng, regimes[-1], kind, rows, wandering)
        if chance(rng, 0.25):
            other = _kind_of_change(rng, regime, wandering, length)
            regime = _changed(rng, regime, other, rows, wandering) if other != kind else regime
        regimes.append(regime)
        if not repeats_kind:
            kind = _kind_of_change(rng, regime, wandering, length)
    return _recorded(rng, _render(rng, regimes, lengths, wandering))


def seen_change(values: Values) -> Rows:
    """Where people would cut a random walk, which never returns to a level: at its greatest shift.

    A short one, or one that mostly follows a line, they leave whole.
    """
    rows = np.arange(1, len(values))
    centred = values - values.mean()
    gains = np.cumsum(centred)[:-1] ** 2 / (rows * rows[::-1]) / (centred.var() + 1e-12)
    along_line = np.corrcoef(np.arange(len(values)), values)[0, 1] ** 2
    if len(values) < FEWEST_WALKED or along_line > MOST_ALONG_LINE or gains.max() < LEAST_SEEN:
        return rows[:0]
    return rows[[gains.argmax()]]


def _first_regime(rng: Generator, span: int, wandering: bool) -> Regime:
    regime = Regime()
    if wandering:
        regime.memory = rng.uniform(0, 0.7) * chance(rng, 0.5)
        regime.slope = rng.normal(0.5, 1) * log_uniform(rng, 0.03, 3) * chance(rng, 0.6)
    else:
        if chance(rng, 0.45):
            longest = min(max(span / 12, 1), 100)
            regime.memory = math.exp(-1 / (0.6 * (longest / 0.6) ** (rng.random() ** 0.7)))
        elif chance(rng, 0.08):
            regime.memory = -rng.uniform(0.2, 0.8)
        if chance(rng, 0.25):
            regime.slope = rng.normal(0.3, 1) * log_uniform(rng, 1, 60) / span
    if span >= 30 and chance(rng, 0.2 if wandering else 0.45):
        period = log_uniform(rng, 3, min(span / 4, 24 if wandering else 400))
        regime.period = round(period) if chance(rng, 0.6) else period
        regime.strength = log_uniform(rng, 0.5, 8 if wandering else 30)
        regime.shape = int(rng.integers(2**31))
    return regime


def _kind_of_change(rng: Generator, regime: Regime, wandering: bool, length: int) -> str:
    if wandering:
        return choose(rng, {"level": 40, "slope": 54, "spread": 6})
    has_turned = 0 < regime.period < length / 8
    shares = {"level": 45, "slope": 15, "spread": 20, "memory": 5, "season": 45 * has_turned}
    return choose(rng, shares | {"rhythm": 0 if regime.period or length < 100 else 4})


def _changed(rng: Generator, old: Regime, kind: str, rows: float, wandering: bool) -> Regime:
    """`rows` is what the two sides are worth as one sample: the harmonic sum of their lengths."""
    new, sign = dataclasses.replace(old), rng.choice([-1, 1])
    evidence = LEAST_EVIDENCE * 5 ** (rng.random() ** 1.5)
    if wandering:  # people see a change in such series on less evidence
        evidence = LEAST_EVIDENCE * log_uniform(rng, 0.7, 2.5)
    memory = max(old.memory, 0)
    # The standard error of a difference of means, which memory and a season both raise.
    error = old.spread * min(math.sqrt((1 + memory) / (1 - memory) / rows), 1)
    error = math.hypot(error, old.strength * min(old.period / rows / 6, 0.4))
    if kind == "level" and wandering:
        new.level += sign * old.spread * max(evidence * 1.3, rows**0.5 * log_uniform(rng, 0.7, 4))
    elif kind == "level":
        size = log_uniform(rng, 1, 50) if chance(rng, 0.25) else 0.4
        new.level += sign * max(evidence * error, size * old.spread)
    elif kind == "slope":
        if old.slope and chance(rng, 0.75):
            sign = -np.sign(old.slope)
        size = evidence * error * (0.8 if wandering else 2 / rows)
        new.slope += sign * max(size, abs(old.slope) * rng.uniform(0.6, 2))
    elif kind == "spread":
        noisiness = 1 + old.strength / old.spread / 10
        ratio = math.exp(min(max(evidence * noisiness / math.sqrt(1.5 * rows), 0.35), 2.3))
        new.spread *= ratio if old.spread < 1 or (old.spread == 1 and sign > 0) else 1 / ratio
    elif kind == "memory":
        new.memory = rng.uniform(0.75, 0.95) if old.memory < 0.4 else rng.uniform(-0.5, 0)
    elif kind == "rhythm":
        new.period, new.strength = log_uniform(rng, 3, max(rows / 2, 4)), log_uniform(rng, 1.2, 6)
    elif chance(rng, 0.4):
        ratio = log_uniform(rng, 1.4, 3) ** (sign if old.period > 6 else 1)
        new.period = max(old.period * ratio, 3)
        new.strength = max(old.strength, 1.5 * old.spread)
        new.shape += chance(rng, 0.5)
    else:
        is_weak = old.strength < 1.5 * old.spread
        new.strength *= log_uniform(rng, 2.5, 6) if is_weak else log_uniform(rng, 1.6, 8) ** sign
    return new


def _render(
    rng: Generator, regimes: list[Regime], lengths: Int[np.ndarray, " regimes"], wandering: bool
) -> Values:
    def by_row(name: str) -> Values:
        return np.repeat([getattr(regime, name) for regime in regimes], lengths)

    noise = _noise(rng, regimes, lengths) * by_row("spread")
    slope = by_row("slope")
    if chance(rng, 0.25):  # growth that speeds up or slows down by degrees is no change
        slope = slope * np.exp(rng.normal(0.3, 1) * np.linspace(-1, 1, len(slope)))
    values = by_row("level") + np.cumsum(slope)
    if wandering:
        kept = 1 if chance(rng, 0.7) else math.exp(-log_uniform(rng, 1, 5) / len(values))
        if chance(rng, 0.4):  # a shift may take a few rows
            values = parts.recur(values, blur := rng.uniform(0, 0.6)) * (1 - blur)
        values += parts.recur(noise, kept)
        values += chance(rng, 0.4) * log_uniform(rng, 0.2, 2) * rng.standard_normal(len(values))
    else:
        values += noise
    if any(regime.period for regime in regimes):
        values += by_row("strength") * _season(rng, regimes, by_row("period"), by_row("shape"))
    if wandering and chance(rng, 0.3):  # most such quantities move in proportion to their size
        values = np.exp(parts.standardized(values) * rng.uniform(0.1, 0.9))
    return values


def _noise(rng: Generator, regimes: list[Regime], lengths: Int[np.ndarray, " regimes"]) -> Values:
    length, style = int(lengths.sum()), rng.random()
    shocks = rng.standard_normal(length)
    if style < 0.3:
        shocks = 0.75 * rng.standard_t(log_uniform(rng, 1.8, 8), length)
    elif style < 0.37:
        shocks = parts.standardized(rng.gamma(log_uniform(rng, 0.4, 4), size=length))
    elif style < 0.42:
        mean = log_uniform(rng, 0.1, 10)
        shocks = (rng.poisson(mean, length) - mean) / mean**0.5
    elif style < 0.45:
        shocks = rng.uniform(-1.73, 1.73, length)
    elif style < 0.5:
        shocks *= np.exp(rng.uniform(0.1, 0.5) * parts.wander(rng, length, 1 + length / 60))
    elif style < 0.57 and length > 100:
        period = log_uniform(rng, 3, min(length / 25, 100))
        shocks = parts.swing(rng, length, period, log_uniform(rng, 0.3, 2))

    noise, last = [], rng.standard_normal()
    for regime, own in zip(regimes, np.split(shocks, np.cumsum(lengths)[:-1]), strict=True):
        own = own * math.sqrt(1 - regime.memory**2)
        own[0] += regime.memory * last
        noise.append(parts.recur(own, regime.memory) if regime.memory else own)
        last = noise[-1][-1]
    return np.concatenate(noise)


def _season(rng: Generator, regimes: list[Regime], periods: Values, shapes: np.ndarray) -> Values:
    """Turns that repeat exactly, or vary like heartbeats in their pace, their size and shape."""
    pace, bins = 1 / np.maximum(periods, 2), int(np.clip(periods.max(), 4, 64))
    varies, is_sine, decay = chance(rng, 0.5), chance(rng, 0.3), rng.uniform(0.5, 2.5)
    if varies and chance(rng, 0.4):
        pace = pace * np.exp(0.15 * rng.random() * parts.wander(rng, len(pace), periods.max()))
    phase = rng.random() + np.cumsum(pace)
    turn, grid, values = phase.astype(int), np.arange(bins) / bins, np.sin(2 * np.pi * phase) * 1.4
    for shape in {regime.shape for regime in regimes if not is_sine}:
        profile = parts.profile(np.random.default_rng(shape), bins, decay)
        values[shapes == shape] = np.interp(phase[shapes == shape], grid, profile, period=1)
    if varies:
        own = parts.shapes(rng, turn[-1] + 2, bins, decay).ravel()
        values *= np.exp(rng.uniform(0, 0.25) * rng.standard_normal(turn[-1] + 1))[turn]
        values += log_uniform(rng, 0.03, 0.8) * np.interp(phase * bins, np.arange(len(own)), own)
    if chance(rng, 0.15):  # a week of days
        values += rng.random() * np.sin(2 * np.pi * phase / min(7, max(phase[-1] / 5, 1)))
    return values


def _recorded(rng: Generator, values: Values) -> Values:
    """Perhaps with outliers, and rounded."""
    step = np.abs(np.diff(values)).mean() + 1e-12
    if chance(rng, 0.15):
        every = max(log_uniform(rng, 0.03, 1) * len(values), 25)
        values = values + step * log_uniform(rng, 2, 30) * parts.jumps(rng, len(values), every)
    if chance(rng, 0.1):
        grain = step * log_uniform(rng, 0.1, 1.5)
        values = np.round(values / grain) * grain
    return parts.standardized(values)


def white(rng: Generator, length: int) -> Values:
    return rng.standard_normal(length)


def seasonal(rng: Generator, length: int, shortest: float, longest: float) -> Values:
    period = min(round(log_uniform(rng, shortest, longest)), length // FEWEST_TURNS)
    cycle = parts.season(rng, length, period, rng.uniform(1, 4), drift=0)
    return log_uniform(rng, 0.7, 10) * cycle + white(rng, length)


STEADY: dict[str, Callable[[Generator, int], Values]] = {
    "white": white,
    "autocorrelated, 0.6": lambda rng, length: parts.wander(rng, length, -1 / np.log(0.6)),
    "autocorrelated, 0.9": lambda rng, length: parts.wander(rng, length, -1 / np.log(0.9)),
    "autocorrelated, 0.95": lambda rng, length: parts.wander(rng, length, -1 / np.log(0.95)),
    "season of 4 to 30": lambda rng, length: seasonal(rng, length, 4, 30),
    "season of 30 to 100": lambda rng, length: seasonal(rng, length, 30, 100),
    "Student's t, 3": lambda rng, length: rng.standard_t(3, length),
    "counts": lambda rng, length: rng.poisson(log_uniform(rng, 0.3, 10), length).astype(float),
    "trend": lambda rng, n: log_uniform(rng, 0.001, 0.1) * np.arange(n) + white(rng, n),
}
