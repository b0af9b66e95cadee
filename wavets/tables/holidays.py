"""A country's public holidays as columns, from the `holidays` package."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from wavets.errors import WavetsError, warn
from wavets.tables import zones
from wavets.tables.clock import Clock, calendar_features

# Each holiday has its own columns for the day before and after. These further days are shared.
SHARED_OFFSETS = (-3, -2, -1, 1, 2, 3)
# The columns are padded to a multiple of this, so that most countries share one compiled program.
COLUMNS_A_BLOCK = 64
# In `Schema.calendar`, before the country whose holidays a fitted network reads.
PREFIX = "holidays:"
DAY = pd.Timedelta(days=1)


def calendar_of(country: Any, **options: Any) -> Any:
    """The package's calendar for a code such as `US` or `AU-VIC`."""
    import holidays

    if isinstance(country, str):
        code, _, region = country.strip().partition("-")
        for spelling in (code, code.upper()):
            regions = holidays.list_supported_countries().get(spelling)
            if regions is None:
                continue
            own = next((name for name in regions if name.upper() == region.upper()), region)
            try:
                return holidays.country_holidays(spelling, subdiv=own or None, **options)
            except NotImplementedError:
                raise WavetsError(
                    f"{spelling} has no region {region!r}. It has {', '.join(regions) or 'none'}."
                ) from None
    raise WavetsError(
        f"holidays must be a country's ISO code, such as 'US' or 'AU-VIC', not {country!r}."
    )


def calendar_columns(
    times: pd.Index, calendar: tuple[str, ...], clock: Clock
) -> Float[np.ndarray, "rows features"]:
    """What a network knows of each time: the phases of a `Schema.calendar`, and its holidays."""
    cycles = tuple(name for name in calendar if not name.startswith(PREFIX))
    countries = [name.removeprefix(PREFIX) for name in calendar if name not in cycles]
    counts = [holiday_columns(country, times, clock)[0] for country in countries]
    return np.column_stack([calendar_features(times, cycles, clock.zone), *counts])


def calendar_width(calendar: tuple[str, ...]) -> int:
    return sum(1 if name.startswith(PREFIX) else 4 for name in calendar)


def holiday_columns(
    country: str, times: pd.Index, clock: Clock
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows events"]]:
    """How many holidays each row holds, and the same for each kind of day round a holiday.

    Args:
        country: as for `calendar_of`.
        times: of the rows. A row of a week or a month lasts until the next begins.
        clock: their step.
    """
    if not zones.are_dates(times) or times.dtype.kind == "m":
        raise WavetsError("holidays= needs dates, but the times of this data are not dates.")
    which, distinct = pd.factorize(times)
    starts, is_daily = _local_days(distinct), clock.days < 2
    ends = (
        starts + DAY
        if is_daily
        else _local_days(clock.shift(distinct, np.ones(len(distinct), int)))
    )
    unit = DAY if is_daily else round(clock.days) * DAY
    days = _holidays(country, range(starts.min().year - 1, ends.max().year + 2))

    def count(dates: pd.Series) -> np.ndarray:
        ordered = pd.DatetimeIndex(dates.unique()).sort_values().as_unit("s")
        return ordered.searchsorted(ends.as_unit("s")) - ordered.searchsorted(starts.as_unit("s"))

    date, weekday = days["date"], days["date"].dt.day_of_week
    kinds = [date + offset * unit for offset in SHARED_OFFSETS]
    if is_daily:
        bridges = pd.concat([date[weekday == 1] - DAY, date[weekday == 3] + DAY])
        kinds += [date[weekday >= 5], date[days["is_observed"]], bridges]
    for _, own in date.groupby(days["name"]):
        kinds += [own, own - unit, own + unit, own[(weekday[own.index] >= 5) & is_daily]]
    events = np.stack([count(dates) for dates in kinds], axis=1).astype(np.float32)
    if is_daily:  # the day after one holiday may be another, which has its own column
        is_offset = np.arange(len(kinds)) < len(SHARED_OFFSETS)
        events[np.ix_(count(date) > 0, is_offset)] = 0
    events = np.pad(events, ((0, 0), (0, -len(kinds) % COLUMNS_A_BLOCK)))
    return count(date)[which].astype(float), events[which]


def _local_days(times: pd.Index) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(zones.as_stamps(times)).tz_localize(None).normalize()


@functools.lru_cache(16)
def _holidays(country: str, years: range) -> pd.DataFrame:
    """A row for each holiday. A day off in place of one has that holiday's name."""
    calendar = calendar_of(country, years=years)
    if years[1] < calendar.start_year or years[-2] > calendar.end_year:
        warn(
            f"The holidays of {country} are known only from {calendar.start_year} to "
            f"{calendar.end_year}. Other years count as having none."
        )
    proper = calendar_of(country, years=years, observed=False)
    names = sorted({name for day in proper for name in proper.get_list(day)}, key=len, reverse=True)
    rows = [
        (day, next((own for own in names if own in name), name), name not in proper.get_list(day))
        for day in sorted(calendar)
        for name in calendar.get_list(day)
    ]
    days = pd.DataFrame(rows, columns=["date", "name", "is_observed"])
    return days.astype({"date": "datetime64[s]", "is_observed": bool})
