"""The pretrained forecaster's settings, which are saved with its weights, and what it puts out."""

import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

QUANTILES = (0.005, 0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975, 0.995)
MEDIAN = QUANTILES.index(0.5)
# The same quantiles of a standard normal.
NORMAL_SCORES = np.array([NormalDist().inv_cdf(share) for share in QUANTILES])
# The floor of a series that has none. It is finite, so that a stream's check for overflow passes.
NO_FLOOR = -1e38
# Values within this share of the series' offset count as zero, which covers float32's rounding.
ZERO_TOLERANCE = 1e-6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """With the weights, they decide the outputs.

    A file that lacks a setting gets its default, so the defaults must stay as they are.
    """

    cell: str | None = "wrnn"  # its name in CELLS, or None for a plain layer in its place
    units: int = 64  # the size of the cell
    width: int = 192  # the size of the head
    layers: tuple[int, ...] = (256, 256, 256)  # the inner widths of the head's layers
    wavelets: bool = True  # if false, plain lags take the place of the SDWT
    version: int = 2  # of the network's design

    # A jump of this many times the range so far is set aside, unless the next value bears it out.
    spike_ranges: float = 8.0
    # The range of the first few rows says little, so there the jump has to be larger.
    early_rows: int = 8
    early_spike_ranges: float = 100.0
    # A first value, repeated or not, is a placeholder if the jump from it dwarfs this many changes.
    calm_changes: int = 4
    # Past this many periods, a gap is bridged with a replay of earlier ones. They are the second
    # season's if it holds at most `most_nested` of the first, as a week does of days.
    held_periods: float = 2.0
    bridging_periods: int = 4  # their mean serves where the replay has a gap itself
    most_nested: int = 7
    # The rows whose mean counts as a level, and that serve as a period where there is no season.
    level_rows: int = 16
    replay_widening: float = 0.25  # of intervals, since periods that repeat look too regular
    # Up to this many missed rows count as distance. The level's own wandering widens for the rest.
    counted_gap: int = 64
    # After an outage the level is within so many units of the last value, until `Running.outage`
    # has faded, by this share a value, to `level_rows`.
    resumed_units: float = 2.0
    outage_decay: float = 0.9

    # How far back rows may be looked up, which bounds the state. There are few choices, so that
    # most frequencies share their compiled programs. The last is four years of hours.
    spans: tuple[int, ...] = (3328, 8448, 18_432, 36_000)
    longest_season: int = 17_568  # a year of half hours
    periods: int = 12  # the earlier periods of a season that the head reads
    second_periods: int = 8  # fewer are kept of a second season: training saw no more years of days

    # The front end and the cell.
    levels: int = 6  # of the SDWT that the cell reads
    mean_periods: int = 6  # the mean period of a season is that of its last few
    # A running size weighs its values in proportion to their place in line, until it has this many.
    # From then on it forgets over half as many rows, and so do the highest and the lowest value.
    size_rows: int = 640
    # The signal that each smoother follows, and the SDWT level whose width it has before training.
    smoother_signals: tuple[int, ...] = (0, 0, 0, 0, 1, 1, 1, 3)
    smoother_levels: tuple[int, ...] = (1, 2, 4, 6, 1, 3, 5, 3)
    # All of the state keeps at most this share a row. So it behaves on a million rows as it did in
    # training's windows, and old values fade.
    decay: float = 1 - 1 / 96

    # The head.
    depth: int = 11  # the levels of the SDWT that it weighs
    slope_periods: tuple[int, ...] = (1, 2, 4, 12)  # slopes are between stretches of so many
    slope_reach: float = 8.0  # a slope carries on for about this many times the rows it was over
    smoothed_share: float = 1 / 12  # of the first season, over which its shape may be smoothed
    most_growth: float = 4.0  # growth in percent multiplies a value by at most e to this power
    # A season is carried on in percent if it has twice grown by this factor a period, and if that
    # foretold its last period, in so many stretches, with under this share of a sum's error.
    least_compounding: float = 1.4
    tested_stretches: int = 12
    compounding_error: float = 0.5
    least_peak: float = 2.0  # over a period's mean; smoother growth is left to the weights
    furthest: float = 1024.0  # further ahead the weights stay as they are, and only intervals grow
    # From the lowest quantile to the median, the gaps of a standard normal, where training starts.
    normal_gaps: tuple[float, ...] = (0.62, 0.68, 0.44, 0.32, 0.27, 0.25)
    # A series that has never moved has a spread of this share of its height after one row. After
    # so many rows it is a constant, and its intervals have closed.
    untried_share: float = 0.25
    constant_rows: int = 16

    # The search for seasons. It looks at these ages of a series, and then at a fixed interval.
    search_ages: tuple[int, ...] = (
        *(12, 16, 20, 24, 30, 36, 44, 52, 64, 80),
        *(96, 120, 144, 176, 216, 264, 320, 384, 448, 512),
    )
    search_interval: int = 128
    search_rows: int = 1600  # the last that it reads; with the lags, they fit an FFT of 2,048
    longest_period: int = 400
    clipped_deviations: float = 4.0  # the most that a value counts for, so a spike hides nothing
    # Variances below this share of the largest, or below the second share of the values' squared
    # range, count as equal. So rounding decides nothing, whatever the unit.
    negligible_share: float = 1e-4
    rounding_share: float = 1e-9
    # A dip counts beyond this many standard errors, and this much more. Dips are in the logarithm.
    standard_errors: float = 3.0
    least_dip: float = 0.08
    shorter_share: float = 0.45  # a lag is preferred to its multiples with this share of their dip
    # So is one with this dip of its own that fits this often into the best lag, as a day in a week.
    inner_dip: float = 1.0
    inner_periods: int = 5
    second_dip: float = 0.05  # a multiple of the first season is a second if it dips so much deeper
    # To win, a found season must dip this much deeper than the calendar's, differ from them by
    # this share, and have come round this often. Chance cycles seldom do all three.
    winning_margin: float = 0.5
    same_share: float = 0.03
    winning_periods: float = 3.5

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        frozen: Any = {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
        return cls(**frozen)

    @property
    def fingerprinted(self) -> list[str]:
        """Those off their defaults, which keeps stored fingerprints. The weights tell the sizes."""
        usual = type(self)(self.cell, self.units, self.width, self.layers, self.wavelets)
        return [f"{name}={x}" for name, x in vars(self).items() if x != getattr(usual, name)]


class QuantileForecast(NamedTuple):
    """Standardised, and measured from the series' origin."""

    quantiles: Float[ArrayLike, "*steps horizon quantiles"]
    floor: Float[ArrayLike, "*steps 1"]  # the user's zero, if no value has been below it
    age: Float[ArrayLike, "*steps 1"]  # the rows read
    unit: Float[ArrayLike, "*steps 1"]  # the series' variability; 0 while it has never moved
    parts: Float[ArrayLike, "*steps horizon 3"] | None = None  # the trend and the two seasons
    # By SDWT level: the last value, and how far the median is from it.
    held: Float[ArrayLike, "*steps levels"] | None = None
    learned: Float[ArrayLike, "*steps horizon levels"] | None = None
    effects: Float[ArrayLike, "*steps horizon covariates"] | None = None  # within the quantiles

    @property
    def median(self) -> Any:
        return self.quantiles[..., MEDIAN]  # type: ignore[index]


def interval_width(quantiles: Any) -> Any:
    """Of the 80% interval, from NumPy or JAX `quantiles` whose last axis is QUANTILES."""
    return quantiles[..., QUANTILES.index(0.9)] - quantiles[..., QUANTILES.index(0.1)]


def is_zero(value: Any, zero: Any) -> Any:
    """Whether a standardised `value` is the user's `zero`, but for rounding."""
    return abs(value - zero) <= ZERO_TOLERANCE * abs(zero)
