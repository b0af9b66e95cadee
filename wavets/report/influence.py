"""The influence in a report: which predictions get it within a budget, and its figures."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float64, Int
from matplotlib.figure import Figure

from wavets import plots
from wavets.explain.influence import MAX_VALUES, OPTIMIZATION_WORK, Explainer
from wavets.networks import Output
from wavets.plots import style
from wavets.plots.page import Section
from wavets.report import explorer
from wavets.report.listing import Listed
from wavets.tables.frames import SINGLE_SERIES_ID, TIME
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.assessment import Query
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import optimization_for, optimization_level

INTEGRATION_POINTS = 16
# The values that all backward passes may keep between them. On one core that takes about 20 s.
MOST_WORK = 2**28
# A history is read whole, unless that would leave the work for fewer predictions than the first.
FEWEST_EXPLAINED, MOST_EXPLAINED = 8, 64
# What is left of the page's 5 MB beside the numbers and the figures.
MOST_BYTES = 900_000
# As many as a screen shows at once.
MOST_VARIABLES, MOST_EVENTS = 40, 8
# The figures of a prediction that rests on the recent past are drawn from this many rows.
READ_STEPS = 1024
SHOWN_STEPS = 96
GRID_FORECASTS = 16
BOUNDARY_STEPS = 300


class Candidate(NamedTuple):
    """The prediction of this `number` in one `view` of a series."""

    series: Listed
    view: int
    number: int
    model: Fitted
    query: Query


def add_influence(listed: Sequence[Listed]) -> Explainer | None:
    """Put it into the series' packed views. Gives the explainer of the first prediction."""
    candidates = _candidates(listed)
    # Padded to one length, a model's predictions share one compiled program.
    models = {id(each.model) for each in candidates}
    lengths = {key: _padded_length([x for x in candidates if id(x.model) == key]) for key in models}
    works = np.cumsum([_work(x.model, x.query, lengths[id(x.model)]) for x in candidates])
    first, size = None, 0
    optimization = optimization_for(min(works.max(initial=0), MOST_WORK), OPTIMIZATION_WORK)
    with optimization_level(optimization):
        for (series, view, number, model, query), work in zip(candidates, works, strict=True):
            if first is not None and (work > MOST_WORK or size > MOST_BYTES):
                break
            read, padded, entry = query.read, lengths[id(model)], series.entry
            start = max(read.start, read.stop - max(padded - query.ahead, padded // 2, 1))
            table = entry.table.only(entry.series, start, read.stop + query.ahead)
            seen = np.array([read.stop - start])
            explainer = Explainer(model, table, seen, query.attribution, padded, optimization)
            packed = _influence(explainer, query, series.points)
            series.packed["views"][view]["influence"][number] = packed
            first, size = first or explainer, size + explorer.size(packed)
    return first


def _candidates(listed: Sequence[Listed]) -> list[Candidate]:
    """The opening prediction of every view, then the second of each, and so on."""
    are_events = all(part.panel.is_marked is True for x in listed for part in x.entry.parts)
    # Of events the surest matter most. Otherwise a sample of all the series tells more.
    turns = range(len(listed)) if are_events else _spread(len(listed)).tolist()
    ranked = []
    for place, (series, turn) in enumerate(zip(listed, turns, strict=True)):
        for view, part in enumerate(series.entry.parts):
            if part.panel.query is None:
                continue
            is_other = view != series.packed["opening"]
            is_later = np.arange(len(part.numbers)) != series.packed["views"][view]["opening"]
            order = np.lexsort((_spread(len(part.numbers)), -part.importance, is_later))
            for rank, number in enumerate(order[:MOST_EXPLAINED].tolist()):
                key = (part.importance[number] == 0, rank, is_other, turn)
                ranked.append((key, place, view, number))

    candidates = []
    for _, place, view, number in sorted(ranked)[:MOST_EXPLAINED]:
        part = listed[place].entry.parts[view]
        assert part.panel.query is not None
        query = part.panel.query(part.numbers[number])
        candidates.append(Candidate(listed[place], view, number, part.panel.model, query))
    return candidates


def _spread(count: int) -> Int[np.ndarray, " count"]:
    """A turn for each of `count` things, such that those of the first turns lie evenly spaced.

    >>> np.argsort(_spread(8)).tolist()
    [0, 4, 2, 6, 1, 5, 3, 7]
    """
    reversed_bits = np.zeros(count, int)
    for bit in range(count.bit_length()):
        reversed_bits = 2 * reversed_bits + (np.arange(count) >> bit & 1)
    return reversed_bits


def _passes(query: Query) -> int:
    if query.attribution.signal is None:
        return INTEGRATION_POINTS
    return max(len(query.attribution.levels), 1)


def _work(model: Fitted, query: Query, rows: int) -> int:
    return _passes(query) * query.attribution.work(model, rows)


def _padded_length(candidates: Sequence[Candidate]) -> int:
    """The rows of the longest stretch to explain, for predictions of one model."""
    model, query = candidates[0].model, candidates[0].query
    longest = max(len(each.query.read) + each.query.ahead for each in candidates)
    budget = MOST_WORK // min(FEWEST_EXPLAINED, len(candidates))
    # Where even one row costs more than that, the rows that add little to it are still read.
    budget = max(budget, 2 * _work(model, query, 1))

    def is_too_long(rows: int) -> bool:
        if query.attribution.kept_values(model, rows) > MAX_VALUES:
            return True
        # From fewer rows, a model that learns in context would learn other effects.
        return not model.learns_in_context and _work(model, query, rows) > budget

    return max(bisect.bisect_left(range(1, longest + 1), True, key=is_too_long), 1)


def _influence(explainer: Explainer, query: Query, points: explorer.Points) -> explorer.Packed:
    """Behind one prediction, for the series whose `points` these are."""
    table, attribution, seen = explainer.table, explainer.attribution, int(explainer.seen[0])
    names = explainer.model.schema.features(*STEP_ROLES)
    rows = pd.RangeIndex(len(table.values)) + query.read.stop - seen
    by_level = pd.DataFrame(index=rows)
    if attribution.signal is None:
        influence = comparable = explainer.shares(INTEGRATION_POINTS)[0]
        measure = "share"
    else:
        slopes = explainer.slopes()
        influence, measure = slopes.sum(axis=0), "gradient"
        comparable = np.nan_to_num(influence * _spreads(explainer))
        if attribution.levels:
            own = slopes[:, :, names.index(attribution.signal)]
            by_level = pd.DataFrame(own.T, rows, list(attribution.levels))

    by_variable = pd.DataFrame(comparable[:, : len(names)], rows, names)
    features = explainer.model.schema.features(*STEP_ROLES, "static")
    totals = pd.DataFrame(comparable, columns=features).abs().sum()
    shares = totals.nlargest(MOST_VARIABLES) / (totals.sum() or 1)
    notes = []
    if seen < len(query.read):
        notes.append(
            f"The prediction read {len(query.read):,} rows, but this influence is that of one "
            f"made from the last {seen:,}. `wavets influence` reads them all."
        )
    if len(shares) < len(totals):
        notes.append(
            f"These are the {len(shares)} weightiest of {len(totals):,} variables. "
            "`wavets influence` gives all."
        )
    events = _events(explainer, influence, comparable, measure)
    by_variable = by_variable.loc[:, by_variable.columns.isin(shares.index)]
    # A row that is not on the page counts towards the point before it.
    owners, levels = np.searchsorted(points, rows, side="right") - 1, list(by_level)
    return {
        "description": attribution.description,
        "first": int(owners[0]),
        "variables": list(by_variable),
        "labels": style.told_apart(by_variable, explorer.LONGEST_STRIP_LABEL),
        "shares": [[name, f"{share:.1%}"] for name, share in shares.items()],
        "byVariable": explorer.pack_shades(by_variable, owners),
        "levels": levels,
        "levelNote": _level_note(levels) if levels else "",
        "byLevel": explorer.pack_shades(by_level, owners),
        "events": [list(events), *events.to_numpy().tolist()],
        "notes": notes,
    }


def _level_note(levels: Sequence[str]) -> str:
    """What the names of wavelet levels mean."""
    depth = len(levels) - 1
    details = "d1 is the change from one step to the next"
    if depth > 1:
        details += (
            f", and each level after it is twice as slow, up to d{depth}, for swings over about "
            f"{2**depth:,} steps"
        )
    return (
        f"The wavelet levels split a series by speed. {details}. a{depth} is what remains: the "
        f"mean over {2**depth:,} steps."
    )


def _raw(explainer: Explainer) -> Float64[np.ndarray, "rows features"]:
    return np.hstack([explainer.table.values, explainer.table.statics[explainer.table.series]])


def _spreads(explainer: Explainer) -> Float64[np.ndarray, "rows features"]:
    """Each feature's standard deviation, for which gradients in different units compare.

    It is that of the rows read. For a feature that is constant there, it is that of training.
    """
    raw = _raw(explainer)
    own = pd.DataFrame(raw - np.fmax.reduce(raw)).std().to_numpy()
    return np.where(own > 0, own, 1 / explainer.model.scaler.slope(raw))


def _events(
    explainer: Explainer,
    influence: Float64[np.ndarray, "rows features"],
    comparable: Float64[np.ndarray, "rows features"],
    measure: str,
) -> pd.DataFrame:
    """The values that matter most. A static one has no time."""
    table, names = explainer.table, explainer.model.schema.features(*STEP_ROLES, "static")
    raw, times = _raw(explainer), explorer.rounded_times(table.times)
    sizes = np.where(np.isnan(raw), 0, np.abs(comparable)).ravel()
    largest = np.argsort(-sizes, kind="stable")[:MOST_EVENTS]
    has_hours = isinstance(times, pd.DatetimeIndex) and not times.is_normalized
    when = str if has_hours else explorer.moment
    events = [
        {
            "time": when(times[row]) if column < table.values.shape[1] else "",
            "variable": names[column],
            "value": style.number(raw[row, column], explorer.typical_change(raw[:, column])),
            measure: style.number(influence[row, column]),
        }
        for row, column in zip(*np.divmod(largest[sizes[largest] > 0], len(names)), strict=True)
    ]
    return pd.DataFrame(events)


def influence_section(explainer: Explainer) -> Section:
    """For an explainer of one series."""
    own, attribution = explainer.table, explainer.attribution
    whose = "" if own.ids[0] == SINGLE_SERIES_ID else f" of series {own.ids[0]}"
    note = (
        f"How each value{whose} up to {explorer.moment(own.times[explainer.seen[0] - 1])} bears on "
        f"{attribution.description}. Red raises it and blue lowers it."
    )
    notes = [note, _level_note(attribution.levels)] if attribution.levels else [note]
    return Section("Influence", notes, figures=influence_figures(explainer))


def influence_figures(explainer: Explainer, steps: bool = False) -> dict[str, Figure]:
    """For an explainer of one series. `steps` adds the figures of its successive predictions."""
    attribution, settings = explainer.attribution, explainer.model.config.model
    seen = int(explainer.seen[0])
    shown = min(max(SHOWN_STEPS, settings.lags), seen) if attribution.is_local else seen
    signal = explainer.table.signal(0, attribution.signal).iloc[seen - shown : seen]
    features = len(explainer.model.scaler.center)
    figures = {}

    def of_signal(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[TIME].isin(signal.index) & (rows["variable"] == signal.name)]

    has_long_path = settings.lags and (settings.season > 1 or settings.horizon > 1)
    by_level = of_signal(explainer.by_level()) if attribution.levels and not has_long_path else None
    if features == 1 or attribution.signal is not None:
        figures["influence"], (axes,) = style.subplots()
        # The levels sum to the whole, which saves compiling a second backward pass.
        rows = of_signal(explainer.influence()) if by_level is None else by_level
        influence = rows.groupby(TIME)["influence"].sum()
        plots.plot_influence(signal, influence, axes)
    if features > 1:
        # Gradients in different units do not compare, but shares of the prediction do.
        shares = explainer.influence("integrated")
        shares = shares[shares[TIME].isin(signal.index)]
        axes = plots.plot_influence_map(shares, label="share (integrated\ngradients)")
        figures["influence_map"] = axes.figure  # type: ignore[assignment]
    if by_level is not None:
        recent = signal.tail(64) if attribution.is_local else signal
        figures["influence_by_level"] = plots.plot_influence_by_level(recent, by_level)
    if steps:
        matrix = explainer.matrix()
        grid = plots.plot_influence_grid(signal.tail(48), matrix.tail(GRID_FORECASTS))
        figures["influence_grid"] = grid
        figures["influence_reach"], (axes,) = style.subplots()
        plots.plot_reach({settings.cell: reach(matrix, shown)}, axes)
    return figures


def reach(matrix: pd.DataFrame, lags: int) -> pd.Series:
    """The mean absolute influence at each lag, over the predictions that have that long a past."""
    sizes = np.abs(matrix.to_numpy())
    lags = min(lags, len(sizes))
    rows = np.arange(lags - 1, len(sizes))
    return pd.Series({lag + 1: sizes[rows, rows - lag].mean() for lag in range(lags)})


def boundary_section(model: Fitted, table: Table) -> Section:
    """Where the layers of a cell with boundaries fired in one series, and how often in training."""
    own = table.only(0, -READ_STEPS)
    fired = model.at_rows(own, own.position, _boundaries)
    figure, (axes, rates) = style.subplots(2)
    plots.plot_boundaries(own.signal(0).tail(BOUNDARY_STEPS), fired[-BOUNDARY_STEPS:], axes)
    plots.plot_history(model.history, tuple(model.history.filter(like="firing_rate")), rates)
    rates.set(ylabel="share of steps", ylim=(-0.03, 1.03))
    note = "A layer that fires at no step, or at every step, finds no segments."
    return Section("Boundaries", [note], figures={"boundaries": figure})


def _boundaries(output: Output) -> Array:
    """Those of the first member, since members need not agree on any."""
    return output.probes["boundary"][0]
