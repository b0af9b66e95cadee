"""Score predicted numbers beside those of simple regressors."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wavets.evaluation import boosting
from wavets.evaluation.bootstrap import CaseScores
from wavets.evaluation.metrics import Scores
from wavets.labels.cases import Baseline, Cases, Outputs
from wavets.labels.panels import label_panel
from wavets.labels.regress_readout import Number
from wavets.labels.scopes import Labels
from wavets.tables.frames import ID
from wavets.tables.scaling import Scaler
from wavets.tables.table import Table
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.driver import Rows

if TYPE_CHECKING:
    from wavets.plots.page import Section


@dataclasses.dataclass
class NumberAssessment(Assessment):
    cases: Cases

    score_note = (
        "RMSE and MAE are in the label's own unit, and lower is better. r2 is the share of the "
        "test labels' variance that is explained: 1 is perfect, and below 0 is worse than their "
        "own mean."
    )
    training_notes = ("Both are of the standardised label.",)

    def measure(self) -> str:
        return "mae" if self.model.config.train.loss == "mae" else "rmse"

    def predictions(self) -> pd.DataFrame:
        table, cases = self.prepared.table, self.cases
        ids = table.ids[table.series[cases.rows]]
        guesses = cases.predictions["model"][:, 0]
        return pd.DataFrame({ID: ids, "true_value": cases.labels, "prediction": guesses})

    def sections(self) -> Iterator["Section"]:
        from wavets.labels.regress_figures import number_section

        yield number_section(self.cases, str(self.model.schema.label))

    def panels(self) -> list[Panel]:
        table, cases = self.prepared.table, self.cases
        return [label_panel(self.model, Number(), table, cases.followed, cases.trace)]

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        errors = {name: x[:, 0] - self.cases.labels for name, x in self.cases.predictions.items()}
        return pd.DataFrame(self.prepared.table.keys(self.cases.rows)), {
            name: CaseScores(pd.DataFrame({"mae": np.abs(error), "mse": error**2}))
            for name, error in errors.items()
        }

    def cautions(self) -> list[str]:
        if "r2" in self.scores["model"]:
            return []
        return [f"Every test series has the label {self.cases.labels[0]:g}, so r2 is left out."]


def score_numbers(labels: Labels, guesses: Labels) -> Scores:
    """`rmse`, `mse`, `mae` and, if the labels vary, `r2`."""
    errors = guesses - labels
    mse = float(np.mean(errors**2))
    scores = {"rmse": mse**0.5, "mse": mse, "mae": float(np.abs(errors).mean())}
    if labels.min() < labels.max():
        scores["r2"] = 1 - mse / float(labels.var())
    return scores


def mean(
    table: Table, describe: boosting.Describe, training: Rows, labels: Labels, asked: Rows
) -> Outputs:
    """The mean training label, whatever the features."""
    return np.full((len(asked), 1), labels.mean())


def gradient_boosting(
    table: Table, describe: boosting.Describe, training: Rows, labels: Labels, asked: Rows
) -> Outputs:
    """scikit-learn's boosted trees, on the squared error."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    kept = boosting.training_sample(len(training))
    known, unknown = boosting.features_for(table, describe, training[kept], asked)
    trees = HistGradientBoostingRegressor(**boosting.tree_settings(len(kept)))
    # The trees stop at an absolute tolerance, so labels in tiny units would stop them at once.
    scale = Scaler.of_outcome(labels[kept])
    trees.fit(known, scale.apply(labels[kept]))
    return scale.invert(trees.predict(unknown))[:, None]


BASELINES: dict[str, Baseline] = {"mean": mean, "gradient_boosting": gradient_boosting}
