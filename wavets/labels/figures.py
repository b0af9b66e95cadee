"""The sections of a report on a model of labels."""

import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib.figure import Figure

from wavets import plots
from wavets.evaluation import alarms
from wavets.evaluation.metrics import Scores
from wavets.labels.outputs import Labels, Outputs
from wavets.plots import style
from wavets.tables.frames import ID
from wavets.tables.table import Table
from wavets.tasks.assessment import Section
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted

MOST_CURVES, EXAMPLES = 4, 3
# The confusion matrix stops growing at this many classes.
LARGEST_GRID = 14
LISTED_POINTS, LISTED_SERIES, NAMED_SERIES = 12, 1000, 50
Codes = Int[np.ndarray, " cases"]


def class_section(codes: Codes, probabilities: dict[str, Outputs], classes: tuple) -> Section:
    """From each case's true class, and each method's probabilities."""
    counts, size = np.zeros((len(classes), len(classes)), int), min(len(classes), LARGEST_GRID)
    np.add.at(counts, (codes, probabilities["model"].argmax(axis=1)), 1)
    confusion, (axes,) = style.subplots(width=2.8 + 0.4 * size, height=2.2 + 0.3 * size)
    plots.plot_confusion(counts, classes, axes)
    figures = {"confusion": confusion}
    if len(np.unique(codes)) > 1:
        figures["curves"] = _curves(codes, probabilities, classes)
    notes = []
    if len(np.unique(codes)) > MOST_CURVES:
        notes.append(
            f"The curves are of the first {MOST_CURVES} classes. `wavets.plots.plot_roc` draws any "
            "other's, from the predictions of `wavets evaluate --out=FOLDER`."
        )
    return Section("Classes of the test rows", notes, figures=figures)


def _curves(codes: Codes, probabilities: dict[str, Outputs], classes: tuple) -> Figure:
    """A row of charts for each of the first classes. Of two, the second tells all."""
    shown = [1] if len(classes) == 2 else np.unique(codes)[:MOST_CURVES].tolist()
    figure, grid = style.subplots(len(shown), 3)
    for row, code in enumerate(shown):
        roc, precision, calibration = grid[3 * row : 3 * row + 3]
        truth = codes == code
        chances = {
            name: each[:, code] for name, each in probabilities.items() if name != "majority"
        }
        plots.plot_roc(truth, chances, roc)
        plots.plot_precision_recall(truth, chances, precision)
        plots.plot_calibration(truth, chances, calibration)
        for axes in (roc, precision):  # one legend serves the row
            axes.get_legend().remove()  # type: ignore[union-attr]
        style.title(roc, f"Class {style.texts(classes)[code]}")
    return figure


def trade_section(
    points: dict[str, pd.DataFrame], rule: alarms.Rule, episodes: alarms.Episodes
) -> Section:
    """Each method's operating `points` as curves, and some of the model's as a table."""
    own, period, tolerance = points["model"], alarms.period_name(episodes.per), episodes.tolerance
    notes = [
        f"An event is caught if an alarm is on during it, or in the {tolerance} steps before it. "
        f"Other alarms are false, and are counted per {period}. The lead time is the median from "
        "an alarm to its event's first row.",
        "`change_points`, `stream` and `wavets predict --change_points` take any threshold.",
    ]
    is_own = (own["threshold"] == rule.threshold) & isinstance(rule, alarms.RiskRule)
    if is_own.any():
        notes.insert(0, f"The model's own threshold, {rule.threshold:g}, is the ringed point.")
    figure, grid = style.subplots(1, 3, sharex=True)
    labels = {"sensitivity": "share of events caught", "precision": "share of alarms that are true"}
    for axes, column in zip(grid, [*labels, "lead_time"], strict=True):
        curves = {name: (x["false_alarms"], _plotted(x[column])) for name, x in points.items()}
        style.draw_lines(axes, curves)
        chosen = own["false_alarms"][is_own], _plotted(own[column])[is_own]
        axes.plot(*chosen, "o", ms=9, mfc="none", color=style.INK, clip_on=False)
        axes.set(xlabel=f"false alarms per {period}", ylim=(0, 1.02) if column in labels else None)
        axes.set_ylabel(labels.get(column, "lead time" + _unit(own[column])))
    lowest = own["false_alarms"][own["false_alarms"] > 0].min()
    grid[0].set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(lowest if lowest > 0 else 1)))
    grid[0].xaxis.set_major_formatter("{x:g}")
    grid[0].set_xlim(left=0)
    style.legend(grid[-1])
    is_listed = is_own | (own.index % -(-len(own) // LISTED_POINTS) == 0)
    listed = own[is_listed].set_index("threshold").rename("{:g}".format)
    return Section("Operating points", notes, listed, {"operating_points": figure})


def first_alarm_section(
    table: Table, tested: alarms.Mask, raised: Rows, events: alarms.Events
) -> Section:
    """Each tested series that has an event or an alarm. Alarms were `raised` at these rows."""

    def first(rows: Rows) -> pd.Series:
        return pd.Series(rows).groupby(table.series[rows]).min()

    raised = np.union1d(raised, events.raised)  # one may be on since before the test
    rows = pd.DataFrame({"first alarm": first(raised), "first event": first(events.onsets)})
    rows["lead time"] = alarms.time_between(table, rows["first alarm"], rows["first event"])
    outcomes = [rows["first event"].isin(events.caught), rows["first event"].notna()]
    rows["outcome"] = np.select(outcomes, ["caught", "missed"], "false alarm")
    rows = rows.sort_values(["outcome", "lead time"], ascending=[True, False])
    rows = rows.sort_values("first event", key=pd.isna, kind="stable")

    quiet = len(np.unique(table.series[tested])) - len(rows)
    counts = ", ".join(f"{n:,} {x}" for x, n in rows["outcome"].value_counts(sort=False).items())
    notes = [f"Series by their first event: {counts or 'none'}. {quiet:,} had no event or alarm."]
    if len(rows) > LISTED_SERIES:
        notes.append(f"{LISTED_SERIES:,} are listed. `wavets predict --change_points` gives all.")
    eventful, times = rows.dropna(subset="first event"), pd.Series(table.times.astype(str))
    figures = {"first_alarms": _first_alarms(table, eventful)} if len(eventful) else {}
    listed = rows.assign(**{x: rows[x].map(times) for x in ("first alarm", "first event")})
    listed.index = table.ids[rows.index].rename(ID)
    return Section("First alarms", notes, listed.head(LISTED_SERIES), figures)


def _first_alarms(table: Table, rows: pd.DataFrame) -> Figure:
    """A line for each series, with its first event at 0."""
    figure, (axes,) = style.subplots(height=1 + 0.13 * min(len(rows), NAMED_SERIES))
    onsets, places = rows["first event"].to_numpy(), np.arange(len(rows))
    ends = (table.first_row[rows.index], table.last_row[rows.index])
    spans = [_plotted(alarms.time_between(table, onsets, each)) for each in ends]
    axes.hlines(places, *spans, color=style.GREY, lw=0.8)
    axes.axvline(0, color=style.INK, lw=0.8)
    for outcome, color, marker in (("caught", style.BLUE, "o"), ("missed", style.RED, "x")):
        own = (rows["outcome"] == outcome).to_numpy()
        times, label = -_plotted(rows["lead time"][own]), f"first alarm, event {outcome}"
        axes.plot(times, places[own], marker, color=color, ms=4, label=label)
    names = style.texts(table.ids[rows.index]) if len(rows) <= NAMED_SERIES else []
    axes.set_yticks(places[: len(names)], names, fontsize=7)
    axes.set(xlabel="time from the first event" + _unit(rows["lead time"]), ylim=(len(rows), -1))
    style.legend(axes)
    return figure


def _plotted(values: pd.Series) -> pd.Series:
    return values / pd.Timedelta(hours=1) if _unit(values) else values


def _unit(values: pd.Series) -> str:
    return ", in hours" if values.dtype.kind == "m" else ""


def regime_section(
    model: Fitted, table: Table, tested: Rows, detected: alarms.Regimes, events: Scores
) -> Section:
    """The alarm rule, its scores `events`, and the regimes that it `detected` in the test rows."""
    threshold, persistence, _ = model.calibrated["alarm"]
    steps = "1 step" if persistence == 1 else f"{persistence} steps"
    note = (
        f"A change is reported once a class has had a probability of {threshold:g} or more for "
        f"{steps}. The false-alarm rate is per {alarms.period_name(model.config.alarm.per)}. "
        "Delays are medians; in time they are in the data's own unit, or in seconds for time "
        "stamps."
    )
    examples = f"The figure has up to {EXAMPLES} series. Explore has the changes of all."
    shown = pd.Series({name: style.number(value) for name, value in events.items()})
    figures = {"regimes": _regimes(table, tested, detected)}
    return Section("Change points", [note, examples], shown.to_frame(), figures)


def _regimes(table: Table, tested: Rows, detected: alarms.Regimes) -> Figure:
    """A few tested series; ones whose regime changes, if there are any."""
    truth, owners = alarms.true_regimes(table), table.series[tested]
    changing = np.intersect1d(owners, table.series[alarms.change_rows(truth, table.position)])
    shown = (changing if len(changing) else np.unique(owners))[:EXAMPLES]
    figure, grid = style.subplots(len(shown), height=2.6)
    for axes, series in zip(grid, shown, strict=True):
        first = tested[owners == series][0]
        rows = slice(first, table.last_row[series] + 1)
        signal = table.signal(series).iloc[table.position[first] :]
        regimes = {"true": truth[rows], "detected": detected[rows]}
        plots.plot_regimes(signal, regimes, table.schema.classes, axes)
        style.series_title(axes, table.ids[series], table.ids)
    return figure


def number_section(labels: Labels, outputs: dict[str, Outputs], label: str) -> Section:
    """Each method's predictions against the truth, and the sizes of their errors."""
    guesses = {name: x[:, 0] for name, x in outputs.items()}
    notes = [
        "A dot is a test series, and a perfect prediction lies on the line.",
        "Below, the higher a method's curve, the more of its errors are small.",
    ]
    figures = {
        "predictions": _against_truth(labels, guesses, style.text(label)),
        "errors": _error_sizes(labels, guesses, style.text(label)),
    }
    return Section("Predictions for the test series", notes, figures=figures)


def _against_truth(labels: Labels, guesses: dict[str, Labels], label: str) -> Figure:
    """A chart for each method but the mean, whose dots would only make a flat line."""
    shown = [name for name in guesses if name != "mean"]
    figure, grid = style.subplots(1, len(shown), 4.0, 4.5 * len(shown), sharex=True, sharey=True)
    colors = dict(zip(guesses, style.PALETTE, strict=False))
    opacity = float(np.clip(15 / np.sqrt(len(labels)), 0.15, 0.8))
    ends = [labels.min(), labels.max()]
    for axes, name in zip(grid, shown, strict=True):
        axes.plot(ends, ends, color=style.GREY, lw=0.8)
        axes.scatter(labels, guesses[name], s=12, color=colors[name], alpha=opacity, lw=0)
        axes.set(xlabel=f"true {label}", ylabel=f"predicted {label}")
        axes.label_outer()
        style.title(axes, name)
    return figure


def _error_sizes(labels: Labels, guesses: dict[str, Labels], label: str) -> Figure:
    figure, (axes,) = style.subplots()
    errors = {name: np.abs(each - labels) for name, each in guesses.items()}
    for name, color, line in zip(errors, style.PALETTE, style.LINE_STYLES, strict=False):
        axes.ecdf(errors[name], color=color, ls=line, label=name)
    # A few wild labels would otherwise squeeze all the rest against the axis.
    widest = max(np.quantile(each, 0.97) for each in errors.values())
    axes.set(xlabel=f"absolute error in {label}", ylabel="share of series within it")
    axes.set(xlim=(0, widest or 1), ylim=(0, 1.02))
    style.legend(axes)
    return figure
