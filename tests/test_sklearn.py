import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from wavets.sklearn import WaveletClassifier, WaveletRegressor

SMALL = {"model.spacings": (1,)}


def tones(count=48, length=30, seed=0):
    """Two signals, of which the second has a rate that is the label."""
    rng = np.random.default_rng(seed)
    rates = rng.permutation(np.linspace(0.3, 1.5, count))
    values = 0.1 * rng.normal(size=(count, 2, length))
    values[:, 1] += np.sin(np.outer(rates, np.arange(length)))
    return values, rates


@parametrize_with_checks([WaveletClassifier(settings=SMALL), WaveletRegressor(settings=SMALL)])
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_pipeline_search_and_pickle():
    values, rates = tones()
    names = np.where(rates > 0.9, "quick", "slow")
    pipeline = make_pipeline(FunctionTransformer(np.negative), WaveletClassifier())
    grid = {"waveletclassifier__settings": [SMALL, SMALL | {"seed": 1}]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(values, names)
    assert search.best_score_ > 0.8 and search.classes_.tolist() == ["quick", "slow"]
    copy = pickle.loads(pickle.dumps(search.best_estimator_))
    np.testing.assert_array_equal(copy.predict_proba(values), search.predict_proba(values))


def test_lists_of_unequal_length_keep_their_order():
    values, rates = tones()
    series = [x[:, : 20 + number % 11] for number, x in enumerate(values)]
    regressor = WaveletRegressor(settings=SMALL)
    assert cross_val_score(regressor, series, rates, cv=2, error_score="raise").min() > 0.7
    fitted = clone(regressor).fit(series, rates)
    np.testing.assert_allclose(fitted.predict(series[::-1]), fitted.predict(series)[::-1], 1e-4)
    with pytest.raises(ValueError, match=r"Series 0 has the shape \(1, 20\)"):
        fitted.predict([series[0][0]])


def test_many_classes_keep_their_columns():
    labels = np.arange(12).repeat(3)
    values = labels[:, None] + 0.05 * np.random.default_rng(0).normal(size=(36, 10))
    assert WaveletClassifier(settings=SMALL).fit(values, labels).score(values, labels) > 0.9


def test_the_largest_seed_of_scikit_learn():
    X = np.sin(np.outer([0.2, 1.1] * 6, np.arange(32)))
    fitted = WaveletClassifier(settings=SMALL, random_state=2**32 - 1).fit(X, [0, 1] * 6)
    assert fitted.predict(X[:2]).tolist() == [0, 1]
