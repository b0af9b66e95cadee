"""Wavelet filters, and how many samples each level of the transform needs."""

import functools
import numbers

import pywt

from wavets.errors import WavetsError, require_choice


@functools.cache
def filter_pair(wavelet: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Low-pass and high-pass taps, newest sample first. Python floats adopt any dtype."""
    require_choice("wavelet", wavelet, pywt.wavelist(kind="discrete"))
    bank = pywt.Wavelet(wavelet)
    if not bank.orthogonal:
        raise WavetsError(f"Wavelet {wavelet!r} is not orthogonal. Use haar, dbN, symN or coifN.")
    return tuple(bank.dec_lo), tuple(bank.dec_hi)


def support(level: int, wavelet: str = "haar") -> int:
    """The number of samples that one coefficient at `level` reads: 2**level for Haar."""
    return (2**level - 1) * (len(filter_pair(wavelet)[0]) - 1) + 1


def deepest_level(length: int, wavelet: str = "haar") -> int:
    """The deepest level that fits a series of `length` samples."""
    level = 0
    while support(level + 1, wavelet) <= length:
        level += 1
    return level


def check_level(level: object, length: int, wavelet: str = "haar") -> None:
    if not isinstance(level, numbers.Integral) or level < 0:
        raise WavetsError(
            f"The level must be a whole number from 0 up (static under jit), not {level!r}."
        )
    needed = support(int(level), wavelet)
    if length < needed:
        fits = deepest_level(length, wavelet)
        advice = f"level {fits} is the deepest that fits" if fits else "no wavelet level fits"
        raise WavetsError(
            f"A series of {length} samples is too short for level {level}, "
            f"which needs {needed} with the {wavelet} wavelet: {advice}."
        )


def level_names(level: int) -> list[str]:
    """Names in the order of the coefficients.

    >>> level_names(2)
    ['a2', 'd2', 'd1']
    """
    return [f"a{level}", *(f"d{j}" for j in range(level, 0, -1))]
