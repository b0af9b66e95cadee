"""What a model can be trained to do. A task is a folder here, and a line in TASKS."""

from ml_collections import ConfigDict

from wavets.detect.changes.task import Segmenting
from wavets.errors import WavetsError, require_choice
from wavets.forecast.sparse import SparseForecasting
from wavets.forecast.task import Forecasting
from wavets.impute.task import Imputing
from wavets.labels.classify import Classifying, LabellingSteps
from wavets.labels.regress import Regressing
from wavets.tables.roles import Roles
from wavets.tasks.contract import Task, Trainable

TASKS: dict[str, Task] = {
    "forecast": Forecasting(),
    "classify": Classifying(),
    "label_steps": LabellingSteps(),
    "regress": Regressing(),
    "segment": Segmenting(),
    "impute": Imputing(),
    "sparse_forecast": SparseForecasting(),
}


def get_task(name: str) -> Task:
    """The task that `config.task` names."""
    require_choice("task", name, TASKS)
    return TASKS[name]


def trainable(config: ConfigDict) -> Trainable:
    """The config's task, if it learns from data."""
    task = get_task(config.task)
    if not isinstance(task, Trainable):
        raise WavetsError(
            f"The task {config.task} learns nothing from data, so there is nothing to train or "
            f"sweep. Use wavets.pretrained({config.task!r})."
        )
    return task


def guess_task(found: Roles, default: str) -> str:
    """The name of the first task that the data looks meant for, or else `default`."""
    return next((name for name, task in TASKS.items() if task.suits(found)), default)
