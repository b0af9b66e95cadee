"""From a config and a frame to a fitted model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from ml_collections import ConfigDict

from wavets.assembly import build_network, check_config, reads_wavelets
from wavets.config import complete
from wavets.data.corpus import to_corpus
from wavets.data.scaling import Scaler, typical_change
from wavets.data.schema import Schema, as_frame
from wavets.data.splits import Split, group_column, split_table
from wavets.data.table import Table
from wavets.errors import WavetsError
from wavets.model import Model
from wavets.training import loop, steps
from wavets.training.batches import Spans
from wavets.training.losses import ForecastObjective
from wavets.wavelets.filters import check_level, deepest_level

DEFAULT_LEVEL = 5


class Prepared(NamedTuple):
    schema: Schema
    table: Table
    split: Split


def fit(config: ConfigDict, frame: pd.DataFrame) -> Model:
    """Train on `frame`, keeping `config.data.validation_share` of it back for early stopping.

    The same config and data give the same model. Neither argument is changed.
    """
    config = complete(config)
    return fit_prepared(config, prepare(config, frame, test_share=0))


def prepare(config: ConfigDict, frame: pd.DataFrame, test_share: float) -> Prepared:
    check_config(config)
    data, frame = config.data, as_frame(frame)
    schema = Schema.infer(frame, data.id, data.time, data.target, data.group)
    table, groups = Table.from_frame(frame, schema), group_column(frame, data.group)
    split = split_table(table, groups, data.split, data.validation_share, test_share, data.fold)
    return Prepared(schema, table, split)


def fit_prepared(config: ConfigDict, prepared: Prepared) -> Model:
    """Train on the split's training and validation rows. Its test rows are never read."""
    config, (schema, table, split) = complete(config), prepared
    train_stop = split.train_stop[split.validation_stop > 0]
    table = table.head(split.validation_stop)
    train = _spans(table, np.zeros_like(train_stop), train_stop, "training")
    validation = _spans(table, train_stop, table.lengths, "validation")
    training_rows = table.head(train_stop)
    scaler = Scaler.fit(training_rows)
    data = loop.Data(
        to_corpus(table, scaler), train, validation, typical_change(training_rows, scaler)
    )
    if reads_wavelets(config.model):
        config.model.level = _choose_level(config, int(table.lengths.max()))

    settings = config.train
    problem = steps.Problem(
        build_network(config.model, len(schema.targets)),
        ForecastObjective(settings.loss),
        settings.batch_size,
        min(settings.window, int(table.lengths.max())),
    )
    rates = steps.Rates(
        *(np.full(config.model.members, settings[name], np.float32) for name in steps.Rates._fields)
    )
    schedule = loop.Schedule(
        settings.steps, settings.validate_every, settings.patience, settings.progress
    )
    params, history = loop.train(problem, rates, schedule, data, config.seed)
    return Model(config, schema, scaler, params, pd.DataFrame(history))


def _spans(
    table: Table, scored: Int[np.ndarray, " series"], stop: Int[np.ndarray, " series"], use: str
) -> Spans:
    """Rows `scored:stop` of each series that has something to forecast there."""
    observed = pd.Series(~np.isnan(table.values).all(axis=1))
    has_past = observed.groupby(table.series).cumsum() > 1
    inside = (table.position >= scored[table.series]) & (table.position < stop[table.series])
    series = np.unique(table.series[observed & has_past & inside])
    if not len(series):
        raise WavetsError(
            f"There is too little data: no {use} row has a value and an earlier one to forecast "
            f"it from. The data has {observed.sum()} values outside its test rows."
        )
    fields = (series, np.zeros_like(series), scored[series], stop[series])
    return Spans(*(field.astype(np.int32) for field in fields))


def _choose_level(config: ConfigDict, longest: int) -> int:
    """The level that was asked for if it fits, or else one whose windows are a quarter at most."""
    level, window = config.model.level, config.train.window
    if level is None:
        return int(np.clip(deepest_level(min(longest, window) // 4), 1, DEFAULT_LEVEL))
    check_level(level, longest)
    if 2**level > window:
        raise WavetsError(f"model.level {level} needs a train.window of at least {2**level}.")
    return level
