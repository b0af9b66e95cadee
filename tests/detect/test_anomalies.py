"""`Forecaster.anomalies`, its scores, its stream and its command."""

import numpy as np
import pandas as pd
import pytest

import wavets
from experiments.papers import anomalies as study
from experiments.papers import nab
from experiments.simulated import ABRUPT
from tests.support import example
from wavets import DataWarning, WavetsError
from wavets.cli import main
from wavets.datasets.simulator.changes import STEADY
from wavets.detect.anomalies import threshold_for

COLUMNS = ["unique_id", "ds", "variable", "value", "expected", "score", "level"]
T = np.arange(1000)
HOURS = pd.date_range("2024", periods=len(T), freq="h")
NOISE = np.random.default_rng(0).normal(size=len(T))
CYCLE = 8 * np.sin(2 * np.pi * T / 24)
USUAL = 50 + CYCLE + NOISE
DAY = (T >= 720) & (T < 744)


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


def hourly(**series):
    return pd.concat(
        pd.DataFrame({"unique_id": id, "ds": HOURS[: len(y)], "y": y}) for id, y in series.items()
    )


def alarm_rows(alarms, id):
    return HOURS.get_indexer(alarms["ds"][alarms["unique_id"] == id]).tolist()


@pytest.mark.slow
def test_each_kind_of_anomaly_raises_one_alarm(model):
    series = {
        "spike": USUAL + 12 * (T == 720),
        "dip": USUAL - 6 * (DAY & (T < 730)),
        "flat": np.where(DAY, USUAL[719], USUAL),
        "missed": USUAL - CYCLE * DAY,
        "shape": USUAL + DAY * (8 * np.sin(2 * np.pi * T / 8) - CYCLE),
        "shift": USUAL + 30 * (T >= 720),
        "on growth": np.exp(T / 400) * (1 + NOISE[::-1] / 100 + 0.2 * (T == 720)),
    }
    alarms = model.anomalies(hourly(usual=USUAL, **series))
    assert list(alarms) == COLUMNS
    found = {id: alarm_rows(alarms, id) for id in ["usual", *series]}
    assert found == {"usual": []} | {id: [pytest.approx(726, abs=6)] for id in series}
    spike = alarms.set_index("unique_id").loc["spike"]
    assert (spike["value"], spike["level"]) == (series["spike"][720], "a0")
    assert spike["expected"] == pytest.approx(50, abs=1.5)


@pytest.mark.slow
def test_an_anomaly_does_not_hide_the_next(model):
    values = USUAL + 1e6 * (T == 300) + 15 * np.isin(T, [450, 600, 800])
    assert alarm_rows(model.anomalies(hourly(a=values)), "a") == [300, 450, 600, 800]


def test_scores_are_causal_and_free_of_units(model):
    values = USUAL + 12 * np.isin(T, [500, 520, 700])
    values[[100, 101]] = np.nan
    frame = hourly(a=values, early=values[:510], tiny=1e-9 * values).drop(index=200)
    scores = model.anomaly_scores(frame)
    assert list(scores) == COLUMNS and len(scores) == len(frame)
    assert scores["score"].isna().equals(scores["value"].isna())
    whole, early, tiny = (own.to_numpy() for _, own in scores.groupby("unique_id")["score"])
    np.testing.assert_allclose(early, whole[:509], atol=1e-3)
    np.testing.assert_allclose(tiny, whole, atol=0.01)
    # The study applies the rule to the scores, and must agree with the detector.
    alarms = model.anomalies(frame, false_alarms=5).query("unique_id == 'a'")
    rows = study._alarm_rows(whole[~np.isnan(whole)], threshold_for(0.005))
    assert alarms["ds"].tolist() == scores.dropna(subset="score")["ds"].iloc[rows].tolist()
    assert len(alarms) > 1


@pytest.mark.slow
def test_false_alarms_keep_their_rate(model):
    rng = np.random.default_rng(2)
    series = {name: process(rng, len(T)) for name, process in (STEADY | ABRUPT).items()}
    few, many = (model.anomalies(hourly(**series), false_alarms=n, per=1000) for n in (1, 5))
    assert len(few) <= len(series) < len(many) <= 5 * len(series)
    assert alarm_rows(many, "constant") == []


@pytest.mark.parametrize("name", ["pretrained", "plain"])
@pytest.mark.slow
def test_stream_gives_the_same_alarms(model, name, tmp_path):
    frame = hourly(s=(USUAL + 25 * np.isin(T, [90, 170]))[:200]).assign(z=NOISE[200:400])
    if name == "plain":
        frame, model = example(name)[:2]
        frame = frame[frame["unique_id"] == frame["unique_id"][0]].copy()
        frame.loc[len(frame) - 3, "y"] += 50
    whole, cut = model.anomalies(frame), len(frame) * 2 // 3
    stream = model.stream(anomalies=True)
    first = stream.update(frame[:cut])
    stream.save(tmp_path / "s.npz")
    stream = model.stream(anomalies=True, resume=tmp_path / "s.npz")
    id, rows = frame["unique_id"][0], frame[cut:].drop(columns="unique_id").to_dict("records")
    pushed = [{"ds": row["ds"]} | stream.push(row, row["ds"], id) for row in rows]
    later = [row for row in pushed if row.pop("alarm")]
    assert list(first) == COLUMNS and len(later) == 1
    streamed = pd.DataFrame([*first.to_dict("records"), *later])[list(later[0])]
    pd.testing.assert_frame_equal(streamed, whole[list(streamed)], rtol=1e-2, check_dtype=False)
    with pytest.raises(WavetsError, match="saved with anomalies=True"):
        model.stream(resume=tmp_path / "s.npz")


@pytest.mark.slow
def test_what_a_covariate_explains_is_no_anomaly(model):
    promo = (T % 37 == 5) * np.random.default_rng(1).uniform(1, 2, len(T))
    frame = hourly(a=USUAL + 10 * promo + 14 * (T == 850)).assign(promo=promo)
    # Unexplained, the promotions make spikes usual, and hide the one that has no cause.
    assert 850 not in alarm_rows(model.anomalies(frame.drop(columns="promo")), "a")
    roles = {"target": "y", "known": ["promo"]}
    assert [row for row in alarm_rows(model.anomalies(frame, **roles), "a") if row > 300] == [850]
    stream = model.stream(anomalies=True, **roles)
    stream.update(frame[:700])
    assert alarm_rows(stream.update(frame[700:]), "a") == [850]


def test_what_cannot_be_done_is_said(model):
    with pytest.warns(DataWarning, match="too few to find an anomaly"):
        assert list(model.anomalies(hourly(a=USUAL[:1]))) == COLUMNS
    for call, cause in [
        (lambda: model.anomalies(hourly(a=USUAL), per="1h"), "per, a number of rows"),
        (lambda: model.stream(horizon=3, anomalies=True), "no horizon"),
        (lambda: wavets.pretrained("segment").anomalies(USUAL), "has no anomalies"),
        (lambda: wavets.pretrained("segment").stream(anomalies=True), "has no anomalies"),
    ]:
        with pytest.raises(WavetsError, match=cause):
            call()


@pytest.mark.slow
def test_command_writes_alarms_scores_a_plot_and_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hourly(a=USUAL + 15 * (T == 700)).to_csv("a.csv", index=False)
    assert (
        main(
            [
                "anomalies",
                "a.csv",
                "--out=o.csv",
                "--scores=s.csv",
                "--plot=p.png",
                "--report=r.html",
            ]
        )
        == 0
    )
    assert "1 alarm of 1 series" in (tmp_path / "r.html").read_text()
    assert capsys.readouterr().out.startswith("1 alarm.") and (tmp_path / "p.png").exists()
    assert pd.read_csv("o.csv")["ds"].tolist() == [str(HOURS[700])]
    assert pd.read_csv("s.csv")["score"].argmax() == 700
    assert main(["anomalies", "a.csv", "--out=a.csv"]) == 1 and "inputs" in capsys.readouterr().err


def test_nab_score_by_its_definition():
    windows = [range(400, 500), range(700, 800)]
    assert nab.tally([100, 400, 450, 700], windows, 1000) == (2, 2, 2, 0)
    assert nab.standard_score(*nab.tally([], windows, 1000)[:2]) == 0
    # Half way through a window, one before any window, and one a window's width past the first.
    earned = np.tanh(1.25) / np.tanh(2.5) - 0.11 - 0.11 * np.tanh(2.5) - 1
    assert nab.tally([200, 450, 598], windows, 1000) == pytest.approx((earned, 2, 1, 2))


@pytest.mark.slow
def test_it_finds_the_labelled_anomalies_of_a_road_sensor(model, real_data):
    (road,) = (each for each in study.read_nab(real_data / "nab") if "speed_7578" in each.name)
    rows = road.frame["ds"].searchsorted(model.anomalies(road.frame)["ds"])
    tally = nab.tally(rows, road.windows, len(road.frame))
    assert tally.found >= 3 and tally.false_alarms <= 3


def test_no_glitch_and_no_small_alarm_hides_a_spike(model):
    spiked = USUAL + 20 * (T == 600)
    series = {f"glitch{row}": np.where(row == T, 3000, spiked) for row in (0, 5, 16, 20)}
    alarms = model.anomalies(hourly(**series, twice=spiked + 2000 * (T == 620)))
    assert all(600 in alarm_rows(alarms, id) for id in series)
    assert alarm_rows(alarms, "twice")[-2:] == [600, 620]


def test_usual_values_after_an_outage_raise_no_alarm(model):
    clean = 50 + CYCLE + NOISE / 10
    series = {str(n): np.where((T >= 600) & (600 + n > T), np.nan, clean) for n in (12, 60, 300)}
    assert (model.anomalies(hourly(**series))["ds"] < HOURS[600]).all()


@pytest.mark.parametrize("frequency", ["D", "B"])
@pytest.mark.slow
def test_month_ends_are_learned_also_by_a_stream(model, frequency):
    days = pd.date_range("2021-01-05", periods=500, freq=frequency)
    is_end = days.is_month_end  # of business days, the last of those
    missed = np.flatnonzero(is_end)[-2]
    values = 1000 + 25 * NOISE[:500] + 2000 * is_end * (T[:500] != missed)
    frame = pd.DataFrame({"ds": days, "y": values})
    alarms = model.anomalies(frame)
    late = alarms[alarms["ds"] > days[-100]]
    assert late["ds"].tolist() == [days[missed]]
    assert late["expected"].item() == pytest.approx(3000, rel=0.05)
    streamed = model.stream(anomalies=True).update(frame)
    pd.testing.assert_frame_equal(streamed, alarms, rtol=0.01, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("frequency", ["h", "bh", "D"])
def test_peak_on_the_last_working_day_is_learned(model, frequency):
    times = pd.date_range("2021" if frequency == "D" else "2022-10", "2023-09-20", freq=frequency)
    days = times.normalize()
    is_peak = (days == days + pd.offsets.BMonthEnd(0)) ^ days.isin(
        pd.to_datetime(["2023-07-31", "2023-09-12"])
    )
    noise = np.random.default_rng(0).normal(0, 25, len(times))
    values = 1000 + 200 * np.sin(times.hour * np.pi / 12) + 2000 * is_peak + noise
    alarms = model.anomalies(pd.DataFrame({"ds": times, "y": values}), per=5000)["ds"]
    assert list(alarms[alarms > "2023-06"].dt.strftime("%F")) == ["2023-07-31", "2023-09-12"]


@pytest.mark.slow
def test_resumed_stream_keeps_its_sensitivity(model, tmp_path):
    frame, stream = hourly(a=USUAL), model.stream(anomalies=True, false_alarms=8)
    stream.update(frame[:100])
    stream.save(tmp_path / "stream.npz")
    resumed = model.stream(anomalies=True, resume=tmp_path / "stream.npz")
    alarms = stream.update(frame[100:])
    assert len(alarms) > 1
    pd.testing.assert_frame_equal(resumed.update(frame[100:]), alarms)
