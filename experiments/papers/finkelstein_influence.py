"""Two claims about influence, measured on motif signals that no model was trained on."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from experiments.papers.study import Job, Study, load
from wavets import plots
from wavets.api.model import Model
from wavets.explain.influence import Explainer
from wavets.forecast.predicting import NetworkForecaster
from wavets.plots import style
from wavets.tables.frames import ID, TIME
from wavets.tables.table import Table
from wavets.tasks.assessment import Section

COMPARED = ("wrnn", "lstm", "thesis wrnn", "thesis lstm")
FORECASTS, STEPS, MASKED, RECENT = 256, 128, 5, 32


def influence_study(study: Study, jobs: Sequence[Job]) -> Iterator[Section]:
    _, frame, prepared = load(jobs[0])
    table, rng = prepared.table, np.random.default_rng(0)
    ends = rng.choice(np.flatnonzero(prepared.rows("test") & (table.position >= STEPS)), FORECASTS)
    excerpts = table.excerpts(ends[:, None] + np.arange(1 - STEPS, 1))
    models = {
        job.labels["method"]: Model.load(study.model_file(job))
        for job in jobs
        if job.labels["method"] in COMPARED
    }
    facts, profiles = {}, {}
    for name, model in models.items():
        influence = Explainer.at_ends(model, excerpts).influence()["influence"]
        sizes = np.abs(influence.to_numpy()).reshape(FORECASTS, STEPS)
        profiles[name] = pd.Series(sizes.mean(axis=0)[::-1], np.arange(1, STEPS + 1))
        shares = profiles[name].cumsum() / profiles[name].sum()
        chance = rng.random(sizes.shape)
        facts[name] = {
            "lag with 95% of the influence": (shares >= 0.95).idxmax(),
            "percent beyond lag 8": 100 * (1 - shares[8]),
            "masking the most influential": _shift(model, excerpts, sizes),
            f"masking at random in the last {RECENT}": _shift(
                model, excerpts, chance * (np.arange(STEPS) >= STEPS - RECENT)
            ),
            "masking at random": _shift(model, excerpts, chance),
        }

    figures = {"reach": style.subplots()[0]}
    plots.plot_reach(
        {name: profile.loc[:64] for name, profile in profiles.items()}, figures["reach"].axes[0]
    )
    tested = frame[frame[ID].isin(table.ids[prepared.split.validation_stop == 0])]
    example = tested[tested[ID] == tested[ID].iloc[0]].head(64)
    signal = example.set_index(TIME)["y"]
    for name in ("wrnn", "lstm"):
        figures[f"grid_{name}"] = plots.plot_influence_grid(
            signal.loc[:49], models[name].influence_matrix(example).loc[33:48]
        )
        figures[f"grid_{name}"].suptitle(name)
    figures["by_level"] = plots.plot_influence_by_level(
        signal, models["wrnn"].influence_by_level(example)
    )
    figures["motifs"] = plots.plot_motifs(models["wrnn"].influential_motifs(tested))
    note = (
        f"Over {FORECASTS} forecasts. Masking gives the mean change in a forecast when {MASKED} "
        f"of its {STEPS} values are made missing."
    )
    yield Section("Influence (chapter 4)", [note], pd.DataFrame(facts).round(3), figures)


def _shift(model: Model, excerpts: Table, priority: np.ndarray) -> float:
    is_masked = priority >= np.sort(priority, axis=1)[:, -MASKED, None]
    masked = dataclasses.replace(
        excerpts, values=np.where(is_masked.reshape(-1, 1), np.nan, excerpts.values)
    )
    forecaster = NetworkForecaster(model)
    before, after = (
        forecaster.predict_at(table, table.last_row, 1)["forecast"] for table in (excerpts, masked)
    )
    return float(np.abs(after - before).mean())
