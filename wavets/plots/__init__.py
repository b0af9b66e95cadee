"""Figures. A function with an `axes` argument draws there, or on new axes, and returns them."""

from wavets.plots.classes import (
    plot_calibration,
    plot_confusion,
    plot_precision_recall,
    plot_regimes,
    plot_roc,
    plot_segments,
)
from wavets.plots.explanations import (
    animate_influence,
    plot_influence,
    plot_influence_by_level,
    plot_influence_grid,
    plot_influence_map,
    plot_motifs,
    plot_reach,
)
from wavets.plots.forecasts import plot_backtest, plot_forecast
from wavets.plots.history import plot_boundaries, plot_curves, plot_history
from wavets.plots.scalograms import plot_dwt, plot_sdwt, plot_stability, plot_swt

__all__ = [
    "animate_influence",
    "plot_backtest",
    "plot_boundaries",
    "plot_calibration",
    "plot_confusion",
    "plot_curves",
    "plot_dwt",
    "plot_forecast",
    "plot_history",
    "plot_influence",
    "plot_influence_by_level",
    "plot_influence_grid",
    "plot_influence_map",
    "plot_motifs",
    "plot_precision_recall",
    "plot_reach",
    "plot_regimes",
    "plot_roc",
    "plot_sdwt",
    "plot_segments",
    "plot_stability",
    "plot_swt",
]
