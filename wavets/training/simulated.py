"""Simulated series as a corpus."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wavets.training.batches import Corpus


class Example(NamedTuple):
    """One series, with what a network is told and what it should answer at each row."""

    values: Float[np.ndarray, " rows"]
    told: Float[np.ndarray, "rows facts"]
    outcome: Float[np.ndarray, " rows"]


def slotted_corpus(examples: Sequence[Example], slots: Int[np.ndarray, " series"]) -> Corpus:
    """Each series has a slot of a fixed size, so that every round has the same shapes.

    The values are measured from each series' first. The outcomes are left as they are.
    """
    first_row, rows = np.cumsum(slots) - slots, slots.sum()
    origin = np.array([example.values[:1] for example in examples], np.float32)
    dense, outcome = np.zeros((2, rows, 1), np.float32)
    told = np.zeros((rows, examples[0].told.shape[1]), np.float32)
    for first, offset, example in zip(first_row, origin, examples, strict=True):
        own = slice(first, first + len(example.values))
        dense[own, 0], outcome[own, 0] = example.values - offset, example.outcome
        told[own] = example.told
    nothing = np.zeros((rows, 0), np.float32)
    fields = {
        "dense": dense,
        "observed": ~np.isnan(dense),
        "known": told,
        "outcome": outcome,
        "origin": origin,
        "present": nothing.astype(bool),
        "static_dense": origin[:, :0],
        **dict.fromkeys(("sparse", "delta", "static_delta"), nothing),
    }
    return Corpus(fields, first_row.astype(np.int32))
