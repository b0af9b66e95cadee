"""Small frames and models that many tests share."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import wavets
from wavets.api.fitting import pose
from wavets.api.preparing import prepare, resolve
from wavets.api.tasks import TASKS
from wavets.config import default_config, set_value
from wavets.evaluation.alarms import AlarmRule
from wavets.evaluation.intervals import Calibration
from wavets.tasks.contract import Trainable


def small_config(**changes):
    """Keys are written `model__cell`."""
    config = default_config()
    small = {
        "model__units": 4,
        "model__sparse_units": 2,
        "train__steps": 20,
        "train__batch_size": 4,
    }
    small |= {
        "train__validate_every": 10,
        "train__progress": False,
        "train__calibration_horizon": 1,
    }
    for key, value in (small | changes).items():
        set_value(config, key.replace("__", "."), value)
    return config


def waves(lengths=(60, 45), seed=0, freq=None):
    rng = np.random.default_rng(seed)
    parts = []
    for number, length in enumerate(lengths):
        t = np.arange(length)
        ds = pd.date_range("2024-03-29", periods=length, freq=freq) if freq else t
        y = 50 + 5 * np.sin(t / 3 + number) + rng.normal(size=length)
        parts.append(pd.DataFrame({"unique_id": f"s{number}", "ds": ds, "y": y}))
    return pd.concat(parts, ignore_index=True)


def rich(lengths=(60, 45)):
    """Hourly, with a second target, every kind of covariate, a gap and missing values."""
    frame, rng = waves(lengths, freq="h"), np.random.default_rng(1)
    frame["z"], frame["past"], frame["price"] = (
        rng.normal(size=(3, len(frame))) * [[3], [2], [1]] + 20
    )
    frame["size"] = frame["unique_id"].str[1:].astype(float)
    frame.loc[[5, 6, 30], "y"] = np.nan
    return frame.drop(index=[11, 12]).reset_index(drop=True)


RICH = {
    "data__target": ("y", "z"),
    "data__dense": "past",
    "data__known": "price",
    "data__static": "size",
    "model__horizon": 3,
    "model__season": 4,
    "model__lags": 8,
    "model__decoder": (4,),
    "model__members": 2,
    "data__log": True,
    "model__level": 2,
}


def patients(series=24):
    return wavets.datasets.load("irregular", series=series)


def stays(series=24):
    """The patients, with the days of each stay as their label."""
    frame = patients(series)
    return frame.assign(label=frame.groupby("unique_id")["pulse"].transform("mean") / 8)


def records(series=40, seed=0):
    """Hourly and full of gaps. Pressure and lactate follow the pulse, and so does the label."""
    rng, shape = np.random.default_rng(seed), (series, 16)
    level = rng.normal(size=(series, 1)) + 0.4 * rng.normal(size=shape).cumsum(axis=1)
    jitter, noise = rng.normal(size=(2, *shape))
    pulse = level + 0.3 * jitter
    signals = {"pulse": 80 + 10 * pulse, "pressure": 90 - 8 * pulse, "lactate": np.exp(level / 3)}
    frame = pd.DataFrame(
        dict(zip(("unique_id", "ds"), np.indices(shape).reshape(2, -1), strict=True))
    )
    for (name, x), share in zip(
        (signals | {"noise": noise}).items(), (0.9, 0.8, 0.15, 0.3), strict=True
    ):
        frame[name] = np.where(rng.random(shape) < share, x, np.nan).ravel()
    ages = rng.integers(20, 90, series).repeat(shape[1])
    return frame.assign(age=ages, label=(level.ravel() > 1).astype(int))


def named_records():
    """With ids that keep their order in a CSV file."""
    return records().assign(unique_id=lambda rows: rows["unique_id"].map("p{:02}".format))


def regimes(series=8, length=40):
    return wavets.datasets.load(
        "switching", series=series, length=length, dimensions=3, missing=0.1
    )


def shifts(lengths=(60, 45), seed=0):
    """Noise whose level shifts at the rows 8 and 30."""
    frame = waves(lengths, seed)
    noise = np.random.default_rng(seed).normal(size=len(frame))
    return frame.assign(y=noise + 9 * frame["ds"].between(8, 29))


def randomized(params, seed=0, size=0.3):
    """Every weight non-zero, so that no path through a network hides behind a zero."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: (size * rng.normal(size=x.shape)).astype(x.dtype), params)


def untrained(frame, **changes):
    """A whole model with random weights, which costs no training."""
    config = small_config(**changes)
    prepared = prepare(config, frame, tests=False)
    task = TASKS[config.task]
    if not isinstance(task, Trainable) or not task.is_worth_training(config, prepared):
        return wavets.fit(config, frame)
    config = resolve(config, prepared.table)
    posed = pose([config], prepared)
    scaler, calibrated, data = posed.scaler, posed.calibrated, posed.data
    network, zero = task.network(config, prepared.table.schema), np.zeros(1, np.int32)
    batch = data.corpus.take(zero, zero, zero + 1, 1, config.model.horizon)
    shapes = jax.eval_shape(network.init, jax.random.key(0), batch, data.typical_change)

    def keep_typical_change(path, x):
        return data.typical_change if path[-1].key == "typical_change" else x

    members = [
        jax.tree.map_with_path(keep_typical_change, randomized(shapes, seed))
        for seed in range(config.model.members)
    ]
    params = jax.tree.map(lambda *each: np.stack(each), *members)
    calibration = Calibration.fit(np.random.default_rng(0).normal(size=(200, 2, 1)))
    history = pd.DataFrame(
        {"step": [1], "loss": [0.0], "validation_loss": [0.0], "validation_error": [1.0]}
    )
    if prepared.table.schema.is_cohort:
        model = wavets.Model(config, prepared.table.schema, scaler, params, history)
        return task.finish(model.replaced(calibrated=calibrated), prepared)
    calibrated |= {"calibration": calibration, "alarm": AlarmRule(0.55, 2)}
    return wavets.Model(config, prepared.table.schema, scaler, params, history, calibrated)


class Example(NamedTuple):
    frame: Callable[[], pd.DataFrame]
    changes: dict


WHOLE_SERIES = {
    "model__cell": "stlstm",
    "model__summaries": True,
    "model__embedding": 2,
    "model__decoder": (4,),
    "data__prediction_time": 48,
    "data__time_left": True,
}
COHORT = {"model__cell": "gru", "model__signal_units": 4}
# One for each task, under its name, and a forecast with every kind of feature.
EXAMPLES = {
    "forecast": Example(waves, {"model__level": 3, "model__season": 1}),
    "classify": Example(patients, {"task": "classify", **WHOLE_SERIES}),
    "label_steps": Example(
        regimes, {"task": "label_steps", "model__transitions": True, "model__level": 2}
    ),
    "regress": Example(stays, {"task": "regress", **WHOLE_SERIES}),
    "segment": Example(shifts, {"task": "segment"}),
    "impute": Example(named_records, {"task": "impute", **COHORT}),
    "sparse_forecast": Example(
        named_records, {"task": "sparse_forecast", "model__horizon": 2, **COHORT}
    ),
    "rich": Example(rich, RICH),
}
EXAMPLES["plain"] = EXAMPLES["forecast"]


@functools.cache
def example(kind):
    """A frame and an untrained model."""
    frame = EXAMPLES[kind].frame()
    return frame, untrained(frame, **EXAMPLES[kind].changes)
