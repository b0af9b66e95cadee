"""The impute task's side of the contract."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Levels
from wavets.evaluation.intervals import check_levels
from wavets.forecast import cohort
from wavets.impute import filling
from wavets.impute.gaps import filled_frame
from wavets.impute.network import ImputationNetwork, JointHead, SideHead
from wavets.impute.objective import ImputationObjective
from wavets.impute.scoring import ImputationAssessment, score_imputations
from wavets.networks import Decoder, RecurrentNetwork
from wavets.tables import roles
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table
from wavets.tasks.assembly import build_network, spans_with_truth
from wavets.tasks.contract import Advises, Imputes, Plottable, Task, Trainable
from wavets.tasks.fitted import Calibrated, Fitted, Kind, Positions
from wavets.training.batches import Spans

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Imputing(Task, Trainable, Imputes, Plottable, Advises):
    """It calibrates each signal's interval `widths`, and whether it `is_positive`."""

    methods = "impute"
    fewest_rows = 2

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        if config.model.shapes:
            raise WavetsError("model.shapes is for labels. Start from the config impute.")

    def understand(self, found: roles.Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        schema, calendar = cohort.cohort_schema(found, reads), bool(config.data.calendar)
        schema = roles.with_clock(schema, found.tidy, calendar, "delta" in reads, True)
        # A row that a regular clock skips is a gap too, whatever the cell.
        return dataclasses.replace(schema, fills_gaps=schema.clock.regular)

    def guessed_roles(self, schema: Schema) -> dict[str, str]:
        return schema.describe()

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        return "For a regular series, try wavets.pretrained().impute."

    def split_advice(self, table: Table) -> SplitAdvice:
        return cohort.split_advice(table)

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        return spans_with_truth(table, ~np.isnan(table.targets).all(axis=1), first, limit, 0)

    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        model = config.model
        decoder = Decoder(model.decoder, model.units)
        joint = JointHead(decoder, len(schema.targets), model.signal_units)
        one_way = build_network(config, schema, SideHead(schema.times_steps))
        return one_way.extended(ImputationNetwork, joint=joint)

    def objective(self, config: ConfigDict, prepared: Prepared) -> ImputationObjective:
        return ImputationObjective()

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        calibrated = filling.calibrate(model, prepared.table, prepared.rows("validation"))
        return model.replaced(calibrated=calibrated)

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"intervals": calibrated}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return dict(arrays["intervals"])

    def impute(self, model: Fitted, frame: pd.DataFrame, level: Levels) -> pd.DataFrame:
        levels, table = check_levels(level), model.read(frame)
        return filled_frame(table, filling.fill(model, table, levels))

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        return self.impute(model, frame, **model.own_options(options, "level"))

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.plots.forecasts import gaps_figure

        return gaps_figure(result)

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> ImputationAssessment:
        model.own_options({"horizon": horizon})
        return score_imputations(model, prepared, config, baselines)
