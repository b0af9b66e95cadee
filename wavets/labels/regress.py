"""The task regress: a number for each series."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.errors import WavetsError, listing
from wavets.labels.network import NumberObjective
from wavets.labels.outputs import SCALE, Labels
from wavets.labels.task import LabelTask
from wavets.tables import frames, marks
from wavets.tables.roles import Roles
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table, Tidy
from wavets.tasks.fitted import Calibrated
from wavets.training.losses import Loss


class Regressing(LabelTask):
    """It calibrates `label_scale`, the standardisation of the label, before training."""

    name = "regress"
    methods = "predict"

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        for_classes = {
            "train.metric": (config.train.metric, "loss"),
            "train.class_weights": (config.train.class_weights or None, None),
            "model.transitions": (config.model.transitions, False),
        }
        for key, (value, neutral) in for_classes.items():
            if value != neutral:
                raise WavetsError(
                    f"{key} is {value!r}, which is for classes. To regress, set it to {neutral!r}."
                )

    def with_label(self, schema: Schema, found: Roles) -> Schema:
        column = found.tidy.frame[schema.label]
        if column.isna().all():
            raise WavetsError(f"Column {schema.label!r} has no labels.")
        if pd.to_numeric(column, errors="coerce").isna().all():
            held = listing(column.dropna().unique(), 3)
            raise WavetsError(
                f"Column {schema.label!r} holds {held}, and regress needs numbers. For classes, "
                "set task to 'classify'."
            )
        return schema

    def read_labels(self, tidy: Tidy, schema: Schema) -> Labels:
        # Checked in the user's own order of rows, so that an error names the right one.
        tidy.numbers(str(schema.label))
        return super().read_labels(tidy, schema)

    def encode_labels(self, column: pd.Series, schema: Schema) -> Labels:
        numbers = frames.numbers_in(column)
        is_found = marks.is_mark(numbers) & (schema.na_values is not False)
        return marks.masked(pd.Series(numbers, name=column.name), is_found).to_numpy()

    def initial_calibration(self, config: ConfigDict, training: Table) -> Calibrated:
        labels = training.labels[training.last_row]
        labels = labels[~np.isnan(labels)]
        if not len(labels):
            raise WavetsError(f"No training series has a value of {training.schema.label!r}.")
        return {SCALE: Scaler.of_outcome(labels, config.data.log)}

    def truths(self, table: Table, calibrated: Calibrated) -> dict[str, np.ndarray]:
        """Standardised in float64 first, which keeps a large offset harmless."""
        labels = calibrated[SCALE].apply(table.labels)
        return {NumberObjective.field: labels.astype(jax.dtypes.canonicalize_dtype(float))}

    def objective(self, config: ConfigDict, prepared: Prepared) -> NumberObjective:
        train = config.train
        return NumberObjective(
            loss=Loss.of(train), replication=train.replication, auxiliary=train.auxiliary
        )

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {SCALE: calibrated[SCALE]._asdict()}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return {SCALE: Scaler(**arrays[SCALE])}
