"""From a config and a frame to what the training loop takes."""

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.api.resolving import check_config
from wavets.api.tasks import get_task, trainable
from wavets.cells import CELLS
from wavets.errors import WavetsError
from wavets.tables.roles import assign_roles
from wavets.tables.scaling import Scaler, typical_change
from wavets.tables.splits import Prepared, split_table
from wavets.tables.table import Table
from wavets.tasks.fitted import Calibrated, Positions
from wavets.training.batches import Spans
from wavets.training.corpus import to_corpus
from wavets.training.feeder import Data

LAG_WARMUP = 8


def prepare(config: ConfigDict, frame: pd.DataFrame, tests: bool) -> Prepared:
    """Understand and split a user's frame. Nothing later looks at the frame again.

    Args:
        config: the settings.
        frame: the data.
        tests: whether to set test rows aside.
    """
    table, tidy = understand(config, frame)
    advice = get_task(config.task).split_advice(table)
    return Prepared(table, split_table(table, tidy, config.data, tests, advice))


def understand(config: ConfigDict, frame: pd.DataFrame) -> tuple[Table, pd.DataFrame]:
    """The table of a user's frame, and the tidy frame, which has any groups and `split` column."""
    check_config(config)
    task = get_task(config.task)
    found = assign_roles(frame, config.data)
    schema = task.understand(found, config, CELLS[config.model.cell].reads)
    table = Table.from_tidy(found.tidy, schema, task.read_labels)
    return table, found.tidy.frame


def training_spans(config: ConfigDict, table: Table, stop: Positions) -> Spans:
    """The predictions to learn from, of those about each series' rows before `stop`."""
    # The lag path measures errors in a unit that is near zero at a series' start, so the errors
    # of the first rows would swamp the rest.
    warmup = max(config.model.season, LAG_WARMUP) if config.model.lags else 0
    return trainable(config).scored_spans(config, table, np.minimum(warmup, stop // 4), stop)


def training_data(config: ConfigDict, prepared: Prepared) -> tuple[Scaler, Calibrated, Data]:
    """The standardisation, what the task measures before training, and the loop's data.

    Args:
        config: resolved settings.
        prepared: data without test rows.
    """
    task = trainable(config)
    table, (train_stop, stop) = prepared
    train = training_spans(config, table, train_stop)
    validation = task.scored_spans(config, table, train_stop, stop)
    for use, spans in (("training", train), ("validation", validation)):
        if not len(spans.series):
            raise WavetsError(
                f"There is too little data: no {use} row has a value to predict and a past to "
                f"predict it from. The data has {len(table.values)} rows outside its test rows."
            )

    training_rows = prepared.training_rows()
    scaler = Scaler.fit(training_rows, config.data.log)
    calibrated = task.initial_calibration(config, training_rows)
    corpus = to_corpus(table, scaler)
    calibrated |= task.fit_base(config, prepared, corpus)
    corpus = corpus._replace(fields=corpus.fields | task.truths(table, calibrated))
    return (
        scaler,
        calibrated,
        Data(corpus, train, validation, typical_change(training_rows, scaler)),
    )
