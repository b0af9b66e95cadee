"""Hide some of the test rows' values, and score how well each method restores them."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from wavets.errors import WavetsError
from wavets.evaluation.bootstrap import CaseScores
from wavets.evaluation.intervals import check_levels
from wavets.evaluation.metrics import standard_deviations, value_losses
from wavets.impute import baselines as interpolation
from wavets.impute import filling
from wavets.impute.gaps import filled_frame
from wavets.tables.frames import ID, TIME
from wavets.tables.splits import Prepared
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.fitted import Fitted

if TYPE_CHECKING:
    from wavets.plots.page import Section

# The usual share in the literature (Cao et al., 2018; Du et al., 2023).
HIDDEN_SHARE = 0.1


@dataclasses.dataclass
class ImputationAssessment(Assessment):
    filled: pd.DataFrame  # the tested series, with the truth `y` of each hidden value
    losses: dict[str, pd.DataFrame]  # by method, with a row for each hidden value

    score_note = (
        "A random tenth of the test values is hidden. Errors are in standard deviations of each "
        "signal, and coverage in percent. Lower errors are better."
    )

    def measure(self) -> str:
        return "scaled_mae"

    def predictions(self) -> pd.DataFrame:
        return self.filled.dropna(subset="y").drop(columns="observed").reset_index(drop=True)

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        methods = {name: CaseScores(losses) for name, losses in self.losses.items()}
        return self.predictions()[[ID, TIME]], methods

    def panels(self) -> list[Panel]:
        return []

    def sections(self) -> Iterator["Section"]:
        from wavets.plots.forecasts import gaps_figure
        from wavets.plots.page import Section

        yield Section("Filled gaps", figures={"gaps": gaps_figure(self.filled)})
        names = self.predictions()["variable"]
        errors = {k: x["scaled_mae"].groupby(names).mean() for k, x in self.losses.items()}
        yield Section("Scaled MAE by signal", table=pd.DataFrame(errors))


def score_imputations(
    model: Fitted, prepared: Prepared, config: ConfigDict, baselines: bool
) -> ImputationAssessment:
    """The arguments are those of `Task.assess`."""
    whole, is_tested = prepared.table, prepared.split.validation_stop < prepared.table.lengths
    table = whole.head(np.where(is_tested, whole.lengths, 0))
    training = prepared.without_test().table if not prepared.rows("test").all() else whole
    may_hide = ~np.isnan(table.targets) & prepared.rows("test")[is_tested[whole.series], None]
    is_learned = np.isfinite(model.scaler.center[: may_hide.shape[1]])
    is_hidden = hidden_values(may_hide & is_learned, table.series)
    truth, values = np.where(is_hidden, table.targets, np.nan), table.values.copy()
    values[:, : truth.shape[1]][is_hidden] = np.nan
    table = dataclasses.replace(table, values=values)

    filled = {"model": filling.fill(model, table, check_levels(config.report.level))}
    if baselines:
        # With no training rows, the baselines must not learn from the hidden values either.
        known = table if training is whole else training
        rivals = interpolation.baselines(known, table, is_hidden, config.report.baselines)
        filled |= {name: {"value": x} for name, x in rivals.items()}
    frame = filled_frame(table, filled["model"]).assign(y=truth.ravel())
    keys = frame.loc[is_hidden.ravel(), [ID, TIME, "variable", "y"]].reset_index(drop=True)
    deviations, losses = standard_deviations(training), {}
    for method, columns in filled.items():
        rows = keys.assign(**{name: x[is_hidden] for name, x in columns.items()})
        losses[method] = value_losses(rows, "value", deviations)
    scores = {method: own.mean().to_dict() for method, own in losses.items()}
    return ImputationAssessment(model, prepared, scores, frame, losses)


def hidden_values(
    may_hide: Bool[np.ndarray, "rows targets"], series: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, "rows targets"]:
    """Which of those values a test hides: a share of each series', and the same in every run."""
    rows, targets = np.nonzero(may_hide)
    if not len(rows):
        raise WavetsError("The test rows have no observed value to hide and score.")
    draws = pd.Series(np.random.default_rng(0).random(len(rows))).groupby(series[rows])
    is_hidden = np.zeros_like(may_hide)
    is_hidden[rows, targets] = draws.rank() <= (
        HIDDEN_SHARE * draws.transform("size")
    ).round().clip(1)
    return is_hidden
