"""A model's test: its scores, what to beware of, and the sections of its report."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets import plots
from wavets.config import flatten
from wavets.evaluation.alarms import EVENT_SCORES
from wavets.model import Model
from wavets.plots import style
from wavets.plots.report import Section
from wavets.preparing import Prepared
from wavets.reports.forecasts import forecast_sections
from wavets.reports.influence import boundary_section, influence_section
from wavets.reports.labels import label_sections
from wavets.scoring import ClassTest, ForecastTest, score_forecasts, score_labels

SCORE_NOTES = {
    "forecast": (
        "Errors are in the target's own units, sMAPE and coverage in percent. Lower errors are "
        "better."
    ),
    "labels": (
        "F1 is the mean over classes. Higher is better, but for log_loss and calibration_error."
    ),
}


class Summary(NamedTuple):
    model: Model
    prepared: Prepared
    test: ForecastTest | ClassTest

    @classmethod
    def of(
        cls, model: Model, prepared: Prepared, config: ConfigDict, horizon: int | None = None
    ) -> "Summary":
        if model.schema.targets:
            return cls(model, prepared, score_forecasts(model, prepared, config, horizon))
        return cls(model, prepared, score_labels(model, prepared, config))

    @property
    def scores(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.test.scores, orient="index").drop(
            columns=list(EVENT_SCORES), errors="ignore"
        )

    def alerts(self) -> list[str]:
        """What a reader must know before any score."""
        scores, alerts = self.scores, []
        if isinstance(self.test, ForecastTest):
            measure = scores.columns[1 if self.model.config.train.loss == "mae" else 0]
            better = scores[measure][
                scores[measure] < scores[measure]["model"] * (1 - 1e-6)
            ].sort_values()
        else:
            measure = (
                "auroc" if "auroc" in scores and not self.model.schema.labels_steps else "accuracy"
            )
            better = scores[measure][scores[measure] > scores[measure]["model"]].sort_values(
                ascending=False
            )
            if len(np.unique(self.test.labels)) < 2:
                only = self.model.schema.classes[self.test.labels[0]]
                alerts.append(
                    f"The test rows hold only the class {only!r}, so F1, AUROC and AUPRC are left "
                    "out."
                )
            if self.test.scores["model"].get("changes") == 0:
                alerts.append(
                    "The test rows hold no change of regime, so there is no delay or event F1."
                )
        if len(better):
            rivals = ", ".join(f"{name} ({style.number(value)})" for name, value in better.items())
            own = style.number(scores[measure]["model"])
            alerts.insert(0, f"The model's {measure} of {own} loses to {rivals}.")
        return alerts

    def sections(self, figures: bool = True) -> Iterator[Section]:
        model, table = self.model, self.prepared.table
        yield Section(
            "Test scores",
            [SCORE_NOTES["forecast" if model.schema.targets else "labels"]],
            self.scores,
        )
        if figures:
            yield from self._figures()
        rows = ", ".join(
            f"{self.prepared.rows(part).sum():,} {part}" for part in ("train", "validation", "test")
        )
        facts = {"series": f"{len(table.ids):,}", "rows": rows, **model.schema.describe()}
        yield Section("Data", table=pd.Series(facts).to_frame())
        settings = {
            key: str(value)
            for key, value in flatten(model.config).items()
            if key.split(".")[0] in ("model", "train", "seed")
        }
        yield Section("Settings", table=pd.Series(settings).to_frame())

    def _figures(self) -> Iterator[Section]:
        model, table, test = self.model, self.prepared.table, self.test
        example = int(table.series[np.argmax(self.prepared.rows("test"))])
        if isinstance(test, ForecastTest):
            yield from forecast_sections(test, table)
        else:
            yield from label_sections(model, test, table)
            example = int(table.series[test.rows[test.probabilities["model"][:, -1].argmax()]])
        yield influence_section(model, table, example)
        if "firing_rate_1" in model.history:
            yield boundary_section(model, table, example)
        figure, (losses, errors) = style.panels(1, 2)
        plots.plot_history(model.history, axes=losses)
        plots.plot_history(model.history, ("validation_error",), errors)
        notes = ["The validation error decides which weights are kept."]
        if model.schema.targets:
            notes.append(
                "Both are of standardised values. The training loss tends to lie higher: it "
                "includes any dropout, and the first steps of each window, which have no past."
            )
        yield Section("Training", notes, figures={"learning_curve": figure})
