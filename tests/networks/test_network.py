"""Whole networks, through the model that holds them."""

import jax
import numpy as np
import pandas as pd
import pytest

from tests.support import example, rich, untrained, waves
from wavets import wavelets
from wavets.evaluation.baselines import Naive
from wavets.networks import recurrent
from wavets.tables.table import Table
from wavets.training.corpus import to_corpus


def whole_batch(model, frame):
    table = Table.from_frame(frame, model.schema)
    series = np.arange(len(table.ids))
    batch = to_corpus(table, model.scaler).take(
        series, 0 * series, table.lengths, table.lengths.max(), model.network.steps_ahead
    )
    return jax.tree.map(jax.numpy.asarray, batch), jax.tree.map(
        lambda x: jax.numpy.asarray(x[0]), model.params
    )


@pytest.mark.parametrize("kind", ["plain", "rich", "classify", "label_steps"])
def test_pieces_give_what_the_whole_gives(kind):
    frame, model = example(kind)
    (batch, params), apply = whole_batch(model, frame), jax.jit(model.network.apply)
    batch = batch.window(0, 36)
    with jax.numpy_rank_promotion("raise"):
        state, _ = apply(params, batch.window(0, 18))
        later, whole = apply(params, batch.window(18, 18), state)[1], apply(params, batch)[1]
    valid = np.asarray(batch.valid[:, 18:])
    np.testing.assert_allclose(
        later.prediction[0][valid], whole.prediction[0][:, 18:][valid], rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("kind", ["rich", "classify"])
@pytest.mark.slow
def test_long_window_in_pieces_has_the_outputs_and_the_gradient_of_the_whole(kind, monkeypatch):
    frame, model = example(kind)
    batch, params = whole_batch(model, frame)

    def run():
        def total(params):
            scores = model.network.apply(params, batch)[1].prediction[0]
            return (batch.valid * jax.numpy.sin(jax.lax.collapse(scores, 2)).sum(axis=-1)).sum()

        return jax.jit(jax.value_and_grad(total))(params)

    whole = run()
    monkeypatch.setattr(recurrent, "PIECE_STEPS", 7)
    assert batch.dense.shape[1] > 14
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=2e-3, atol=2e-3), run(), whole)


@pytest.mark.parametrize(
    "cell, form", [("wrnn", "thesis"), ("wrnn_multi", "thesis"), ("wrnn_multi", "innovation")]
)
def test_forecast_is_the_inverse_sdwt_of_the_predicted_coefficients(cell, form):
    model = untrained(waves(), model__cell=cell, model__form=form, model__level=3, model__season=1)
    batch, params = whole_batch(model, waves())
    forecast = jax.jit(model.network.apply)(params, batch)[1].prediction
    inverted = wavelets.isdwt_step(forecast.held + forecast.learned)
    np.testing.assert_allclose(inverted, forecast.mean[..., 0] + batch.origin[:, None], atol=1e-4)


def test_innovation_form_with_a_silent_head_is_the_last_value():
    frame, model = waves(), untrained(waves(), model__level=3, model__season=1)
    model.params["head"] = jax.tree.map(np.zeros_like, model.params["head"])
    pd.testing.assert_frame_equal(
        model.backtest(frame), Naive(model.schema).backtest(frame), rtol=1e-6
    )


@pytest.mark.slow
def test_longer_filter_and_chosen_levels_decide_how_far_back_the_inputs_reach():
    def reach(**changes):
        model = untrained(
            waves(),
            model__cell="wrnn",
            model__layers=0,
            model__level=2,
            model__season=1,
            model__form="innovation",
            **changes,
        )
        head = model.params["head"]
        model.params["head"] = jax.tree.map(np.zeros_like, head)
        model.params["head"]["linear"]["kernel"] = head["linear"]["kernel"]
        return np.count_nonzero(
            np.abs(jax.jit(jax.grad(model.predict_next))(waves()["y"].to_numpy()[:30])) > 1e-4
        )

    assert reach(model__levels=("d1",)) == 2
    assert reach(model__levels=("d2",), model__wavelet="db2") == 10


def test_targets_apart_share_weights_and_do_not_read_each_other():
    (frame, model), future = example("rich"), rich((63, 48)).groupby("unique_id").tail(3)
    changed = model.forecast(frame.assign(z=frame["z"] * 1.1), future=future).set_index("variable")[
        "forecast"
    ]
    original = model.forecast(frame, future=future).set_index("variable")["forecast"]
    np.testing.assert_array_equal(changed["y"], original["y"])
    assert (changed["z"] != original["z"]).all()


def test_seldom_changing_feature_is_present_only_when_it_changes():
    frame, model = example("classify")
    batch, params = whole_batch(model, frame)
    front_end, column = model.network.front_end, model.schema.sparse.index("ventilated")
    present = front_end(front_end.start(batch), batch, params["typical_change"])[1].present[
        ..., column
    ]
    expected = frame.groupby("unique_id")["ventilated"].diff() != 0
    np.testing.assert_array_equal(present[batch.valid], expected)
