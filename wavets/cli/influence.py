"""`wavets influence`."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from wavets import plots
from wavets.cli.common import model_and_data
from wavets.cli.parser import Flags
from wavets.core import storage
from wavets.errors import require_choice
from wavets.explain.influence import Explainer
from wavets.explain.stretches import influential_motifs
from wavets.plots.page import save_figure
from wavets.report.influence_figures import READ_STEPS, SHOWN_STEPS, influence_figures
from wavets.runs.sources import read_future
from wavets.tables.frequencies import joined_answers
from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted


def run(flags: Flags) -> None:
    model, config, frame = model_and_data(flags)
    folder, future = Path(flags.out), read_future(config, flags.future)
    tables = [(own, own.read(part)) for own, part in model.by_frequency(frame)]
    explainers = [
        Explainer.of(own, table, flags.at, flags.target, flags.step, future, flags.time)
        for own, table in (tables if flags.series is None else [_one_series(tables, flags.series)])
    ]
    explainer, attribution = explainers[0], explainers[0].attribution

    influence = joined_answers(
        [partial(each.influence, flags.method, flags.measured) for each in explainers]
    )
    storage.write_csv(folder / "influence.csv", influence)
    if flags.method == "integrated":
        shortfall = influence.attrs["completeness_error"]
        print(f"The shares add up to within {shortfall:.3g} of the change from the baseline.")
    if attribution.levels:
        storage.write_csv(
            folder / "influence_by_level.csv",
            joined_answers([each.by_level for each in explainers]),
        )

    first = _end_of_first_series(explainer)
    figures = influence_figures(first, steps=attribution.is_stepwise and attribution.has_matrix)
    if flags.motifs:
        motifs = influential_motifs(model, model.read(frame), flags.motifs)
        storage.write_csv(folder / "motifs.csv", motifs.drop(columns="values"))
        figures["motifs"] = plots.plot_motifs(motifs)
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png")
    if flags.animate:
        matrix = first.matrix().tail(SHOWN_STEPS)
        signal = first.table.signal(0, attribution.signal).loc[matrix.index]
        animation = plots.animate_influence(signal, matrix.tail(SHOWN_STEPS // 2))
        animation.save(folder / "influence.gif", "pillow", dpi=80)
    print(f"Wrote {folder}: {', '.join(sorted(path.name for path in folder.iterdir()))}")


def _one_series(tables: Sequence[tuple[Fitted, Table]], id: str) -> tuple[Fitted, Table]:
    places = {
        name: (model, table, place)
        for model, table in tables
        for place, name in enumerate(table.ids.astype(str))
    }
    require_choice("series", id, places)
    model, table, place = places[id]
    return model, table.only(place)


def _end_of_first_series(explainer: Explainer) -> Explainer:
    """What the figures show: the first series, from its last READ_STEPS rows that are seen."""
    skipped = max(int(explainer.seen[0]) - READ_STEPS, 0) if explainer.attribution.is_local else 0
    table = explainer.table.only(0, skipped)
    return dataclasses.replace(explainer, table=table, seen=explainer.seen[:1] - skipped)
