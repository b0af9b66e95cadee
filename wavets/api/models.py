"""The models of labels, of change points and of gaps."""

import functools
from collections.abc import Sequence
from typing import Any, Self

from wavets.api.causal import CausalModel
from wavets.api.model import Model
from wavets.detect.changes.task import Segmenting
from wavets.evaluation.forecaster import Levels
from wavets.labels.classify import Classifying, LabellingSteps
from wavets.tables.kinds import Data, keeps_kind, to_pandas


class Labeller(CausalModel):
    """A `Classifier`, a `Regressor` or a `ChangeDetector`: it labels each series or each row."""

    @keeps_kind
    def predict(self, frame: Data) -> Data:
        """Give the number, the likeliest class, or the number of each row's segment.

        Args:
            frame: the series. It needs no label column.

        Returns:
            `unique_id`, then `ds` if each step is labelled, then `prediction`.

        Examples:
            >>> classifier = wavets.fit(wavets.get_config("shapes"), waves)
            >>> classifier.predict(waves)["prediction"].tolist()[:4]
            ['slow', 'fast', 'slow', 'fast']
        """
        task: Any = self.task  # of labels, or of changes
        return self._answer(frame, task.predict)


class Regressor(Labeller, tasks=("regress",)):
    """It gives each whole series a number, by `predict`."""


class Classifier(Labeller, tasks=("classify",)):
    """It gives each whole series the probabilities of its classes."""

    @keeps_kind
    def predict_proba(self, frame: Data, *, each_step: bool = False) -> Data:
        """Give the probability of each class.

        With `model.ahead = k`, a row has what is expected k steps after its own time.

        Args:
            frame: the series. It needs no label column.
            each_step: give a whole series' probabilities after each of its rows, from the rows so
                far. They are calibrated only for series as long as those trained on.

        Returns:
            `unique_id`, then `ds` if there is a row for each step, then a column for each class.

        Examples:
            >>> classifier = wavets.fit(wavets.get_config("shapes"), waves)
            >>> classifier.predict_proba(waves).columns.tolist()
            ['unique_id', 'fast', 'slow']
        """
        task = self.task_as(Classifying, "predict_proba")
        return task.predict_proba(self.suited_to(frame), frame, each_step)

    @keeps_kind
    def contributions(self, frame: Data, *, target: Any = None, each_step: bool = False) -> Data:
        """Split the log-odds of a model with `model.additive` into parts that sum to it exactly.

        Args:
            frame: the series. It needs no label column.
            target: the class; by default the last. With over two classes, its odds are against the
                geometric mean of the others.
            each_step: as for `predict_proba`.

        Returns:
            The keys of `predict_proba`, then `variable, contribution`. Beside the features there
            are `(time so far)`, `(intercept)` and, if the recurrent network is used, `(network)`.

        Raises:
            WavetsError: if the model has no additive path.

        Examples:
            >>> config = wavets.get_config("icu_mortality:additive")
            >>> config.data.categorical = None
            >>> wavets.fit(config, waves).contributions(waves).columns.tolist()
            ['unique_id', 'variable', 'contribution']
        """
        task = self.task_as(Classifying, "contributions")
        return task.contributions(self.suited_to(frame), frame, target, each_step)

    def recalibrate(self, frame: Data) -> Self:
        """Fit a classifier's probabilities to new labelled data, such as another hospital's.

        Args:
            frame: series that the model was not trained on, with their labels.

        Returns:
            A new model, whose scores have a factor and an offset for each class (Platt's scaling).
            The threshold of an early warning is chosen anew.

        Raises:
            WavetsError: if the data does not hold two classes.

        Examples:
            >>> classifier = wavets.fit(wavets.get_config("shapes"), waves)
            >>> sorted(classifier.recalibrate(waves).params)
            ['recalibration', 'shapes']
        """
        task, table = self.task_as(Classifying, "recalibrate"), self.read(to_pandas(frame))
        return task.recalibrated(self, table, table.is_labelled)


class StepClassifier(Classifier, tasks=("label_steps",)):
    """It classifies each row from its past, and has an alarm rule."""

    @keeps_kind
    def change_points(self, frame: Data, *, threshold: float | None = None, **options: Any) -> Data:
        """Find each time that an alarm is raised or lifted, or that the regime changes.

        Args:
            frame: the series. It needs no label column.
            threshold: in place of the model's own rule, the risk that raises an alarm. The alarm is
                lifted once the risk is below half of that.
            **options: the others of `ChangeDetector.change_points` are refused.

        Returns:
            A row for each change: `unique_id, ds, from, to`.

        Raises:
            WavetsError: if `threshold` is outside 0 to 1.

        Examples:
            >>> config = wavets.get_config("shapes")
            >>> config.task = "label_steps"
            >>> wavets.fit(config, waves).change_points(waves, threshold=0.2).columns.tolist()
            ['unique_id', 'ds', 'from', 'to']
        """
        task = self.task_as(LabellingSteps, "change_points")
        question = functools.partial(task.change_points, threshold=threshold, **options)
        return self._answer(frame, question)

    @keeps_kind
    def operating_points(
        self,
        frame: Data,
        thresholds: float | Sequence[float] | None = None,
        *,
        per: str | float | None = None,
    ) -> Data:
        """What the alarms of `change_points` achieve at each threshold, counted by event.

        An event is a run of rows with the label that is warned of. It is caught if an alarm is on
        during it, or in the `alarm.tolerance` steps before it.

        Args:
            frame: series that the model was not trained on, with their labels.
            thresholds: the risks to try; by default some dozens, with the model's own.
            per: the time that false alarms are counted in, such as `"1D"` for time stamps or a
                number of the data's own units. By default it is `alarm.per`, or 1,000 steps.

        Returns:
            A row for each `threshold`. `sensitivity` is the share of the events that are caught,
            `precision` the share of the alarms that catch one, and `false_alarms` the others in
            each `per`. `lead_time` is the median time from an alarm to its event's first row.

        Raises:
            WavetsError: if the data has no event, or a threshold is outside 0 to 1.

        Examples:
            >>> config = wavets.get_config("shapes")
            >>> config.task = "label_steps"
            >>> wavets.fit(config, waves).operating_points(waves, [0.1, 0.5]).columns.tolist()
            ['threshold', 'sensitivity', 'precision', 'false_alarms', 'lead_time']
        """
        task = self.task_as(LabellingSteps, "operating_points")
        return task.operating_points(self.suited_to(frame), frame, thresholds, per)


class ChangeDetector(Labeller, tasks=("segment",)):
    """It finds where series change, with no labels and no training."""

    @keeps_kind
    def change_points(
        self, frame: Data, *, count: int | None = None, threshold: float | None = None
    ) -> Data:
        """Find where each series changes.

        Args:
            frame: the series.
            count: the number of changes to give for each series, however weak.
            threshold: the least score. Below 0.5 gives more changes, and above it fewer.

        Returns:
            A row for each change. It is `unique_id, ds, score, variable, kind`: the first time of a
            new segment, how sure the change is, from 0 to 1, the signal that shows it best, and
            `level`, `slope`, `spread` or `shape`.

        Raises:
            WavetsError: if both `count` and `threshold` are given.

        Examples:
            >>> shifted = np.random.default_rng(0).normal(size=80) + 8 * (np.arange(80) >= 50)
            >>> wavets.pretrained("segment").change_points(shifted)["ds"].tolist()
            [50]
        """
        task = self.task_as(Segmenting, "change_points")
        question = functools.partial(task.change_points, count=count, threshold=threshold)
        return self._answer(frame, question)


class Imputer(Model, tasks=("impute",)):
    """It reads a whole record in both directions, and so has no stream and no influence."""

    @keeps_kind
    def impute(self, frame: Data, level: Levels = None) -> Data:
        """Fill the gaps, from the values before and after them and from the other signals.

        Args:
            frame: the series. A time that a regular clock skips is a gap too.
            level: as for `Forecaster.forecast`.

        Returns:
            A row for each series, time and signal: `unique_id, ds, variable, value, observed`, and
            any bounds. An observed value comes back untouched, and is its own bounds.

        Examples:
            >>> config = wavets.get_config("impute")
            >>> config.train.steps = 2
            >>> wavets.fit(config, waves.drop(columns="label")).impute(waves).columns[3:].tolist()
            ['value', 'observed']
        """
        return self._answer(frame, functools.partial(self.task.output_frame, level=level))
