"""Simple forecasters that a model has to beat."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.data.schema import Schema
from wavets.data.table import Table
from wavets.evaluation.forecaster import Forecaster


@dataclasses.dataclass
class Naive(Forecaster):
    """The last value observed."""

    schema: Schema

    def predict_rows(
        self, table: Table, starts: Int[np.ndarray, " series"]
    ) -> Float64[np.ndarray, "rows targets"]:
        return pd.DataFrame(table.values).groupby(table.series).ffill().to_numpy()
