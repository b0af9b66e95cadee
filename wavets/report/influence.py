"""The influence in a report: which predictions get it within a budget, and its figures."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from matplotlib.figure import Figure

from wavets import plots
from wavets.explain.influence import MAX_VALUES, OPTIMIZATION_WORK, PASSES, Explainer
from wavets.networks.contract import probe
from wavets.plots import explanations, style
from wavets.report import explorer
from wavets.report.listing import Listed
from wavets.tables.frames import SINGLE_SERIES_ID, TIME
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel, Query, Section
from wavets.tasks.attribution import AttributionTarget
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import OptimizationLevel, optimization_for, optimization_level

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
# The hiding check takes a few predictions, and a small part of the work.
HIDDEN_SHARE, MOST_CHECKED, CHECK_WORK = 0.1, 8, MOST_WORK // 8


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
            own = series.entry.table.only(series.entry.series)
            explainer = _explainer(model, own, query, lengths[id(model)], optimization)
            packed = _influence(explainer, query, series.points)
            series.packed["views"][view]["influence"][number] = packed
            first, size = first or explainer, size + explorer.size(packed)
    return first


def _explainer(
    model: Fitted, series: Table, query: Query, padded: int, optimization: OptimizationLevel | None
) -> Explainer:
    read = query.read
    start = max(read.start, read.stop - max(padded - query.ahead, padded // 2, 1))
    table, seen = series.only(0, start, read.stop + query.ahead), np.array([read.stop - start])
    return Explainer(model, table, seen, query.attribution, padded, optimization)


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


def _work(model: Fitted, query: Query, rows: int) -> int:
    attribution = query.attribution
    passes = PASSES["importance"] if attribution.signal is None else max(len(attribution.levels), 1)
    return passes * attribution.work(model, rows)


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
    comparable, levels, columns = _map(explainer)
    # On the shades' logarithmic scale, the floor of importance would look like a finding.
    power = 2 if attribution.signal is None else 1
    by_level = pd.DataFrame(dict(zip(attribution.levels, levels, strict=False)), rows)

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
    events = _events(explainer, comparable, columns)
    by_variable = by_variable.loc[:, by_variable.columns.isin(shares.index)]
    # A row that is not on the page counts towards the point before it.
    owners = np.searchsorted(points, rows, side="right") - 1
    return {
        "legend": _legend(attribution),
        "first": int(owners[0]),
        "variables": list(by_variable),
        "labels": style.told_apart(by_variable, explorer.LONGEST_STRIP_LABEL),
        "shares": [[name, f"{share:.1%}"] for name, share in shares.items()],
        "byVariable": explorer.pack_shades(by_variable**power, owners),
        "levels": [explanations.level_label(level) for level in attribution.levels],
        "levelNote": _level_note(attribution.levels) if attribution.levels else "",
        "byLevel": explorer.pack_shades(by_level**power, owners),
        "events": [list(events), *events.to_numpy().tolist()],
        "notes": notes,
    }


def _map(
    explainer: Explainer,
) -> tuple[
    Float64[np.ndarray, "rows features"],
    Float64[np.ndarray, "levels rows"],
    dict[str, Float64[np.ndarray, "rows features"]],
]:
    """What the page shades, in which variables compare; that by level; and the columns to list."""
    signal = explainer.attribution.signal
    if signal is None:
        levels, signed = explainer.importance()
        whole = levels.sum(axis=0)
        return whole, levels.sum(axis=-1), {"importance": whole, "own effect": signed}
    slopes, column = explainer.slopes(), explainer.model.schema.features(*STEP_ROLES).index(signal)
    whole = slopes.sum(axis=0)
    return np.nan_to_num(whole * _spreads(explainer)), slopes[..., column], {"gradient": whole}


def _legend(attribution: AttributionTarget) -> str:
    if attribution.signal is not None:
        return f"Red raises {attribution.description}, and blue lowers it."
    return (
        f"The deeper the red, the more a value decided {attribution.description}, whether it "
        "raised or lowered it."
    )


def _level_note(levels: Sequence[str]) -> str:
    """What the names of wavelet levels mean."""
    return (
        "The wavelet levels split a series by speed. The detail d1 is the change from one step to "
        f"the next, and each further detail is twice as slow. The approximation {levels[0]} is "
        f"what remains: the mean over {2 ** (len(levels) - 1):,} steps."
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
    comparable: Float64[np.ndarray, "rows features"],
    columns: dict[str, Float64[np.ndarray, "rows features"]],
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
            **{name: style.number(x[row, column]) for name, x in columns.items()},
        }
        for row, column in zip(*np.divmod(largest[sizes[largest] > 0], len(names)), strict=True)
    ]
    return pd.DataFrame(events)


def influence_section(explainer: Explainer) -> Section:
    """For an explainer of one series."""
    own, attribution = explainer.table, explainer.attribution
    whose = "" if own.ids[0] == SINGLE_SERIES_ID else f" of series {own.ids[0]}"
    moment = explorer.moment(own.times[explainer.seen[0] - 1])
    notes = [f"The values{whose} up to {moment}. {_legend(attribution)}"]
    notes += [_level_note(attribution.levels)] if attribution.levels else []
    return Section("Influence", notes, figures=influence_figures(explainer))


def hiding_section(panels: Sequence[Panel], first: Explainer) -> Section:
    """Whether the values that the page marks do matter. `first` is what `add_influence` gave."""
    signal = first.attribution.signal
    panel = next(x for x in panels if x.model is first.model and x.query and x.variable == signal)
    assert panel.query is not None
    rng, answers, work = np.random.default_rng(0), [], 0
    for number in rng.permutation(len(panel.predictions))[:MOST_CHECKED].tolist():
        query, series = panel.query(number), panel.table.series[panel.predictions.index[number]]
        table = panel.table.only(series)
        explainer = _explainer(first.model, table, query, first.room, first.optimization)
        with optimization_level(first.optimization or "medium"):
            answers.append(explainer.hidden(np.abs(_map(explainer)[0]), HIDDEN_SHARE, rng))
        work += (2 if signal is None else 4) * _work(first.model, query, first.room)
        if work > CHECK_WORK:
            break
    is_class = first.attribution.is_probability
    outputs = (1 + np.tanh(np.array(answers) / 2)) / 2 if is_class else np.array(answers)
    moves = np.abs(outputs[:, 1:] - outputs[:, :1])
    column = f"mean change in the {'probability' if is_class else 'prediction'}"
    names = [f"the weightiest {HIDDEN_SHARE:.0%}", f"{HIDDEN_SHARE:.0%} at random"]
    note = (
        "If the influence is right, hiding the values that it marks moves a prediction further "
        f"than hiding as many at random. It did for {np.sum(moves[:, 0] > moves[:, 1])} of "
        f"{len(moves)} drawn at random. A hidden value is replaced by a typical one."
    )
    table = pd.DataFrame({column: moves.mean(axis=0)}, pd.Index(names, name="values hidden"))
    return Section("Does the influence hold?", [note], table)


def influence_figures(explainer: Explainer, steps: bool = False) -> dict[str, Figure]:
    """For an explainer of one series. `steps` adds the figures of its successive predictions."""
    attribution, settings = explainer.attribution, explainer.model.config.model
    seen = int(explainer.seen[0])
    shown = min(max(SHOWN_STEPS, settings.lags), seen) if attribution.is_local else seen
    signal = explainer.table.signal(0, attribution.signal).iloc[seen - shown : seen]
    features = len(explainer.model.scaler.center)
    step_features, figures = explainer.model.schema.features("targets", "dense"), {}

    def of_signal(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[TIME].isin(signal.index) & (rows["variable"] == signal.name)]

    is_label = attribution.signal is None
    method = "importance" if is_label else "gradient"
    has_long_path = settings.lags and (settings.season > 1 or settings.horizon > 1)
    by_level = None
    if attribution.levels and not has_long_path:
        by_level = explainer.by_level()
    # The levels sum to the whole, which saves compiling a second backward pass.
    rows = explainer.influence(method) if by_level is None else by_level
    whole = rows.groupby([TIME, "variable"], as_index=False)["influence"].sum()
    if features == 1 or not is_label:
        figures["influence"], (axes,) = style.subplots()
        plots.plot_influence(signal, of_signal(whole).set_index(TIME)["influence"], axes)
    if features > 1:
        # Gradients in different units do not compare, but shares of the prediction do.
        shares = whole if is_label else explainer.influence("integrated")
        label = method if is_label else "share (integrated\ngradients)"
        axes = plots.plot_influence_map(shares[shares[TIME].isin(signal.index)], label=label)
        figures["influence_map"] = axes.figure  # type: ignore[assignment]
    if by_level is not None:
        if is_label:  # the weightiest variable, and all that the map shows of it
            totals = whole.groupby("variable")["influence"].sum()
            if name := max(step_features, key=lambda x: totals.get(x, 0), default=None):
                signal = explainer.table.signal(0, name).loc[signal.index]
        recent = signal.tail(64) if attribution.is_local and not is_label else signal
        if len(own := of_signal(by_level)):
            figures["influence_by_level"] = plots.plot_influence_by_level(recent, own)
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
    fired = model.at_rows(own, own.position, probe("boundary"))  # members need not agree
    figure, (axes, rates) = style.subplots(2)
    plots.plot_boundaries(own.signal(0).tail(BOUNDARY_STEPS), fired[-BOUNDARY_STEPS:], axes)
    plots.plot_history(model.history, tuple(model.history.filter(like="firing_rate")), rates)
    rates.set(ylabel="share of steps", ylim=(-0.03, 1.03))
    note = "A layer that fires at no step, or at every step, finds no segments."
    return Section("Boundaries", [note], figures={"boundaries": figure})
