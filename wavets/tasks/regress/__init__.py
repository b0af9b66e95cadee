"""Give each whole series one number, such as the length of a stay."""

from wavets.tasks.regress.task import Regressing

__all__ = ["Regressing"]
