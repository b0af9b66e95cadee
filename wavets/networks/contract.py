"""The contract of every network that the loop trains."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.networks.layers import Training

# The `checkpoint_name` of values that are small, and too dear to compute twice.
KEPT_FOR_BACKWARD = "kept_for_backward"


class Output(NamedTuple):
    prediction: Any  # the head's result at every step
    probes: dict[str, Array]  # of the bottom cell


@functools.cache
def probe(name: str) -> Callable[[Output], Array]:
    """What selects that probe of an ensemble's first member. It is made once, for jit."""
    return lambda output: output.probes[name][0]


class Network(abc.ABC):
    """Three pure functions. A network holds no array, so it can be a static argument of jit.

    Its state has a fixed size, and is held over padding. So a series gives the same result alone,
    in any batch, or in pieces.
    """

    @property
    def lead(self) -> int:
        """How many rows before a training window it reads too."""
        return 0

    @abc.abstractmethod
    def init(
        self, key: PRNGKeyArray, batch: Sequences, typical_change: Float[Array, " signals"]
    ) -> Params:
        """Random weights for batches like this one.

        Args:
            key: of the draw.
            batch: an example.
            typical_change: each signal's mean absolute step in the training data.
        """

    def start(self, params: Params, batch: Sequences) -> Any:
        """The state before any step of the series in `batch`: what mere padding leaves."""
        return self.apply(params, batch.emptied())[0]

    @abc.abstractmethod
    def apply(
        self,
        params: Params,
        batch: Sequences,
        state: Any = None,
        training: Training | None = None,
        lead: Sequences | None = None,
    ) -> tuple[Any, Output]:
        """The state after the batch, and a prediction at each of its steps.

        Args:
            params: the weights.
            batch: the series.
            state: to go on from, if the series began earlier.
            training: turns on dropout.
            lead: steps just before the batch, which only fill the front end's history.
        """

    def embedding(self, state: Any) -> Any:
        """The arrays of a state that describe the series, each with the series as first axis."""
        return state
