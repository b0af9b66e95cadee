"""What a report asks of a task: a model's test, beside the task's baselines."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from wavets.evaluation.bootstrap import CaseScores
from wavets.evaluation.metrics import Scores
from wavets.tables.splits import Prepared
from wavets.tasks.fitted import Fitted
from wavets.tasks.panels import Panel

if TYPE_CHECKING:
    from wavets.plots.page import Section

# An error that is lower by less than this share is the same but for rounding.
TIE = 1e-6


@dataclasses.dataclass
class Assessment(abc.ABC):
    """
    Attributes:
        model: the model that was tested.
        prepared: the data, with its test rows.
        scores: by method, of which `model` is one, and then by name.
    """

    model: Fitted
    prepared: Prepared
    scores: dict[str, Scores]

    # How to read the scores, and how to read the learning curves.
    score_note: ClassVar[str]
    training_notes: ClassVar[tuple[str, ...]] = ()
    higher_is_better: ClassVar[bool] = False

    @abc.abstractmethod
    def measure(self) -> str:
        """The name of the score by which the model is held against its baselines."""

    @abc.abstractmethod
    def predictions(self) -> pd.DataFrame:
        """The model's predictions for the test rows, beside the truth."""

    @abc.abstractmethod
    def sections(self) -> Iterator["Section"]:
        """The task's own part of the report. Import matplotlib only here."""

    @abc.abstractmethod
    def panels(self) -> list[Panel]:
        """The predictions for all the test rows, to explore."""

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        """Each case's `unique_id` and `ds`, and how each method did on it, for resampling."""
        raise NotImplementedError("The test of a task that trains must score each of its cases.")

    def cautions(self) -> list[str]:
        """What a reader must know of the test rows before she reads any score."""
        return []

    def own_scores(self) -> Scores:
        """The model's scores that no baseline can have, which are shown apart from the table."""
        return {}

    def score_table(self) -> pd.DataFrame:
        """A row for each method."""
        table = pd.DataFrame.from_dict(self.scores, orient="index")
        return table.drop(columns=list(self.own_scores()))

    def contest(self) -> pd.Series:
        """Each method's `measure`, on the cases that all of them were scored on."""
        return self.score_table()[self.measure()]

    def winners(self) -> pd.Series:
        """The baselines that beat the model by `measure`, with their scores, the best first."""
        scores = self.contest()
        if self.higher_is_better:
            return scores[scores > scores["model"]].sort_values(ascending=False)
        return scores[scores < scores["model"] * (1 - TIE)].sort_values()
