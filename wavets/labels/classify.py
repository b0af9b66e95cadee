"""The tasks classify, with a class for each series, and label_steps, with one for each step."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from wavets.errors import WavetsError, require_choice, warn
from wavets.evaluation import alarms
from wavets.labels import additive, outputs, task
from wavets.labels.linear import fit_scaling
from wavets.labels.network import METRICS, ClassObjective, for_each_member
from wavets.labels.outputs import Labels, Outputs, labelled_rows, outputs_at
from wavets.labels.task import LabelTask
from wavets.networks import Output
from wavets.tables import frames
from wavets.tables.roles import MAX_CATEGORIES, Roles
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel
from wavets.tasks.fitted import Calibrated, Fitted, Kind
from wavets.training.batches import Corpus
from wavets.training.corpus import to_corpus
from wavets.training.losses import Loss

# The entry of `calibrated` that holds the additive path until `finish` moves it into the params.
BASE = "base"


class Classifying(LabelTask):
    name = "classify"
    methods = "predict_proba or predict"
    contributions = staticmethod(additive.contributions)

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
        if not self.is_stepwise and task.suited_task(found) == "regress":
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

    def fit_base(
        self, config: ConfigDict, prepared: Prepared, corpus: Corpus, has_network: bool = True
    ) -> Calibrated:
        """The additive path. It learns from the validation rows too.

        Only a network needs its held-out scores. Each stands in the row of its label.
        """
        if not _is_additive(config):
            return {}
        table, ahead = prepared.table, config.model.ahead
        (rows, labels), network = labelled_rows(table, ahead), self.network(config, table.schema)
        params, held_out = additive.fit_additive(network, table, corpus, rows, labels, has_network)
        shift = np.log(task.class_weights(config, table.schema.classes, labels))
        params["bias"] += shift
        return {BASE: (params, np.roll(held_out + shift, ahead, axis=0))}

    def truths(self, table: Table, calibrated: Calibrated) -> dict[str, np.ndarray]:
        if BASE not in calibrated:
            return {ClassObjective.field: table.class_codes.astype(np.int32)}
        # Held-out scores, since the path's residuals on its own cases are too small.
        field = np.column_stack([table.class_codes, calibrated[BASE][1]])
        return {ClassObjective.field: field.astype(jax.dtypes.canonicalize_dtype(float))}

    def objective(self, config: ConfigDict, prepared: Prepared) -> ClassObjective:
        train, classes = config.train, prepared.table.schema.classes
        labels = _of_two_classes(prepared, "train")
        if train.metric not in ("loss", "accuracy"):  # the others need two classes to be defined
            _of_two_classes(prepared, "validation")
        return ClassObjective(
            task.class_weights(config, classes, labels),
            train.metric,
            is_residual=_is_additive(config),
            ahead=config.model.ahead,
            loss=Loss.of(train),
            replication=train.replication,
            auxiliary=train.auxiliary,
        )

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        config, table, validates = model.config, prepared.table, prepared.rows("validation")
        if config.train.recalibrate:
            return self.recalibrated(model, table, validates)
        if not _is_additive(config):
            return super().finish(model, prepared)
        calibrated = dict(model.calibrated)
        if BASE not in calibrated:
            corpus = to_corpus(table, model.scaler)
            calibrated |= self.fit_base(config, prepared, corpus, bool(model.params))
        params, held_out = calibrated.pop(BASE)
        rows, labels = labelled_rows(table, config.model.ahead, validates)
        model, held_out = model.replaced(calibrated=calibrated), held_out[rows + config.model.ahead]
        return task.with_linear_path(model, "additive", params, table, rows, labels, held_out)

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
        factor, offsets = fit_scaling(scores, task.targets_of(model, labels))
        scaling = for_each_member({"factor": factor, "offsets": offsets}, len(scores))
        return model.replaced(params=raw.params | {"recalibration": scaling})


class LabellingSteps(Classifying):
    """It calibrates `alarm`, the rule that turns probabilities into change points."""

    name = "label_steps"
    methods = "predict_proba, predict or change_points"
    is_stepwise = True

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


def _of_two_classes(prepared: Prepared, part: str) -> Labels:
    """The labels in one part of the split, which must hold two classes."""
    _, labels = labelled_rows(prepared.table, 0, prepared.rows(part))
    if len(np.unique(labels)) < 2:
        only = prepared.table.schema.classes[int(labels.max(initial=0))]
        raise WavetsError(
            f"The {part} rows hold only the class {only!r}. "
            "Give more data, or change data.validation_share or data.split."
        )
    return labels
