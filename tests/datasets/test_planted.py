import numpy as np
import pytest

import wavets
from wavets.datasets import planted


def test_autoregression_follows_its_weights():
    y, noise = planted.autoregression({1: 0.3, 37: -0.6}, rows=200).to_numpy().T
    np.testing.assert_allclose(y[37:], 0.3 * y[36:-1] - 0.6 * y[:-37] + noise[37:], atol=1e-12)


@pytest.mark.parametrize("kind", planted.CLASS_SETS)
def test_causes_mark_what_was_planted(kind):
    frame, causes = planted.classes(kind, series=40)
    assert frame.equals(wavets.datasets.load("planted", kind=kind, series=40))
    cells = frame.melt(["unique_id", "ds", "label"]).merge(causes, validate="1:1")
    assert len(cells) == len(causes)
    sizes, is_cause = cells["value"].abs(), cells["is_cause"]
    if kind == "LowVar":
        np.testing.assert_allclose(sizes[is_cause], 1.5, atol=0.5)
        assert is_cause.groupby(cells["unique_id"]).sum().between(10, 19).all()
    else:
        assert sizes[~is_cause].max() < 1.1 and sizes[is_cause].mean() > 0.9
    has_cause = is_cause.groupby(cells["label"]).any().tolist()
    assert has_cause == [not kind.startswith("SeqComb"), True, True, True]


def test_impossible_sets_are_refused():
    with pytest.raises(wavets.WavetsError, match="LowVar"):
        planted.classes("lowvar")
    with pytest.raises(wavets.WavetsError, match="series must be"):
        planted.classes(series=0)
    with pytest.raises(wavets.WavetsError, match="lags from 1 up"):
        planted.autoregression({0: 1.0})
