"""Every kind of table goes in, and comes back."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from utilsforecast import evaluation, losses

import wavets
from tests.support import example, untrained, waves
from wavets.tables.frames import as_frame
from wavets.tables.kinds import keeps_kind
from wavets.tables.schema import Schema
from wavets.tables.table import Table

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


def test_nan_in_arrow_is_missing():
    frame = pa.table({"y": [1.0, np.nan, 3.0]}).to_pandas(types_mapper=pd.ArrowDtype)
    table = Table.from_frame(frame, Schema(targets=("y",)))
    np.testing.assert_array_equal(table.targets[:, 0], [1, np.nan, 3])


@pytest.mark.parametrize("names", [None, ["shop", None], [None, "day"]])
def test_the_keys_of_a_concat_are_ids(names):
    days = pd.date_range("2024", periods=3)
    parts = {
        "a": pd.DataFrame({"y": 1.0}, days),
        "b": pd.DataFrame({"y": 2.0}, days + pd.Timedelta("9D")),
    }
    frame = as_frame(pd.concat(parts, names=names))
    assert frame["unique_id"].tolist() == list("aaabbb")
    assert frame.select_dtypes("datetime").iloc[:3, 0].tolist() == list(days)


def test_other_indexes_without_names():
    dated = pd.DataFrame({"date": pd.date_range("2024", periods=2), "y": 1.0})
    frame = as_frame(pd.concat({("a", 1): dated, ("a", 2): dated}))
    assert list(frame) == ["unique_id", "date", "y"]
    assert frame["unique_id"].tolist() == ["a/1", "a/1", "a/2", "a/2"]
    own = dated.assign(unique_id="x")
    assert set(as_frame(pd.concat({"early": own, "late": own}))["unique_id"]) == {"x"}
    stacked = as_frame(dated.set_index("date").rename_axis(None).assign(z=2.0).stack())
    assert stacked["unique_id"].tolist() == list("yzyz") and stacked["ds"].nunique() == 2
    assert "ds" in as_frame(pd.Series([1.0, 2.0], ["2024-01-01", "2024-01-02"]))


def test_results_take_the_types_of_keys_of_any_name():
    days = pd.date_range("2024", periods=3).date.tolist()
    frame = pl.DataFrame({"shop": ["a"] * 3, "day": days, "y": 1.5}).cast({"shop": pl.Enum(["a"])})
    result = pd.DataFrame({"unique_id": "a", "ds": pd.to_datetime(days)})
    assert keeps_kind(lambda frame: result)(frame).dtypes == frame.dtypes[:2]
    frame = pl.DataFrame({"ds": [datetime.time(8)], "y": 1.5})
    for hours, kind in ((9, pl.Time), (25, pl.Duration)):
        result = pd.DataFrame({"ds": pd.to_timedelta([hours], "h")})
        assert keeps_kind(lambda frame, result=result: result)(frame).dtypes == [kind]
