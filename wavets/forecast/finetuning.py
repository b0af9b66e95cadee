"""Go on training the pretrained weights on the user's series, with pretraining's loop and loss."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from wavets.cells.base import Params
from wavets.errors import warn
from wavets.forecast import stacking
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained import pipeline, pretraining
from wavets.forecast.pretrained.pretraining import Shape
from wavets.forecast.stacking import tested_horizon
from wavets.tables.splits import Prepared
from wavets.tasks.fitted import PRETRAINED, Fitted, Kind
from wavets.training import loop, steps
from wavets.training.batches import Corpus, Example, Spans, slotted_corpus
from wavets.training.feeder import Simulation

BATCH_SIZE, ROUND_STEPS = 32, 25
# The first that holds the longest series serves, or else the last.
SHAPES = (Shape(48, 0, 16), Shape(128, 0, 24), Shape(144, 1024, 24), Shape(144, 4096, 24))
# Fewer training values than this cannot teach so many weights.
FEWEST_VALUES = 1000
# The validation rows are scored in at most this many groups, of so many batches each.
MOST_GROUPS, GROUP_BATCHES = 24, 3
# This share of the steps is left for all the rows, once the validation rows have judged the rest.
LAST_SHARE = 1 / 3
# The weights that are kept are a moving average over this share of the steps.
AVERAGING = 0.3


class Stretch(NamedTuple):
    """Forecasts from rows `first:stop` of one target of one series, of its later `values`."""

    values: Float[np.ndarray, " rows"]  # scaled, and measured from the user's zero if it has one
    has_zero: bool
    seasons: Float[np.ndarray, " 2"]
    first: int
    stop: int


def finetuned(model: Kind, prepared: Prepared, checkpoint: loop.Checkpoint | None) -> Kind:
    """`model`, with the shipped weights moved as far as the validation rows bear out.

    They are trained on the training rows, and tried half way and all the way.
    """
    model = pipeline.with_shipped_weights(model)
    signals = _signals(model, prepared)
    training = [x._replace(values=x.values[: x.first + 1], first=0, stop=x.first) for x in signals]
    training = [x for x in training if x.stop > 1]
    groups = _validation_groups(signals, tested_horizon(model.config))
    if sum(x.stop for x in training) < FEWEST_VALUES or len(groups) < stacking.FEWEST_STRETCHES:
        warn("train.finetune_steps is ignored: the data is too little to fine-tune on.")
        return model
    tuning, old = _Tuning(model, signals), model.params[PRETRAINED]
    count = model.config.train.finetune_steps
    count -= int(LAST_SHARE * count)
    tuned = tuning.trained(old, training, count, checkpoint)
    candidates = [_between(old, tuned, share) for share in (0, 0.5, 1)]
    errors = [tuning.errors(candidates, group) for group in groups]
    share = stacking.significant_weight(np.array(errors), np.arange(len(groups)))
    if not share:
        return model
    params = model.params | {PRETRAINED: _between(old, tuned, share)}
    return model.replaced(params=params, calibrated=model.calibrated | {"finetuned": share})


def finetuned_further(model: Kind, prepared: Prepared, checkpoint: loop.Checkpoint | None) -> Kind:
    """Take the last steps on the validation rows too, which are the most like the future."""
    share = model.calibrated["finetuned"]
    if not (count := int(LAST_SHARE * model.config.train.finetune_steps)):
        return model
    signals = _signals(model, prepared)
    old = pipeline.with_shipped_weights(model).params[PRETRAINED]
    tuned = _between(old, model.params[PRETRAINED], 1 / share)
    everything = [x._replace(first=0) for x in signals]
    tuned = _Tuning(model, signals).trained(tuned, everything, count, checkpoint)
    return model.replaced(params=model.params | {PRETRAINED: _between(old, tuned, share)})


class _Tuning:
    """The training loop, set up for one model's signals."""

    def __init__(self, model: Fitted, signals: Sequence[Stretch]) -> None:
        longest = max(len(signal.values) for signal in signals)
        self.shape = next((x for x in SHAPES if longest <= x.lead + x.window), SHAPES[-1])
        assert model.architecture is not None
        problem = pretraining.problem_for(model.architecture, self.shape, BATCH_SIZE)
        self.problem, self.config = dataclasses.replace(problem, is_short=True), model.config

    def trained(
        self,
        weights: Params,
        stretches: Sequence[Stretch],
        count: int,
        checkpoint: loop.Checkpoint | None,
    ) -> Params:
        settings = self.config.train
        rates = (settings.finetune_rate, 0, 0, 0, settings.clip_norm, AVERAGING)
        members = loop.Members(
            np.array([[self.config.seed, 0]]), steps.Rates(*np.array(rates, np.float32)[:, None])
        )
        schedule = loop.Schedule.of(settings, steps=count, validate_every=ROUND_STEPS, patience=0)
        begun = loop.start_from(self.problem, jax.tree.map(lambda x: x[None], weights))
        data = self._data(stretches)
        progress = loop.train(self.problem, members, schedule, data, checkpoint, begun=begun)
        if progress.diverged_at.any():
            return weights
        return jax.tree.map(lambda x: x[0], progress.learner.average)

    def errors(self, candidates: Sequence[Params], stretches: Sequence[Stretch]) -> list[float]:
        schedule = loop.Schedule.of(self.config.train)
        return loop.errors(self.problem, schedule, candidates, self._data(stretches))

    def _data(self, stretches: Sequence[Stretch]) -> Simulation:
        draw = functools.partial(_batches, stretches, self.shape, tested_horizon(self.config))
        return Simulation(draw, *draw(np.random.default_rng(0), GROUP_BATCHES), np.ones(1))


def _between(old: Params, new: Params, share: float) -> Params:
    return jax.tree.map(lambda old, new: old + share * (new - old), old, new)


def _signals(model: Fitted, prepared: Prepared) -> list[Stretch]:
    """Each target of each series, from its first value to its last, to forecast in validation."""
    table, forecaster = prepared.table, NetworkForecaster(model)
    _, seasons = forecaster.base_states(table)
    zeros = forecaster.params.base["zero"].astype(float).sum(axis=0)
    values = forecaster.target_scaler.apply(table.targets) - np.nan_to_num(zeros)
    signals = []
    for series, rows in enumerate(np.split(values, table.first_row[1:])):
        for target, column in enumerate(rows.T):
            seen = np.flatnonzero(~np.isnan(column))
            if len(seen) > 2:
                kept = column[seen[0] : seen[-1] + 1] / (np.nanmax(np.abs(column)) or 1)
                rows_trained = np.clip(prepared.split.train_stop[series] - seen[0], 1, len(kept))
                has_zero, ends = not np.isnan(zeros[target]), (int(rows_trained) - 1, len(kept) - 1)
                signals.append(Stretch(kept, has_zero, seasons[series, target], *ends))
    return signals


def _validation_groups(signals: list[Stretch], horizon: int) -> list[list[Stretch]]:
    """Forecasts that overlap err together, so evidence is counted by whole stretches of time."""
    length = max(horizon, stacking.SHORTEST_STRETCH)
    stretches = [
        signal._replace(first=first, stop=min(first + length, signal.stop))
        for signal in signals
        for first in range(signal.first, signal.stop, length)
    ]
    edges = np.linspace(0, len(stretches), min(len(stretches), MOST_GROUPS) + 1).astype(int)
    return [stretches[first:stop] for first, stop in itertools.pairwise(edges)]


def _batches(
    stretches: Sequence[Stretch], shape: Shape, horizon: int, rng: Generator, count: int
) -> tuple[Corpus, tuple[Spans]]:
    """A new example for each window of `count` batches."""
    weights = np.array([max(x.stop - x.first, shape.window) for x in stretches])
    numbers = rng.choice(len(weights), count * BATCH_SIZE, p=weights / weights.sum())
    chosen = [stretches[n] for n in numbers]
    examples = [_example(stretch, shape, horizon, rng) for stretch in chosen]
    corpus = slotted_corpus(examples, np.full(len(examples), shape.lead + shape.window))
    corpus.fields["origin"][[not x.has_zero for x in chosen]] = np.nan
    stop = np.array([len(example.values) for example in examples], np.int32).reshape(count, -1)
    start, series = np.maximum(stop - shape.window, 0), np.arange(stop.size, dtype=np.int32)
    return corpus, (Spans(series.reshape(stop.shape), start, start, stop, stop),)


def _example(stretch: Stretch, shape: Shape, horizon: int, rng: Generator) -> Example:
    """A window and the rows before it. Late ones are drawn more often, as more like the future."""
    values, earliest = stretch.values, min(stretch.first + shape.window, stretch.stop)
    stop = earliest + round((stretch.stop - earliest) * min(1.1 * rng.random() ** 0.6, 1))
    start = max(stop - shape.lead - shape.window, 0)
    rows = np.arange(start + np.argmax(~np.isnan(values[start:stop])), stop)
    furthest = np.minimum(horizon, len(values) - 1 - rows)
    distances = 1 + (rng.random(len(rows)) * furthest).astype(int)
    is_origin = rows >= stretch.first
    # The rows with the highest draws are forecast from. A series' first few seldom are.
    draws = is_origin * rng.random(len(rows)) ** (1 + 20 / (rows + 1))
    told = np.column_stack([np.tile(stretch.seasons, (len(rows), 1)), distances, draws])
    outcome = np.where(is_origin, values[rows + distances] - np.float32(values[rows[0]]), np.nan)
    return Example(values[rows], told, outcome)
