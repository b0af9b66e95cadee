import shutil

import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import small_config
from wavets import datasets
from wavets.api.preparing import prepare
from wavets.datasets import motifs, switching, warps
from wavets.datasets.household import FEATURES
from wavets.evaluation.baselines import SeasonalNaive
from wavets.evaluation.metrics import score_backtests


def test_motif_signals_are_the_sum_of_their_instances():
    data, t = motifs.generate_data(2, 200, noise=1.0), np.arange(200)
    own = data.instances[data.instances["series"] == 1].itertuples()
    total = sum(
        data.motifs[i.motif].instance(i.duration, i.amplitude, i.strength)(t - i.onset) for i in own
    )
    np.testing.assert_allclose(data.clean[1], total, atol=1e-9)
    np.testing.assert_array_equal(data.clean, motifs.generate_data(2, 200).signals)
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
    for name, cause in [("Outcomes-a.txt", "challenge's outcomes"), ("set-a.tar.gz", "archive")]:
        (tmp_path / name).write_text("<html>Try later")
        with pytest.raises(wavets.WavetsError, match=rf"{name} is not .*{cause}"):
            datasets.load("physionet2012", path=tmp_path, sets="a")


def test_sepsis_stays_from_a_folder_or_an_archive(tmp_path):
    (stays := tmp_path / "stays").mkdir()
    (stays / "p2.psv").write_text("HR|ICULOS|SepsisLabel\nNaN|3|0\n80|4|1\n")
    (stays / "p1.psv").write_text("HR|ICULOS|SepsisLabel\r\n70.5|1|0")
    frame = datasets.load("sepsis2019", path=stays)
    assert frame["unique_id"].tolist() == ["p1", "p2", "p2"]
    expected = [[1, 70.5, 1, 0], [3, np.nan, 3, 0], [4, 80, 4, 1]]
    np.testing.assert_array_equal(frame[["ds", "HR", "ICULOS", "label"]], expected)
    table = wavets.read_table(stays)
    assert table["unique_id"].tolist() == ["p1", "p2", "p2"]
    np.testing.assert_array_equal(table["HR"], frame["HR"])

    shutil.make_archive(tmp_path / "packed" / "stays", "gztar", stays)
    assert datasets.load("sepsis2019", path=tmp_path / "packed").equals(frame)
    (stays / "p3.psv").write_text("Pulse|ICULOS|SepsisLabel\n70|1|0\n")
    with pytest.raises(wavets.WavetsError, match=r"p3\.psv .* challenge's columns"):
        datasets.load("sepsis2019", path=stays)


@pytest.mark.slow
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


@pytest.mark.slow
def test_real_fibrillation_counts(real_data):
    frame = datasets.load("atrial_fibrillation", path=real_data / "afdb")
    assert len(frame) == 1_221_534 and (frame["label"] == "AFIB").mean() == pytest.approx(
        0.426, abs=1e-3
    )
