"""Which column of a frame plays which role. A saved model keeps it."""

import dataclasses
import functools
import itertools
from typing import Any

from wavets.errors import listing
from wavets.tables.clock import Clock

# The roles with a value at each step, in the order of a Table's columns.
STEP_ROLES = ("targets", "dense", "sparse", "known", "delta", "static_delta")
Names = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Schema:
    """Columns go by the user's own names. docs/data.md describes each role.

    Attributes:
        variable: with `value`, the columns of an event log.
        changing: the sparse columns that are seldom changing, not seldom measured.
        categories: the values of each categorical column, which becomes an indicator for each.
        classes: the values of the label, if it is a class and not a number.
        labels_steps: whether the label belongs to each step, not to the series.
        fills_gaps: whether skipped time steps become rows of missing values.
        times_steps: whether the time since the row before is a feature.
        times_ahead: whether that time is also known in advance, for the rows to come.
        calendar: the cycles, of day, week and year, whose phase is a feature.
        in_context: whether a forecast learns its covariates' effects from each series' own past.
        holidays: the country whose holidays are such covariates.
        related: whether the series learn from one another too.
        is_cohort: whether the series are records of one population, so that a target has a value to
            expect even in a series that never measured it.
        sparse_targets: those of a cohort that the cell reads as sparse features.
        step_ahead: the time between forecasts, if the user chose another than the clock's.
        na_values: the user's own marks for a missing value. False keeps even the usual ones.
    """

    id: str | None = None
    time: str | None = None
    variable: str | None = None
    value: str | None = None
    targets: Names = ()
    dense: Names = ()
    sparse: Names = ()
    changing: Names = ()
    known: Names = ()
    delta: Names = ()
    static: Names = ()
    static_delta: Names = ()
    categories: dict[str, tuple] = dataclasses.field(default_factory=dict)
    label: str | None = None
    classes: tuple = ()
    labels_steps: bool = False
    prediction_time: str | float | None = None
    time_left: bool = False
    resolution: str | float | None = None
    repeats: str = "auto"
    clock: Clock = dataclasses.field(default_factory=Clock)
    fills_gaps: bool = False
    times_steps: bool = False
    times_ahead: bool = False
    calendar: Names = ()
    in_context: bool = False
    holidays: str | None = None
    related: bool = False
    is_cohort: bool = False
    sparse_targets: Names = ()
    step_ahead: str | float | None = None
    na_values: tuple | bool = ()

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Schema":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        fields = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        fields["categories"] = {name: tuple(v) for name, v in fields["categories"].items()}
        fields["clock"] = Clock(**fields["clock"])
        return cls(**fields)

    def columns(self, *roles: str) -> list[str]:
        return [column for role in roles for column in getattr(self, role)]

    def needed_columns(self) -> list[str]:
        """Those that new data must have, beside its keys."""
        deadline = [self.prediction_time] if isinstance(self.prediction_time, str) else []
        return self.columns(*STEP_ROLES, "static") + deadline

    def measured_numbers(self) -> list[str]:
        """The columns that are measured again and again, and are not categorical."""
        measured = self.columns("targets", "dense", "sparse")
        return [name for name in measured if not self.categories.get(name)]

    def features(self, *roles: str) -> list[str]:
        """Like `columns`, with a categorical column as `name=value` for each of its values."""
        return [
            feature
            for name in self.columns(*roles)
            for feature in ([f"{name}={v}" for v in self.categories.get(name, ())] or [name])
        ]

    def place(self, *roles: str) -> slice:
        """Where these neighbouring roles lie among a Table's columns."""
        first, last = STEP_ROLES.index(roles[0]), STEP_ROLES.index(roles[-1])
        return slice(self._edges[first], self._edges[last + 1])

    @functools.cached_property
    def _edges(self) -> list[int]:
        return [0, *itertools.accumulate(len(self.features(role)) for role in STEP_ROLES)]

    @property
    def has_own_steps(self) -> bool:
        """Whether each series is foreseen from its own past, and so is read at its own step."""
        return bool(self.targets) and not self.is_cohort

    @property
    def sums_bins(self) -> bool:
        """Whether the targets are the totals of bins of time, so that one without rows holds 0."""
        return self.repeats == "sum" and self.resolution is not None and self.has_own_steps

    @property
    def merges_repeats(self) -> bool:
        """Whether rows of one time are expected, so that a stream does not refuse them."""
        return bool(self.resolution is not None or self.repeats in ("mean", "sum") or self.variable)

    def untimed(self) -> "Schema":
        """For rows that have no times, and are one step apart."""
        return dataclasses.replace(self, time=None, clock=Clock(), resolution=None)

    def describe(self) -> dict[str, str]:
        """The roles in use, for people."""
        roles = {"id": self.id, "time": self.time, "label": self.label}
        shown = {role: repr(name) for role, name in roles.items() if name}
        lists = {role: getattr(self, role) for role in (*STEP_ROLES, "static") if role != "sparse"}
        lists["sparse, seldom measured"] = [n for n in self.sparse if n not in self.changing]
        lists["sparse, seldom changing"] = self.changing
        lists |= {"classes": self.classes, "calendar": self.calendar}
        shown |= {role: listing(names, 60) for role, names in lists.items() if names}
        return shown | {"step": str(self.clock)}
