"""`wavets.cross_validate`, its folds and its intervals."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

import wavets
from tests.support import records, small_config, waves
from wavets import WavetsError
from wavets.api.preparing import understand
from wavets.cli import main
from wavets.evaluation import metrics
from wavets.evaluation.metrics import CaseScores
from wavets.tables.splits import SplitAdvice, rolling_origins, series_folds


def test_weighted_rankings_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    truth, units = rng.random(300) < 0.3, rng.integers(20, size=300)
    risks, weights = (rng.random(300) + 0.3 * truth).round(1), rng.integers(3, size=20) * 1.0
    counts = [each @ weights for each in metrics._rank_counts(truth, risks, units)]
    by_case = {"sample_weight": weights[units]}
    assert metrics.auroc(*counts) == pytest.approx(roc_auc_score(truth, risks, **by_case))
    assert metrics.auprc(*counts) == pytest.approx(average_precision_score(truth, risks, **by_case))


def test_intervals_count_patients_and_not_rows_and_differences_are_paired():
    errors = pd.DataFrame({"mae": np.random.default_rng(0).normal(size=100).repeat(50)})
    methods = {"model": CaseScores(errors), "worse": CaseScores(errors + 0.01)}
    model, worse = metrics.bootstrap_scores(methods, np.arange(100).repeat(50)).to_dict("records")
    width = 2 * 1.96 * errors["mae"].std() / 10
    assert model["hi-95"] - model["lo-95"] == pytest.approx(width, rel=0.1)
    bounds = [worse[name] for name in ("difference", "difference-lo-95", "difference-hi-95")]
    assert bounds == pytest.approx([-0.01] * 3)


def test_folds_keep_groups_whole_and_origins_never_train_on_the_future():
    config = small_config(task="label_steps", data__group="ward")
    table, tidy = understand(config, records().assign(ward=lambda rows: rows["unique_id"] // 4))
    settings = config.data.to_dict()
    tested = np.array(
        [x.rows("test") for x in series_folds(table, tidy, settings, SplitAdvice(), 5)]
    )
    assert (tested.sum(axis=0) == 1).all()
    assert (pd.Series(tested.argmax(axis=0)).groupby(table.series // 4).nunique() == 1).all()
    origins = list(rolling_origins(table, tidy, settings, SplitAdvice(), 2))
    assert [(x.split.validation_stop[0], x.table.lengths[0]) for x in origins] == [
        (8, 12),
        (12, 16),
    ]


@pytest.mark.slow
def test_train_with_folds_predicts_each_row_once(tmp_path, capsys):
    records().to_csv(tmp_path / "a.csv", index=False)
    flags = ["--config=early_warning:additive", f"--config.data.path={tmp_path}/a.csv"]
    flags += [f"--workdir={tmp_path}/run", "--noconfig.report.figures"]
    assert main(["train", "--folds=2", *flags]) == 0
    predictions = pd.read_csv(tmp_path / "run/fold_predictions.csv")
    assert len(predictions.drop_duplicates(["unique_id", "ds"])) == len(predictions) == 640
    scores = pd.read_csv(tmp_path / "run/fold_scores.csv").set_index(["score", "method"])
    auroc = scores.loc["auroc", "model"]
    assert auroc["value"] == pytest.approx(
        roc_auc_score(predictions["true_class"], predictions["1"])
    )
    assert auroc["lo-95"] < auroc["value"] < auroc["hi-95"]
    assert scores.loc[("brier", "majority"), "difference-hi-95"] < 0
    assert "resamples of 40 series" in capsys.readouterr().out


@pytest.mark.slow
def test_forecasts_get_rolling_origins():
    config = small_config(model__layers=0, model__season=1, model__level=1)
    result = wavets.cross_validate(config, waves((60,)), folds=2)
    rows = result.predictions
    assert (
        rows["ds"].tolist() == list(range(30, 60)) and rows["fold"].tolist() == [0] * 15 + [1] * 15
    )
    mae = result.scores.set_index(["score", "method"])["value"]["mae"]
    assert mae["model"] == pytest.approx((rows["forecast"] - rows["y"]).abs().mean())
    assert mae["naive"] == pytest.approx(waves((60,))["y"].diff()[30:].abs().mean())
    assert "stretches of time" in result.method
    for folds, cause in ((1, "from 2 up"), (40, "too few for 40 folds")):
        with pytest.raises(WavetsError, match=cause):
            wavets.cross_validate(config, waves((60,)), folds)
