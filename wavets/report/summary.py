"""What a run says of a tested model: what to beware of, and the sections of its report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wavets import plots
from wavets.config import flatten
from wavets.errors import listing
from wavets.plots import style
from wavets.report.page import explorer_section
from wavets.tables.splits import PARTS
from wavets.tasks.assessment import TIE, Assessment, Section

NO_FIGURES = (
    "The predictions and the figures are left out. `--config.report.figures=True` adds them."
)
MOST_DRAWN_GROUPS = 30


def title(test: Assessment) -> str:
    config, outcome = test.model.config, test.model.outcome
    is_additive = config.model.additive and not config.model.layers
    kind = "shapes" if config.model.shapes else "additive" if is_additive else config.model.cell
    return f"{kind}: {config.task.replace('_', ' ')}, {outcome}"


def verdict(test: Assessment) -> str:
    """Whether the model beat its baselines, and by which score. If it lost, what to try."""
    measure, winners = test.measure(), test.winners()
    scores = test.contest()
    own, rivals = scores["model"], scores.drop("model").dropna()
    if rivals.empty or np.isnan(own):
        return f"The model's {measure} is {style.number(own)}, with no baseline to hold it against."
    is_tied = np.isclose(rivals, own, rtol=TIE, atol=0)
    beaten = rivals[~is_tied].sort_values(ascending=not test.higher_is_better)
    closest = (beaten - own).abs().min()

    def listed(methods: pd.Series) -> str:
        return ", ".join(f"{name} ({style.number(x, closest)})" for name, x in methods.items())

    start = f"The model's {measure} of {style.number(own, closest)}"
    if len(winners):
        advice = test.model.task.advice(test.model, test.prepared)
        return f"{start} loses to {listed(winners)}. {advice or ''}".strip()
    if is_tied.any():
        rest = f", and beats {listed(beaten)}" if len(beaten) else ""
        return f"{start} ties with {', '.join(rivals.index[is_tied])}{rest}."
    return f"{start} beats every baseline: {listed(beaten)}."


def alerts(test: Assessment) -> list[str]:
    """What a reader must know before any score. Losing to a baseline comes first."""
    return test.cautions() if test.winners().empty else [verdict(test), *test.cautions()]


def as_text(test: Assessment) -> str:
    """The verdict and what to beware of, and then the scores."""
    lines = [*dict.fromkeys([verdict(test), *alerts(test)])]
    lines.append(test.score_table().to_string(na_rep="", float_format=style.number))
    if own := test.own_scores():
        lines.append(", ".join(f"{name} {style.number(score)}" for name, score in own.items()))
    return "\n".join(lines)


def sections(
    test: Assessment, figures: bool = True, series: str | None = None
) -> Iterator[Section]:
    """The whole report.

    Args:
        test: the model and its scores.
        figures: without them it has only the scores, the data and the settings.
        series: as for `explorer_section`.
    """
    model, table = test.model, test.prepared.table
    notes = [test.score_note] if figures else [test.score_note, NO_FIGURES]
    yield Section("Test scores", notes, test.score_table())
    if figures:
        explained: list[Section] = []
        if panels := test.panels():
            section, explained = explorer_section(panels, series, is_test=True)
            yield section
        yield from [*test.sections(), *explained]
        if model.trained_params and len(model.history):
            figure, (losses, errors) = style.subplots(1, 2)
            plots.plot_history(model.history, axes=losses)
            plots.plot_history(model.history, ("validation_error",), errors)
            notes = ["The validation error decides which weights are kept.", *test.training_notes]
            yield Section("Training", notes, figures={"learning_curve": figure})

    rows = ", ".join(f"{test.prepared.rows(part).sum():,} {part}" for part in PARTS)
    facts = {"series": f"{len(table.ids):,}", "rows": rows, **model.schema.describe()}
    yield Section("Data", table=pd.Series(facts).to_frame())
    settings = {
        key: str(value)
        for key, value in flatten(model.config).items()
        if key.split(".")[0] in ("model", "train", "seed")
    }
    yield Section("Settings", table=pd.Series(settings).to_frame())


def groups_section(scores: pd.DataFrame, by: str, figures: bool) -> Section:
    """The model's part of what `subgroups.scores` gave, with a column for each group."""
    own = scores[scores["method"] == "model"]
    own = own.assign(group=own["group"].astype(str))
    bounds = " (" + own["lo-95"].map(style.number) + " to " + own["hi-95"].map(style.number) + ")"
    cells = own["value"].map(style.number) + bounds.where(own["lo-95"].notna(), "")
    cells = own.assign(cell=cells.where(own["value"].notna(), ""))
    table = cells.pivot_table("cell", "score", "group", aggfunc="first", sort=False)
    facts = own.groupby("group", sort=False).first()
    counts = facts.filter(regex="series|cases").map("{:,}".format).T
    notes = ["Brackets hold 95% intervals."]
    if "bias" in table.index:
        notes[0] += " The bias is the mean prediction less the mean truth."
    for note, groups in facts[facts["note"] != ""].groupby("note").groups.items():
        notes.append(f"{listing(groups)}: {note}.")
    judged = own[own["note"] == ""]
    is_drawn = figures and 0 < judged["group"].nunique() <= MOST_DRAWN_GROUPS
    drawn = {"groups": _groups_figure(judged)} if is_drawn else {}
    return Section(f"By {by}", notes, pd.concat([counts, table]).rename_axis(columns=None), drawn)


def _groups_figure(scores: pd.DataFrame) -> Figure:
    by_score, groups = scores.groupby("score", sort=False), scores["group"].unique()
    height = 0.8 + 0.22 * len(groups)
    figure, grid = style.panels(len(by_score), 4, height, sharey=True)
    for axes, (score, rows) in zip(grid, by_score, strict=True):
        places = pd.Index(groups).get_indexer(rows["group"])
        axes.hlines(places, rows["lo-95"], rows["hi-95"], color=style.BLUE)
        axes.plot(rows["value"], places, "o", color=style.BLUE, ms=4)
        axes.set_yticks(range(len(groups)), style.texts(groups))
        axes.set_ylim(len(groups) - 0.5, -0.5)
        axes.locator_params("x", nbins=3)
        style.title(axes, str(score))
    return figure
