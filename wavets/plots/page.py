"""What a job puts on a page: its sections, and their figures as files."""

import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from wavets.core import storage


@dataclasses.dataclass
class Section:
    """All text is shown as text. The keys of `figures` are ours, and become file names.

    In a note, `backticks` mark code. `explorer` is what `explorer.pack` gives.
    One section of a page may have it.
    """

    title: str
    notes: Sequence[str] = ()
    table: pd.DataFrame | None = None
    figures: dict[str, Figure] = dataclasses.field(default_factory=dict)
    explorer: dict[str, Any] | None = None


def save_figure(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format of the path's suffix, and close it."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:] or "png", dpi=110)
    pyplot.close(figure)
    with storage.replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
