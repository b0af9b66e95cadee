import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wavets
from tests.support import EXAMPLES, small_config, waves
from wavets.api import fitting
from wavets.evaluation import metrics
from wavets.evaluation.differences import score_table
from wavets.report.comparison import Comparison

BARE = {"model__cell": "gru", "model__lags": 0, "train__calibration_horizon": 0}


def table_of(**methods):
    """From each method's errors, as `[seed, case]`."""
    units = np.arange(len(next(iter(methods.values()))[0]))
    resampled = {
        name: [
            metrics.resampled(metrics.mean_scorer(pd.DataFrame({"mae": x}), units), len(units))
            for x in seeds
        ]
        for name, seeds in methods.items()
    }
    return score_table(resampled, len(units)).set_index("method")


def test_with_no_seeds_a_difference_has_the_paired_t_interval():
    rng = np.random.default_rng(0)
    best = 5 + rng.normal(size=(1, 40))
    close, far = (best + shift + 0.1 * (-1) ** np.arange(40) for shift in (0.02, 0.04))
    rows = table_of(far=far, best=best, close=close)
    assert rows["verdict"].to_dict() == {"best": "best", "close": "within chance", "far": "worse"}
    bounds = rows.loc["far", ["difference-lo-95", "difference-hi-95"]].astype(float)
    np.testing.assert_allclose(
        bounds, stats.ttest_rel(far[0], best[0]).confidence_interval(), 0, 2e-3
    )


def test_where_only_seeds_vary_a_difference_has_welchs_interval():
    lucky, steady = np.array([0.5, 1.3, 1.5]), np.array([1.0, 0.95, 1.05])
    rows = table_of(lucky=np.tile(lucky, (9, 1)).T, steady=np.tile(steady, (9, 1)).T)
    assert rows["verdict"].to_dict() == {"steady": "best", "lucky": "within chance"}
    welch = stats.ttest_ind(lucky, steady, equal_var=False).confidence_interval()
    bounds = rows.loc["lucky", ["difference-lo-95", "difference-hi-95"]].astype(float)
    np.testing.assert_allclose(bounds, welch, 1e-6)
    assert rows["sd"]["lucky"] == pytest.approx(lucky.std(ddof=1))


def test_names_stay_text_in_every_table(tmp_path):
    name = r"=<b>a|b_c\input{x}&"
    scores = table_of(**{name: np.ones((2, 5))}).reset_index().assign(weights=1.0, seconds=1.0)
    runs = pd.DataFrame({"method": name, "seed": [0, 1]})
    Comparison(scores, runs, {}, "mae", "5 cases").write(tmp_path)
    assert f"'{name}" in (tmp_path / "comparison.csv").read_text()
    assert r"=\<b\>a\|b\_c\\input{x}\&" in (tmp_path / "comparison.md").read_text()
    assert r"b\_c\textbackslash input\{x\}\&" in (tmp_path / "comparison.tex").read_text()
    assert "<b>a" not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_seeds_score_as_they_would_alone_and_a_stopped_comparison_goes_on(tmp_path, monkeypatch):
    def stop(step, scores):
        if scores["method"] == "frozen" and not calls.count("frozen") - 1:
            raise KeyboardInterrupt

    def counted(configs, *rest):
        calls.append("frozen" if not configs[0].train.learning_rate else "other")
        return together(configs, *rest)

    calls, together, frame = [], fitting.fit_together, waves((200,))
    monkeypatch.setattr(fitting, "fit_together", counted)
    rates = {"gru": 0.02, "frozen": 0.0, "wild": 1e30}
    configs = {name: small_config(**BARE, train__learning_rate=x) for name, x in rates.items()}
    options = {"settings": {"train.callback": stop}, "workdir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        wavets.compare(configs, frame, 2, **options)
    with pytest.warns(UserWarning, match="wild diverged with 2 of 2"):
        result = wavets.compare(configs, frame, 2, **options)
    assert calls == ["other", "frozen", "frozen", "other"]

    mse = result.scores.query("score == 'mse'").set_index("method")
    assert mse["value"]["frozen"] == pytest.approx(mse["value"]["naive"], rel=1e-4)
    assert mse["value"]["naive"] == pytest.approx((frame["y"].diff()[160:] ** 2).mean())
    runs = result.runs.query("method == 'gru' and score == 'mse'").set_index("seed")["value"]
    assert (mse["value"]["gru"], mse["sd"]["gru"]) == pytest.approx((runs.mean(), runs.std()))
    kept = wavets.load(tmp_path / "compared_models/gru/seed_1/model.npz")
    rows = kept.backtest(frame, start=160)
    assert runs[1] == pytest.approx(((rows["forecast"] - rows["y"]) ** 2).mean(), rel=1e-4)
    assert runs[0] != runs[1] and result.summary.startswith(f"By mse, {mse.index[0]} is best.")
    with pytest.raises(wavets.WavetsError, match="finished run"):
        wavets.compare(configs, frame, 2, **options)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["classify", "impute"])
def test_other_tasks_are_compared_though_their_cells_read_other_inputs(task):
    configs = [small_config(**EXAMPLES[task].changes | {"model__cell": x}) for x in ("gru", "lru")]
    result = wavets.compare(configs, EXAMPLES[task].frame(), seeds=2)
    own = result.scores[result.scores["method"].isin(["gru", "lru"])]
    assert len(own) >= 4 and len(result.scores) > len(own)
    assert own["value"].between(own["lo-95"], own["hi-95"]).all()
    assert [len(models) for models in result.models.values()] == [2, 2]


@pytest.mark.parametrize(
    ("configs", "seeds", "words"),
    [
        ("gru", 3, "a list or a dict"),
        ([], 3, "at least one"),
        (["gru"], 0, "seeds must be"),
        (["gru", "stlstm"], 3, "share task.*gru has 'forecast', stlstm has 'classify'"),
        (["gru", small_config(data__test_share=0.5)], 3, r"share data\.test_share.*wrnn has 0.5"),
    ],
)
def test_what_cannot_be_compared_is_refused(configs, seeds, words):
    with pytest.raises(wavets.WavetsError, match=words):
        wavets.compare(configs, waves(), seeds)
