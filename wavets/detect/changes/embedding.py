"""The online network's state after each series."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.detect.changes.network import ChangeNetwork
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import PIECE_ROWS
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus


@dataclasses.dataclass(frozen=True)
class ChangeState(driver.Predictor):
    """It answers at a series' last row, with the state of each signal's GRU."""

    network: ChangeNetwork

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        return driver.round_up(rows, PIECE_ROWS[2:])

    def start(self, params: Params, batch: Sequences) -> Any:
        return self.network.start(params, batch)

    def encode(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state = _advance(self.network, params, batch, state or self.start(params, batch))
        return state, self.network.embedding(state)

    def decode(self, params: Params, encoding: Any, steps: driver.Steps, later: Any) -> Any:
        return np.asarray(encoding).reshape(len(steps), 1, -1)


def states(model: Fitted, table: Table) -> pd.DataFrame:
    """See `Model.embed`."""
    params, names = model.params[PRETRAINED], model.schema.targets
    network, corpus = ChangeNetwork.of(params, is_online=True), to_corpus(table, model.scaler)
    prefixes = [f"{name}_" for name in names] if len(names) > 1 else [""]
    columns = [f"{prefix}state_{unit}" for prefix in prefixes for unit in range(network.units)]
    found = driver.at_rows(ChangeState(network), params, corpus, table.last_row)
    return pd.DataFrame(found, columns=columns)


@functools.partial(jax.jit, static_argnums=0)
def _advance(network: ChangeNetwork, params: Params, batch: Sequences, state: Any) -> Any:
    return network.apply(params, batch, state)[0]
