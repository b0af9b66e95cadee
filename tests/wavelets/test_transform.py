import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from wavets import WavetsError, wavelets

pytestmark = pytest.mark.usefixtures("strict")
SIGNAL = np.random.default_rng(0).normal(size=128)


def test_haar_is_the_start_of_the_stationary_transform(float64):
    for ours, theirs in zip(
        wavelets.sdwt(SIGNAL, 4), pywt.swt(SIGNAL, "haar", 4, trim_approx=True), strict=True
    ):
        np.testing.assert_allclose(ours, theirs[: len(ours)], atol=1e-12)


def test_newest_coefficients_are_the_last_of_the_dwt(float64):
    theirs = [band[-1] for band in pywt.wavedec(SIGNAL[-32:], "haar", level=5)]
    np.testing.assert_allclose([band[-1] for band in wavelets.sdwt(SIGNAL, 5)], theirs, atol=1e-12)


@pytest.mark.parametrize("wavelet", ["db2", "sym4"])
def test_longer_filters_are_a_shifted_slice_of_the_stationary_transform(wavelet, float64):
    taps, references = pywt.Wavelet(wavelet).dec_len, pywt.swt(SIGNAL, wavelet, 3, trim_approx=True)
    for level, ours, theirs in zip(
        (3, 3, 2, 1), wavelets.sdwt(SIGNAL, 3, wavelet), references, strict=True
    ):
        assert len(ours) == len(SIGNAL) - (2**level - 1) * (taps - 1)
        assert any(
            np.allclose(ours, np.roll(theirs, -shift)[: len(ours)]) for shift in range(len(SIGNAL))
        )


@given(
    st.integers(0, 4),
    st.sampled_from([0, 1, 7]),
    st.sampled_from([0.0, 1e9]),
    st.sampled_from([1.0, 1e-12]),
)
def test_inverse_restores_any_length_offset_and_scale(level, extra, offset, scale):
    x = offset + scale * np.stack([SIGNAL, -SIGNAL])[:, : 2**level + extra]
    with jax.enable_x64(True):
        restored = jax.jit(lambda x: wavelets.isdwt(wavelets.sdwt(x, level)))(x)
    np.testing.assert_allclose(restored, x, rtol=0, atol=1e-13 * np.abs(x).max())


def test_stepping_equals_the_whole_transform():
    x = jnp.asarray(SIGNAL[:40], jnp.float32)
    _, vectors = jax.lax.scan(wavelets.sdwt_step, wavelets.sdwt_init(x[0], 3), x)
    np.testing.assert_allclose(vectors[7:], wavelets.coefficient_vectors(x, 3), atol=1e-5)
    np.testing.assert_allclose(wavelets.isdwt_step(vectors), x, atol=1e-5)


def test_next_vector_is_hold_plus_one_unknown(float64):
    x = jnp.asarray(SIGNAL)
    expected = wavelets.held_vectors(x, 4)[:-1] + wavelets.sample_vector(jnp.diff(x)[15:], 4)
    np.testing.assert_allclose(wavelets.coefficient_vectors(x, 4)[1:], expected, atol=1e-12)


def test_round_trip_has_the_identity_as_its_jacobian():
    jacobian = jax.jit(jax.vmap(jax.jacrev(lambda x: wavelets.isdwt(wavelets.sdwt(x, 2)))))(
        jnp.ones((2, 9))
    )
    np.testing.assert_allclose(jacobian[1], np.eye(9), atol=1e-6)


def test_no_matmul_or_convolution_that_a_tpu_would_round():
    text = jax.jit(lambda x: wavelets.isdwt(wavelets.sdwt(x, 3))).lower(jnp.ones(20)).as_text()
    assert "dot_general" not in text and "convolution" not in text


def test_short_series_is_told_which_level_fits():
    with pytest.raises(WavetsError, match="level 4 is the deepest"):
        wavelets.sdwt(SIGNAL[:20], 5)


def test_longer_filters_are_not_inverted():
    with pytest.raises(WavetsError, match="Only the Haar"):
        wavelets.isdwt(wavelets.sdwt(SIGNAL, 2, "db2"))


def test_running_means_are_the_scaled_approximations():
    x = np.random.default_rng(0).normal(size=(2, 40))
    means = wavelets.running_means(jnp.asarray(x), 4)
    for level in range(5):
        windows = np.lib.stride_tricks.sliding_window_view(x, 2**level, axis=-1)
        own = means[level][:, 2**level - 1 :]
        np.testing.assert_allclose(own, windows.mean(axis=-1), atol=1e-6)
        np.testing.assert_allclose(own * 2 ** (level / 2), wavelets.sdwt(x, level)[0], atol=1e-5)
