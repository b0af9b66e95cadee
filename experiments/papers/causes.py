"""Does influence find planted causes? A forecast's lags, and the values that decide a class."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float64
from sklearn.metrics import average_precision_score

import wavets
from experiments.papers.memory import LAGS
from experiments.papers.study import Job, Row, Study, by_data_and_method, fit_seeds, has_peer, peer
from wavets.api.preparing import prepare
from wavets.datasets import planted
from wavets.tables.frames import ID
from wavets.tasks.assessment import Section

# The method was chosen on other draws than these.
TRAINING_DRAW, TEST_DRAW = 100, 101
FITTED_ROWS, READ_ROWS, EXPLAINED_ROWS = 10_000, 2048, 256
METHODS = ("importance", "gradient")
TITLES = {
    "auprc": "Planted classes: AUPRC of the size of the influence",
    "accuracy": "Planted classes: accuracy",
    "cosine": "Planted lags: cosine with the true gradient",
}


def jobs(study: Study) -> Iterator[Job]:
    for name in LAGS:
        for config in ("forecast", "lru"):
            yield Job({"data": name, "model": config}, study.config(config), _lags)
    for name in planted.CLASS_SETS:
        classifier = study.config("wrnn", {"task": "classify"})
        yield Job({"data": name, "model": "wrnn"}, classifier, _classes, study.choose(1, 3))
        if has_peer("captum"):
            yield Job({"data": name, "model": "torch GRU"}, classifier, _captum)


def report(results: pd.DataFrame, study: Study) -> Iterator[Section]:
    results = results.assign(method=results["model"] + ", " + results["method"])
    for score, title in TITLES.items():
        yield Section(title, table=by_data_and_method(results.dropna(subset=score), score))


def _lags(job: Job, study: Study) -> list[Row]:
    weights = LAGS[job.labels["data"]]
    frame = planted.autoregression(weights, TRAINING_DRAW)[["y"]]
    model, truth = wavets.fit(job.config, frame[:FITTED_ROWS]), np.zeros(EXPLAINED_ROWS)
    truth[[-lag for lag in weights]] = list(weights.values())
    cosines = []
    for stop in np.linspace(
        FITTED_ROWS + EXPLAINED_ROWS, len(frame), study.choose(2, 10), dtype=int
    ):
        influence = model.influence(frame[stop - READ_ROWS : stop])["influence"]
        slopes = influence.to_numpy()[-EXPLAINED_ROWS:]
        cosines.append(slopes @ truth / np.linalg.norm(slopes) / np.linalg.norm(truth))
    return [{"method": "gradient", "seed": 0, "cosine": np.mean(cosines)}]


def _draws(job: Job, study: Study) -> tuple[pd.DataFrame, planted.Planted]:
    name, sizes = job.labels["data"], study.choose((200, 8), (5000, 200))
    return planted.load(name, sizes[0], TRAINING_DRAW), planted.classes(name, sizes[1], TEST_DRAW)


def _auprc(job: Job, test: planted.Planted, influence: Float64[np.ndarray, " cells"]) -> float:
    """The mean over series. As in the published figures, only FreqShapes keeps its first class."""
    cells = test.causes.assign(size=np.abs(influence))
    if job.labels["data"] != "FreqShapes":
        cells = cells[cells[ID].map(test.frame.groupby(ID)["label"].first()) != "a"]
    each = [average_precision_score(own["is_cause"], own["size"]) for _, own in cells.groupby(ID)]
    return float(np.mean(each))


def _classes(job: Job, study: Study) -> list[Row]:
    (training, test), rows = _draws(job, study), []
    labels = test.frame.groupby(ID)["label"].first()
    prepared = prepare(job.config, training, tests=False)
    for seed, model in enumerate(fit_seeds(job.config, prepared, job.seeds)):
        assert isinstance(model, wavets.Classifier)
        guesses = model.predict(test.frame)["prediction"].to_numpy()
        for method in METHODS:
            # Every method explains the class that the model predicts.
            parts = [
                model.influence(own, target=guess, method=method)
                for guess, own in test.frame.groupby(guesses[test.frame[ID]])
            ]
            influence = test.causes.merge(pd.concat(parts), how="left")["influence"].to_numpy()
            rows.append({"method": method, "seed": seed, "auprc": _auprc(job, test, influence)})
        rows[-len(METHODS)]["accuracy"] = np.mean(guesses == labels)
    return rows


def _captum(job: Job, study: Study) -> list[Row]:
    training, test = _draws(job, study)

    def arrays(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        labels = frame.groupby(ID)["label"].first().astype("category").cat.codes.to_numpy(int)
        signals = frame.filter(regex=r"^x\d").to_numpy(np.float32)
        return signals.reshape(len(labels), -1, signals.shape[1]), labels

    (series, labels), explain = arrays(test.frame), peer("captum_peer.py", "explained_gru")
    guesses, shares = explain(*arrays(training), series, steps=study.choose(20, 1000))
    scores = {"auprc": _auprc(job, test, shares.ravel()), "accuracy": np.mean(guesses == labels)}
    return [{"method": "Captum's integrated gradients", "seed": 0} | scores]
