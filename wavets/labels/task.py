"""The contract, as far as it is the same for every task that predicts a label column."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from ml_collections import ConfigDict
from pandas.api.types import is_numeric_dtype

from wavets.cells.base import Params
from wavets.errors import WavetsError, listing, warn
from wavets.evaluation.boosting import sample_of
from wavets.evaluation.metrics import validated_weight
from wavets.labels import outputs, shapes
from wavets.labels.additive import AdditiveNetwork
from wavets.labels.linear import cross_entropy
from wavets.labels.network import (
    FinishedNetwork,
    LabelHead,
    for_each_member,
    mean_scores,
)
from wavets.labels.outputs import Labels, Outputs, labelled_rows, outputs_at, predicted_rows
from wavets.networks import Decoder, RecurrentNetwork
from wavets.tables import frames, roles
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks import driver
from wavets.tasks.assembly import build_network, settling_steps, spans_with_truth
from wavets.tasks.assessment import Panel
from wavets.tasks.contract import Causal, Task, Trainable
from wavets.tasks.fitted import Fitted, Kind, Positions
from wavets.training.batches import Corpus, Spans
from wavets.training.corpus import to_corpus

if TYPE_CHECKING:
    from wavets.labels.scoring import LabelAssessment

# Fewer labelled recordings than this are split in time, not between them.
FEW_SERIES = 5
# Up to this many distinct numbers may always be classes.
FEW_VALUES = 20
# Numbers are a quantity if at least this share of their distinct values occur only once.
LONE_SHARE = 0.2
# Beside shapes, a recurrent network is not worth training on fewer labelled series than this.
SMALL_SET = 500
BLEND_WEIGHTS = np.linspace(0, 1, 11)


class LabelTask(Task, Trainable, Causal):
    """Every column but the label is a feature, unless the settings say otherwise.

    Attributes:
        name: as `config.task` has it.
        is_stepwise: whether each step has a label of its own, which is predicted from the rows up
            to `model.ahead` before it. If not, a series has one, predicted after its last row.
    """

    name: ClassVar[str]
    is_stepwise: ClassVar[bool] = False

    @abc.abstractmethod
    def with_label(self, schema: Schema, found: roles.Roles) -> Schema:
        """`schema`, with whatever else it must hold of its label. An unfit label is refused."""

    @abc.abstractmethod
    def encode_labels(self, column: pd.Series, schema: Schema) -> Labels:
        """Labels as numbers, and NaN where there is none."""

    def suits(self, found: roles.Roles) -> bool:
        return suited_task(found) == self.name

    def check(self, config: ConfigDict) -> None:
        if config.model.spacings is not None:
            shapes.check_spacings(config.model.spacings)
        if self.is_stepwise:
            return  # steps may be labelled ahead, and split in time
        super().check(config)
        if config.data.split == "time":
            raise WavetsError("Each whole series has one label, so data.split cannot be 'time'.")

    def understand(self, found: roles.Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        tidy = found.tidy
        label = frames.require_column(tidy.frame, config.data.label or frames.LABEL, "data.label")
        schema = dataclasses.replace(found.schema, label=label, labels_steps=self.is_stepwise)
        schema = self.with_label(schema, found)
        others = tuple(name for name in found.free if name != label)
        schema = roles.with_features(schema, tidy, others, may_be_sparse="sparse" in reads)
        if not schema.columns(*roles.FEATURE_ROLES):
            raise WavetsError(f"The data has no feature beside its label {label!r}.")
        schema = roles.with_encodings(schema, found)
        calendar = bool(config.data.calendar)
        return roles.with_clock(schema, tidy, calendar, "delta" in reads, may_fill_gaps=False)

    def read_labels(self, tidy: Tidy, schema: Schema) -> Labels:
        name = str(schema.label)
        if self.is_stepwise:
            return self.encode_labels(tidy.column(name), schema)
        labels = tidy.constants([name], "To label each step, use the task label_steps.")
        return self.encode_labels(labels[name], schema)[tidy.series]

    def split_advice(self, table: Table) -> SplitAdvice:
        if self.is_stepwise:
            return SplitAdvice(between_series=len(table.ids) >= FEW_SERIES)
        if not table.is_labelled.all():
            unlabelled = table.ids[~table.is_labelled[table.last_row]]
            warn(f"Series {listing(unlabelled, 5)} have no label, and are left out.")
        return SplitAdvice(between_series=True, strata=table.labels[table.last_row])

    @property
    def default_window(self) -> int:
        return 128 if self.is_stepwise else 1024

    def resolve(self, config: ConfigDict, training: Table) -> None:
        super().resolve(config, training)
        if config.model.shapes:
            shapes.resolve_spacings(config.model, training, self.is_stepwise)

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        if not config.model.shapes:
            return True
        fewest = FEW_SERIES if self.is_stepwise else SMALL_SET
        return config.model.layers > 0 and _labelled_series(prepared) >= fewest

    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        model = config.model
        decoder, classes = Decoder(model.decoder, model.units), len(schema.classes)
        pools = model.pooling == "max" and not schema.labels_steps
        head = LabelHead(
            decoder, classes, model.summaries, model.embedding, model.transitions, pools
        )
        return build_network(config, schema, head)

    def fitted_network(self, model: Fitted) -> RecurrentNetwork:
        own = super().fitted_network(model)
        if "additive" in model.params:
            return own.extended(AdditiveNetwork, is_timed=model.schema.times_steps)
        if "shapes" in model.params:
            return shapes.with_packets(own, model)
        return own.extended(FinishedNetwork) if "recalibration" in model.params else own

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        """With `model.shapes`, fit the linear head. By cross-validation it can use all rows."""
        if not model.config.model.shapes:
            return model
        table = prepared.table
        rows, labels = labelled_rows(table, model.config.model.ahead)
        if len(rows) < 2:
            raise WavetsError(f"There is too little data: {len(rows)} labelled cases.")
        chosen, classes = sample_of(len(rows), shapes.MOST_CASES), model.schema.classes
        rows, labels = rows[chosen], labels[chosen]
        params, held_out = shapes.fit_shapes(model, table, rows, targets_of(model, labels))
        shift = np.log(class_weights(model.config, classes, labels)) if classes else 0.0
        params["bias"] += shift
        validates = prepared.rows("validation")[rows]
        cases = rows[validates], labels[validates], held_out[validates] + shift
        return with_linear_path(model, "shapes", params, table, *cases)

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        settings = model.config.model
        if settings.shapes or settings.additive or _labelled_series(prepared) >= 2 * SMALL_SET:
            return None
        return f"On a set this small, try --config=shapes --config.task={model.config.task}."

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        ahead, scored = config.model.ahead, np.maximum(first, limit - 1)
        if self.is_stepwise:
            scored = np.maximum(first - ahead, settling_steps(config))
        return spans_with_truth(table, table.is_labelled, scored, limit, ahead)

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        model.own_options(options)
        return self.predict_proba(model, frame)

    def predict_proba(
        self, model: Fitted, frame: pd.DataFrame, each_step: bool = False
    ) -> pd.DataFrame:
        """See `Classifier.predict_proba`. A regressor's one column is its `prediction`."""
        table = model.read(frame)
        rows, keys = predicted_rows(table, each_step)
        return outputs.as_frame(model, keys, outputs_at(model, table, rows))

    def predict(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        table, classes = model.read(frame), pd.Index(model.schema.classes)
        rows, keys = predicted_rows(table)
        each = outputs_at(model, table, rows)
        prediction = classes[each.argmax(axis=1)] if len(classes) else each[:, 0]
        return pd.DataFrame(keys | {"prediction": prediction})

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        table = model.read(frame)
        rows, _ = predicted_rows(table)
        return [outputs.label_panel(model, table, rows, outputs_at(model, table, rows))]

    def predict_next(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        return outputs.outputs_after(model, corpus, rows)

    def stream_handler(self, model: Fitted, **options: Any) -> outputs.LabelStreamHandler:
        model.own_options(options)
        return outputs.LabelStreamHandler(model)

    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> outputs.LabelAttribution:
        if step != 1:
            raise WavetsError("Only a forecast has a step ahead to explain.")
        return outputs.LabelAttribution.of(model, target)

    def embed(self, model: Fitted, table: Table) -> pd.DataFrame:
        corpus, ensemble = to_corpus(table, model.scaler), driver.EnsembleState(model.network)
        states = driver.at_rows(ensemble, model.params, corpus, table.last_row)
        return pd.DataFrame(states).add_prefix("state_")

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> "LabelAssessment":
        from wavets.labels import scoring  # which imports matplotlib

        model.own_options({"horizon": horizon})
        return scoring.assess(model, prepared, baselines)


def targets_of(model: Fitted, labels: Labels) -> Outputs:
    """What a linear model is to give: 1 for the true class, or else the standardised number."""
    if model.schema.classes:
        return np.eye(len(model.schema.classes))[labels.astype(int)]
    return model.calibrated[outputs.SCALE].apply(labels)[:, None]


def class_weights(config: ConfigDict, classes: tuple, labels: Labels) -> tuple[float, ...]:
    """What `train.class_weights` means for cases with these labels."""
    setting = config.train.class_weights or (1.0,) * len(classes)
    if setting == "balanced":
        counts = np.bincount(labels.astype(int), minlength=len(classes))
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


def with_linear_path(
    model: Kind,
    name: str,
    params: Params,
    table: Table,
    rows: driver.Rows,
    labels: Labels,
    held_out: Outputs,
) -> Kind:
    """`model` with the `params` of the path `shapes` or `additive` under that `name`.

    The recurrent network gets the share that does best beside the path's `held_out` scores at the
    validation `rows`. With none, it is dropped.
    """
    share = 0.0
    if model.params and len(rows):
        own, targets = model.at_rows(table, rows, mean_scores), targets_of(model, labels)
        # Beside shapes it has learned the label itself, and not a residual.
        change, penalty = (own - held_out, 1) if name == "shapes" else (own, 0)
        loss = cross_entropy if model.schema.classes else lambda x, y: (x - y)[:, 0] ** 2
        losses = [loss(held_out + weight * change, targets) for weight in BLEND_WEIGHTS]
        share = validated_weight(np.transpose(losses), penalty)
    stacked = for_each_member(params | {"share": share}, model.config.model.members if share else 1)
    return model.replaced(params=(model.params if share else {}) | {name: stacked})


def _labelled_series(prepared: Prepared) -> int:
    return len(np.unique(prepared.table.series[prepared.table.is_labelled]))


def label_column(found: roles.Roles) -> str | None:
    return frames.match_column(found.tidy.frame, found.settings["label"] or frames.LABEL)


def suited_task(found: roles.Roles) -> str | None:
    """The one that the label column looks meant for, if there is such a column."""
    name = label_column(found)
    if name is None:
        return None
    by_series = found.tidy.column(name).groupby(found.tidy.series)
    if by_series.nunique().max() > 1:
        return "label_steps"
    labels = by_series.first().dropna()
    counts = labels.value_counts()
    if len(counts) <= FEW_VALUES or name in found.categorical or not is_numeric_dtype(labels):
        return "classify"
    are_many = len(counts) > roles.MAX_CATEGORIES or (counts == 1).mean() >= LONE_SHARE
    return "regress" if are_many or (labels % 1 != 0).any() else "classify"
