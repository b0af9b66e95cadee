"""A model's forecasts, intervals and components, in the user's units."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Float64

from wavets.errors import WavetsError
from wavets.evaluation.baselines import last_values
from wavets.evaluation.forecaster import Columns, Cutoffs, ForecastMethod, Levels, bound_shares
from wavets.evaluation.intervals import Calibration, check_levels
from wavets.forecast.function import Blend, ForecastFunction, ForecastParams, Sources, offset_at
from wavets.forecast.pretrained.pipeline import BaseState
from wavets.forecast.pretrained.settings import NO_FLOOR, ZERO_TOLERANCE
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.driver import EnsembleState
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.training.batches import Corpus
from wavets.training.compilation import quick_jit
from wavets.training.corpus import to_corpus

Origins = Float64[np.ndarray, "cutoffs targets"]  # NaN until a target has had a value
# A forecast has 13 quantiles in float64, so a pass of this many takes about 200 MB.
FORECASTS_A_PASS = 2_000_000


class NetworkForecaster(ForecastMethod):
    """A model behind the interface that it shares with the baselines."""

    def __init__(self, model: Fitted) -> None:
        self.model = model
        self.schema, self.default_horizon = model.schema, model.config.model.horizon
        self.target_scaler = model.scaler.part(model.schema.place("targets"))
        self.params = ForecastParams.of(model)
        self.has_base = PRETRAINED in model.params

    @property
    def calibration(self) -> Calibration:
        return self.model.calibrated["calibration"]

    @property
    def has_intervals(self) -> bool:
        if self.has_base:
            return self.model.config.train.calibration_horizon > 0
        return len(self.calibration.widths) > 0

    def function(self, horizon: int, **options: Any) -> ForecastFunction:
        """For the next `horizon` steps. The options are those of `ForecastFunction.of`."""
        return ForecastFunction.of(self.model, range(1, horizon + 1), **options)

    def predict_at(
        self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels = None
    ) -> Columns:
        self.check_levels(level)  # before the work, not after it
        passes = math.ceil(len(cutoffs) * horizon * len(self.schema.targets) / FORECASTS_A_PASS)
        parts = [
            self.in_user_units(self.blend_at(self.function(horizon), table, some)[0], level)
            for some in np.array_split(cutoffs, min(passes, len(cutoffs)))
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def check_levels(self, level: Levels) -> list[float]:
        levels = check_levels(level)
        if levels and not self.has_intervals:
            raise WavetsError("This model has no intervals: train.calibration_horizon was 0.")
        return levels

    def sources_at(
        self, function: ForecastFunction, table: Table, cutoffs: Cutoffs
    ) -> tuple[Sources, Origins]:
        """What the forecasts after the `cutoffs` are made of, and what they are measured from."""
        corpus, targets = to_corpus(table, self.model.scaler), len(self.schema.targets)
        observed = pd.DataFrame(~np.isnan(table.targets))
        has_begun = observed.groupby(table.series).cummax().to_numpy(bool)[cutoffs]
        has_begun = has_begun | self.schema.is_cohort
        origin = corpus.fields["origin"][table.series[cutoffs], :targets].astype(np.float64)
        sources = self.sources_of(function, table, corpus, cutoffs)
        return sources, np.where(has_begun, origin, np.nan)

    def sources_of(
        self, function: ForecastFunction, table: Table, corpus: Corpus, cutoffs: Cutoffs
    ) -> Sources:
        return function.at_rows(self.params, corpus, cutoffs)

    def blend_at(
        self, function: ForecastFunction, table: Table, cutoffs: Cutoffs
    ) -> tuple[Blend, Sources]:
        """Standardised, and laid out as by `from_origin`; and what it is made of."""
        sources, origin = self.sources_at(function, table, cutoffs)
        blend = function.blend(self.params, sources, np)
        blend = jax.tree.map(lambda x: driver.require_finite(x, table, cutoffs), blend)
        return from_origin(blend, origin), sources

    def in_user_units(self, blend: Blend, level: Levels) -> Columns:
        """`forecast`, and the bounds of each `level`."""
        shares = {"forecast": 0.5} | bound_shares(self.check_levels(level))
        return {name: self.quantile(blend, share) for name, share in shares.items()}

    def quantile(self, blend: Blend, share: float, xp: Any = np) -> Any:
        """In the user's units, as `[cutoff, horizon, target]`. The share 0.5 is the forecast."""
        value = blend.mean
        if share != 0.5 and blend.spread is not None:
            widths = self.calibration.width(abs(200 * share - 100), value.shape[1])
            value = value + np.sign(share - 0.5) * blend.spread * widths[None, :, None]
        if share != 0.5 and blend.offsets is not None:
            value = value + offset_at(blend.offsets, share)
        converted = jax.tree.map(lambda x: x[None, None], self.target_scaler).invert(value, xp)
        if (is_positive := self.model.calibrated.get("is_positive")) is not None:
            return xp.maximum(converted, np.where(is_positive, 0, -np.inf).reshape(1, 1, -1))
        if blend.floor is None:
            return converted
        # Rounding would leave a value at the floor a hair above or below zero.
        is_floored = value <= blend.floor + ZERO_TOLERANCE * xp.abs(value - blend.mean)
        is_zero = is_floored | ((blend.floor > NO_FLOOR / 2) & (converted < 0))
        return xp.where(is_zero, 0.0, converted)

    def components_at(self, table: Table, cutoffs: Cutoffs, horizon: int, level: Levels) -> Columns:
        """Parts that sum to the forecast."""
        if not self.has_base:
            return self._own_components(table, cutoffs, horizon)
        function = self.function(horizon, detail="components")
        blend, sources = self.blend_at(function, table, cutoffs)
        by_name = np.moveaxis(sources.base.parts, -1, 0)
        parts = dict(zip(("trend", "season", "second_season"), by_name, strict=True))
        if sources.base.effects is not None:
            parts |= self._effects_by_name(sources.base.effects)
        if sources.own is not None:
            weights, moves = function.weights(self.params, sources.base, np), sources.residuals(np)
            parts["learned"] = sum(w * x for w, x in zip(weights, moves, strict=False))

        # Taken off one at a time, they add up in the user's units under a logarithm too.
        left, remainder, columns = blend.mean, self.quantile(blend, 0.5), {}
        for name, part in reversed(parts.items()):
            less = left - part.swapaxes(1, 2)
            columns[name] = self.target_scaler.invert(left) - self.target_scaler.invert(less)
            left, remainder = less, remainder - columns[name]
        return {"level": remainder} | {name: columns[name] for name in parts}

    def _own_components(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Columns:
        """Of a network alone: the last value, its known covariates' effects, and the rest."""
        schema, forecast = self.schema, self.predict_at(table, cutoffs, horizon)["forecast"]
        last = last_values(table)[cutoffs, None]
        columns = {"level": np.where(np.isnan(last), 0 * forecast, last)}
        known = range(table.values.shape[1])[schema.place("known")]
        owners = self._owners("known")
        for name in schema.known:
            values = table.values.copy()  # a missing value counts as the median
            values[:, np.array(known)[np.isin(owners, name)]] = np.nan
            without = self.predict_at(dataclasses.replace(table, values=values), cutoffs, horizon)
            columns[f"effect_{name}"] = forecast - without["forecast"]
        return columns | {"learned": forecast - sum(columns.values())}

    def _owners(self, role: str) -> list[str]:
        """The column that each of a role's features comes from."""
        columns, categories = self.schema.columns(role), self.schema.categories
        return [name for name in columns for _ in categories.get(name) or [name]]

    def _effects_by_name(self, effects: np.ndarray) -> dict[str, np.ndarray]:
        """A category's indicators count together, and so do the holidays' columns."""
        schema, holidays = self.schema, ["holidays"] if self.schema.holidays else []
        owners = [*self._owners("known"), *holidays, *self._owners("dense")]
        names = np.array([*owners, "holidays", "related"])
        listed = [*schema.known, *schema.dense, *holidays] + ["related"] * schema.related
        if not schema.in_context:  # a stored model's linear effects are of its known columns alone
            names, listed = names[: effects.shape[-1]], list(schema.known)
        return {f"effect_{name}": effects[..., names == name].sum(axis=-1) for name in listed}

    def base_states(self, table: Table) -> list[Float[np.ndarray, "series targets _"]]:
        """The pretrained network's cell and seasons, after each series."""
        base, corpus = self.function(1).base, to_corpus(table, self.model.scaler)
        assert base is not None
        reader = BaseState(base.network, base.targets)
        return reader.at_rows(self.params.base, corpus, table.last_row)

    def states(self, table: Table) -> pd.DataFrame:
        """See `CausalModel.embed`."""
        names, blocks = self.schema.targets, []
        if self.has_base:
            states = self.base_states(table)[0].swapaxes(0, 1)
            prefixes = [f"{name}_state_" for name in names] if len(names) > 1 else ["state_"]
            blocks += [pd.DataFrame(x).add_prefix(p) for x, p in zip(states, prefixes, strict=True)]
        if self.function(1).own is not None:
            ensemble, corpus = (
                EnsembleState(self.model.network),
                to_corpus(table, self.model.scaler),
            )
            states = driver.at_rows(ensemble, self.params.own, corpus, table.last_row)
            blocks.append(pd.DataFrame(states).add_prefix("own_state_" if blocks else "state_"))
        return pd.concat(blocks, axis=1)

    def quantiles_after(
        self, corpus: Corpus, rows: int, horizon: int, shares: Sequence[float]
    ) -> Float[Array, "horizon targets quantiles"]:
        """After the first `rows` of a corpus of one series. JAX may trace it."""
        self.check_levels([50] if set(shares) != {0.5} else None)
        function, params = self.function(horizon), self.params
        if function.adjustment is not None:
            effects = function.adjustment.held(params.base, corpus, np.array([rows]))
            params = params._replace(effects=effects)
        blend = _blend_after(function, rows, params, corpus)
        targets = len(self.schema.targets)
        blend = from_origin(blend, corpus.fields["origin"][:, :targets])
        quantiles = jnp.stack([self.quantile(blend, share, jnp)[0] for share in shares], axis=-1)
        has_begun = corpus.fields["observed"][:rows, :targets].any(axis=0) | self.schema.is_cohort
        return jnp.where(has_begun[None, :, None], quantiles, jnp.nan)


def from_origin(blend: Blend, origin: Any) -> Blend:
    """As `[cutoff, horizon, target]`, with the series' origin added."""
    blend = jax.tree.map(lambda x: x.swapaxes(1, 2), blend)
    floor = None if blend.floor is None else blend.floor + origin[:, None]
    return blend._replace(mean=blend.mean + origin[:, None], floor=floor)


@functools.partial(quick_jit, static_argnums=(0, 1))
def _blend_after(
    function: ForecastFunction, rows: int, params: ForecastParams, corpus: Corpus
) -> Blend:
    if params.base:
        corpus = _with_exact_zeros(corpus, params.base["zero"])
    lengths = jnp.full(1, rows, jnp.int32)
    sources = function.at_last_row(params, corpus, lengths, driver.Extent(rows))
    return function.blend(params, sources)


def _with_exact_zeros(corpus: Corpus, zero: Float[Array, "2 targets"]) -> Corpus:
    """A JAX array is standardised in float32, which can leave its zeros just below zero."""
    rounded, rest = jax.lax.optimization_barrier(jnp.nan_to_num(zero))
    dense, targets = corpus.fields["dense"], len(rounded)
    place = (rounded[None] - corpus.fields["origin"][:, :targets]) + rest[None]
    gap = jax.lax.stop_gradient(place - dense[:, :targets])
    is_rounding = jnp.abs(gap) <= 4 * jnp.finfo(gap.dtype).eps * jnp.abs(rounded)[None]
    dense = dense.at[:, :targets].add(jnp.where(is_rounding, gap, 0))
    return corpus._replace(fields=corpus.fields | {"dense": dense})
