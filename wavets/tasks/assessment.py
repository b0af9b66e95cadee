"""What a report asks of a task: a model's test, beside the task's baselines."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.evaluation.metrics import CaseScores, Scores
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.attribution import AttributionTarget
from wavets.tasks.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An error that is lower by less than this share is the same but for rounding.
TIE = 1e-6


class Query(NamedTuple):
    """How to explain one prediction."""

    read: range  # the rows that it was made from, counted from the start of its series
    attribution: AttributionTarget
    ahead: int = 0  # how many rows after those may hold values that are known in advance


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """One kind of prediction, for all the series of a table. The report decides what has room.

    Attributes:
        table: the series, with any rows that are forecast.
        predictions: indexed by their rows of the table, in order. The columns are listed as they
            are named, and may hold numbers or text.
        titles: a few words that say what is predicted, for all or for each.
        query: for the prediction of this number. Without it, none has influence.
        influence_remedy: how to get the influence of one that the page has none for.
        noun: what one of them is called.
        variable: the feature that they are about, if any. Each such feature has its own panel.
        overlay: lines to draw over that feature, indexed by row. `lo-X` and `hi-X` make a band.
        chart: lines for a chart of their own, indexed by row.
        is_marked: for all or for each, whether it is an event, and so is drawn as a vertical line.
        importance: of each. It orders the series, and says which prediction opens one and which
            get influence first. 0 is for one that another panel has too, and shows better.
        unitless: the columns of numbers that are not in the unit of `variable`.
        none_title: for a series with no prediction. Without it, such a series is not listed.
        fewest_values: of `variable` that a series needs, for `none_title` to be true of it.
        notes: for the reader, such as what the panel leaves out and how to get that.
    """

    model: Fitted
    table: Table
    predictions: pd.DataFrame
    titles: str | Sequence[str]
    query: Callable[[int], Query] | None = None
    influence_remedy: str = "`wavets influence --series=ID --at=ROW` explains any one."
    noun: str = "prediction"
    variable: str | None = None
    overlay: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    chart: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    chart_title: str = ""
    is_marked: bool | Bool[np.ndarray, " predictions"] = False
    importance: float | Float64[np.ndarray, " predictions"] = 1.0
    unitless: tuple[str, ...] = ()
    none_title: str = ""
    notes: tuple[str, ...] = ()
    fewest_values: int = 0


@dataclasses.dataclass
class Section:
    """All text is shown as text. The keys of `figures` are ours, and become file names.

    In a note, `backticks` mark code. `explorer` is what `explorer.within_page` gives.
    One section of a page may have it.
    """

    title: str
    notes: Sequence[str] = ()
    table: pd.DataFrame | None = None
    figures: dict[str, "Figure"] = dataclasses.field(default_factory=dict)
    explorer: dict[str, Any] | None = None


@dataclasses.dataclass
class Assessment(abc.ABC):
    """A model's test, on the test rows of `prepared`."""

    model: Fitted
    prepared: Prepared
    scores: dict[str, Scores]  # by method, of which `model` is one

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
    def sections(self) -> Iterator[Section]:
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
