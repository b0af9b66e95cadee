"""One self-contained HTML page, and its figures as files beside it."""

import base64
import dataclasses
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from wavets import storage
from wavets.plots import style


@dataclasses.dataclass
class Section:
    """All text is shown as text. The keys of `figures` are ours, and become file names."""

    title: str
    notes: Sequence[str] = ()
    table: pd.DataFrame | None = None
    figures: dict[str, Figure] = dataclasses.field(default_factory=dict)


def write_report(
    folder: Path, title: str, sections: Iterable[Section], alerts: Sequence[str] = ()
) -> None:
    """`report.html`, with `alerts` before all else, and `figures/NAME.png`."""
    parts = []
    for section in sections:
        images = {
            name: save_figure(figure, folder / "figures" / f"{name}.png")
            for name, figure in section.figures.items()
        }
        table = (
            None
            if section.table is None
            else section.table.to_html(
                border=0,
                na_rep="",
                float_format=style.number,
                header=not section.table.columns.equals(pd.RangeIndex(1)),
            )
        )
        parts.append(
            {
                "title": section.title,
                "notes": section.notes,
                "table": table,
                "images": {name: base64.b64encode(png).decode() for name, png in images.items()},
            }
        )
    template = jinja2.Template(
        Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True
    )
    storage.write_text(
        folder / "report.html", template.render(title=title, alerts=alerts, sections=parts)
    )


def save_figure(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format of the path's suffix, and close it."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:] or "png", dpi=110)
    pyplot.close(figure)
    with storage.replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
