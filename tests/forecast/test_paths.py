"""Sample paths, totals and means."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import wavets
from tests.support import example
from wavets import WavetsError
from wavets.cli import main
from wavets.evaluation.intervals import LEVELS, Calibration
from wavets.tables import frames

MONTHS = pd.date_range("1990-01", periods=300, freq="MS")
SHARED, OWN = np.random.default_rng(0).normal(size=(2, len(MONTHS)))
SERIES = {"a": SHARED, "b": 3 * SHARED, "noise": OWN, "walk": OWN.cumsum()}
FRAME = pd.concat(
    pd.DataFrame({"unique_id": id, "ds": MONTHS, "y": 100 + y, "region": id in "ab"})
    for id, y in SERIES.items()
)


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


@pytest.mark.slow
def test_paths_have_the_quantiles_of_the_forecast_and_the_correlations_of_its_errors(model):
    paths = model.sample(FRAME, 12, paths=500, seed=1)
    assert list(paths) == ["unique_id", "ds", "variable", "path", "value"]
    bounds = paths.groupby(["unique_id", "ds"])["value"].quantile([0.1, 0.5, 0.9]).unstack()
    expected = model.forecast(FRAME, 12, 80)[["lo-80", "forecast", "hi-80"]]
    np.testing.assert_allclose(bounds, expected, atol=0.06)
    wide = paths.pivot_table("value", "path", ["unique_id", "ds"]).to_numpy()
    between = np.corrcoef(wide.T).reshape(4, 12, 4, 12)
    assert between[0, 0, 1, 0] > 0.85 and abs(between[0, 0, 2, 0]) < 0.3
    assert abs(between[2, 10, 2, 11]) < 0.35 and between[3, 10, 3, 11] > 0.8
    pd.testing.assert_frame_equal(paths, model.sample(FRAME, 12, paths=500, seed=1))


@pytest.mark.slow
def test_totals_are_as_wide_as_the_errors_of_past_totals(model):
    def widths(**options):
        totals = model.totals(FRAME, 12, [80], **options)
        return (totals["hi-80"] - totals["lo-80"]).to_numpy() / 2.563

    rows = model.backtest(FRAME, 12, start=24, stride=3)
    misses = (rows["y"] - rows["forecast"]).groupby([rows["unique_id"], rows["cutoff"]]).sum()
    np.testing.assert_allclose(widths(), misses.groupby("unique_id").std(), rtol=0.3)
    assert widths(by="region")[1] == pytest.approx(widths()[:2].sum(), rel=0.1)
    (whole,) = model.totals(FRAME, 12, by=[]).to_dict("records")
    assert whole["forecast"] == pytest.approx(model.forecast(FRAME, 12)["forecast"].sum(), rel=1e-3)


@pytest.mark.slow
def test_one_row_has_paths_and_bad_options_are_named(model):
    assert model.sample(FRAME[:1], 12, paths=4)["value"].nunique() > 4
    for options, cause in (({"by": "city"}, "'city'"), ({"by": "y"}, "more than one value")):
        with pytest.raises(WavetsError, match=cause):
            model.totals(FRAME, 12, **options)


def assert_means_of_paths(model, frame, rtol, **options):
    rows = model.forecast(frame, level=80, mean=True, **options)
    pd.testing.assert_frame_equal(
        rows.drop(columns="mean"), model.forecast(frame, level=80, **options)
    )
    paths = model.sample(frame, paths=1000, **options)
    keys = ["unique_id", "variable"]
    expected = paths.groupby(keys)["value"].sum() / 1000
    np.testing.assert_allclose(rows.groupby(keys)["mean"].sum(), expected, rtol=rtol)
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("is_wide", [False, True])
def test_means_of_sparse_counts_add_up_to_their_rates(model, is_wide):
    rates = np.append(np.full(15, 0.15), 20)
    frame = pd.DataFrame(np.random.default_rng(0).poisson(rates, (300, 16))).add_prefix("item ")
    frame = frame if is_wide else frame.melt(var_name="unique_id", value_name="y")
    rows = assert_means_of_paths(model, frame, 0.08, horizon=14)
    slow = rows[rows["forecast"] < 1]
    # It follows the last weeks, which are a fifth below their rate in this draw.
    assert slow["mean"].sum() == pytest.approx(15 * 0.15 * 14, rel=0.2)
    assert slow["forecast"].sum() < 3


@pytest.mark.slow
def test_mean_of_a_skewed_series_with_a_covariate(model):
    rng = np.random.default_rng(0)
    promo = rng.random(312) < 0.3
    frame = pd.DataFrame({"y": (1 + promo) * rng.lognormal(3, 0.6, 312), "promo": promo * 1})
    future = frame[["promo"]][300:]
    rows = assert_means_of_paths(model, frame[:300], 1e-6, future=future)
    expected = (1 + promo[300:]).sum() * np.exp(3 + 0.6**2 / 2)
    assert rows["forecast"].sum() < rows["mean"].sum() == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("is_logged", [False, True])
def test_mean_of_a_fitted_model_is_that_of_a_normal_or_a_lognormal(is_logged):
    frame, model = example("plain")
    model = model.replaced(
        scaler=model.scaler._replace(spread=np.array([0.3]), logged=np.array([is_logged])),
        calibrated={"calibration": Calibration(ndtri(0.5 + LEVELS[None] / 200))},
    )
    rows = assert_means_of_paths(model, frame.assign(y=frame["y"].abs() + 1), 1e-6, horizon=1)
    deviation = np.log(rows["hi-80"] / rows["forecast"]) / ndtri(0.9) if is_logged else 0
    np.testing.assert_allclose(rows["mean"], rows["forecast"] * np.exp(deviation**2 / 2), rtol=0.01)


def test_sparse_records_have_means_and_paths_above_their_floor():
    frame, model = example("sparse_forecast")
    widths = 50 * ndtri(0.5 + LEVELS[None] / 200)
    model = model.replaced(calibrated={"calibration": Calibration(widths), "is_positive": True})
    rows = assert_means_of_paths(model, frame, 0.05, horizon=2)
    assert (rows["mean"] > rows["forecast"]).all()
    assert model.sample(frame, 2)["value"].min() == 0


def test_command_gives_means_and_tidies_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv", index=False)
    calls, work = [], frames.series_keys
    monkeypatch.setattr(frames, "series_keys", lambda *given: calls.append(1) or work(*given))
    assert main(["predict", "a.csv", "--horizon=12", "--mean", "--out=f.csv", "--plot=f.png"]) == 0
    rows = pd.read_csv("f.csv")
    np.testing.assert_allclose(rows["mean"], rows["forecast"], rtol=0.02)
    assert len(calls) == 2  # the reader sorts the rows, and the command tidies them
