"""The sequential discrete wavelet transform (SDWT) of Finkelstein (2017), chapter 2."""

from wavets.wavelets.filters import deepest_level, level_names, support
from wavets.wavelets.stepwise import (
    coefficient_vectors,
    held_vectors,
    isdwt_step,
    newest_sample_weights,
    sample_vector,
    sdwt_init,
    sdwt_step,
)
from wavets.wavelets.transform import isdwt, running_means, sdwt

__all__ = [
    "coefficient_vectors",
    "deepest_level",
    "held_vectors",
    "isdwt",
    "isdwt_step",
    "level_names",
    "newest_sample_weights",
    "running_means",
    "sample_vector",
    "sdwt",
    "sdwt_init",
    "sdwt_step",
    "support",
]
