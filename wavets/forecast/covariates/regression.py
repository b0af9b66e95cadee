"""Learn the effects of other columns from a series' own past, on the host.

Both sides are whitened by a small autoregression of the errors, so that neither a trend nor a
season is taken for an effect (Cochrane and Orcutt, 1949). Groups of features are chosen by an F
test on those rows, and then shrunk by the evidence.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wavets.forecast.covariates import effects as parts
from wavets.forecast.covariates.effects import (
    KNOWN_GROUPS,
    MEMORY,
    PAST_GROUPS,
    Columns,
    Effects,
    Link,
    Window,
    flat,
    lagged,
    running_means,
)
from wavets.forecast.evidence import Sums, forward_selection, ridge_by_evidence
from wavets.tables.future import FEWEST_ROWS

# Errors count in full up to the first of these deviations, and no more beyond the second.
HUBER, BOUND = 3.5, 6.0
HALF_LIFE, OLDEST_WEIGHT = 1500, 0.1
Leads = dict[int, float]  # the distances forecast, and how much the rows of each count
# Further ahead than one step, the past columns would not be known.
PAST_LEADS = {1: 1.0}
# Errors eight steps ahead show slow effects. They overlap, so they are weak evidence in a search.
SEARCH_LEADS, LAST_LEADS = {1: 0.8, 8: 0.08}, {1: 0.5, 8: 0.35}
# The most columns of each role that get weights.
MOST_COLUMNS = 24
# The probability that useless columns of one role get any effect, however many they are.
CHANCE = 0.005
# Past columns must leave no more than this share of the next step's error.
PAST_ERROR = 0.9
# The plain scale, the root and the logarithm.
POWERS = (1.0, 0.5, 1e-3)
# So many random units are tried, from so many rows up.
UNITS, UNIT_ROWS = 384, 400
# A column that is off its median in fewer rows than this only has linear effects.
COMMON_ROWS = 50
SETTLING_SEASONS = 8
RARE_DEVIATIONS, SPIKE_DEVIATIONS = 3.0, 30.0
# A second start is followed up if it leaves no more than this share of the error.
OTHER_START_ERROR = 0.7
EVIDENCE_ROUNDS = 6
# A plan of which nothing is known may move a positive series by its deviation and this share.
UNKNOWN_SHARE = 0.3
# The slope beyond the values seen is trusted to within this share of itself.
SLOPE_DOUBT = 0.5


def learn(windows: Sequence[Window], seasons: tuple[float, float]) -> Effects:
    """The effects on one target of the first series. All share the weights, each in its own size.

    `seasons` are the steps in the first and the second; below 2 for none.
    """
    panel, fit = _Panel(windows, seasons), None
    design = _Design(panel)
    if panel.first is not None:
        if design.lags.size:
            fit = _search(panel, design, PAST_LEADS)
        if fit is None or not _reads_past(panel, design, fit):
            design.is_live[design.width :] = False
            fit = _search(panel, design, SEARCH_LEADS)._replace(leads=LAST_LEADS)
        # Whitened anew, and without the spikes that the weights do not explain.
        explained = design.features @ fit.weights
        targets = explained + panel.each(tamed, fit.targets - explained)
        fit = panel.whitened(fit._replace(targets=targets), explained)
    return _effects(panel, design, fit)


class _Fit(NamedTuple):
    power: float  # of the link
    leads: Leads
    targets: np.ndarray  # on the link's scale, with their gaps filled
    whitening: Any = None  # of what the weights leave
    groups: Sequence[int] = ()
    weights: np.ndarray = np.zeros(0)


class _Panel:
    """The series to learn from. Their rows lie end to end, in `window` and in all arrays."""

    def __init__(self, windows: Sequence[Window], seasons: tuple[float, float]) -> None:
        self.windows, self.window = (
            windows,
            Window(*map(np.concatenate, zip(*windows, strict=True))),
        )
        lengths = [len(window.target) for window in windows]
        self.series = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *lengths]))]
        self.is_seen, self.longest = ~np.isnan(self.window.target), max(lengths)
        cycles = np.array([x if 2 <= x < self.longest / 3 else 0 for x in seasons], float)
        # The phases of several series do not line up.
        self.season, self.phases = round(cycles[0]), cycles * (len(windows) == 1)
        is_positive = all(window.is_positive for window in windows)
        self.powers = POWERS if is_positive else POWERS[:1]
        self.links = [link_of(each, is_positive) for each in windows]
        counts = [self.is_seen[rows].sum() for rows in self.series]
        self.first = None  # a fit with no effects, if there are rows enough for any
        if sum(counts) >= FEWEST_ROWS and max(counts) > FEWEST_ROWS / 2:
            self.first = self.whitened(self.start(self.powers[len(self.powers) // 2], PAST_LEADS))

    def each(self, function: Callable, *arrays: np.ndarray) -> Any:
        """A `function` of each series' rows by themselves."""
        return np.concatenate([function(*(x[rows] for x in arrays)) for rows in self.series])

    def start(self, power: float, leads: Leads) -> _Fit:
        pairs = zip(self.links, self.windows, strict=True)
        targets = [link._replace(power=power).apply(x.target, np) for link, x in pairs]
        return _Fit(power, leads, self.each(_bridged, np.concatenate(targets), self.is_seen))

    def whitened(self, fit: _Fit, explained: Any = 0) -> _Fit:
        residuals = self.each(_bridged, fit.targets - explained, self.is_seen)
        whitening = Whitening.of(residuals, self.is_seen, self.series, self.season, fit.leads)
        return fit._replace(targets=residuals + explained, whitening=whitening)

    def error(self, fit: _Fit) -> float:
        """The mean error in the series' own units, but for spikes, by which links compare."""
        each = []
        for link, rows, errors in zip(self.links, self.series, fit.whitening.errors, strict=True):
            target = self.window.target[rows]
            moved = link._replace(power=fit.power).moved(target, -errors, np)
            each.append(np.abs(moved - target)[-2000:] / link.unit)
        sizes = np.concatenate(each)
        return float(np.nanmean(np.minimum(sizes, 5 * np.nanquantile(sizes, 0.95))))


class _Design:
    """The features, and their groups: of the known columns, the events, and the past columns."""

    def __init__(self, panel: _Panel) -> None:
        self.known, self.all_known, self.chosen_known = _read(panel, "known", range(3))
        self.past, past, self.chosen_past = _read(panel, "past", range(1, 4))
        events, known = panel.window.events, self.all_known[:, self.chosen_known]
        self.values, self.cycles = known, parts.harmonics(panel.window.position, panel.phases, np)
        ways = panel.each(lambda x, at: parts.known_features(x, x, at, np), known, self.cycles)
        chosen = past[:, self.chosen_past]
        self.lags = panel.each(lambda x: flat(parts.past_features(x, np)), chosen)
        earlier = panel.each(lambda x: lagged(x, 1), self.lags)
        self.features = np.hstack([flat(ways), events, earlier], dtype=np.float32)
        self.width = self.features.shape[1] - earlier.shape[1]  # without the past columns'

        # Until the series has come back from a holiday, it could as well have changed for good.
        settling = min(max(SETTLING_SEASONS * panel.season, 16), panel.longest // 4) or 1
        has_occurred = panel.each(lambda x: x[:-settling], events).any(axis=0)
        # Bends and phases of a rare event could not be told from the event itself.
        self.is_common: Any = (known != 0).sum(axis=0) >= COMMON_ROWS
        can_tell = self.is_common[:, None] | (KNOWN_GROUPS < 2)
        # Nor could the aftermath of one that has only just happened.
        can_tell[:, KNOWN_GROUPS == 1] = panel.each(lambda x: x[:-1], known).any(axis=0)[:, None]
        self.is_live = np.asarray(self.features.any(axis=0))
        self.is_live[: self.width] &= np.append(can_tell, has_occurred)

        sizes, shares = [], []
        for own, count, tried in (
            (KNOWN_GROUPS, len(self.chosen_known), self.all_known.shape[1]),
            (np.zeros(1, int), len(has_occurred), has_occurred.sum()),
            (PAST_GROUPS, len(self.chosen_past), past.shape[1]),
        ):
            # A column's own value is the likeliest to matter, and gets half of its chance.
            share = np.append(own.max() or 1, np.ones(own.max())) / max(2 * own.max(), 1)
            sizes += [*np.bincount(own)] * count
            shares += [*share / max(tried, 1)] * count
        self.groups = np.repeat(np.arange(len(sizes)), np.array(sizes, int))
        self.chances = CHANCE * np.array(shares)


def _read(panel: _Panel, role: str, lags: range) -> tuple[Columns, np.ndarray, np.ndarray]:
    """How the first series reads one role's columns, all their values, and those with weights."""
    raw = [getattr(window, role) for window in panel.windows]
    zeros = [getattr(window, f"{role}_zeros")[0] for window in panel.windows]

    def read(is_event: np.ndarray) -> tuple[Columns, np.ndarray]:
        columns = Columns.of(raw, [np.where(is_event, zero, np.nan) for zero in zeros])
        return columns[0], np.concatenate(list(map(_read_both_ways, columns, raw)))

    def strengths(values: np.ndarray) -> np.ndarray:
        if panel.first is None:
            return np.zeros(values.shape[1])
        whiten = panel.first.whitening.apply
        y = whiten(panel.first.targets[:, None])[:, 0]
        each = (whiten(panel.each(functools.partial(lagged, rows=lag), values)) for lag in lags)
        return np.max([(y @ x) ** 2 / ((x**2).sum(axis=0) + 1e-30) for x in each], axis=0)

    has_blanks = np.isnan(getattr(panel.window, role)).any(axis=0)
    columns, values = read(np.zeros_like(has_blanks))
    if has_blanks.any():  # a blank is no event, if the target fits that better than a gap
        columns, values = read(strengths(read(has_blanks)[1]) > strengths(values))
    if len(has_blanks) <= MOST_COLUMNS:
        return columns, values, np.arange(len(has_blanks))
    return columns, values, np.sort(np.argsort(-strengths(values))[:MOST_COLUMNS])


def _search(panel: _Panel, design: _Design, leads: Leads) -> _Fit:
    """A first turn on each link, and one or two more on the best."""
    x, live = design.features, design.is_live
    is_rare = (np.abs(x) > RARE_DEVIATIONS).any(axis=1) | panel.window.events.any(axis=1)

    def calm(z: np.ndarray, is_rare: np.ndarray) -> np.ndarray:
        """Less any huge spike at a row where no column does anything rare."""
        return np.where(is_rare | np.isclose(z, tamed(z, SPIKE_DEVIATIONS)), z, tamed(z, 0.0))

    def turn(fit: _Fit) -> _Fit:
        """Choose the groups and their weights, then whiten by what they leave."""
        sums, weights = fit.whitening.sums(x[:, live], fit.targets), np.zeros(len(live))
        groups, weights[live] = forward_selection(sums, design.groups[live], design.chances)
        return panel.whitened(fit._replace(groups=groups, weights=weights), x @ weights)

    def settled(fit: _Fit) -> _Fit:
        again = turn(fit)
        return again if set(again.groups) == set(fit.groups) else turn(again)

    starts = (panel.start(power, leads) for power in panel.powers)
    starts = (fit._replace(targets=panel.each(calm, fit.targets, is_rare)) for fit in starts)
    fit = settled(min(map(turn, map(panel.whitened, starts)), key=panel.error))
    if not 0 < 10 * design.values.shape[1] <= len(x):
        return fit
    # The errors' own memory can mimic a smooth column, so plain least squares is a start too.
    explained = x @ fit.weights
    values = panel.each(lambda z: z - z.mean(axis=0), design.values)
    left = panel.each(lambda z: z - z.mean(), fit.targets - explained)
    other = panel.whitened(fit, explained + design.values @ np.linalg.lstsq(values, left, 1e-6)[0])
    if panel.error(other) > OTHER_START_ERROR * panel.error(fit):
        return fit
    return min(fit, settled(turn(other)), key=panel.error)


def _reads_past(panel: _Panel, design: _Design, fit: _Fit) -> bool:
    """Whether the past columns explain enough to pay for having to be forecast themselves."""
    if not fit.weights[design.width :].any():
        return False
    rest = fit.targets - design.features[:, : design.width] @ fit.weights[: design.width]
    without = panel.whitened(fit._replace(targets=rest))
    errors = [np.abs(np.concatenate(each.whitening.errors)).mean() for each in (fit, without)]
    return bool(errors[0] < PAST_ERROR * errors[1])


def _effects(panel: _Panel, design: _Design, fit: _Fit | None) -> Effects:
    """Shrink the chosen groups by the evidence, beside random units of the chosen columns."""
    count, width, ways = len(design.chosen_known), design.width, len(KNOWN_GROUPS)
    taken: Any = np.isin(design.groups, fit.groups if fit else []) & design.is_live
    is_used = taken[: count * ways].reshape(count, ways).any(axis=1)
    # A column that matters may do so in any way that there are rows enough to tell.
    has_many = panel.is_seen.sum() >= UNIT_ROWS
    taken[: count * ways] |= np.ravel(is_used[:, None] & (has_many | (KNOWN_GROUPS < 2)))
    taken &= design.is_live
    may_bend = is_used & design.is_common
    mixing, unit_groups = _mixing(may_bend, design.cycles.any(axis=0))

    weights, covariance = np.zeros(len(taken)), np.zeros((len(taken), len(taken)))
    unit_weights, optimism, power = np.zeros(UNITS), 1.0, 1.0
    if fit and taken.any():
        x, groups = design.features[:, taken], design.groups[taken]
        ridge = ridge_by_evidence(fit.whitening.sums(x, fit.targets), groups, EVIDENCE_ROUNDS)
        if may_bend.any() and has_many:
            units = functools.partial(parts.unit_features, mixing=mixing, xp=np)
            x = np.hstack([x, panel.each(units, design.values, design.cycles)], dtype=np.float32)
            sums = fit.whitening.sums(x, fit.targets)
            bent = ridge_by_evidence(sums, np.append(groups, -1 - unit_groups), EVIDENCE_ROUNDS)
            # The error on new rows, by generalised cross-validation.
            if bent.noise * bent.optimism**2 < ridge.noise * ridge.optimism**2:
                ridge, unit_weights = bent, bent.weights[len(groups) :, 0]
        weights[taken], optimism, power = ridge.weights[: len(groups), 0], ridge.optimism, fit.power
        if not unit_weights.any():
            covariance[np.ix_(taken, taken)] = ridge.noise * ridge.inverse
    ahead, variance = _carrying([design.lags[rows] for rows in panel.series], weights[width:])

    slopes = np.zeros(design.all_known.shape[1])
    slopes[design.chosen_known] = weights[: count * ways : ways]
    doubt, deviation = np.full(len(slopes), 1e9), 0.0
    if fit:
        precision = (fit.whitening.apply(design.all_known) ** 2).sum(axis=0)
        doubt = np.hypot(SLOPE_DOUBT * slopes, 1 / np.sqrt(precision + 1e-18))
        deviation = float(np.mean([fit.targets[rows].std() for rows in panel.series]))
        deviation += UNKNOWN_SHARE * (len(panel.powers) > 1)
    return Effects(
        rows=panel.windows[0].position[-1] + 1,
        link=panel.links[0]._replace(power=power),
        seasons=panel.phases,
        known=design.known,
        past=design.past,
        chosen_known=design.chosen_known,
        chosen_past=design.chosen_past,
        weights=weights[:width],
        covariance=covariance[:width, :width],
        past_weights=weights[width:],
        mixing=mixing,
        unit_weights=unit_weights,
        ahead=ahead,
        ahead_variance=variance,
        slope_doubt=doubt,
        most_doubt=3 * deviation,
        optimism=optimism,
    )


def link_of(window: Window, is_positive: bool) -> Link:
    """The plain scale, in the series' own size: its mean if it `is_positive`, else its spread."""
    values = window.target[~np.isnan(window.target)]
    if not len(values):
        return Link(0.0, 1.0, 1.0, 1.0)
    zero = window.zero[0] if is_positive else np.median(values)
    sizes = np.abs(values - zero)
    unit = np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.98)).mean() if sizes.any() else 1.0
    return Link(zero, unit, 1.0, max(2 * sizes.max() / unit, 1))


def _read_both_ways(columns: Columns, values: np.ndarray) -> np.ndarray:
    """Gaps filled from one side alone would lag, and so make an effect look smaller than it is."""
    is_plan = np.zeros(len(values), bool)
    return (columns.read(values, is_plan, np) + columns.read(values[::-1], is_plan, np)[::-1]) / 2


def _bridged(values: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    rows = np.arange(len(values))
    return np.interp(rows, rows[is_seen], values[is_seen]) if is_seen.any() else 0.0 * rows


def _mixing(is_used: np.ndarray, has_cycle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit reads about three inputs. Its group says which: values, their means, or cycles."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(3), np.array([1, 2, 3]) * UNITS // 6)
    kinds = np.tile(np.arange(1 + len(parts.SPANS)) > 0, len(is_used)).astype(int)
    kinds = np.append(kinds, np.full(len(has_cycle), 2))
    is_low = (np.arange(len(has_cycle)) < 4) | (np.arange(len(has_cycle)) >= 2 * parts.HARMONICS)
    is_input = np.append(is_used.repeat(1 + len(parts.SPANS)), has_cycle & is_low)
    odds = np.array([[1, 1, 1], [0, 0.5, 0.1], [0, 0, 1]])[kinds[is_input]][:, groups]
    drawn = rng.normal(size=odds.shape) * (rng.random(odds.shape) * odds.sum(axis=0) < 3 * odds)
    mixing = np.zeros((len(kinds) + 1, UNITS))
    mixing[:-1][is_input] = drawn / np.maximum(np.linalg.norm(drawn, axis=0), 1e-9)
    mixing[-1] = rng.normal(size=UNITS)
    return mixing, groups


def _carrying(lags: list[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Effects.ahead` and its variance, by regressing the past columns' effect on their past."""
    ahead, variance = np.zeros((len(weights) + MEMORY, MEMORY)), np.zeros(MEMORY)
    ahead[0] = 1
    if not weights.any():
        return ahead, variance
    owners = np.arange(len(weights)) // len(PAST_GROUPS)
    is_read = np.append(np.isin(owners, owners[weights != 0]), np.ones(MEMORY - 1, bool))
    own_groups = owners * len(PAST_GROUPS) + np.tile(PAST_GROUPS, owners.max() + 1)
    groups = np.append(own_groups, -1 - np.arange(MEMORY - 1) // 4)[is_read]
    inputs, outputs = [], []
    for own in lags:
        effect = own @ weights
        later = np.minimum(np.arange(len(own))[:, None] + np.arange(MEMORY), len(own) - 1)
        inputs.append(np.hstack([own, parts.changes(effect, np)])[:, is_read])
        outputs.append(effect[later] - effect[:, None])
    x, y = np.concatenate(inputs), np.concatenate(outputs)
    gram, moment, total, cases = Sums.of(x, y, len(x))
    for first in (1, 2, 3, 4, 8, 16, 32):
        steps = slice(first, first + 1 if first < 4 else 2 * first)
        sums = Sums(gram, moment[:, steps], total[steps], max(cases / first**0.5, 2))
        ahead[1:][is_read, steps] = ridge_by_evidence(sums, groups, EVIDENCE_ROUNDS).weights
    return ahead, ((y - x @ ahead[1:][is_read]) ** 2).mean(axis=0)


class Whitening(NamedTuple):
    """The filter of some series, whose rows lie end to end."""

    season: int
    # For each lead and series: its rows, the lead, the autoregression, and each row's root weight.
    blocks: list[tuple[slice, int, np.ndarray, np.ndarray]]
    errors: list[np.ndarray]  # of each series, at the last lead
    cases: float

    @classmethod
    def of(
        cls,
        residuals: Float[np.ndarray, " rows"],
        is_seen: Bool[np.ndarray, " rows"],
        series: list[slice],
        season: int,
        leads: Leads,
    ) -> "Whitening":
        """From what the effects so far leave of each series, with its gaps filled."""
        blocks, cases, calm = [], 0.0, [tamed(residuals[rows]) for rows in series]
        for lead, share in leads.items():
            seen = (is_seen[rows] for rows in series)
            counted = [x & (x.cumsum() > min(x.sum() // 5, season + lead + 3)) for x in seen]
            coefficients, errors = _autoregression(calm, counted, lead, season), []
            for rows, at in zip(series, counted, strict=True):
                error = _filtered(residuals[rows], coefficients, lead, season)
                errors.append(error - np.median(error[at]) if at.any() else 0 * error)
                recency = 0.5 ** (np.arange(len(at))[::-1] / HALF_LIFE) + OLDEST_WEIGHT
                weights = share * at * (recency / (1 + OLDEST_WEIGHT))
                root = np.sqrt(weights) * _robust_root(errors[-1], at)
                blocks.append((rows, lead, coefficients, root))
                cases += weights.sum()
        return cls(season, blocks, errors, cases)

    def apply(self, x: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "white columns"]:
        """The filtered and weighted rows of each lead. Each series has its own intercept."""
        x, each = np.ascontiguousarray(x), []
        for rows, lead, coefficients, root in self.blocks:
            white = _filtered(x[rows], coefficients.astype(x.dtype), lead, self.season)
            white -= (root**2 / max(root @ root, 1e-300)).astype(x.dtype) @ white
            white *= root[:, None].astype(x.dtype)
            each.append(white)
        return np.concatenate(each)

    def sums(self, features: np.ndarray, target: Float[np.ndarray, " rows"]) -> Sums:
        x, y = self.apply(features), self.apply(target[:, None])
        gram, moment = (x.T @ x).astype(float), (x.T @ y.astype(x.dtype)).astype(float)
        return Sums(gram, moment, (y**2).sum(axis=0), self.cases)


def _autoregression(each: list, counted: list, lead: int, season: int) -> np.ndarray:
    """One for all the series, each in its own size."""
    parts = []
    for x, at in zip(each, counted, strict=True):
        if at.sum() > 1:
            memory = _memory(x, lead, season)
            means = [np.mean([lagged(own, lag) for lag in lags], axis=0) for own, lags in memory]
            part = np.stack([x, *means], axis=1)[at]
            parts.append((part - part.mean(axis=0)) / (_size(np.diff(part[:, 0])) + 1e-9))
    rows = np.concatenate(parts)
    x, y = rows[:, 1:], rows[:, 0]
    return np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ y)


def _memory(x: np.ndarray, lead: int, season: int) -> list[tuple[np.ndarray, Sequence[int]]]:
    """What a forecaster knows of `x`, `lead` rows before: means of some lags of an array."""
    means = [mean + x[0] for mean in running_means(x - x[0], np, (4, 24))]
    parts: list = [(x, [lead]), (x, [lead + 1]), *((mean, [lead]) for mean in means)]
    if season > 1:
        back = season * -(-lead // season)
        earlier = range(back + season, back + 7 * season, season)
        parts += [(x, [back]), (x, [back + lead]), (x, earlier)]
    return parts


def _filtered(x: np.ndarray, coefficients: np.ndarray, lead: int, season: int) -> np.ndarray:
    """`x` less its regressors. It works in place, since `x` may have hundreds of columns."""
    white = x.copy()
    for coefficient, (own, lags) in zip(coefficients, _memory(x, lead, season), strict=True):
        scaled = coefficient / len(lags) * own
        for lag in lags:
            white[lag:] -= scaled[:-lag]
            white[:lag] -= scaled[0]
    return white


def tamed(x: np.ndarray, deviations: float = BOUND) -> np.ndarray:
    """Without the spikes, which would make the series look as if it had no memory."""
    middle = np.median([lagged(x, 1), x, lagged(x[::-1], 1)[::-1]], axis=0)
    limit = deviations * _size(np.diff(x))
    return middle + np.clip(x - middle, -limit, limit)


def _size(errors: np.ndarray) -> float:
    """About a standard deviation, whatever a few outliers are."""
    sizes = np.abs(errors)
    if not sizes.any():
        return 0.0
    return 1.3 * np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.9)).mean()


def _robust_root(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    unit = _size(errors[counted]) + 1e-4
    sizes = np.abs(errors) / unit + 1e-9
    return np.sqrt(np.minimum(np.minimum(1, HUBER / sizes), (BOUND / sizes) ** 2)) / unit
