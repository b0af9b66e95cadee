"""What a model can be trained to do. A task is a folder here, and a line in TASKS."""

from wavets.errors import require_choice
from wavets.tables.roles import Survey
from wavets.tasks import classify, forecast, label_steps, regress, segment
from wavets.tasks.base import Task

TASKS: dict[str, Task] = {
    "forecast": forecast.Forecasting(),
    "classify": classify.Classifying(),
    "label_steps": label_steps.LabellingSteps(),
    "regress": regress.Regressing(),
    "segment": segment.Segmenting(),
}


def get_task(name: str) -> Task:
    """The task that `config.task` names."""
    require_choice("task", name, TASKS)
    return TASKS[name]


def guess_task(found: Survey, default: str) -> str:
    """The name of the first task that the data looks meant for, or else `default`."""
    return next((name for name, task in TASKS.items() if task.suits(found)), default)
