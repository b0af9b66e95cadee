"""Score class probabilities beside those of simple classifiers."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.evaluation import boosting
from wavets.evaluation.bootstrap import CaseScores
from wavets.evaluation.metrics import Scores, class_losses, score_classes
from wavets.labels.cases import Baseline, Cases, Outputs
from wavets.labels.classify_readout import PROBABILITIES
from wavets.labels.panels import label_panel
from wavets.labels.scopes import Labels
from wavets.tables.table import Table
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.driver import Rows

if TYPE_CHECKING:
    from wavets.plots.page import Section

# The trees hold cases back to stop early only if every class has this many.
RAREST_TO_STOP_EARLY = 20


@dataclasses.dataclass
class ClassAssessment(Assessment):
    cases: Cases

    score_note = (
        "F1 is the mean over classes. Higher is better, but for log_loss, brier and "
        "calibration_error."
    )
    higher_is_better = True

    @property
    def codes(self) -> Int[np.ndarray, " cases"]:
        """The true class of each case, by its number."""
        return self.cases.labels.astype(int)

    def measure(self) -> str:
        return "auroc" if "auroc" in self.scores["model"] else "accuracy"

    def predictions(self) -> pd.DataFrame:
        classes = pd.Index(self.model.schema.classes)
        keys = self.prepared.table.keys(self.cases.rows) | {"true_class": classes[self.codes]}
        return PROBABILITIES.frame(self.model, keys, self.cases.predictions["model"])

    def sections(self) -> Iterator["Section"]:
        from wavets.labels.classify_figures import class_section

        yield class_section(self.codes, self.cases.predictions, self.model.schema.classes)

    def panels(self) -> list[Panel]:
        table, cases = self.prepared.table, self.cases
        is_tested = self.prepared.rows("test")[cases.followed] | np.isin(cases.followed, cases.rows)
        rows, outputs = cases.followed[is_tested], cases.trace[is_tested]
        return [label_panel(self.model, PROBABILITIES, table, rows, outputs)]

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        truth = self.codes[:, None] == np.arange(len(self.model.schema.classes))
        return pd.DataFrame(self.prepared.table.keys(self.cases.rows)), {
            name: CaseScores(class_losses(truth, shares), truth, shares)
            for name, shares in self.cases.predictions.items()
        }

    def cautions(self) -> list[str]:
        cautions, params = [], self.model.params
        if "additive" in params and "head" not in params and len(self.model.history):
            cautions.append("The network did not improve on the additive path, and is not used.")
        if len(np.unique(self.codes)) == 1:
            only = self.model.schema.classes[self.codes[0]]
            cautions.append(
                f"The test rows hold only the class {only!r}, so F1, AUROC and AUPRC are left out."
            )
        return cautions


def score_methods(cases: Cases) -> dict[str, Scores]:
    codes = cases.labels.astype(int)
    return {name: score_classes(codes, shares) for name, shares in cases.predictions.items()}


def majority(
    table: Table, describe: boosting.Describe, training: Rows, labels: Labels, asked: Rows
) -> Outputs:
    """The share of each class in training, whatever the features."""
    counts = np.bincount(labels.astype(int), minlength=len(table.schema.classes))
    return np.tile(counts / len(labels), (len(asked), 1))


def gradient_boosting(
    table: Table, describe: boosting.Describe, training: Rows, labels: Labels, asked: Rows
) -> Outputs:
    """scikit-learn's boosted trees."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    kept = boosting.training_sample(len(training))
    codes = labels[kept].astype(int)
    known, unknown = boosting.features_for(table, describe, training[kept], asked)
    rarest = int(np.unique(codes, return_counts=True)[1].min())
    settings = boosting.tree_settings(len(kept), rarest >= RAREST_TO_STOP_EARLY)
    trees = HistGradientBoostingClassifier(**settings).fit(known, codes)
    probabilities = np.zeros((len(asked), len(table.schema.classes)))
    probabilities[:, trees.classes_] = trees.predict_proba(unknown)
    return probabilities


BASELINES: dict[str, Baseline] = {"majority": majority, "gradient_boosting": gradient_boosting}
