"""Which column of a frame plays which role. A saved model keeps it."""

import dataclasses
import functools
import itertools
from typing import Any

import pandas as pd

from wavets.errors import WavetsError, listing
from wavets.tables import frames
from wavets.tables.clock import Clock
from wavets.tables.kinds import UNNAMED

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

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Schema":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        fields = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        fields["categories"] = {name: tuple(v) for name, v in fields["categories"].items()}
        fields["clock"] = Clock(**fields["clock"])
        # Release 0.1.0 did not store this: it held wherever there were targets.
        fields.setdefault("times_ahead", bool(fields["targets"]))
        return cls(**fields)

    def columns(self, *roles: str) -> list[str]:
        return [column for role in roles for column in getattr(self, role)]

    def features(self, *roles: str) -> list[str]:
        """Like `columns`, with a categorical column as `name=value` for each of its values."""
        return [
            feature
            for name in self.columns(*roles)
            for feature in ([f"{name}={v}" for v in self.categories.get(name, ())] or [name])
        ]

    def place(self, *roles: str) -> slice:
        """Where these neighbouring roles lie among a Table's columns."""
        return slice(self._places[roles[0]].start, self._places[roles[-1]].stop)

    @functools.cached_property
    def _places(self) -> dict[str, range]:
        edges = [0, *itertools.accumulate(len(self.features(role)) for role in STEP_ROLES)]
        return {
            role: range(*ends)
            for role, ends in zip(STEP_ROLES, itertools.pairwise(edges), strict=True)
        }

    def untimed(self) -> "Schema":
        """For rows that have no times, and are one step apart."""
        return dataclasses.replace(self, time=None, clock=Clock(), resolution=None)

    def tidy(self, data: pd.DataFrame | pd.Series) -> pd.DataFrame:
        """The data as a wide frame with this schema's names, or an error naming what it lacks."""
        frame = self._named(frames.as_frame(data))
        id = frames.find_id(frame, self.id if self.id in frame else None)
        id = None if id in self.columns(*STEP_ROLES, "static") else id
        time = frames.find_column(frame, self.time, frames.TIME_NAMES) if self.time else None
        keys = {old: new for old, new in ((id, frames.ID), (time, frames.TIME)) if old}
        frame = frame.drop(
            columns=[new for old, new in keys.items() if old != new], errors="ignore"
        )
        frame = frame.rename(columns=keys)
        needed = self.columns(*STEP_ROLES, "static")
        needed += [self.prediction_time] if isinstance(self.prediction_time, str) else []
        if self.variable and self.value and self.variable in frame and self.value in frame:
            frame = frames.widen(frame, list(keys.values()), self.variable, self.value)
            # An event log says that a variable was never measured by not naming it.
            unmeasured = [
                name for name in self.columns("dense", "sparse", "static") if name not in frame
            ]
            frame = frame.reindex(columns=[*frame.columns, *unmeasured])
        found = {name: frames.match_column(frame, name) for name in [*needed, self.label or ""]}
        if absent := [name for name in needed if found[name] is None]:
            raise WavetsError(
                f"The data has no column {listing(absent)}. Its columns are "
                f"{listing(frame.columns)}."
            )
        return frame.rename(columns={column: name for name, column in found.items() if column})

    def _named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns of an array stand for the measured ones, in order, one step apart."""
        given, measured = frame.attrs.get(UNNAMED), self.columns("targets", "dense", "sparse")
        if given is None or not set(given) <= set(frame.columns):
            return frame
        if len(given) == len(measured):
            frame = frame.rename(columns=dict(zip(given, measured, strict=True)))
        if self.time and frames.find_column(frame, None, frames.TIME_NAMES) is None:
            frame = frame.assign(**{self.time: range(len(frame))})
        elif self.time and self.time not in frame:
            frame = frame.rename(columns={frames.TIME: self.time})
        return frame

    def describe(self) -> dict[str, str]:
        """The roles in use, for people."""
        roles = {"id": self.id, "time": self.time, "label": self.label}
        shown = {role: repr(name) for role, name in roles.items() if name}
        seldom_measured = [name for name in self.sparse if name not in self.changing]
        lists = {role: getattr(self, role) for role in (*STEP_ROLES, "static") if role != "sparse"}
        lists |= {
            "sparse, seldom measured": seldom_measured,
            "sparse, seldom changing": self.changing,
        }
        lists |= {"classes": self.classes, "calendar": self.calendar}
        shown |= {role: listing(names, 60) for role, names in lists.items() if names}
        return shown | {"step": str(self.clock)}
