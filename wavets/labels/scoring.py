"""The test of a model of labels, beside that of simple baselines."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from wavets.evaluation import alarms, boosting
from wavets.evaluation.metrics import (
    CaseScores,
    Scores,
    score_classes,
    score_numbers,
)
from wavets.labels.outputs import Labels, Outputs, as_frame, label_panel, with_changes
from wavets.tables.frames import ID
from wavets.tables.scaling import Scaler
from wavets.tables.table import Table
from wavets.tasks.assessment import Assessment, Panel, Section
from wavets.tasks.driver import Rows

# Where all but this share of the steps have one class, accuracy favours never raising an alarm.
RARE_SHARE = 0.05
# The first of two named classes is the one to find if it has under this share of the labels.
MINORITY_SHARE = 1 / 3


def baseline_outputs(
    table: Table, training: Rows, labels: Labels, asked: Rows
) -> dict[str, Outputs]:
    """At the rows `asked`: the mean of the `training` rows' `labels`, and boosted trees."""
    classes, kept = len(table.schema.classes), boosting.sample_of(len(training))
    rows, describe = np.append(training[kept], asked), boosting.series_summaries
    if table.schema.labels_steps:  # a record, if most values are missing, and else a recording
        is_sparse = np.isnan(table.values).sum() > table.values.size / 2
        describe = boosting.record_statistics if is_sparse else boosting.rolling_statistics
    features = np.hstack([describe(table, rows), table.statics_at(rows)])
    known, unknown = np.split(features, [len(kept)])
    if classes:
        codes = labels.astype(int)
        shares = np.bincount(codes, minlength=classes) / len(codes)
        boosted = boosting.predict_classes(known, codes[kept], unknown, classes)
        return {"majority": np.tile(shares, (len(asked), 1)), "gradient_boosting": boosted}
    # The trees stop at an absolute tolerance, so labels in tiny units would stop them at once.
    scale = Scaler.of_outcome(labels[kept])
    boosted = scale.invert(boosting.predict_mean(known, scale.apply(labels[kept]), unknown))
    return {"mean": np.full((len(asked), 1), labels.mean()), "gradient_boosting": boosted[:, None]}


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
        rows, outputs = self.followed[is_tested], self.trace[is_tested]
        return [label_panel(self.model, self.prepared.table, rows, outputs)]


@dataclasses.dataclass
class NumberAssessment(LabelAssessment):
    score_note = (
        "RMSE and MAE are in the label's own unit, and lower is better. r2 is the share of the "
        "test labels' variance that is explained: 1 is perfect, and below 0 is worse than their "
        "own mean."
    )
    training_notes = ("Both are of the standardised label.",)

    def __post_init__(self) -> None:
        self.scores = {name: score_numbers(self.labels, x) for name, x in self.outputs.items()}

    def measure(self) -> str:
        return "mae" if self.model.config.train.loss == "mae" else "rmse"

    def predictions(self) -> pd.DataFrame:
        keys = {ID: self.prepared.table.keys(self.rows)[ID], "true_value": self.labels}
        return as_frame(self.model, keys, self.outputs["model"])

    def sections(self) -> Iterator[Section]:
        from wavets.labels.figures import number_section

        yield number_section(self.labels, self.outputs, str(self.model.schema.label))

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        def details(means: Scores) -> Scores:
            r2 = 1 - means["mse"] / (means["square"] - means["label"] ** 2)
            return {"rmse": means["mse"] ** 0.5, "r2": r2, "bias": means["bias"]}

        methods, labels = {}, self.labels
        for name, outputs in self.outputs.items():
            error = outputs[:, 0] - labels
            losses = pd.DataFrame({"mae": np.abs(error), "mse": error**2})
            terms = losses.assign(label=labels, square=labels**2, bias=error)
            methods[name] = CaseScores(losses, terms=terms, scores_of=details)
        return pd.DataFrame(self.prepared.table.keys(self.rows)), methods

    def cautions(self) -> list[str]:
        if "r2" in self.scores["model"]:
            return []
        return [f"Every test series has the label {self.labels[0]:g}, so r2 is left out."]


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

    def sections(self) -> Iterator[Section]:
        from wavets.labels.figures import class_section

        yield class_section(self.codes, self.shares, self.classes)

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
        cautions = super().cautions()
        if not len(self.events.onsets):
            cautions.append(
                "The test rows hold no change of regime, so there is no delay or event F1."
            )
        return cautions

    def panels(self) -> list[Panel]:
        changes = alarms.moves(self.prepared.table, self.rule, self.detected)
        return [with_changes(panel, changes) for panel in super().panels()]

    def sections(self) -> Iterator[Section]:
        from wavets.labels import figures

        yield from super().sections()
        table, has_events = self.prepared.table, self.tested[self.episodes.onsets].any()
        if has_events and (self.is_warning or len(table.schema.classes) == 2):
            points = {x: self.operating_points(x) for x in self.outputs if x != "majority"}
            yield figures.trade_section(points, self.rule, self.episodes)
        if self.is_warning:
            raised = alarms.moves(table, self.rule, self.detected).index.to_numpy()
            raised = raised[self.tested[raised] & (self.detected[raised] != self.rule.quiet)]
            yield figures.first_alarm_section(table, self.tested, raised, self.events)
        else:
            yield figures.regime_section(
                self.model, table, self.rows, self.detected, self.event_scores
            )

    def operating_points(self, method: str) -> pd.DataFrame:
        table, rows, outputs = self.prepared.table, self.rows, self.outputs[method]
        if method == "model":
            rows, outputs = self.followed, self.trace
        # A baseline's risk is of the labelled rows alone, and holds until the next.
        held = pd.DataFrame(outputs, rows).reindex(range(len(table.values)))
        shares = held.groupby(table.series).ffill().fillna(0).to_numpy()
        return self.episodes.operating_points(shares, self.rule, self.tested)
