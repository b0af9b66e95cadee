"""Heart rates from annotations and from lists of intervals."""

import numpy as np
import pytest
import wfdb

from wavets import DataWarning, WavetsError, datasets


def annotate(folder, record, suffix, samples, symbols=None):
    folder.mkdir(parents=True, exist_ok=True)
    symbols = symbols or ["N"] * len(samples)
    wfdb.wrann(record, suffix, np.array(samples), symbols, fs=100, write_dir=str(folder))


def rates(path, **options):
    return datasets.load("heart_rate", path=path, length=0, **options)["y"].tolist()


def test_every_form_of_rr_list_gives_the_same_heart_rate(tmp_path):
    samples = np.cumsum(np.random.default_rng(0).integers(80, 120, 34))
    seconds = np.diff(samples, prepend=0) / 100
    marks = np.sort(np.append(samples, samples[3] + 1))
    annotate(tmp_path / "wfdb" / "e", "e001a", "atr", marks, ["N"] * 4 + ["+"] + ["N"] * 30)
    (tmp_path / "a.csv").write_text("rr_s,symbol\n" + "".join(f"{s},N\n" for s in seconds))
    (tmp_path / "b.txt").write_text("".join(f"{s:.3f}\tN\n" for s in seconds))
    (tmp_path / "c.txt").write_text("".join(f"{1000 * s:.0f}\n" for s in seconds[1:]))
    for name in ("wfdb", "a.csv", "b.txt", "c.txt"):
        frame = datasets.load("heart_rate", path=tmp_path / name, length=2)
        np.testing.assert_allclose(frame["y"], (60 / seconds[1:33]).reshape(2, 16).mean(axis=1))


@pytest.mark.parametrize("line", ["300\n", "300\tN\n"])
def test_intervals_in_samples_need_their_rate(tmp_path, line):
    file = tmp_path / "100.txt"
    file.write_text(line * 20)
    with pytest.raises(WavetsError, match=r"heart_rate\.sampling_rate"):
        rates(file)
    assert rates(file, sampling_rate=250) == pytest.approx([50])
    (tmp_path / "100.hea").write_text("100 0 360\n")
    assert rates(file) == rates(tmp_path) == pytest.approx([72])


@pytest.mark.parametrize(
    "heading, rate", [("RR (ms)", 150), ("# fs = 500", 75), ("# 250 Hz", 37.5)]
)
def test_heading_gives_the_unit(tmp_path, heading, rate):
    (tmp_path / "a.txt").write_text(heading + "\n" + "400\n" * 16)
    assert rates(tmp_path) == pytest.approx([rate])


def test_doubtful_milliseconds_draw_a_warning(tmp_path):
    (tmp_path / "a.txt").write_text("600\n" * 16)
    with pytest.warns(DataWarning, match="read as milliseconds"):
        assert rates(tmp_path) == pytest.approx([100])


def test_reviewed_beats_win_and_old_records_give_way(tmp_path):
    for record in "ab":
        annotate(tmp_path, record, "qrs", np.arange(1, 18) * 50)
    annotate(tmp_path, "a", "atr", np.arange(1, 18) * 100)
    annotate(tmp_path, "b", "atr", [5, 400], ["+", "+"])
    annotate(tmp_path / "old", "a", "atr", np.arange(1, 18) * 80)
    with pytest.warns(DataWarning, match=r"Left out 'old/a\.atr'"):
        assert rates(tmp_path) == pytest.approx([60, 120])
    assert rates(tmp_path, annotator="qrs") == pytest.approx([120, 120])


def test_each_interval_has_the_rhythm_at_its_end(tmp_path):
    annotate(tmp_path, "a", "qrs", [100, 200, 250, 300])
    rhythms = {"aux_note": ["(N", "(AFIB"], "fs": 100, "write_dir": str(tmp_path)}
    wfdb.wrann("a", "atr", np.array([1, 220]), ["+", "+"], **rhythms)
    frame = datasets.load("atrial_fibrillation", path=tmp_path)
    assert frame["label"].tolist() == ["other", "AFIB", "AFIB"]
    np.testing.assert_allclose(np.exp(frame["log_rr"]), [1, 0.5, 0.5])


def test_records_of_one_name_in_two_folders_are_refused(tmp_path):
    for folder in "xy":
        annotate(tmp_path / folder, "a", "atr", [100, 200])
    with pytest.raises(WavetsError, match="same record name"):
        rates(tmp_path)


def test_record_without_a_point_is_named(tmp_path):
    (tmp_path / "a.txt").write_text("0.8\n" * 16)
    (tmp_path / "b.txt").write_text("0.8\n" * 3)
    with pytest.warns(DataWarning, match="'b': fewer than 16 normal beats"):
        assert rates(tmp_path) == pytest.approx([75])
