import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wavets.datasets import simulator
from wavets.datasets.simulator import parts
from wavets.forecast.pretrained import pretraining


@pytest.mark.parametrize("pace", simulator.SHARES)
@given(seed=st.integers(0, 2**32), length=st.integers(8, 600))
def test_series_is_finite_and_depends_on_the_seed_alone(pace, seed, length):
    first, again = (simulator.simulate(np.random.default_rng(seed), length, pace) for _ in "ab")
    np.testing.assert_array_equal(first.values, again.values)
    assert first.values.shape == (length,) and np.isfinite(first.values[0])
    assert not np.isinf(first.values).any()


def test_wander_and_swing_have_the_spread_and_memory_asked_for():
    rng = np.random.default_rng(0)
    slow, cycle = parts.wander(rng, 200_000, 10), parts.swing(rng, 200_000, 20, 2)
    assert slow.std() == pytest.approx(1, abs=0.03) == cycle.std()
    assert np.corrcoef(slow[10:], slow[:-10])[0, 1] == pytest.approx(np.exp(-1), abs=0.02)
    correlations = [np.corrcoef(cycle[lag:], cycle[:-lag])[0, 1] for lag in range(10, 31)]
    assert 10 + np.argmax(correlations) == 20


def test_season_without_drift_repeats():
    values = parts.season(np.random.default_rng(0), 60, 12, 1.0, 0.0)
    np.testing.assert_allclose(values[12:], values[:-12], atol=1e-9)
    assert values[:12].std() == pytest.approx(1)


def test_each_outcome_is_the_value_at_the_distance_told():
    corpus, windows = pretraining.simulate_round(12, np.random.default_rng(0), 2)
    fields, checked = corpus.fields, 0
    for spans in windows:
        for series, length in zip(spans.series.ravel(), spans.limit.ravel(), strict=True):
            rows = corpus.first_row[series] + np.arange(length)
            later = rows + fields["known"][rows, 2].astype(int)
            inside = later <= rows[-1]
            assert (later > rows).all()
            np.testing.assert_array_equal(
                fields["outcome"][rows[inside]], fields["dense"][later[inside]]
            )
            checked += inside.sum()
    assert checked > 1000
    other, _ = pretraining.simulate_round(12, np.random.default_rng(1), 2)
    assert other.fields["dense"].shape == fields["dense"].shape
