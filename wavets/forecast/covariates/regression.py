"""Learn the effects of other columns from a series' own past, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wavets.forecast.covariates import effects as parts
from wavets.forecast.covariates.columns import readings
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
)
from wavets.forecast.covariates.whitening import Leads, Whitening, forward_selection, tamed
from wavets.forecast.evidence import Sums, ridge_by_evidence

FEWEST_ROWS = 11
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


class History(NamedTuple):
    """The rows to learn from, and where the user's zero lies among the values of each column."""

    window: Window
    zero: float  # NaN if it means nothing
    known_zeros: np.ndarray
    past_zeros: np.ndarray


def learn(histories: Sequence[History], seasons: tuple[float, float]) -> list[Effects]:
    """The effects for each series. Several share their weights, in proportion to their sizes.

    Args:
        histories: of one target.
        seasons: the steps in the first and the second season; below 2 for none.
    """
    problem = _Problem(histories, seasons)
    if problem.first is None:
        return problem.effects(None)
    fit = problem.searched() if problem.lags[0].size else None
    if fit is None or not problem.reads_past(fit):
        problem.leave_past()
        fit = problem.searched()
        problem.leads = LAST_LEADS
    return problem.effects(problem.refitted(fit))


class _Fit(NamedTuple):
    power: float
    targets: list[np.ndarray]  # on the link's scale, with their gaps filled
    whitening: Whitening  # of what the weights leave
    groups: list[int]
    weights: np.ndarray


class _Problem:
    """The features of some series: those of the known columns, the events, and the past columns."""

    def __init__(self, histories: Sequence[History], seasons: tuple[float, float]) -> None:
        self.histories, self.windows = histories, [each.window for each in histories]
        # Further ahead than one step, the past columns would not be known.
        self.leads: Leads = {1: 1.0}
        self.is_seen = [~np.isnan(window.target) for window in self.windows]
        longest = max(map(len, self.is_seen))
        self.seasons = np.array([x if 2 <= x < longest / 3 else 0 for x in seasons], float)
        # The phases of several series do not line up.
        self.phases = self.seasons * (len(histories) == 1)
        self.cycles = [parts.harmonics(x.position, self.phases, np) for x in self.windows]
        is_positive = all(np.nanmin(x.window.target, initial=np.inf) >= x.zero for x in histories)
        self.powers = POWERS if is_positive else POWERS[:1]
        self.links = [link_of(each, is_positive) for each in histories]
        counts = [seen.sum() for seen in self.is_seen]
        has_rows = sum(counts) >= FEWEST_ROWS and max(counts) > FEWEST_ROWS / 2
        self.first = self.start(self.powers[len(self.powers) // 2]) if has_rows else None

        self.known, known, self.chosen_known = self._role("known", range(3))
        self.past, past, self.chosen_past = self._role("past", range(1, 4))
        self.all_known, self.own_known = known, [x[:, self.chosen_known] for x in known]
        self.lags = [flat(parts.past_features(x[:, self.chosen_past], np)) for x in past]
        self.features = [
            np.hstack(
                [flat(parts.known_features(x, x, cycles, np)), window.events, lagged(lags, 1)],
                dtype=np.float32,
            )
            for x, cycles, window, lags in zip(
                self.own_known, self.cycles, self.windows, self.lags, strict=True
            )
        ]
        # Until the series has come back from a holiday, it could as well have changed for good.
        settling = min(max(SETTLING_SEASONS * round(self.seasons[0]), 16), longest // 4) or 1
        has_occurred = np.any([x.events[:-settling].any(axis=0) for x in self.windows], axis=0)
        roles = (
            (KNOWN_GROUPS, len(self.chosen_known), known[0].shape[1]),
            (np.zeros(1, int), len(has_occurred), has_occurred.sum()),
            (PAST_GROUPS, len(self.chosen_past), past[0].shape[1]),
        )
        sizes = np.concatenate([np.tile(np.bincount(own), count) for own, count, _ in roles])
        self.groups = np.repeat(np.arange(len(sizes)), sizes)
        # A column's own value is the likeliest to matter, and gets half of its chance.
        shares = [
            np.tile(np.append(own.max() or 1, np.ones(own.max())) / max(2 * own.max(), 1), count)
            / max(tried, 1)
            for own, count, tried in roles
        ]
        self.chances = CHANCE * np.concatenate(shares)
        self.is_live = np.any([x.any(axis=0) for x in self.features], axis=0)
        self.is_live[len(self.chosen_known) * len(KNOWN_GROUPS) :][: len(has_occurred)] &= (
            has_occurred
        )
        # Bends and phases of a rare event could not be told from the event itself.
        self.is_common = (np.concatenate(self.own_known) != 0).sum(axis=0) >= COMMON_ROWS
        ways = self.is_common[:, None] | (KNOWN_GROUPS < 2)
        # Nor could the aftermath of one that has only just happened.
        ways[:, KNOWN_GROUPS == 1] = np.any([x[:-1].any(axis=0) for x in self.own_known], axis=0)[
            :, None
        ]
        self.is_live[: ways.size] &= ways.ravel()

    def searched(self) -> _Fit:
        """A first turn on each link, and one or two more on the best."""
        fit = self._settled(
            min(map(self.selected, map(self._calm_start, self.powers)), key=self.miss)
        )
        # The errors' own memory can mimic a smooth column, so plain least squares is a start too.
        values = np.concatenate([x - x.mean(axis=0) for x in self.own_known])
        left = [z - x @ fit.weights for z, x in zip(fit.targets, self.features, strict=True)]
        if not 0 < 10 * values.shape[1] <= len(values):
            return fit
        slopes = np.linalg.lstsq(values, np.concatenate([z - z.mean() for z in left]), 1e-6)[0]
        explained = [
            z - e + x @ slopes for z, e, x in zip(fit.targets, left, self.own_known, strict=True)
        ]
        other = self._fit(fit.power, fit.targets, explained, [], fit.weights)
        if self.miss(other) > OTHER_START_ERROR * self.miss(fit):
            return fit
        return min(fit, self._settled(self.selected(other)), key=self.miss)

    def _settled(self, fit: _Fit) -> _Fit:
        again = self.selected(fit)
        return again if set(again.groups) == set(fit.groups) else self.selected(again)

    def _calm_start(self, power: float) -> _Fit:
        """`start`, less any huge spike at a row where no column does anything rare."""
        fit, targets = self.start(power), []
        for z, x, window in zip(fit.targets, self.features, self.windows, strict=True):
            is_rare = (np.abs(x) > RARE_DEVIATIONS).any(axis=1) | window.events.any(axis=1)
            is_spike = ~is_rare & ~np.isclose(z, tamed(z, SPIKE_DEVIATIONS))
            targets.append(np.where(is_spike, tamed(z, 0.0), z))
        return self._fit(power, targets, [0] * len(targets), [], fit.weights)

    def refitted(self, fit: _Fit) -> _Fit:
        """The same weights, whitened anew, and without the spikes that they do not explain."""
        explained = [x @ fit.weights for x in self.features]
        targets = [x + tamed(z - x) for z, x in zip(fit.targets, explained, strict=True)]
        return self._fit(fit.power, targets, explained, fit.groups, fit.weights)

    def reads_past(self, fit: _Fit) -> bool:
        """Whether the past columns explain enough to pay for having to be forecast themselves."""
        width = len(self.groups) - self.lags[0].shape[1]
        if not fit.weights[width:].any():
            return False
        rest = [
            z - x[:, :width] @ fit.weights[:width]
            for z, x in zip(fit.targets, self.features, strict=True)
        ]
        without = self._fit(fit.power, rest, [0] * len(rest), [], fit.weights)
        errors = [np.abs(np.concatenate(each.whitening.errors)).mean() for each in (fit, without)]
        return bool(errors[0] < PAST_ERROR * errors[1])

    def leave_past(self) -> None:
        self.is_live[len(self.groups) - self.lags[0].shape[1] :] = False
        self.leads = SEARCH_LEADS

    def start(self, power: float) -> _Fit:
        links = [link._replace(power=power) for link in self.links]
        targets = [link.apply(x.target, np) for link, x in zip(links, self.windows, strict=True)]
        return self._fit(power, targets, [0] * len(targets), [], np.zeros(0))

    def selected(self, fit: _Fit) -> _Fit:
        """One turn: choose the groups and their weights, then whiten by what they leave."""
        live, weights = self.is_live, np.zeros(len(self.groups))
        sums = fit.whitening.sums([x[:, live] for x in self.features], fit.targets)
        groups, weights[live] = forward_selection(sums, self.groups[live], self.chances)
        return self._fit(
            fit.power, fit.targets, [x @ weights for x in self.features], groups, weights
        )

    def miss(self, fit: _Fit) -> float:
        """The mean error in the series' own units, but for spikes, by which links compare."""
        misses = []
        for link, window, errors in zip(
            self.links, self.windows, fit.whitening.errors, strict=True
        ):
            moved = link._replace(power=fit.power).moved(window.target, -errors, np)
            misses.append(np.abs(moved - window.target)[-2000:] / link.unit)
        sizes = np.concatenate(misses)
        return float(np.nanmean(np.minimum(sizes, 5 * np.nanquantile(sizes, 0.95))))

    def effects(self, fit: _Fit | None) -> list[Effects]:
        """Shrink the chosen groups by the evidence, beside random units of the chosen columns."""
        count, width = len(self.chosen_known), len(self.groups) - self.lags[0].shape[1]
        weights, covariance = np.zeros(len(self.groups)), np.zeros((len(self.groups),) * 2)
        taken = np.isin(self.groups, fit.groups if fit else []) & self.is_live
        is_used = taken[: count * len(KNOWN_GROUPS)].reshape(count, len(KNOWN_GROUPS)).any(axis=1)
        # A column that matters may do so in any way that there are rows enough to tell.
        has_many = sum(map(np.sum, self.is_seen)) >= UNIT_ROWS
        ways = is_used[:, None] & (has_many | (KNOWN_GROUPS < 2))
        taken[: ways.size] |= ways.ravel() & self.is_live[: ways.size]
        mixing, unit_groups = _mixing(is_used & self.is_common, self.cycles[0].any(axis=0))
        unit_weights, optimism = np.zeros(UNITS), 1.0
        if fit and taken.any():
            features, groups = [x[:, taken] for x in self.features], self.groups[taken]
            ridge = _ridge(fit.whitening.sums(features, fit.targets), groups)
            if (is_used & self.is_common).any() and has_many:
                units = [
                    parts.unit_features(*each, mixing, np)
                    for each in zip(self.own_known, self.cycles, strict=True)
                ]
                both = [
                    np.hstack(each, dtype=np.float32) for each in zip(features, units, strict=True)
                ]
                bent = _ridge(
                    fit.whitening.sums(both, fit.targets), np.append(groups, -1 - unit_groups)
                )
                if bent.expected_error < ridge.expected_error:
                    ridge, unit_weights = bent, bent.weights[len(groups) :]
            weights[taken], optimism = ridge.weights[: len(groups)], ridge.optimism
            if not unit_weights.any():
                covariance[np.ix_(taken, taken)] = ridge.covariance
        ahead, variance = _carrying(self.lags, weights[width:])

        slopes = np.zeros(self.all_known[0].shape[1])
        slopes[self.chosen_known] = weights[: count * len(KNOWN_GROUPS) : len(KNOWN_GROUPS)]
        doubt, deviation = np.full(len(slopes), 1e9), 0.0
        if fit:
            precision = (fit.whitening.rows(self.all_known) ** 2).sum(axis=0)
            doubt = np.hypot(parts.SLOPE_DOUBT * slopes, 1 / np.sqrt(precision + 1e-18))
            deviation = np.mean([x.std() for x in fit.targets]) + UNKNOWN_SHARE * (
                len(self.powers) > 1
            )
        power = fit.power if fit and taken.any() else 1.0
        return [
            Effects(
                rows=window.position[-1] + 1,
                link=link._replace(power=power),
                seasons=self.phases,
                known=known,
                past=past,
                chosen_known=self.chosen_known,
                chosen_past=self.chosen_past,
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
            for window, link, known, past in zip(
                self.windows, self.links, self.known, self.past, strict=True
            )
        ]

    def _fit(
        self, power: float, targets: list, explained: list, groups: list[int], weights: np.ndarray
    ) -> _Fit:
        residuals = [
            _bridged(z - x, seen)
            for z, x, seen in zip(targets, explained, self.is_seen, strict=True)
        ]
        whitening = Whitening.of(residuals, self.is_seen, round(self.seasons[0]), self.leads)
        filled = [residual + x for residual, x in zip(residuals, explained, strict=True)]
        return _Fit(power, filled, whitening, groups, weights)

    def _role(self, role: str, lags: range) -> tuple[list[Columns], list[np.ndarray], np.ndarray]:
        """How to read one role's columns, their values, and those that may get weights."""
        raw = [getattr(window, role) for window in self.windows]
        zeros = [getattr(each, f"{role}_zeros") for each in self.histories]

        def read(is_event: np.ndarray) -> tuple[list[Columns], list[np.ndarray]]:
            columns = readings(raw, [np.where(is_event, zero, np.nan) for zero in zeros])
            return columns, list(map(_read_both_ways, columns, raw))

        def strengths(values: list[np.ndarray]) -> np.ndarray:
            if self.first is None:
                return np.zeros(values[0].shape[1])
            white = self.first.whitening.rows
            y = white([z[:, None] for z in self.first.targets])[:, 0]
            lagged_rows = (white([lagged(x, lag) for x in values]) for lag in lags)
            return np.max(
                [(y @ x) ** 2 / ((x**2).sum(axis=0) + 1e-30) for x in lagged_rows], axis=0
            )

        has_blanks = np.isnan(np.concatenate(raw)).any(axis=0)
        columns, values = read(np.zeros_like(has_blanks))
        if has_blanks.any():  # a blank is no event, if the target fits that better than a gap
            columns, values = read(strengths(read(has_blanks)[1]) > strengths(values))
        if len(has_blanks) <= MOST_COLUMNS:
            return columns, values, np.arange(len(has_blanks))
        return columns, values, np.sort(np.argsort(-strengths(values))[:MOST_COLUMNS])


class _Ridge(NamedTuple):
    weights: np.ndarray
    covariance: np.ndarray
    optimism: float
    expected_error: float  # of new rows, by generalised cross-validation


def _ridge(sums: Sums, groups: np.ndarray) -> _Ridge:
    posterior = ridge_by_evidence(sums, np.unique(groups, return_inverse=True)[1], EVIDENCE_ROUNDS)
    kept = max(1 - posterior.used / sums.cases, 0.3)
    noise = float(posterior.noise[0])
    return _Ridge(posterior.weights[:, 0], noise * posterior.inverse, 1 / kept, noise / kept**2)


def link_of(history: History, is_positive: bool) -> Link:
    """The plain scale, in the series' own size: its mean if it `is_positive`, else its spread."""
    values = history.window.target[~np.isnan(history.window.target)]
    if not len(values):
        return Link(0.0, 1.0, 1.0, 1.0)
    zero = history.zero if is_positive else np.median(values)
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
    rng, groups = (
        np.random.default_rng(0),
        np.repeat(np.arange(3), np.array([1, 2, 3]) * UNITS // 6),
    )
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
    groups = np.append(
        owners * len(PAST_GROUPS) + np.tile(PAST_GROUPS, owners.max() + 1),
        -1 - np.arange(MEMORY - 1) // 4,
    )
    groups, inputs, outputs = np.unique(groups[is_read], return_inverse=True)[1], [], []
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
