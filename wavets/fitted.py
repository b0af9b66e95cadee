"""What training leaves, and its file."""

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from ml_collections import ConfigDict

import wavets
from wavets import storage
from wavets.assembly import build_network
from wavets.cells import CELLS
from wavets.cells.base import Params
from wavets.config import complete
from wavets.errors import WavetsError, require_choice
from wavets.evaluation.alarms import AlarmRule
from wavets.evaluation.intervals import LEVELS, Calibration, check_levels
from wavets.networks import Network
from wavets.tables.scaling import Scaler
from wavets.tables.schema import Schema


@dataclasses.dataclass(eq=False, repr=False)
class Fitted:
    """
    Attributes:
        config: the settings it was trained with, with nothing left open.
        schema: the columns it reads.
        scaler: the standardisation fitted on the training rows.
        params: the weights, with a leading axis of ensemble members.
        history: a row for each round of training.
        calibration: the widths of its prediction intervals.
        alarm: the rule that turns its probabilities into change points.
    """

    config: ConfigDict
    schema: Schema
    scaler: Scaler
    params: Params
    history: pd.DataFrame
    calibration: Calibration = Calibration(np.zeros((0, len(LEVELS))))  # noqa: RUF009
    alarm: AlarmRule = AlarmRule()  # noqa: RUF009

    @functools.cached_property
    def network(self) -> Network:
        return build_network(self.config, self.schema)

    @functools.cached_property
    def target_scaler(self) -> Scaler:
        return self.scaler.part(self.schema.place("targets"))

    @property
    def validation_error(self) -> float:
        """What early stopping watched, at the best round."""
        return float(self.history["validation_error"].min())

    @functools.cached_property
    def fingerprint(self) -> str:
        """Tells this model's weights from any other's."""
        weights = b"".join(
            np.asarray(x).tobytes() for x in jax.tree.leaves((self.params, self.scaler))
        )
        return hashlib.sha256(weights).hexdigest()

    def require_task(self, method: str, *tasks: str) -> None:
        if self.config.task not in tasks:
            instead = "forecast or backtest" if self.config.task == "forecast" else "predict_proba"
            raise WavetsError(
                f"This model's task is {self.config.task}, which has no {method}. Use {instead}."
            )

    def in_user_units(
        self, mean: np.ndarray, spread: np.ndarray, level: Any
    ) -> dict[str, np.ndarray]:
        """`forecast` and its bounds, from standardised `[..., horizon, target]` arrays."""
        columns = {"forecast": mean}
        for value in check_levels(level):
            margin = spread * self.calibration.width(value, mean.shape[-2])[:, None]
            columns |= {f"lo-{value:g}": mean - margin, f"hi-{value:g}": mean + margin}
        return {name: self.target_scaler.invert(column) for name, column in columns.items()}

    def save(self, path: str | Path) -> None:
        """Write the model to one .npz file. An earlier file is replaced only by a whole one."""
        manifest = {
            "wavets": wavets.__version__,
            "fingerprint": self.fingerprint,
            "config": self.config.to_dict(),
            "schema": dataclasses.asdict(self.schema),
            "alarm": self.alarm._asdict(),
            "history": list(self.history.columns),
        }
        arrays = {
            "params": self.params,
            "scaler": self.scaler._asdict(),
            "calibration": self.calibration.widths,
            "history": self.history.to_numpy(float),
        }
        storage.write_archive(Path(path).expanduser(), "model", manifest, arrays)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        manifest, arrays = storage.read_archive(path, "model")
        with storage.understanding(path, "model"):
            model = cls(
                complete(manifest["config"]),
                Schema.from_dict(manifest["schema"]),
                Scaler(**arrays["scaler"]),
                arrays["params"],
                pd.DataFrame(arrays["history"], columns=manifest["history"]).astype({"step": int}),
                Calibration(arrays["calibration"]),
                AlarmRule(**manifest["alarm"]),
            )
            if model.fingerprint != manifest.get("fingerprint", model.fingerprint):
                raise ValueError("its weights do not fit its manifest")
            require_choice("cell", model.config.model.cell, CELLS)
        return model
