"""One step of one target's forecast, as what influence explains."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64, Int

from wavets import wavelets
from wavets.errors import WavetsError, require_choice
from wavets.networks import Forecast, Network, State
from wavets.tables.future import MAX_HORIZON, rows_ahead
from wavets.tables.table import Table
from wavets.tasks import inference
from wavets.tasks.base import Fitted
from wavets.tasks.forecast import rolling
from wavets.tasks.subject import Case, Subject


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastSubject(Subject):
    """Its answers are standardised, and relative to each series' origin.

    Attributes:
        step: how far ahead the forecast looks.
    """

    step: int

    @classmethod
    def of(cls, model: Fitted, target: str | None, step: int) -> "ForecastSubject":
        """The forecast of `target`, by default the first, for `step` steps ahead."""
        settings, targets = model.config.model, model.schema.targets
        target = target or targets[0]
        require_choice("target", target, targets)
        if step > MAX_HORIZON:
            raise WavetsError(f"The step is {step}, and the limit is {MAX_HORIZON}.")
        splits_by_level = settings.level and step == 1
        return cls(
            output=targets.index(target),
            description=f"the next {target}",
            signal=target,
            truth_offset=step,
            levels=tuple(wavelets.level_names(settings.level)) if splits_by_level else (),
            has_matrix=step <= settings.horizon,
            step=step,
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

    def at_last_row(self, network: Network, case: Case, width: int) -> Float[Array, " series"]:
        state, forecast = _read(network, case, width)
        series, lengths = jnp.arange(len(case.lengths)), case.lengths
        rolled = rolling.rolled_steps(network, self.step)
        future = case.corpus.take(
            series, lengths, lengths, rolled, rolling.trained_horizon(network)
        )
        last = _last(forecast, case).mean
        forecasts = rolling.roll_members(network, case.params, state, last, future)
        return forecasts[:, :, self.output, self.step - 1].mean(axis=0)

    def at_every_row(self, network: Network, case: Case, width: int) -> Float[Array, "series rows"]:
        _, forecast = _read(network, case, width)
        return forecast.mean[..., self.output, self.step - 1].mean(axis=0)

    def by_level(self, network: Network, case: Case, width: int) -> Float[Array, "series parts"]:
        last = _last(_read(network, case, width)[1], case)
        own = jax.tree.map(lambda x: x[:, :, self.output].mean(axis=0), last)
        weights = wavelets.newest_sample_weights(len(self.levels) - 1, own.held.dtype)[None]
        shares = [weights * (own.held + own.learned), weights * own.learned]
        return jnp.concatenate([own.mean[:, :1], *shares], axis=-1)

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


def _read(network: Network, case: Case, width: int) -> tuple[State, Forecast]:
    series, ahead = jnp.arange(len(case.lengths)), rolling.trained_horizon(network)
    batch = case.corpus.take(series, 0 * case.lengths, case.lengths, width, ahead)
    state, output = inference.apply_members(network, case.params, batch)
    return state, output.prediction


def _last(forecast: Forecast, case: Case) -> Forecast:
    series = jnp.arange(len(case.lengths))
    return jax.tree.map(lambda x: x[:, series, case.lengths - 1], forecast)
