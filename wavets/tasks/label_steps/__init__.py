"""Give each step a class from its past, and report where the class changes."""

from wavets.tasks.label_steps.task import LabellingSteps

__all__ = ["LabellingSteps"]
