"""Change points without labels: on two public sets, on series with none, and as rows arrive."""

import functools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.papers.alarm_delays import score_alarms
from experiments.papers.study import Job, Row, Study, has_peer, mean_and_spread, peer
from wavets.api.model import pretrained
from wavets.datasets.simulator.changes import STEADY
from wavets.datasets.simulator.parts import Values
from wavets.detect.changes.scores import all_scores
from wavets.detect.changes.search import Search
from wavets.evaluation.metrics import change_f1, covering
from wavets.tasks.assessment import Section
from wavets.tasks.fitted import PRETRAINED

Method = Callable[[Values], Sequence[int]]
# Each peer's library, and its function in third_party/change_peers.py.
PEERS = {"ruptures": "pelt", "claspy": "clasp"}
OURS = ("wavets", "network alone", "shape score alone", "no change")
STEADY_LENGTHS = (30, 100, 300, 1000, 3000)


class Marked(NamedTuple):
    name: str
    values: Values
    truths: list[list[int]]  # a list of changes from each person who marked it


def read_tcpd(folder: Path) -> Iterator[Marked]:
    """The series of the Turing Change Point Dataset that have one signal and no gaps."""
    marks = json.loads((folder / "annotations.json").read_text())
    for path in sorted(path for path in folder.glob("*.json") if path.stem in marks):
        values = np.array([each["raw"] for each in json.loads(path.read_text())["series"]], float)
        if len(values) == 1 and not np.isnan(values).any():
            yield Marked(path.stem, values[0], list(marks[path.stem].values()))


def read_tssb(folder: Path) -> Iterator[Marked]:
    """The recordings of the Time Series Segmentation Benchmark. Its window sizes are not used."""
    for line in (folder / "desc.txt").read_text().split():
        name, _, *changes = line.split(",")
        yield Marked(name, np.loadtxt(folder / f"{name}.txt"), [[int(row) for row in changes]])


SETS = {"tcpd": read_tcpd, "tssb": read_tssb}


def jobs(study: Study) -> Iterator[Job]:
    config, methods = study.config("pretrain_segment"), [*OURS, *filter(has_peer, PEERS)]
    for name in SETS if study.data else ():
        for method in methods:
            yield Job({"study": name, "method": method}, config, _marked)
    yield Job({"study": "steady"}, config, _steady)
    yield Job({"study": "alarms"}, config, score_alarms)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    for name, rows in results[results["study"].isin(SETS)].groupby("study"):
        by_method = rows.groupby("method", sort=False)
        table = by_method[["covering", "f1"]].mean().assign(seconds=by_method["taken"].sum())
        yield Section(name.upper(), ["Times include any compilation."], table.round(3))
    steady = results[results["study"] == "steady"].astype({"rows": int})
    table = mean_and_spread(steady, "process", "rows", "share", 2)
    yield Section("Series with no change", ["The share that is given one."], table)
    alarms = results[results["study"] == "alarms"].set_index("process").dropna(axis=1, how="all")
    note = "Asked for one false alarm in 1,000 rows. Delays are medians, in rows."
    yield Section("Alarms", [note], alarms.drop(columns=["study", "seconds"]).round(2))


def _method(name: str) -> Method:
    if name in PEERS:
        return peer("change_peers.py", PEERS[name])
    model = pretrained("segment")
    if name == "wavets":
        return lambda values: model.change_points(pd.DataFrame({"y": values}))["ds"].tolist()
    learned, shapes, _ = all_scores(model.params[PRETRAINED])
    chosen = {"network alone": [learned], "shape score alone": [shapes], "no change": []}
    return functools.partial(_search_with, chosen[name])


def _search_with(scores: list, values: Values) -> list[int]:
    return [change.row for change in Search(values[:, None], scores).changes(least=0)]


def _marked(job: Job, study: Study) -> list[Row]:
    name, rows = job.labels["study"], []
    every = list(SETS[name](Path(str(study.path(name)))))[: study.choose(2, None)]
    began, method = time.perf_counter(), _method(job.labels["method"])
    for series, values, truths in every:
        found = method(values)
        scores = {
            "covering": covering(truths, found, len(values)),
            "f1": change_f1(truths, found),
        }
        rows.append({"series": series, "taken": time.perf_counter() - began} | scores)
        began = time.perf_counter()
    return rows


def _steady(job: Job, study: Study) -> list[Row]:
    rng, method, rows = np.random.default_rng(1), _method("wavets"), []
    for name, process in STEADY.items():
        for length in study.choose(STEADY_LENGTHS[:1], STEADY_LENGTHS):
            found = [len(method(process(rng, length))) > 0 for _ in range(study.choose(2, 50, 500))]
            rows.append({"process": name, "rows": length, "share": float(np.mean(found))})
    return rows
