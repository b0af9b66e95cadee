"""What a label column looks like, which tells the task that it is meant for."""

import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from wavets.tables import frames
from wavets.tables.frames import LABEL
from wavets.tables.roles import MAX_CATEGORIES, Roles

# Up to this many distinct numbers may always be classes.
FEW_VALUES = 20
# Numbers are a quantity if at least this share of their distinct values occur only once.
LONE_SHARE = 0.2


def label_column(found: Roles) -> str | None:
    return frames.match_column(found.tidy.frame, found.settings["label"] or LABEL)


def series_labels(found: Roles) -> pd.Series | None:
    """The label of each series that has one. None if the label changes, or there is none."""
    name = label_column(found)
    if name is None:
        return None
    groups = found.tidy.column(name).groupby(found.tidy.series)
    if groups.nunique().max() > 1:
        return None
    return groups.first().dropna()


def is_quantity(labels: pd.Series, found: Roles) -> bool:
    """Whether the series' labels measure something, and do not name classes."""
    if labels.name in found.categorical or is_bool_dtype(labels) or not is_numeric_dtype(labels):
        return False
    counts = labels.value_counts()
    if len(counts) <= FEW_VALUES:
        return False
    has_fractions = (labels % 1 != 0).any()
    return bool(has_fractions or len(counts) > MAX_CATEGORIES or (counts == 1).mean() >= LONE_SHARE)
