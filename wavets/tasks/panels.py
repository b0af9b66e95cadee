"""What the report to explore asks of a task: a few series, and predictions to point at."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.tables.table import Table
from wavets.tasks.attribution import AttributionTarget

MOST_PANELS = 24
# A prediction that rests on the recent past is explained from this many rows.
READ_STEPS = 1024


class Highlight(NamedTuple):
    """One prediction. Rows are counted in its panel's table.

    Attributes:
        row: where it is drawn.
        read: the rows from which it is explained.
        attribution: the number that is explained.
        title: a few words that say what is predicted.
        facts: to list beside it.
    """

    row: int
    read: range
    attribution: AttributionTarget
    title: str
    facts: dict[str, Any]


class Panel(NamedTuple):
    """One series.

    Attributes:
        table: the series.
        highlights: in order of time. There is at least one.
        opening: the number of the one that is shown first.
        overlay: lines to draw over the explained signal, indexed by row. A column `lo-X` and a
            column `hi-X` make a band.
        chart: lines for a chart of their own, indexed by row.
        chart_title: of that chart.
    """

    table: Table
    highlights: list[Highlight]
    opening: int = 0
    overlay: pd.DataFrame = pd.DataFrame()
    chart: pd.DataFrame = pd.DataFrame()
    chart_title: str = ""


def evenly(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    """Up to `most` of the numbers below `count`, with the first and the last.

    >>> evenly(10, 4).tolist(), evenly(2, 4).tolist()
    ([0, 3, 6, 9], [0, 1])
    """
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
