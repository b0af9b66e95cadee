"""Signals that share motifs at several time scales (Finkelstein, 2017, section 6.3)."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from wavets.datasets import warps
from wavets.errors import WavetsError

HARMONICS = 4


@dataclasses.dataclass(frozen=True)
class Motif:
    """A shape on [0, 1], and the distributions from which its instances are drawn.

    Duration and amplitude are log-normal about their medians. The distortion is a
    `warps.sine_distortion` whose strength is uniform within plus or minus `distortion`.
    """

    harmonics: tuple[float, ...]
    duration: float
    amplitude: float
    rate: float  # the chance that an instance starts at a given step
    duration_log_sd: float = 0.15
    amplitude_log_sd: float = 0.25
    distortion: float = 0.3

    def __call__(self, t: warps.Values) -> warps.Values:
        waves = sum(w * np.sin(np.pi * k * t) for k, w in enumerate(self.harmonics, start=1))
        return np.where((t > 0) & (t < 1), waves, 0.0)

    def draw(self, rng: np.random.Generator) -> tuple[float, float, float]:
        """The duration, the amplitude and the strength of one `instance`."""
        duration = self.duration * rng.lognormal(0, self.duration_log_sd)
        amplitude = self.amplitude * rng.lognormal(0, self.amplitude_log_sd)
        return duration, amplitude, rng.uniform(-self.distortion, self.distortion)

    def instance(self, duration: float, amplitude: float, strength: float) -> warps.Signal:
        """One occurrence, as a function of the steps since it began."""
        warped = warps.functional_warp(self, warps.sine_distortion(strength))
        return warps.elongate(warps.functional_scale(warped, lambda _: amplitude), duration)


class MotifData(NamedTuple):
    signals: Float[np.ndarray, "series length"]
    clean: Float[np.ndarray, "series length"]  # before the noise
    motifs: list[Motif]
    instances: pd.DataFrame  # series, motif, onset, duration, amplitude, strength


def generate_data(
    series: int = 200,
    length: int = 300,
    noise: float = 0.0,
    seed: int = 0,
    durations: tuple[float, ...] = (16, 24, 40, 64, 100, 160),
    coverage: float = 0.4,
    amplitude: float = 5.0,
) -> MotifData:
    """Sums of motif instances, with all that went into them. `noise` changes nothing else.

    Args:
        series: the number of signals.
        length: the steps in each.
        noise: the standard deviation of the Gaussian noise added.
        seed: decides the motifs, their instances and the noise.
        durations: one motif is made for each of these median durations.
        coverage: how many instances of each motif are under way at a step, on average.
        amplitude: the median root mean square of an instance of 64 steps. It grows with the
            square root of the duration, as in a random walk.

    Returns:
        The signals, the same without noise, the motifs, and a table of their instances.

    Raises:
        WavetsError: if a size is under 1, or the noise is negative.

    Examples:
        >>> wavets.datasets.motifs.generate_data(series=2, length=50).signals.shape
        (2, 50)
    """
    if series < 1 or length < 1 or noise < 0:
        raise WavetsError(
            f"Motif signals need series and length of 1 or more and noise of 0 or more, "
            f"not {series}, {length} and {noise}."
        )
    shape_rng, instance_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    clean, motifs, instances = np.zeros((series, length)), [], []
    for duration in durations:
        weights, size = shape_rng.standard_normal(HARMONICS), amplitude * np.sqrt(duration / 64)
        weights *= np.sqrt(2) / np.linalg.norm(weights)  # a root mean square of 1
        motifs.append(Motif(tuple(weights), duration, size, coverage / duration))
    for row in range(series):
        for number, motif in enumerate(motifs):
            # Instances may begin before the signal does, so that its start is like the rest.
            steps = np.arange(-int(2 * motif.duration), length)
            for onset in steps[instance_rng.random(len(steps)) < motif.rate]:
                drawn = motif.draw(instance_rng)
                covered = np.arange(max(onset, 0), min(onset + int(drawn[0]) + 1, length))
                clean[row, covered] += motif.instance(*drawn)(covered - onset)
                instances.append((row, number, onset, *drawn))
    columns = ["series", "motif", "onset", "duration", "amplitude", "strength"]
    signals = clean + noise * noise_rng.standard_normal(clean.shape)
    return MotifData(signals, clean, motifs, pd.DataFrame(instances, columns=columns))


def load(series: int = 200, length: int = 300, noise: float = 0.0, seed: int = 0) -> pd.DataFrame:
    """The signals as a frame: `y`, and the same without noise as `clean`."""
    data = generate_data(series, length, noise, seed)
    ids = [f"signal_{row:0{len(str(series - 1))}d}" for row in range(series)]
    keys = {"unique_id": np.repeat(ids, length), "ds": np.tile(np.arange(length), series)}
    return pd.DataFrame({**keys, "y": data.signals.ravel(), "clean": data.clean.ravel()})
