"""The contract, as far as it is the same for every task that predicts a label column."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from wavets.errors import WavetsError, listing, warn
from wavets.sequences import Sequences
from wavets.tables import frames, roles
from wavets.tables.frames import LABEL
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks.assessment import Assessment
from wavets.tasks.base import Fitted, Positions, Task
from wavets.tasks.labelled.cases import Baseline, Cases, labelled_cases
from wavets.tasks.labelled.explaining import LabelSubject
from wavets.tasks.labelled.following import LabelFollower
from wavets.tasks.labelled.readout import Readout
from wavets.tasks.labelled.scopes import Labels, Scope
from wavets.tasks.spans import spans_with_truth
from wavets.training.batches import Spans


class LabelTask(Task):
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
    def with_label(self, schema: Schema, found: roles.Survey) -> Schema:
        """`schema`, with whatever else it must hold of its label. An unfit label is refused."""

    @abc.abstractmethod
    def encode_labels(self, column: pd.Series, schema: Schema) -> Labels:
        """Labels as numbers, and NaN where there is none."""

    @abc.abstractmethod
    def judge(self, model: Fitted, prepared: Prepared, cases: Cases) -> Assessment:
        """Score each method's predictions."""

    def check(self, config: ConfigDict) -> None:
        if self.scope.is_stepwise:
            return  # steps may be labelled ahead, and split in time
        super().check(config)
        if config.data.split == "time":
            raise WavetsError("Each whole series has one label, so data.split cannot be 'time'.")

    def understand(self, found: roles.Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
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

    def outcome_name(self, schema: Schema) -> str:
        return str(schema.label)

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        return schema.describe()

    def read_labels(self, tidy: Tidy, schema: Schema) -> Labels:
        name = self.outcome_name(schema)
        return self.scope.read(tidy, name, lambda column: self.encode_labels(column, schema))

    def split_advice(self, table: Table) -> SplitAdvice:
        if not self.scope.is_stepwise and not table.is_labelled.all():
            unlabelled = table.ids[~table.is_labelled[table.last_row]]
            warn(f"Series {listing(unlabelled, 5)} have no label, and are left out.")
        return self.scope.split_advice(table)

    def default_window(self) -> int:
        return self.scope.window

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        scored = self.scope.first_scored(config, first, limit)
        return spans_with_truth(table, table.is_labelled, scored, limit, config.model.ahead)

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        self.refuse_options(model, options)
        table = model.read(frame)
        outputs = self.readout.at_rows(model, table, self.scope.cases(table))
        return self.readout.frame(model, self.scope.keys(table), outputs)

    def predict(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        table = model.read(frame)
        outputs = self.readout.at_rows(model, table, self.scope.cases(table))
        prediction = self.readout.prediction(model, outputs)
        return pd.DataFrame(self.scope.keys(table) | {"prediction": prediction})

    def predict_next(self, model: Fitted, batch: Sequences) -> Float[Array, "..."]:
        return self.readout.after_batch(model, batch)

    def follower(self, model: Fitted, **options: Any) -> LabelFollower:
        self.refuse_options(model, options)
        return LabelFollower(model, self.scope, self.readout)

    def subject(self, model: Fitted, target: Any = None, step: int = 1) -> LabelSubject:
        if step != 1:
            raise WavetsError("Only a forecast has a step ahead to explain.")
        output, description = self.readout.choose(model, target)
        return LabelSubject(
            output=output,
            description=description,
            is_stepwise=self.scope.is_stepwise,
            network=model.network,
            readout=self.readout,
        )

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> Assessment:
        self.refuse_options(model, {"horizon": horizon})
        table, tested, ahead = prepared.table, prepared.rows("test"), model.config.model.ahead
        rows, labels = labelled_cases(table, self.scope, tested, ahead)
        if not len(rows):
            raise WavetsError(f"The test rows have no {table.schema.label!r} to score against.")
        # A task may also judge the steps between the labelled ones, as alarms do.
        in_tested_series = np.isin(table.series, table.series[rows])
        followed = np.flatnonzero(in_tested_series & self.scope.is_case(table))
        trace = self.readout.at_rows(model, table, followed)
        predictions = {"model": trace[np.searchsorted(followed, rows)]}

        training, training_labels = labelled_cases(table, self.scope, ~tested, ahead)
        if baselines and len(training):
            for name, fit in self.baselines.items():
                predictions[name] = fit(table, self.scope.describe, training, training_labels, rows)
        return self.judge(model, prepared, Cases(rows, labels, predictions, followed, trace))
