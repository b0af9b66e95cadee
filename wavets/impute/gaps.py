"""Filled gaps as a frame, whichever model filled them."""

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import listing, warn
from wavets.evaluation.forecaster import long_frame
from wavets.tables.table import Table

Values = Float64[np.ndarray, "rows targets"]
# `value`, and the bounds of any intervals.
Filled = dict[str, Values]


def filled_frame(table: Table, filled: Filled) -> pd.DataFrame:
    """See `Model.impute`. An observed value stays as it is, and is its own bounds."""
    observed, names = ~np.isnan(table.targets), table.schema.targets
    columns = {name: np.where(observed, table.targets, x) for name, x in filled.items()}
    is_left = np.isnan(columns["value"])
    if is_left.any():
        ids = table.ids[np.unique(table.series[is_left.any(axis=1)])]
        warn(
            f"There is nothing to fill {listing(np.array(names)[is_left.any(axis=0)])} from in "
            f"series {listing(ids, 3)}, so it stays missing."
        )
    ordered = {"value": columns.pop("value"), "observed": observed} | columns
    return long_frame(table.keys(slice(None)), names, **ordered)
