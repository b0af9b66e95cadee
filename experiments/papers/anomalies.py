"""Anomalies with no labels: on the Numenta benchmark, among heartbeats, and in simulated series."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.papers import nab
from experiments.papers.study import Job, Row, Study
from experiments.simulated import ABRUPT, KINDS, simulate_anomalies
from wavets.api.model import pretrained
from wavets.datasets import heartbeats
from wavets.datasets.simulator.changes import STEADY
from wavets.datasets.simulator.parts import Values
from wavets.detect.anomalies import RATES, threshold_for
from wavets.detect.peaks import ESCALATION, QUIET_ROWS
from wavets.tables.frames import ID, TIME
from wavets.tasks.assessment import Section

SIMULATED_ROWS = 3000
# The false alarms in 1,000 rows that are asked for. The default is 1.
ASKED = (0.2, 0.5, 1, 2, 5)
# An alarm may come this many rows after a simulated anomaly's last.
LATEST_ROWS = 8
# WFDB's labels of premature, escape and fusion beats.
ECTOPIC = tuple("AaJSVrFejnE")


class Labelled(NamedTuple):
    name: str
    frame: pd.DataFrame
    windows: list[range]


def read_nab(folder: Path) -> Iterator[Labelled]:
    """Each series at evenly spaced times of its median step, with the rows of its windows."""
    for name, windows in json.loads((folder / "windows.json").read_text()).items():
        if not (folder / name).exists():
            continue
        rows = pd.read_csv(folder / name, parse_dates=["timestamp"])
        stamps = rows["timestamp"]
        times = stamps[0] + stamps.diff().median() * np.arange(len(rows))
        spans = [
            range(stamps.searchsorted(first), stamps.searchsorted(last, side="right"))
            for first, last in (pd.to_datetime(window) for window in windows)
        ]
        yield Labelled(name, pd.DataFrame({TIME: times, "y": rows["value"]}), spans)


def jobs(study: Study) -> Iterator[Job]:
    config = study.config("pretrain_forecast")
    if study.data:
        yield Job({"study": "nab"}, config, _nab)
        yield Job({"study": "mitdb"}, config, _heartbeats)
    yield Job({"study": "steady"}, config, _steady)
    yield Job({"study": "simulated"}, config, _simulated)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    parts = {
        name: rows.dropna(axis=1).drop(columns=["study", "seconds"])
        for name, rows in results.groupby("study")
    }
    if study.data:
        sums = parts["nab"].groupby("asked")[list(nab.Tally._fields)].sum()
        score = nab.standard_score(sums.pop("earned"), sums["windows"].clip(lower=1))
        note = "By the false alarms in 1,000 rows that are asked for. The default is 1."
        yield Section("NAB", [note], sums.assign(score=score).round(1))
        records = parts["mitdb"].drop(columns="record")
        is_rare = records["ectopic"] < 0.01 * records["beats"]
        table = records.groupby(is_rare.map({True: "under 1%", False: "1% or more"})).sum()
        yield Section("Heartbeats", ["By each record's share of ectopic beats."], table)
    steady, note = parts["steady"].set_index("process").round(2), "Alarms in 1,000 rows."
    yield Section("Steady series, by the rate asked for", [note], steady.filter(like="asked"))
    yield Section("Steady series, by threshold", [note], steady.filter(like="over"))
    yield Section("Simulated anomalies", [], parts["simulated"].set_index("kind").round(2))


def _alarm_rows(scores: Values, threshold: float) -> list[int]:
    """The detector's rule, so that one pass of the forecaster serves every threshold."""
    alarms, last, highest = [], -np.inf, 0.0
    for row in np.flatnonzero(scores > threshold):
        highest = highest if row - last <= QUIET_ROWS else 0.0
        if scores[row] > ESCALATION * highest:
            alarms.append(int(row))
        last, highest = float(row), max(highest, scores[row])
    return alarms


def _as_frame(series: Sequence[Values]) -> pd.DataFrame:
    return pd.concat(
        pd.DataFrame({ID: id, TIME: np.arange(len(y)), "y": y}) for id, y in enumerate(series)
    )


def _nab(job: Job, study: Study) -> list[Row]:
    model, rows = pretrained(), []
    every = list(read_nab(Path(str(study.path("nab")))))
    for name, frame, windows in every[study.choose(slice(3, 4), slice(None))]:
        scores = model.anomaly_scores(frame)["score"].to_numpy()
        for asked in ASKED:
            alarms = _alarm_rows(scores, threshold_for(asked / 1000))
            tally = nab.tally(alarms, windows, len(frame))
            rows.append({"series": name, "asked": asked} | tally._asdict())
    return rows


def _heartbeats(job: Job, study: Study) -> list[Row]:
    """The series are the intervals. An ectopic beat bears on those before and after it."""
    files = list(heartbeats.find_records(str(study.path("mitdb"))).items())[: study.choose(1, None)]
    marks = [heartbeats.read_annotations(file) for _, file in files]
    marks = [each[each["symbol"].isin(heartbeats.BEAT_SYMBOLS)] for each in marks]
    alarms = pretrained().anomalies(_as_frame([np.diff(each["sample"]) for each in marks]))
    rows = []
    for id, ((name, _), each) in enumerate(zip(files, marks, strict=True)):
        is_ectopic = each["symbol"].isin(ECTOPIC).to_numpy()
        is_touched = is_ectopic[:-1] | is_ectopic[1:]
        own, ectopic = alarms[TIME][alarms[ID] == id].to_numpy(), np.flatnonzero(is_ectopic)
        isolated = ectopic[np.diff(ectopic, prepend=0) > QUIET_ROWS]
        counts = {
            "beats": len(each),
            "ectopic": len(ectopic),
            "alarms": len(own),
            "alarms at an ectopic beat": is_touched[own].sum(),
            "isolated ectopic": len(isolated),
            "isolated and found": (np.isin(isolated, own) | np.isin(isolated - 1, own)).sum(),
        }
        rows.append({"record": name} | {key: int(count) for key, count in counts.items()})
    return rows


def _steady(job: Job, study: Study) -> list[Row]:
    rng, count, rows = np.random.default_rng(1), study.choose(1, 8, 64), []
    thresholds = {f"asked {asked:g}": threshold_for(asked / 1000) for asked in ASKED}
    thresholds |= {f"over {threshold:g}": threshold for threshold in RATES}
    for name, process in list((STEADY | ABRUPT).items())[: study.choose(1, None)]:
        frame = _as_frame([process(rng, SIMULATED_ROWS) for _ in range(count)])
        scores = pretrained().anomaly_scores(frame)["score"].to_numpy().reshape(count, -1)
        row: Row = {"process": name}
        for label, threshold in thresholds.items():
            row[label] = (
                1000 * sum(len(_alarm_rows(own, threshold)) for own in scores) / scores.size
            )
        rows.append(row)
    return rows


def _simulated(job: Job, study: Study) -> list[Row]:
    rng, count, rows = np.random.default_rng(1), study.choose(1, 8, 64), []
    for kind in KINDS[: study.choose(1, None)]:
        series = [simulate_anomalies(rng, SIMULATED_ROWS, kind) for _ in range(count)]
        alarms = pretrained().anomalies(_as_frame([each.values for each in series]))
        delays = []
        for id, each in enumerate(series):
            own = alarms[TIME][alarms[ID] == id]
            for span in each.spans:
                delays.append(own[own.between(span[0], span[-1] + LATEST_ROWS)].min() - span[0])
        found = pd.Series(delays, dtype=float).dropna()
        rows.append(
            {
                "kind": kind,
                "found": len(found) / len(delays),
                "median delay": found.median(),
                "other alarms in 1,000 rows": (len(alarms) - len(found))
                / count
                / SIMULATED_ROWS
                * 1000,
            }
        )
    return rows
