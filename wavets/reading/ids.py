"""Find what tells a file's series apart."""

import collections
import unicodedata

import pandas as pd

from wavets.errors import listing, warn
from wavets.tables.frames import ID_NAMES, VARIABLE_NAMES, find_column

# Times that repeat in this share of the rows belong to several series.
REPEATED_SHARE = 0.3


def telling_column(values: pd.DataFrame, times: pd.Series, keys: list[str]) -> str | None:
    """Where times repeat throughout, the one column that tells their rows apart.

    Args:
        values: the columns other than the time.
        times: of the rows.
        keys: the columns that may be ids though they hold numbers.
    """
    is_rising = (times.array[1:] > times.array[:-1]).all()  # far quicker to see than repeats
    if is_rising or times.duplicated().mean() < REPEATED_SHARE:
        return None
    if find_column(values, None, VARIABLE_NAMES):
        return None
    telling = [
        name
        for name, column in values.items()
        if (column.dtype.kind == "O" or name in keys)
        and column.notna().all()
        and not column.is_unique
        and not pd.DataFrame({"time": times, "id": column}).duplicated().any()
    ]
    if len(telling) != 1:
        return None
    warn(f"Times repeat, so {telling[0]!r} is read as the series' id. The option id changes that.")
    return telling[0]


def naming_columns(labels: pd.DataFrame, beside: list[str]) -> list[str] | None:
    """The fewest labels that make every row differ, with the columns `beside`, if any do."""

    def suffice(names: list[str]) -> bool:
        return bool(beside + names) and not labels.duplicated(beside + names).any()

    if suffice([]):
        return []
    free = [name for name in labels.columns if name not in beside]
    texts = [name for name in free if labels[name].dtype.kind == "O"]
    codes = [name for name in free if labels[name].dtype.kind in "iu"]
    usual = find_column(labels, None, ID_NAMES)
    for name in [*([usual] if usual else []), *texts]:
        if labels[name].notna().all() and suffice([name]):
            return [name]
    names = texts if suffice(texts) else [name for name in free if name in texts + codes]
    if not suffice(names):
        return None
    for name in names[::-1]:
        fewer = [other for other in names if other != name]
        if suffice(fewer) and labels[fewer].notna().any(axis=1).all():
            names = fewer
    return names


def warn_of_lookalikes(ids: pd.Series) -> None:
    """Ids that were typed by hand may differ by a slip. Only the user can tell."""
    if ids.dtype.kind != "O":
        return
    spellings = collections.defaultdict(list)
    for id in ids.dropna().unique().tolist():
        plain = unicodedata.normalize("NFKC", str(id)).casefold().removesuffix(".")
        spellings["".join(plain.split())].append(id)
    alike = [id for group in spellings.values() if len(group) > 1 for id in group]
    if alike:
        warn(
            f"The ids {listing(alike)} differ only in letter case, spacing or a full stop, and "
            "are read as separate series. If they are the same, spell them alike."
        )
