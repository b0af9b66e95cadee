"""The task segment: the changes in every series of a table, their influence and their report.

A change is the first row of a new segment. Here `changes` is the frame that `change_points` gives,
indexed by the rows of the table.
"""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Float64
from ml_collections import ConfigDict

from wavets import wavelets
from wavets.cells.base import Params
from wavets.config import complete
from wavets.core.sequences import Sequences
from wavets.detect.changes import network, pretraining
from wavets.detect.changes.network import DEPTH, LONGEST_TRAINED, Binned
from wavets.detect.changes.scores import FEWEST_ROWS, all_scores
from wavets.detect.changes.search import Search
from wavets.detect.changes.streaming import AlarmStreamHandler
from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.evaluation import alarms
from wavets.evaluation.forecaster import check_count, long_frame
from wavets.evaluation.metrics import CaseScores, change_f1, covering
from wavets.labels.task import label_column
from wavets.tables import frames
from wavets.tables.frames import ID, TIME
from wavets.tables.roles import Roles
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table, Tidy
from wavets.tasks import columns, driver
from wavets.tasks.assessment import Assessment, Panel, Query, Section
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.contract import WEIGHTS, Causal, Pretrainable, Task
from wavets.tasks.fitted import PRETRAINED, Calibrated, Fitted, Kind
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus
from wavets.training.feeder import Simulation
from wavets.training.steps import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of a segment. The slope is for each step, and the spread is the standard deviation about the line.
MEASURES = ("mean", "slope", "spread")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChangeAttribution(AttributionTarget):
    """The log-odds that the rows seen hold a change in any of the `signals`, by their numbers."""

    signals: tuple[int, ...]

    def params(self, model: Fitted, corpus: Corpus, lengths: np.ndarray) -> Params:
        return model.params[PRETRAINED]

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        return self._pooled(case.params, self._binned(case, width))

    def by_level(self, case: Case, width: int) -> Float[Array, "series parts"]:
        """Each part is the whole answer, with a gradient through one level alone."""
        binned = self._binned(case, width)
        frozen = jax.lax.stop_gradient(binned.means)

        def through(is_live: Bool[Array, " levels"]) -> Float[Array, " series"]:
            means = jnp.where(is_live[None, None], binned.means, frozen)
            return self._pooled(case.params, binned._replace(means=means))

        parts = jax.vmap(through, out_axes=1)(jnp.eye(DEPTH + 1, dtype=bool))
        return jnp.concatenate([jax.lax.stop_gradient(parts[:, :1]), parts, parts], axis=1)

    def kept_values(self, model: Fitted, rows: int) -> int:
        return max(rows, 2048) * 40 * len(self.signals)

    def _binned(self, case: Case, width: int) -> Binned:
        series, own = jnp.arange(len(case.lengths)), np.array(self.signals)
        batch = case.corpus.take(series, 0 * case.lengths, case.lengths, width)
        batch = batch._replace(dense=batch.dense[..., own], observed=batch.observed[..., own])
        return network.encode(batch)

    def _pooled(self, weights: Params, binned: Binned) -> Float[Array, " series"]:
        each = network.log_odds(network.symmetric_logits(weights, binned))
        each = jnp.where(binned.rows >= FEWEST_ROWS, each, network.IMPOSSIBLE)
        each = each.reshape(-1, len(self.signals))
        return jax.nn.logsumexp(each, axis=1) - np.log(len(self.signals)).item()


_evidence = jax.jit(ChangeAttribution.at_last_row, static_argnums=(0, 2))
_advance = jax.jit(lambda *arguments: network.online_logits(*arguments)[0])


@dataclasses.dataclass(frozen=True)
class ChangeState(driver.Predictor):
    """It answers at a series' last row, with the state of each signal's GRU."""

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        return driver.round_up(rows, driver.PIECE_ROWS[2:])

    def start(self, params: Params, batch: Sequences) -> network.OnlineState:
        return network.start(params, batch)

    def encode(self, params: Params, batch: Sequences, state: Any) -> tuple[Any, Any]:
        state = _advance(params, batch, state or self.start(params, batch))
        return state, np.asarray(state.carry).reshape(len(batch.dense), 1, -1)


@dataclasses.dataclass
class SegmentAssessment(Assessment):
    """The changes that were found, held against a label column's if the data has one."""

    changes: pd.DataFrame

    score_note = (
        "Nothing is learned from the data, so all its rows are scored. Covering is how well the "
        "segments overlap the labelled ones, and F1 has a margin of 5 rows. Higher is better."
    )
    higher_is_better = True

    def measure(self) -> str:
        return "covering" if "covering" in self.scores["model"] else "changes"

    def cautions(self) -> list[str]:
        if "covering" in self.scores["model"]:
            return []
        return ["The data has no label column, so the changes are counted but not scored."]

    def predictions(self) -> pd.DataFrame:
        return describe_segments(self.prepared.table, self.changes)

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        table = self.prepared.table
        scores = scores_by_series(table, self.changes)
        return pd.DataFrame(table.keys(table.last_row)), {"model": CaseScores(scores)}

    def panels(self) -> list[Panel]:
        return _panels(self.model, self.prepared.table, self.changes)

    def sections(self) -> Iterator[Section]:
        from wavets.detect.figures import MOST_CHARTS, segment_figure

        figure = segment_figure(self.prepared.table, self.changes)
        listed, most = self.predictions(), 200
        notes = [f"The figure has up to {MOST_CHARTS} signals. Explore has the others."]
        if len(listed) > most:
            notes.append(
                f"The first {most} of {len(listed):,} rows are listed. "
                "`wavets segment --segments=FILE` writes them all."
            )
        yield Section("Segments", notes, listed.head(most), {"segments": figure})


class Segmenting(Task, Pretrainable, Causal):
    """It learns nothing from the user's data. It calibrates its `rates` of false alarms."""

    methods = "change_points or predict"
    pretrained_file = WEIGHTS / "segment.npz"

    def understand(self, found: Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        label = label_column(found)
        if config.data.label and label is None:
            frames.require_column(found.tidy.frame, config.data.label, "data.label")
        if config.data.log:
            raise WavetsError("data.log is not for the task segment. Take the logarithm first.")
        found = found._replace(free=tuple(name for name in found.free if name != label))
        return dataclasses.replace(columns.open_schema(found), label=label, fills_gaps=False)

    def read_labels(self, tidy: Tidy, schema: Schema) -> Float64[np.ndarray, " rows"]:
        """They only serve to score the changes, so any names will do."""
        codes, _ = pd.factorize(tidy.column(str(schema.label)))
        return np.where(codes >= 0, codes, np.nan)

    def pretraining(self, config: ConfigDict) -> tuple[Problem, Simulation]:
        return pretraining.problem_of(config)

    def pretrained_fields(self, config: ConfigDict, weights: Params) -> dict[str, Any]:
        series = 4 * config.train.batch_size  # of each steady process
        rates = pretraining.measure_rates(weights, series, config.seed)
        config = complete(config)
        config.model.update(level=0, season=1, lags=0, joint=True)
        fields = {"config": config, "schema": Schema(), "scaler": Scaler.neutral(0)}
        return fields | {"params": {PRETRAINED: weights}, "calibrated": {"rates": rates}}

    def open_schema(self, model: Fitted, found: Roles) -> Schema:
        return self.understand(found, model.config, ())

    def reclocked(self, schema: Schema, tidy: Tidy) -> Schema:
        return dataclasses.replace(super().reclocked(schema, tidy), fills_gaps=False)

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        return {}

    def bound(self, model: Kind, schema: Schema) -> Kind:
        scaler = Scaler.neutral(len(schema.features(*STEP_ROLES, "static")))
        return model.replaced(schema=schema, scaler=scaler)

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"rates": calibrated["rates"]}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return {"rates": arrays["rates"]}

    def embed(self, model: Fitted, table: Table) -> pd.DataFrame:
        names, corpus = model.schema.targets, to_corpus(table, model.scaler)
        states = driver.at_rows(ChangeState(), model.params[PRETRAINED], corpus, table.last_row)
        prefixes = [f"{name}_" for name in names] if len(names) > 1 else [""]
        units = range(states.shape[1] // len(names))
        return pd.DataFrame(states, columns=[f"{x}state_{i}" for x in prefixes for i in units])

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.detect.figures import segment_figure

        return segment_figure(*located(model, frame, result))

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        return _panels(model, *located(model, frame, result))

    def change_points(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        own, table = model.own_options(options, "count", "threshold"), model.read(frame)
        return find_changes(model, table, **own).reset_index(drop=True)

    output_frame = change_points

    def segments(self, model: Fitted, frame: pd.DataFrame, changes: pd.DataFrame) -> pd.DataFrame:
        """A row for each stretch of `frame` between the `changes` that the model found in it."""
        return describe_segments(*located(model, frame, changes))

    def predict(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        table = model.read(frame)
        changes = find_changes(model, table).index
        passed = np.cumsum(np.bincount(changes, minlength=len(table.values)))
        numbers = passed - passed[table.first_row][table.series]  # from 0 in each series
        return pd.DataFrame(table.keys(slice(None)) | {"prediction": numbers})

    def predict_next(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        zero, attribution = np.zeros((), np.int32), self.attribution_target(model).program
        case = Case(model.params[PRETRAINED], corpus, zero[None] + rows, output=zero, step=zero)
        return _evidence(attribution, case, rows)[0]

    def stream_handler(self, model: Fitted, **options: Any) -> AlarmStreamHandler:
        return AlarmStreamHandler(model, **model.own_options(options, "false_alarms", "per"))

    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> ChangeAttribution:
        """Of a change in the column `target`, or by default in any."""
        if step != 1:
            raise WavetsError("Only a forecast has a step ahead to explain.")
        names = model.schema.targets
        if target is not None:
            require_choice("target", target, names)
        signals = tuple(range(len(names))) if target is None else (names.index(target),)
        return ChangeAttribution(
            output=0,
            description="the log-odds of a change",
            signal=names[signals[0]],
            levels=tuple(wavelets.level_names(DEPTH)),
            has_matrix=False,
            is_stepwise=False,
            is_local=False,
            signals=signals,
        )

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> SegmentAssessment:
        model.own_options({"horizon": horizon})
        table = prepared.table
        changes = find_changes(model, table)
        methods, scores = {"model": changes}, {}
        if baselines and table.is_labelled.any():
            methods["no_change"] = changes[:0]
        for name, found in methods.items():
            means = scores_by_series(table, found).drop(columns="changes").mean()
            scores[name] = means.to_dict() | {"changes": len(found)}
        return SegmentAssessment(model, prepared, scores, changes)


def _panels(model: Fitted, table: Table, changes: pd.DataFrame) -> list[Panel]:
    """A panel for each column, with all the changes and that column's segments."""
    names, rows = table.schema.targets, changes.index.to_numpy()
    edges = np.union1d(table.first_row, rows)
    stops, after = np.append(edges[1:], len(table.values)), np.searchsorted(edges, rows)
    lines = _lines(table, changes)
    # A segment's line is straight over its rows, and so bends where the time leaps.
    leaps = np.flatnonzero(table.elapsed > 4)
    corners = np.unique(np.concatenate([edges, stops - 1, leaps - 1, leaps]))
    note = (
        "Each segment's line is fitted by least squares. Its slope is the rise from one row to the "
        "next, and its spread is the standard deviation about that line."
    )

    # A change is explained from the rows between its neighbours, as far as training ever read.
    firsts = table.position[np.maximum(edges[after - 1], rows - LONGEST_TRAINED)]
    lasts = table.position[np.minimum(stops[after], rows + LONGEST_TRAINED) - 1]
    of_any = Segmenting().attribution_target(model)

    def panel(column: int, name: str) -> Panel:
        listed = changes[["score", "kind"]].copy()
        for measure in MEASURES:
            listed[f"{measure} before"] = lines[measure][column].to_numpy()[rows - 1]
            listed[f"{measure} after"] = lines[measure][column].to_numpy()[rows]
        line, spread = (lines[part][column][corners] for part in ("line", "spread"))
        band = {"lo-its spread": line - spread, "hi-its spread": line + spread}
        if len(names) > 1:
            listed["clearest in"] = changes["variable"]
        own = dataclasses.replace(of_any, signal=name)
        return Panel(
            model,
            table,
            listed,
            [f"A change of {kind}" for kind in changes["kind"]],
            lambda number: Query(range(firsts[number], lasts[number] + 1), own),
            influence_remedy='`wavets.pretrained("segment").influence` explains any one, given the '
            "rows between its neighbours.",
            noun="change",
            variable=name,
            overlay=pd.DataFrame({"each segment's line": line} | band),
            is_marked=True,
            importance=np.where(changes["variable"] == name, 1 + changes["score"], 0),
            unitless=("score", "slope before", "slope after"),
            none_title="No change",
            notes=(note,),
            fewest_values=FEWEST_ROWS,
        )

    return [panel(column, name) for column, name in enumerate(names)]


def find_changes(
    model: Fitted, table: Table, count: Any = None, threshold: Any = None
) -> pd.DataFrame:
    """The options are those of `change_points`."""
    least = 0.0
    if threshold is not None:
        if count is not None:
            raise WavetsError("Give count or threshold, not both.")
        if not isinstance(threshold, numbers.Real) or not 0 < float(threshold) < 1:
            raise WavetsError(f"threshold must be a score between 0 and 1, not {threshold!r}.")
        least = math.log(float(threshold) / (1 - float(threshold)))
    if count is not None and count != 0:
        count = check_count("count", count)
    values = pd.DataFrame(table.targets).groupby(table.series).count().max(axis=1)
    if len(short := table.ids[values < FEWEST_ROWS]):
        names = listing(short, 5)
        warn(f"Series {names} have under {FEWEST_ROWS} values: too few to find a change.")
    scores, changes, kinds, lacking = all_scores(model.params[PRETRAINED]), [], [], []
    for series, first in enumerate(table.first_row):
        search = Search(table.targets[table.rows_of(series)], scores)
        found = search.changes(least, count)
        kinds += search.kinds(found)
        changes += [change._replace(row=first + change.row) for change in found]
        if count and len(found) < count:
            lacking.append(table.ids[series])
    if lacking:
        warn(f"Series {listing(lacking, 5)} are too short or too flat for {count} changes.")
    rows = np.array([change.row for change in changes], int)
    columns = {
        "score": np.exp(-np.logaddexp(0, [-change.evidence for change in changes])),
        "variable": pd.Index(table.schema.targets).take([change.signal for change in changes]),
        "kind": pd.Index(kinds, str),
    }
    return pd.DataFrame(table.keys(rows) | columns).set_axis(rows)


def located(model: Fitted, frame: pd.DataFrame, found: pd.DataFrame) -> tuple[Table, pd.DataFrame]:
    """`frame`'s table, and its part of what `change_points` gave, indexed by its rows."""
    table = model.read(frame)
    own = found[found[ID].isin(table.ids)]
    return table, own.set_axis(table.rows_at(own[ID], own[TIME]))


def describe_segments(table: Table, changes: pd.DataFrame) -> pd.DataFrame:
    """A row for each segment and signal, with the score and kind of the change that began it."""
    firsts = np.union1d(table.first_row, changes.index)
    counts, lines = np.diff(firsts, append=len(table.values)), _lines(table, changes)
    began, names = changes.reindex(firsts), table.schema.targets
    keys = {ID: table.ids[table.series[firsts]], "start": table.times[firsts]}
    keys |= {"end": table.times[firsts + counts - 1], "rows": counts, "score": began["score"].array}
    kinds = np.column_stack([began["kind"].where(began["variable"] == name, "") for name in names])
    return long_frame(keys, names, **{x: lines[x].to_numpy()[firsts] for x in MEASURES}, kind=kinds)


def _lines(table: Table, changes: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each row's place on its segment's `line`, and that segment's MEASURES, for each signal."""
    segments = table.series + np.cumsum(np.bincount(changes.index, minlength=len(table.values)))

    def mean(x: pd.DataFrame) -> pd.DataFrame:
        return x.where(values.notna()).groupby(segments).transform("mean")

    values = pd.DataFrame(table.targets)
    steps = pd.DataFrame(dict.fromkeys(values, table.position))
    steps, level = steps - mean(steps), mean(values)
    slope = mean(steps * (values - level)) / mean(steps**2)
    line = level + slope.fillna(0) * steps
    spread = mean((values - line) ** 2).where(slope.notna()) ** 0.5
    return {"line": line, "mean": level, "slope": slope, "spread": spread}


def scores_by_series(table: Table, changes: pd.DataFrame) -> pd.DataFrame:
    """The changes, held against those of the label column where a series has one."""
    found = changes.index.to_numpy()
    scores = pd.DataFrame({"changes": np.bincount(table.series[found], minlength=len(table.ids))})
    truth = alarms.change_rows(alarms.true_regimes(table), table.position)
    for series in np.unique(table.series[table.is_labelled]):
        true, own = (table.position[rows[table.series[rows] == series]] for rows in (truth, found))
        scores.loc[series, "covering"] = covering([true], own, table.lengths[series])
        scores.loc[series, "f1"] = change_f1([true], own)
    return scores
