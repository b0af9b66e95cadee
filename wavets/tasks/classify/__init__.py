"""Give each whole series one of a few classes."""

from wavets.tasks.classify.task import Classifying

__all__ = ["Classifying"]
