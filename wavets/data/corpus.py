"""A table as the arrays that networks read."""

import jax
import numpy as np
import pandas as pd

from wavets.data.scaling import Scaler
from wavets.data.table import Table
from wavets.training.batches import Corpus


def to_corpus(table: Table, scaler: Scaler) -> Corpus:
    """Standardised values, each series measured from its first so that float32 resolves it."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    values = scaler.apply(table.values)
    origin = pd.DataFrame(values).groupby(table.series).first().fillna(0).to_numpy(dtype)
    no_steps, no_statics = np.zeros((len(values), 0), dtype), np.zeros((len(origin), 0), dtype)
    fields = {
        "dense": (values - origin[table.series]).astype(dtype),
        "observed": ~np.isnan(values),
        "sparse": no_steps,
        "present": no_steps.astype(bool),
        "delta": no_steps,
        "origin": origin,
        "static_dense": no_statics,
        "static_delta": no_statics,
    }
    return Corpus(fields, table.first_row.astype(np.int32))
