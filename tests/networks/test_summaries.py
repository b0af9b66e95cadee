import jax
import jax.numpy as jnp
import numpy as np

from wavets.networks.records import FeatureEmbedding, summarize


def test_each_feature_is_embedded_from_its_own_statistics(strict):
    rng = np.random.default_rng(0)
    values = jnp.asarray(rng.normal(size=(2, 9, 3)), jnp.float32)
    measured = jnp.asarray(rng.random((2, 9, 3)) < 0.7)
    _, statistics = summarize(None, values, measured)
    layer = FeatureEmbedding(4)
    embedded, variables = layer.init_with_output(jax.random.key(0), statistics)
    kernel, bias = (np.asarray(variables["params"][name]) for name in ("kernel", "bias"))
    for feature in range(3):
        _, own = summarize(None, values[..., [feature]], measured[..., [feature]])
        units = slice(4 * feature, 4 * feature + 4)
        expected = np.maximum(np.asarray(own) @ kernel[:, feature] + bias[units], 0)
        np.testing.assert_allclose(embedded[..., units], expected, atol=1e-5)
