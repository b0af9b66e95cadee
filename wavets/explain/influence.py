"""Influence as frames, in the user's own names, times and units."""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Float64, Int

from wavets.errors import WavetsError, listing, require_choice
from wavets.evaluation.forecaster import check_count, long_frame
from wavets.explain import scales
from wavets.tables.dates import parse_times
from wavets.tables.frames import TIME
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.contract import Causal
from wavets.tasks.fitted import Fitted
from wavets.training.batches import bucket, pad_axis
from wavets.training.compilation import (
    OptimizationLevel,
    exported_jit,
    optimization_for,
    optimization_level,
)
from wavets.training.corpus import to_corpus
from wavets.training.progress import with_progress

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


class Point(NamedTuple):
    """On a path to the data. All is in the prediction's own units."""

    answers: Float64[np.ndarray, " series"]
    shares: Float64[np.ndarray, "rows features"]  # gradient times gap
    slopes: Float64[np.ndarray, "rows signals"]


class Importance(NamedTuple):
    levels: Float64[np.ndarray, "levels rows features"]  # not signed
    signed: Float64[np.ndarray, "rows features"]  # each value's own share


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


# A backward pass keeps a few arrays of steps x (units + lags) numbers for each member. One series
# may need MAX_VALUES of them, and short series share a pass up to BLOCK_VALUES.
MAX_VALUES = 2**26
BLOCK_VALUES = 2**22
MAX_MATRIX_STEPS = 10_000
MATRIX_CHUNK = 32
# The backward passes that each method takes.
PASSES = {"gradient": 1, "integrated": 64, "importance": 8}
# The median size of the difference between two draws from a standard normal distribution.
NORMAL_STEP = 0.954
# Work of more backward passes than this shows a progress bar.
LONG_WORK_PASSES = 32
# The most `AttributionTarget.work` that suits a low optimisation level, and a medium one.
OPTIMIZATION_WORK = (2**25, 2**30)


@dataclasses.dataclass
class Explainer:
    """One prediction of `attribution` for each series of `table`, made after `seen` of its rows.

    With `room` and `optimization`, it compiles for that many rows and at that level, and so shares
    the program of other explainers.
    """

    model: Fitted
    table: Table
    seen: Int[np.ndarray, " series"]
    attribution: AttributionTarget
    room: int = 0
    optimization: OptimizationLevel | None = None

    @classmethod
    def of(
        cls,
        model: Fitted,
        table: Table,
        at: int = -1,
        target: Any = None,
        step: int = 1,
        future: pd.DataFrame | None = None,
        time: Any = None,
    ) -> "Explainer":
        """For a table of the model's columns. The rest is as in `CausalModel.influence`."""
        step = check_count("step", step)
        if time is not None and at != -1:
            raise WavetsError("Give either `at`, which counts rows, or `time`, and not both.")
        seen = _rows_seen(table, at) if time is None else _rows_until(table, time)
        attribution = model.task_as(Causal, "influence").attribution_target(model, target, step)
        return cls(model, attribution.context(table, seen, future), seen, attribution)

    @classmethod
    def at_ends(cls, model: Fitted, table: Table) -> "Explainer":
        """Of the model's default attribution target, after the last row of each series."""
        return cls(
            model,
            table,
            table.lengths,
            model.task_as(Causal, "influence").attribution_target(model),
        )

    def influence(self, method: str = "gradient", measured: bool = False) -> pd.DataFrame:
        """See `CausalModel.influence`."""
        require_choice("method", method, PASSES)
        pieces, shortfalls = [], []
        with self._compiling(PASSES[method], method):
            for block in self._blocks(parts=1):
                if method == "gradient":
                    (shares,) = block._gradients("last", np.arange(1))
                elif method == "importance":
                    shares = block.importance().levels.sum(axis=0)
                else:
                    shares, shortfall = block.shares()
                    shortfalls.append(shortfall)
                pieces.append(
                    block._measured(shares)
                    if measured
                    else block._frame(self.model.learns_in_context, influence=shares)
                )
        frame = pd.concat(pieces, ignore_index=True)
        frame.attrs = {"completeness_error": max(shortfalls)} if shortfalls else {}
        return frame

    def by_level(self, method: str | None = None) -> pd.DataFrame:
        """See `CausalModel.influence_by_level`."""
        # A label's gradient is steepest at the finest level, whichever level decides it.
        method = method or ("gradient" if self.attribution.signal else "importance")
        require_choice("method", method, ("gradient", "importance"))
        names = self.attribution.levels
        if not names:
            raise WavetsError(
                "This model reads no wavelet levels, so its influence does not split by level. "
                "The configs wrnn, lru and mingru do."
            )
        pieces = []
        with self._compiling(2 * len(names), method):
            for block in self._blocks(parts=len(names)):
                if method == "importance":
                    columns = {"influence": block.importance().levels}
                else:
                    whole = block.slopes()
                    learned = block.slopes(learned=True) if self.attribution.signal else whole
                    columns = {"influence": whole, "learned": learned}
                for i, name in enumerate(names):
                    pieces.append(block._frame(False, **{k: x[i] for k, x in columns.items()}))
                    pieces[-1].insert(3, "level", name)
        return pd.concat(pieces, ignore_index=True)

    def slopes(self, learned: bool = False) -> Float64[np.ndarray, "levels rows features"]:
        """The gradient through each level, or its learned part. With no levels, it is whole."""
        count = len(self.attribution.levels)
        if not count:
            return self._gradients("last", np.arange(1))
        if self.attribution.signal is None:  # a label has no parts, so the gradient itself is split
            (whole,) = self._gradients("last", np.arange(1))
            return self._with_others(scales.bands(self._stacked(whole), count - 1), whole)
        first = 1 + count if learned else 1  # part 0 is the prediction itself
        return self._gradients("levels", first + np.arange(count))

    def matrix(self, variable: str | None = None) -> pd.DataFrame:
        """See `CausalModel.influence_matrix`."""
        names, length = self.model.schema.features(*STEP_ROLES), int(self.seen[0])
        variable = variable or self.attribution.signal or names[0]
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
        refits = self.model.learns_in_context
        if not self.attribution.has_matrix and not refits:
            raise WavetsError(
                "The matrix is for predictions made at every row, up to model.horizon steps ahead."
            )
        # With covariates each row has effects of its own, and so a pass of its own.
        chunk = 1 if refits else max(min(MAX_VALUES // self._cost(), MATRIX_CHUNK, length), 1)
        matrix, stops = np.zeros((length, length), np.float32), range(length, 0, -chunk)
        with self._compiling(passes=length):
            for stop in with_progress(stops, "pass", len(stops) > LONG_WORK_PASSES):
                earlier = dataclasses.replace(self, seen=np.array([stop]), room=length)
                parts: Parts = "last" if refits else "latest"
                shares = earlier._gradients(parts, np.arange(chunk), names.index(variable))
                matrix[max(stop - chunk, 0) : stop] = shares[-stop:, :length]
        is_real = self.table.source_rows[:length] >= 0
        times = self.table.times[:length][is_real]
        if not is_real.all():
            matrix = matrix[np.ix_(is_real, is_real)]
        return pd.DataFrame(matrix, times.rename("cutoff"), times.rename(TIME), copy=False)

    def _cost(self) -> int:
        """The values that a backward pass keeps for the longest series."""
        return self.attribution.kept_values(self.model, int(self.seen.max()))

    def _compiling(
        self, passes: int, method: str = "gradient"
    ) -> contextlib.AbstractContextManager[None]:
        """For that many backward passes over every series."""
        work = self.attribution.work(self.model, int(self.seen.max())) * len(self.seen) * passes
        if method == "importance":  # at the low level its passes would take a tenth of a second
            work = max(work, OPTIMIZATION_WORK[1])
        return optimization_level(self.optimization or optimization_for(work, OPTIMIZATION_WORK))

    def _blocks(self, parts: int) -> Iterator["Explainer"]:
        """Explainers of as many series as one pass can hold, with `parts` gradients each."""
        if self._cost() > MAX_VALUES:
            most = MAX_VALUES * int(self.seen.max()) // self._cost()
            raise WavetsError(
                f"With this model, influence is limited to {most:,} steps of a series. Pass only "
                "its last ones."
            )
        size = max(BLOCK_VALUES // (self._cost() * parts), 1)
        block_of_series = np.arange(len(self.seen)) // size
        count = block_of_series[-1] + 1
        for number in with_progress(range(count), "pass", count > LONG_WORK_PASSES):
            chosen = block_of_series == number
            table = self.table.head(np.where(chosen, self.table.lengths, 0))
            yield dataclasses.replace(self, table=table, seen=self.seen[chosen])

    def _ask(self, parts: Parts, latest: int = 1) -> tuple[Question, Case]:
        """Padded to one of a few sizes, so that new data seldom compiles anew."""
        longest = max(int(self.seen.max()), self.room)
        width = bucket(longest) if longest < 1024 else math.ceil(longest / 512) * 512
        corpus = to_corpus(self.table, self.model.scaler).padded(self.room)
        lengths = pad_axis(self.seen.astype(np.int32), 0, len(corpus.first_row))
        choice = (np.array(x, np.int32) for x in (self.attribution.output, self.attribution.step))
        case = Case(self.attribution.params(self.model, corpus, lengths), corpus, lengths, *choice)
        if parts == "latest":
            return Question(self.attribution.program, parts, width, latest), case
        program = self.attribution.for_series(self.table, self.seen).program
        return Question(program, parts, width), case

    def _ask_decision(self, parts: Parts) -> tuple[Question, Case]:
        attribution, outputs = self.attribution.decision(self.model, self.table, self.seen)
        question, case = dataclasses.replace(self, attribution=attribution)._ask(parts)
        if outputs is not None:
            case = case._replace(output=pad_axis(outputs.astype(np.int32), 0, len(case.lengths)))
        return question, case._replace(params=jax.device_put(case.params))

    def _gradients(
        self, parts: Parts, chosen: Int[np.ndarray, " chosen"], feature: int | slice = slice(None)
    ) -> np.ndarray:
        """As `[chosen, row, feature]`, in units of the prediction for each unit of the feature."""
        question, case = self._ask(parts, len(chosen))
        inputs = inputs_of(case)
        fits_at_once = self._cost() * len(chosen) <= MAX_VALUES
        pieces = np.split(chosen, 1 if fits_at_once else len(chosen))
        results = [jax.device_get(gradients(question, case, inputs, piece)) for piece in pieces]
        answers = results[0][0]
        slopes = jax.tree.map(lambda *each: np.concatenate(each), *(each for _, each in results))
        # The corpus holds the arcsinh of a known value, whose derivative this is.
        slopes["known"] = slopes["known"] / np.cosh(inputs["known"])

        raw = np.hstack([self.table.values, self.table.statics[self.table.series]])
        per_unit = np.where(np.isnan(raw), 0, self.model.scaler.slope(raw))[:, feature]
        origin = case.corpus.fields["origin"]
        if parts == "latest":  # one series, and a prediction for each chosen row
            gain = self._in_user_units(answers[0], origin[:1])[1][:, None]
        else:
            gain = self._in_user_units(answers[:, 0], origin)[1][self.table.series, None]
        return self._by_feature(slopes)[..., feature] * per_unit * gain

    def shares(self) -> tuple[Float64[np.ndarray, "rows features"], float]:
        """Each value's share of the change from the baseline, and the largest shortfall."""
        question, case = self._ask("last")
        at = functools.partial(self._on_path, question, case, self._gaps(case))
        # The scale that a network divides by changes fastest near a flat baseline. Squaring the
        # nodes crowds the points there, and `node` is the weight that this substitution brings.
        nodes, weights = np.polynomial.legendre.leggauss(PASSES["integrated"])
        nodes = (nodes + 1) / 2
        shares: Any = sum(
            weight * node * at(node**2).shares for node, weight in zip(nodes, weights, strict=True)
        )
        totals = np.add.reduceat(shares.sum(axis=1), self.table.first_row)
        change = at(1.0).answers - at(0.0).answers
        return shares, float(np.abs(change - totals).max())

    def importance(self) -> Importance:
        """Integrated gradients from noise, split by wavelet level.

        The networks measure a signal by its own changes. On a straight path from a flat baseline
        they would see one shape all along, and the quietest signals would get the steepest
        gradients. So the path starts from noise as rough as each signal, drawn anew along the way.
        """
        question, case = self._ask_decision("last")
        gaps, count = self._gaps(case), PASSES["importance"]
        departures = np.asarray(gaps["dense"][: len(self.table.values)])
        draws = (sign * x for x in self._noises(departures, count // 2) for sign in (1, -1))
        signed, slopes = np.zeros(()), np.zeros(())
        for way, noise in zip((np.arange(count) + 0.5) / count, draws, strict=True):
            point = self._on_path(question, case, gaps, way, noise)
            signed, slopes = signed + point.shares / count, slopes + point.slopes / count
        gradient, gap, seen = map(self._stacked, (slopes, departures, np.ones_like(slopes, bool)))
        depth = max(len(self.attribution.levels) - 1, 0)
        levels = scales.sizes(gradient, gap, seen, depth, self.attribution.is_sharp)
        return Importance(self._with_others(levels, np.abs(signed)), signed)

    def hidden(
        self, sizes: Float64[np.ndarray, "rows features"], share: float, rng: np.random.Generator
    ) -> Float64[np.ndarray, " 3"]:
        """The answer for one series, as `importance` explains it; then with some values hidden.

        That `share` of the measurements is put at the baseline: first those with the greatest
        `sizes`, and then as many at random.
        """
        # It asks as `slopes` or `importance` does, and so compiles nothing more.
        count = len(self.attribution.levels) if self.attribution.signal else 0
        question, case = self._ask_decision("levels" if count else "last")
        inputs, gaps, rows = inputs_of(case), self._gaps(case), len(self.table.values)
        signals = inputs["dense"].shape[1]
        is_measured = self._is_measured(signals + inputs["sparse"].shape[1])
        cells = np.flatnonzero(is_measured)
        ranked = cells[np.argsort(-sizes[:, : is_measured.shape[1]].ravel()[cells], kind="stable")]
        answers = []
        for order in (cells[:0], ranked, rng.permutation(cells)):
            is_hidden = np.zeros((len(inputs["dense"]), is_measured.shape[1]), bool)
            is_hidden[:rows].flat[order[: math.ceil(share * len(cells))]] = True
            masks = zip(("dense", "sparse"), np.hsplit(is_hidden, [signals]), strict=True)
            moved = {k: (inputs[k] - x * gaps[k]).astype(inputs[k].dtype) for k, x in masks}
            answers.append(gradients(question, case, inputs | moved, np.arange(count or 1))[0])
        return self._in_user_units(np.array(answers)[:, 0, 0], case.corpus.fields["origin"][:1])[0]

    def _on_path(
        self, question: Question, case: Case, gaps: Inputs, way: float, noise: Any = 0.0
    ) -> Point:
        """At this share of the way from the baseline, with `noise` on its signals, to the data."""
        inputs, rows = inputs_of(case), len(self.table.values)
        point: Any = {k: (x - (1 - way) * gaps[k]).astype(x.dtype) for k, x in inputs.items()}
        point["dense"][:rows] += (1 - way) * noise
        answers, slopes = jax.device_get(gradients(question, case, point, np.arange(1)))
        value, gain = self._in_user_units(answers[:, 0], case.corpus.fields["origin"])
        (products,) = self._by_feature({name: slopes[name] * gaps[name] for name in slopes})
        gain = gain[self.table.series, None]
        return Point(value[: len(self.seen)], products * gain, slopes["dense"][0, :rows] * gain)

    def _gaps(self, case: Case) -> Inputs:
        """How far the data lies from the baseline: typical values, at the data's own times."""
        inputs = inputs_of(case)
        baseline: dict[str, Any] = {name: np.zeros_like(x) for name, x in inputs.items()}
        baseline |= {name: inputs[name] for name in ("delta", "static_delta")}
        # The user's own known columns come first. Those after them are made from the times.
        own = len(self.model.schema.features("known"))
        baseline["known"][:, own:] = inputs["known"][:, own:]
        baseline |= self.attribution.neutral_covariates(self.table, case)
        baseline["dense"][: len(self.table.values)] = self.attribution.neutral_signals(
            self.table, case
        )
        return {name: np.nan_to_num(x - baseline[name]) for name, x in inputs.items()}

    def _is_measured(self, features: int) -> Bool[np.ndarray, "rows features"]:
        """Where the first `features` have a value that is seen."""
        is_seen = self.table.position < self.seen[self.table.series]
        return is_seen[:, None] & ~np.isnan(self.table.values[:, :features])

    def _noises(self, signals: Float[np.ndarray, "rows signals"], count: int) -> Iterator[Any]:
        """With each signal's median step. A series gets the same alone as among others."""
        series, is_measured = self.table.series, self._is_measured(signals.shape[1])
        steps = np.abs(np.diff(np.where(is_measured, signals, np.nan), axis=0, prepend=np.nan))
        steps[self.table.first_row] = np.nan
        medians = pd.DataFrame(steps).groupby(series).median().to_numpy()
        deviations = np.nan_to_num(medians)[series] / NORMAL_STEP
        ages = np.maximum(self.seen[series] - 1 - self.table.position, 0)
        for seed in range(count):
            draws = np.random.default_rng(seed).normal(size=(self.seen.max(), signals.shape[1]))
            yield draws[ages] * deviations

    def _stacked(self, rows: Float[np.ndarray, "rows _"]) -> scales.Signals:
        """The signals' columns, and zeros wherever no value is seen."""
        table, signals = self.table, len(self.model.schema.features("targets", "dense"))
        stacked = np.zeros((len(self.seen), table.lengths.max(), signals), rows.dtype)
        stacked[table.series, table.position] = rows[:, :signals] * self._is_measured(signals)
        return stacked

    def _with_others(
        self, signals: scales.Levels, whole: Float64[np.ndarray, "rows features"]
    ) -> Float64[np.ndarray, "levels rows features"]:
        """A feature that is no signal has no levels, and counts `whole` as the approximation."""
        own, count = signals[:, self.table.series, self.table.position], signals.shape[-1]
        levels = np.zeros((len(own), *whole.shape))
        levels[0], levels[..., :count] = whole, own * self._is_measured(count)
        return levels

    def _in_user_units(self, answers: np.ndarray, origin: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.attribution.in_user_units(self.model, answers.astype(np.float64), origin)

    def _by_feature(self, fields: Inputs) -> np.ndarray:
        """`[part, row, feature]`: the table's columns, then each static on its own row."""
        schema, table = self.model.schema, self.table
        rows = {name: np.asarray(x[:, : len(table.values)]) for name, x in fields.items()}
        # A field also holds columns made from the times, which are no feature of the user's: after
        # her own in `known`, and before them in the deltas.
        blocks = [
            rows["dense"],
            rows["sparse"],
            rows["known"][..., : len(schema.features("known"))],
        ]
        if "covariates" in rows:  # the known features again, as the regressions read them
            blocks[-1] = blocks[-1] + rows["covariates"][..., : blocks[-1].shape[-1]]
        for role in ("delta", "static_delta"):
            made = rows[role].shape[-1] - len(schema.features(role))
            blocks.append(rows[role][..., made:])
        blocks.append(np.where(_static_rows(table), fields["static_dense"][:, table.series], 0))
        return np.concatenate(blocks, axis=-1)

    def _frame(
        self, with_future: bool, **columns: Float64[np.ndarray, "rows features"]
    ) -> pd.DataFrame:
        """A row for each of the user's values. A static one is listed once a series."""
        table = self.table
        names = self.model.schema.features(*STEP_ROLES, "static")
        is_real = table.source_rows >= 0
        real_rows = np.maximum.reduceat(table.position * is_real, table.first_row) + 1
        is_future = with_future & (table.position >= real_rows[table.series])
        rows = np.flatnonzero(is_real | is_future)
        # Adding 0 turns -0.0 into 0.0.
        values = {name: column[rows] + 0.0 for name, column in columns.items()}
        is_listed = np.hstack([np.ones(table.values.shape, bool), _static_rows(table)])[rows]
        is_known = np.isin(names, self.model.schema.features("known"))
        is_listed &= is_real[rows, None] | is_known
        return long_frame(table.keys(rows), names, **values)[is_listed.ravel()]

    def _measured(self, influence: Float64[np.ndarray, "rows features"]) -> pd.DataFrame:
        """A row for each measurement that was seen, with its value.

        A seldom-changing feature is listed where it changes, with the influence of its repeats too.
        """
        table, schema = self.table, self.model.schema
        values = np.hstack([table.values, table.statics[table.series]])
        values[table.position >= self.seen[table.series]] = np.nan
        names, influence = schema.features(*STEP_ROLES), influence.copy()
        for column in map(names.index, schema.features("changing")):
            own = pd.Series(values[:, column])
            is_new = own.notna() & own.ne(
                own.groupby(table.series).ffill().groupby(table.series).shift()
            )
            runs = np.cumsum(is_new.to_numpy() | (table.position == 0))
            influence[:, column] = np.bincount(runs, influence[:, column])[runs]
            values[:, column] = own.where(is_new)
        return self._frame(False, value=values, influence=influence).dropna(subset="value")


def _static_rows(table: Table) -> Bool[np.ndarray, "rows statics"]:
    """Where each static value is listed: on the row that gives it, or else on the first."""
    given = table.static_given
    before = np.add.reduceat(~given, table.first_row) * given[table.last_row]
    return table.position[:, None] == before[table.series]


def _rows_seen(table: Table, at: int) -> Int[np.ndarray, " series"]:
    """How many rows lead up to each series' row `at`. The user's count leaves out filled gaps."""
    real = np.flatnonzero(table.source_rows >= 0)
    counts = np.bincount(table.series[real])
    fewest = counts.min()
    if not isinstance(at, numbers.Integral) or not -fewest <= at < fewest:
        shortest = listing([table.ids[counts.argmin()]])
        raise WavetsError(f"at is {at!r}, but series {shortest} has the rows 0 to {fewest - 1}.")
    first = np.cumsum(counts) - counts
    return table.position[real[first + at % counts]] + 1


def _rows_until(table: Table, time: Any) -> Int[np.ndarray, " series"]:
    """How many rows lead up to each series' last one at or before `time`."""
    try:
        is_number = table.times.dtype.kind in "iuf"
        limit: Any = float(time) if is_number else parse_times(pd.Series([time], name="time"))[0]
        if getattr(table.times, "tz", None) is not None and limit.tz is None:
            limit = limit.tz_localize(table.times.tz)
        is_seen = table.times <= limit
    except (AttributeError, TypeError, ValueError):
        raise WavetsError(
            f"time is {time!r}, but the data's times are like {table.times[0]}."
        ) from None
    counts = np.where(is_seen & (table.source_rows >= 0), table.position + 1, 0)
    seen = np.maximum.reduceat(counts, table.first_row)
    if not seen.all():
        raise WavetsError(f"Series {listing(table.ids[seen == 0], 5)} have no row up to {time}.")
    return seen
