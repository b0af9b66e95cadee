"""Random processes from which simulated series are built. Most have a spread of about 1."""

import math

import numpy as np
from jaxtyping import Bool, Float64
from numpy.random import Generator

Values = Float64[np.ndarray, " time"]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def chance(rng: Generator, probability: float) -> bool:
    return rng.random() < probability


def recur(inputs: np.ndarray, *feedback: float) -> np.ndarray:
    """`y[t] = inputs[t] + feedback[0] * y[t-1] + ...`, along the first axis."""
    from scipy.signal import lfilter  # slow to import, and only pretraining needs it

    return lfilter([1.0], [1.0, *(-weight for weight in feedback)], inputs, axis=0)


def shocks(rng: Generator, length: int) -> Values:
    """Independent noise, perhaps with heavy tails, a skew, or a spread that changes."""
    noise = rng.standard_normal(length)
    if chance(rng, 0.55):
        noise = 0.85 * rng.standard_t(log_uniform(rng, 2.5, 12), length)
    if chance(rng, 0.15):
        skew = rng.uniform(-0.4, 0.4)
        noise += skew * (np.abs(noise) - 0.8)
    if chance(rng, 0.4):
        noise *= np.exp(rng.uniform(0.1, 0.7) * wander(rng, length, log_uniform(rng, 5, 300)))
    return noise


def wander(rng: Generator, length: int, steps: float, noise: Values | None = None) -> Values:
    """An autoregression that forgets over about `steps` steps."""
    kept = math.exp(-1 / steps)
    inputs = (rng.standard_normal(length) if noise is None else noise) * math.sqrt(1 - kept**2)
    inputs[0] = rng.standard_normal()
    return recur(inputs, kept)


def glide_slowly(rng: Generator, length: int, steps: float) -> Values:
    """Like `wander`, but half the time smooth, so that its direction lasts too."""
    if chance(rng, 0.5):
        return wander(rng, length, steps)
    return wander(rng, length, steps / 3, wander(rng, length, steps / 2)) / math.sqrt(steps / 2 + 1)


def swing(rng: Generator, length: int, period: float, turns: float) -> Values:
    """A cycle that loses its phase over about `turns` of its periods."""
    radius, lead_in = math.exp(-1 / (period * turns)), int(min(period * turns, 400))
    first, second = 2 * radius * math.cos(2 * math.pi / period), -(radius**2)
    variance = (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
    return recur(rng.standard_normal(length + lead_in), first, second)[lead_in:] / variance**0.5


def power_law(rng: Generator, length: int, exponent: float) -> Values:
    """Noise whose power falls with frequency to `exponent`. Its changes have a spread of 1."""
    frequencies = np.arange(1, length + 2)
    spectrum = np.fft.rfft(rng.standard_normal(2 * length)) * frequencies ** (-exponent / 2)
    noise = np.fft.irfft(spectrum)
    return (noise[:length] - noise.mean()) / np.diff(noise).std()


def jumps(rng: Generator, length: int, every: float) -> Values:
    """Zero, but for a heavy-tailed value once in `every` steps on average."""
    return np.where(rng.random(length) < 1 / every, rng.standard_t(4, length), 0)


def regimes(rng: Generator, length: int, every: float) -> Values:
    """A value that is drawn anew once in `every` steps on average."""
    number = np.cumsum(rng.random(length) < 1 / every)
    return rng.standard_normal(number[-1] + 1)[number]


def spells(rng: Generator, length: int, every: float, lasting: float) -> Bool[np.ndarray, " time"]:
    """True for runs of about `lasting` steps, which start once in `every` steps."""
    inside = np.zeros(length, bool)
    for start in rng.integers(length, size=rng.poisson(length / every)):
        inside[start : start + 1 + int(rng.exponential(lasting))] = True
    return inside


def standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + 1e-9)
