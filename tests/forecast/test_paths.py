"""Sample paths and totals."""

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets import WavetsError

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


def test_one_row_has_paths_and_bad_options_are_named(model):
    assert model.sample(FRAME[:1], 12, paths=4)["value"].nunique() > 4
    for options, cause in (({"by": "city"}, "'city'"), ({"by": "y"}, "more than one value")):
        with pytest.raises(WavetsError, match=cause):
            model.totals(FRAME, 12, **options)
