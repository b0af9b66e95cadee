"""The tasks classify, with a class for each series, and label_steps, with one for each step."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from ml_collections import ConfigDict

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.evaluation import alarms
from wavets.evaluation.forecaster import long_frame
from wavets.evaluation.metrics import validated_weight
from wavets.labels import additive, outputs, task
from wavets.labels.linear import cross_entropy, fit_scaling
from wavets.labels.network import METRICS, ClassObjective, mean_scores
from wavets.labels.outputs import Labels, Outputs, outputs_at, predicted_rows
from wavets.labels.scoring import ClassAssessment, StepAssessment
from wavets.labels.task import LabelTask, is_quantity, labelled_rows, series_labels
from wavets.networks import Output
from wavets.tables import frames
from wavets.tables.roles import MAX_CATEGORIES, Roles
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel
from wavets.tasks.driver import Rows
from wavets.tasks.fitted import Calibrated, Fitted, Kind
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus
from wavets.training.losses import Loss

# The entry of `calibrated` that holds the additive path until `finish` moves it into the params.
BASE = "base"
SHARPNESSES = np.geomspace(0.5, 100, 60)


class Classifying(LabelTask):
    methods = "predict_proba or predict"
    assessment = ClassAssessment

    def suits(self, found: Roles) -> bool:
        labels = series_labels(found)
        return labels is not None and not is_quantity(labels, found)

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        require_choice("train.metric", config.train.metric, METRICS)
        if config.model.additive and config.model.shapes:
            warn("config.model.additive is ignored, since model.shapes is set.")
        if config.train.recalibrate and (config.model.additive or config.model.shapes):
            raise WavetsError(
                "model.additive and model.shapes calibrate themselves by cross-validation, and "
                "leave no rows for train.recalibrate. Classifier.recalibrate takes new data."
            )

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        if _is_additive(config):
            return config.model.layers > 0
        return super().is_worth_training(config, prepared)

    def with_label(self, schema: Schema, found: Roles) -> Schema:
        name = schema.label
        classes = frames.categories_of(found.tidy.frame[name])
        labels = None if self.is_stepwise else series_labels(found)
        if labels is not None and is_quantity(labels, found):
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
        return np.where(codes == -1, np.nan, codes)  # below 0 for a class that the model lacks

    def fit_base(self, config: ConfigDict, prepared: Prepared, corpus: Corpus) -> Calibrated:
        if not _is_additive(config):
            return {}
        table = prepared.table
        return {BASE: self._fit_additive(config, table, corpus, np.arange(len(table.values)))}

    def truths(self, table: Table, calibrated: Calibrated) -> dict[str, np.ndarray]:
        if BASE not in calibrated:
            return {ClassObjective.field: table.class_codes.astype(np.int32)}
        # Held-out scores, since the path's residuals on its own cases are too small.
        field = np.column_stack([table.class_codes, calibrated[BASE][1]])
        return {ClassObjective.field: field.astype(jax.dtypes.canonicalize_dtype(float))}

    def objective(self, config: ConfigDict, prepared: Prepared) -> ClassObjective:
        train, classes = config.train, prepared.table.schema.classes
        counts = self._count_classes(prepared, "train")
        if train.metric not in ("loss", "accuracy"):  # the others need two classes to be defined
            self._count_classes(prepared, "validation")
        return ClassObjective(
            _class_weights(train.class_weights, counts, classes),
            train.metric,
            is_residual=_is_additive(config),
            ahead=config.model.ahead,
            loss=Loss.of(train),
            replication=train.replication,
            auxiliary=train.auxiliary,
        )

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        if _is_additive(model.config):
            return self._with_additive_path(model, prepared)
        if model.config.train.recalibrate:
            return self.recalibrated(model, prepared.table, prepared.rows("validation"))
        return super().finish(model, prepared)

    def recalibrated(self, model: Kind, table: Table, about: Bool[np.ndarray, " rows"]) -> Kind:
        """`model`, with its probabilities fitted to the labels of the rows `about`."""
        rows, labels = labelled_rows(table, model.config.model.ahead, about)
        if len(np.unique(labels)) < 2:
            raise WavetsError(
                f"Recalibration needs two classes in {model.schema.label!r}, and its "
                f"{len(rows)} labelled cases hold fewer."
            )
        raw = model.replaced(params={k: v for k, v in model.params.items() if k != "recalibration"})
        scores = raw.at_rows(table, rows, _member_scores).astype(np.float64).transpose(2, 0, 1)
        factor, offsets = fit_scaling(scores, self.linear_targets(model, labels))
        scaling = task.for_each_member({"factor": factor, "offsets": offsets}, len(scores))
        return model.replaced(params=raw.params | {"recalibration": scaling})

    def linear_targets(self, model: Fitted, labels: Labels) -> Outputs:
        return np.eye(len(model.schema.classes))[labels.astype(int)]

    def score_losses(self, scores: Outputs, targets: Outputs) -> Labels:
        return cross_entropy(scores, targets)

    def to_scores(self, model: Fitted, held_out: Outputs, targets: Outputs) -> tuple[float, Any]:
        """The temperature with the best held-out likelihood, and any weights of the classes."""
        # As in Platt's scaling, a few cases without a mistake do not prove certainty.
        doubt = 1 / (len(targets) + 2)
        softened = (1 - doubt) * targets + doubt / targets.shape[1]
        losses = [self.score_losses(factor * held_out, softened).mean() for factor in SHARPNESSES]
        counts, classes = targets.sum(axis=0).astype(int), model.schema.classes
        weights = _class_weights(model.config.train.class_weights, counts, classes)
        return float(SHARPNESSES[np.argmin(losses)]), np.log(weights)

    def contributions(
        self, model: Fitted, frame: pd.DataFrame, target: Any, each_step: bool
    ) -> pd.DataFrame:
        """See `Classifier.contributions`."""
        if "additive" not in model.params:
            raise WavetsError("Only a model with model.additive has contributions. Use influence.")
        table = model.read(frame)
        rows, keys = predicted_rows(table, each_step)
        parts = additive.contributions(model, table, rows, outputs.output_number(model, target))
        return long_frame(keys, list(parts), contribution=parts.to_numpy())

    def _fit_additive(
        self, config: ConfigDict, table: Table, corpus: Corpus, asked: Rows
    ) -> additive.FittedPath:
        """It learns from the validation rows too. A score stands in the row of its label."""
        rows, labels = labelled_rows(table, config.model.ahead)
        network, classes = self.network(config, table.schema), table.schema.classes
        params, held_out = additive.fit_additive(network, table, corpus, rows, labels, asked)
        counts = np.bincount(labels.astype(int), minlength=len(classes))
        shift = np.log(_class_weights(config.train.class_weights, counts, classes))
        held_out = np.roll(held_out + shift, config.model.ahead, axis=0)
        return params | {"bias": params["bias"] + shift}, held_out

    def _with_additive_path(self, model: Kind, prepared: Prepared) -> Kind:
        """The network gets the share that suits the validation rows best."""
        table, ahead = prepared.table, model.config.model.ahead
        rows, labels = labelled_rows(table, ahead, prepared.rows("validation"))
        calibrated, share = dict(model.calibrated), 0.0
        params, held_out = calibrated.pop(BASE, None) or self._fit_additive(
            model.config, table, to_corpus(table, model.scaler), rows if model.params else rows[:0]
        )
        if model.params:
            base, own = held_out[rows + ahead], model.at_rows(table, rows, mean_scores)
            targets = self.linear_targets(model, labels)
            losses = [cross_entropy(base + x * own, targets) for x in task.BLEND_WEIGHTS]
            share = validated_weight(np.transpose(losses))
        model = model.replaced(calibrated=calibrated)
        return task.with_linear_path(model, "additive", params, share)

    def _count_classes(self, prepared: Prepared, part: str) -> Int[np.ndarray, " classes"]:
        """The cases of each class in one part of the split, which must hold two classes."""
        classes = prepared.table.schema.classes
        _, labels = labelled_rows(prepared.table, 0, prepared.rows(part))
        counts = np.bincount(labels.astype(int), minlength=len(classes))
        if np.count_nonzero(counts) < 2:
            raise WavetsError(
                f"The {part} rows hold only the class {classes[counts.argmax()]!r}. "
                "Give more data, or change data.validation_share or data.split."
            )
        return counts


class LabellingSteps(Classifying):
    """It calibrates `alarm`, the rule that turns probabilities into change points."""

    methods = "predict_proba, predict or change_points"
    is_stepwise = True
    assessment = StepAssessment

    def suits(self, found: Roles) -> bool:
        return task.label_column(found) is not None and series_labels(found) is None

    def initial_calibration(self, config: ConfigDict, training: Table) -> Calibrated:
        return {"alarm": alarms.AlarmRule()}

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        model = super().finish(model, prepared)
        return _with_rule(model, prepared.table, prepared.rows("validation"))

    def recalibrated(self, model: Kind, table: Table, about: Bool[np.ndarray, " rows"]) -> Kind:
        model = super().recalibrated(model, table, about)
        # A threshold was chosen for the risks as they were.
        is_stale = isinstance(model.calibrated["alarm"], alarms.RiskRule)
        return _with_rule(model, table, about) if is_stale else model

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"alarm": calibrated["alarm"]._asdict()}, {}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        kind = alarms.AlarmRule if "persistence" in manifest["alarm"] else alarms.RiskRule
        return {"alarm": kind(**manifest["alarm"])}

    def stream_handler(self, model: Fitted, **options: Any) -> outputs.RegimeStreamHandler:
        return outputs.RegimeStreamHandler(model, _rule(model, options))

    def change_points(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        rule, table = _rule(model, options), model.read(frame)
        moves = alarms.moves(table, rule, rule.regimes(_every_row(model, table), table.position))
        return pd.DataFrame(table.keys(moves.index.to_numpy())).join(moves.reset_index(drop=True))

    def operating_points(
        self, model: Fitted, frame: pd.DataFrame, thresholds: Any, per: alarms.Period
    ) -> pd.DataFrame:
        """See `StepClassifier.operating_points`."""
        table, settings = model.read(frame), model.config.alarm
        if not len(labelled_rows(table, 0)[0]):
            raise WavetsError(f"The data has no {model.schema.label!r} to hold the alarms against.")
        rule, per = model.calibrated["alarm"], settings.per if per is None else per
        episodes = alarms.Episodes(table, rule.quiet, per, settings.tolerance)
        shares = _every_row(model, table)
        return episodes.operating_points(shares, rule, episodes.truth >= 0, thresholds)

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        (panel,) = super().panels(model, frame, result)
        if not options.get("change_points"):
            return [panel]
        moves = result.set_axis(panel.table.rows_at(result[frames.ID], result[frames.TIME]))
        return [outputs.only_changes(outputs.with_changes(panel, moves[["from", "to"]]))]


def _with_rule(model: Kind, table: Table, validates: Bool[np.ndarray, " rows"]) -> Kind:
    config, shares = model.config, _every_row(model, table)
    is_warning = shares.shape[1] == 2 and (_is_additive(config) or config.train.recalibrate)
    rule = alarms.choose_rule(table, shares, validates, is_warning, **config.alarm)
    return model.replaced(calibrated=model.calibrated | {"alarm": rule})


def _every_row(model: Fitted, table: Table) -> Outputs:
    return outputs_at(model, table, np.arange(len(table.values)))


def _rule(model: Fitted, options: dict[str, Any]) -> alarms.Rule:
    threshold = model.own_options(options, "threshold")["threshold"]
    return alarms.with_threshold(model.calibrated["alarm"], threshold)


def _is_additive(config: ConfigDict) -> bool:
    return config.model.additive and not config.model.shapes


def _member_scores(output: Output) -> Float[Array, "series steps classes members"]:
    return output.prediction.scores.transpose(1, 2, 3, 0)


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
