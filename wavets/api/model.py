"""What every model has, and its file. docs/format.md describes that."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

import wavets
from wavets.api.tasks import get_task
from wavets.config import from_stored, to_stored
from wavets.core import storage
from wavets.errors import WavetsError
from wavets.forecast.pretrained.settings import Settings
from wavets.tables.frames import as_frame
from wavets.tables.frequencies import joined_answers, split_by_frequency
from wavets.tables.kinds import Data
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy, key_columns
from wavets.tasks.columns import open_roles
from wavets.tasks.contract import Pretrainable, Task
from wavets.tasks.fitted import Fitted
from wavets.training.compilation import make_room

Names = str | Sequence[str] | None
Kind = TypeVar("Kind", bound="Model")
Season = float | Sequence[float] | None


class Model(Fitted):
    """What `fit`, `load` and `pretrained` return. It takes and gives values in your own units.

    Each is of the subclass that suits its task. Asking it for another's method raises an error
    which names the ones to use. Data that does not suit the model raises a `WavetsError` too, in
    any method.
    """

    _subclasses: ClassVar[dict[str, type["Model"]]] = {}  # by task

    def __init_subclass__(cls, tasks: Sequence[str] = ()) -> None:
        Model._subclasses |= dict.fromkeys(tasks, cls)

    def __new__(cls, config: ConfigDict | None = None, *fields: Any, **named: Any) -> Any:
        # A pickle calls this with no config, on the subclass.
        return super().__new__(cls if config is None else Model._subclasses[config.task])

    def __getattr__(self, name: str) -> Any:
        if any(callable(getattr(kind, name, None)) for kind in Model._subclasses.values()):
            raise self.lacks(name)
        return self.__getattribute__(name)

    def __repr__(self) -> str:
        if self.is_open:
            return f"<wavets.{type(self).__name__}: pretrained to {self.config.task}>"
        job = f"{self.config.model.cell} to {self.config.task} {self.outcome}"
        return f"<wavets.{type(self).__name__}: {job}>"

    @property
    def task(self) -> Task:
        """What it does, as `config.task` names it."""
        return get_task(self.config.task)

    @property
    def validation_error(self) -> float:
        """What early stopping watched, at the best round."""
        return float(self.history["validation_error"].min())

    @property
    def fingerprint(self) -> str:
        """Tells this model's weights from any other's."""
        leaves = jax.tree.leaves((self.task.fingerprinted(self), self.scaler))
        return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()

    def suited_to(self, frame: Data, season: Season = None) -> Self:
        """The model that answers for `frame`. A pretrained one takes on its columns and clock.

        Args:
            frame: the data.
            season: as for `forecast`.

        Returns:
            A model with fixed columns. A fitted one is returned as it is.

        Raises:
            WavetsError: if the data has no column of numbers, or the model takes no `season`.

        Examples:
            >>> model.suited_to(sales)
            <wavets.Forecaster: wrnn to forecast sales>
        """
        make_room()
        return tidied(self, frame, season)[0] if self.is_open else self._with_season(season)

    def by_frequency(self, frame: Data, season: Season = None) -> list[tuple[Self, pd.DataFrame]]:
        """The series of each frequency in `frame`, with the model that answers for them.

        Args:
            frame: the data.
            season: as for `forecast`.

        Returns:
            Pairs of a model and its rows, with your own columns. Most data has one frequency, and
            so one pair.

        Examples:
            >>> [len(rows) for _, rows in model.by_frequency(sales)]
            [36]
        """
        pairs = self._by_frequency(frame, season)
        if isinstance(frame, Tidy):
            return pairs
        if len(pairs) == 1:
            return [(pairs[0][0], frame)]
        rows = as_frame(frame)
        ids = pairs[0][1].source[key_columns(pairs[0][1].source, pairs[0][0].schema)[0]]
        return [(model, rows[ids.isin(part.ids)]) for model, part in pairs]

    def answer(
        self,
        frame: Data,
        question: Callable[[Self, Any], pd.DataFrame],
        season: Season = None,
    ) -> pd.DataFrame:
        """Ask something of each pair of `by_frequency`, and join the answers by `unique_id`.

        Args:
            frame: the data.
            question: takes a model and its rows, and gives a frame with `unique_id`.
            season: as for `forecast`.

        Returns:
            The answers in the order of their ids.

        Examples:
            >>> len(model.answer(sales, lambda model, rows: model.forecast(rows, 3)))
            3
        """
        pairs = self.by_frequency(frame, season)
        return joined_answers([functools.partial(question, *pair) for pair in pairs])

    def save(self, path: str | Path) -> None:
        """Write the model to one .npz file. An earlier file is replaced only by a whole one.

        Args:
            path: the file. Its folder is made if need be.

        Raises:
            OSError: if the file cannot be written.

        Examples:
            >>> model.save("model.npz")
        """
        own_entries, own_arrays = self.task.store(self.calibrated)
        manifest = {
            "wavets": wavets.__version__,
            "fingerprint": self.fingerprint,
            "config": to_stored(self.config),
            "schema": dataclasses.asdict(self.schema),
            "history": list(self.history.columns),
        }
        if self.architecture is not None:
            manifest["architecture"] = dataclasses.asdict(self.architecture)
        arrays = {
            "params": self.params,
            "scaler": self.scaler._asdict(),
            "history": self.history.to_numpy(float),
        }
        path = Path(path).expanduser()
        storage.write_archive(path, "model", manifest | own_entries, arrays | own_arrays)

    @staticmethod
    def load(path: str | Path) -> "Model":
        """Open a model.

        Args:
            path: a file that `save` or a run wrote.

        Returns:
            The model, from this release or any earlier one.

        Raises:
            WavetsError: if the file is missing, damaged, no model, or of a newer format.

        Examples:
            >>> model.save("model.npz")
            >>> wavets.load("model.npz").fingerprint == model.fingerprint
            True
        """
        manifest, arrays = storage.read_archive(path, "model")
        with storage.understanding(path, "model"):
            config = from_stored(manifest["config"], path)
            history = pd.DataFrame(arrays["history"], columns=manifest["history"])
            sizes, kind = manifest.get("architecture"), Settings
            if sizes and sizes["version"] <= 1:
                from wavets.legacy import FirstSettings  # today's models need not wait for it

                kind = FirstSettings
            model = Model(
                config,
                Schema.from_dict(manifest["schema"]),
                Scaler(**arrays["scaler"]),
                arrays.get("params", {}),
                history.astype({"step": int}),
                calibrated=get_task(config.task).restore(manifest, arrays),
                architecture=sizes and kind.from_dict(sizes),
            )
            if "fingerprint" in manifest and manifest["fingerprint"] != model.fingerprint:
                raise ValueError("its weights do not fit its manifest")
        return model

    def _answer(
        self, frame: Data, question: Callable[[Self, Tidy], pd.DataFrame], season: Season = None
    ) -> pd.DataFrame:
        """`answer`, for a question that takes tidy rows, so that the frame is tidied once."""
        model, tidy = tidied(self, frame, season)
        return model.answer(tidy, question)

    def _by_frequency(self, frame: Data, season: Season) -> list[tuple[Self, Tidy]]:
        model, tidy = tidied(self, frame, season)
        # Irregular times need no split.
        parts = split_by_frequency(tidy) if model.was_open or model.schema.fills_gaps else [tidy]
        if len(parts) == 1 or not model.was_open:
            return [(model._at_frequency_of(part), part) for part in parts]
        task = self.task_as(Pretrainable, "open model")
        return [(task.bound(model, task.reclocked(model.schema, part)), part) for part in parts]

    def _at_frequency_of(self, part: Tidy) -> Self:
        return self

    def _with_season(self, season: Season) -> Self:
        self.own_options({"season": season})
        return self


load = Model.load


def tidied(model: Kind, frame: Data, season: Season = None) -> tuple[Kind, Tidy]:
    """`model.suited_to`, and the data in the form that every later stage takes as it is."""
    make_room()
    model = model._with_season(season)
    if not model.is_open:
        return model, Tidy.of(frame, model.schema)
    task, found = model.task_as(Pretrainable, "open model"), open_roles(frame, model.config)
    bound = task.bound(model, task.open_schema(model, found.sampled()))
    return bound.replaced(was_open=True), found.tidy


def pretrained(task: str = "forecast", *, season: Season = None) -> Model:
    """A model that needs no fitting. Its weights ship with wavets, and saw only simulated series.

    Args:
        task: `forecast`, or `segment` to find change points.
        season: as for `Forecaster.forecast`, for every call.

    Returns:
        A model that takes the columns of whatever data it is given.

    Raises:
        WavetsError: if the task has no such pretrained model, or `season` is no valid length.

    Examples:
        >>> wavets.pretrained("segment")
        <wavets.ChangeDetector: pretrained to segment>
    """
    found = get_task(task)
    if not isinstance(found, Pretrainable):
        raise WavetsError(f"There is no pretrained model for the task {task}. Use wavets.fit.")
    return load(found.pretrained_file)._with_season(season)
