"""The fitted model that users hold."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from ml_collections import ConfigDict

import wavets
from wavets import inference, storage
from wavets.assembly import build_network
from wavets.cells.base import Params
from wavets.config import complete
from wavets.data.corpus import to_corpus
from wavets.data.reading import existing
from wavets.data.scaling import Scaler
from wavets.data.schema import Schema
from wavets.data.table import Table
from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Forecaster
from wavets.networks import Network


@dataclasses.dataclass(eq=False, repr=False)
class Model(Forecaster):
    """What `wavets.fit` and `wavets.load` return. It takes and gives values in your own units.

    Attributes:
        config: the settings it was trained with.
        schema: the columns it reads.
        scaler: the standardisation fitted on the training rows.
        params: the weights, with a leading axis of ensemble members.
        history: a row for each round of training.
    """

    config: ConfigDict
    schema: Schema
    scaler: Scaler
    params: Params
    history: pd.DataFrame

    def __repr__(self) -> str:
        return f"<wavets.Model: {self.config.model.cell} on {', '.join(self.schema.targets)}>"

    @functools.cached_property
    def network(self) -> Network:
        return build_network(self.config.model, len(self.schema.targets))

    def predict_rows(
        self, table: Table, starts: Int[np.ndarray, " series"]
    ) -> Float64[np.ndarray, "rows targets"]:
        corpus = to_corpus(table, self.scaler)
        relative = inference.run_rows(
            self.network, self.params, corpus, table.lengths, inference.mean_forecast
        )
        if not np.isfinite(relative).all():
            row = np.argwhere(~np.isfinite(relative))[0, 0]
            raise WavetsError(
                f"Series {table.ids[table.series[row]]!r} is too far from the training data's "
                f"range to forecast, from the time {table.times[row]} on."
            )
        origin = corpus.fields["origin"][table.series]
        return self.scaler.invert(relative.astype(np.float64) + origin)

    def save(self, path: str | Path) -> None:
        """Write the model to one .npz file. An earlier file is replaced only by a whole one."""
        manifest = {
            "wavets": wavets.__version__,
            "config": self.config.to_dict(),
            "schema": dataclasses.asdict(self.schema),
            "history": self.history.to_dict("list"),
        }
        arrays = {"params": self.params, "scaler": self.scaler._asdict()}
        storage.write_archive(Path(path).expanduser(), "model", manifest, arrays)


def load(path: str | Path) -> Model:
    """Open a model that `Model.save` or a run wrote."""
    manifest, arrays = storage.read_archive(existing(path), "model")
    try:
        schema = Schema(**{**manifest["schema"], "targets": tuple(manifest["schema"]["targets"])})
        config, history = complete(manifest["config"]), pd.DataFrame(manifest["history"])
        return Model(config, schema, Scaler(**arrays["scaler"]), arrays["params"], history)
    except (KeyError, TypeError) as error:
        raise WavetsError(f"{path} is a damaged model file: {error!r}") from None
