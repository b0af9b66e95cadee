"""Dates that are spread over a column of years, one of months and so on."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.tables.frames import plain_name

YEAR_NAMES = ("year", "yr", "yyyy", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år")
HOUR_NAMES = ("hour", "hr", "hh", "stunde", "heure", "hora", "uur")
PARTS = {
    "year": YEAR_NAMES,
    "month": (
        "month",
        "mo",
        "mon",
        "mm",
        "monat",
        "mois",
        "mes",
        "mês",
        "mese",
        "maand",
        "quarter",
    ),
    "day": ("day", "dy", "dd", "tag", "jour", "día", "dia", "giorno", "dag"),
    "hour": HOUR_NAMES,
    "minute": ("minute", "mm", "mn", "min"),
    "second": ("second",),
}
# These may be millimetres, a minimum and so on, so their values must fit too.
DOUBTFUL_NAMES = ("mm", "mn", "min", "tag", "dia", "mes")
RANGES = {"month": (1, 12), "day": (1, 31), "hour": (0, 23), "minute": (0, 59)}
_MONTH_NAMES = (
    "jan feb mar apr may jun jul aug sep oct nov dec",
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jän feb mär apr mai jun jul aug sept okt nov dez",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "ene feb mar abr may jun jul ago sep oct nov dic",
)
MONTHS = {name: n + 1 for names in _MONTH_NAMES for n, name in enumerate(names.split())}


def month_of(name: object) -> int | None:
    return MONTHS.get(str(name).lower().rstrip("."))


def are_years(column: pd.Series) -> bool:
    if not is_numeric_dtype(column):
        return False
    known = column.dropna()
    return bool(known.between(1000, 2999).all() and (known % 1 == 0).all())


def part_columns(frame: pd.DataFrame) -> list[str]:
    """The year's column and those of the finer parts, or none."""
    if frame.attrs.get("headerless") and frame.shape[1] > 2 and are_years(frame.iloc[:, 0]):
        return _leading_parts(frame)
    plain = {name: plain_name(name) for name in frame.columns.tolist()}
    names: list[str] = []
    for part, usual in PARTS.items():
        found = [name for name in plain if plain[name] in usual and name not in names]
        if part == "year":  # YY is a year only when it is written in full
            found += [name for name in plain if plain[name] == "yy"]
        found = [n for n in found if plain[n] not in DOUBTFUL_NAMES or _fits(frame[n], part)]
        if not found:
            break
        names.append(min(found, key=lambda name: plain[name] in ("quarter", *DOUBTFUL_NAMES)))
    return names if len(names) > 1 and are_years(frame[names[0]]) else []


def _leading_parts(frame: pd.DataFrame) -> list[str]:
    names = [frame.columns[0]]
    for name, part in zip(frame.columns[1:-1], RANGES, strict=False):
        if not _fits(frame[name], part) or not frame.duplicated(names).any():
            break
        names.append(name)
    advice = "The options names and time change that."
    if len(names) == 1 and frame.shape[1] in (13, 14):
        advice += " If the next twelve are months, set the option layout to 'months'."
    warn(f"The file has no header, and {listing(names)} are read as its date. {advice}")
    return names


def _fits(column: pd.Series, part: str) -> bool:
    if column.dtype.kind == "f" and column.notna().all():  # written with a decimal mark
        return False
    numbers = _numbers(column)[column.notna()]
    return bool((numbers.between(*RANGES[part]) & (numbers % 1 == 0)).all())


def _numbers(column: pd.Series) -> pd.Series:
    """From 3, 03, Mar, M03 and Q3 alike."""
    if is_numeric_dtype(column):
        return column
    codes, cells = pd.factorize(column)
    spelled = [month_of(cell) or str(cell).lstrip("QqM") for cell in cells]
    numbers = pd.to_numeric(pd.Series([*spelled, None], dtype=object), errors="coerce")
    return pd.Series(numbers.to_numpy(np.float64)[codes], column.index)


def from_parts(columns: pd.DataFrame) -> pd.Series:
    """Time stamps from a year, a month or quarter and so on. A row with none of them has none."""
    parts: dict[str, pd.Series | int] = {"day": 1}
    for part, name in zip(PARTS, columns.columns, strict=False):
        numbers = _numbers(columns[name])
        parts[part] = 3 * numbers - 2 if plain_name(name) == "quarter" else numbers
    times = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    for row in np.flatnonzero(times.isna() & columns.notna().any(axis=1))[:1]:
        raise WavetsError(
            f"Data row {row + 1} has {columns.iloc[row].tolist()} in {listing(columns.columns)}, "
            "which is not a date."
        )
    return times
