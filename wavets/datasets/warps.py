"""Functions that reshape functions of time (Finkelstein, 2017, section 6.1).

A signal takes a number or an array of times and returns the same. A distortion is an increasing
signal that maps [0, 1] onto itself.

>>> slow_sine = elongate(np.sin, 2)
>>> round(float(slow_sine(np.pi)), 6)
1.0
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from wavets.errors import WavetsError

Values = Float[np.ndarray, "*times"] | float
Signal = Callable[[Values], Values]


def elongate(signal: Signal, factor: float) -> Signal:
    """The signal taking `factor` times as long.

    Args:
        signal: a function of time.
        factor: above 0.

    Returns:
        The slower signal.

    Raises:
        WavetsError: if `factor` is not above 0.

    Examples:
        >>> round(float(elongate(np.sin, 2)(np.pi)), 3)
        1.0
    """
    _require_positive(factor=factor)
    return lambda t: signal(t / factor)


def compress(signal: Signal, factor: float) -> Signal:
    """The signal running `factor` times as fast.

    Args:
        signal: a function of time.
        factor: above 0.

    Returns:
        The faster signal.

    Raises:
        WavetsError: if `factor` is not above 0.

    Examples:
        >>> round(float(compress(np.sin, 2)(np.pi / 4)), 3)
        1.0
    """
    _require_positive(factor=factor)
    return lambda t: signal(t * factor)


def add_noise(signal: Signal, sd: float, seed: int | np.random.Generator = 0) -> Signal:
    """The signal plus Gaussian noise, drawn anew at each call.

    Args:
        signal: a function of time.
        sd: the standard deviation of the noise.
        seed: or a generator.

    Returns:
        The noisy signal.

    Examples:
        >>> round(float(add_noise(np.sin, sd=0.1)(0.0)), 3)
        0.013
    """
    rng = np.random.default_rng(seed)
    return lambda t: signal(t) + rng.normal(0, sd, np.shape(t))


def functional_scale(signal: Signal, scale: Signal) -> Signal:
    """The signal multiplied by a scale that varies with time.

    Args:
        signal: a function of time.
        scale: another.

    Returns:
        Their product.

    Examples:
        >>> round(float(functional_scale(np.sqrt, np.square)(4.0)), 3)
        32.0
    """
    return lambda t: signal(t) * scale(t)


def functional_warp(signal: Signal, distortion: Signal) -> Signal:
    """The signal read at distorted times.

    Args:
        signal: a function of time.
        distortion: gives the time at which to read it.

    Returns:
        The warped signal.

    Examples:
        >>> round(float(functional_warp(np.sqrt, np.square)(0.5)), 3)
        0.5
    """
    return lambda t: signal(distortion(t))


def power_distortion(exponent: float) -> Signal:
    """`t ** exponent`: a slow start above 1, a fast one below.

    Args:
        exponent: above 0.

    Returns:
        The distortion.

    Raises:
        WavetsError: if `exponent` is not above 0.

    Examples:
        >>> round(float(power_distortion(2)(0.5)), 3)
        0.25
    """
    _require_positive(exponent=exponent)
    return lambda t: np.power(t, exponent)


def sine_distortion(strength: float, waves: int = 1) -> Signal:
    """Time that runs fast and slow by turns, by up to the share `strength`.

    Args:
        strength: between -1 and 1.
        waves: how many half turns fit into [0, 1].

    Returns:
        The distortion.

    Raises:
        WavetsError: if time would stop or run backwards.

    Examples:
        >>> round(float(sine_distortion(0.5)(0.5)), 3)
        0.659
    """
    _require_positive(waves=waves)
    if not abs(strength) < 1:
        raise WavetsError(
            f"A strength of {strength} would stop or reverse time. Keep it within ±1."
        )
    return lambda t: t + strength * np.sin(np.pi * waves * t) / (np.pi * waves)


def invert_distortion(distortion: Signal, low: float = 0.0, high: float = 1.0) -> Signal:
    """The inverse of any function that increases on [low, high]. NaN outside its range.

    Args:
        distortion: the function.
        low: where it starts.
        high: where it ends.

    Returns:
        Its inverse.

    Raises:
        WavetsError: if it does not increase.

    Examples:
        >>> round(float(invert_distortion(np.square)(0.25)), 3)
        0.5
    """
    if not np.all(np.diff(distortion(np.linspace(low, high, 257))) > 0):
        raise WavetsError(
            f"The distortion has no inverse: it does not increase on [{low}, {high}]."
        )

    def inverse(t: Values) -> Values:
        from scipy.optimize import elementwise

        # Rounding may leave the ends of the range just outside it.
        first, last = distortion(low), distortion(high)
        t = np.where(np.isclose(t, np.clip(t, first, last), 0, 1e-12), np.clip(t, first, last), t)
        return elementwise.find_root(lambda x, t: distortion(x) - t, (low, high), args=(t,)).x

    return inverse


def invert_scale(scale: Signal) -> Signal:
    """The scale that undoes `scale` wherever that is not zero.

    Args:
        scale: a function of time.

    Returns:
        Its reciprocal.

    Examples:
        >>> round(float(invert_scale(np.square)(2.0)), 3)
        0.25
    """
    return lambda t: 1 / scale(t)


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not value > 0:
            raise WavetsError(f"The {name} must be above 0, not {value}.")
