"""The gradient of one prediction for each series, by the user's features and in her units."""

import dataclasses
import functools
import math
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float64, Int, Shaped

from wavets.explain import scales
from wavets.tables.table import Table
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.fitted import Fitted
from wavets.training.batches import bucket, pad_axis
from wavets.training.compilation import exported_jit
from wavets.training.corpus import to_corpus

Inputs = dict[str, Any]  # the fields of a corpus that hold the user's numbers
INPUT_FIELDS = ("dense", "sparse", "known", "delta", "static_delta", "static_dense", "covariates")
# The prediction at each series' last row; those at its latest rows; or the last one, and then its
# shares by wavelet level.
Parts = Literal["last", "latest", "levels"]
# A feature is one of the table's columns, or after them a static value.
Map = Float64[np.ndarray, "rows features"]
Maps = Float64[np.ndarray, "maps rows features"]
# A backward pass keeps a few arrays of steps x (units + lags) numbers for each member. One series
# may need this many.
MAX_VALUES = 2**26


@functools.partial(exported_jit, static_argnums=(0, 1, 2))
def _backward(
    target: AttributionTarget, parts: Parts, width: int, case: Case, chosen: Int[Array, " chosen"]
) -> tuple[Float[Array, "series parts"], Inputs]:
    """The answers after `width` rows, padding included, and the gradient of each `chosen` part.

    No series affects another's answer, so one backward pass serves them all.
    """

    def answers(inputs: Inputs) -> Float[Array, "series parts"]:
        if parts == "latest":
            return target.at_latest_rows(_holding(case, inputs), width, len(chosen))
        if parts == "levels":
            return target.by_level(_holding(case, inputs), width)
        return target.at_last_row(_holding(case, inputs), width)[:, None]

    values, pull_back = jax.vjp(answers, inputs_of(case))
    picks = jax.nn.one_hot(chosen, values.shape[1], dtype=values.dtype)
    return values, jax.vmap(lambda pick: pull_back(jnp.broadcast_to(pick, values.shape))[0])(picks)


def inputs_of(case: Case) -> Inputs:
    return {name: case.corpus.fields[name] for name in INPUT_FIELDS if name in case.corpus.fields}


def _holding(case: Case, inputs: Inputs) -> Case:
    return case._replace(corpus=case.corpus._replace(fields=case.corpus.fields | inputs))


@dataclasses.dataclass
class Predictions:
    """One of `attribution` for each series of `table`, made after `seen` of its rows.

    Attributes:
        pad_to: compile for this many rows, and so share the program of longer series.
        outputs: each series' own, in place of that of `attribution`.
    """

    model: Fitted
    table: Table
    seen: Int[np.ndarray, " series"]
    attribution: AttributionTarget
    pad_to: int = 0
    outputs: Int[np.ndarray, " series"] | None = None

    @functools.cached_property
    def values(self) -> Map:
        return np.hstack([self.table.values, self.table.statics[self.table.series]])

    @functools.cached_property
    def is_measured(self) -> Bool[np.ndarray, "rows features"]:
        """Where there is a value that the prediction sees."""
        is_seen = self.table.position < self.seen[self.table.series]
        return is_seen[:, None] & ~np.isnan(self.values)

    @functools.cached_property
    def is_listed(self) -> Bool[np.ndarray, "rows features"]:
        """A static value counts once: on the row that gives it, or else on the first."""
        table, given = self.table, self.table.static_given
        before = np.add.reduceat(~given, table.first_row) * given[table.last_row]
        is_giving = table.position[:, None] == before[table.series]
        return np.hstack([np.ones(table.values.shape, bool), is_giving])

    @property
    def cost(self) -> int:
        """The values that a backward pass keeps for the longest series."""
        return self.attribution.kept_values(self.model, int(self.seen.max()))

    @functools.cached_property
    def case(self) -> Case:
        """Padded to one of a few sizes, so that new data seldom compiles anew."""
        target, corpus = self.attribution, to_corpus(self.table, self.model.scaler)
        corpus = corpus.padded(self.pad_to)
        lengths = pad_axis(self.seen.astype(np.int32), 0, len(corpus.first_row))
        output = target.output if self.outputs is None else pad_axis(self.outputs, 0, len(lengths))
        params = jax.device_put(target.params(self.model, corpus, lengths))
        return Case(
            params, corpus, lengths, *(np.array(x, np.int32) for x in (output, target.step))
        )

    @functools.cached_property
    def _target(self) -> AttributionTarget:
        return self.attribution.for_series(self.table, self.seen)

    def decided(self) -> Self:
        """What importance explains in their place."""
        attribution, outputs = self.attribution.decision(self.model, self.table, self.seen)
        return dataclasses.replace(self, attribution=attribution, outputs=outputs)

    def backward(
        self, moves: Inputs, parts: Parts = "last", chosen: range = range(1)
    ) -> tuple[Float64[np.ndarray, " answers"], Inputs]:
        """The answers with `moves` added to the inputs, and their gradients as `[chosen, row, _]`.

        All is in the prediction's own units, and the inputs are those of the corpus.
        """
        fields, longest = self.case.corpus.fields, max(int(self.seen.max()), self.pad_to)
        width = bucket(longest) if longest < 1024 else math.ceil(longest / 512) * 512
        moved = {name: (fields[name] + x).astype(fields[name].dtype) for name, x in moves.items()}
        program = (self.attribution if parts == "latest" else self._target).program
        found = _backward(program, parts, width, _holding(self.case, moved), np.array(chosen))
        answers, slopes = jax.device_get(found)
        in_units = functools.partial(self.attribution.in_user_units, self.model)
        if parts == "latest":  # one series, and a prediction for each chosen row
            answers, gains = in_units(answers[0].astype(float), fields["origin"][:1])
            gains = gains[:, None, None]
        else:
            answers, gains = in_units(answers[:, 0].astype(float), fields["origin"])
            answers, gains = answers[: len(self.seen)], gains[self.table.series, None]
        return answers, {name: x * gains for name, x in self.by_row(slopes).items()}

    def gradients(self, parts: Parts = "last", chosen: range = range(1)) -> Maps:
        """Of each chosen part, in units of the prediction for each unit of the feature."""
        if len(chosen) > 1 and self.cost * len(chosen) > MAX_VALUES:
            return np.concatenate([self.gradients(parts, range(i, i + 1)) for i in chosen])
        _, slopes = self.backward({}, parts, chosen)
        # The corpus holds the arcsinh of a known value, whose derivative this is.
        slopes["known"] /= np.cosh(self.case.corpus.fields["known"][: len(self.values)])
        per_unit = np.where(np.isnan(self.values), 0, self.model.scaler.slope(self.values))
        return self.by_feature(slopes) * per_unit

    def level_gradients(self, learned: bool = False) -> Maps:
        """The gradient through each level, or its learned part. With no levels, it is whole."""
        count = len(self.attribution.levels)
        if not count:
            return self.gradients()
        if self.attribution.signal is None:  # a label has no parts, so the gradient itself is split
            (whole,) = self.gradients()
            return self.unstacked(scales.bands(self.stacked(whole), count - 1), whole)
        first = 1 + count if learned else 1  # part 0 is the prediction itself
        return self.gradients("levels", range(first, first + count))

    def by_row(self, inputs: Inputs) -> Inputs:
        """Without their padding, and with each series' static values on all its rows."""
        rows = {"static_dense": self.table.series}
        return {k: x[..., rows.get(k, slice(len(self.values))), :] for k, x in inputs.items()}

    def by_feature(self, rows: Inputs) -> Float64[np.ndarray, "... rows features"]:
        """From what `by_row` gives."""
        # A field also holds columns made from the times, which are no feature of the user's: after
        # her own in `known`, and before them in the deltas.
        own = len(self.model.schema.features("known"))
        # The covariates are the known features again, as the regressions read them.
        known = sum(rows[name][..., :own] for name in ("known", "covariates") if name in rows)
        blocks = [rows["dense"], rows["sparse"], known]
        for role in ("delta", "static_delta"):
            made = rows[role].shape[-1] - len(self.model.schema.features(role))
            blocks.append(rows[role][..., made:])
        return np.concatenate([*blocks, rows["static_dense"]], axis=-1) * self.is_listed

    def stacked(self, rows: Shaped[np.ndarray, "rows _"]) -> scales.Signals:
        """The signals' columns, and zeros wherever no value is seen."""
        table, signals = self.table, len(self.model.schema.features("targets", "dense"))
        stacked = np.zeros((len(self.seen), table.lengths.max(), signals), rows.dtype)
        stacked[table.series, table.position] = rows[:, :signals] * self.is_measured[:, :signals]
        return stacked

    def unstacked(self, signals: scales.Levels, whole: Map) -> Maps:
        """A feature that is no signal has no levels, and counts `whole` as the approximation."""
        own, count = signals[:, self.table.series, self.table.position], signals.shape[-1]
        levels = np.zeros((len(own), *whole.shape))
        levels[0], levels[..., :count] = whole, own * self.is_measured[:, :count]
        return levels
