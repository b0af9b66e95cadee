"""Alarms from a stream: the online network's, but for what its signal often does.

The network measures against a signal's usual deviation. Where a value is mostly held, or before a
sharp season has come round a few times, that is far too small. And an alarm starts the network
afresh, so it would never learn better. The history here outlasts alarms. A season that is too long
for either is found as the forecaster finds its own, and taken off before the network reads a value.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from wavets.core.sequences import Sequences
from wavets.detect.changes import network
from wavets.evaluation.alarms import RateCurve, false_alarm_rate
from wavets.forecast.pretrained.network import broadcasting
from wavets.forecast.pretrained.seasons import choose_seasons, variogram
from wavets.forecast.pretrained.settings import Settings
from wavets.networks.layers import masked_mean
from wavets.tables.frames import TIME
from wavets.tables.table import Table
from wavets.tasks.fitted import PRETRAINED, Fitted
from wavets.tasks.streaming import Origins, Outputs, Plan, StreamHandler
from wavets.training.batches import Corpus

# The log-odds at which a model's `rates` of false alarms were measured. Past the last that raised
# enough alarms, a rate is taken to fall by DECAY powers of e a unit, which is slower than it does.
THRESHOLDS, DECAY = np.arange(-4, 16, 0.125), 0.8
HISTORY_ROWS, LONGEST_SEASON = 256, 128
# A signal is held if this share of its older values are all the same.
HELD_SHARE = 0.55
# It has changed if in one of these numbers of rows the share of other values has, by a binomial
# log-likelihood ratio of this much. Chance passes it less than once in 5,000 rows.
RECENT_ROWS, LEAST_SURPRISE = (4, 16, 64), 8.0
# The new regime and this many rows before it recur if, a season earlier, they differ by under this
# share of the smaller of their variances.
LEAD_ROWS, FEWEST_COMPARED, SHORTEST_SEASON, MISMATCH = 8, 16, 4, 0.5
# A season is no shorter than the new regime, lest that be compared with itself. But the network
# tells ages past this only roughly.
SURE_AGE = 48
# Longer seasons than the first number are looked for at this interval, in so many rows. One takes
# the place of another if it leaves under this share of the variance.
LONG_SEASON, SEARCH_INTERVAL, SEARCHED_ROWS, BETTER_SHARE = 96, 64, 4096, 0.8
SEARCH = Settings(longest_period=SEARCHED_ROWS // 2)


class History(NamedTuple):
    values: Float[Array, "*signals rows"]  # the newest first
    count: Float[Array, "*signals"]  # type: ignore[assignment]

    def after(
        self, value: Float[Array, " signals"], observed: Bool[Array, " signals"]
    ) -> "History":
        values = jnp.concatenate([value[:, None], self.values[:, :-1]], axis=1)
        count = jnp.minimum(self.count + observed.astype(value.dtype), HISTORY_ROWS)
        return History(jnp.where(observed[:, None], values, self.values), count)


class LongSeason(NamedTuple):
    values: Float[Array, "signals rows"]  # the newest first; NaN where missing
    steps: Float[Array, " signals"]  # 0 for none
    is_changing: Bool[Array, " rows"]  # near a change, which a season later would seem to reverse
    unsearched: Float[Array, ""]  # rows

    def after(self, value: Float[Array, " signals"]) -> "LongSeason":
        values = jnp.concatenate([value[:, None], self.values[:, :-1]], axis=1)
        unsearched = (self.unsearched + 1) % SEARCH_INTERVAL

        def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
            is_due, steps = state  # work that did not read `is_due` would be hoisted
            return ~is_due, jax.vmap(_long_season)(jnp.where(is_due, values, 0), steps)

        # Among several series, a `cond` would search at every row.
        _, steps = jax.lax.while_loop(lambda state: state[0], search, (unsearched == 0, self.steps))
        return LongSeason(values, steps, jnp.append(False, self.is_changing[:-1]), unsearched)

    @property
    def adjusted(self) -> Float[Array, " signals"]:
        """The newest value, less that of a season before."""
        lags = jnp.stack([jnp.floor(self.steps), jnp.ceil(self.steps)], 1).astype(jnp.int32)
        near, far = jnp.take_along_axis(self.values, lags, axis=1).T
        earlier = near + self.steps % 1 * (far - near)
        return self.values[:, 0] - jnp.where(self.steps > 0, earlier, 0)


class AlarmState(NamedTuple):
    network: Any
    history: History  # of what the network read
    long_season: LongSeason


class AlarmStreamHandler(StreamHandler):
    """A step's outputs are whether it raised an alarm, the score, and the new regime's rows.

    Each signal is watched by itself, with its share of the false alarms. An alarm starts them all
    afresh, so that the new regime becomes the usual one.
    """

    horizon = 1

    def __init__(self, model: Fitted, false_alarms: Any, per: Any) -> None:
        super().__init__(model, model.params[PRETRAINED])
        rate = false_alarm_rate(false_alarms, per) / len(model.schema.targets)
        self.threshold = RateCurve(THRESHOLDS, model.calibrated["rates"], DECAY).threshold_for(rate)

    def start(self, corpus: Corpus) -> AlarmState:
        batch = _first_row(corpus)
        count = jnp.zeros_like(batch.dense[0, 0])
        history = History(jnp.zeros((len(count), HISTORY_ROWS), count.dtype), count)
        unseen = jnp.full((len(count), SEARCHED_ROWS), jnp.nan, count.dtype)
        season = LongSeason(unseen, count, jnp.zeros(SEARCHED_ROWS, bool), count[0])
        return AlarmState(network.start(self.params, batch), history, season)

    def step(self, state: AlarmState, corpus: Corpus, is_wanted: Array) -> tuple[Any, Array]:
        batch, fresh = _first_row(corpus), self.start(corpus).network
        season = state.long_season.after(jnp.where(batch.observed, batch.dense, jnp.nan)[0, 0])
        value, observed = jnp.nan_to_num(season.adjusted), ~jnp.isnan(season.adjusted)
        batch = batch._replace(dense=value[None, None], observed=observed[None, None])
        is_echo = season.is_changing[season.steps.astype(jnp.int32)]
        memory = _restarted(
            is_echo | (season.steps != state.long_season.steps), fresh, state.network
        )
        memory, logits = network.online_logits(self.params, batch, memory)
        history, ages = state.history.after(value, observed), network.median_age(logits[:, 0])
        evidence = jnp.where(observed, network.log_odds(logits[:, 0]), -jnp.inf)
        is_usual = jax.lax.cond(
            evidence.max() >= self.threshold,
            lambda: jax.vmap(_is_held_as_before)(history) | jax.vmap(_recurs)(history, ages),
            lambda: jnp.zeros_like(observed),
        )
        evidence = jnp.where(is_usual, -jnp.inf, evidence)
        surest = jnp.argmax(evidence)
        is_alarm = evidence[surest] >= self.threshold
        score, age = jax.nn.sigmoid(evidence[surest]), ages[surest]
        is_near = is_alarm & (jnp.arange(SEARCHED_ROWS, dtype=age.dtype) < 2 * age + LEAD_ROWS)
        season = season._replace(is_changing=season.is_changing | is_near)
        state = AlarmState(_restarted(is_alarm[None], fresh, memory), history, season)
        return state, jnp.stack([is_alarm.astype(score.dtype), score, age])

    def plan(self, table: Table, future: pd.DataFrame | None) -> Plan:
        self.model.own_options({"future": future})
        return Plan(np.arange(len(table.values)), table.keys(slice(None)))

    def frame(self, plan: Plan, outputs: Outputs, origins: Origins) -> pd.DataFrame:
        is_alarm = outputs[:, 0] > 0
        keys = {name: column[is_alarm] for name, column in plan.keys.items()}
        (_, scores, ages), starts = outputs[is_alarm].T, keys[TIME]
        if is_alarm.any():
            starts = self.model.schema.clock.shift(starts, 1 - ages.astype(np.int64))
        return pd.DataFrame(keys | {"start": starts, "score": scores})

    def row(self, outputs: Outputs, origins: Origins, time: Any) -> dict[Any, Any]:
        if not outputs[0, 0]:
            return {"alarm": False}
        plan = Plan(np.arange(1), {TIME: pd.Index([time])})
        return self.row_of_frame(self.frame(plan, outputs, origins))

    def row_of_frame(self, frame: pd.DataFrame) -> dict[Any, Any]:
        if frame.empty:
            return {"alarm": False}
        return {"alarm": True} | frame[["start", "score"]].to_dict("records")[0]


def _first_row(corpus: Corpus) -> Sequences:
    zero = jnp.zeros(1, jnp.int32)
    return corpus.take(zero, zero, zero + 1, 1)


def _restarted(signals: Bool[Array, " #signals"], fresh: Any, memory: Any) -> Any:
    def chosen(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(signals, range(1, old.ndim)), new, old)

    return jax.tree.map(chosen, fresh, memory)


def _long_season(values: Float[Array, " rows"], steps: Float[Array, ""]) -> Float[Array, ""]:
    """`steps`, or a season of the `values` that is clearly better."""
    is_seen = ~jnp.isnan(values)
    with broadcasting():
        variance, pairs = variogram(SEARCH, jnp.nan_to_num(values)[::-1], is_seen[::-1])
        found = choose_seasons(SEARCH, variance, pairs).seasons.max()
    new, old = variance[0, jnp.round(jnp.stack([found, steps])).astype(jnp.int32) - 1]
    return jnp.where(
        (found > LONG_SEASON) & ((steps == 0) | (new < BETTER_SHARE * old)), found, steps
    )


def _is_held_as_before(history: History) -> Bool[Array, ""]:
    values, count = history
    back = jnp.arange(HISTORY_ROWS, dtype=count.dtype)
    widths = jnp.minimum(np.array(RECENT_ROWS, count.dtype), count // 2)[:, None]
    is_recent, is_older = back[None] < widths, (back[None] >= widths) & (back < count)[None]
    # A value that most rows have is also their median.
    ordered = jnp.sort(jnp.where(is_older[0], values, jnp.inf))
    is_other = (values != ordered[is_older[0].sum() // 2])[None]

    def share(among: Bool[Array, "widths rows"], prior: float) -> Float[Array, " widths"]:
        others, rows = (x.sum(axis=1).astype(count.dtype) for x in (is_other & among, among))
        return (others + prior) / (rows + 2 * prior)

    before, now = share(is_older, 0.5), share(is_recent, 1e-3)
    divergence = now * jnp.log(now / before) + (1 - now) * jnp.log((1 - now) / (1 - before))
    return (before[0] < 1 - HELD_SHARE) & ((widths[:, 0] * divergence).max() < LEAST_SURPRISE)


def _recurs(history: History, age: Float[Array, ""]) -> Bool[Array, ""]:
    """For one signal, whose last `age` rows look like a new regime."""
    values, count = history
    back, lags = np.arange(HISTORY_ROWS - LONGEST_SEASON), np.arange(LONGEST_SEASON + 1)
    window, earlier = values[back], values[lags[:, None] + back[None]]
    back, lags = back.astype(count.dtype), lags.astype(count.dtype)
    is_compared = (back < jnp.maximum(age + LEAD_ROWS, FEWEST_COMPARED)) & (back < count)

    variance = masked_mean((window - masked_mean(window, is_compared)) ** 2, is_compared)
    squares, exists = (earlier - window[None]) ** 2, lags[:, None] + back[None] < count
    # By its own variance alone, a season that has doubled would seem to recur.
    was_compared = exists & is_compared[None]
    deviations = earlier - masked_mean(earlier, was_compared, keepdims=True)
    variance = jnp.minimum(variance, masked_mean(deviations**2, was_compared))
    mismatch = jnp.maximum(
        masked_mean(squares, was_compared),
        masked_mean(squares, exists & (back < age)[None]),
    )
    is_season = (lags >= jnp.clip(age, SHORTEST_SEASON, SURE_AGE)) & (lags + age < count)
    return jnp.any(is_season & (mismatch <= MISMATCH * variance))
