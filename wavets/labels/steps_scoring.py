"""Score step labels as classes, and their alarms as events."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from wavets.evaluation import alarms
from wavets.evaluation.metrics import Scores
from wavets.labels.cases import Cases
from wavets.labels.classify_scoring import ClassAssessment, score_methods
from wavets.labels.steps_panels import with_changes
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Panel
from wavets.tasks.fitted import Fitted

if TYPE_CHECKING:
    from wavets.plots.page import Section

# Where all but this share of the steps have one class, accuracy favours never raising an alarm.
RARE_SHARE = 0.05


@dataclasses.dataclass
class StepAssessment(ClassAssessment):
    detected: alarms.Regimes  # by the alarm rule; -1 in the series that are not tested

    def measure(self) -> str:
        is_rare = 0 < 1 - np.bincount(self.codes).max() / len(self.codes) < RARE_SHARE
        return "auroc" if is_rare else "accuracy"

    def own_scores(self) -> Scores:
        scores = self.scores["model"]
        return {name: scores[name] for name in alarms.EVENT_SCORES if name in scores}

    def cautions(self) -> list[str]:
        cautions = super().cautions()
        if self.scores["model"]["changes"] == 0:
            cautions.append(
                "The test rows hold no change of regime, so there is no delay or event F1."
            )
        return cautions

    def panels(self) -> list[Panel]:
        return [with_changes(panel, self.detected) for panel in super().panels()]

    def sections(self) -> Iterator["Section"]:
        from wavets.labels.steps_figures import regime_section

        yield from super().sections()
        table, rows = self.prepared.table, self.cases.rows
        yield regime_section(self.model, table, rows, self.detected, self.own_scores())


def score_steps(model: Fitted, prepared: Prepared, cases: Cases) -> StepAssessment:
    """Every method's scores as a classifier, and the model's as a detector of changes too."""
    table, settings = prepared.table, model.config.alarm
    detected = np.full(len(table.values), -1)
    rule = model.calibrated["alarm"]
    detected[cases.followed] = rule.regimes(cases.trace, table.position[cases.followed])
    scores = score_methods(cases)
    scores["model"] |= alarms.score_events(
        table, detected, prepared.rows("test"), settings.tolerance, settings.per
    )
    return StepAssessment(model, prepared, scores, cases, detected)
