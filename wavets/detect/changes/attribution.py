"""The log-odds that the rows seen hold a change, as what influence explains."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from wavets import wavelets
from wavets.cells.base import Params
from wavets.core.sequences import Sequences
from wavets.detect.changes import offline
from wavets.detect.changes.bins import DEPTH, Binned
from wavets.detect.changes.layers import log_odds
from wavets.detect.changes.learned import FEWEST_ROWS
from wavets.detect.changes.network import ChangeNetwork
from wavets.errors import WavetsError, require_choice
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.training.batches import Corpus

VALUES_A_ROW = 40


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChangeAttribution(AttributionTarget):
    """
    Attributes:
        signals: the numbers of those to look for a change in.
    """

    signals: tuple[int, ...]

    @classmethod
    def of(cls, model: Fitted, target: str | None, step: int) -> "ChangeAttribution":
        """Of a change in the column `target`, or by default in any."""
        if step != 1:
            raise WavetsError("Only a forecast has a step ahead to explain.")
        names = model.schema.targets
        if target is not None:
            require_choice("target", target, names)
        signals = tuple(range(len(names))) if target is None else (names.index(target),)
        return cls(
            output=0,
            description="the log-odds of a change",
            signal=names[signals[0]],
            levels=tuple(wavelets.level_names(DEPTH)),
            has_matrix=False,
            is_stepwise=False,
            is_local=False,
            signals=signals,
        )

    def params(self, model: Fitted, corpus: Corpus, lengths: np.ndarray) -> Params:
        return model.params[PRETRAINED]

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        return evidence(case.params, self._batch(case, width), self.signals)

    def by_level(self, case: Case, width: int) -> Float[Array, "series parts"]:
        """Each part is the whole answer, with a gradient through one level alone."""
        binned = _binned(case.params, self._batch(case, width), self.signals)
        frozen = jax.lax.stop_gradient(binned.means)

        def through(is_live: Bool[Array, " levels"]) -> Float[Array, " series"]:
            means = jnp.where(is_live[None, None], binned.means, frozen)
            return _pooled(case.params, binned._replace(means=means), len(self.signals))

        parts = jax.vmap(through, out_axes=1)(jnp.eye(DEPTH + 1, dtype=bool))
        return jnp.concatenate([jax.lax.stop_gradient(parts[:, :1]), parts, parts], axis=1)

    def kept_values(self, model: Fitted, rows: int) -> int:
        return max(rows, 2048) * VALUES_A_ROW * len(self.signals)

    def _batch(self, case: Case, width: int) -> Sequences:
        series = jnp.arange(len(case.lengths))
        return case.corpus.take(series, 0 * case.lengths, case.lengths, width)


@functools.partial(jax.jit, static_argnums=2)
def evidence(
    weights: Params, batch: Sequences, signals: tuple[int, ...]
) -> Float[Array, " series"]:
    """The log-odds that any of these signals changes, in each series."""
    return _pooled(weights, _binned(weights, batch, signals), len(signals))


def _binned(weights: Params, batch: Sequences, signals: tuple[int, ...]) -> Binned:
    chosen = {name: getattr(batch, name)[..., np.array(signals)] for name in ("dense", "observed")}
    return ChangeNetwork.of(weights, is_online=False).encode(batch._replace(**chosen))


def _pooled(weights: Params, binned: Binned, signals: int) -> Float[Array, " series"]:
    each = log_odds(ChangeNetwork.of(weights, is_online=False).decode(weights, binned))
    each = jnp.where(binned.rows >= FEWEST_ROWS, each, offline.IMPOSSIBLE)
    return jax.nn.logsumexp(each.reshape(-1, signals), axis=1) - np.log(signals).item()
