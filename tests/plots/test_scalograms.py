import numpy as np

from wavets import plots, wavelets


def test_wavelet_figures_show_the_coefficients():
    x = np.random.default_rng(0).normal(size=32)
    shown = {
        plot: plot(x, 3)[0].images[0].get_array()[-1]
        for plot in (plots.plot_dwt, plots.plot_swt, plots.plot_sdwt)
    }
    finest = np.asarray(wavelets.sdwt(x, 3)[-1])
    np.testing.assert_allclose(shown[plots.plot_sdwt][1:], finest / np.abs(finest).max(), atol=1e-6)
    np.testing.assert_array_equal(np.sign(shown[plots.plot_swt][:-1]), np.sign(finest))
    np.testing.assert_array_equal(np.sign(shown[plots.plot_dwt]), np.sign(finest[::2]).repeat(2))
    apart, transformed = (
        plots.plot_stability(np.random.default_rng(0).normal(size=(5, 40)), 3)
        .collections[0]
        .get_offsets()
        .T
    )
    assert (apart <= transformed).all() and (transformed <= 8**0.5 * apart).all()
