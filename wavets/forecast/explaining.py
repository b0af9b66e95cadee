"""A forecast as influence differentiates it, and as a report's panels show it."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets import wavelets
from wavets.errors import WavetsError, require_choice
from wavets.evaluation.forecaster import Columns
from wavets.forecast.function import ForecastFunction, ForecastParams, Sources
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained.pipeline import PIECE_ROWS
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.frames import ID, TIME
from wavets.tables.future import MAX_HORIZON, rows_ahead
from wavets.tables.table import Table
from wavets.tasks.assessment import Panel, Query
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.driver import Extent
from wavets.tasks.fitted import Fitted
from wavets.training.batches import Corpus

# About what a backward pass through the pretrained network keeps for each row of a piece.
BASE_VALUES_A_ROW = 200
# And through the effects of covariates, for each row.
COVARIATE_VALUES_A_ROW = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastAttribution(AttributionTarget):
    """Its answers are standardised, and relative to each series' origin."""

    function: ForecastFunction  # `step` is one of its distances
    live_rows: int | None = None  # the last rows that the base's backward pass covers; None for all

    @classmethod
    def of(
        cls, model: Fitted, target: str | None, step: int, distances: range | None = None
    ) -> "ForecastAttribution":
        """The forecast of `target`, by default the first, for `step` steps ahead."""
        settings, targets = model.config.model, model.schema.targets
        target = target or targets[0]
        require_choice("target", target, targets)
        if step > MAX_HORIZON:
            raise WavetsError(f"The step is {step}, and the limit is {MAX_HORIZON}.")
        function = ForecastFunction.of(model, distances or range(step, step + 1), "levels")
        is_rolled = function.own and function.own.decodes_from_state
        return cls(
            output=targets.index(target),
            description=f"the next {target}" if step == 1 else f"{target}, {step} steps ahead",
            signal=target,
            levels=tuple(wavelets.level_names(settings.level)) if settings.level else (),
            has_matrix=not (function.adjustment or is_rolled),
            is_sharp=True,
            step=step,
            function=function,
        )

    def params(
        self, model: Fitted, corpus: Corpus, lengths: Int[np.ndarray, " series"]
    ) -> ForecastParams:
        params, adjustment = ForecastParams.of(model), self.function.adjustment
        if adjustment is None:
            return params
        return params._replace(effects=adjustment.held(params.base, corpus, lengths))

    def for_series(self, table: Table, seen: Int[np.ndarray, " series"]) -> Self:
        if self.function.base is None:
            return self
        reach = self.function.base.network.reach
        if seen.max() <= reach:
            return self
        is_value = ~np.isnan(table.targets[:, self.output]) & (table.position < seen[table.series])
        later_values = pd.Series(is_value[::-1]).groupby(table.series[::-1]).cumsum()[::-1]
        is_live = later_values.to_numpy() <= reach
        rows = (seen[table.series] - table.position)[is_live].max()
        return dataclasses.replace(self, live_rows=math.ceil(rows / PIECE_ROWS) * PIECE_ROWS)

    def context(
        self, table: Table, seen: Int[np.ndarray, " series"], future: pd.DataFrame | None
    ) -> Table:
        schema = table.schema
        reads_ahead = schema.known or schema.holidays or schema.calendar or schema.times_steps
        if not reads_ahead or (seen + self.step <= table.lengths).all():
            return table
        longer = table.followed_by(*rows_ahead(table, self.step, future))
        # Marked as gaps, the added rows are read but not reported.
        is_added = longer.position >= table.lengths[longer.series]
        return dataclasses.replace(longer, source_rows=np.where(is_added, -1, longer.source_rows))

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        mean = self.function.blend(case.params, self._sources(case, width)).mean
        return mean[:, case.output, case.step - self.function.distances.start]

    def at_latest_rows(self, case: Case, width: int, count: int) -> Float[Array, "series count"]:
        extent = Extent(width, latest=count)
        sources = self.function.at_last_row(case.params, case.corpus, case.lengths, extent)
        return self.function.blend(case.params, sources).mean[:, case.output, 0].reshape(-1, count)

    def by_level(self, case: Case, width: int) -> Float[Array, "series parts"]:
        sources, place = self._sources(case, width), case.step - self.function.distances.start
        parts = self.function.by_level(case.params, sources, place, len(self.levels) - 1)
        return parts[:, case.output]

    def kept_values(self, model: Fitted, rows: int) -> int:
        own = super().kept_values(model, rows)
        if self.function.base is None:
            return own
        if self.function.adjustment is not None:
            own += rows * COVARIATE_VALUES_A_ROW * len(model.schema.targets)
        return own + min(rows, PIECE_ROWS) * BASE_VALUES_A_ROW * len(model.schema.targets)

    def in_user_units(
        self,
        model: Fitted,
        answers: Float64[np.ndarray, " answers"],
        origin: Float[np.ndarray, "#answers signals"],
    ) -> tuple[Float64[np.ndarray, " answers"], Float64[np.ndarray, " answers"]]:
        scaler = model.scaler.part(slice(self.output, self.output + 1))
        converted = scaler.invert(answers + origin[:, self.output])
        return converted, 1 / scaler.slope(converted)

    def neutral_covariates(self, table: Table, case: Case) -> dict[str, np.ndarray]:
        """The user's known columns at their medians. The holidays stay."""
        if case.params.effects is None:
            return {}
        covariates = np.array(case.corpus.fields["covariates"])
        own = len(table.schema.features("known"))
        centres = case.params.effects.known.centre[table.series, self.output, :own]
        covariates[: len(centres), :own] = centres
        return {"covariates": covariates}

    def _sources(self, case: Case, width: int) -> Sources:
        extent = Extent(width, self.live_rows)
        return self.function.at_last_row(case.params, case.corpus, case.lengths, extent)


INFLUENCE_REMEDY = (
    "`wavets influence`, with `--series`, `--target`, `--step` and `--at`, explains any one."
)


def backtest_panels(
    forecaster: NetworkForecaster, table: Table, backtest: pd.DataFrame
) -> list[Panel]:
    """A panel for each target, with one forecast of every row: those that lie end to end."""
    rows = table.rows_at(backtest[ID], backtest[TIME])
    cutoffs = table.rows_at(backtest[ID], backtest["cutoff"])
    steps = rows - cutoffs
    horizon = int(steps.max())
    firsts = pd.Series(cutoffs).groupby(table.series[rows]).transform("min").to_numpy()
    # A row that none of those reaches, as at the end of its series, takes its latest forecast.
    kept = np.lexsort((steps, (cutoffs - firsts) % horizon != 0))
    kept = kept[~backtest.assign(row=rows).iloc[kept].duplicated(["row", "variable"])]
    shown = backtest.iloc[kept].drop(columns="cutoff").rename(columns={"y": "observed"})
    note = (
        f"The scores count {len(backtest):,} forecasts, up to {horizon} of each test row. One of "
        "each is shown here. `wavets evaluate --out=FOLDER` writes all that it makes to "
        "predictions.csv."
    )
    notes = (note,) if len(shown) < len(backtest) else ()
    return forecast_panels(forecaster, table, shown, rows[kept], steps[kept], notes)


def forecast_panels(
    forecaster: NetworkForecaster,
    table: Table,
    forecasts: pd.DataFrame,
    rows: Int[np.ndarray, " forecasts"],
    steps: Int[np.ndarray, " forecasts"],
    notes: tuple[str, ...] = (),
) -> list[Panel]:
    """A panel for each target. Each forecast is of one of the `rows`, made its `steps` ahead."""
    model, horizon, panels = forecaster.model, int(steps.max()), []
    placed = forecasts.assign(step=steps).set_axis(rows).dropna(subset="forecast").sort_index()
    cutoffs = np.unique(placed.index - placed["step"])
    components: Columns = {}
    if forecaster.has_base:
        components = in_local_time(forecaster.components_at, table, cutoffs, horizon, None)
    later = [f"The forecast {step:,} steps ahead" for step in range(2, horizon + 1)]
    titles = pd.Index(["The forecast 1 step ahead", *later])

    if table.schema.related:
        notes += (
            "The forecasts learn from related series, but influence is that of each series' "
            "forecast from its own rows alone.",
        )

    def query(target: str, rows: np.ndarray, steps: np.ndarray, number: int) -> Query:
        step = int(steps[number])
        attribution = ForecastAttribution.of(model, target, step, range(1, horizon + 1))
        return Query(range(table.position[rows[number]] - step + 1), attribution, horizon)

    for target, own in placed.groupby("variable", sort=False):
        rows, steps = own.index.to_numpy(), own["step"].to_numpy()
        numbers = own.drop(columns=[ID, TIME, "variable", "step"])
        at = np.searchsorted(cutoffs, rows - steps), steps - 1, table.schema.targets.index(target)
        parts = pd.DataFrame({name: part[at] for name, part in components.items()}, rows)
        newest = pd.Series(rows - steps).groupby(table.series[rows]).transform("max").to_numpy()
        panel = Panel(
            model,
            table,
            pd.concat([numbers, parts], axis=1),
            titles[steps - 1],
            functools.partial(query, target, rows, steps),
            influence_remedy=INFLUENCE_REMEDY,
            noun="forecast",
            variable=target,
            overlay=numbers.drop(columns="observed", errors="ignore"),
            chart=parts.drop(columns="level", errors="ignore"),
            chart_title="The forecast's components, on top of its level",
            importance=np.where(rows == newest + 1, 2.0, 1.0),
            notes=notes,
        )
        panels.append(panel)
    return sorted(panels, key=lambda panel: table.schema.targets.index(panel.variable))
