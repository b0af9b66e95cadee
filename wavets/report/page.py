"""One self-contained HTML page, whose explorer shows every prediction or says what it lacks."""

import base64
import csv
import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from wavets.core import storage
from wavets.errors import unknown
from wavets.plots import style
from wavets.report.explorer import Entry, entries_of, within_page
from wavets.report.influence import add_influence
from wavets.tasks.assessment import Panel, Section

HERE = Path(__file__).parent
EVALUATE = "wavets evaluate FILE --model=RUN --out=FOLDER "


def write_page(
    path: Path,
    title: str,
    sections: Iterable[Section],
    alerts: Sequence[str] = (),
    verdict: str = "",
) -> None:
    """A page that opens with `verdict` and `alerts`. Figures also go into `figures` beside it."""
    parts = [_part(section, path.parent / "figures") for section in sections]
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(HERE), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    templates.globals["source"] = lambda name: Markup((HERE / name).read_text("utf-8"))
    page = templates.get_template("page.html").render(
        title=style.shortened(title, style.LONGEST_TITLE),
        verdict="" if verdict in alerts else verdict,
        alerts=dict.fromkeys(alerts),
        sections=parts,
    )
    storage.write_text(path, page)


def _part(section: Section, figure_folder: Path) -> dict[str, Any]:
    """A section as the template takes it. Its figures are saved on the way."""
    images = {}
    for name, figure in section.figures.items():
        png = style.save_figure(figure, figure_folder / f"{name}.png")
        images[name] = base64.b64encode(png).decode()
    table = None
    if section.table is not None:
        is_list = section.table.columns.equals(pd.RangeIndex(1))  # one column with no name
        formatters = {  # with enough digits to show how a column's numbers differ
            name: functools.partial(style.number, difference=column.max() - column.min())
            for name, column in section.table.select_dtypes("floating").items()
        }
        formats = {"na_rep": "", "float_format": style.number, "formatters": formatters}
        table = section.table.to_html(border=0, header=not is_list, **formats)
    return vars(section) | {"table": table, "images": images}


def explorer_section(
    panels: Sequence[Panel], series: str | None, is_test: bool = False
) -> tuple[Section, list[Section]]:
    """The section, and for a test those about its influence.

    `series` has the ids of those that get influence, with commas between them. By default all do.
    """
    entries, command = entries_of(panels), EVALUATE if is_test else ""
    picked = _picked(entries, series)
    listed, data = within_page(list(dict.fromkeys([*picked, *entries])))
    others = add_influence(listed[: len(picked)] or listed, is_test)
    if len(entries) == 1 or len(picked) == 1:  # picking this one would give it no more
        del data["series"][0]["argument"]
    notes = [*_coverage(entries, listed, command), *(x for panel in panels for x in panel.notes)]
    data["command"] = command  # what comes before `--series`, to make another such page
    return Section("Explore", list(dict.fromkeys(notes)), explorer=data), others


def _picked(entries: Sequence[Entry], series: str | None) -> list[Entry]:
    if series is None:
        return []
    by_id = {entry.id: entry for entry in entries}
    ids = [series] if series in by_id else next(csv.reader([series], skipinitialspace=True))
    for id in ids or [series]:
        if id not in by_id:
            raise unknown("series", id, by_id)
    return [by_id[id] for id in dict.fromkeys(ids)]


def _coverage(entries: Sequence[Entry], listed: Sequence[Entry], command: str) -> Iterator[str]:
    """What the page has, what it lacks, and how to get that."""
    parts = entries[0].parts
    made, shown = (sum(x.count for x in some) for some in (entries, listed))
    noun, again = parts[0].panel.noun, f"`{command}--series=ID,ID`"
    whole = f"{made:,} {noun}{'' if made == 1 else 's'} of {len(entries):,} series"
    if shown == made and len(listed) == len(entries):
        yield f"This page lists {whole}."
    else:
        which = f"{shown:,}, of the first {len(listed):,} series"
        if listed[0] not in entries:  # it was cut short
            which = f"the last {shown:,} of one series"
        others = f" {again} puts others on it." if len(entries) > 1 else ""
        remedy = "The file of `--out` has them all."
        if command:
            remedy = f"`{command.strip()}` writes all that it makes to predictions.csv."
        yield f"Of the {whole}, this page has room for {which}. {remedy}{others}"

    explained = sum(
        np.count_nonzero(x.importance[[*x.influence]]) for each in listed for x in each.parts
    )
    if explained < shown and any(part.panel.query for part in parts):
        pick = f"{again} picks the series that get it. " if len(entries) > 1 else ""
        remedy = parts[0].panel.influence_remedy
        yield f"Influence takes time, so it is here for {explained:,} of them. {pick}{remedy}"
