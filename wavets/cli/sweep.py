"""`wavets sweep`, which has the flags and the output of `wavets train`."""

from wavets.cli.train import run

__all__ = ["run"]
