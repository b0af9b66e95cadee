"""Differentiate an ensemble's predictions with respect to the rows of a corpus."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wavets import inference, wavelets
from wavets.cells.base import Params
from wavets.networks import Network
from wavets.training.batches import Corpus

Inputs = dict[str, Array]  # the fields of a corpus that hold the user's numbers
INPUT_FIELDS = ("dense", "sparse", "known", "delta", "static_delta", "static_dense")


@dataclasses.dataclass(frozen=True)
class Question:
    """Which numbers to explain.

    Attributes:
        output: the number of the target, or of the class.
        step: how far ahead the forecast looks.
        parts: `last` for the prediction at each series' last row; `every` for the one at each
            row; `levels` for each wavelet level's share of the last, then of its learned part.
        width: the rows read, padding included.
    """

    network: Network
    output: int
    step: int
    parts: str
    width: int


class Case(NamedTuple):
    params: Params
    corpus: Corpus
    lengths: Int[np.ndarray | Array, " series"]  # the rows of each series that are seen

    @property
    def inputs(self) -> Inputs:
        return {name: self.corpus.fields[name] for name in INPUT_FIELDS}


def answers(question: Question, case: Case, inputs: Inputs) -> Float[Array, "series parts"]:
    """Probabilities, or standardised forecasts relative to each series' origin."""
    network, index, lengths = question.network, question.output, case.lengths
    corpus, series = (
        case.corpus._replace(fields=case.corpus.fields | inputs),
        jnp.arange(len(lengths)),
    )
    ahead = inference.horizon_of(network)
    batch = corpus.take(series, 0 * lengths, lengths, question.width, ahead)
    state, output = inference.apply_members(network, case.params, batch)
    if not ahead:
        every = inference.probabilities(output)[..., index]
        return every if question.parts == "every" else every[series, lengths - 1, None]
    if question.parts == "every":
        return output.prediction.mean[..., index, question.step - 1].mean(axis=0)
    last = jax.tree.map(lambda x: x[:, series, lengths - 1], output.prediction)
    if question.parts == "levels":
        held, learned = last.held[:, :, index].mean(axis=0), last.learned[:, :, index].mean(axis=0)
        weights = wavelets.newest_sample_weights(held.shape[-1] - 1, held.dtype)[None]
        return jnp.concatenate([weights * (held + learned), weights * learned], axis=-1)
    future = corpus.take(
        series, lengths, lengths, inference.rolled_steps(network, question.step), ahead
    )
    forecasts = inference.roll_members(network, case.params, state, last.mean, future)
    return forecasts[:, :, index, question.step - 1 : question.step].mean(axis=0)


@functools.partial(jax.jit, static_argnums=0)
def gradients(
    question: Question, case: Case, inputs: Inputs, parts: Int[Array, " chosen"]
) -> tuple[Float[Array, "series parts"], Inputs]:
    """The answers, and the gradient of each chosen part.

    Series do not meet, so one pass serves all.
    """
    values, pull_back = jax.vjp(functools.partial(answers, question, case), inputs)
    picks = jax.nn.one_hot(parts, values.shape[1], dtype=values.dtype)
    return values, jax.vmap(lambda pick: pull_back(jnp.broadcast_to(pick, values.shape))[0])(picks)
