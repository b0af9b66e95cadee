"""See that the training rows have every class, and warn of what only later rows show."""

import numpy as np
from jaxtyping import Bool, Float64, Int

from wavets.errors import listing, warn
from wavets.tables.table import Table

PerSeries = Int[np.ndarray, " series"]


def sparing_classes(
    wanted: Int[np.ndarray, " wanted"], table: Table, ranks: PerSeries, stop: PerSeries
) -> Int[np.ndarray, " chosen"]:
    """The groups to validate on, with the nearest other for any that training cannot spare.

    Args:
        wanted: the ranks of the groups that were picked.
        table: the rows.
        ranks: that of each series' group.
        stop: where each series' test rows begin.
    """
    rows = _has_class(table) & _before(table, stop)
    held = np.zeros((ranks.max() + 1, len(table.schema.classes)), bool)
    held[ranks[table.series[rows]], table.class_codes[rows]] = True
    holders = held.sum(axis=0)
    is_free = held.sum(axis=1) > 0
    is_free[wanted] = False
    chosen = []
    for rank in wanted:
        if (holders[held[rank]] < 2).any():
            spare = np.flatnonzero(is_free & ~held[:, holders < 2].any(axis=1))
            if not len(spare):
                continue
            rank = spare[np.abs(spare - rank).argmin()]
            is_free[rank] = False
        holders -= held[rank]
        chosen.append(rank)
    return np.array(chosen) if chosen else wanted


def past_late_classes(table: Table, train_stop: PerSeries, stop: PerSeries) -> PerSeries:
    """`train_stop`, moved on through half the rows of any class that only validation has."""
    is_validated = _before(table, stop) & ~_before(table, train_stop)
    later = train_stop.copy()
    for code in _unlearned_classes(table, train_stop, stop):
        rows = np.flatnonzero(is_validated & (table.class_codes == code))
        series = table.series[rows[0]]
        positions = table.position[rows[table.series[rows] == series]]
        halfway = positions[(len(positions) - 1) // 2] + 1
        if halfway < stop[series]:
            later[series] = max(later[series], halfway)
    return later


def warn_of_unlearned(table: Table, train_stop: PerSeries, stop: PerSeries) -> None:
    """Of the classes and the features about which the training rows teach nothing."""
    schema = table.schema
    advice = "Give more data, or keep less of it back."
    if len(codes := _unlearned_classes(table, train_stop, stop)):
        classes = listing([schema.classes[code] for code in codes])
        warn(f"Only validation rows have the class {classes}, so it is not learned. {advice}")
    roles, is_trained = ("dense", "sparse", "known"), _before(table, train_stop)
    columns = zip(schema.features(*roles), table.values[:, schema.place(*roles)].T, strict=True)
    late = [name for name, values in columns if _varies(values) and not _varies(values[is_trained])]
    if late:
        warn(
            f"{listing(late)} does not vary in the rows used for training, so its later values "
            f"have no effect. {advice}"
        )


def _has_class(table: Table) -> Bool[np.ndarray, " rows"]:
    """False throughout where the labels are numbers."""
    return np.isin(table.labels, np.arange(len(table.schema.classes)))


def _before(table: Table, stop: PerSeries) -> Bool[np.ndarray, " rows"]:
    return table.position < stop[table.series]


def _unlearned_classes(
    table: Table, train_stop: PerSeries, stop: PerSeries
) -> Int[np.ndarray, " classes"]:
    codes = table.class_codes
    return np.setdiff1d(
        codes[_has_class(table) & _before(table, stop)], codes[_before(table, train_stop)]
    )


def _varies(values: Float64[np.ndarray, " rows"]) -> bool:
    return bool(np.fmin.reduce(values, initial=np.nan) < np.fmax.reduce(values, initial=np.nan))
