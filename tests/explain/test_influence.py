import jax
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.support import RICH, example, rich, small_config, untrained, waves
from wavets import WavetsError
from wavets.cells import CELLS

ONE = waves((30,))


def central_difference(predict, frame, row, column, size=1e-5):
    def moved(by):
        changed = frame.astype({column: float})
        changed.loc[row, column] += by
        return predict(changed)

    return (moved(size) - moved(-size)) / (2 * size)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.slow
def test_agrees_with_finite_differences_for_every_cell(cell, float64):
    model, x = untrained(ONE, model__cell=cell, model__season=1), ONE["y"].to_numpy()
    direction = np.random.default_rng(0).normal(size=len(x))
    slope = (
        model.predict_next(x + 1e-6 * direction) - model.predict_next(x - 1e-6 * direction)
    ) / 2e-6
    np.testing.assert_allclose(model.influence(ONE)["influence"] @ direction, slope, rtol=1e-5)


@pytest.mark.slow
def test_predict_next_is_the_forecast_under_jit_vmap_and_grad():
    frame, model = example("plain")
    x = frame["y"].to_numpy(np.float32)[:60]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(model.predict_next)))(np.stack([x, x]))
    np.testing.assert_allclose(values, model.forecast(frame)["forecast"][0], rtol=1e-5)
    np.testing.assert_allclose(gradients[0], model.influence(frame)["influence"][:60], atol=1e-4)


def test_future_and_missing_values_have_exactly_none():
    frame, model = example("plain")
    frame = frame.assign(y=frame["y"].mask(frame["ds"] == 18))
    rows = model.influence(frame, at=20).set_index("ds")["influence"]
    assert not rows[(rows.index > 20) | (rows.index == 18)].any() and rows[20].all()


@pytest.mark.slow
def test_later_step_of_one_target_through_every_kind_of_covariate(float64):
    frame, future = rich()[:58], rich((65,)).tail(5)
    model = untrained(rich(), **RICH)
    rows = model.influence(frame, target="z", step=5, future=future).set_index(["variable", "ds"])[
        "influence"
    ]

    def predict(changed):
        return model.forecast(changed, future=future)["forecast"].iloc[-1]

    for column in ("z", "past", "price"):
        assert rows[column, frame["ds"][55]] == pytest.approx(
            central_difference(predict, frame, 55, column), rel=1e-4
        )
    assert rows["size"].item() == pytest.approx(
        central_difference(predict, frame, slice(None), "size"), rel=1e-4
    )
    assert not rows["y"].any()


@pytest.mark.slow
def test_class_probability_by_sparse_and_static_features(float64):
    frame, model = example("classify")
    frame = frame[frame["unique_id"] == frame.dropna()["unique_id"].iloc[0]]
    row, rows = (
        frame["lactate"].last_valid_index(),
        model.influence(frame, target="stable").set_index(["variable", "ds"])["influence"],
    )

    def predict(changed):
        return model.predict_proba(changed)["stable"].item()

    assert rows["lactate", frame["ds"][row]] == pytest.approx(
        central_difference(predict, frame, row, "lactate"), rel=1e-4
    )
    assert rows["age"].item() == pytest.approx(
        central_difference(predict, frame, slice(None), "age"), rel=1e-4
    )
    x = frame[model.schema.features("dense", "sparse")].to_numpy()
    assert model.predict_next(x, frame)[0] == pytest.approx(predict(frame))


def test_levels_sum_to_the_total_and_the_held_part_to_the_last_value():
    frame, model = example("plain")
    sums = (
        model.influence_by_level(frame).groupby(["unique_id", "ds"])[["influence", "learned"]].sum()
    )
    np.testing.assert_allclose(sums["influence"], model.influence(frame)["influence"], atol=1e-5)
    np.testing.assert_allclose(
        sums.loc["s1"].eval("influence - learned"), np.arange(45) == 44, atol=1e-5
    )


@pytest.mark.slow
def test_matrix_rows_are_the_influence_at_each_step():
    frame, model = example("plain")
    matrix = model.influence_matrix(frame[:60])
    assert not np.triu(matrix, 1).any()
    np.testing.assert_allclose(
        matrix.loc[40], model.influence(frame, at=40)["influence"][:60], atol=1e-5
    )


def test_integrated_gradients_add_up_to_the_change_from_a_flat_signal():
    frame, model = example("plain")
    rows = model.influence(frame, method="integrated")
    flat = frame.assign(y=frame.groupby("unique_id")["y"].transform("mean"))
    change = model.forecast(frame)["forecast"] - model.forecast(flat)["forecast"]
    shortfall = np.abs(rows.groupby("unique_id")["influence"].sum().to_numpy() - change).max()
    assert shortfall < 1e-2 and rows.attrs["completeness_error"] == pytest.approx(
        shortfall, abs=1e-4
    )


@pytest.mark.slow
def test_recovers_known_lags_and_their_signs():
    y = np.random.default_rng(0).normal(size=4000)
    for t in range(24, len(y)):
        y[t] += 0.5 * y[t - 1] - 0.4 * y[t - 24]
    frame = pd.DataFrame({"y": y})
    settings = {
        "train__steps": 400,
        "train__learning_rate": 0.03,
        "train__window": 32,
        "train__batch_size": 16,
        "train__weight_decay": 0.1,
    }
    by_lag = (
        wavets.fit(small_config(**settings), frame)
        .influence(frame[-100:])["influence"]
        .to_numpy()[::-1]
    )
    assert set(np.argsort(-np.abs(by_lag))[:2] + 1) == {1, 24}
    np.testing.assert_allclose(by_lag[[0, 23]], [0.5, -0.4], atol=0.12)


@pytest.mark.slow
def test_motifs_are_grouped_for_each_level():
    _, model = example("plain")
    motifs = model.influential_motifs(waves((140,)), clusters=2)
    assert motifs.groupby("level", sort=False)["motif"].nunique().to_dict() == {
        "a3": 2,
        "d3": 2,
        "d2": 2,
        "d1": 2,
    }
    assert len(wavets.plots.plot_motifs(motifs).axes) == 8


def test_impossible_requests_are_refused():
    frame, model = example("plain")
    with pytest.raises(WavetsError, match="'s1' has the rows 0 to 44"):
        model.influence(frame, at=50)
    with pytest.raises(WavetsError, match="limited to 10,000 steps"):
        model.influence_matrix(waves((10_001,)))
    with pytest.raises(WavetsError, match="Unknown target"):
        model.influence(frame, target="x")
    with pytest.raises(WavetsError, match="frame too"):
        example("rich")[1].predict_next(np.ones((9, 3)))
