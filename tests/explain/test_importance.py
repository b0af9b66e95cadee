import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from sklearn.metrics import average_precision_score

import wavets
from tests.support import example, untrained, waves
from wavets.datasets import planted
from wavets.explain import paths, scales
from wavets.explain.influence import Explainer
from wavets.report.influence import influence_figures
from wavets.report.page import explorer_section

KEYS = ["unique_id", "ds", "variable"]


def fitted(frame, steps):
    config = wavets.get_config("wrnn")
    config.task = "classify"
    config.model.update(members=1, units=16)
    config.train.update(steps=steps, progress=False)
    return wavets.fit(config, frame)


def precision(model, frame, causes):
    cells = model.influence(frame, method="importance").merge(causes).groupby("unique_id")
    return np.mean([average_precision_score(x["is_cause"], x["influence"]) for _, x in cells])


def test_bands_are_butterworth_filters_run_both_ways():
    x = np.pad(np.random.default_rng(0).normal(size=300), 400)
    low = signal.sosfiltfilt(signal.butter(scales.FILTER_ORDER, 1 / 32, fs=1, output="sos"), x)
    bands = scales.bands(x[None, :, None], depth=4)[:, 0, :, 0]
    np.testing.assert_allclose(bands[0], low, atol=2e-3)
    np.testing.assert_allclose(bands.sum(axis=0), x, atol=1e-12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(0, 9), st.booleans())
def test_sizes_do_not_depend_on_padding_or_on_the_levels_told_apart(rows, depth, is_sharp):
    rng = np.random.default_rng(rows)
    is_measured = rng.random((2, rows, 2)) < 0.7
    arrays = (*(rng.normal(size=(2, 2, rows, 2)) * is_measured), is_measured)
    sizes = scales.sizes(*arrays, depth, is_sharp)
    padded = scales.sizes(*(np.pad(x, ((0, 0), (0, 9), (0, 0))) for x in arrays), depth, is_sharp)
    assert len(sizes) == depth + 1 and (sizes >= 0).all() and not sizes[:, ~is_measured].any()
    np.testing.assert_allclose(padded[:, :, :rows], sizes, atol=1e-9)
    if depth <= scales.LEAST_DEPTH:
        np.testing.assert_allclose(sizes.sum(0), scales.sizes(*arrays, 0, is_sharp)[0], atol=1e-9)


@pytest.mark.parametrize(
    "kind",
    [
        "forecast",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("classify", "label_steps", "regress", "segment")
        ),
    ],
)
def test_every_task_has_a_map_of_what_it_saw(kind):
    frame, model = example(kind)
    ids = frame["unique_id"].unique()[:2]
    frame = frame[frame["unique_id"].isin(ids)]
    time = frame.groupby("unique_id")["ds"].quantile(0.8).min()
    rows = model.influence(frame, method="importance", time=time)
    assert rows[KEYS].equals(model.influence(frame, time=time)[KEYS])
    assert (rows["influence"] >= 0).all() and rows.groupby("unique_id")["influence"].any().all()
    assert not rows["influence"][rows["ds"] > time].any()
    # Neither the later rows nor another series bears on it.
    alone = model.influence(
        frame[(frame["unique_id"] == ids[1]) & (frame["ds"] <= time)], method="importance"
    ).merge(rows, on=KEYS)
    np.testing.assert_allclose(
        alone["influence_x"], alone["influence_y"], atol=2e-3 * rows["influence"].max()
    )
    if model.config.model.level:
        levels = model.influence_by_level(frame, method="importance").groupby(KEYS)["influence"]
        whole = model.influence(frame, method="importance").set_index(KEYS)["influence"]
        np.testing.assert_allclose(levels.sum()[whole.index], whole, atol=1e-9)


def test_a_linear_forecast_gives_each_lag_its_weight_times_its_departure():
    frame = waves((60,))
    model = untrained(frame, model__level=2, model__season=1, model__lags=8)
    params, weights = jax.tree.map(np.zeros_like, model.params), np.zeros(8)
    weights[-6], params["typical_change"] = 0.75, model.params["typical_change"]
    params["head"]["solved"][0, :, :] = weights[:, None]
    model, y = model.replaced(params=params), frame["y"].to_numpy()
    expected = np.zeros(60)
    expected[[-6, -1]] = [0.75, 0.25] * np.abs(y - y.mean())[[-6, -1]]
    np.testing.assert_allclose(
        model.influence(frame, method="importance")["influence"], expected, atol=1e-4
    )
    # Hiding one value of the 60 takes away its whole share.
    explainer, rng = Explainer.at_ends(model, model.read(frame)), np.random.default_rng(0)
    whole, without, _ = paths.hidden(explainer, expected[:, None], 0.01, rng)
    assert whole == pytest.approx(0.75 * y[-6] + 0.25 * y[-1], rel=1e-5)
    assert abs(whole - without) == pytest.approx(expected.max(), rel=1e-3)


@pytest.mark.slow
def test_finds_a_planted_stretch_but_not_with_shuffled_weights():
    model, rng = fitted(planted.load("LowVar", 1000, seed=7), 500), np.random.default_rng(0)
    frame, causes = planted.classes("LowVar", 32, seed=8)
    assert precision(model, frame, causes) > 0.87

    def shuffle(x):
        return rng.permutation(np.ravel(x)).reshape(x.shape)

    shuffled = [model.replaced(params=jax.tree.map(shuffle, model.params)) for _ in range(4)]
    chance = np.mean([precision(each, frame, causes) for each in shuffled])
    assert chance < 0.2  # random numbers get 0.05, but a share grows with its value's departure

    _, (_, check) = explorer_section(model.task.panels(model, frame, None), None, is_test=True)
    weightiest, at_random = check.table.iloc[:, 0]
    assert weightiest > 0.5 > 0.1 > at_random


def banded(level, series, seed):
    """White noise. In every other series, one octave is three times as strong."""
    spectra = np.fft.rfft(np.random.default_rng(seed).normal(size=(series, 128)))
    spectra[1::2, 64 // 2**level + 1 : 128 // 2**level + 1] *= 3
    ids, times = np.indices((series, 128)).reshape(2, -1)
    columns = {"unique_id": ids, "ds": times, "x": np.fft.irfft(spectra).ravel()}
    return pd.DataFrame(columns | {"label": np.array(["plain", "loud"])[ids % 2]})


@pytest.mark.slow
@pytest.mark.parametrize("level", [1, 3, 4])
def test_names_the_band_in_which_classes_differ(level):
    model, frame = fitted(banded(level, 300, seed=2), 150), banded(level, 32, seed=3)
    rows = model.influence_by_level(frame)
    assert rows.groupby("level")["influence"].sum().idxmax() == f"d{level}"
    slopes = model.influence_by_level(frame, method="gradient").groupby(KEYS)["influence"].sum()
    np.testing.assert_allclose(slopes, model.influence(frame)["influence"], atol=1e-9)


@pytest.mark.slow
def test_the_figures_of_a_label_show_its_whole_series():
    frame = waves([200] * 8)
    frame["label"] = frame["unique_id"] < "s4"
    model = untrained(frame, task="classify")
    figure = influence_figures(Explainer.of(model, model.read(frame).only(0)))["influence"]
    assert len(figure.axes[0].lines[0].get_xdata()) == 200


def test_a_model_without_levels_says_so():
    frame, model = example("classify")
    with pytest.raises(wavets.WavetsError, match="reads no wavelet levels"):
        model.influence_by_level(frame)
    with pytest.raises(wavets.WavetsError, match="importance"):
        model.influence_by_level(frame, method="integrated")
