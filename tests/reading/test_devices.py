"""The files of wristbands, watches and meters."""

import numpy as np
import pandas as pd
import pytest
import wfdb

from wavets import WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
START = pd.Timestamp(1_900_000_000, unit="s")


def test_start_and_rate(files, read):
    frame = read_table(files / "start-and-rate.csv")
    assert frame["ds"].tolist() == list(pd.date_range(START, periods=20, freq="s"))
    assert frame["y"].tolist() == [60.5, 61.5, 62.5, 63.5, 64.5] * 4
    assert len(read_table(files / "start-and-rate.csv", header=False)) == 22
    for start in ("1900000000.00", str(START)):
        frame = read(f"{start}, {start}\n32.0, 32.0\n-1,63\n-2,62\n0,60\n")
        assert frame["ds"].tolist() == list(pd.date_range(START, periods=3, freq="31250us"))
        assert frame["column_2"].tolist() == [63, 62, 60]


def test_start_and_offsets(files):
    frame = read_table(files / "start-as-header.csv")
    assert list(frame) == ["ds", "IBI"] and set(frame["IBI"]) == {0.75}
    assert (frame["ds"] - START).dt.total_seconds().tolist() == [5 + 0.75 * n for n in range(20)]


def test_recordings_that_a_spreadsheet_has_saved(read):
    frame = read('"1900000000,0";"IBI";\n\n"5,0";"0,75";\n"5,75";"0,5";\n')
    assert frame["IBI"].tolist() == [0.75, 0.5] and frame["ds"][0] == START + pd.Timedelta("5s")
    text = "Pulse\n1900000000\n1\n60\n61\n62\n"
    with pytest.raises(WavetsError, match=r"looks like a start time.*option header"):
        read(text)
    assert len(read(text, header=1)) == 5


def test_a_list_of_large_numbers_is_no_recording(read):
    assert len(read("1900000000\n1900000060\n1900000120\n")) == 3


def test_heart_rate_watch(files, read):
    assert read_table(files / "sections.hrm")["y"].tolist() == list(range(800, 818))
    frame = read(
        "[Params]\nDate=20310301\nStartTime=9:30:00.0\nInterval=5\n\n[HRData]\n90\t210\n92\t215\n"
    )
    assert frame["ds"].astype(str).tolist() == ["2031-03-01 09:30:00", "2031-03-01 09:30:05"]
    assert frame["y"].tolist() == [90, 92]


def test_other_sections_are_refused(read):
    with pytest.raises(WavetsError, match=r"sections, such as \[Beats\]"):
        read("[Zones]\n190\n170\n\n[Beats]\n800\n801\n802\n803\n")


def test_meter_data(files):
    frame = read_table(files / "day-a-row-meter.csv")
    assert frame["unique_id"].unique().tolist() == ["TOY0000001/B1", "TOY0000001/E1"]
    assert frame["ds"].tolist() == list(pd.date_range("2031-03-01", periods=288, freq="30min")) * 2
    assert frame["y"][[0, 47, 48]].tolist() == [0.2, 0.4, 0.3]


def test_meter_intervals_without_a_reading_are_missing(read):
    channel = "200,M1,E1,E1,E1,N1,S1,kWh,360,\n"
    days = "300,20310301,1,0,0,4,V,,,\n400,1,1,A,,\n400,2,3,N,,\n300,20310302,0,0,0,0,N,,,\n900\n"
    np.testing.assert_array_equal(read(channel + days)["y"], [1, np.nan, np.nan, 4, *[np.nan] * 4])
    assert read((channel + days).replace(",", ";").replace(";4;V", ";4,5;V"))["y"][3] == 4.5
    with pytest.raises(WavetsError, match=r"Line 2 .* has 3 readings"):
        read(channel + "300,20310301,1,2,3,A,,,\n")


def meter_day(day, unit, minutes, value):
    readings = ",".join([str(value)] * (1440 // minutes))
    return f"200,M1,E1,E1,E1,N1,S1,{unit},{minutes},\n300,{day},{readings},A,,,\n"


@pytest.mark.parametrize("day", ["20240101", "20241006"])
def test_meter_data_is_in_market_time(read, day):
    times = read(meter_day(day, "kWh", 30, 1), timezone="Australia/Sydney")["ds"]
    assert times.tolist() == list(pd.date_range(f"{day}T00:00+10:00", periods=48, freq="30min"))


def test_a_new_meter_keeps_the_level_of_its_channel(read):
    frame = read(meter_day(20240101, "kWh", 30, 0.6) + meter_day(20240102, "WH", 5, 100))
    np.testing.assert_allclose(frame["y"], np.full(96, 0.6))
    frame = read(meter_day(20240101, "kW", 15, 1.2) + meter_day(20240102, "kW", 30, 1.2))
    np.testing.assert_allclose(frame["y"], np.full(96, 1.2))
    with pytest.raises(WavetsError, match="measure different things"):
        read(meter_day(20240101, "kWh", 30, 1) + meter_day(20240102, "kVArh", 30, 1))


def test_lap_times_are_no_step(read):
    text = "[Params]\nDate=20310301\nStartTime=9:30:00.0\nInterval=204\n\n[HRData]\n90\n92\n"
    assert read(text)["ds"].tolist() == [0, 1]


def test_signals_keep_every_sample_at_their_own_rates(tmp_path):
    signals = {"ecg": np.arange(30.0), "pulse": np.arange(20.0), "resp": np.arange(10.0)}
    signals["ecg"][5] = np.nan
    scales = {"units": ["u"] * 3, "fmt": ["16"] * 3, "adc_gain": [10] * 3, "baseline": [0] * 3}
    samples = {"e_p_signal": list(signals.values()), "samps_per_frame": [3, 2, 1]}
    wfdb.wrsamp("r", 10, sig_name=list(signals), write_dir=str(tmp_path), **samples, **scales)
    frame = read_table(tmp_path / "r.hea").set_index("ds")
    for name, values in signals.items():
        read = frame[name].dropna()
        np.testing.assert_array_equal(read, values[~np.isnan(values)])
        np.testing.assert_allclose(read.index, read / len(values))
