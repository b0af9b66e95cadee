import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from wavets.evaluation import smoothing
from wavets.tables.schema import Schema


@pytest.mark.parametrize("rows, is_multiplied", [(14, False), (60, False), (60, True)])
def test_smoothing_gives_statsmodels_own_forecast_and_reads_no_later_value(rows, is_multiplied):
    rng, t = np.random.default_rng(0), np.arange(rows + 10)
    level, season = 20 + t + rng.normal(size=len(t)) / 4, np.array([3, -1, -4, 0, 2])[t % 5]
    y = level * (1 + season / 10) if is_multiplied else level + 3 * season
    baseline = smoothing.Smoothing(Schema(targets=("y",)), season=5)
    forecasts = baseline.backtest(pd.DataFrame({"y": y}), horizon=7, start=rows)["forecast"]

    size = y[:rows].mean()
    fits = [
        ETSModel(y[:rows] / size, **form).fit(disp=False)
        for form in smoothing._forms(5, rows, True)
    ]
    best = min(fits, key=lambda fit: fit.aicc)
    assert best.model.seasonal == ("mul" if is_multiplied else "add")
    np.testing.assert_allclose(forecasts[:7], size * best.forecast(7), rtol=1e-6)
    np.testing.assert_allclose(forecasts[-7:], y[-7:], rtol=0.25)
