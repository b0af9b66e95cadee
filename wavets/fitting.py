"""From configs and a frame to fitted models."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.assembly import build_network
from wavets.config import complete
from wavets.errors import DivergedError
from wavets.evaluation import alarms
from wavets.evaluation.intervals import Calibration
from wavets.model import Model
from wavets.preparing import Prepared, build_objective, prepare, training_data
from wavets.resolving import resolve
from wavets.tables.scaling import Scaler
from wavets.training import loop, steps
from wavets.training.feeder import Data

# Trials that differ only in these keys share a compiled program.
VECTORISED_KEYS = ("seed", *(f"train.{name}" for name in steps.Rates._fields))
# Intervals are calibrated on this many cutoffs at most; on fewer where each must be rolled forward.
DIRECT_CUTOFFS, ROLLED_CUTOFFS = 20_000, 2_000


class Task(NamedTuple):
    """Resolved configs, and what the training loop takes for them."""

    configs: list[ConfigDict]
    scaler: Scaler
    problem: steps.Problem
    members: loop.Members
    data: Data


def fit(config: ConfigDict, frame: pd.DataFrame) -> Model:
    """Train on `frame`, keeping `config.data.validation_share` of it back for early stopping.

    The same config and data give the same model. Neither argument is changed.
    """
    config = complete(config)
    prepared = prepare(config, frame, tests=False)
    return calibrate(fit_one(config, prepared), prepared)


def fit_one(
    config: ConfigDict, prepared: Prepared, checkpoint: loop.Checkpoint | None = None
) -> Model:
    (model,) = fit_together([config], prepared, checkpoint)
    if isinstance(model, DivergedError):
        raise model
    return model


def fit_together(
    configs: Sequence[ConfigDict], prepared: Prepared, checkpoint: loop.Checkpoint | None = None
) -> list[Model | DivergedError]:
    """Train configs that differ only in VECTORISED_KEYS side by side. No test row is read."""
    task = pose(configs, prepared)
    settings, size = task.configs[0].train, task.configs[0].model.members
    schedule = loop.Schedule(
        **{name: settings[name] for name in loop.Schedule.__dataclass_fields__}
    )
    progress = loop.train(task.problem, task.members, schedule, task.data, checkpoint)

    def result(config: ConfigDict, own: slice) -> Model | DivergedError:
        if step := progress.diverged_at[own].max():
            return DivergedError(
                f"The loss stopped being finite by step {step}. Lower train.learning_rate (now "
                f"{config.train.learning_rate:g}), and look for extreme values in the data, such "
                "as a placeholder for missing ones."
            )
        params = jax.tree.map(lambda x: x[own], progress.best)
        return Model(config, prepared.table.schema, task.scaler, params, _history(progress, own))

    return [
        result(config, slice(i * size, (i + 1) * size)) for i, config in enumerate(task.configs)
    ]


def pose(configs: Sequence[ConfigDict], prepared: Prepared) -> Task:
    prepared = prepared.without_test()
    training_rows = prepared.table.head(prepared.split.train_stop)
    configs = [resolve(config, training_rows) for config in configs]
    config, size = configs[0], configs[0].model.members
    scaler, data = training_data(config, prepared)
    by_name = ([each.train[name] for each in configs] for name in steps.Rates._fields)
    rates = steps.Rates(*(np.repeat(values, size).astype(np.float32) for values in by_name))
    streams = np.array([(each.seed, number) for each in configs for number in range(size)])
    problem = steps.Problem(
        build_network(config, prepared.table.schema),
        build_objective(config, prepared),
        config.train.batch_size,
        config.train.window,
        settle=max(config.model.memory - 1, 0),
        drops_units=bool(rates.dropout.any()),
        drops_features=bool(rates.feature_dropout.any()),
    )
    return Task(configs, scaler, problem, loop.Members(streams, rates), data)


def _history(progress: loop.Progress, members: slice) -> pd.DataFrame:
    """Means over an ensemble. A member that has ended stays in them with its last figures."""
    rounds = {
        name: pd.DataFrame(x[:, members]).dropna(how="all").ffill()
        for name, x in progress.history.items()
    }
    means = pd.DataFrame({name: x.mean(axis=1) for name, x in rounds.items()})
    return means.assign(step=rounds["step"].max(axis=1).astype(int))


def calibrate(model: Model, prepared: Prepared) -> Model:
    """Set the model's intervals or its alarm rule, from the validation rows."""
    config, prepared = model.config, prepared.without_test()
    table, held_back = prepared.table, prepared.rows("validation")
    if config.task == "label_steps":
        validates = prepared.split.train_stop < table.lengths
        table, held_back = table.head(table.lengths * validates), held_back[validates[table.series]]
        shares = model.probabilities_at(table, np.arange(len(held_back)))
        model.alarm = alarms.choose_rule(table, shares, held_back, **config.alarm)
    elif config.task == "forecast" and config.train.calibration_horizon:
        trained = config.model.horizon
        horizon = trained if trained > 1 else config.train.calibration_horizon
        cutoffs = np.flatnonzero(held_back & (table.position > 0)) - 1
        settled = cutoffs[table.position[cutoffs] + 1 >= config.report.warmup]
        cutoffs = settled if len(settled) > len(cutoffs) / 2 else cutoffs
        most = DIRECT_CUTOFFS if horizon == trained else ROLLED_CUTOFFS
        cutoffs = np.sort(np.random.default_rng(0).permutation(cutoffs)[:most])
        mean, spread = model.standardised_at(table, cutoffs, horizon)
        rows = cutoffs[:, None] + np.arange(1, horizon + 1)
        inside = rows <= table.last_row[table.series[cutoffs], None]
        truth = model.target_scaler.apply(table.targets)[np.where(inside, rows, 0)]
        model.calibration = Calibration.fit(
            np.where(inside[..., None], (truth - mean) / spread, np.nan)
        )
    return model
