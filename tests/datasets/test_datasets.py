import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
import wfdb

from tests.support import small_config
from wavets import WavetsError, datasets
from wavets.datasets import downloads, motifs, switching, warps
from wavets.datasets.household import FEATURES
from wavets.evaluation.baselines import SeasonalNaive
from wavets.evaluation.metrics import score_backtests
from wavets.preparing import prepare


def test_motif_signals_are_the_sum_of_their_instances():
    data, t = motifs.generate_data(2, 200, noise=1.0), np.arange(200)
    own = data.instances[data.instances["series"] == 1].itertuples()
    total = sum(
        data.motifs[i.motif].instance(i.duration, i.amplitude, i.strength)(t - i.onset) for i in own
    )
    np.testing.assert_allclose(data.clean[1], total, atol=1e-9)
    np.testing.assert_array_equal(data.clean, motifs.generate_signals(2, 200))
    assert (data.signals - data.clean).std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "distortion", [warps.power_distortion(2.5), warps.sine_distortion(-0.7, 2)]
)
def test_warps_are_undone_by_their_inverses(distortion):
    t = np.linspace(0, 1, 9)
    warped = warps.functional_scale(
        warps.functional_warp(warps.compress(np.cos, 3), distortion), np.exp
    )
    restored = warps.functional_warp(
        warps.functional_scale(warped, warps.invert_scale(np.exp)),
        warps.invert_distortion(distortion),
    )
    np.testing.assert_allclose(warps.elongate(restored, 3)(t), np.cos(t), atol=1e-8)


def test_switching_process_follows_its_oracle():
    process = switching.generate(seed=switching.balanced_seed(1))
    for matrix in (process.before, process.after):
        assert np.linalg.matrix_rank(matrix) == 2 and np.linalg.norm(matrix, 2) == pytest.approx(
            0.9
        )
    assert np.mean(
        (process.expected_values()[:, :-1] - process.values[:, 1:]) ** 2
    ) == pytest.approx(0.04, rel=0.02)
    np.testing.assert_array_equal(
        process.changed, np.maximum.accumulate(process.values @ process.direction > 0.5, axis=1)
    )
    assert 0.15 <= 1 - process.changed.mean() <= 0.35


def test_every_form_of_rr_list_gives_the_same_heart_rate(tmp_path):
    samples = np.cumsum(np.random.default_rng(0).integers(80, 120, 34))
    seconds = np.diff(samples, prepend=0) / 100
    (tmp_path / "wfdb" / "e").mkdir(parents=True)
    marks = np.sort(np.append(samples, samples[3] + 1))
    wfdb.wrann(
        "e001a",
        "atr",
        marks,
        ["N"] * 4 + ["+"] + ["N"] * 30,
        fs=100,
        write_dir=str(tmp_path / "wfdb" / "e"),
    )
    (tmp_path / "a.csv").write_text("rr_s,symbol\n" + "".join(f"{s},N\n" for s in seconds))
    (tmp_path / "b.txt").write_text("".join(f"{s:.3f}\tN\n" for s in seconds))
    (tmp_path / "c.txt").write_text("".join(f"{1000 * s:.0f}\n" for s in seconds[1:]))
    for name in ("wfdb", "a.csv", "b.txt", "c.txt"):
        frame = datasets.load("heart_rate", path=tmp_path / name, length=2)
        np.testing.assert_allclose(frame["y"], (60 / seconds[1:33]).reshape(2, 16).mean(axis=1))


@pytest.mark.parametrize("sampling", ["random", "groups"])
def test_household_windows(tmp_path, sampling):
    minutes = pd.date_range("2007-01-02", periods=3000, freq="min")
    table = pd.DataFrame(
        {"Date": minutes.strftime("%d/%m/%Y"), "Time": minutes.time}
        | dict.fromkeys(FEATURES, np.arange(3000.0))
    )
    table["Voltage"], table.loc[0, "Sub_metering_1"] = (
        240 + 5 * (np.arange(3000) // 600 % 2),
        np.nan,
    )
    table.to_csv(tmp_path / "household_power_consumption.txt", sep=";", index=False, na_rep="?")
    frame = datasets.load(
        "household", path=tmp_path, sampling=sampling, sparse=["Voltage"], ratio=0.2
    )
    windows = frame.groupby("unique_id")
    first = windows.first().set_index("Global_intensity")
    assert (
        (windows["ds"].nunique() == 50).all()
        and (first["ds"] == 0).all()
        and frame["ds"].max() < 120
    )
    assert (
        first["label"][[0, 480, 1080]].tolist() == ["level", "higher", "lower"]
        and first["weekday"][0] == "Tuesday"
    )
    assert (
        first.index[first["split"] == "train"].max() + 150
        <= 2100
        == first.index[first["split"] == "validation"].min()
    )
    assert frame["Voltage"].notna().mean() == pytest.approx(0.2, abs=0.03)
    assert (np.diff(frame["ds"].to_numpy().reshape(-1, 5)) == 1).all() == (sampling == "groups")


def test_physionet_stays(tmp_path):
    (tmp_path / "set-a").mkdir()
    (tmp_path / "Outcomes-a.txt").write_text("RecordID,SOFA,In-hospital_death\n1,5,1\n2,5,0\n")
    (tmp_path / "set-a" / "1.txt").write_text(
        "Time,Parameter,Value\n00:00,Age,54\n00:00,Height,-1\n25:30,HR,70\n25:30,HR,80\n26:00,,1\n"
    )
    (tmp_path / "set-a" / "2.txt").write_text("Time,Parameter,Value\n00:00,RecordID,2\n")
    frame = datasets.load("physionet2012", path=tmp_path, sets="a")
    expected = [
        [1, 0, np.nan, 54, np.nan, 1],
        [1, 25.5, 75, 54, np.nan, 1],
        [2, 0, np.nan, np.nan, np.nan, 0],
    ]
    np.testing.assert_array_equal(
        frame[["unique_id", "ds", "HR", "Age", "Height", "label"]], expected
    )
    assert "SOFA" not in frame


def test_download_is_checked_and_cached(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("data")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.setenv("WAVETS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("WAVETS_OFFLINE")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        source = downloads.Source(
            "a.csv",
            f"http://127.0.0.1:{server.server_port}/a.csv",
            hashlib.sha256(b"data").hexdigest(),
        )
        try:
            with pytest.raises(WavetsError, match="wrong checksum"):
                downloads.fetch(source._replace(sha256="0" * 64))
            assert not (tmp_path / "cache" / "a.csv").exists()
            downloads.fetch(source)
            with pytest.raises(
                WavetsError, match=r"Get http://127.0.0.1.*x\.csv and save it as .*cache.b\.csv"
            ):
                downloads.fetch(downloads.Source("b.csv", source.url.replace("a.csv", "x.csv")))
        finally:
            server.shutdown()
        (tmp_path / "a.csv").unlink()
        assert downloads.fetch(source).read_text() == "data"


def test_offline_message_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("WAVETS_CACHE", str(tmp_path))
    with pytest.raises(WavetsError, match=r"ETTh1\.csv and save it as"):
        datasets.load("ett")


def test_real_heart_rate_protocol(real_data):
    frame = datasets.load("heart_rate", path=real_data / "cast_rr")
    assert (frame["unique_id"].nunique(), frame["subject"].nunique()) == (41, 37)
    assert (frame.groupby("unique_id")["y"].diff()[frame["ds"] >= 32] ** 2).mean() == pytest.approx(
        7.237, abs=1e-3
    )
    assert datasets.load("heart_rate", path=real_data / "nsrdb")["unique_id"].nunique() > 1
    assert datasets.load("heart_rate", path=real_data / "cast_ann2rr")["y"].between(30, 200).all()


def test_real_m4_seasonal_naive_has_the_official_scores(real_data):
    table, split = prepare(
        small_config(), datasets.load("m4_hourly", path=real_data / "m4_hourly"), tests=True
    )
    rows = SeasonalNaive(table.schema, 24).backtest_table(table, split.validation_stop, 48)
    scores = score_backtests({"naive": rows}, table.head(split.validation_stop), 24)["naive"]
    assert (scores["smape"], scores["mase"]) == pytest.approx((13.912, 1.193), abs=1e-3)


def test_real_fibrillation_counts(real_data):
    frame = datasets.load("atrial_fibrillation", path=real_data / "afdb")
    assert len(frame) == 1_221_534 and (frame["label"] == "AFIB").mean() == pytest.approx(
        0.426, abs=1e-3
    )
