"""What learned effects do to a series. `xp` is `numpy` on the host, or `jax.numpy` in a program.

    link(y[t]) = link(r[t]) + effect[t]

`r` is the series as it would have been with every column at its median.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from wavets.forecast.pretrained.settings import MEDIAN, NORMAL_SCORES

# The spans of a column's running means. After the rows of REACH, float32 has forgotten a value.
SPANS, REACH = (3, 8, 24, 72), 768
# A gap is filled for this many rows, and the past columns' effect is carried as far ahead.
MEMORY = 48
# The features of a known column, by group: itself, its past, its bends, and its share by phase.
KNOWN_GROUPS = np.repeat(np.arange(5), (1, 2 + len(SPANS), 3, 4, 16))
PAST_LAGS, HARMONICS = 6, 10
PAST_GROUPS = np.repeat(np.arange(4), (1, 2, PAST_LAGS - 3, len(SPANS)))
# The link is a power of the target plus this share of its mean, so that it can take a zero.
OFFSET = 0.1
# A value this many times a column's usual range outside that range is a placeholder.
OUTLIER_RANGES = 6.0


class Window(NamedTuple):
    """Some rows of one target. NaN is missing."""

    target: Any  # [time]
    known: Any  # [time, column]
    past: Any  # [time, column]
    events: Any  # [time, kind], such as one indicator for each holiday
    position: Any  # [time], in its series
    # Where the user's zero lies among the values of each, at every row; NaN if it means nothing.
    zero: Any
    known_zeros: Any
    past_zeros: Any
    floor: Any  # [time]: that zero, if no value so far has been below it

    def rows(self, start: int, stop: int | None = None) -> "Window":
        return Window(*(x[start:stop] for x in self))

    @property
    def is_positive(self) -> bool:
        return bool(np.nanmin(self.target, initial=np.inf) >= self.zero[0])


class Columns(NamedTuple):
    """How each column of one role is read."""

    blank: Any  # what a blank stands for in a column of events; NaN where it is a gap
    centre: Any
    gain: Any
    persistence: Any  # the share of a value that is left after a row of a gap
    sane: Any  # [2, column]: a past value outside these is a placeholder
    seen: Any  # [2, column]: the range learned from

    @classmethod
    def of(cls, each: Sequence[np.ndarray], blanks: Sequence[np.ndarray]) -> list["Columns"]:
        """For each series its own centre and range, and one gain for all, so they share weights.

        `each` has their rows as `[time, column]`, and `blanks` what a blank stands for in those.
        """
        found, centred = [], []
        for values, blank in zip(each, blanks, strict=True):
            values = np.where(np.isnan(values), blank, values)
            # Quantiles of the values given, or 0 without any. Each is one of the values.
            last = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
            ranks = np.outer((0.02, 0.25, 0.5, 0.75, 0.98), last).round().astype(int)
            quantiles = np.take_along_axis(np.sort(values, axis=0), ranks, axis=0)
            low, lower, median, upper, high = np.nan_to_num(quantiles)
            # A column that is mostly one value lists events, and any size of event may be real.
            margin = np.where(upper > lower, OUTLIER_RANGES * (high - low), np.inf)
            is_sane = (values >= low - margin) & (values <= high + margin)
            centred.append(np.where(is_sane, values - median, np.nan))
            found.append((blank, median, np.stack([low - margin, high + margin])))
        pooled = np.concatenate(centred)
        given, is_given = np.nan_to_num(pooled), ~np.isnan(pooled)
        spread = np.sqrt((given**2).sum(axis=0) / np.maximum(is_given.sum(axis=0), 1))
        gain = 1 / np.where(spread > 0, spread, 1)
        squares, products = (given[:-1] ** 2 * is_given[1:]).sum(0), (given[1:] * given[:-1]).sum(0)
        kept = np.divide(products, squares, np.ones_like(gain), where=squares > 0).clip(0, 1)
        seen = np.stack([given.min(axis=0), given.max(axis=0)]) * gain
        return [cls(blank, median, gain, kept, sane, seen) for blank, median, sane in found]

    def read(self, values: Any, is_plan: Any, xp: Any) -> Any:
        """Standardised, and with no gap. A plan means what it says, however far out."""
        is_given = ~xp.isnan(values)
        values = xp.where(is_given, values, xp.nan_to_num(self.blank)[None])
        is_given = is_given | ~xp.isnan(self.blank)[None]
        is_given &= is_plan[:, None] | ((values >= self.sane[:1]) & (values <= self.sane[1:]))
        values = xp.where(is_given, (values - self.centre[None]) * self.gain[None], 0)
        if xp is np and is_given.all():
            return values
        rows = np.arange(len(values), dtype=np.int32)[:, None]
        last = xp.maximum.accumulate(xp.where(is_given, rows, 0), axis=0)
        left = xp.where(rows - last <= MEMORY, self.persistence[None] ** (rows - last), 0)
        return xp.take_along_axis(values, last, axis=0) * left


class Link(NamedTuple):
    """Box and Cox's power of `(y - zero) / unit`. Below 0 and above `top` it goes on straight."""

    zero: Any
    unit: Any
    power: Any
    top: Any

    def apply(self, y: Any, xp: Any) -> Any:
        share = (y - self.zero) / self.unit
        inside = xp.clip(share, 0, self.top)
        bent = xp.expm1(self.power * xp.log(inside + OFFSET)) / self.power
        return bent + (share - inside) * (inside + OFFSET) ** (self.power - 1)

    def moved(self, y: Any, change: Any, xp: Any) -> Any:
        """`y` after a `change` on the link's scale. With no change it is exactly `y`."""
        ends = (self.apply(self.zero + self.unit * end, xp) for end in (0, self.top))
        z, (low, high) = self.apply(y, xp), ends

        def inverse(z: Any) -> Any:
            inside = xp.clip(z, low, high)
            share = xp.exp(xp.log1p(self.power * inside) / self.power)
            return share + (z - inside) * share ** (1 - self.power)

        return y + self.unit * (inverse(z + change) - inverse(z))


class Effects(NamedTuple):
    """All that is learned of one target. Its shapes depend only on the numbers of columns."""

    rows: Any  # of the series, up to which it was learned
    link: Link
    seasons: Any  # [2]
    known: Columns
    past: Columns
    chosen_known: Any  # the columns that have weights
    chosen_past: Any
    weights: Any  # of `features`, but for the past columns'
    covariance: Any  # of those weights
    past_weights: Any
    mixing: Any  # [input and bias, unit]: random rectified units
    unit_weights: Any
    ahead: Any  # [input, step]: from `carried_inputs` to the change in the past columns' effect
    ahead_variance: Any  # [step]
    slope_doubt: Any  # [known column], for each standard unit beyond the range seen
    most_doubt: Any
    optimism: Any  # how much smaller the errors are for having been fitted

    def columns(self, window: Window, xp: Any) -> tuple[Any, Any]:
        """The standardised known and past columns."""
        is_plan = window.position >= self.rows
        known = self.known.read(window.known, is_plan, xp)
        return known, self.past.read(window.past, xp.zeros_like(is_plan), xp)


class Course(NamedTuple):
    """The `effects` along a `window`, on the link's scale."""

    effects: Effects
    window: Window
    known: Any  # [time], with the events'
    residual: Any  # [time]: `r`, and NaN in the target's gaps
    inputs: Any  # [time, input], from which the past columns' effect is carried ahead
    features: Any  # [time, feature], which `Effects.covariance` is of
    beyond: Any  # [time]: the variance from plans outside the range seen

    def ahead(self, origins: Any, distances: range, xp: Any) -> Any:
        """The effect as `[origin, distance]`, with no past column read after the origin."""
        rows, steps = self._indices(origins, distances, xp)
        return self.known[rows] + self.inputs[origins] @ self.effects.ahead[:, steps]

    def restored(self, origins: Any, distances: range, quantiles: Any, xp: Any) -> Any:
        """From the `quantiles` of `r`, as `[origin, distance, quantile]`, to the target's."""
        (rows, steps), effects = self._indices(origins, distances, xp), self.effects
        posterior = ((self.features[rows] @ effects.covariance) * self.features[rows]).sum(axis=-1)
        variance = (
            xp.maximum(posterior, 0) + self.beyond[rows] + effects.ahead_variance[None, steps]
        )
        z, normal = effects.link.apply(quantiles, xp), NORMAL_SCORES.astype(quantiles.dtype)
        offsets, normal = z - z[..., MEDIAN, None], normal[None, None]
        squares = (effects.optimism * offsets) ** 2 + variance[..., None] * normal**2
        wider = xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)
        change = self.ahead(origins, distances, xp)[..., None] + np.sign(normal) * wider - offsets
        return effects.link.moved(quantiles, change, xp)

    def _indices(self, origins: Any, distances: range, xp: Any) -> tuple:
        """The rows forecast, and the columns of `Effects.ahead`, whose last season repeats."""
        steps, season = np.array(distances, np.int32), xp.round(self.effects.seasons[0])
        period = xp.where((season > 1) & (season <= MEMORY), season, 1).astype(np.int32)
        column = xp.where(steps <= MEMORY, steps, MEMORY - (MEMORY - steps) % period) - 1
        return xp.minimum(origins[:, None] + steps[None], len(self.known) - 1), column


def course_of(effects: Effects, window: Window, xp: Any, columns: Any = None) -> Course:
    """With `columns`, those stand in for the window's standardised known and past ones."""
    known, past = columns or effects.columns(window, xp)
    low, high = effects.known.seen[:1], effects.known.seen[1:]
    excess = xp.maximum(xp.maximum(low - known, known - high) - (high - low) / 2, 0)
    doubts = xp.minimum(excess * effects.slope_doubt[None], effects.most_doubt)

    cycles, chosen = harmonics(window.position, effects.seasons, xp), effects.chosen_known
    known, within = known[:, chosen], xp.clip(known, low, high)[:, chosen]
    features = xp.concatenate([flat(known_features(known, within, cycles, xp)), window.events], 1)
    effect = features @ effects.weights
    if xp is not np or effects.unit_weights.any():
        effect = effect + unit_features(within, cycles, effects.mixing, xp) @ effects.unit_weights
    # Row t of these holds the values up to t, which act on the row after it.
    lags = flat(past_features(past[:, effects.chosen_past], xp))
    following = lags @ effects.past_weights
    inputs = xp.concatenate([following[:, None], lags, changes(following, xp)], axis=1)
    is_gap, whole = xp.isnan(window.target), effect + lagged(following, 1)
    left = effects.link.moved(xp.where(is_gap, 0, window.target), -whole, xp)
    residual = xp.where(is_gap, np.nan, left)
    return Course(effects, window, effect, residual, inputs, features, (doubts**2).sum(axis=1))


def known_features(x: Any, within: Any, cycles: Any, xp: Any) -> Any:
    """`[time, column, feature]`, all 0 where a column is. `within` is `x`, held to its range."""
    past = [lagged(x, 1), lagged(x, 2), *running_means(x, xp)]
    bends = [xp.abs(within), xp.maximum(within - 1, 0), xp.minimum(within + 1, 0)]
    by_phase = within[..., None] * cycles[:, None, : 2 * HARMONICS]
    return xp.concatenate([xp.stack([x, *past, *bends], axis=-1), by_phase], axis=-1)


def past_features(x: Any, xp: Any) -> Any:
    return xp.stack([*(lagged(x, lag) for lag in range(PAST_LAGS)), *running_means(x, xp)], axis=-1)


def unit_features(within: Any, cycles: Any, mixing: Any, xp: Any) -> Any:
    """Effects that bend or interact: each unit less what it gives with the columns at 0."""
    inputs = flat(xp.stack([within, *running_means(within, xp)], axis=-1))
    count = inputs.shape[1]
    usual = cycles @ mixing[count:-1] + mixing[-1:]
    return xp.maximum(inputs @ mixing[:count] + usual, 0) - xp.maximum(usual, 0)


def harmonics(position: Any, seasons: Any, xp: Any) -> Any:
    """Sines and cosines: HARMONICS pairs for the first season, and two for the second."""
    orders = np.repeat([*range(1, HARMONICS + 1), 1, 2], 2).astype(seasons.dtype)
    lengths = seasons[np.repeat([0, 1], (2 * HARMONICS, 4))]
    turns = position.astype(seasons.dtype)[:, None] % xp.maximum(lengths, 1)[None]
    turns = turns * (orders / xp.maximum(lengths, 1))[None]
    quarters = (np.arange(len(orders)) % 2 / 4).astype(seasons.dtype)[None]
    return xp.where(2 * orders <= lengths, 2**0.5, 0)[None] * xp.sin(2 * np.pi * (turns + quarters))


def running_means(x: Any, xp: Any, spans: tuple[int, ...] = SPANS) -> list:
    """Exponential ones. Before its first row, `x` is taken to have been 0."""
    if xp is np:
        from scipy.signal import lfilter  # a plain forecast need not wait for it

        rates = np.array([1 / span for span in spans], x.dtype)
        return [lfilter(rate[None], np.array([1, rate - 1], x.dtype), x, axis=0) for rate in rates]
    rates = 1 / np.array(spans, x.dtype)[:, None]

    def step(means: Any, value: Any) -> tuple[Any, Any]:
        return (means + rates * (value[None] - means),) * 2

    start = xp.zeros((len(spans), x.shape[1]), x.dtype)
    return list(jax.lax.scan(step, start, x)[1].swapaxes(0, 1))


def changes(x: Any, xp: Any) -> Any:
    """Its last MEMORY values less the newest, as `[time, lag]`."""
    return x[np.maximum(np.arange(len(x))[:, None] - np.arange(1, MEMORY), 0)] - x[:, None]


def lagged(x: Any, rows: int) -> Any:
    """Before the first row it repeats that row."""
    return x[np.maximum(np.arange(len(x)) - rows, 0)]


def flat(x: Any) -> Any:
    return x.reshape(len(x), x.shape[1] * x.shape[2])
