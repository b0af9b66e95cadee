"""What a run says of a tested model: what to beware of, and the sections of its report."""

from collections.abc import Iterator

import pandas as pd

from wavets import plots
from wavets.config import flatten
from wavets.plots import style
from wavets.plots.page import Section
from wavets.runs.exploring import explorer_section, opening_explainer
from wavets.runs.influence_figures import boundary_section, influence_section
from wavets.tables.splits import PARTS
from wavets.tasks import get_task
from wavets.tasks.assessment import Assessment
from wavets.tasks.protocols import Advises


def title(test: Assessment) -> str:
    config, outcome = test.model.config, test.model.outcome
    kind = "shapes" if config.model.shapes else config.model.cell
    return f"{kind}: {config.task.replace('_', ' ')}, {outcome}"


def alerts(test: Assessment) -> list[str]:
    """What a reader must know before any score. Losing to a baseline comes first."""
    winners = test.winners()
    if winners.empty:
        return test.cautions()
    rivals = ", ".join(f"{name} ({style.number(score)})" for name, score in winners.items())
    own = style.number(test.scores["model"][test.measure()])
    loss = f"The model's {test.measure()} of {own} loses to {rivals}."
    task = get_task(test.model.config.task)
    advice = task.advice(test.model, test.prepared) if isinstance(task, Advises) else None
    return [f"{loss} {advice}" if advice else loss, *test.cautions()]


def sections(test: Assessment, figures: bool = True) -> Iterator[Section]:
    """The whole report. Without `figures` it has only the scores, the data and the settings."""
    model, table = test.model, test.prepared.table
    yield Section("Test scores", [test.score_note], test.score_table())
    if figures:
        panels = test.panels()
        yield explorer_section(model, panels, len(table.ids))
        yield from test.sections()
        yield influence_section(opening_explainer(model, panels))
        if "firing_rate_1" in model.history:
            yield boundary_section(model, panels[0].table)
        if model.trained_params and len(model.history):
            yield _training_section(test)

    rows = ", ".join(f"{test.prepared.rows(part).sum():,} {part}" for part in PARTS)
    facts = {"series": f"{len(table.ids):,}", "rows": rows, **model.schema.describe()}
    yield Section("Data", table=pd.Series(facts).to_frame())
    settings = {
        key: str(value)
        for key, value in flatten(model.config).items()
        if key.split(".")[0] in ("model", "train", "seed")
    }
    yield Section("Settings", table=pd.Series(settings).to_frame())


def _training_section(test: Assessment) -> Section:
    figure, (losses, errors) = style.subplots(1, 2)
    plots.plot_history(test.model.history, axes=losses)
    plots.plot_history(test.model.history, ("validation_error",), errors)
    notes = ["The validation error decides which weights are kept.", *test.training_notes]
    return Section("Training", notes, figures={"learning_curve": figure})
