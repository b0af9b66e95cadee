"""Scores of backtests."""

import numpy as np
import pandas as pd

from wavets.errors import WavetsError


def score_backtests(backtests: dict[str, pd.DataFrame]) -> dict[str, dict[str, float]]:
    """Each method's errors, on the same rows: those with a value that every method forecast."""
    errors = {name: (rows["forecast"] - rows["y"]).to_numpy() for name, rows in backtests.items()}
    shared = ~np.isnan(list(errors.values())).any(axis=0)
    if not shared.any():
        raise WavetsError("The test rows have no observed value to score.")
    return {name: _scores(error[shared]) for name, error in errors.items()}


def _scores(errors: np.ndarray) -> dict[str, float]:
    mse = float(np.mean(errors**2))
    return {"mse": mse, "rmse": mse**0.5, "mae": float(np.mean(np.abs(errors)))}
