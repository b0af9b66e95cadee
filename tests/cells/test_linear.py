"""The linear recurrence, and the cells that are built on it, in whole models."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import named_records, patients, small_config, untrained, waves
from wavets.cells import LRU, Step, scan
from wavets.cells.linear import LinearCell, linear_scan
from wavets.datasets import planted


@pytest.mark.parametrize("parts", [1, 2], ids=["real", "complex"])
@pytest.mark.parametrize("shape", [(1, 1, 3), (11, 2, 3)], ids=["constant", "varying"])
def test_both_scans_equal_a_loop_and_have_one_gradient(parts, shape, float64):
    rng = np.random.default_rng(0)
    a, b, first = (0.6 * rng.normal(size=(parts, *x)) for x in (shape, (11, 2, 3), (2, 3)))
    valid = rng.random((11, 2, 1)) < 0.7

    def as_complex(x):
        return np.tensordot([1, 1j][:parts], np.asarray(x), 1)

    def run(numbers, parallel):
        a, b, first = (tuple(jnp.asarray(x)) for x in numbers)
        return jnp.stack(linear_scan(a, b, jnp.asarray(valid), first, parallel))

    h, expected = as_complex(first), []
    for t in range(11):
        h = np.where(valid[t], as_complex(a)[t % len(a[0])] * h + as_complex(b)[t], h)
        expected.append(h)
    gradients = []
    for parallel in (False, True):
        own = jax.jit(functools.partial(run, parallel=parallel))
        np.testing.assert_allclose(as_complex(own((a, b, first))), expected, atol=1e-12)
        gradients.append(jax.grad(lambda x, own=own: jnp.sin(own(x)).sum())((a, b, first)))
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-10), *gradients)


def test_linear_cell_without_over_and_swapped_arguments_are_refused():
    class Half(LinearCell):
        def initialize_carry(self, inputs):
            return self.zeros(inputs, self.units)

    with pytest.raises(wavets.WavetsError, match="must define over"):
        wavets.cells.register("half", Half)
    with pytest.raises(wavets.WavetsError, match=r"Expected a config, .* not DataFrame"):
        wavets.fit(waves(), small_config())


def test_lru_ages_by_elapsed_time_and_keeps_what_is_not_measured():
    cell, ones = LRU(units=4), jnp.ones((1, 1, 1))
    step = Step(ones, None, ones, ones > 0, ones)
    first = jax.tree.map(lambda x: x[0], step)
    params = cell.init(jax.random.key(0), cell.initialize_carry(first), first)["params"]
    before, _ = scan(cell, params, step, ones[0] > 0)
    deaf = params | {"input_kernel": 0 * params["input_kernel"]}

    def after(*gaps):
        delta = jnp.array(gaps).reshape(1, -1, 1)
        silence = Step(0 * delta, None, np.nan * delta, delta < 0, delta)
        return scan(cell, deaf, silence, delta[..., 0] > 0, before)[0]

    at_once, by_steps = after(3.5), after(1.0, 2.0, 0.5)
    np.testing.assert_allclose(at_once[:2], by_steps[:2], atol=1e-6)
    assert (np.hypot(*at_once[:2]) < np.hypot(*before[:2])).all()
    assert before.sparse.all() and (by_steps.sparse == before.sparse).all()


def test_lru_fills_the_gaps_of_a_grid_and_reads_the_times_of_uneven_data():
    grid = waves().drop(index=[20, 21])
    uneven = grid.assign(ds=np.random.default_rng(0).exponential(size=len(grid)).cumsum())
    on_grid, timed = (untrained(x, model__cell="lru").schema for x in (grid, uneven))
    assert (on_grid.fills_gaps, on_grid.times_steps) == (True, False)
    assert (timed.fills_gaps, timed.times_steps) == (False, True)


@pytest.mark.parametrize(
    "cell, task, data",
    [
        ("lru", "classify", patients),
        ("lru", "sparse_forecast", named_records),
        ("mingru", "forecast", waves),
    ],
)
@pytest.mark.slow
def test_stream_of_two_layers_equals_the_batch(cell, task, data):
    frame = data()
    frame = frame if task == "classify" else frame.drop(columns="label", errors="ignore")
    model = untrained(frame, task=task, model__cell=cell, model__layers=2, model__lags=0)
    assert [type(each) for each in model.network.cells] == [wavets.cells.CELLS[cell]] * 2
    frame = frame[frame["unique_id"] == frame["unique_id"].max()]
    stream = model.stream()
    stream.update(frame[:5])
    expected = model.task.output_frame(model, frame)
    pd.testing.assert_frame_equal(stream.update(frame[5:]), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_lru_alone_finds_a_distant_lag_and_its_influence_shows_it():
    series, config = (
        planted.autoregression({1: 0.3, 37: 0.6}, seed=3, rows=8000),
        wavets.get_config("lru"),
    )
    config.train.update(steps=150, progress=False, calibration_horizon=0)
    config.model.members = 1
    model = wavets.fit(config, series[["y"]][:7000])
    rows = model.backtest(series[["y"]], start=7000)
    assert np.mean((rows["forecast"] - rows["y"]) ** 2) < 1.1 * np.mean(series["noise"][7000:] ** 2)
    by_lag = model.influence(series[["y"]][-256:])["influence"].to_numpy()[::-1]
    assert sorted(np.argsort(-np.abs(by_lag))[:2] + 1) == [1, 37]


@pytest.mark.slow
def test_pooling_finds_an_early_blip_that_the_last_state_has_forgotten():
    def blips(seed):
        values, labels = np.random.default_rng(seed).normal(size=(200, 300)), np.arange(200) % 2
        values[:, 10:13] += 8 * labels[:, None]
        ids, times = np.indices(values.shape).reshape(2, -1)
        return pd.DataFrame(
            {"unique_id": ids, "ds": times, "y": values.ravel(), "label": labels[ids]}
        )

    def accuracy(pooling):
        changes = {"model__cell": "mingru", "model__pooling": pooling, "model__form": "thesis"}
        config = small_config(task="classify", train__steps=150, train__batch_size=16, **changes)
        predicted = wavets.fit(config, blips(0)).predict(blips(1))["prediction"]
        return np.mean(predicted == np.arange(200) % 2)

    assert accuracy("max") > 0.97 > 0.75 > accuracy("last")
