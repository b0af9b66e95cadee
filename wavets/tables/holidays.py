"""A country's public holidays as columns, from the `holidays` package."""

import collections
import functools
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wavets.errors import WavetsError, warn
from wavets.tables.clock import CYCLE_DAYS, Clock, are_dates, as_stamps, local_times
from wavets.tables.patterns import ONE_DAY

# Each holiday has its own columns for the day before and after. These further days are shared.
SHARED_OFFSETS = (-3, -2, -1, 1, 2, 3)
# With no region named, a day counts if this share of the country's regions have it.
MOST_REGIONS = 0.6
# A weekly row that is dated on one of these days, Friday to Sunday, ends its week.
WEEK_ENDS = (4, 5, 6)
# In `Schema.calendar`, before the country whose holidays a fitted network reads.
PREFIX = "holidays:"
Days = Int[np.ndarray, " days"]  # since 1970


def calendar_of(country: Any, **options: Any) -> Any:
    """The package's calendar for a code such as `US` or `AU-VIC`."""
    import holidays

    code, _, region = country.strip().partition("-") if isinstance(country, str) else ("", "", "")
    supported = holidays.list_supported_countries()
    code = code if code in supported else code.upper()
    if (regions := supported.get(code)) is None:
        raise WavetsError(
            f"holidays must be a country's ISO code, such as 'US' or 'AU-VIC', not {country!r}."
        )
    own = next((name for name in regions if name.upper() == region.upper()), region)
    try:
        return holidays.country_holidays(code, subdiv=own or None, language="en_US", **options)
    except NotImplementedError:
        raise WavetsError(
            f"{code} has no region {region!r}. It has {', '.join(regions) or 'none'}."
        ) from None


def calendar_columns(
    times: pd.Index, calendar: tuple[str, ...], clock: Clock
) -> Float[np.ndarray, "rows features"]:
    """Two harmonics of the local time in each cycle of a `Schema.calendar`, and its holidays."""
    cycles = [CYCLE_DAYS[name] for name in calendar if not name.startswith(PREFIX)]
    countries = [name.removeprefix(PREFIX) for name in calendar if name.startswith(PREFIX)]
    counts = [holiday_columns(country, times, clock)[0] for country in countries]
    angles = np.zeros((len(times), 0))
    if cycles:
        days = (local_times(times, clock.zone) - np.datetime64(0, "D")) / ONE_DAY
        angles = 2 * np.pi * days[:, None] * [n / length for length in cycles for n in (1, 2)]
    return np.column_stack([np.sin(angles), np.cos(angles), *counts])


def calendar_width(calendar: tuple[str, ...]) -> int:
    return sum(1 if name.startswith(PREFIX) else 4 for name in calendar)


def holiday_columns(
    country: str, times: pd.Index, clock: Clock
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows events"]]:
    """How many holidays each row holds, and the same for each kind of day round a holiday.

    Args:
        country: as for `calendar_of`.
        times: of the rows. One of a week or a month is dated by its first day or by its last.
        clock: their step.
    """
    if not are_dates(times) or times.dtype.kind == "m":
        raise WavetsError("holidays= needs dates, but the times of this data are not dates.")
    which, distinct = pd.factorize(times)
    first, stop = _periods(distinct, clock)
    years = np.array([first.min(), stop.max()], "M8[D]").astype("M8[Y]").astype(int) + 1970
    kinds = _kinds(country, range(years[0] - 1, years[1] + 2), max(round(clock.days), 1))
    counts = [days.searchsorted(stop) - days.searchsorted(first) for days in kinds]
    return counts[0][which].astype(float), np.stack(counts[1:], axis=1).astype(np.float32)[which]


def _periods(times: pd.Index, clock: Clock) -> tuple[Days, Days]:
    """The first day of each row, and the day after its last."""

    def dates(steps: int) -> pd.DatetimeIndex:
        shifted = clock.shift(times, np.full(len(times), steps)) if steps else times
        return pd.DatetimeIndex(as_stamps(shifted)).tz_localize(None)

    own = dates(0)
    if round(clock.days) < 2:
        return _days(own), _days(own) + 1
    is_end = own.day_of_week.isin(WEEK_ENDS) & (round(clock.days) % 7 == 0)
    if clock.days > 27.9 and round(clock.days) != 28:
        is_end = own.days_in_month - own.day < 4  # the last business day too
    if is_end.all():
        return _days(dates(-1)) + 1, _days(own) + 1
    return _days(own), _days(dates(1))


def _days(dates: Any) -> Days:
    return np.array(dates, "M8[D]").astype(int)


@functools.lru_cache(16)
def _kinds(country: str, years: range, unit: int) -> list[Days]:
    """All holidays, then each kind of day, for rows of `unit` days. More years only add kinds."""
    calendar = calendar_of(country, years=years)
    if years[1] < calendar.start_year or years[-2] > calendar.end_year:
        warn(
            f"The holidays of {country} are known only from {calendar.start_year} to "
            f"{calendar.end_year}. Other years count as having none."
        )
    # A weekday that is swapped for a day of the weekend is named after that day.
    proper = {x for x in _dates(country, years, observed=False) if not x[1].startswith("Day off")}
    # Each holiday's own dates, the earliest holiday first, and the days off in place of it.
    own, in_lieu = collections.defaultdict(list), collections.defaultdict(list)
    for day, name in sorted(proper):
        own[name].append(day)
    for day, name in sorted(_dates(country, years, observed=True) - proper):
        in_lieu[max((each for each in own if each in name), key=len, default="")].append(day)
    lieu = _days(sorted({day for days in in_lieu.values() for day in days}))
    every = np.union1d(_days([day for days in own.values() for day in days]), lieu)

    def at_weekends(days: Days) -> Days:
        return days[[calendar.is_weekend(day) for day in days.astype("M8[D]").tolist()] or slice(0)]

    kinds = [every, *(every + offset * unit for offset in SHARED_OFFSETS)]
    if unit == 1:
        off = np.union1d(every, at_weekends(np.union1d(every - 2, every + 2)))
        near = np.setdiff1d(np.union1d(every - 1, every + 1), every)
        near = np.setdiff1d(near, at_weekends(near))
        bridges = near[np.isin(near - 1, off) & np.isin(near + 1, off)]
        # The day after one holiday may be another, which has its own column.
        kinds[1:] = [np.setdiff1d(days, every) for days in kinds[1:]]
        kinds += [at_weekends(every), lieu, bridges, _days(sorted(calendar.weekend_workdays))]
    for name, dates in own.items():
        days = _days(dates)
        kinds += [days, np.setdiff1d(days - unit, days), np.setdiff1d(days + unit, days)]
        kinds += [_days(in_lieu[name]), at_weekends(days)] if unit == 1 else []
    return kinds


def _dates(country: str, years: range, observed: bool) -> set[tuple[Any, str]]:
    """Each date with its name, which is the same whether the date is confirmed or estimated."""

    def listed(calendar: Any) -> set[tuple[Any, str]]:
        names = ((day, name) for day in calendar for name in calendar.get_list(day))
        return {(day, re.sub(r" \(estimated\)|, estimated", "", name)) for day, name in names}

    calendar = calendar_of(country, years=years, observed=observed)
    regions = () if calendar.subdiv else calendar.subdivisions
    codes = (f"{calendar.country}-{region}" for region in regions)
    each = [listed(calendar_of(code, years=years, observed=observed)) for code in codes]
    counts = collections.Counter(entry for entries in each for entry in entries)
    common = {entry for entry, count in counts.items() if count >= MOST_REGIONS * len(each)}
    return listed(calendar) | common
