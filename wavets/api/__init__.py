"""What users hold: a model, and how it is fitted, saved and loaded."""

from wavets.api.forecaster import Forecaster
from wavets.api.model import Model, load, pretrained
from wavets.api.models import ChangeDetector, Classifier, Imputer, Regressor, StepClassifier

__all__ = [
    "ChangeDetector",
    "Classifier",
    "Forecaster",
    "Imputer",
    "Model",
    "Regressor",
    "StepClassifier",
    "load",
    "pretrained",
]
