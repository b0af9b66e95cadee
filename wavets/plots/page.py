"""One self-contained HTML page, and its figures as files beside it."""

import base64
import dataclasses
import functools
import io
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib import pyplot
from matplotlib.figure import Figure

from wavets.core import storage
from wavets.plots import style

HERE = Path(__file__).parents[1] / "report"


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


def write_report(
    folder: Path,
    title: str,
    sections: Iterable[Section],
    alerts: Sequence[str] = (),
    verdict: str = "",
) -> None:
    """`report.html`, which opens with `verdict` and `alerts`, and `figures/NAME.png`."""
    write_page(folder / "report.html", title, sections, alerts, verdict)


def write_page(
    path: Path,
    title: str,
    sections: Iterable[Section],
    alerts: Sequence[str] = (),
    verdict: str = "",
) -> None:
    """A page by any name. Any figures also go into the folder `figures` beside it."""
    parts = [_part(section, path.parent / "figures") for section in sections]
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(HERE), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    templates.globals["source"] = lambda name: Markup((HERE / name).read_text("utf-8"))
    opening = {"title": title, "alerts": alerts, "verdict": "" if verdict in alerts else verdict}
    page = templates.get_template("page.html").render(sections=parts, **opening)
    storage.write_text(path, page)


def _part(section: Section, figure_folder: Path) -> dict[str, Any]:
    """A section as the template takes it. Its figures are saved on the way."""
    images = {}
    for name, figure in section.figures.items():
        png = save_figure(figure, figure_folder / f"{name}.png")
        images[name] = base64.b64encode(png).decode()
    table = None
    if section.table is not None:
        is_list = section.table.columns.equals(pd.RangeIndex(1))  # one column with no name
        table = section.table.to_html(
            border=0,
            na_rep="",
            float_format=style.number,
            formatters=_formatters(section.table),
            header=not is_list,
        )
    return vars(section) | {"table": table, "images": images}


def _formatters(table: pd.DataFrame) -> dict[Any, Callable[[Any], str]]:
    """For each column of numbers, with enough digits to show how they differ."""
    return {
        name: functools.partial(style.number, difference=column.max() - column.min())
        for name, column in table.select_dtypes("floating").items()
    }


def save_figure(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format of the path's suffix, and close it."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:] or "png", dpi=110)
    pyplot.close(figure)
    with storage.replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()
