"""Find what tells a file's series apart."""

import collections
import unicodedata

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, warn
from wavets.tables import frames
from wavets.tables.frames import ID, ID_NAMES, VALUE_NAMES, VARIABLE_NAMES, find_column, row_codes

# Times that repeat in this share of the rows belong to several series.
REPEATED_SHARE = 0.3
# This share may still repeat within a series, as the hour does in which the clocks go back.
STRAY_SHARE = 0.05
# Series begin and end at different times, so there may be this many for each that is under way.
STAGGERING = 1.5
MOST_CODES = 12  # that are tried, since the search takes the square of their number
FRACTION = r"\W*\d*[.,]\d+"


def telling_columns(values: pd.DataFrame, times: pd.Series) -> list[str]:
    """Where times repeat throughout, the fewest columns that tell their rows apart."""
    if (times.array[1:] > times.array[:-1]).all():  # far quicker to see than repeats
        return []
    keys = values.attrs.get("partitions", [])  # these may be ids though they hold numbers
    variable = find_column(values, None, VARIABLE_NAMES)
    moments = row_codes(pd.concat([times, values[[variable] if variable else []]], axis=1))

    def repeats(names: list[str]) -> float:
        rows = pd.DataFrame({"moment": moments, "id": row_codes(values[names])})
        return float(rows.duplicated().mean())

    if repeats([]) < REPEATED_SHARE:
        return []
    free = values.drop(columns=[variable, find_column(values, None, VALUE_NAMES)], errors="ignore")
    counts = free.select_dtypes(exclude="floating").nunique(dropna=False)
    names = [name for name in counts.index if 1 < counts[name] < len(values)]
    # Fractions beside words, as a laboratory gives them, name no series.
    cells = {name: pd.Series(values[name].dropna().unique()).astype(str) for name in names}
    names = [name for name in names if not 0 < cells[name].str.fullmatch(FRACTION).mean() < 1]
    texts = [name for name in names if values[name].dtype.kind == "O" or name in keys]
    # Counts tell rows apart by chance. Codes give no more series than one time has rows.
    most_series = STAGGERING * np.bincount(moments).max()
    codes = [name for name in names if name not in texts and counts[name] <= most_series]
    codes = sorted(codes, key=counts.__getitem__)[:MOST_CODES]
    names = texts if repeats(texts) <= STRAY_SHARE else texts + codes
    if (least := repeats(names)) > STRAY_SHARE:
        return []
    for name in sorted(names, key=lambda name: (values[name].hasnans, counts[name]))[::-1]:
        if repeats(fewer := [other for other in names if other != name]) <= least:
            names = fewer
    names = [name for name in values.columns if name in names]
    series = row_codes(values[names]).max() + 1
    has_codes = not set(names) <= set(texts)
    if (has_codes and (len(names) == 1 or series > most_series)) or 2 * series > len(values):
        return []
    if values[names].isna().all(axis=1).any():
        return []
    warn(
        f"Times repeat, so {listing(names)} is read as the series' id. The option id changes that."
    )
    return names


def with_one_id(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, str | None]:
    """The frame and its id's name. Several columns make `unique_id`, and stay as static ones."""
    if len(names) < 2:
        return frame, next(iter(names), None)
    names = [frames.require_column(frame, name, "id") for name in names]
    joined = frame.drop(columns=ID, errors="ignore") if ID in names else frame.copy(deep=False)
    if ID in joined:
        raise WavetsError(f"The column {ID!r} is no part of the id, so it needs another name.")
    joined.insert(0, ID, frames.joined_ids(frame[names]))
    return joined, ID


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
    spellings = collections.defaultdict(list)
    for id in ids.dropna().unique().tolist():
        plain = unicodedata.normalize("NFKC", str(id)).casefold().removesuffix(".")
        spellings["".join(plain.split())].append(id)
    if alike := [id for group in spellings.values() if len(group) > 1 for id in group]:
        warn(
            f"The ids {listing(alike)} differ only in letter case, spacing or a full stop, and "
            "are read as separate series. If they are the same, spell them alike."
        )
