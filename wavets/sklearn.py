"""A classifier and a regressor of whole series, for scikit-learn's pipelines and searches."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float64
from ml_collections import ConfigDict
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from wavets.api.fitting import fit
from wavets.config import complete, get_config, set_value
from wavets.errors import WavetsError
from wavets.tables.frames import ID, LABEL, TIME
from wavets.tasks.driver import BLOCK_SERIES

__all__ = ["WaveletClassifier", "WaveletRegressor"]

Series = Float64[np.ndarray, "signals time"]
# JAX takes a seed as a signed 32-bit number, and scikit-learn as an unsigned one.
LARGEST_SEED = 2**31 - 1
ALLOWED = {"dtype": np.float64, "ensure_all_finite": "allow-nan", "allow_nd": True}


class WaveletEstimator(BaseEstimator, abc.ABC):
    """A `WaveletClassifier` or a `WaveletRegressor`."""

    _task_settings: ClassVar[Mapping[str, Any]]

    def __init__(
        self,
        config: str | ConfigDict = "shapes",
        *,
        settings: Mapping[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.config = config
        self.settings = settings
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from labelled series.

        Args:
            X: the series.
            y: the class or the number of each.

        Returns:
            The estimator itself.

        Raises:
            ValueError: if `X` or `y` is malformed, or there is only one class.

        Examples:
            >>> X, y = np.sin(np.outer([0.2, 1.1] * 6, np.arange(32))), ["slow", "fast"] * 6
            >>> WaveletClassifier().fit(X, y).classes_.tolist()
            ['fast', 'slow']
        """
        y = validate_data(self, y=y)  # which forgets the feature names of an earlier fit
        series, labels = self._series(X, is_training=True), self._labels(y)
        check_consistent_length(series, labels)
        is_named = isinstance(self.config, str)
        config = get_config(self.config) if is_named else complete(self.config)
        frame = _frame(series)
        seed = self.random_state
        if not isinstance(seed, int | np.integer) or seed > LARGEST_SEED:
            seed = check_random_state(seed).randint(LARGEST_SEED)
        own = {**self._task_settings, "seed": seed, "train.progress": False}
        own["data.dense"] = tuple(frame.columns.drop([ID, TIME]))
        for key, value in (own | dict(self.settings or {})).items():
            set_value(config, key, value)
        self.model_ = fit(config, frame.assign(**{LABEL: labels[frame[ID]]}))
        self.n_signals_ = len(series[0])
        return self

    @abc.abstractmethod
    def _labels(self, y: np.ndarray) -> np.ndarray:
        """The label column's value for each series."""

    def _series(self, X: Any, is_training: bool = False) -> list[Series]:
        """Each series of `X`, checked."""
        if _is_list_of_series(X):
            series = [np.atleast_2d(check_array(x, ensure_2d=False, **ALLOWED)) for x in X]
            if is_training:
                self.__dict__.pop("n_features_in_", None)
        else:
            whole = validate_data(self, X, reset=is_training, **ALLOWED)
            series = [np.atleast_2d(x) for x in whole]
        signals = len(series[0]) if is_training else self.n_signals_
        for number, x in enumerate(series):
            if x.ndim != 2 or len(x) != signals or not x.size:
                raise WavetsError(
                    f"Series {number} has the shape {x.shape}, but must be [signal, time] with "
                    f"{signals} signals."
                )
        return series

    def _outputs(self, X: Any) -> Float64[np.ndarray, "series outputs"]:
        check_is_fitted(self, "model_")
        series = self._series(X)
        # A few series would go through a smaller program than many do, which rounds differently.
        fillers = [series[0][:, :1]] * max(BLOCK_SERIES[-2] + 1 - len(series), 0)
        outputs = self.model_.task.output_frame(self.model_, _frame(series + fillers))
        return outputs.drop(columns=ID).to_numpy()[: len(series)]


class WaveletClassifier(ClassifierMixin, WaveletEstimator):
    """Gives each series a class.

    `X` is `[series, time]`, `[series, signal, time]`, or a list of arrays of unequal length, each
    `[time]` or `[signal, time]`. NaN is missing.

    Args:
        config: a config, or the name of one.
        settings: changes to it by dotted key, such as `{"model.spacings": (1, 2, 4)}`.
        random_state: the seed.

    Attributes:
        classes_: the labels, sorted.
        model_: the fitted `wavets.Model`, whose columns are `signal_0` and so on.

    Examples:
        >>> X = np.sin(np.outer([0.2, 0.25, 0.3, 1.0, 1.1, 1.2] * 2, np.arange(32)))
        >>> y = ["slow"] * 3 + ["fast"] * 3
        >>> WaveletClassifier().fit(X, y * 2).predict(X[2:4]).tolist()
        ['slow', 'fast']
    """

    _task_settings: ClassVar = {"task": "classify", "data.categorical": (LABEL,)}

    def _labels(self, y: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise WavetsError(f"y has only one class, {self.classes_[0]}.")
        return codes

    def predict_proba(self, X: Any) -> Float64[np.ndarray, "series classes"]:
        """The probability of each class.

        Args:
            X: the series.

        Returns:
            A row for each series, and a column for each of `classes_`.

        Raises:
            ValueError: if it is not fitted, or `X` is unlike the training series.

        Examples:
            >>> X, y = np.sin(np.outer([0.2, 1.1] * 6, np.arange(32))), ["slow", "fast"] * 6
            >>> WaveletClassifier().fit(X, y).predict_proba(X).shape
            (12, 2)
        """
        shares = self._outputs(X)
        return shares[:, np.argsort(np.array(self.model_.schema.classes, int))]

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class.

        Args:
            X: the series.

        Returns:
            One of `classes_` for each series.

        Raises:
            ValueError: as for `predict_proba`.

        Examples:
            >>> X, y = np.sin(np.outer([0.2, 1.1] * 6, np.arange(32))), ["slow", "fast"] * 6
            >>> WaveletClassifier().fit(X, y).predict(X)[:2].tolist()
            ['slow', 'fast']
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class WaveletRegressor(RegressorMixin, WaveletEstimator):
    """Gives each series a number. `X` is as for `WaveletClassifier`.

    Args:
        config: a config, or the name of one.
        settings: changes to it by dotted key.
        random_state: the seed.

    Attributes:
        model_: the fitted `wavets.Model`.

    Examples:
        >>> rates = np.linspace(0.2, 1.2, 12)
        >>> X = np.sin(np.outer(rates, np.arange(32)))
        >>> WaveletRegressor().fit(X, rates).score(X, rates) > 0.9
        True
    """

    _task_settings: ClassVar = {"task": "regress"}

    def _labels(self, y: np.ndarray) -> np.ndarray:
        return check_array(y, ensure_2d=False, dtype=float, ensure_min_samples=2, input_name="y")

    def predict(self, X: Any) -> Float64[np.ndarray, " series"]:
        """The number of each series.

        Args:
            X: the series.

        Returns:
            The predictions, in the unit of `y`.

        Raises:
            ValueError: if it is not fitted, or `X` is unlike the training series.

        Examples:
            >>> X, y = np.sin(np.outer([0.2, 1.1] * 6, np.arange(32))), [0.2, 1.1] * 6
            >>> WaveletRegressor().fit(X, y).predict(X)[:2].round(1).tolist()
            [0.2, 1.1]
        """
        return self._outputs(X)[:, 0]


def _is_list_of_series(X: Any) -> bool:
    """Lists of lists of one length are a plain table, as everywhere in scikit-learn."""
    is_nested = isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1
    if not (is_nested or isinstance(X, Sequence)) or not len(X):
        return False
    if any(np.ndim(x) == 0 for x in X):
        return False
    return len({np.shape(x) for x in X}) > 1 or isinstance(X[0], np.ndarray)


def _frame(series: list[Series]) -> pd.DataFrame:
    lengths = [x.shape[1] for x in series]
    keys = {
        ID: np.arange(len(series)).repeat(lengths),
        TIME: np.concatenate([np.arange(length) for length in lengths]),
    }
    return pd.DataFrame(np.hstack(series).T).add_prefix("signal_").assign(**keys)
