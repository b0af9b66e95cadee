"""The label_steps task's side of the contract: classifying each step, and an alarm rule."""

from typing import Any

import pandas as pd
from ml_collections import ConfigDict

from wavets.evaluation import alarms
from wavets.labels import label_inference
from wavets.labels.cases import Cases
from wavets.labels.classify_task import Classifying
from wavets.labels.scopes import EachStep
from wavets.labels.steps_panels import only_changes, with_changes
from wavets.labels.steps_scoring import StepAssessment, score_steps
from wavets.labels.steps_streaming import RegimeStreamHandler
from wavets.tables.roles import Roles
from wavets.tables.splits import Prepared
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel
from wavets.tasks.contract import FindsChanges
from wavets.tasks.fitted import Calibrated, Fitted, Kind


class LabellingSteps(Classifying, FindsChanges):
    """It calibrates `alarm`, the rule that turns probabilities into change points."""

    methods = "predict_proba, predict or change_points"
    scope = EachStep()

    def suits(self, found: Roles) -> bool:
        return (
            label_inference.label_column(found) is not None
            and label_inference.series_labels(found) is None
        )

    def initial_calibration(self, config: ConfigDict, training: Table) -> Calibrated:
        return {"alarm": alarms.AlarmRule()}

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        model = super().finish(model, prepared)
        table, held_back = prepared.table, prepared.rows("validation")
        shares = self.readout.at_rows(model, table, self.scope.cases(table))
        rule = alarms.choose_rule(table, shares, held_back, **model.config.alarm)
        return model.replaced(calibrated=model.calibrated | {"alarm": rule})

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"alarm": calibrated["alarm"]._asdict()}, {}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return {"alarm": alarms.AlarmRule(**manifest["alarm"])}

    def change_points(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        model.own_options(options)
        table = model.read(frame)
        shares = self.readout.at_rows(model, table, self.scope.cases(table))
        regimes = model.calibrated["alarm"].regimes(shares, table.position)
        rows = alarms.change_rows(regimes, table.position)
        classes = pd.Index(model.schema.classes)
        moves = {"from": classes[regimes[rows - 1]], "to": classes[regimes[rows]]}
        return pd.DataFrame(table.keys(rows) | moves)

    def panels(
        self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame, **options: Any
    ) -> list[Panel]:
        (panel,) = super().panels(model, frame, result)
        if not options.get("change_points"):
            return [panel]
        shares = self.readout.at_rows(model, panel.table, self.scope.cases(panel.table))
        regimes = model.calibrated["alarm"].regimes(shares, panel.table.position)
        return [only_changes(with_changes(panel, regimes))]

    def stream_handler(self, model: Fitted, **options: Any) -> RegimeStreamHandler:
        model.own_options(options)
        return RegimeStreamHandler(model, self.scope, self.readout)

    def judge(self, model: Fitted, prepared: Prepared, cases: Cases) -> StepAssessment:
        return score_steps(model, prepared, cases)
