"""The influence in a report: which predictions get it within a budget, and its figures."""

import bisect
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.explain import paths
from wavets.explain.gradients import MAX_VALUES, Map
from wavets.explain.influence import OPTIMIZATION_WORK, Explainer
from wavets.networks.contract import probe
from wavets.plots import explanations, style
from wavets.report import explorer
from wavets.report.explorer import Entry, Part
from wavets.tables.frames import SINGLE_SERIES_ID, TIME
from wavets.tables.schema import STEP_ROLES
from wavets.tasks.assessment import Query, Section
from wavets.tasks.attribution import AttributionTarget
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import optimization_for, optimization_level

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
# The hiding check takes the first few predictions, which have a small part of the work.
HIDDEN_SHARE, MOST_CHECKED, CHECK_WORK = 0.1, 8, MOST_WORK // 16
# The things with the lowest `number * GOLDEN_RATIO % 1` are spread evenly, however many are taken.
GOLDEN_RATIO = (1 + 5**0.5) / 2


def add_influence(entries: Sequence[Entry], is_test: bool) -> list[Section]:
    """Put it into the parts of these packed series. A test also gets sections about it."""
    if not (chosen := list(_in_turn(entries))):
        return []
    asked = [(part.panel.model, query) for _, part, _, query in chosen]
    # Padded to one length, a model's predictions share one compiled program.
    lengths = {x: _padded_length(x, [q for own, q in asked if own is x]) for x in dict(asked)}
    works = np.cumsum([_work(model, query, lengths[model]) for model, query in asked])
    checked: list[tuple[Explainer, Map]] = []
    size, signal = 0, asked[0][1].attribution.signal
    with optimization_level(optimization_for(min(works[-1], MOST_WORK), OPTIMIZATION_WORK)):
        for (entry, part, place, query), work in zip(chosen, works, strict=True):
            if size and (work > MOST_WORK or size > MOST_BYTES):
                break
            model, read, padded = part.panel.model, query.read, lengths[part.panel.model]
            seen = min(len(read), max(padded - query.ahead, padded // 2, 1))
            table = entry.table.only(entry.series, read.stop - seen, read.stop + query.ahead)
            explainer = Explainer(model, table, np.array([seen]), query.attribution, padded)
            part.influence[place], sizes = _influence(explainer, read, entry.points)
            if not size or (work <= CHECK_WORK and query.attribution.signal == signal):
                checked = [*checked, (explainer, sizes)][:MOST_CHECKED]
            size += explorer.size(part.influence[place])
        return list(_sections(checked)) if is_test else []


def _in_turn(entries: Sequence[Entry]) -> Iterator[tuple[Entry, Part, int, Query]]:
    """The opening prediction of every part, then the second of each, and so on."""
    are_events = all(part.panel.is_marked is True for x in entries for part in x.parts)
    ranked = []
    for number, entry in enumerate(entries):
        # Of events the surest matter most. Otherwise a sample of all the series tells more.
        turn = number if are_events else number * GOLDEN_RATIO % 1
        for part in (part for part in entry.parts if part.panel.query):
            places, is_other = np.arange(len(part.numbers)), part is not entry.opening
            order = np.lexsort(((places - part.opening) * GOLDEN_RATIO % 1, -part.importance))
            for rank, place in enumerate(order[:MOST_EXPLAINED].tolist()):
                key = (part.importance[place] == 0, rank, is_other, turn)
                ranked.append((key, entry, part, place))
    for _, entry, part, place in sorted(ranked, key=lambda x: x[0])[:MOST_EXPLAINED]:
        assert part.panel.query is not None
        yield entry, part, place, part.panel.query(part.numbers[place])


def _work(model: Fitted, query: Query, rows: int) -> int:
    target = query.attribution
    passes = paths.PASSES["importance"] if target.signal is None else max(len(target.levels), 1)
    return passes * target.work(model, rows)


def _padded_length(model: Fitted, queries: Sequence[Query]) -> int:
    """The rows of the longest stretch to explain."""
    query, longest = queries[0], max(len(each.read) + each.ahead for each in queries)
    budget = MOST_WORK // min(FEWEST_EXPLAINED, len(queries))
    # Where even one row costs more than that, the rows that add little to it are still read.
    budget = max(budget, 2 * _work(model, query, 1))

    def is_too_long(rows: int) -> bool:
        if query.attribution.kept_values(model, rows) > MAX_VALUES:
            return True
        # From fewer rows, a model that learns in context would learn other effects.
        return not model.learns_in_context and _work(model, query, rows) > budget

    return max(bisect.bisect_left(range(1, longest + 1), True, key=is_too_long), 1)


def _influence(
    explainer: Explainer, read: range, points: explorer.Points
) -> tuple[explorer.Packed, Map]:
    """Behind a prediction from the rows `read`; and each value's size, to compare variables."""
    attribution, seen, values = explainer.attribution, int(explainer.seen[0]), explainer.values
    names = explainer.model.schema.features(*STEP_ROLES)
    features = explainer.model.schema.features(*STEP_ROLES, "static")
    if attribution.signal is None:
        levels, signed = paths.importance(explainer)
        comparable = levels.sum(axis=0)
        columns = {"importance": comparable, "own effect": signed}
        # On the shades' logarithmic scale, the floor of importance would look like a finding.
        shaded, by_level = comparable**2, levels.sum(axis=-1) ** 2
    else:
        levels = explainer.level_gradients()
        columns = {"gradient": levels.sum(axis=0)}
        by_level = levels[..., names.index(attribution.signal)]
        # Gradients compare by the deviation of the rows read; if that is none, by that of training.
        own = pd.DataFrame(values - np.fmax.reduce(values)).std().to_numpy()
        spreads = np.where(own > 0, own, 1 / explainer.model.scaler.slope(values))
        shaded = comparable = np.nan_to_num(columns["gradient"] * spreads)

    totals = pd.Series(np.abs(comparable).sum(axis=0), features)
    shares = totals.nlargest(MOST_VARIABLES) / (totals.sum() or 1)
    notes = []
    if seen < len(read):
        notes.append(
            f"The prediction read {len(read):,} rows, but this influence is that of one "
            f"made from the last {seen:,}. `wavets influence` reads them all."
        )
    if len(shares) < len(totals):
        notes.append(
            f"These are the {len(shares)} weightiest of {len(totals):,} variables. "
            "`wavets influence` gives all."
        )
    variables = [name for name in names if name in shares]
    # A row that is not on the page counts towards the point before it.
    owners = np.searchsorted(points, np.arange(len(values)) + read.stop - seen, side="right") - 1
    packed = {
        "legend": _legend(attribution),
        "first": int(owners[0]),
        "variables": variables,
        "labels": style.told_apart(variables, explorer.LONGEST_STRIP_LABEL),
        "shares": [[name, f"{share:.1%}"] for name, share in shares.items()],
        "byVariable": explorer.pack_shades(shaded[:, [*map(names.index, variables)]], owners),
        "levels": [explanations.level_label(level) for level in attribution.levels],
        "levelNote": _level_note(attribution.levels) if attribution.levels else "",
        "byLevel": explorer.pack_shades(by_level[: len(attribution.levels)].T, owners),
        "events": list(_events(explainer, comparable, columns)),
        "notes": notes,
    }
    return packed, np.abs(comparable)


def _events(explainer: Explainer, comparable: Map, columns: dict[str, Map]) -> Iterator[list[str]]:
    """A header, and the values that matter most. A static one has no time."""
    table, names = explainer.table, explainer.model.schema.features(*STEP_ROLES, "static")
    sizes = np.where(np.isnan(explainer.values), 0, np.abs(comparable)).ravel()
    largest = np.argsort(-sizes, kind="stable")[:MOST_EVENTS]
    rows, features = np.divmod(largest[sizes[largest] > 0], len(names))
    times = explorer.rounded_times(table.times)[rows].astype(str)
    yield ["time", "variable", "value", *columns]
    for time, row, feature in zip(times, rows, features, strict=True):
        own = explainer.values[:, feature]
        value = style.number(own[row], explorer.typical_change(own))
        numbers = (style.number(x[row, feature]) for x in columns.values())
        yield [time if feature < table.values.shape[1] else "", names[feature], value, *numbers]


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


def _sections(checked: Sequence[tuple[Explainer, Map]]) -> Iterator[Section]:
    """The first prediction in figures, and whether the values that the page marks do matter."""
    first = checked[0][0]
    model, table, attribution = first.model, first.table, first.attribution
    whose = "" if table.ids[0] == SINGLE_SERIES_ID else f" of series {table.ids[0]}"
    (moment,) = explorer.rounded_times(table.times)[first.seen - 1].astype(str)
    notes = [f"The values{whose} up to {moment}. {_legend(attribution)}"]
    notes += [_level_note(attribution.levels)] if attribution.levels else []
    yield Section("Influence", notes, figures=influence_figures(first))

    rng, is_class = np.random.default_rng(0), attribution.is_probability
    answers = np.array([paths.hidden(*each, HIDDEN_SHARE, rng) for each in checked])
    outputs = (1 + np.tanh(answers / 2)) / 2 if is_class else answers
    moves = np.abs(outputs[:, 1:] - outputs[:, :1])
    column = f"mean change in the {'probability' if is_class else 'prediction'}"
    names = [f"the weightiest {HIDDEN_SHARE:.0%}", f"{HIDDEN_SHARE:.0%} at random"]
    note = (
        "If the influence is right, hiding the values that it marks moves a prediction further "
        f"than hiding as many at random. It did for {np.sum(moves[:, 0] > moves[:, 1])} of "
        f"{len(moves)} that are on this page. A hidden value is replaced by a typical one."
    )
    means = pd.DataFrame({column: moves.mean(axis=0)}, pd.Index(names, name="values hidden"))
    yield Section("Does the influence hold?", [note], means)

    if "firing_rate_1" in model.history:
        own = table.only(0, -READ_STEPS)
        fired = model.at_rows(own, own.position, probe("boundary"))  # members need not agree
        figure, (axes, rates) = style.subplots(2)
        plots.plot_boundaries(own.signal(0).tail(BOUNDARY_STEPS), fired[-BOUNDARY_STEPS:], axes)
        plots.plot_history(model.history, tuple(model.history.filter(like="firing_rate")), rates)
        rates.set(ylabel="share of steps", ylim=(-0.03, 1.03))
        note = "A layer that fires at no step, or at every step, finds no segments."
        yield Section("Boundaries", [note], figures={"boundaries": figure})


def influence_figures(explainer: Explainer, steps: bool = False) -> dict[str, Figure]:
    """For an explainer of one series. `steps` adds the figures of its successive predictions."""
    attribution, settings = explainer.attribution, explainer.model.config.model
    seen, is_label = int(explainer.seen[0]), attribution.signal is None
    shown = min(max(SHOWN_STEPS, settings.lags), seen) if attribution.is_local else seen
    signal, figures = explainer.table.signal(0, attribution.signal).iloc[seen - shown : seen], {}
    has_long_path = settings.lags and (settings.season > 1 or settings.horizon > 1)
    has_levels, has_others = attribution.levels and not has_long_path, explainer.values.shape[1] > 1
    method = "importance" if is_label else "gradient"
    # The levels sum to the whole, which saves compiling a second backward pass.
    rows = explainer.by_level() if has_levels else explainer.influence(method)
    whole = rows.groupby([TIME, "variable"], as_index=False)["influence"].sum()

    def of_signal(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[TIME].isin(signal.index) & (rows["variable"] == signal.name)]

    if not (has_others and is_label):
        axes = plots.plot_influence(signal, of_signal(whole).set_index(TIME)["influence"])
        figures["influence"] = axes.figure
    if has_others:
        # Gradients in different units do not compare, but shares of the prediction do.
        shares = whole if is_label else explainer.influence("integrated")
        label = method if is_label else "share (integrated\ngradients)"
        axes = plots.plot_influence_map(shares[shares[TIME].isin(signal.index)], label=label)
        figures["influence_map"] = axes.figure
    if has_levels:
        if is_label:  # the weightiest variable, and all that the map shows of it
            totals = whole.groupby("variable")["influence"].sum()
            names = explainer.model.schema.features("targets", "dense")
            name = max(names, key=lambda x: totals.get(x, 0), default=None)
            signal = explainer.table.signal(0, name).loc[signal.index]
        recent = signal.tail(64) if attribution.is_local and not is_label else signal
        if len(own := of_signal(rows)):
            figures["influence_by_level"] = plots.plot_influence_by_level(recent, own)
    if steps:
        matrix = explainer.matrix()
        grid = plots.plot_influence_grid(signal.tail(48), matrix.tail(GRID_FORECASTS))
        figures["influence_grid"] = grid
        figures["influence_reach"] = plots.plot_reach({settings.cell: _reach(matrix, shown)}).figure
    return figures  # type: ignore[return-value]


def _reach(matrix: pd.DataFrame, lags: int) -> pd.Series:
    """The mean absolute influence at each lag, over the predictions that have that long a past."""
    sizes = np.abs(matrix.to_numpy())
    lags = min(lags, len(sizes))
    rows = np.arange(lags - 1, len(sizes))
    return pd.Series({lag + 1: sizes[rows, rows - lag].mean() for lag in range(lags)})
