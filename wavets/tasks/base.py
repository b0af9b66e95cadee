"""The contract that every task keeps, and the fitted model as a task sees it."""

import abc
import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Forecaster
from wavets.networks import Network
from wavets.sequences import Sequences
from wavets.tables import portions
from wavets.tables.roles import Survey
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tables.splits import Prepared, Split, SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks import columns, inference
from wavets.training.batches import Spans
from wavets.training.corpus import to_corpus
from wavets.training.feeder import Simulation
from wavets.training.objective import Objective
from wavets.training.steps import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from wavets.tasks.assessment import Assessment
    from wavets.tasks.attribution import AttributionTarget
    from wavets.tasks.scenes import Scene
    from wavets.tasks.streaming import StreamHandler

# What a task has measured on the data, beside the weights, under names of its own choosing.
Calibrated = dict[str, Any]
Positions = Int[np.ndarray, " series"]
WEIGHTS = Path(__file__).parents[1] / "weights"
Kind = TypeVar("Kind", bound="Fitted")


@dataclasses.dataclass(eq=False, repr=False)
class Fitted(abc.ABC):
    """What training leaves. `wavets.Model` is this with the user's methods.

    Attributes:
        config: the settings it was trained with, with nothing left open.
        schema: the columns it reads.
        scaler: the standardisation fitted on the training rows.
        params: the weights, with a leading axis of ensemble members.
        history: a row for each round of training.
        calibrated: what its task measured, such as the widths of intervals or an alarm rule.
    """

    config: ConfigDict
    schema: Schema
    scaler: Scaler
    params: Params
    history: pd.DataFrame
    calibrated: Calibrated

    @property
    @abc.abstractmethod
    def task(self) -> "Task":
        """The task that `config.task` names."""

    @functools.cached_property
    def network(self) -> Network:
        return self.task.fitted_network(self)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the attributes alone, and nothing that was derived from them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Fitted)}

    @property
    def is_open(self) -> bool:
        """Whether it has no columns yet, and takes those of each frame that it is given."""
        return not self.schema.columns(*STEP_ROLES, "static")

    def replaced(self, **changes: Any) -> Self:
        """A model like this one, but for the attributes given."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Fitted)}
        return type(self)(**fields | changes)

    def read(self, frame: pd.DataFrame) -> Table:
        """A user's frame as a table of this model's columns."""
        return Table.from_frame(frame, self.schema, self.task.read_labels)

    def at_rows(self, table: Table, rows: inference.Rows, select: inference.Select) -> np.ndarray:
        """What `select` keeps of the ensemble's output, at each of the table's sorted `rows`."""
        corpus = to_corpus(table, self.scaler)
        ahead = self.task.steps_ahead(self.config)
        return inference.at_rows(self.network, self.params, corpus, rows, select, ahead)


class Task(abc.ABC):
    """All that differs between tasks, in the order in which a model's life asks for it.

    A task has no state: what it learns goes into the model. A method that is not abstract has a
    default, and where a task may lack a feature the default is an error that says so.
    """

    # What to call in place of a method that this task lacks, for that error.
    methods: ClassVar[str]
    # The rows that one series must have for there to be anything to test.
    fewest_rows: ClassVar[int] = 1

    # Understand

    def suits(self, found: Survey) -> bool:
        """Whether data that comes with no config looks meant for this task."""
        return False

    def check(self, config: ConfigDict) -> None:
        """Refuse settings that this task cannot use, before any work is done."""
        if config.model.ahead:
            raise WavetsError(
                "model.ahead is for the task label_steps. Forecasts have model.horizon."
            )

    @abc.abstractmethod
    def understand(self, found: Survey, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        """Pick the outcome and the features, for a cell that `reads` these kinds of input."""

    @abc.abstractmethod
    def outcome_name(self, schema: Schema) -> str:
        """What is predicted, for a title."""

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        """The roles that a user should look over after training, since she did not name them."""
        return {}

    def read_labels(self, tidy: Tidy, schema: Schema) -> Float64[np.ndarray, " rows"]:
        """`Table.labels`, from data that has the column `schema.label`."""
        return np.full(len(tidy.order), np.nan)

    def split_advice(self, table: Table) -> SplitAdvice:
        """How to split the table where `config.data` leaves it open."""
        return SplitAdvice()

    def default_window(self) -> int:
        """The steps that training reads at a time, unless `train.window` says."""
        return 128

    def resolve(self, config: ConfigDict, training: Table) -> None:
        """Fill in the settings of the lag path in `config`. By default there is no such path."""
        config.model.update(season=config.model.season or 1, lags=0, joint=True)

    # Train

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        """False where the task can answer without a network, and this data could teach none."""
        return True

    def network(self, config: ConfigDict, schema: Schema) -> Network:
        """The network of a resolved config."""
        raise _learns_nothing(config)

    def fitted_network(self, model: Fitted) -> Network:
        """The network that applies `model.params`, with whatever `finish` has added to it."""
        return self.network(model.config, model.schema)

    def steps_ahead(self, config: ConfigDict) -> int:
        """For how many later steps the network reads what is known in advance."""
        return 0

    def initial_calibration(self, config: ConfigDict, training: Table) -> Calibrated:
        """What is known before training, such as the scale of the outcome."""
        return {}

    def truths(self, table: Table, calibrated: Calibrated) -> dict[str, np.ndarray]:
        """Fields with a value a row that the objective reads, and the corpus does not have yet."""
        return {}

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        """The predictions that count, of those about each series' rows `first:limit`."""
        raise _learns_nothing(config)

    def objective(self, config: ConfigDict, prepared: Prepared) -> Objective:
        """What training minimises, and what early stopping watches."""
        raise _learns_nothing(config)

    # Pretrain

    def pretraining(self, config: ConfigDict) -> tuple[Problem, Simulation]:
        """What the training loop takes in order to pretrain this task's network."""
        raise WavetsError(f"The task {config.task} has no network to pretrain.")

    def pretrained_fields(self, config: ConfigDict, weights: Params) -> dict[str, Any]:
        """All but the history of the `Fitted` that holds what `pretraining` made."""
        raise NotImplementedError("A task that pretrains must say what model that makes.")

    def pretrained_file(self) -> Path | None:
        """The shipped model that `pretraining` made, if there is one."""
        return None

    def schema_for(self, model: Fitted, frame: pd.DataFrame, like: Schema | None = None) -> Schema:
        """How an open model reads `frame`. With `like`, only the clock is worked out anew."""
        if like is None:
            some = portions.sample(frame, model.config.data.id)
            return columns.open_schema(columns.open_survey(some, model.config))
        return columns.reclocked(like, Tidy.of(frame, like))

    def bound(self, model: Kind, schema: Schema) -> Kind:
        """An open model, as an ordinary one with this schema."""
        raise NotImplementedError("A task that pretrains must say how its model takes a schema.")

    def with_season(self, model: Kind, season: Any) -> Kind:
        """`model`, told the length of the season."""
        raise self.lacks(model, "season")

    # Finish

    def calibrate(self, model: Fitted, prepared: Prepared) -> Calibrated:
        """What to add to `model.calibrated`, from the validation rows. No test row is given."""
        return {}

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        """The model as users get it, once it is calibrated. No test row is given."""
        return model

    def learns_from_validation(self, model: Fitted) -> bool:
        """Whether the finished model's network goes on to train on the validation rows too."""
        return False

    def weights(self, model: Fitted) -> Any:
        """All the arrays that its predictions depend on, but for the standardisation."""
        return model.params

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        """`calibrated` as entries for the model file's manifest, and for its arrays."""
        return {}, {}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        """The inverse of `store`, from a whole file's manifest and arrays."""
        return {}

    # Use

    @abc.abstractmethod
    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        """All that the model says of `frame`. `options` are from the flags of `wavets predict`."""

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        """A picture of `result`, which the model gave for `frame`."""
        raise self.lacks(model, "--plot")

    @abc.abstractmethod
    def scenes(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list["Scene"]:
        """Parts of `result` to explore. The model gave it for `frame`, with these `options`."""

    def forecaster(self, model: Fitted) -> Forecaster:
        """What `Model.forecast` and `Model.backtest` call."""
        raise self.lacks(model, "forecast")

    def components(
        self, model: Fitted, frame: pd.DataFrame, horizon: int | None, future: pd.DataFrame | None
    ) -> pd.DataFrame:
        """See `Model.components`."""
        raise self.lacks(model, "components")

    def predict(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        """See `Model.predict`."""
        raise self.lacks(model, "predict")

    def predict_proba(self, model: Fitted, frame: pd.DataFrame) -> pd.DataFrame:
        """See `Model.predict_proba`."""
        raise self.lacks(model, "predict_proba")

    def change_points(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        """See `Model.change_points`."""
        raise self.lacks(model, "change_points")

    def segments(self, model: Fitted, frame: pd.DataFrame, changes: pd.DataFrame) -> pd.DataFrame:
        """A row for each stretch of `frame` between the `changes` that the model found in it."""
        raise self.lacks(model, "segments")

    @abc.abstractmethod
    def predict_next(self, model: Fitted, batch: Sequences) -> Float[Array, "..."]:
        """The prediction after a batch of one series, in the user's units. JAX may trace it."""

    @abc.abstractmethod
    def stream_handler(self, model: Fitted, **options: Any) -> "StreamHandler":
        """What a stream computes and returns. `options` are those given to `Model.stream`."""

    @abc.abstractmethod
    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> "AttributionTarget":
        """The one output that influence explains. The arguments are those of `Model.influence`."""

    # Judge

    def split_for_evaluation(
        self, model: Fitted, table: Table, config: ConfigDict, start: int | None
    ) -> Split:
        """Which rows of new data to test a saved model on. By default, all of them."""
        self.refuse_options(model, {"--start": start})
        return Split(np.zeros_like(table.lengths), np.zeros_like(table.lengths))

    @abc.abstractmethod
    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> "Assessment":
        """Score the model on the test rows.

        Args:
            model: the model.
            prepared: the data. Baselines train on all its rows but the test rows.
            config: whose `report` settings to follow.
            horizon: how far ahead to test, for a task that looks ahead.
            baselines: whether to score the task's baselines too.
        """

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        """What to try, for a model that has lost to a baseline."""
        return None

    def lacks(self, model: Fitted, feature: str) -> WavetsError:
        """The error for asking `model` for a `feature` that only other tasks have."""
        return WavetsError(
            f"This model's task is {model.config.task}, which has no {feature}. Use {self.methods}."
        )

    def refuse_options(self, model: Fitted, options: dict[str, Any]) -> None:
        """Raise if any of `options`, none of which this task takes, was given a value."""
        if given := [name for name, value in options.items() if value is not None]:
            raise self.lacks(model, " or ".join(given))

    def own_options(self, model: Fitted, options: dict[str, Any], *names: str) -> dict[str, Any]:
        """The options called `names`, None where absent. Any other with a value is refused."""
        self.refuse_options(model, {name: options[name] for name in options if name not in names})
        return {name: options.get(name) for name in names}


def _learns_nothing(config: ConfigDict) -> WavetsError:
    return WavetsError(
        f"The task {config.task} learns nothing from data, so there is nothing to train or sweep. "
        f"Use wavets.pretrained({config.task!r})."
    )
