"""From the outputs of a network that predicts labels to what the user sees."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64

from wavets.cells.base import Params
from wavets.networks import Output
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import Ensemble
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus


class Readout(abc.ABC):
    """One for each kind of label. Batches, streams and influence all go through it."""

    @abc.abstractmethod
    def pool(self, output: Output) -> Float[Array, "series steps outputs"]:
        """The ensemble's outputs, from its members'."""

    @abc.abstractmethod
    def columns(self, model: Fitted) -> Sequence[Any]:
        """The name of each output."""

    @abc.abstractmethod
    def prediction(self, model: Fitted, outputs: Float64[np.ndarray, "cases outputs"]) -> Any:
        """The one best guess for each case, from outputs in the user's units."""

    @abc.abstractmethod
    def choose(self, model: Fitted, target: Any) -> tuple[int, str]:
        """The number and a description of the output that `Model.influence` calls `target`."""

    @abc.abstractmethod
    def describe(
        self,
        model: Fitted,
        outputs: Float64[np.ndarray, "cases outputs"],
        labels: Float64[np.ndarray, " cases"],
    ) -> tuple[list[str], pd.DataFrame, pd.DataFrame]:
        """For a report: each case's title, its outputs, and its label, which may be NaN."""

    @abc.abstractmethod
    def of_scores(self, scores: Float[Array, "series steps outputs"]) -> Any:
        """A member's prediction, from the outputs of a linear head."""

    def in_user_units(self, model: Fitted, outputs: Any, xp: Any = np) -> Any:
        """Of what `pool` gives. `xp` is `numpy`, or `jax.numpy` for gradients."""
        return outputs

    def gain(self, model: Fitted, converted: np.ndarray) -> np.ndarray:
        """The derivative of `in_user_units`, where it gave `converted`."""
        return np.ones_like(converted)

    def at_rows(
        self, model: Fitted, table: Table, rows: driver.Rows
    ) -> Float64[np.ndarray, "rows outputs"]:
        """The outputs at the table's sorted `rows`, in the user's units."""
        pooled = model.at_rows(table, rows, self.pool).astype(np.float64)
        return driver.require_finite(self.in_user_units(model, pooled), table, rows)

    def after_rows(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        """The outputs after the first `rows` of one series; a scalar if there is one output."""
        pooled = _last_outputs(Ensemble(model.network, self.pool), rows, model.params, corpus)
        outputs = self.in_user_units(model, pooled, jnp)
        return outputs[0] if len(outputs) == 1 else outputs

    def frame(
        self,
        model: Fitted,
        keys: dict[str, pd.Index],
        outputs: Float64[np.ndarray, "cases outputs"],
    ) -> pd.DataFrame:
        """`keys`, and then a column for each output."""
        return pd.DataFrame(keys).join(pd.DataFrame(outputs, columns=list(self.columns(model))))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _last_outputs(
    ensemble: Ensemble, rows: int, params: Params, corpus: Corpus
) -> Float[Array, " outputs"]:
    lengths = jnp.full(1, rows, jnp.int32)
    return driver.over_series(ensemble, params, corpus, lengths, driver.Extent(rows))[0]
