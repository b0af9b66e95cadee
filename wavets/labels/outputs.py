"""A model's outputs as the user sees them: in frames, in streams, in influence and in a report.

There is one output for each class, its probability; or else one, the number in its own unit.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Float64, Int

from wavets import wavelets
from wavets.errors import WavetsError, listing, require_choice
from wavets.evaluation import alarms
from wavets.labels.network import log_odds, mean_probabilities, mean_scores
from wavets.networks import State
from wavets.tables import frames
from wavets.tables.scaling import Scaler
from wavets.tables.table import Table
from wavets.tasks import driver, streaming
from wavets.tasks.assessment import Panel, Query
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.driver import Ensemble, Rows
from wavets.tasks.fitted import Fitted
from wavets.tasks.streaming import Alarm, Origins, Plan, StreamHandler
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus

Labels = Float64[np.ndarray, " rows"]  # a number, or a class's place; NaN where there is none
Outputs = Float64[np.ndarray, "rows outputs"]
# The name of a number's Scaler, in `Fitted.calibrated` and in the model's file.
SCALE = "label_scale"


def output_names(model: Fitted) -> tuple:
    return model.schema.classes or ("prediction",)


def output_number(model: Fitted, target: Any) -> int:
    """That of the output which `influence` calls `target`. By default it is the last."""
    classes = model.schema.classes
    if target is None:
        return len(output_names(model)) - 1
    if not classes:
        require_choice("target", target, (str(model.schema.label), *output_names(model)))
        return 0
    code = int(frames.category_codes(pd.Series([target]), classes)[0])
    if code < 0:
        raise WavetsError(f"The model has no class {target!r}. It has {listing(classes)}.")
    return code


def predicted_rows(table: Table, each_step: bool = False) -> tuple[Rows, dict[str, pd.Index]]:
    """The rows that get a prediction, and the columns that name those."""
    if each_step or table.schema.labels_steps:
        return np.arange(len(table.values)), table.keys(slice(None))
    return table.last_row, {frames.ID: table.ids}


def labelled_rows(
    table: Table, ahead: int, among: Bool[np.ndarray, " rows"] | bool = True
) -> tuple[Rows, Labels]:
    """The rows at which the labels of the rows `among` are predicted, and those labels."""
    if table.schema.classes and (table.labels < 0).any():
        raise WavetsError(
            f"{table.where(int(np.argmax(table.labels < 0)))} has a {table.schema.label!r} that is "
            f"none of the model's classes, {listing(table.schema.classes)}. Rename such labels, "
            "or make them blank to leave them out."
        )
    rows, _ = predicted_rows(table)
    rows = rows[(among & table.is_labelled & (table.position >= ahead))[rows]]
    return rows - ahead, table.labels[rows]


def outputs_at(model: Fitted, table: Table, rows: Rows) -> Outputs:
    """At the table's sorted `rows`. Probabilities sum to 1 in float64, not merely in float32."""
    corpus = to_corpus(table, model.scaler)
    pooled = driver.at_rows(_ensemble(model), model.params, corpus, rows).astype(np.float64)
    outputs = driver.require_finite(_scale(model).invert(pooled), table, rows)
    return outputs / outputs.sum(axis=1, keepdims=True) if model.schema.classes else outputs


def outputs_after(model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
    """After the first `rows` of one series, for JAX to trace; a scalar if there is one output."""
    over_series = jax.jit(driver.over_series, static_argnums=(0, 4))
    lengths = jnp.full(1, rows, jnp.int32)
    pooled = over_series(_ensemble(model), model.params, corpus, lengths, driver.Extent(rows))
    return _scale(model).invert(pooled[0], jnp).squeeze()


def as_frame(model: Fitted, keys: dict[str, pd.Index], outputs: Outputs) -> pd.DataFrame:
    """`keys`, and then a column for each output."""
    return pd.DataFrame(keys).join(pd.DataFrame(outputs, columns=list(output_names(model))))


def _ensemble(model: Fitted) -> Ensemble:
    return Ensemble(model.network, mean_probabilities if model.schema.classes else mean_scores)


def _scale(model: Fitted) -> Scaler:
    return Scaler.neutral(1) if model.schema.classes else model.calibrated[SCALE]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LabelAttribution(AttributionTarget):
    ensemble: Ensemble
    is_named: bool = dataclasses.field(compare=False)  # whether the user chose the class

    @classmethod
    def of(cls, model: Fitted, target: Any) -> "LabelAttribution":
        """The output that `influence` calls `target`."""
        schema, output = model.schema, output_number(model, target)
        description, level = f"the predicted {schema.label}", model.config.model.level
        if schema.classes:
            description = f"the probability of class {schema.classes[output]}"
        return cls(
            output=output,
            description=description,
            levels=tuple(wavelets.level_names(level)) if level else (),
            is_stepwise=schema.labels_steps,
            is_local=schema.labels_steps,  # a pooled label may rest on any stretch
            ensemble=_ensemble(model),
            is_probability=bool(schema.classes),
            is_named=target is not None,
        )

    def decision(
        self, model: Fitted, table: Table, seen: Int[np.ndarray, " series"]
    ) -> tuple[Self, Int[np.ndarray, " series"] | None]:
        """The log-odds of the class that was named, or else of each series' likeliest."""
        if not model.schema.classes:
            return self, None
        chosen = np.full(len(seen), self.output)
        if not self.is_named and len(model.schema.classes) > 2:
            chosen = outputs_at(model, table, table.first_row + seen - 1).argmax(axis=1)
        return dataclasses.replace(self, ensemble=Ensemble(model.network, log_odds)), chosen

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        return self.at_latest_rows(case, width, 1)[:, 0]

    def at_latest_rows(self, case: Case, width: int, count: int) -> Float[Array, "series count"]:
        extent = driver.Extent(width, latest=count)
        outputs = driver.over_series(self.ensemble, case.params, case.corpus, case.lengths, extent)
        return outputs.reshape(len(case.lengths), count, -1)[
            np.arange(len(case.lengths)), :, case.output
        ]

    def kept_values(self, model: Fitted, rows: int) -> int:
        own = super().kept_values(model, rows)
        return own + rows * self.ensemble.network.values_a_step(signals=0)

    def in_user_units(
        self,
        model: Fitted,
        answers: Float64[np.ndarray, " answers"],
        origin: Float[np.ndarray, "#answers signals"],
    ) -> tuple[Float64[np.ndarray, " answers"], Float64[np.ndarray, " answers"]]:
        converted = _scale(model).invert(answers)
        return converted, 1 / _scale(model).slope(converted)


class LabelStreamHandler(StreamHandler):
    def __init__(self, model: Fitted) -> None:
        super().__init__(model, model.params)
        self.ensemble, self.scale = _ensemble(model), _scale(model)

    def start(self, corpus: Corpus) -> State:
        return driver.start(self.ensemble, self.params, corpus)

    def step(self, state: State, corpus: Corpus, is_wanted: Array) -> tuple[State, Array]:
        # An alarm rule reads every row's outputs, which cost next to nothing here.
        return driver.step(self.ensemble, self.params, corpus, state, jnp.array(True))

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        return Plan(*predicted_rows(table))

    def frame(self, plan: Plan, outputs: streaming.Outputs, origins: Origins) -> pd.DataFrame:
        return as_frame(self.model, plan.keys, self.scale.invert(outputs))

    def row(self, outputs: streaming.Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        converted = self.scale.invert(outputs[0]).tolist()
        return dict(zip(output_names(self.model), converted, strict=True))

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        return {name: float(frame[name].iloc[0]) for name in output_names(self.model)}


class RegimeStreamHandler(LabelStreamHandler):
    """Its alarm state is the class that has been likely of late, for how long, and the regime."""

    first_alarm = (-1, 0, -1)

    def __init__(self, model: Fitted, rule: alarms.Rule) -> None:
        super().__init__(model)
        self.rule = rule

    def watch(self, alarm: Alarm, outputs: Float[np.ndarray, " outputs"]) -> Alarm:
        return self.rule.step(alarm, outputs)

    def regimes(self, alarms: dict[Any, Alarm]) -> dict[Any, Any]:
        classes = self.model.schema.classes
        return {id: classes[regime] if regime >= 0 else None for id, (*_, regime) in alarms.items()}


def label_panel(model: Fitted, table: Table, rows: Rows, outputs: Outputs) -> Panel:
    """For the `outputs` that the model gave at the table's sorted `rows`."""
    classes, names, likeliest = model.schema.classes, output_names(model), outputs.argmax(axis=1)
    about = rows + model.config.model.ahead
    last = table.last_row[table.series[rows]]
    labels = pd.Series(np.where(about <= last, table.labels[np.minimum(about, last)], np.nan), rows)
    if classes:
        columns = [f"probability of {name}" for name in classes]
        truth = labels.map(dict(enumerate(map(str, classes)))).rename("true class")
        chosen = zip(likeliest, outputs.max(axis=1), strict=True)
        titles = [f"Class {classes[code]} ({share:.0%})" for code, share in chosen]
    else:
        columns, truth = ["prediction"], labels.rename("true value")
        titles = [f"{value:.6g} predicted" for value in outputs[:, 0]]
    predicted = pd.DataFrame(outputs, rows, columns)

    def query(number: int) -> Query:
        # Of two classes it is always the second, so that the colours keep one meaning.
        name = names[likeliest[number]] if len(names) > 2 else names[-1]
        read = range(table.position[rows[number]] + 1)
        return Query(read, LabelAttribution.of(model, name))

    panel = Panel(model, table, pd.concat([predicted, truth], axis=1), titles, query)
    if len(np.unique(table.series[rows])) < len(rows):
        is_new = np.append(False, (np.diff(likeliest) != 0) & (np.diff(table.series[rows]) == 0))
        importance = np.where(is_new, 3.0, np.where(rows == last, 2.0, 1.0))
        title = "The prediction at each step"
        return dataclasses.replace(panel, chart=predicted, chart_title=title, importance=importance)

    # From the surest of the last class, or the highest number, down to the other extreme.
    strength = outputs.max(axis=1) if len(names) > 2 else outputs[:, -1]
    ranks = np.argsort(np.lexsort((strength, likeliest)))
    panel = dataclasses.replace(panel, importance=1.0 + ranks)
    if "additive" not in model.params and not model.config.train.replication:
        return panel  # what it says before a series' end means little
    steps = np.flatnonzero(np.isin(table.series, table.series[rows]))
    chart = pd.DataFrame(outputs_at(model, table, steps), steps, columns)
    title = "The prediction from the rows so far"
    return dataclasses.replace(panel, chart=chart, chart_title=title)


def with_changes(panel: Panel, changes: pd.DataFrame) -> Panel:
    """Marked at the `changes`, which are as `moves` gives them."""
    is_change = panel.predictions.index.isin(changes.index)
    named = changes.astype(object).add_prefix("change ")
    return dataclasses.replace(
        panel,
        predictions=named.join(panel.predictions, how="right"),
        is_marked=is_change,
        importance=np.where(is_change, np.max(panel.importance) + 1, panel.importance),
        notes=("A vertical line is a change of regime, as the alarm rule reported it.",),
    )


def only_changes(panel: Panel) -> Panel:
    """The predictions that `with_changes` marked, over the chart of all."""
    numbers, query = np.flatnonzero(panel.is_marked), panel.query
    return dataclasses.replace(
        panel,
        predictions=panel.predictions.iloc[numbers],
        titles="A change",
        query=query and (lambda number: query(numbers[number])),
        noun="change",
        is_marked=True,
        importance=1.0,
        none_title="No change",
    )
