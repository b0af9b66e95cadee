"""What every task says, and what only those say that are trainable, pretrained or causal."""

import abc
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64
from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.errors import WavetsError
from wavets.networks import RecurrentNetwork
from wavets.tables.roles import Roles
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, Split, SplitAdvice
from wavets.tables.table import Table, Tidy
from wavets.tasks import columns
from wavets.tasks.assessment import Assessment, Panel
from wavets.tasks.attribution import AttributionTarget
from wavets.tasks.fitted import Calibrated, Fitted, Kind, Positions
from wavets.tasks.streaming import StreamHandler
from wavets.training.batches import Corpus, Spans
from wavets.training.feeder import Simulation
from wavets.training.loop import Checkpoint
from wavets.training.steps import Objective, Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEIGHTS = Path(__file__).parents[1] / "weights"


class Task(abc.ABC):
    """How to read a frame, what to store, and how to judge. A task has no state."""

    # What to call in place of a method that this task lacks, for that error.
    methods: ClassVar[str]
    # The rows that one series must have for there to be anything to test.
    fewest_rows: ClassVar[int] = 1

    def suits(self, found: Roles) -> bool:
        """Whether data that comes with no config looks meant for this task."""
        return False

    def check(self, config: ConfigDict) -> None:
        """Refuse settings that this task cannot use, before any work is done."""
        if config.model.ahead:
            raise WavetsError(
                "model.ahead is for the task label_steps. Forecasts have model.horizon."
            )

    @abc.abstractmethod
    def understand(self, found: Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        """Pick the outcome and the features, for a cell that `reads` these kinds of input."""

    def read_labels(self, tidy: Tidy, schema: Schema) -> Float64[np.ndarray, " rows"]:
        """`Table.labels`, from data that has the column `schema.label`."""
        return np.full(len(tidy.order), np.nan)

    def split_advice(self, table: Table) -> SplitAdvice:
        """How to split the table where `config.data` leaves it open."""
        return SplitAdvice()

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        """`calibrated` as entries for the model file's manifest, and for its arrays."""
        return {}, {}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        """The inverse of `store`, from a whole file's manifest and arrays."""
        return {}

    def fingerprinted(self, model: Fitted) -> Any:
        """All the arrays that its predictions depend on, but for the standardisation."""
        return model.params

    def fitted_network(self, model: Fitted) -> RecurrentNetwork:
        """The network of `model.trained_params`, with whatever `finish` has added to it."""
        return model.task_as(Trainable, "trained network").network(model.config, model.schema)

    @abc.abstractmethod
    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        """All that the model says of `frame`. `options` are from the flags of `wavets predict`."""

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        """A picture of `result`, which the model gave for `frame`."""
        raise model.lacks("--plot")

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        """The roles that a user should look over after training, since she did not name them."""
        return schema.describe()

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        """What to try, for a model that has lost to a baseline."""
        return None

    def split_for_evaluation(
        self, model: Fitted, table: Table, config: ConfigDict, start: int | None
    ) -> Split:
        """Which rows of new data to test a saved model on. By default, all of them."""
        model.own_options({"--start": start})
        return Split(np.zeros_like(table.lengths), np.zeros_like(table.lengths))

    @abc.abstractmethod
    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> Assessment:
        """Score the model on the test rows, by the `report` settings of `config`.

        `horizon` is for a task that looks ahead. Any `baselines` train on all the other rows.
        """


class Phase(NamedTuple):
    """A part of a fit. `work` takes the model, the data, and a checkpoint for any training."""

    label: str
    work: Callable[[Any, Prepared, Checkpoint | None], Any]
    is_needed: Callable[[Fitted], bool] = lambda model: True


class Trainable(abc.ABC):
    """It learns from the user's data. The methods are in the order in which `fit` calls them."""

    @property
    def default_window(self) -> int:
        """The steps that training reads at a time, unless `train.window` says."""
        return 128

    def is_worth_training(self, config: ConfigDict, prepared: Prepared) -> bool:
        """False where the task can answer without a network, and this data could teach none."""
        return True

    def resolve(self, config: ConfigDict, training: Table) -> None:
        """Fill in the settings of the lag path in `config`. By default there is no such path."""
        config.model.update(season=config.model.season or 1, lags=0, joint=True)

    @abc.abstractmethod
    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        """The predictions that count, of those about each series' rows `first:limit`."""

    def initial_calibration(self, config: ConfigDict, training: Table) -> Calibrated:
        """What is known before training, such as the scale of the outcome."""
        return {}

    def fit_base(self, config: ConfigDict, prepared: Prepared, corpus: Corpus) -> Calibrated:
        """A simpler model whose residual the network is to learn, for `truths` and `finish`."""
        return {}

    def solved_params(self, config: ConfigDict, training: Table) -> Params:
        """The part of one member's weights that is solved outright, and that training leaves."""
        return {}

    def truths(self, table: Table, calibrated: Calibrated) -> dict[str, np.ndarray]:
        """Fields with a value a row that the objective reads, and the corpus does not have yet."""
        return {}

    @abc.abstractmethod
    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        """The network of a resolved config."""

    @abc.abstractmethod
    def objective(self, config: ConfigDict, prepared: Prepared) -> Objective:
        """What training minimises, and what early stopping watches."""

    @abc.abstractmethod
    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        """The model as users get it, calibrated on the validation rows. No test row is given."""

    def phases(self, config: ConfigDict) -> list[Phase]:
        """What follows training, in order. A stopped run goes on after the last that it ended."""
        return [Phase("validating", lambda model, prepared, _: self.finish(model, prepared))]

    def learns_from_validation(self, model: Fitted) -> bool:
        """Whether the finished model's network goes on to train on the validation rows too."""
        return False


class Pretrainable(abc.ABC):
    """It ships a model that needs no fitting. That model is open: its schema has no columns."""

    pretrained_file: ClassVar[Path]

    @abc.abstractmethod
    def pretraining(self, config: ConfigDict) -> tuple[Problem, Simulation]:
        """What the training loop takes in order to pretrain this task's network."""

    @abc.abstractmethod
    def pretrained_fields(self, config: ConfigDict, weights: Params) -> dict[str, Any]:
        """All but the history of the `Fitted` that holds what `pretraining` made."""

    @abc.abstractmethod
    def open_schema(self, model: Fitted, found: Roles) -> Schema:
        """How an open model reads the columns of a frame."""

    def reclocked(self, schema: Schema, tidy: Tidy) -> Schema:
        """`schema`, with the clock that these rows show."""
        return columns.reclocked(schema, tidy)

    @abc.abstractmethod
    def bound(self, model: Kind, schema: Schema) -> Kind:
        """An open model, as an ordinary one with this schema."""


class Causal(abc.ABC):
    """Its prediction is a function of the rows so far, which JAX can differentiate."""

    @abc.abstractmethod
    def stream_handler(self, model: Fitted, **options: Any) -> StreamHandler:
        """What a stream computes and returns. `options` are those given to `CausalModel.stream`."""

    @abc.abstractmethod
    def predict_next(self, model: Fitted, corpus: Corpus, rows: int) -> Float[Array, "..."]:
        """The prediction after the first `rows` of one series, in the user's units."""

    @abc.abstractmethod
    def attribution_target(
        self, model: Fitted, target: Any = None, step: int = 1
    ) -> AttributionTarget:
        """The one output that influence explains. The arguments are those of `influence`."""

    @abc.abstractmethod
    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        """All that `result`, which came of these `options`, says of the series in `frame`."""

    @abc.abstractmethod
    def embed(self, model: Fitted, table: Table) -> pd.DataFrame:
        """A row for each series, and a column for each number of its state."""
