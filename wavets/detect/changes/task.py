"""The segment task's side of the contract."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.config import complete
from wavets.detect.changes import embedding, finding, pretraining
from wavets.detect.changes.attribution import ChangeAttribution, evidence
from wavets.detect.changes.panels import segment_panels
from wavets.detect.changes.rates import measure_rates
from wavets.detect.changes.scoring import SegmentAssessment, score_segments
from wavets.detect.changes.streaming import AlarmStreamHandler
from wavets.errors import WavetsError
from wavets.labels.label_inference import label_column
from wavets.tables import frames
from wavets.tables.roles import Roles
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table, Tidy
from wavets.tasks import columns
from wavets.tasks.assessment import Panel
from wavets.tasks.contract import (
    WEIGHTS,
    Embeds,
    Explainable,
    FindsChanges,
    Plottable,
    Predicts,
    Pretrainable,
    Streamable,
    Task,
)
from wavets.tasks.fitted import PRETRAINED, Calibrated, Fitted, Kind
from wavets.training.batches import Corpus
from wavets.training.feeder import Simulation
from wavets.training.steps import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The rates of false alarms are measured on this many series of each process, for each in a batch.
SERIES_FOR_RATES = 4


class Segmenting(
    Task, Pretrainable, Streamable, Explainable, Embeds, Plottable, Predicts, FindsChanges
):
    """It learns nothing from the user's data. It calibrates its `rates` of false alarms."""

    methods = "change_points or predict"
    pretrained_files = (WEIGHTS / "segment.npz",)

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
        series = SERIES_FOR_RATES * config.train.batch_size
        rates = measure_rates(weights, series, config.seed)
        config = complete(config)
        config.model.update(level=0, season=1, lags=0, joint=True)
        fields = {"config": config, "schema": Schema(), "scaler": Scaler.neutral(0)}
        return fields | {"params": {PRETRAINED: weights}, "calibrated": {"rates": rates}}

    def schema_for(self, model: Fitted, frame: pd.DataFrame, like: Schema | None = None) -> Schema:
        if like is None:
            return self.understand(columns.open_roles(frame, model.config), model.config, ())
        return dataclasses.replace(super().schema_for(model, frame, like), fills_gaps=False)

    def bound(self, model: Kind, schema: Schema) -> Kind:
        scaler = Scaler.neutral(len(schema.features(*STEP_ROLES, "static")))
        return model.replaced(schema=schema, scaler=scaler)

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"rates": calibrated["rates"]}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return {"rates": arrays["rates"]}

    def embed(self, model: Fitted, table: Table) -> pd.DataFrame:
        return embedding.states(model, table)

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        return self.change_points(model, frame, **options)

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.detect.figures import segment_figure

        table = model.read(frame)
        return segment_figure(table, finding.changes_in(table, result).rows)

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        table = model.read(frame)
        changes = finding.changes_in(table, result[result[frames.ID].isin(table.ids)])
        return segment_panels(model, table, changes)

    def change_points(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        own, table = model.own_options(options, "count", "threshold"), model.read(frame)
        changes = finding.find_changes(table, finding.scores_of(model), **own)
        return finding.as_frame(table, changes)

    def segments(self, model: Fitted, frame: pd.DataFrame, changes: pd.DataFrame) -> pd.DataFrame:
        """A row for each stretch of `frame` between the `changes` that the model found in it."""
        table = model.read(frame)
        return finding.describe_segments(table, finding.changes_in(table, changes))

    def predict(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        table = model.read(frame)
        changes = finding.find_changes(table, finding.scores_of(model))
        numbers = finding.segment_numbers(table, changes.rows)
        return pd.DataFrame(table.keys(slice(None)) | {"prediction": numbers})

    def predict_next(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        zero, signals = np.zeros(1, np.int32), self.attribution_target(model).signals
        batch = corpus.take(zero, zero, zero + rows, rows)
        return evidence(model.params[PRETRAINED], batch, signals)[0]

    def stream_handler(self, model: Fitted, **options: Any) -> AlarmStreamHandler:
        return AlarmStreamHandler(model, **model.own_options(options, "false_alarms", "per"))

    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> ChangeAttribution:
        return ChangeAttribution.of(model, target, step)

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> SegmentAssessment:
        model.own_options({"horizon": horizon})
        return score_segments(model, prepared, baselines)
