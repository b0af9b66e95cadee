"""What influence asks of a task: one output, as a function that JAX can differentiate."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus

# A row takes as long as a cell of this many units does, however small the model is.
LEAST_WORK_A_ROW = 64


class Case(NamedTuple):
    """The arrays behind one prediction for each series."""

    params: Any  # what `AttributionTarget.params` gives
    corpus: Corpus
    lengths: Int[np.ndarray | Array, " series"]  # the rows of each series that are seen
    output: Int[np.ndarray | Array, "..."]  # the attribution target's, or one for each series
    step: Int[np.ndarray | Array, ""]


@dataclasses.dataclass(frozen=True, kw_only=True)
class AttributionTarget(abc.ABC):
    """It is a static argument of jit, so its fields must be hashable.

    Its answers may be in any unit that `in_user_units` converts. `width` is the number of rows
    to read of each series, padding included.

    Attributes:
        output: the number of the output, such as a target or a class.
        description: what it is, to end the sentence "How each value bears on".
        signal: the feature whose own future it is, if any. Figures draw that one.
        step: how far ahead it looks, if it is a forecast.
        levels: the names of the wavelet levels that the model reads, if any. With a `signal`,
            `by_level` splits it into them.
        has_matrix: whether `at_latest_rows` can be computed.
        is_stepwise: whether the predictions before a series' end are worth drawing.
        is_local: whether it rests mostly on the last rows, so that figures may leave out the rest.
        is_sharp: whether it rests on single values, as on a lag, and not on stretches.
        is_probability: whether it is a class's, whose `decision` is its log-odds.
    """

    output: int
    description: str
    signal: str | None = None
    step: int = 1
    levels: tuple[str, ...] = ()
    has_matrix: bool = True
    is_stepwise: bool = True
    is_local: bool = True
    is_sharp: bool = False
    is_probability: bool = False

    @property
    def program(self) -> Self:
        """All that decides the compiled program, which takes the output and the step as data."""
        return dataclasses.replace(self, output=0, step=1, description="", signal=None)

    def params(self, model: Fitted, corpus: Corpus, lengths: Int[np.ndarray, " series"]) -> Any:
        """The arrays that its answers read, after the first `lengths` rows of these series."""
        return model.params

    def for_series(self, table: Table, seen: Int[np.ndarray, " series"]) -> Self:
        """Itself, told the data, from which it may find that the older rows cannot matter."""
        return self

    def context(
        self, table: Table, seen: Int[np.ndarray, " series"], future: pd.DataFrame | None
    ) -> Table:
        """`table`, with any later rows that a prediction after `seen` of its rows also reads."""
        return table

    def decision(
        self, model: Fitted, table: Table, seen: Int[np.ndarray, " series"]
    ) -> tuple[Self, Int[np.ndarray, " series"] | None]:
        """What importance explains in its place, and each series' output if they may differ."""
        return self, None

    @abc.abstractmethod
    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        """The answer after the rows that are seen."""

    def at_latest_rows(self, case: Case, width: int, count: int) -> Float[Array, "series count"]:
        """The answer after each of the last `count` rows that are seen."""
        raise NotImplementedError("A target that has a matrix must answer at every row.")

    def by_level(self, case: Case, width: int) -> Float[Array, "series parts"]:
        """The last answer, then each level's share of it, then each level's learned share."""
        raise NotImplementedError("An attribution target that names levels must split by them.")

    def kept_values(self, model: Fitted, rows: int) -> int:
        """About how many numbers a backward pass over `rows` rows keeps."""
        settings = model.config.model
        passes = settings.members * max(model.network.apart, 1)
        return rows * passes * (settings.units + settings.lags)

    def work(self, model: Fitted, rows: int) -> int:
        """How long that pass takes, counted in such numbers."""
        return max(self.kept_values(model, rows), LEAST_WORK_A_ROW * rows)

    def in_user_units(
        self,
        model: Fitted,
        answers: Float64[np.ndarray, " answers"],
        origin: Float[np.ndarray, "#answers signals"],
    ) -> tuple[Float64[np.ndarray, " answers"], Float64[np.ndarray, " answers"]]:
        """The answers in the user's units, and the derivative of that conversion."""
        return answers, np.ones_like(answers)

    def neutral_covariates(self, table: Table, case: Case) -> dict[str, np.ndarray]:
        """Any fields of the corpus that only this task has, where integrated gradients start."""
        return {}

    def neutral_signals(self, table: Table, case: Case) -> Float[np.ndarray, "rows signals"]:
        """The corpus's `dense` field where integrated gradients start: each signal's centre.

        A forecast or a change follows the level of its series, and so starts from that one's mean.
        """
        if self.signal is None:
            return -case.corpus.fields["origin"][table.series]
        signals = pd.DataFrame(case.corpus.fields["dense"][: len(table.values)])
        is_seen = pd.Series(table.position < case.lengths[table.series])
        means = signals.where(is_seen, axis=0).groupby(table.series).transform("mean")
        return means.fillna(0).to_numpy()
