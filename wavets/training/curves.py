"""Each round's figures as it ends: to a callback, to `history.csv` and to TensorBoard."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from wavets.core import storage

HISTORY = "history.csv"
Callback = Callable[[int, dict[str, float]], Any]


@dataclasses.dataclass
class Curves:
    """Where the rounds of one model go. Only the first host tells of them.

    Attributes:
        folder: for the files. A resumed run adds to those that it finds there.
        labels: join the scores that `callback` gets, to say which of several models they are of.
    """

    callback: Callback | None = None
    folder: Path | None = None
    labels: dict[str, Any] = dataclasses.field(default_factory=dict)
    writer: Any = None

    def add(self, history: pd.DataFrame, gauges: dict[str, float]) -> None:
        """`history` ends with the new round, and `gauges` are what a model does not keep of it."""
        if jax.process_index():
            return
        scores = history.iloc[-1].to_dict() | {k: x for k, x in gauges.items() if not math.isnan(x)}
        step = int(scores.pop("step"))
        if self.folder:
            from tensorboardX import SummaryWriter

            path = self.folder / HISTORY
            earlier = pd.read_csv(path) if path.exists() else history
            rows = [earlier[earlier["step"] < step], pd.DataFrame([{"step": step} | scores])]
            storage.write_csv(path, pd.concat(rows))
            # TensorBoard drops the rounds that a stopped run told of after its checkpoint.
            options = {"purge_step": step, "flush_secs": 2, "filename_suffix": f".{step}"}
            self.writer = self.writer or SummaryWriter(str(self.folder.resolve()), **options)
            for name, value in scores.items():
                self.writer.add_scalar(name, value, step)
        if self.callback:
            self.callback(step, scores | self.labels)

    def close(self) -> None:
        if self.writer:
            self.writer.close()
            self.writer = None
