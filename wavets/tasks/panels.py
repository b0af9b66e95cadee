"""What the report to explore asks of a task: all its predictions, and how to explain any one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.tables.table import Table
from wavets.tasks.attribution import AttributionTarget
from wavets.tasks.fitted import Fitted


class Query(NamedTuple):
    """How to explain one prediction.

    Attributes:
        read: the rows that it was made from, counted from the start of its series.
        attribution: the number that is explained.
        ahead: how many rows after those may hold values that are known in advance.
    """

    read: range
    attribution: AttributionTarget
    ahead: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """One kind of prediction, for all the series of a table. The report decides what has room.

    Attributes:
        model: that made them.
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
        chart_title: of that chart.
        is_marked: for all or for each, whether it is an event, and so is drawn as a vertical line.
        importance: of each. It orders the series, and says which prediction opens one and which
            get influence first. 0 is for one that another panel has too, and shows better.
        unitless: the columns of numbers that are not in the unit of `variable`.
        none_title: for a series with no prediction. Without it, such a series is not listed.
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
