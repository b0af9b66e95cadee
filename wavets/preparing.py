"""From a config and a frame to what the training loop takes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from wavets.cells import CELLS
from wavets.errors import WavetsError, listing, warn
from wavets.resolving import check_config
from wavets.tables.corpus import to_corpus
from wavets.tables.roles import infer_schema
from wavets.tables.scaling import Scaler, typical_change
from wavets.tables.splits import Split, split_table
from wavets.tables.table import Table
from wavets.training.batches import Spans
from wavets.training.class_loss import ClassObjective
from wavets.training.feeder import Data
from wavets.training.forecast_loss import ForecastObjective
from wavets.training.objective import Objective

LAG_WARMUP = 8


class Prepared(NamedTuple):
    table: Table
    split: Split

    def without_test(self) -> "Prepared":
        stop = self.split.validation_stop
        return Prepared(self.table.head(stop), Split(*(part[stop > 0] for part in self.split)))

    def rows(self, part: str) -> Bool[np.ndarray, " rows"]:
        """Which rows are for `train`, `validation` or `test`."""
        passed = np.sum([self.table.position >= stop[self.table.series] for stop in self.split], 0)
        return passed == ("train", "validation", "test").index(part)


def prepare(config: ConfigDict, frame: pd.DataFrame, tests: bool) -> Prepared:
    check_config(config)
    settings = config.data.to_dict()
    if settings["calendar"] is None and config.model.horizon == 1:
        settings["calendar"] = False  # the last steps already tell the next one's phase
    schema, frame = infer_schema(frame, settings, config.task, CELLS[config.model.cell].reads)
    table = Table.from_frame(frame, schema)
    if schema.label and not schema.labels_steps and (table.labels < 0).any():
        unlabelled = table.ids[table.labels[table.last_row] < 0]
        warn(f"Series {listing(unlabelled, 5)} have no label, and are left out.")
    return Prepared(table, split_table(table, frame, config.data, tests))


def training_data(config: ConfigDict, prepared: Prepared) -> tuple[Scaler, Data]:
    """For a resolved config, and data without test rows."""
    table, (train_stop, stop) = prepared
    offset = 1 if table.schema.targets else config.model.ahead
    settle = max(config.model.memory - 1, 0)
    # The lag path's unit is near zero at a series' start, and errors there would swamp the rest.
    warmup = max(config.model.season, LAG_WARMUP) if config.model.lags else 0
    first = np.minimum(warmup, train_stop // 4)
    train = _spans(table, first, train_stop, offset, settle, "training")
    validation = _spans(table, train_stop, stop, offset, settle, "validation")
    training_rows = table.head(train_stop)
    scaler = Scaler.fit(training_rows, config.data.log)
    return scaler, Data(
        to_corpus(table, scaler), train, validation, typical_change(training_rows, scaler)
    )


def build_objective(config: ConfigDict, prepared: Prepared) -> Objective:
    train, (table, _) = config.train, prepared
    if config.task == "forecast":
        return ForecastObjective(train.loss, config.model.horizon, train.relative)
    classes, counts = table.schema.classes, {}
    for part in ("train", "validation"):
        rows = (
            prepared.rows(part)
            & (table.labels >= 0)
            & (table.schema.labels_steps | (table.position == 0))
        )
        counts[part] = np.bincount(table.labels[rows], minlength=len(classes))
        if np.count_nonzero(counts[part]) < 2 and (
            part == "train" or train.metric not in ("loss", "accuracy")
        ):
            raise WavetsError(
                f"The {part} rows hold only the class {classes[counts[part].argmax()]!r}. "
                "Give more data, or change data.validation_share or data.split."
            )
    weights = train.class_weights or (1.0,) * len(classes)
    if weights == "balanced":
        weights = tuple((counts["train"].mean() / np.maximum(counts["train"], 1)).tolist())
    if (
        not isinstance(weights, tuple)
        or len(weights) != len(classes)
        or not all(isinstance(w, int | float) and w > 0 for w in weights)
    ):
        raise WavetsError(
            "train.class_weights must be 'balanced', or a positive number for each of "
            f"{listing(classes)}."
        )
    return ClassObjective(
        weights, train.metric, config.model.ahead, train.replication, train.auxiliary
    )


def _spans(
    table: Table,
    first: Int[np.ndarray, " series"],
    limit: Int[np.ndarray, " series"],
    offset: int,
    settle: int,
    use: str,
) -> Spans:
    """The predictions about rows `first:limit` that have a truth, made `offset` rows before."""
    is_true = table.labels >= 0
    if table.schema.targets:
        observed = pd.DataFrame(~np.isnan(table.targets))
        is_true = (observed & (observed.groupby(table.series).cumsum() > 1)).any(axis=1).to_numpy()
    scored, stop = np.maximum(first - offset, settle), limit - offset
    if table.schema.label and not table.schema.labels_steps:
        scored = np.maximum(first, stop - 1)
    made_at = table.position - offset
    series = np.unique(
        table.series[is_true & (made_at >= scored[table.series]) & (made_at < stop[table.series])]
    )
    if not len(series):
        raise WavetsError(
            f"There is too little data: no {use} row has a value to predict and a past to predict "
            f"it from. The data has {len(table.values)} rows outside its test rows."
        )
    fields = (series, np.zeros_like(series), scored[series], stop[series], limit[series])
    return Spans(*(field.astype(np.int32) for field in fields))
