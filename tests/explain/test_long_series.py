"""The shortcuts that influence takes through a series of many pieces."""

import numpy as np
import pandas as pd
import pytest

import wavets
from wavets.explain.influence import Explainer


def cycles(rows):
    """A season that only the values show, a drift, and one early value below zero."""
    rng, t = np.random.default_rng(0), np.arange(rows)
    y = 40 + 6 * np.sin(2 * np.pi * t / 17) + rng.normal(size=rows).cumsum() / 10
    return pd.DataFrame({"y": np.where(t == 3, -1, y + rng.normal(size=rows))})


@pytest.mark.slow
def test_passing_over_distant_rows_changes_no_forecast():
    frame = cycles(9000)
    model = wavets.pretrained().suited_to(frame)
    explainer = Explainer.at_ends(model, model.read(frame))
    shortened = explainer.attribution.for_series(explainer.table, explainer.seen)
    assert shortened.live_rows < len(frame) - 1000
    (answer,), _ = explainer.backward({})
    assert answer == pytest.approx(model.forecast(frame, 1)["forecast"][0], abs=1e-3)


@pytest.mark.slow
def test_matrix_over_several_pieces_holds_the_slopes_of_a_backtest(float64):
    frame, model, nudge = cycles(700), wavets.pretrained(season=17), 1e-6
    matrix = model.influence_matrix(frame).to_numpy()
    assert not np.triu(matrix, 1).any()
    for row in (100, 520):
        higher, lower = (
            model.backtest(frame.assign(y=frame["y"] + (frame.index == row) * step), 1)["forecast"]
            for step in (nudge, -nudge)
        )
        np.testing.assert_allclose(matrix[:-1, row], (higher - lower) / (2 * nudge), atol=1e-4)
