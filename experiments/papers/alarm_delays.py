"""A stream's false alarms, and its delay beside a CUSUM (Page, 1954) with the same rate."""

import numpy as np
import pandas as pd
from jaxtyping import Float64

from experiments.papers.study import Job, Row, Study
from experiments.simulated import ABRUPT
from wavets.api.model import pretrained
from wavets.datasets.simulator.changes import STEADY
from wavets.tables.frames import ID, TIME

Batch = Float64[np.ndarray, "series rows"]
STEADY_ROWS, CHANGE_ROW, LONGEST_DELAY = 2000, 200, 150
# The CUSUM is given the mean and spread before the change, and is tuned to a shift of one spread.
ALLOWANCE = 0.5
# A shift of the level, in standard deviations of the series, and a factor on its spread.
CHANGES = {"shift 1": (1, 1), "shift 3": (3, 1), "spread x2": (0, 2)}


def score_alarms(job: Job, study: Study) -> list[Row]:
    rng, count, rows = np.random.default_rng(1), study.choose(4, 64, 256), []
    for name, process in list(STEADY.items())[: study.choose(1, None)]:
        steady = np.array([process(rng, study.choose(400, STEADY_ROWS)) for _ in range(count)])
        before = steady[:, : CHANGE_ROW + LONGEST_DELAY]
        changed = np.concatenate([_changed(before, *change) for change in CHANGES.values()])
        rate = len(_ours(steady)) / steady.size
        alarms = {"": _ours(changed), ", CUSUM": _cusum(changed, _cusum_limit(steady, rate))}
        row: Row = {"process": name, "false alarms": 1000 * rate}
        for method, own in alarms.items():
            first = own[own[TIME] >= CHANGE_ROW].groupby(ID).first().reindex(range(len(changed)))
            # An alarm that never comes counts as the latest of all.
            delays = (first[TIME] - CHANGE_ROW).fillna(LONGEST_DELAY).to_numpy(float)
            medians = np.median(delays.reshape(len(CHANGES), -1), axis=1).tolist()
            row |= {change + method: delay for change, delay in zip(CHANGES, medians, strict=True)}
            if "start" in first:
                row["error of start"] = float((first["start"] - CHANGE_ROW).abs().median())
        rows.append(row)
    for name, process in list(ABRUPT.items())[: study.choose(0, None)]:
        steady = np.array([process(rng, STEADY_ROWS) for _ in range(count)])
        rows.append({"process": name, "false alarms": 1000 * len(_ours(steady)) / steady.size})
    return rows


def _changed(values: Batch, shift: float, factor: float) -> Batch:
    mean, spread = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True)
    after = mean + shift * spread + factor * (values - mean)
    return np.where(np.arange(values.shape[1]) >= CHANGE_ROW, after, values)


def _ours(values: Batch) -> pd.DataFrame:
    series, rows = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({ID: series, TIME: rows, "y": values.ravel()})
    return pretrained("segment").stream(false_alarms=1, per=1000).update(frame)


def _cusum(values: Batch, limit: float) -> pd.DataFrame:
    """Two-sided. It starts again after an alarm, with the mean and spread that it had."""
    learned = values[:, :CHANGE_ROW]
    scores = (values - learned.mean(axis=1, keepdims=True)) / learned.std(axis=1, keepdims=True)
    sums, is_alarm = np.zeros((2, len(values))), np.zeros(values.shape, bool)
    for row, score in enumerate(scores.T):
        sums = np.maximum(sums + np.stack([score, -score]) - ALLOWANCE, 0)
        is_alarm[:, row] = sums.max(axis=0) > limit
        sums[:, is_alarm[:, row]] = 0
    return pd.DataFrame(np.argwhere(is_alarm), columns=[ID, TIME])


def _cusum_limit(steady: Batch, rate: float) -> float:
    """By bisection on the very series that are scored, which favours the CUSUM."""
    low, high = 0.1, 1e5
    for _ in range(14):
        middle = (low * high) ** 0.5
        if len(_cusum(steady, middle)) > rate * steady.size:
            low = middle
        else:
            high = middle
    return high
