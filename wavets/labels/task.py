"""The contract, as far as it is the same for every task that predicts a label column."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.errors import WavetsError, listing, warn
from wavets.evaluation.stacking import validated_weight
from wavets.labels import shapes
from wavets.labels.attribution import LabelAttribution
from wavets.labels.cases import Baseline, Cases, Outputs, labelled_cases
from wavets.labels.losses import NextValueObjective
from wavets.labels.panels import label_panel
from wavets.labels.readout import Readout
from wavets.labels.scopes import FEW_SERIES, Labels, Scope
from wavets.labels.streaming import LabelStreamHandler
from wavets.networks import Output, RecurrentNetwork
from wavets.tables import frames, roles
from wavets.tables.frames import LABEL
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks import driver
from wavets.tasks.assembly import spans_with_truth
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.contract import (
    Advises,
    Embeds,
    Explainable,
    Predicts,
    SelfSupervised,
    Streamable,
    Task,
    Trainable,
)
from wavets.tasks.driver import EnsembleState
from wavets.tasks.fitted import Fitted, Kind, Positions
from wavets.training.batches import Corpus, Spans
from wavets.training.corpus import to_corpus

# Beside shapes, a recurrent network is not worth training on fewer labelled series than this.
SMALL_SET = 500
BLEND_WEIGHTS = np.linspace(0, 1, 11)


class LabelTask(
    Task, Trainable, SelfSupervised, Streamable, Explainable, Embeds, Predicts, Advises
):
    """Every column but the label is a feature, unless the settings say otherwise.

    Attributes:
        scope: what a label belongs to.
        readout: what the network's outputs mean.
        baselines: by name.
    """

    scope: ClassVar[Scope]
    readout: ClassVar[Readout]
    baselines: ClassVar[dict[str, Baseline]]

    @abc.abstractmethod
    def with_label(self, schema: Schema, found: roles.Roles) -> Schema:
        """`schema`, with whatever else it must hold of its label. An unfit label is refused."""

    @abc.abstractmethod
    def encode_labels(self, column: pd.Series, schema: Schema) -> Labels:
        """Labels as numbers, and NaN where there is none."""

    @abc.abstractmethod
    def judge(self, model: Fitted, prepared: Prepared, cases: Cases) -> Assessment:
        """Score each method's predictions."""

    @abc.abstractmethod
    def linear_targets(self, model: Fitted, labels: Labels) -> Outputs:
        """What a linear head is to give for these labels."""

    @abc.abstractmethod
    def score_losses(self, scores: Outputs, targets: Outputs) -> Labels:
        """The loss of each case, from the scores that `Readout.of_scores` takes."""

    def to_scores(self, model: Fitted, held_out: Outputs, targets: Outputs) -> tuple[float, Any]:
        """The factor and the offset that turn a linear head's outputs into those scores."""
        return 1.0, 0.0

    def parts(self, model: Fitted) -> dict[str, Fitted]:
        """Those of its parts that can predict alone, to be scored beside it."""
        return {}

    def check(self, config: ConfigDict) -> None:
        if config.model.spacings is not None:
            shapes.check_spacings(config.model.spacings)
        if self.scope.is_stepwise:
            return  # steps may be labelled ahead, and split in time
        super().check(config)
        if config.data.split == "time":
            raise WavetsError("Each whole series has one label, so data.split cannot be 'time'.")

    def understand(self, found: roles.Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        tidy = found.tidy
        label = frames.require_column(tidy.frame, config.data.label or LABEL, "data.label")
        schema = dataclasses.replace(found.schema, label=label, labels_steps=self.scope.is_stepwise)
        schema = self.with_label(schema, found)
        others = tuple(name for name in found.free if name != label)
        schema = roles.with_features(schema, tidy, others, may_be_sparse="sparse" in reads)
        if not schema.columns(*roles.FEATURE_ROLES):
            raise WavetsError(f"The data has no feature beside its label {label!r}.")
        schema = roles.with_encodings(schema, found)
        calendar = bool(config.data.calendar)
        return roles.with_clock(schema, tidy, calendar, "delta" in reads, may_fill_gaps=False)

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        return schema.describe()

    def read_labels(self, tidy: Tidy, schema: Schema) -> Labels:
        name = str(schema.label)
        return self.scope.read(tidy, name, lambda column: self.encode_labels(column, schema))

    def split_advice(self, table: Table) -> SplitAdvice:
        if not self.scope.is_stepwise and not table.is_labelled.all():
            unlabelled = table.ids[~table.is_labelled[table.last_row]]
            warn(f"Series {listing(unlabelled, 5)} have no label, and are left out.")
        return self.scope.split_advice(table)

    @property
    def default_window(self) -> int:
        return self.scope.window

    def resolve(self, config: ConfigDict, training: Table) -> None:
        super().resolve(config, training)
        if config.model.shapes:
            shapes.resolve_spacings(config.model, training, self.scope.is_stepwise)

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        if not config.model.shapes:
            return True
        fewest = FEW_SERIES if self.scope.is_stepwise else SMALL_SET
        return config.model.layers > 0 and _labelled_series(prepared) >= fewest

    def unlabelled_objective(self) -> NextValueObjective:
        return NextValueObjective()

    def fitted_network(self, model: Fitted) -> RecurrentNetwork:
        own = super().fitted_network(model)
        if "shapes" not in model.params:
            return own
        network = shapes.with_packets(own, model.config, model.schema)
        return dataclasses.replace(network, predict=self.readout.of_scores)

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        """With `model.shapes`, fit the linear head. By cross-validation it can use all rows."""
        if not model.config.model.shapes:
            return model
        table, everywhere = prepared.table, np.ones(len(prepared.table.values), bool)
        rows, labels = labelled_cases(table, self.scope, everywhere, model.config.model.ahead)
        if len(rows) < 2:
            raise WavetsError(f"There is too little data: {len(rows)} labelled cases.")
        chosen = shapes.chosen_cases(len(rows))
        rows, targets = rows[chosen], self.linear_targets(model, labels[chosen])
        params, held_out = shapes.fit_shapes(model, table, rows, targets)
        factor, offset = self.to_scores(model, held_out, targets)
        params |= {"weights": factor * params["weights"], "bias": factor * params["bias"] + offset}

        share, validates = 0.0, prepared.rows("validation")[rows]
        if model.params and validates.any():
            own = model.at_rows(table, rows[validates], mean_scores)
            linear = factor * held_out[validates] + offset
            share = self._blend_weight(linear, own, targets[validates])
        return with_linear_path(model, "shapes", params, share)

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        settings = model.config.model
        if settings.shapes or settings.additive or _labelled_series(prepared) >= 2 * SMALL_SET:
            return None
        return f"On a set this small, try --config=shapes --config.task={model.config.task}."

    def _blend_weight(self, linear: Outputs, own: Outputs, targets: Outputs) -> float:
        """The recurrent network's weight with the best gain, less a standard error of that."""
        losses = [self.score_losses(linear + x * (own - linear), targets) for x in BLEND_WEIGHTS]
        return validated_weight(np.transpose(losses), penalty=1)

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        scored = self.scope.first_scored(config, first, limit)
        return spans_with_truth(table, table.is_labelled, scored, limit, config.model.ahead)

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        model.own_options(options)
        table = model.read(frame)
        outputs = self.readout.at_rows(model, table, self.scope.cases(table))
        return self.readout.frame(model, self.scope.keys(table), outputs)

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        table = model.read(frame)
        rows = self.scope.cases(table)
        outputs = self.readout.at_rows(model, table, rows)
        return [label_panel(model, self.readout, table, rows, outputs)]

    def predict(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        table = model.read(frame)
        outputs = self.readout.at_rows(model, table, self.scope.cases(table))
        prediction = self.readout.prediction(model, outputs)
        return pd.DataFrame(self.scope.keys(table) | {"prediction": prediction})

    def predict_next(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        return self.readout.after_rows(model, corpus, rows)

    def stream_handler(self, model: Fitted, **options: Any) -> LabelStreamHandler:
        model.own_options(options)
        return LabelStreamHandler(model, self.scope, self.readout)

    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> LabelAttribution:
        if step != 1:
            raise WavetsError("Only a forecast has a step ahead to explain.")
        return LabelAttribution.of(model, self.readout, target)

    def embed(self, model: Fitted, table: Table) -> pd.DataFrame:
        corpus, ensemble = to_corpus(table, model.scaler), EnsembleState(model.network)
        states = driver.at_rows(ensemble, model.params, corpus, table.last_row)
        return pd.DataFrame(states).add_prefix("state_")

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> Assessment:
        model.own_options({"horizon": horizon})
        table, tested, ahead = prepared.table, prepared.rows("test"), model.config.model.ahead
        rows, labels = labelled_cases(table, self.scope, tested, ahead)
        if not len(rows):
            raise WavetsError(f"The test rows have no {table.schema.label!r} to score against.")
        # A task may also judge the steps between the labelled ones, as alarms do.
        in_tested_series = np.isin(table.series, table.series[rows])
        followed = np.flatnonzero(in_tested_series & self.scope.is_case(table))
        trace = self.readout.at_rows(model, table, followed)
        predictions = {"model": trace[np.searchsorted(followed, rows)]}

        if baselines:
            for name, part in self.parts(model).items():
                predictions[name] = self.readout.at_rows(part, table, rows)
        training, training_labels = labelled_cases(table, self.scope, ~tested, ahead)
        if baselines and len(training):
            for name, fit in self.baselines.items():
                predictions[name] = fit(table, self.scope.describe, training, training_labels, rows)
        return self.judge(model, prepared, Cases(rows, labels, predictions, followed, trace))


def with_linear_path(model: Kind, name: str, params: Params, share: float) -> Kind:
    """`model` with `params` under `name`. A recurrent network that has no `share` is dropped."""
    own = model.params if share else {}
    stacked = for_each_member(params | {"share": share}, model.config.model.members if share else 1)
    return model.replaced(params=own | {name: stacked})


def for_each_member(params: Params, members: int) -> Params:
    return {
        name: np.repeat(np.asarray(x, np.float32)[None], members, axis=0)
        for name, x in params.items()
    }


def _labelled_series(prepared: Prepared) -> int:
    return len(np.unique(prepared.table.series[prepared.table.is_labelled]))


def mean_scores(output: Output) -> Float[Array, "series steps outputs"]:
    return output.prediction[0].mean(axis=0)
