"""The test of a model of labels beside simple baselines: its scores, and its part of a report."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.errors import WavetsError
from wavets.evaluation import alarms, boosting
from wavets.evaluation.metrics import CaseScores, Scores, score_classes
from wavets.labels import outputs
from wavets.labels.outputs import Labels, Outputs, as_frame, labelled_rows, outputs_at
from wavets.plots import style
from wavets.tables.frames import ID
from wavets.tables.scaling import Scaler
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assessment import Assessment, Panel, Section
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Fitted

# Where all but this share of the steps have one class, accuracy favours never raising an alarm.
RARE_SHARE = 0.05
# The first of two named classes is the one to find if it has under this share of the labels.
MINORITY_SHARE = 1 / 3
MOST_CURVES, EXAMPLES = 4, 3
# The confusion matrix stops growing at this many classes.
LARGEST_GRID = 14
LISTED_POINTS, LISTED_SERIES, NAMED_SERIES = 12, 1000, 50


def assess(model: Fitted, prepared: Prepared, baselines: bool) -> "LabelAssessment":
    """See `Task.assess`."""
    table, tested, ahead = prepared.table, prepared.rows("test"), model.config.model.ahead
    rows, labels = labelled_rows(table, ahead, tested)
    if not len(rows):
        raise WavetsError(f"The test rows have no {table.schema.label!r} to score against.")
    # A task may also judge the steps between the labelled ones, as alarms do.
    followed, _ = outputs.predicted_rows(table)
    followed = followed[np.isin(table.series[followed], table.series[rows])]
    trace = outputs_at(model, table, followed)
    methods = {"model": trace[np.searchsorted(followed, rows)]}
    if baselines and {"additive", "head"} <= set(model.params):
        path = {"additive": {name: x[:1] for name, x in model.params["additive"].items()}}
        methods["additive_path"] = outputs_at(model.replaced(params=path), table, rows)
    training, training_labels = labelled_rows(table, ahead, ~tested)
    if baselines and len(training):
        methods |= _baselines(table, training, training_labels, rows)
    of_classes = StepAssessment if table.schema.labels_steps else ClassAssessment
    kind = of_classes if table.schema.classes else NumberAssessment
    return kind(model, prepared, {}, rows, labels, methods, followed, trace)


def _baselines(table: Table, training: Rows, labels: Labels, asked: Rows) -> dict[str, Outputs]:
    """At the rows `asked`: the mean of the `training` rows' `labels`, and boosted trees."""
    classes, kept = len(table.schema.classes), boosting.sample_of(len(training))
    rows, describe = np.append(training[kept], asked), boosting.series_summaries
    if table.schema.labels_steps:  # a record, if most values are missing, and else a recording
        is_sparse = np.isnan(table.values).sum() > table.values.size / 2
        describe = boosting.record_statistics if is_sparse else boosting.rolling_statistics
    features = np.hstack([describe(table, rows), table.statics_at(rows)])
    known, unknown = np.split(features, [len(kept)])
    if classes:
        shares = np.bincount(labels.astype(int), minlength=classes) / len(labels)
        boosted = boosting.predict(known, labels[kept], unknown, classes)
        return {"majority": np.tile(shares, (len(asked), 1)), "gradient_boosting": boosted}
    # The trees stop at an absolute tolerance, so labels in tiny units would stop them at once.
    scale = Scaler.of_outcome(labels[kept])
    boosted = scale.invert(boosting.predict(known, scale.apply(labels[kept]), unknown))
    return {"mean": np.full((len(asked), 1), labels.mean()), "gradient_boosting": boosted}


@dataclasses.dataclass
class LabelAssessment(Assessment):
    """A subclass fills in the `scores`."""

    rows: Rows  # at which each scored prediction was made
    labels: Labels  # the truth of each
    outputs: dict[str, Outputs]  # at those rows, by method
    followed: Rows  # every row of the tested series that gets a prediction, labelled or not
    trace: Outputs  # the model's outputs at those rows

    def panels(self) -> list[Panel]:
        is_tested = self.prepared.rows("test")[self.followed] | np.isin(self.followed, self.rows)
        rows, trace = self.followed[is_tested], self.trace[is_tested]
        return [outputs.label_panel(self.model, self.prepared.table, rows, trace)]


@dataclasses.dataclass
class NumberAssessment(LabelAssessment):
    score_note = (
        "RMSE and MAE are in the label's own unit, and lower is better. r2 is the share of the "
        "test labels' variance that is explained: 1 is perfect, and below 0 is worse than their "
        "own mean."
    )
    training_notes = ("Both are of the standardised label.",)

    def __post_init__(self) -> None:
        for name, cases in self.case_scores()[1].items():
            self.scores[name] = cases.overall()[["rmse", "mse", "mae", "r2"]].dropna().to_dict()

    def measure(self) -> str:
        return "mae" if self.model.config.train.loss == "mae" else "rmse"

    def predictions(self) -> pd.DataFrame:
        keys = {ID: self.prepared.table.keys(self.rows)[ID], "true_value": self.labels}
        return as_frame(self.model, keys, self.outputs["model"])

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        truth = self.labels, float(np.nanmedian(self.prepared.table.labels))
        methods = {name: CaseScores.of_numbers(x[:, 0], *truth) for name, x in self.outputs.items()}
        return pd.DataFrame(self.prepared.table.keys(self.rows)), methods

    def cautions(self) -> list[str]:
        if "r2" in self.scores["model"]:
            return []
        return [f"Every test series has the label {self.labels[0]:g}, so r2 is left out."]

    def sections(self) -> Iterator[Section]:
        """Each method's predictions against the truth, and the sizes of their errors."""
        label, labels = style.text(self.model.schema.label), self.labels
        colors = dict(zip(self.outputs, style.PALETTE, strict=False))
        shown = [name for name in self.outputs if name != "mean"]  # whose dots make a flat line
        dots, grid = style.subplots(1, len(shown), 4.0, 4.5 * len(shown), sharex=True, sharey=True)
        opacity = float(np.clip(15 / np.sqrt(len(labels)), 0.15, 0.8))
        ends = [labels.min(), labels.max()]
        for axes, name in zip(grid, shown, strict=True):
            axes.plot(ends, ends, color=style.GREY, lw=0.8)
            axes.scatter(labels, self.outputs[name], s=12, color=colors[name], alpha=opacity, lw=0)
            axes.set(xlabel=f"true {label}", ylabel=f"predicted {label}")
            axes.label_outer()
            style.title(axes, name)

        sizes, (axes,) = style.subplots()
        errors = {name: np.abs(x[:, 0] - labels) for name, x in self.outputs.items()}
        for name, line in zip(errors, style.LINE_STYLES, strict=False):
            axes.ecdf(errors[name], color=colors[name], ls=line, label=name)
        # A few wild labels would otherwise squeeze all the rest against the axis.
        widest = max(np.quantile(each, 0.97) for each in errors.values())
        axes.set(xlabel=f"absolute error in {label}", ylabel="share of series within it")
        axes.set(xlim=(0, widest or 1), ylim=(0, 1.02))
        style.legend(axes)
        notes = [
            "A dot is a test series, and a perfect prediction lies on the line.",
            "Below, the higher a method's curve, the more of its errors are small.",
        ]
        figures = {"predictions": dots, "errors": sizes}
        yield Section("Predictions for the test series", notes, figures=figures)


@dataclasses.dataclass
class ClassAssessment(LabelAssessment):
    score_note = (
        "F1 is the mean over classes. Of two classes, AUPRC is that of the one whose curves are "
        "drawn. Higher is better, but for log_loss, brier and calibration_error."
    )
    higher_is_better = True

    def __post_init__(self) -> None:
        """`classes`, `codes` and `shares` have the one to find last, whatever the alphabet says."""
        table, classes = self.prepared.table, self.model.schema.classes
        is_named = len(classes) == 2 and isinstance(classes[0], str)
        is_reversed = is_named and np.mean(table.labels[table.is_labelled] == 0) < MINORITY_SHARE
        order = np.arange(len(classes))[:: -1 if is_reversed else 1]
        self.classes, self.codes = tuple(classes[x] for x in order), order[self.labels.astype(int)]
        self.shares = {name: x[:, order] for name, x in self.outputs.items()}
        self.scores = {name: score_classes(self.codes, x) for name, x in self.shares.items()}

    def measure(self) -> str:
        return "auroc" if "auroc" in self.scores["model"] else "accuracy"

    def predictions(self) -> pd.DataFrame:
        truth = pd.Index(self.classes)[self.codes]
        keys = self.prepared.table.keys(self.rows) | {"true_class": truth}
        return as_frame(self.model, keys, self.outputs["model"])

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        methods = {name: CaseScores.of_classes(self.codes, x) for name, x in self.shares.items()}
        return pd.DataFrame(self.prepared.table.keys(self.rows)), methods

    def cautions(self) -> list[str]:
        cautions, params = [], self.model.params
        if "additive" in params and "head" not in params and len(self.model.history):
            cautions.append("The network did not improve on the additive path, and is not used.")
        if len(np.unique(self.codes)) == 1:
            only = self.classes[self.codes[0]]
            cautions.append(
                f"The test rows hold only the class {only!r}, so F1, AUROC and AUPRC are left out."
            )
        return cautions

    def sections(self) -> Iterator[Section]:
        count, present = len(self.classes), np.unique(self.codes).tolist()
        counts, size = np.zeros((count, count), int), min(count, LARGEST_GRID)
        np.add.at(counts, (self.codes, self.shares["model"].argmax(axis=1)), 1)
        confusion, (axes,) = style.subplots(width=2.8 + 0.4 * size, height=2.2 + 0.3 * size)
        plots.plot_confusion(counts, self.classes, axes)
        notes, figures = [], {"confusion": confusion}
        if len(present) > 1:  # of two classes, the second tells all
            figures["curves"] = self._curves([1] if count == 2 else present[:MOST_CURVES])
        if len(present) > MOST_CURVES:
            notes.append(
                f"The curves are of the first {MOST_CURVES} classes. `wavets.plots.plot_roc` draws "
                "any other's, from the predictions of `wavets evaluate --out=FOLDER`."
            )
        yield Section("Classes of the test rows", notes, figures=figures)

    def _curves(self, shown: list[int]) -> Figure:
        """A row of charts for each class that is `shown`."""
        figure, grid = style.subplots(len(shown), 3)
        for row, code in enumerate(shown):
            (roc, precision, calibration), truth = grid[3 * row : 3 * row + 3], self.codes == code
            chances = {name: x[:, code] for name, x in self.shares.items() if name != "majority"}
            plots.plot_roc(truth, chances, roc)
            plots.plot_precision_recall(truth, chances, precision)
            plots.plot_calibration(truth, chances, calibration)
            for axes in (roc, precision):  # one legend serves the row
                axes.get_legend().remove()  # type: ignore[union-attr]
            style.title(roc, f"Class {style.texts(self.classes)[code]}")
        return figure


@dataclasses.dataclass
class StepAssessment(ClassAssessment):
    """It scores the model as a detector of changes too, by its alarm rule."""

    def __post_init__(self) -> None:
        super().__post_init__()
        table, settings = self.prepared.table, self.model.config.alarm
        self.rule: alarms.Rule = self.model.calibrated["alarm"]
        self.is_warning = isinstance(self.rule, alarms.RiskRule)
        self.episodes = alarms.Episodes(table, self.rule.quiet, settings.per, settings.tolerance)
        self.tested = self.prepared.rows("test") & (self.episodes.truth >= 0)
        self.detected = np.full(len(table.values), -1)  # so in the series that are not tested
        self.detected[self.followed] = self.rule.regimes(self.trace, table.position[self.followed])
        self.events = self.episodes.events(self.rule, self.detected, self.tested)
        self.event_scores = self.episodes.scores(self.events, self.tested)
        if self.is_warning:
            self.event_scores["threshold"] = self.rule.threshold
        self.scores["model"] |= self.event_scores

    def measure(self) -> str:
        is_rare = 1 - np.bincount(self.codes).max() / len(self.codes) < RARE_SHARE
        return super().measure() if is_rare or self.is_warning else "accuracy"

    def own_scores(self) -> Scores:
        return self.event_scores

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        def details(means: Scores) -> Scores:
            return {
                "sensitivity": means["caught"] / means["onsets"],
                "precision": means["caught"] / (means["caught"] + means["false"]),
                "false_alarm_rate": means["false"] / means["periods"],
            }

        table, (keys, methods) = self.prepared.table, super().case_scores()
        # Each row belongs to its series' next case, or else to the last.
        cases = pd.Series(range(len(self.rows)), self.rows + self.model.config.model.ahead)
        cases = cases.reindex(range(len(table.values))).groupby(table.series).bfill().ffill()
        counted = pd.DataFrame({"periods": self.episodes.periods * self.tested})
        for name in ("onsets", "caught", "false"):
            counted[name] = np.bincount(getattr(self.events, name), minlength=len(counted))
        sums = counted.groupby(cases).sum().reset_index(drop=True)
        return keys, methods | {"model": methods["model"]._replace(terms=sums, scores_of=details)}

    def cautions(self) -> list[str]:
        none = "The test rows hold no change of regime, so there is no delay or event F1."
        return super().cautions() + ([] if len(self.events.onsets) else [none])

    def panels(self) -> list[Panel]:
        changes = alarms.moves(self.prepared.table, self.rule, self.detected)
        return [outputs.with_changes(panel, changes) for panel in super().panels()]

    def sections(self) -> Iterator[Section]:
        yield from super().sections()
        if self.tested[self.episodes.onsets].any() and (self.is_warning or len(self.classes) == 2):
            yield self._trade()
        yield self._first_alarms() if self.is_warning else self._regimes()

    def _operating_points(self, method: str) -> pd.DataFrame:
        table, rows, shares = self.prepared.table, self.rows, self.outputs[method]
        if method == "model":
            rows, shares = self.followed, self.trace
        # A baseline's risk is of the labelled rows alone, and holds until the next.
        held = pd.DataFrame(shares, rows).reindex(range(len(table.values)))
        shares = held.groupby(table.series).ffill().fillna(0).to_numpy()
        return self.episodes.operating_points(shares, self.rule, self.tested)

    def _trade(self) -> Section:
        """Each method's operating points as curves, and some of the model's as a table."""
        points = {name: self._operating_points(name) for name in self.outputs if name != "majority"}
        own, period = points["model"], alarms.period_name(self.episodes.per)
        notes = [
            f"An event is caught if an alarm is on during it, or in the {self.episodes.tolerance} "
            f"steps before it. Other alarms are false, and are counted per {period}. The lead time "
            "is the median from an alarm to its event's first row.",
            "`change_points`, `stream` and `wavets predict --change_points` take any threshold.",
        ]
        threshold = self.rule.threshold
        is_own = (own["threshold"] == threshold) & self.is_warning
        if is_own.any():
            notes.insert(0, f"The model's own threshold, {threshold:g}, is the ringed point.")
        figure, grid = style.subplots(1, 3, sharex=True)
        labels = {
            "sensitivity": "share of events caught",
            "precision": "share of alarms that are true",
            "lead_time": "lead time" + _unit(own["lead_time"]),
        }
        for axes, (column, label) in zip(grid, labels.items(), strict=True):
            curves = {name: (x["false_alarms"], _plotted(x[column])) for name, x in points.items()}
            style.draw_lines(axes, curves)
            chosen = (each[is_own] for each in curves["model"])
            # Unclipped, it would count in the layout, which an empty line collapses.
            axes.plot(*chosen, "o", ms=9, mfc="none", c=style.INK, clip_on=False, in_layout=False)
            limits = None if column == "lead_time" else (0, 1.02)
            axes.set(xlabel=f"false alarms per {period}", ylabel=label, ylim=limits)
        least = own["false_alarms"][own["false_alarms"] > 0].min()
        grid[0].set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(least if least > 0 else 1)))
        grid[0].xaxis.set_major_formatter("{x:g}")
        grid[0].set_xlim(left=0)
        style.legend(grid[-1])
        is_listed = is_own | (own.index % -(-len(own) // LISTED_POINTS) == 0)
        listed = own[is_listed].set_index("threshold").rename("{:g}".format)
        return Section("Operating points", notes, listed, {"operating_points": figure})

    def _first_alarms(self) -> Section:
        """Each tested series that has an event or an alarm."""
        table, events = self.prepared.table, self.events
        raised = alarms.moves(table, self.rule, self.detected).index.to_numpy()
        raised = raised[self.tested[raised] & (self.detected[raised] != self.rule.quiet)]
        raised = np.union1d(raised, events.raised)  # one may be on since before the test
        each = {"first alarm": raised, "first event": events.onsets}
        firsts = {name: pd.Series(x).groupby(table.series[x]).min() for name, x in each.items()}
        rows = pd.DataFrame(firsts)
        rows["lead time"] = alarms.time_between(table, rows["first alarm"], rows["first event"])
        outcomes = [rows["first event"].isin(events.caught), rows["first event"].notna()]
        rows["outcome"] = np.select(outcomes, ["caught", "missed"], "false alarm")
        rows = rows.sort_values(["outcome", "lead time"], ascending=[True, False])
        rows = rows.sort_values("first event", key=pd.isna, kind="stable")

        quiet = len(np.unique(table.series[self.tested])) - len(rows)
        counts = rows["outcome"].value_counts(sort=False)
        tally = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items()) or "none"
        notes = [f"Series by their first event: {tally}. {quiet:,} had no event or alarm."]
        if len(rows) > LISTED_SERIES:
            notes += [f"{LISTED_SERIES:,} are listed. `wavets predict --change_points` gives all."]
        eventful, times = rows.dropna(subset="first event"), pd.Series(table.times.astype(str))
        figures = {"first_alarms": _lead_times(table, eventful)} if len(eventful) else {}
        listed = rows.assign(**{name: rows[name].map(times) for name in each})
        listed.index = table.ids[rows.index].rename(ID)
        return Section("First alarms", notes, listed.head(LISTED_SERIES), figures)

    def _regimes(self) -> Section:
        """The rule, its scores, and a few tested series: ones whose regime changes, if any does."""
        table, truth = self.prepared.table, self.episodes.truth
        owners = table.series[self.rows]
        changing = np.intersect1d(owners, table.series[alarms.change_rows(truth, table.position)])
        shown = (changing if len(changing) else np.unique(owners))[:EXAMPLES]
        figure, grid = style.subplots(len(shown), height=2.6)
        for axes, series in zip(grid, shown, strict=True):
            first = self.rows[owners == series][0]
            rows = slice(first, table.last_row[series] + 1)
            signal = table.signal(series).iloc[table.position[first] :]
            regimes = {"true": truth[rows], "detected": self.detected[rows]}
            plots.plot_regimes(signal, regimes, table.schema.classes, axes)
            style.series_title(axes, table.ids[series], table.ids)
        threshold, persistence, _ = self.model.calibrated["alarm"]
        steps = "1 step" if persistence == 1 else f"{persistence} steps"
        notes = [
            f"A change is reported once a class has had a probability of {threshold:g} or more for "
            f"{steps}. The false-alarm rate is per {alarms.period_name(self.episodes.per)}. Delays "
            "are medians; in time they are in the data's own unit, or in seconds for time stamps.",
            f"The figure has up to {EXAMPLES} series. Explore has the changes of all.",
        ]
        scores = pd.Series({name: style.number(x) for name, x in self.event_scores.items()})
        return Section("Change points", notes, scores.to_frame(), {"regimes": figure})


def _lead_times(table: Table, rows: pd.DataFrame) -> Figure:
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
