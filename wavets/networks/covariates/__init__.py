"""The effects of other columns, learned in context from the base forecaster's own past errors.

`fit` and `adjust` are pure, causal and differentiable. docs/covariates.md describes the method.
"""

from wavets.networks.covariates.regression import PROBES, Adjusted, Regression, adjust, fit
from wavets.networks.covariates.window import Window

__all__ = ["PROBES", "Adjusted", "Regression", "Window", "adjust", "fit"]
