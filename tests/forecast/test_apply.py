"""The forecast as a pure function of the weights, and the state as features."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import wavets
from tests.compatibility.test_promises import STORED
from wavets import WavetsError, legacy

VALUES = 50 + 10 * np.sin(np.arange(60) * np.pi / 6) + np.random.default_rng(0).normal(size=60)
BOUNDS = ["lo-80", "forecast", "hi-80"]


@pytest.fixture(scope="module")
def model():
    return wavets.pretrained()


def test_params_hold_the_weights_of_both_pretrained_models(model):
    assert sum(x.size for x in jax.tree.leaves(model.params)) == 409_535
    assert set(wavets.pretrained("segment").params["pretrained"]) == {"offline", "online"}


@pytest.mark.slow
def test_apply_gives_the_forecast_under_jit_and_vmap(model):
    gappy = np.where(np.arange(60) % 7 == 3, np.nan, 3 * VALUES)
    each = jax.jit(jax.vmap(lambda x: model.apply(model.params, x, horizon=12, season=12)))
    for result, x in zip(each(jnp.array([VALUES, gappy])), (VALUES, gappy), strict=True):
        np.testing.assert_allclose(result, model.forecast(x, 12, 80, season=12)[BOUNDS], rtol=1e-4)


@pytest.mark.slow
def test_step_along_the_gradient_in_the_weights_does_what_the_gradient_says(model):
    def total(params):
        return model.apply(params, VALUES, horizon=12, season=12, quantiles=0.5).sum()

    before, slopes = jax.value_and_grad(total)(model.params)
    rate = 0.1 / sum(jnp.sum(x**2) for x in jax.tree.leaves(slopes))
    tuned = model.replaced(params=jax.tree.map(lambda x, g: x + rate * g, model.params, slopes))
    after = tuned.forecast(VALUES, 12, season=12)["forecast"].sum()
    assert after - before == pytest.approx(0.1, rel=0.05)
    assert tuned.fingerprint != model.fingerprint


def test_apply_of_a_fitted_model_rolls_forward_with_its_calibrated_intervals():
    model = wavets.load(STORED / "waves-wrnn.model.npz")
    frame = pd.read_csv(STORED / "waves.csv").query("unique_id == 's0'")
    result = model.apply(model.params, frame["y"], horizon=5)
    np.testing.assert_allclose(result, model.forecast(frame, 5, 80)[BOUNDS], rtol=1e-4)


@pytest.mark.parametrize(
    "options, cause",
    [({"quantiles": (10, 90)}, "between 0 and 1"), ({"horizon": 0}, "horizon must be")],
)
def test_apply_names_a_bad_argument(model, options, cause):
    with pytest.raises(WavetsError, match=cause):
        model.apply(model.params, VALUES, **options)


def test_apply_refuses_other_params_and_other_tasks(model):
    with pytest.raises(WavetsError, match=r"model\.params"):
        model.apply({}, VALUES)
    finder = wavets.pretrained("segment")
    with pytest.raises(WavetsError, match="has no apply"):
        finder.apply(finder.params, VALUES)


def test_embeddings_tell_kinds_of_series_apart_whatever_their_unit(model):
    rng = np.random.default_rng(0)
    series = [VALUES, 1000 * (VALUES + rng.normal(size=60)), 50 + rng.normal(size=60)]
    frame = pd.concat(pd.DataFrame({"unique_id": i, "y": y}) for i, y in enumerate(series))
    states = model.embed(frame, season=12).set_index("unique_id").to_numpy()
    assert np.linalg.norm(states[0] - states[1]) < np.linalg.norm(states[0] - states[2]) / 2
    alone = model.embed(VALUES, season=12).iloc[0, 1:].to_numpy(float)
    np.testing.assert_allclose(alone, states[0], atol=1e-4)


@pytest.mark.parametrize(
    "version, rows", [(2, 8200), pytest.param(1, 4200, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_influence_over_the_last_rows_is_the_whole_gradient(version, rows):
    model = wavets.pretrained() if version == 2 else legacy.with_first_weights(wavets.pretrained())
    x = 50 + np.random.default_rng(0).normal(size=rows)
    x[5], x[-300:-100] = 55, np.nan  # its highest value is long past
    influence = model.influence(x, season=1)["influence"].to_numpy()
    whole = jax.grad(lambda x: model.predict_next(x, season=1))(jnp.asarray(x))
    np.testing.assert_allclose(influence, whole, atol=2e-6)
    assert not influence[10:50].any()
    assert (abs(influence[5]) > 1e-5) == (version == 1)  # the second's highest value fades
