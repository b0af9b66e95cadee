"""A model as a task sees it."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.errors import NotForThisModel
from wavets.networks import RecurrentNetwork
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import Ensemble, Select
from wavets.training.corpus import to_corpus

if TYPE_CHECKING:
    from wavets.forecast.pretrained.settings import Settings
    from wavets.tasks.contract import Task

# What a task has measured on the data, beside the weights, under names of its own choosing.
Calibrated = dict[str, Any]
Positions = Int[np.ndarray, " series"]
Able = TypeVar("Able")
Kind = TypeVar("Kind", bound="Fitted")
# The entries of `params` that the training loop did not fit, and that have no axis of members.
PRETRAINED, LINEAR_EFFECTS = "pretrained", "linear_effects"


@dataclasses.dataclass(eq=False, repr=False)
class Fitted(abc.ABC):
    """What training or pretraining leaves. `wavets.Model` is this with the user's methods.

    Attributes:
        config: the settings it was trained with, with nothing left open.
        schema: the columns it reads.
        scaler: the standardisation fitted on the training rows.
        params: all its weights. Those of a pretrained network are under `pretrained`. Those that
            `fit` trained have a leading axis of ensemble members.
        history: a row for each round of training.
        calibrated: what was measured after training, such as the widths of intervals.
        architecture: the settings of the pretrained forecaster, if it has one.
        was_open: whether its columns and clock are only those of a frame that it was given.
    """

    config: ConfigDict
    schema: Schema
    scaler: Scaler
    params: Params
    history: pd.DataFrame
    calibrated: Calibrated = dataclasses.field(default_factory=dict)
    architecture: "Settings | None" = None
    was_open: bool = False

    @property
    @abc.abstractmethod
    def task(self) -> "Task":
        """What it does, as `config.task` names it."""

    @functools.cached_property
    def network(self) -> RecurrentNetwork:
        """The network that applies `trained_params`."""
        return self.task.fitted_network(self)

    def read(self, frame: pd.DataFrame) -> Table:
        """A user's frame as arrays of this model's columns: its series end to end, in time."""
        return Table.from_frame(frame, self.schema, self.task.read_labels)

    def lacks(self, feature: str) -> NotForThisModel:
        """The error for asking it for a `feature` that only other tasks have."""
        return NotForThisModel(
            f"This model's task is {self.config.task}, which has no {feature}. Use "
            f"{self.task.methods}."
        )

    def task_as(self, kind: Callable[..., Able], feature: str) -> Able:
        """Its task, if that is of this `kind`; or else the error that it has no `feature`."""
        task: Any = self.task
        if kind not in type(task).__mro__:
            raise self.lacks(feature)
        return task

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the attributes alone, and nothing that was derived from them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Fitted)}

    @property
    def is_open(self) -> bool:
        """Whether it has no columns yet, and takes those of each frame that it is given."""
        return not self.schema.columns(*STEP_ROLES, "static")

    @property
    def learns_in_context(self) -> bool:
        """Whether it learns its covariates' effects from each series that it is given."""
        return self.schema.in_context and PRETRAINED in self.params

    @property
    def outcome(self) -> str:
        """What it predicts, for a title."""
        return ", ".join(self.schema.targets) or str(self.schema.label)

    @property
    def trained_params(self) -> Params:
        """The part of `params` that `fit` trained. It is empty for a pretrained model."""
        return {k: v for k, v in self.params.items() if k not in (PRETRAINED, LINEAR_EFFECTS)}

    def replaced(self, **changes: Any) -> Self:
        """A model like this one, but for the attributes given, such as `params`."""
        return type(self)(**self.__getstate__() | changes)

    def at_rows(self, table: Table, rows: driver.Rows, select: Select) -> np.ndarray:
        """What `select` keeps of the ensemble's output, at each of the table's sorted `rows`."""
        corpus = to_corpus(table, self.scaler)
        return driver.at_rows(Ensemble(self.network, select), self.trained_params, corpus, rows)

    def own_options(self, options: dict[str, Any], *names: str) -> dict[str, Any]:
        """The options called `names`, None where absent. Any other with a value is refused."""
        if others := [k for k, v in options.items() if v is not None and k not in names]:
            raise self.lacks(" or ".join(others))
        return {name: options.get(name) for name in names}
