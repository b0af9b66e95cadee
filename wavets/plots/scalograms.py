"""Wavelet coefficients as heat maps above their signal (Finkelstein, 2017, chapters 1 and 2)."""

from collections.abc import Sequence

import numpy as np
import pywt
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from wavets import wavelets
from wavets.errors import WavetsError
from wavets.plots import style
from wavets.wavelets.filters import check_level

Signal = Float[ArrayLike, " time"]
Pair = Sequence[Axes]  # for the heat map, and for the signal under it


def plot_dwt(x: Signal, level: int = 5, wavelet: str = "haar", axes: Pair | None = None) -> Pair:
    """The decimated transform: a coefficient at level j spans 2**j samples.

    Args:
        x: one signal.
        level: the depth.
        wavelet: its name.
        axes: two, for the heat map and the signal; by default on a new figure.

    Returns:
        The two axes.

    Raises:
        WavetsError: if `x` is not one signal, or is too short for the level.

    Examples:
        >>> heat, line = plot_dwt(np.sin(np.arange(64) / 3), level=3)
    """
    bands = pywt.wavedec(_checked(x, level, wavelet), wavelet, "periodization", level)
    spans = [2**level, *(2**j for j in range(level, 0, -1))]
    rows = [np.repeat(band, span)[: np.size(x)] for band, span in zip(bands, spans, strict=True)]
    return _heat_map(x, rows, "DWT", axes)


def plot_swt(x: Signal, level: int = 5, wavelet: str = "haar", axes: Pair | None = None) -> Pair:
    """The stationary transform, which wraps round and reads the future.

    Args:
        x: one signal.
        level: the depth.
        wavelet: its name.
        axes: two, for the heat map and the signal; by default on a new figure.

    Returns:
        The two axes.

    Raises:
        WavetsError: if `x` is not one signal, or is too short for the level or no multiple of
            `2**level`.

    Examples:
        >>> heat, line = plot_swt(np.sin(np.arange(64) / 3), level=3)
    """
    if len(_checked(x, level, wavelet)) % 2**level:
        raise WavetsError(
            f"The SWT needs a length that is a multiple of {2**level}, not {np.size(x)}. The SDWT "
            "takes any."
        )
    return _heat_map(x, pywt.swt(np.array(x, float), wavelet, level, trim_approx=True), "SWT", axes)


def plot_sdwt(x: Signal, level: int = 5, wavelet: str = "haar", axes: Pair | None = None) -> Pair:
    """The sequential transform. Each coefficient stands at the newest sample that it reads.

    Args:
        x: one signal.
        level: the depth.
        wavelet: its name.
        axes: two, for the heat map and the signal; by default on a new figure.

    Returns:
        The two axes.

    Raises:
        WavetsError: if `x` is not one signal, or is too short for the level.

    Examples:
        >>> heat, line = plot_sdwt(np.sin(np.arange(64) / 3), level=3)
    """
    bands = wavelets.sdwt(_checked(x, level, wavelet), level, wavelet)
    rows = [np.append(np.full(np.size(x) - len(band), np.nan), band) for band in bands]
    return _heat_map(x, rows, "SDWT", axes)


def plot_stability(
    signals: Float[ArrayLike, "series time"], level: int = 5, axes: Axes | None = None
) -> Axes:
    """For each pair of signals, the distance between their SDWTs against that between them.

    Args:
        signals: of equal length.
        level: the depth.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Raises:
        WavetsError: if the signals are too short for the level.

    Examples:
        >>> axes = plot_stability(np.random.default_rng(0).normal(size=(5, 32)), level=2)
    """
    from scipy.spatial.distance import pdist

    axes, signals, most = style.own_axes(axes), np.asarray(signals), 2 ** (level / 2)
    distances = pdist(signals), pdist(np.hstack(wavelets.sdwt(signals, level)))
    axes.scatter(*distances, s=6, color=style.BLUE, alpha=0.5, lw=0, label="a pair of signals")
    label = f"upper bound: {most:.2f} times"
    axes.axline((0, 0), slope=most, color=style.GREY, ls="--", label=label)
    axes.axline((0, 0), slope=1, color=style.GREY, ls=":", label="lower bound: equal")
    axes.set(xlabel="distance between signals", ylabel="distance between SDWTs", xlim=0, ylim=0)
    style.legend(axes)
    return axes


def _checked(x: Signal, level: int, wavelet: str) -> Float[np.ndarray, " time"]:
    if np.ndim(x) != 1:
        raise WavetsError(f"A wavelet plot takes one signal, not an array of shape {np.shape(x)}.")
    check_level(level, np.size(x), wavelet)
    return np.array(x, float)


def _heat_map(x: Signal, rows: Sequence[np.ndarray], name: str, axes: Pair | None) -> Pair:
    heat, line = style.subplots(2, height=1.8, sharex=True)[1] if axes is None else axes
    # Each level has its own scale, since the approximation would outshine all the details.
    largest = np.nanmax(np.abs(rows), axis=1, keepdims=True)
    shares = rows / np.where(largest > 0, largest, 1)
    image = heat.imshow(shares, style.DIVERGING, aspect="auto", interpolation="nearest")
    image.set_clim(-1, 1)
    heat.set_facecolor("#cccccc")
    heat.set_yticks(range(len(rows)), wavelets.level_names(len(rows) - 1))
    heat.figure.colorbar(
        image, ax=heat, label="share of\nlevel's largest", pad=0.01, ticks=[-1, 0, 1]
    )
    style.title(heat, name)
    line.plot(np.asarray(x), color=style.INK, lw=1)
    line.set(xlabel="sample", ylabel="signal", xlim=heat.get_xlim())
    return heat, line
