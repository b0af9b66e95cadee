"""A model's forecast as a function that JAX can trace: its own network's, the prior's, or both."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from wavets import wavelets
from wavets.cells.base import Params
from wavets.networks import Forecast, Network, State
from wavets.sequences import Sequences
from wavets.tasks import inference
from wavets.tasks.base import Fitted
from wavets.tasks.forecast import rolling
from wavets.tasks.forecast.pretrained import blending
from wavets.tasks.forecast.pretrained.opening import prior_of
from wavets.tasks.forecast.pretrained.prior import Given, Guess, Prior, PriorState, known_effect
from wavets.training.batches import Corpus

# The mean and the spread, and with a prior the rest of what `blending.blend` gives.
Channels = Float[Array, "series channels targets horizon"]


class Blended(NamedTuple):
    """The arrays of a model that builds on the pretrained forecast."""

    own: Params
    given: Given
    shares: Float[ArrayLike, "horizon targets"]
    ready: Float[ArrayLike, ""]


class BlendedState(NamedTuple):
    prior: PriorState
    own: State | None


class Later(NamedTuple):
    """What is known in advance of the rows after a batch."""

    rolled: Sequences | None  # the rows that the own network rolls through
    known: Float[Array, "series horizon known"]  # at each distance wanted


@dataclasses.dataclass(frozen=True)
class Predictor:
    """It is a static argument of jit. Either part may be missing, but not both."""

    own: Network | None
    prior: Prior | None

    @classmethod
    def of(cls, model: Fitted, with_own: bool = False) -> "Predictor":
        """An own network that has earned no share is left out, unless `with_own`."""
        basis = model.calibrated.get("basis")
        if basis is None:
            return cls(model.network, None)
        own = model.network if with_own or basis.shares.any() else None
        return cls(own, prior_of(basis.design, model.config, model.schema))

    @property
    def direct(self) -> int:
        """For how many later rows a batch must hold what is known in advance."""
        return 1 if self.own is None else rolling.trained_horizon(self.own)

    def later(self, corpus: Corpus, series: Any, lengths: Any, distances: range) -> Later:
        """For batches that hold the first `lengths` rows of each of `series`."""
        known = corpus.ahead("known", corpus.rows(series, lengths - 1, 1), distances)[:, 0]
        if self.own is None:
            return Later(None, known)
        steps = rolling.rolled_steps(self.own, distances[-1])
        return Later(corpus.take(series, lengths, lengths, steps, self.direct), known)

    def start(self, weights: Any, batch: Sequences) -> Any:
        """The state before any row."""
        own = None
        if self.own is not None:
            empty = batch._replace(lengths=0 * batch.lengths)
            params = weights if self.prior is None else weights.own
            own, _ = inference.apply_members(self.own, params, empty)
        if self.prior is None:
            return own
        return BlendedState(self.prior.start(len(batch.lengths) * _targets(weights)), own)

    def after(
        self, weights: Any, batch: Sequences, later: Later, distances: range, state: Any = None
    ) -> tuple[Any, Channels]:
        """The new state, and the forecast at `distances` after each series' last row."""
        if self.prior is None:
            state, own, _ = self._own_after(weights, batch, later, distances, state)
            return state, own
        state, channels, _ = self._blend_after(weights, batch, later, distances, state)
        return state, channels

    def every(
        self, weights: Any, batch: Sequences, step: int
    ) -> Float[Array, "series rows targets"]:
        """The mean at `step` after each row. `batch` holds what is known that far ahead."""
        if self.prior is None:
            return self._own_every(weights, batch, step)[..., 0, :, 0]
        distances = _as_array(range(step, step + 1), batch)
        start = self.prior.start(len(batch.lengths) * _targets(weights))
        _, guess, believed = self.prior.run(weights.given, start, batch, distances, every_row=True)
        effect = known_effect(batch.known[:, :, step], weights.given.effects, jnp)[..., None]
        own = None
        if self.own is not None:
            own = self._own_every(weights.own, _without_spikes(batch, believed), step)
        guess, effect, own = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (guess, effect, own))
        share = blending.share_at(weights.shares, weights.ready, guess, distances, jnp)
        means = blending.blend(guess, effect, own, share, jnp)[:, 0, :, 0]
        return means.reshape(*batch.dense.shape[:2], -1)

    def by_level(
        self, weights: Any, batch: Sequences, later: Later, distances: range, step: Any, level: int
    ) -> Float[Array, "series targets parts"]:
        """The mean at `step`, then each level's share of it, then each level's learned share."""
        place = step - distances.start
        if self.prior is None:
            _, channels, last = self._own_after(weights, batch, later, distances, None)
            held, learned = _own_levels(last)
        else:
            _, channels, (guess, share, own) = self._blend_after(
                weights, batch, later, distances, None
            )
            held, learned = _grouped(guess.held, level), _grouped(guess.learned[:, :, place], level)
            if own is not None:
                own_held, own_learned = _own_levels(own)
                held += share[..., place, None] * (own_held - held)
                learned += share[..., place, None] * (own_learned - learned)
        # Known features, any bound that was reached, and what an own network adds after its first
        # step move the whole level of the series.
        mean = channels[:, 0, :, place]
        learned = learned.at[..., 0].add(mean - (held + learned).sum(axis=-1))
        return jnp.concatenate([mean[..., None], held + learned, learned], axis=-1)

    def _blend_after(
        self, weights: Blended, batch: Sequences, later: Later, distances: range, state: Any
    ) -> tuple[BlendedState, Channels, tuple[Any, Any, Forecast | None]]:
        assert self.prior is not None
        if state is None:
            state = BlendedState(self.prior.start(len(batch.lengths) * _targets(weights)), None)
        ahead = _as_array(distances, batch)
        prior_state, guesses, believed = self.prior.run(weights.given, state.prior, batch, ahead)
        guess: Guess = jax.tree.map(lambda x: x[:, 0], guesses)
        own_state = own = last = None
        if self.own is not None:
            batch = _without_spikes(batch, believed)
            own_state, own, last = self._own_after(weights.own, batch, later, distances, state.own)
        effect = known_effect(later.known, weights.given.effects, jnp).swapaxes(1, 2)
        share = blending.share_at(weights.shares, weights.ready, guess, ahead, jnp)
        channels = blending.blend(guess, effect, own, share, jnp)
        return BlendedState(prior_state, own_state), channels, (guess, share, last)

    def _own_after(
        self, params: Params, batch: Sequences, later: Later, distances: range, state: State | None
    ) -> tuple[State, Channels, Forecast]:
        assert self.own is not None
        state, output = inference.apply_members(self.own, params, batch, state)
        series, rows = jnp.arange(len(batch.lengths)), jnp.maximum(batch.lengths - 1, 0)
        last = jax.tree.map(lambda x: x[:, series, rows], output.prediction)
        future = batch.between(0, 0) if later.rolled is None else later.rolled
        both = rolling.roll(self.own, params, state, jnp.stack([last.mean, last.spread]), future)
        return state, both[..., distances.start - 1 : distances.stop - 1], last

    def _own_every(self, params: Params, batch: Sequences, step: int) -> Array:
        assert self.own is not None
        _, output = inference.apply_members(self.own, params, batch)
        return rolling.mean_and_spread(output)[..., step - 1 : step]


def weights_of(model: Fitted) -> Any:
    """The arrays that a Predictor of this model reads."""
    basis = model.calibrated.get("basis")
    if basis is None:
        return model.params
    scaler = model.scaler.part(model.schema.place("targets"))
    zero = np.where(scaler.logged, np.nan, -scaler.center / scaler.spread)
    rounded = zero.astype(jax.dtypes.canonicalize_dtype(float))
    seasons = np.array(prior_of(basis.design, model.config, model.schema).seasons)
    given = Given(basis.weights, seasons, np.stack([rounded, zero - rounded]), basis.effects)
    return Blended(model.params, given, basis.shares, np.float32(basis.ready))


def _targets(weights: Blended) -> int:
    return jnp.shape(weights.shares)[1]


def _as_array(distances: range, batch: Sequences) -> Float[Array, " horizon"]:
    return jnp.arange(distances.start, distances.stop, dtype=batch.dense.dtype)


def _without_spikes(batch: Sequences, believed: Array) -> Sequences:
    observed = jnp.asarray(batch.observed).at[..., : believed.shape[-1]].set(believed)
    return batch._replace(observed=observed)


def _own_levels(last: Forecast) -> tuple[Array, Array]:
    """What each level gives to the next value if the signal stays put, and what it adds."""
    held, learned = last.held.mean(axis=0), last.learned.mean(axis=0)
    weights = wavelets.newest_sample_weights(held.shape[-1] - 1, held.dtype)[None, None]
    return weights * held, weights * learned


def _grouped(parts: Float[Array, "*batch all"], level: int) -> Float[Array, "*batch levels"]:
    """The finest `level` details, after one approximation that takes in all the coarser parts."""
    parts = jnp.pad(parts, [(0, 0)] * (parts.ndim - 1) + [(max(level + 1 - parts.shape[-1], 0), 0)])
    return jnp.concatenate(
        [parts[..., :-level].sum(axis=-1, keepdims=True), parts[..., -level:]], -1
    )
