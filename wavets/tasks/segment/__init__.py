"""Find where series change, with no labels: in whole series, and as rows arrive."""

from wavets.tasks.segment.task import Segmenting

__all__ = ["Segmenting"]
