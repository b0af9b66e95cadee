"""`wavets.pretrained("segment")`."""

import jax
import numpy as np
import pandas as pd
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import wavets
from experiments.papers import unlabelled
from experiments.simulated import ABRUPT
from wavets import DataWarning, WavetsError
from wavets.cli import main
from wavets.core.sequences import Sequences
from wavets.datasets.simulator.changes import STEADY
from wavets.detect.changes import network, search
from wavets.evaluation.metrics import change_f1, covering

T = np.arange(1200)
NOISE = np.random.default_rng(0).normal(size=len(T))
AFTER = T >= 700


def sawtooth(rises):
    return np.where(rises, T % 30, 29 - T % 30) / 5


@pytest.fixture(scope="module")
def finder():
    return wavets.pretrained("segment")


def found(finder, values, **options):
    return finder.change_points(pd.DataFrame({"y": values}), **options)["ds"].tolist()


def share_with_a_change(finder, series):
    frame = pd.concat(map(pd.Series, series), keys=range(len(series)), names=["unique_id", "ds"])
    return finder.change_points(frame.reset_index(name="y"))["unique_id"].nunique() / len(series)


@pytest.mark.parametrize(
    "values, margin, kind",
    [
        (NOISE + 4 * AFTER, 1, "level"),
        (NOISE + 0.6 * AFTER, 25, "level"),
        (NOISE + 0.03 * np.maximum(T - 700, 0), 25, "slope"),
        (NOISE * (1 + 2 * AFTER), 8, "spread"),
        (NOISE + 3 * np.sin(T / np.where(AFTER, 2, 5)), 15, "shape"),
        (NOISE / 2 + sawtooth(AFTER), 25, "shape"),
        (1.0 * AFTER, 0, "level"),
    ],
    ids=["level", "small", "slope", "spread", "season", "shape", "noiseless"],
)
def test_each_kind_of_change_is_found_once(finder, values, margin, kind):
    changes = finder.change_points(pd.DataFrame({"y": values}))
    assert changes[["ds", "kind"]].to_numpy().tolist() == [[pytest.approx(700, abs=margin), kind]]


OBVIOUS = {
    "clean step": (np.repeat([40, 90], [19, 14]), [19], 0),
    "stairs": (np.repeat([0, 1, 2, 3], 20), [20, 40, 60], 0),
    "pulse": (NOISE + 30 * (abs(T - 402) < 3), [400, 405], 0),
    "exact V": (np.append(np.linspace(9, 0, 50), np.linspace(0, 9, 50)), [50], 1),
    "slight bends": (np.repeat([0.1, 0.5, 1], 400).cumsum() + 20 * NOISE, [400, 800], 50),
    "huge outlier": (NOISE + 4 * AFTER + 1e9 * (T == 100), [700], 1),
    "outlier on a constant": (1e6 * (T == 100), [], 0),
    "slow sine": (np.sin(T[:200] / 10) + NOISE[:200] / 20, [], 0),
    "sawtooth": (T[:120] % 30, [], 0),
}


@pytest.mark.parametrize("name", OBVIOUS)
def test_the_obvious_is_found_and_nothing_else(finder, name):
    values, changes, margin = OBVIOUS[name]
    assert found(finder, values.astype(float)) == pytest.approx(changes, abs=margin)


@pytest.mark.slow
def test_a_long_memory_is_seldom_taken_for_a_change(finder):
    rng, process = np.random.default_rng(1), STEADY["autocorrelated, 0.9"]
    assert share_with_a_change(finder, [process(rng, 100) for _ in range(100)]) <= 0.15


def test_few_series_with_no_change_get_one(finder):
    rng = np.random.default_rng(5)
    series = [process(rng, rows) for process in STEADY.values() for rows in (50, 200, 1000) * 2]
    assert share_with_a_change(finder, series) <= 0.1
    spiked = np.where(T == 300, 1000, NOISE)
    assert found(finder, spiked) == found(finder, np.full(99, 7.0)) == []


def test_units_and_missing_values_change_nothing(finder):
    values = NOISE + 5 * AFTER
    assert found(finder, 1e-9 * values) == found(finder, 1e12 - 3 * values) == [700]
    values[(T % 3 == 0) | (T // 100 == 2)] = np.nan
    assert found(finder, values) == [700]


def test_several_series_and_signals_under_any_names(finder):
    days = pd.date_range("2020", periods=len(T))
    first = pd.DataFrame({"when": days, "a": NOISE + 6 * AFTER, "b": NOISE[::-1] - 6 * (T >= 200)})
    short = first[:15].assign(a=NOISE[:15] + 20 * (T[:15] >= 9))
    frame = pd.concat([first.assign(pump="p"), short.assign(pump="q")])
    changes = finder.change_points(frame)
    assert list(changes) == ["unique_id", "ds", "score", "variable", "kind"]
    assert changes["score"].between(0.5, 1).all() and changes["variable"].tolist() == [
        "b",
        "a",
        "a",
    ]
    assert changes.iloc[:, :2].to_numpy().tolist() == [
        ["p", days[200]],
        ["p", days[700]],
        ["q", days[9]],
    ]
    assert finder.predict(frame)["prediction"].value_counts().tolist() == [506, 500, 209]


@pytest.mark.slow
def test_many_changes_in_a_long_series_are_each_placed(finder):
    rng = np.random.default_rng(1)
    lengths = rng.integers(100, 1500, 40)
    values = np.repeat(5.0 * (np.arange(40) % 2), lengths) + rng.normal(size=lengths.sum())
    np.testing.assert_allclose(found(finder, values), np.cumsum(lengths)[:-1], atol=1)


def test_count_and_threshold(finder):
    values = NOISE + 8 * AFTER + 1.0 * (T >= 300)
    assert [len(found(finder, values, count=count)) for count in (0, 1, 2, 5)] == [0, 1, 2, 5]
    assert found(finder, values, count=1) == [700]
    assert len(found(finder, values, threshold=0.002)) > len(found(finder, values)) == 2
    with pytest.warns(DataWarning, match="too short or too flat for 9"):
        found(finder, NOISE[:15], count=9)
    with pytest.warns(DataWarning, match="under 8 values"):
        assert found(finder, NOISE[:3]) == []
    for options, cause in [
        ({"count": 1.5}, "whole number"),
        ({"threshold": 3}, "between 0 and 1"),
        ({"count": 1, "threshold": 0.5}, "not both"),
    ]:
        with pytest.raises(WavetsError, match=cause):
            found(finder, values, **options)


def test_search_reads_rows_in_proportion_to_the_length():
    class Counting:
        rows = 0

        def __call__(self, values):
            self.rows += min(len(values), 2**14)  # as much as a score reads of a stretch

    def cost(rows):
        search.Search(np.zeros((rows, 1)), [score := Counting()]).changes(least=0)
        return score.rows

    assert cost(1_000_000) < 12 * cost(100_000)


@pytest.mark.slow
def test_influence_speaks_of_the_rows_and_the_scale_that_changed(finder):
    frame = pd.DataFrame({"y": (NOISE + 1.5 * AFTER)[600:800]})
    rows = finder.influence_by_level(frame)
    influence = rows.groupby("ds")["influence"].sum()
    assert influence[:100].sum() < 0 < influence[100:].sum()
    assert rows["influence"].abs().groupby(rows["level"]).sum().idxmax() == "a6"
    gradient = jax.grad(finder.predict_next)(jax.numpy.asarray(frame["y"]))
    np.testing.assert_allclose(gradient, influence, atol=2e-3)


def test_stream_raises_an_alarm_soon_and_tells_the_start(finder, tmp_path):
    frame = pd.DataFrame({"ds": pd.date_range("2024", periods=300, freq="h")})
    frame["y"] = (NOISE + 2.5 * AFTER)[500:800]
    frame.loc[[50, 120], "y"] = np.nan
    alarms = finder.stream(false_alarms=1, per=10_000).update(frame)
    ((_, time, start, _),) = alarms.to_numpy()
    assert frame["ds"][200] <= time <= frame["ds"][215]
    assert abs(start - frame["ds"][200]) <= pd.Timedelta("3h")

    stream = finder.stream(false_alarms=1, per=10_000)
    assert list(stream.update(frame[:150])) == ["unique_id", "ds", "start", "score"]
    stream.save(tmp_path / "stream.npz")
    stream = finder.stream(false_alarms=1, per=10_000, resume=tmp_path / "stream.npz")
    pushed = {ds: stream.push(y, ds) for ds, y in frame[150:].to_numpy()}
    assert {ds: row["start"] for ds, row in pushed.items() if row["alarm"]} == {time: start}
    for options in ({"per": "1h"}, {"false_alarms": 0}, {"horizon": 3}):
        with pytest.raises(WavetsError, match=next(iter(options))):
            finder.stream(**options)


@pytest.mark.parametrize("per", [200, 1000])
@pytest.mark.slow
def test_false_alarms_keep_their_rate(finder, per):
    rng = np.random.default_rng(3)
    values = np.array([process(rng, 600) for process in STEADY.values() for _ in range(7)])
    series, rows = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({"unique_id": series, "ds": rows, "y": values.ravel()})
    assert 0.15 < len(finder.stream(per=per).update(frame)) / (values.size / per) < 1.1


@pytest.mark.slow
def test_steady_series_that_jump_keep_the_rate_and_still_show_a_change(finder):
    rng, rows = np.random.default_rng(4), T[:1000]
    series = {f"{name} {i}": ABRUPT[name](rng, len(rows)) for name in ABRUPT for i in range(3)}
    changed = {"step": 40.0 + 50 * (rows >= 700), "rate": rng.poisson(0.05 + (rows >= 700))}
    frame = pd.DataFrame(series | changed).rename_axis("ds").reset_index()
    frame = frame.melt("ds", var_name="unique_id", value_name="y")
    alarms = finder.stream().update(frame).groupby("unique_id")["ds"]
    assert alarms.count().drop(list(changed)).sum() <= len(series)
    assert not any(name.startswith("constant") for name in alarms.groups)
    assert all(alarms.get_group(name).between(700, 720).any() for name in changed)


def test_online_network_reads_pieces_as_it_reads_the_whole(finder):
    params, values = finder.params["pretrained"], np.float32(NOISE[None, :90, None])
    values[0, 30] = np.nan
    batch = Sequences.from_dense(values)
    apply, start = jax.jit(network.online_logits), network.start(params, batch)
    _, whole = apply(params, batch, start)
    state, _ = apply(params, Sequences.from_dense(values, np.array([70])), start)
    rest = Sequences.from_dense(np.roll(values, -70, axis=1), np.array([20]))
    state, rest = apply(params, rest, state)
    np.testing.assert_allclose(rest[:, :20], whole[:, 70:], atol=1e-4)

    frame = pd.DataFrame({"a": NOISE[:90], "b": 7 + values.ravel()})
    embedded = finder.embed(frame).filter(like="b_state_")
    np.testing.assert_allclose(embedded, state.carry, atol=1e-3)


def test_bins_hold_the_means_of_pywavelets_details():
    x = np.sin(np.arange(512) / 9) + np.sin(np.arange(512) / 2)
    means = jax.jit(network.to_bins)(np.append(x, np.full(30, 99.0)), np.int32(512)).means
    x = (x - x.mean()) / np.abs(x - x.mean()).mean()
    np.testing.assert_allclose(means[:, 0], x.reshape(-1, 4).mean(axis=1), atol=1e-5)
    for place, detail in enumerate(pywt.swt(x, "haar", 6, trim_approx=True, norm=True)[1:], 1):
        centred = np.abs(np.roll(detail, 2 ** (6 - place))).reshape(-1, 4).mean(axis=1)
        np.testing.assert_allclose(means[8:-8, place], centred[8:-8], atol=1e-5)


@given(st.sets(st.integers(1, 29)), st.sets(st.integers(1, 29)))
def test_covering_agrees_with_sets_of_rows(truth, changes):
    true, other = ([set(x) for x in np.split(np.arange(30), sorted(c))] for c in (truth, changes))
    expected = sum(len(a) * max(len(a & b) / len(a | b) for b in other) for a in true) / 30
    assert covering([list(truth)], list(changes), 30) == pytest.approx(expected)


def test_f1_matches_each_change_once():
    # With row 0, two of three reported are right, and the two people have 1 and 2/3 found.
    assert change_f1([[20], [22, 50]], [21, 70]) == pytest.approx(2 / (3 / 2 + 6 / 5))


def test_command_prints_the_segments_and_scores_a_label(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"load": NOISE + 6 * AFTER, "label": np.where(AFTER, "worn", "new")})
    frame.to_csv("a.csv", index=False)
    assert main(["segment", "a.csv", "--out=c.csv", "--segments=s.csv", "--plot=c.png"]) == 0
    assert capsys.readouterr().out.startswith("1 change.") and (tmp_path / "c.png").exists()
    assert pd.read_csv("c.csv")["ds"].tolist() == [700]
    listed = pd.read_csv("s.csv")[["start", "end", "rows", "mean", "spread"]]
    np.testing.assert_allclose(listed, [[0, 699, 700, 0, 1], [700, 1199, 500, 6, 1]], atol=0.1)
    assert main(["segment", "a.csv", "--out=a.csv"]) == 1 and "inputs" in capsys.readouterr().err

    flags = ["--config.task=segment", "--config.data.path=a.csv", "--config.report.figures=False"]
    assert main(["train", *flags]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["model", "1", "1", "1"] in rows
    assert main(["sweep", *flags]) == 1 and "learns nothing" in capsys.readouterr().err


def test_it_beats_pelts_published_covering(finder, real_data):
    marked = list(unlabelled.read_tcpd(real_data / "tcpd"))
    nothing = np.mean([covering(truths, [], len(x)) for _, x, truths in marked])
    own = [covering(truths, found(finder, x), len(x)) for _, x, truths in marked]
    assert nothing == pytest.approx(0.499, abs=1e-3) and np.mean(own) > 0.641


@pytest.mark.slow
def test_a_long_season_is_no_change_and_hides_none(finder):
    rows = np.arange(2000)
    seasons = {"day": 10 * np.sin(rows * np.pi / 144), "week": 10.0 * (rows % 168 < 120)}
    stream, noise = finder.stream(per=10_000), np.random.default_rng(0).normal(size=len(rows))
    for id, season in seasons.items():
        frame = pd.DataFrame({"unique_id": id, "y": season + noise + 4 * (rows >= 1500)})
        alarms = stream.update(frame)["ds"]
        assert alarms.between(1500, 1510).sum() == 1
        assert (alarms > 700).sum() <= 2  # one may be chance; the season turns nine times or more


@pytest.mark.slow
@pytest.mark.parametrize("period", [4, 7, 24])
def test_a_season_that_doubles_raises_an_alarm(finder, period):
    series, rows = np.indices((20, 230)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, 0.3, len(rows))
    values = (3 * np.sin(2 * np.pi * rows / period) + noise) * np.where(rows >= 200, 2, 1)
    frame = pd.DataFrame({"unique_id": series, "ds": rows, "y": values})
    alarms = finder.stream(false_alarms=1, per=1000).update(frame)
    assert alarms["unique_id"][alarms["ds"] >= 200].nunique() >= 18
