"""The classify task's side of the contract."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Int
from ml_collections import ConfigDict

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.networks import Decoder, RecurrentNetwork
from wavets.tables import frames
from wavets.tables.roles import MAX_CATEGORIES, Survey
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assembly import build_network
from wavets.tasks.classify.head import ClassHead
from wavets.tasks.classify.objective import METRICS, ClassObjective
from wavets.tasks.classify.readout import PROBABILITIES
from wavets.tasks.classify.scoring import BASELINES, ClassAssessment, score_methods
from wavets.tasks.fitted import Calibrated, Fitted
from wavets.tasks.labelled import label_inference
from wavets.tasks.labelled.cases import Cases, Outputs
from wavets.tasks.labelled.scopes import Labels, Scope, WholeSeries
from wavets.tasks.labelled.task import LabelTask

SHARPNESSES = np.geomspace(0.5, 100, 60)


class Classifying(LabelTask):
    methods = "predict_proba or predict"
    scope: ClassVar[Scope] = WholeSeries()
    readout = PROBABILITIES
    baselines = BASELINES

    def suits(self, found: Survey) -> bool:
        labels = label_inference.series_labels(found)
        return labels is not None and not label_inference.is_quantity(labels, found)

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        require_choice("train.metric", config.train.metric, METRICS)

    def with_label(self, schema: Schema, found: Survey) -> Schema:
        name = schema.label
        classes = frames.categories_of(found.tidy.frame[name])
        labels = None if self.scope.is_stepwise else label_inference.series_labels(found)
        if labels is not None and label_inference.is_quantity(labels, found):
            raise WavetsError(
                f"Column {name!r} has {len(classes)} distinct numbers, which look like a quantity "
                "and not like classes. To predict the number, set task to 'regress'. If they are "
                "classes, add the column to data.categorical."
            )
        if len(classes) < 2:
            held = f"only the class {classes[0]!r}" if classes else "no labels"
            raise WavetsError(f"Column {name!r} has {held}. There must be two classes or more.")
        if len(classes) > MAX_CATEGORIES:
            raise WavetsError(
                f"Column {name!r} has {len(classes)} distinct values: too many for classes."
            )
        return dataclasses.replace(schema, classes=classes)

    def encode_labels(self, column: pd.Series, schema: Schema) -> Labels:
        codes = frames.category_codes(column, schema.classes)
        is_unseen = codes == -2
        if is_unseen.any():
            unseen = listing(column[is_unseen].unique())
            warn(f"The model has no class {unseen}: read as unlabelled.")
        return np.where(codes >= 0, codes, np.nan)

    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        model = config.model
        head = ClassHead(
            Decoder(model.decoder, model.units),
            summaries=model.summaries,
            embedding=model.embedding,
            classes=len(schema.classes),
            transitions=model.transitions,
        )
        return build_network(config, schema, head)

    def truths(self, table: Table, calibrated: Calibrated) -> dict[str, np.ndarray]:
        return {ClassObjective.field: table.class_codes.astype(np.int32)}

    def objective(self, config: ConfigDict, prepared: Prepared) -> ClassObjective:
        train, classes = config.train, prepared.table.schema.classes
        counts = self._count_classes(prepared, "train")
        if train.metric not in ("loss", "accuracy"):  # the others need two classes to be defined
            self._count_classes(prepared, "validation")
        return ClassObjective(
            _class_weights(train.class_weights, counts, classes),
            train.metric,
            ahead=config.model.ahead,
            replication=train.replication,
            auxiliary=train.auxiliary,
        )

    def linear_targets(self, model: Fitted, labels: Labels) -> Outputs:
        return np.eye(len(model.schema.classes))[labels.astype(int)]

    def score_losses(self, scores: Outputs, targets: Outputs) -> Labels:
        return np.logaddexp.reduce(scores, axis=1) - np.sum(scores * targets, axis=1)

    def to_scores(self, model: Fitted, held_out: Outputs, targets: Outputs) -> tuple[float, Any]:
        """The temperature with the best held-out likelihood, and any weights of the classes."""
        # As in Platt's scaling, a few cases without a mistake do not prove certainty.
        doubt = 1 / (len(targets) + 2)
        softened = (1 - doubt) * targets + doubt / targets.shape[1]
        losses = [self.score_losses(factor * held_out, softened).mean() for factor in SHARPNESSES]
        counts, classes = targets.sum(axis=0).astype(int), model.schema.classes
        weights = _class_weights(model.config.train.class_weights, counts, classes)
        return float(SHARPNESSES[np.argmin(losses)]), np.log(weights)

    def predict_proba(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        return self.output_frame(model, frame)

    def judge(self, model: Fitted, prepared: Prepared, cases: Cases) -> ClassAssessment:
        return ClassAssessment(model, prepared, score_methods(cases), cases)

    def _count_classes(self, prepared: Prepared, part: str) -> Int[np.ndarray, " classes"]:
        """The cases of each class in one part of the split, which must hold two classes."""
        table, classes = prepared.table, prepared.table.schema.classes
        counted = prepared.rows(part) & table.is_labelled & self.scope.is_case(table)
        counts = np.bincount(table.class_codes[counted], minlength=len(classes))
        if np.count_nonzero(counts) < 2:
            raise WavetsError(
                f"The {part} rows hold only the class {classes[counts.argmax()]!r}. "
                "Give more data, or change data.validation_share or data.split."
            )
        return counts


def _class_weights(
    setting: object, counts: Int[np.ndarray, " classes"], classes: tuple
) -> tuple[float, ...]:
    if not setting:
        return (1.0,) * len(classes)
    if setting == "balanced":
        return tuple((counts.mean() / np.maximum(counts, 1)).tolist())
    if (
        isinstance(setting, tuple)
        and len(setting) == len(classes)
        and all(isinstance(weight, int | float) and weight > 0 for weight in setting)
    ):
        return setting
    raise WavetsError(
        "train.class_weights must be 'balanced', or a positive number for each of "
        f"{listing(classes)}."
    )
