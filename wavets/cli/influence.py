"""`wavets influence`."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from wavets import inference, plots, storage
from wavets.cli.common import model_and_data
from wavets.errors import require_choice
from wavets.influence.explain import Explainer
from wavets.loading import read_future
from wavets.plots.report import save_figure
from wavets.reports.influence import READ_STEPS, SHOWN_STEPS, influence_figures
from wavets.tables.frames import ID, SINGLE_SERIES_ID


def run(flags: argparse.Namespace) -> None:
    (model, config, frame), folder = model_and_data(flags), Path(flags.out)
    chosen = model.schema.tidy(frame)
    if flags.series is not None:
        ids = chosen[ID].astype(str) if ID in chosen else np.full(len(chosen), SINGLE_SERIES_ID)
        require_choice("series", flags.series, list(dict.fromkeys(ids)))
        chosen = chosen[ids == flags.series]
    explainer = Explainer.of(
        model, chosen, flags.at, flags.target, flags.step, read_future(config, flags.future)
    )
    influence = explainer.influence(flags.method)
    storage.write_csv(folder / "influence.csv", influence)
    if flags.method == "integrated":
        print(
            f"The shares add up to within {influence.attrs['completeness_error']:.3g} of the "
            "change from the baseline."
        )
    if model.config.model.level and model.schema.targets and flags.step == 1:
        storage.write_csv(folder / "influence_by_level.csv", explainer.by_level())

    skipped = max(int(explainer.seen[0]) - READ_STEPS, 0)
    first = dataclasses.replace(
        explainer, table=explainer.table.only(0, skipped), seen=explainer.seen[:1] - skipped
    )
    has_steps = model.config.task != "classify" and flags.step <= max(
        inference.horizon_of(model.network), 1
    )
    figures = influence_figures(first, has_steps)
    if flags.motifs:
        motifs = model.influential_motifs(frame, flags.motifs)
        storage.write_csv(folder / "motifs.csv", motifs.drop(columns="values"))
        figures["motifs"] = plots.plot_motifs(motifs)
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png")
    if flags.animate:
        matrix = first.matrix().tail(SHOWN_STEPS)
        signal = first.table.signal(
            0, model.schema.targets[first.output] if model.schema.targets else None
        )
        plots.animate_influence(signal.loc[matrix.index], matrix.tail(SHOWN_STEPS // 2)).save(
            folder / "influence.gif", "pillow", dpi=80
        )
    print(f"Wrote {folder}: {', '.join(sorted(path.name for path in folder.iterdir()))}")
