"""Differentiate an ensemble's predictions with respect to the rows of a corpus."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wavets.tasks.attribution import AttributionTarget, Case
from wavets.training.exporting import exported_jit

Inputs = dict[str, Array]  # the fields of a corpus that hold the user's numbers
INPUT_FIELDS = ("dense", "sparse", "known", "delta", "static_delta", "static_dense", "covariates")
Parts = Literal["last", "latest", "levels"]


class Question(NamedTuple):
    """Which numbers to explain.

    Attributes:
        parts: `last` for the prediction at each series' last row; `latest` for those at its
            last `latest` rows; `levels` for the last one and its shares by wavelet level.
        width: the rows read, padding included.
    """

    attribution: AttributionTarget
    parts: Parts
    width: int
    latest: int = 1


def inputs_of(case: Case) -> Inputs:
    return {name: case.corpus.fields[name] for name in INPUT_FIELDS if name in case.corpus.fields}


def answers(question: Question, case: Case, inputs: Inputs) -> Float[Array, "series parts"]:
    """The attribution target's answers, with `inputs` in place of the case's own."""
    attribution, parts, width, latest = question
    case = case._replace(corpus=case.corpus._replace(fields=case.corpus.fields | inputs))
    if parts == "latest":
        return attribution.at_latest_rows(case, width, latest)
    if parts == "levels":
        return attribution.by_level(case, width)
    return attribution.at_last_row(case, width)[:, None]


@functools.partial(exported_jit, static_argnums=0)
def gradients(
    question: Question, case: Case, inputs: Inputs, parts: Int[Array, " chosen"]
) -> tuple[Float[Array, "series parts"], Inputs]:
    """The answers, and the gradient of each of the chosen `parts`.

    No series affects another's answer, so one backward pass serves them all.
    """
    values, pull_back = jax.vjp(functools.partial(answers, question, case), inputs)

    def gradient(part: Int[Array, ""]) -> Inputs:
        pick = jax.nn.one_hot(part, values.shape[1], dtype=values.dtype)
        return pull_back(jnp.broadcast_to(pick, values.shape))[0]

    return values, jax.vmap(gradient)(parts)
