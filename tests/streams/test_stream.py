import numpy as np
import pandas as pd
import pytest

from tests.support import example, patients, rich, untrained
from wavets import WavetsError


def test_pushed_values_give_the_backtest_through_gaps_and_missing_values():
    frame, model = example("plain")
    frame = frame[:60].assign(y=lambda f: f["y"].mask(f["ds"].isin([0, 9]))).drop(index=[20, 21])
    stream = model.stream(level=80)
    pushed = pd.DataFrame(
        [
            {k: v.item() for k, v in stream.push(y, time).items()}
            for time, y in zip(frame["ds"], frame["y"], strict=True)
        ],
        frame["ds"],
    )
    expected = model.backtest(frame, level=80).set_index("cutoff")[pushed.columns]
    np.testing.assert_allclose(pushed.loc[expected.index], expected, rtol=1e-5)


@pytest.mark.slow
def test_many_series_with_covariates_resume_from_a_file(tmp_path):
    (frame, model), longer = example("rich"), rich((70, 70))
    early, stream = frame["ds"] < frame["ds"][30], model.stream(horizon=5, level=95)
    stream.update(frame[early], future=longer[longer["ds"] >= frame["ds"][30]])
    stream.save(tmp_path / "stream.npz")
    future = longer[longer["ds"] > longer["unique_id"].map(frame.groupby("unique_id")["ds"].max())]
    resumed = model.stream(horizon=5, level=95, resume=tmp_path / "stream.npz").update(
        frame[~early], future
    )
    pd.testing.assert_frame_equal(resumed, model.forecast(frame, 5, 95, future), rtol=1e-4)


def test_regimes_are_those_of_the_last_change_points():
    frame, model = example("label_steps")
    stream = model.stream()
    stream.update(frame)
    last = model.change_points(frame).groupby("unique_id")["to"].last().to_dict()
    assert last and last.items() <= stream.regimes.items()


def test_rows_within_one_bin_are_merged_as_in_the_batch(tmp_path):
    frame = patients()
    model = untrained(frame, task="classify", model__cell="tlstm", data__resolution=6)
    own, stream = (
        frame[frame["unique_id"] == "patient_01"].drop(columns=["unique_id", "label"]),
        model.stream(),
    )
    for row in own.to_dict("records"):
        result = stream.push(row, row.pop("ds"))
    assert result["worse"] == pytest.approx(model.predict_proba(own)["worse"].item(), abs=1e-5)


def test_failed_update_leaves_the_stream_whole(tmp_path):
    frame, model = example("plain")
    stream, late = model.stream(), frame[frame["ds"] >= 10]
    stream.update(frame[frame["ds"] < 10])
    with pytest.raises(WavetsError, match="'s1' has reached 9"):
        stream.update(pd.concat([late, frame[63:64]]))
    with pytest.raises(WavetsError, match="infinite"):
        stream.push(np.inf, id="s0")
    with pytest.raises(WavetsError, match="use push"):
        stream.update(1.0)
    with pytest.raises(WavetsError, match="not of the kind"):
        stream.push(1.0, pd.Timestamp("2024-01-01"), "s0")
    pd.testing.assert_frame_equal(stream.update(late), model.forecast(frame), rtol=1e-5)
    stream.save(tmp_path / "stream.npz")
    with pytest.raises(WavetsError, match="another model"):
        example("label_steps")[1].stream(resume=tmp_path / "stream.npz")


def test_a_gap_before_merged_rows_is_crossed_once_where_the_clocks_change():
    times = pd.date_range("2024-06-01", periods=60, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"ds": times, "y": np.sin(times.hour)}).drop(index=[56, 57, 58])
    model = untrained(frame, model__level=2, model__season=1, data__repeats="mean")
    stream, again = model.stream(), frame.tail(1).assign(y=2.0)
    stream.update(frame)
    expected = model.forecast(pd.concat([frame, again]))
    pd.testing.assert_frame_equal(stream.update(again), expected, rtol=1e-5)
