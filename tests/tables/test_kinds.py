"""Every kind of table goes in, and comes back."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from utilsforecast import evaluation, losses

import wavets
from tests.support import example, untrained, waves

KINDS = {
    "polars": (pl.from_pandas, pl.DataFrame),
    "lazy polars": (lambda frame: pl.from_pandas(frame).lazy(), pl.DataFrame),
    "arrow": (pa.Table.from_pandas, pa.Table),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "task, method",
    [
        ("forecast", "forecast"),
        ("forecast", "backtest"),
        ("forecast", "influence"),
        ("classify", "predict_proba"),
        ("regress", "predict"),
        ("segment", "change_points"),
    ],
)
def test_result_is_the_same_in_the_kind_given(kind, task, method):
    (frame, model), (convert, expected_type) = example(task), KINDS[kind]
    result = getattr(model, method)(frame=convert(frame))
    assert isinstance(result, expected_type)
    expected = getattr(model, method)(frame)
    pd.testing.assert_frame_equal(result.to_pandas(), expected, check_dtype=False)


def test_stream_and_static_table_take_polars():
    frame, model = example("forecast")
    result = model.stream().update(pl.from_pandas(frame))
    np.testing.assert_allclose(result["forecast"], model.forecast(frame)["forecast"], rtol=1e-5)
    sizes = pa.table({"unique_id": ["s0", "s1"], "size": [3, 4]})
    assert wavets.join_static(pl.from_pandas(frame), sizes)["size"].unique().to_list() == [3, 4]


def test_array_or_column_is_one_series_of_the_models_own_columns():
    frame = waves((60,)).drop(columns="unique_id").rename(columns={"y": "sales"})
    model = untrained(frame, model__level=3, model__season=1)
    expected, values = model.forecast(frame), frame["sales"].to_numpy()
    for given in (values, values[:, None], list(values), pd.Series(values), frame["sales"].values):
        pd.testing.assert_frame_equal(model.forecast(given), expected)
    assert model.forecast(pl.Series(values))["forecast"].to_list() == expected["forecast"].tolist()


@pytest.mark.parametrize(
    "given, message",
    [
        (np.zeros((2, 3, 4)), "one series, as"),
        (["a", "b"], "must hold the numbers"),
        ("my.csv", "read_table"),
        (np.zeros(0), "no rows"),
    ],
)
def test_what_is_no_table_is_named(given, message):
    with pytest.raises(wavets.WavetsError, match=message):
        example("forecast")[1].forecast(given)


@pytest.mark.parametrize("is_polars", [False, True])
def test_utilsforecast_scores_a_forecast_after_a_rename(is_polars):
    frame = waves((60, 60), freq="D")
    past = frame.groupby("unique_id").head(53)
    names = {"lo-80": "forecast-lo-80", "hi-80": "forecast-hi-80"}
    own = wavets.pretrained().forecast(past, 7, level=[80]).merge(frame)
    rows = own.rename(columns=names)
    if is_polars:
        frame, past = (pl.from_pandas(x).cast({"ds": pl.Date}) for x in (frame, past))
        rows = wavets.pretrained().forecast(past, 7, level=[80]).rename(names)
        rows = rows.join(frame, on=["unique_id", "ds"])
    metrics = [losses.mae, losses.coverage]
    scores = evaluation.evaluate(rows, metrics, models=["forecast"], level=[80], agg_fn="mean")
    covered = own["y"].between(own["lo-80"], own["hi-80"]).mean()
    expected = [(own["forecast"] - own["y"]).abs().mean(), covered]
    np.testing.assert_allclose(scores["forecast"], expected, rtol=1e-5)
