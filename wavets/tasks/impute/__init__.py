"""Fill the gaps of a record, from its past, its future and its other signals."""

from wavets.tasks.impute.task import Imputing

__all__ = ["Imputing"]
