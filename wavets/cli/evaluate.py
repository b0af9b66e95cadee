"""The commands that score a saved model, and that explain it."""

import dataclasses
from functools import partial
from pathlib import Path

import pandas as pd

from wavets import plots
from wavets.cli.parser import Flags
from wavets.cli.predict import model_and_data
from wavets.core import storage
from wavets.errors import WavetsError, require_choice
from wavets.evaluation.forecaster import check_count
from wavets.explain.influence import Explainer
from wavets.explain.stretches import influential_motifs
from wavets.plots.style import save_figure
from wavets.report.influence import READ_STEPS, SHOWN_STEPS, influence_figures
from wavets.report.summary import as_text, groups_section
from wavets.runs import subgroups, workdir
from wavets.runs.run import write_results
from wavets.runs.sources import read_future
from wavets.tables.frequencies import joined_answers
from wavets.tables.splits import Prepared, series_groups
from wavets.tables.tidy import Tidy
from wavets.training.progress import phase


def evaluate(flags: Flags) -> None:
    folder = Path(flags.out) if flags.out else None
    if folder and (folder / "model.npz").exists():
        raise WavetsError(f"{folder} holds a training run. Give another --out.")
    if folder and (folder / workdir.FINISHED).exists() and not flags.overwrite:
        raise WavetsError(f"{folder} holds an evaluation. Give another --out, or --overwrite.")
    if flags.series is not None and not folder:
        raise WavetsError("--series picks series in the report. Give --out too.")
    if flags.horizon is not None:
        check_count("--horizon", flags.horizon)
    model, config, frame = model_and_data(flags)
    model = model.suited_to(frame, flags.season)
    tidy = Tidy.of(frame, model.schema)
    members = None if flags.by is None else subgroups.members(tidy, flags.by, model.schema, config)
    table = model.read(tidy)
    split = model.task.split_for_evaluation(model, table, config, flags.start)
    with phase("testing", config.train.progress, is_brief=True):
        test = model.task.assess(model, Prepared(table, split), config, flags.horizon)
    print(as_text(test))
    first = []
    if members is not None:
        name = config.data.group if config.data.group in tidy.frame else None
        groups = pd.Series(series_groups(table, tidy.frame, name), table.ids)
        scores = subgroups.scores(test, members, *test.case_scores(), groups)
        first.append(groups_section(scores, flags.by, bool(folder) and config.report.figures))
        shown = pd.DataFrame(first[0].table).to_string(line_width=100)
        print("", first[0].title, shown, *first[0].notes, sep="\n")
    if folder:
        (folder / "group_scores.csv").unlink(missing_ok=True)  # an earlier evaluation's
        if first:
            storage.write_csv(folder / "group_scores.csv", scores)
        storage.write_csv(folder / "predictions.csv", test.predictions())
        with phase("writing the report", config.train.progress, is_brief=True):
            write_results(
                folder, test, flags.notes, config.report.figures, *first, series=flags.series
            )
        print(f"Wrote {folder / 'report.html'}")


def influence(flags: Flags) -> None:
    model, config, frame = model_and_data(flags)
    model = model.suited_to(frame, flags.season)
    folder, future = Path(flags.out), read_future(config, flags.future)
    tables = [(own, own.read(part)) for own, part in model.by_frequency(frame)]
    if flags.series is not None:
        homes = {id: (own, x, n) for own, x in tables for n, id in enumerate(x.ids.astype(str))}
        require_choice("series", flags.series, homes)
        own, table, place = homes[flags.series]
        tables = [(own, table.only(place))]
    asked = (flags.at, flags.target, flags.step, future, flags.time)
    explainers = [Explainer.of(own, table, *asked) for own, table in tables]
    explainer, attribution = explainers[0], explainers[0].attribution

    influence = joined_answers(
        [partial(each.influence, flags.method, flags.measured) for each in explainers]
    )
    storage.write_csv(folder / "influence.csv", influence)
    if flags.method == "integrated":
        shortfall = influence.attrs["completeness_error"]
        print(f"The shares add up to within {shortfall:.3g} of the change from the baseline.")
    if attribution.levels:
        by_level = joined_answers([each.by_level for each in explainers])
        storage.write_csv(folder / "influence_by_level.csv", by_level)

    # The figures show the first series, from its last READ_STEPS rows that are seen.
    skipped = max(int(explainer.seen[0]) - READ_STEPS, 0) if attribution.is_local else 0
    table, seen = explainer.table.only(0, skipped), explainer.seen[:1] - skipped
    first = dataclasses.replace(explainer, table=table, seen=seen)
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
