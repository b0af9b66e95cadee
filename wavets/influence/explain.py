"""Influence as frames, in the user's own names, times and units."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets import inference
from wavets.errors import WavetsError, listing, require_choice
from wavets.evaluation.forecaster import check_count, long_frame
from wavets.fitted import Fitted
from wavets.influence.gradients import Case, Inputs, Question, gradients
from wavets.tables import frames
from wavets.tables.corpus import to_corpus
from wavets.tables.future import extend
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.training.batches import bucket, pad_axis
from wavets.wavelets import level_names

# A backward pass keeps a few arrays of steps x (units + lags) numbers for each member.
MAX_VALUES, BLOCK_VALUES = 2**26, 2**22
MAX_MATRIX_STEPS, MATRIX_CHUNK = 10_000, 32
INTEGRATION_POINTS = 64


@dataclasses.dataclass
class Explainer:
    """One prediction for each series of `table`, made after `seen` of its rows."""

    model: Fitted
    table: Table
    seen: Int[np.ndarray, " series"]
    output: int
    step: int = 1

    @classmethod
    def of(
        cls,
        model: Fitted,
        frame: pd.DataFrame,
        at: int = -1,
        target: Any = None,
        step: int = 1,
        future: pd.DataFrame | None = None,
    ) -> "Explainer":
        schema, step = model.schema, check_count("step", step)
        table = Table.from_frame(frame, schema)
        real = np.flatnonzero(table.source_rows >= 0)
        counts = np.bincount(table.series[real])
        if not isinstance(at, numbers.Integral) or not -counts.min() <= at < counts.min():
            short = listing([table.ids[counts.argmin()]])
            raise WavetsError(
                f"at is {at!r}, but series {short} has the rows 0 to {counts.min() - 1}."
            )
        seen = table.position[real[np.cumsum(counts) - counts + at % counts]] + 1
        if not schema.targets:
            if step != 1:
                raise WavetsError("Only a forecast has a step ahead to explain.")
            code = (
                len(schema.classes) - 1
                if target is None
                else frames.category_codes(pd.Series([target]), schema.classes)[0]
            )
            if code < 0:
                raise WavetsError(
                    f"The model has no class {target!r}. It has {listing(schema.classes)}."
                )
            return cls(model, table, seen, int(code))
        require_choice("target", target or schema.targets[0], schema.targets)
        reads_ahead = schema.known or schema.calendar or schema.times_steps
        if reads_ahead and (seen + step > table.lengths).any():
            longer, _ = extend(frame, schema, step, future)
            is_future = longer.position >= table.lengths[longer.series]
            table = dataclasses.replace(
                longer, source_rows=np.where(is_future, -1, longer.source_rows)
            )
        return cls(model, table, seen, schema.targets.index(target or schema.targets[0]), step)

    def influence(self, method: str = "gradient") -> pd.DataFrame:
        require_choice("method", method, ("gradient", "integrated"))
        pieces, errors = [], []
        for block in self._blocks(1):
            if method == "gradient":
                pieces.append(block._frame(influence=block._gradients("last", np.arange(1))[0]))
            else:
                shares, error = block._integrated()
                pieces.append(block._frame(influence=shares))
                errors.append(error)
        frame = pd.concat(pieces, ignore_index=True)
        frame.attrs = {"completeness_error": max(errors)} if errors else {}
        return frame

    def by_level(self) -> pd.DataFrame:
        names = level_names(self.model.config.model.level)
        if len(names) < 2 or not self.model.schema.targets or self.step != 1:
            raise WavetsError("Only the one-step forecast of a Wavelet RNN splits by level.")
        pieces = []
        for block in self._blocks(2 * len(names)):
            shares = block._gradients("levels", np.arange(2 * len(names)))
            pieces += [
                block._frame(influence=shares[i], learned=shares[len(names) + i]).assign(level=name)
                for i, name in enumerate(names)
            ]
        return pd.concat(pieces, ignore_index=True)[
            [frames.ID, frames.TIME, "variable", "level", "influence", "learned"]
        ]

    def matrix(self, variable: str | None = None) -> pd.DataFrame:
        names, length = self.model.schema.features(*STEP_ROLES), int(self.seen[0])
        variable = variable or names[self.output if self.model.schema.targets else 0]
        require_choice("variable", variable, names)
        if len(self.table.ids) > 1:
            raise WavetsError(
                f"The matrix is for one series, and the data has {len(self.table.ids)}. Pass one."
            )
        if length > MAX_MATRIX_STEPS:
            raise WavetsError(
                f"The matrix is limited to {MAX_MATRIX_STEPS:,} steps, and the series has "
                f"{length:,}."
            )
        if self.step > max(inference.horizon_of(self.model.network), 1):
            raise WavetsError("The matrix reaches only as far ahead as model.horizon.")
        chunk = int(np.clip(MAX_VALUES // self._cost(), 1, MATRIX_CHUNK))
        matrix = np.zeros((length, length), np.float32)
        for first in range(0, length, chunk):
            shares = self._gradients(
                "every", np.arange(first, first + chunk), names.index(variable)
            )
            matrix[first : first + chunk] = shares[: length - first, :length]
        real = self.table.source_rows[:length] >= 0
        times = self.table.times[:length][real]
        matrix = matrix if real.all() else matrix[np.ix_(real, real)]
        return pd.DataFrame(matrix, times.rename("cutoff"), times.rename(frames.TIME), copy=False)

    def _cost(self) -> int:
        model = self.model.config.model
        apart = 1 if model.joint else len(self.model.schema.targets)
        return int(self.seen.max()) * model.members * (model.units + model.lags) * apart

    def _blocks(self, parts: int) -> Iterator["Explainer"]:
        if self._cost() > MAX_VALUES:
            most = MAX_VALUES * int(self.seen.max()) // self._cost()
            raise WavetsError(
                f"With this model, influence is limited to {most:,} steps of a series. Pass only "
                "its last ones."
            )
        size = max(BLOCK_VALUES // (self._cost() * parts), 1)
        for first in range(0, len(self.seen), size):
            chosen = np.arange(len(self.seen)) // size == first // size
            yield dataclasses.replace(
                self, table=self.table.head(self.table.lengths * chosen), seen=self.seen[chosen]
            )

    def _ask(self, parts: str) -> tuple[Question, Case]:
        width = int(self.seen.max())
        width = bucket(width) if width < 1024 else -(-width // 512) * 512
        corpus = to_corpus(self.table, self.model.scaler).padded()
        lengths = pad_axis(self.seen.astype(np.int32), 0, len(corpus.first_row))
        return Question(self.model.network, self.output, self.step, parts, width), Case(
            self.model.params, corpus, lengths
        )

    def _gradients(
        self, parts: str, chosen: Int[np.ndarray, " chosen"], feature: int | slice = slice(None)
    ) -> np.ndarray:
        """As `[chosen, row, feature]`, in units of the prediction for each unit of the feature."""
        question, case = self._ask(parts)
        pieces = (
            np.array_split(chosen, len(chosen))
            if self._cost() * len(chosen) > MAX_VALUES
            else [chosen]
        )
        results = [
            jax.device_get(gradients(question, case, case.inputs, piece)) for piece in pieces
        ]
        values, slopes = (
            results[0][0],
            jax.tree.map(lambda *x: np.concatenate(x), *(r[1] for r in results)),
        )
        slopes["known"] = slopes["known"] / np.cosh(
            case.inputs["known"]
        )  # it was stored as an arcsinh
        raw = np.hstack([self.table.values, self.table.statics[self.table.series]])
        per_unit = np.where(np.isnan(raw), 0, self.model.scaler.slope(raw))[:, feature]
        if parts == "every":
            gain = self._in_units(values[0, chosen.clip(max=question.width - 1)], case, 0)[
                1
            ].reshape(-1, 1)
        else:
            total = values[:, : max(values.shape[1] // 2, 1)].sum(axis=1)
            total -= case.corpus.fields["origin"][:, self.output] if parts == "levels" else 0
            gain = self._in_units(total, case)[1][self.table.series, None]
        return self._by_feature(slopes)[..., feature] * per_unit * gain

    def _integrated(self) -> tuple[Float64[np.ndarray, "rows features"], float]:
        """Each value's share of the change from the baseline, and the largest shortfall."""
        question, case = self._ask("last")
        inputs, rows = case.inputs, len(self.table.values)
        baseline = {
            name: x.copy() if "delta" in name else np.zeros_like(x) for name, x in inputs.items()
        }
        known = len(self.model.schema.features("known"))
        baseline["known"][:, known:] = inputs["known"][:, known:]
        if self.model.schema.targets:
            past = pd.DataFrame(inputs["dense"][:rows]).where(
                pd.Series(self.table.position < self.seen[self.table.series]), axis=0
            )
            baseline["dense"][:rows] = past.groupby(self.table.series).transform("mean").fillna(0)
        else:
            baseline["dense"][:rows] = -case.corpus.fields["origin"][self.table.series]
        gaps = {name: np.nan_to_num(x - baseline[name]) for name, x in inputs.items()}

        def at(share: float) -> tuple[np.ndarray, np.ndarray]:
            point = {
                name: (x - (1 - share) * gaps[name]).astype(x.dtype) for name, x in inputs.items()
            }
            values, slopes = jax.device_get(gradients(question, case, point, np.arange(1)))
            value, gain = self._in_units(values[:, 0], case)
            products = {name: slope * gaps[name] for name, slope in slopes.items()}
            return value[: len(self.seen)], self._by_feature(products)[0] * gain[
                self.table.series, None
            ]

        # The scale that a network divides by changes fastest near a flat baseline, so the points
        # crowd there.
        nodes, weights = np.polynomial.legendre.leggauss(INTEGRATION_POINTS)
        nodes = (nodes + 1) / 2
        shares: Any = sum(
            weight * node * at(node**2)[1] for node, weight in zip(nodes, weights, strict=True)
        )
        totals = np.add.reduceat(shares.sum(axis=1), self.table.first_row)
        return shares, float(np.abs(at(1.0)[0] - at(0.0)[0] - totals).max())

    def _in_units(
        self, values: np.ndarray, case: Case, series: int | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Answers in the user's units, and the derivative of that conversion."""
        if not self.model.schema.targets:
            return values.astype(np.float64), np.ones(len(values))
        scaler = self.model.scaler.part(slice(self.output, self.output + 1))
        converted = scaler.invert(
            values.astype(np.float64) + case.corpus.fields["origin"][series, self.output]
        )
        return converted, 1 / scaler.slope(converted)

    def _by_feature(self, fields: Inputs) -> np.ndarray:
        """`[part, row, feature]`: the table's columns, then the statics on first rows."""
        schema, table = self.model.schema, self.table
        rows = {name: np.asarray(x[:, : len(table.values)]) for name, x in fields.items()}
        own = {role: len(schema.features(role)) for role in ("known", "delta", "static_delta")}
        deltas = [
            rows[role][..., rows[role].shape[-1] - own[role] :]
            for role in ("delta", "static_delta")
        ]
        statics = np.where(table.position[:, None] == 0, fields["static_dense"][:, table.series], 0)
        return np.concatenate(
            [rows["dense"], rows["sparse"], rows["known"][..., : own["known"]], *deltas, statics],
            -1,
        )

    def _frame(self, **columns: Float64[np.ndarray, "rows features"]) -> pd.DataFrame:
        table, schema = self.table, self.model.schema
        names, rows = schema.features(*STEP_ROLES, "static"), np.flatnonzero(table.source_rows >= 0)
        frame = long_frame(
            table.keys(rows), names, **{name: x[rows] + 0.0 for name, x in columns.items()}
        )
        is_step = np.arange(len(names)) < table.values.shape[1]
        return frame[(is_step | (table.position[rows, None] == 0)).ravel()]
