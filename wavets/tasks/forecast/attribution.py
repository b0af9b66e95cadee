"""One step of one target's forecast, as what influence explains."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets import wavelets
from wavets.errors import WavetsError, require_choice
from wavets.sequences import Sequences
from wavets.tables.future import MAX_HORIZON, rows_ahead
from wavets.tables.table import Table
from wavets.tasks.attribution import AttributionTarget, Case
from wavets.tasks.base import Fitted
from wavets.tasks.forecast.predictor import Later, Predictor
from wavets.tasks.forecast.pretrained.prior import PIECE_ROWS

# About what a backward pass through the pretrained network keeps for each row of a piece.
PRIOR_VALUES_A_ROW = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastAttribution(AttributionTarget):
    """Its answers are standardised, and relative to each series' origin.

    Attributes:
        distances: the steps that its program forecasts, of which `step` is one.
        predictor: what makes the forecast.
    """

    distances: range
    predictor: Predictor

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
        predictor = Predictor.of(model)
        distances = distances or range(step, step + 1)
        return cls(
            output=targets.index(target),
            description=f"the next {target}" if step == 1 else f"{target}, {step} steps ahead",
            signal=target,
            levels=tuple(wavelets.level_names(settings.level)) if settings.level else (),
            has_matrix=predictor.own is None or distances[-1] <= settings.horizon,
            is_pretrained=predictor.own is None,
            distances=distances,
            step=step,
            predictor=predictor,
        )

    def context(
        self, table: Table, seen: Int[np.ndarray, " series"], future: pd.DataFrame | None
    ) -> Table:
        schema = table.schema
        reads_ahead = schema.known or schema.calendar or schema.times_steps
        if not reads_ahead or (seen + self.step <= table.lengths).all():
            return table
        longer = table.followed_by(*rows_ahead(table, self.step, future))
        # Marked as gaps, the added rows are read but not reported.
        is_added = longer.position >= table.lengths[longer.series]
        return dataclasses.replace(longer, source_rows=np.where(is_added, -1, longer.source_rows))

    def at_last_row(self, case: Case, width: int) -> Float[Array, " series"]:
        batch, later = self._inputs(case, width)
        _, channels = self.predictor.after(case.params, batch, later, self.distances)
        return channels[:, 0, case.output, case.step - self.distances.start]

    def at_every_row(self, case: Case, width: int) -> Float[Array, "series rows"]:
        (step,) = self.distances
        batch, _ = self._inputs(case, width, step)
        return self.predictor.every(case.params, batch, step)[..., case.output]

    def by_level(self, case: Case, width: int) -> Float[Array, "series parts"]:
        batch, later = self._inputs(case, width)
        level = len(self.levels) - 1
        parts = self.predictor.by_level(case.params, batch, later, self.distances, case.step, level)
        return parts[:, case.output]

    def kept_values(self, model: Fitted, rows: int) -> int:
        own = super().kept_values(model, rows)
        if self.predictor.prior is None:
            return own
        return own + min(rows, PIECE_ROWS) * PRIOR_VALUES_A_ROW * len(model.schema.targets)

    def in_user_units(
        self,
        model: Fitted,
        answers: Float64[np.ndarray, " answers"],
        origin: Float[np.ndarray, "#answers signals"],
    ) -> tuple[Float64[np.ndarray, " answers"], Float64[np.ndarray, " answers"]]:
        scaler = model.scaler.part(slice(self.output, self.output + 1))
        converted = scaler.invert(answers + origin[:, self.output])
        return converted, 1 / scaler.slope(converted)

    def neutral_signals(self, table: Table, case: Case) -> Float[np.ndarray, "rows signals"]:
        """Flat at each series' own mean, since a forecast follows the level of its series."""
        signals = pd.DataFrame(case.corpus.fields["dense"][: len(table.values)])
        is_seen = pd.Series(table.position < case.lengths[table.series])
        means = signals.where(is_seen, axis=0).groupby(table.series).transform("mean")
        return means.fillna(0).to_numpy()

    def _inputs(self, case: Case, width: int, ahead: int = 0) -> tuple[Sequences, Later]:
        series, lengths = jnp.arange(len(case.lengths)), case.lengths
        ahead = max(ahead, self.predictor.direct)
        batch = case.corpus.take(series, 0 * lengths, lengths, width, ahead)
        return batch, self.predictor.later(case.corpus, series, lengths, self.distances)
