"""What users hold: a model, how it is fitted and saved, its influence and its streams."""

from wavets.model.fitting import fit
from wavets.model.model import Model, load, pretrained

__all__ = ["Model", "fit", "load", "pretrained"]
