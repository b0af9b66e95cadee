"""Kinds of simulated series. Each takes a generator, a length and a calendar."""

import math

import numpy as np
from numpy.random import Generator

from wavets.datasets import motifs
from wavets.datasets.simulator import parts
from wavets.datasets.simulator.parts import (
    Calendar,
    Values,
    chance,
    log_uniform,
    season,
    shocks,
    wander,
)

# A positive series spans at most this many powers of e.
WIDEST_LOG_RANGE = 3.5


def economy(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Output, prices, sales or population: a trend that bends and breaks, a season and noise."""
    year, period = calendar.year, calendar.seasons[0]
    level = _trend(rng, length, year)
    noise_size = 0.0
    if chance(rng, 0.35 if year < 2 else 0.7):
        noise_size = log_uniform(rng, 0.3, 2.5 + 3 * min(year, 30) ** 0.6)
    noise = shocks(rng, length)
    if chance(rng, 0.4):
        noise = parts.recur(noise, rng.uniform(-0.3, 0.7))
    size = math.hypot(np.diff(level).std(), noise_size) + 1e-6
    values = level + noise_size * noise + size * _accidents(rng, length)
    if year >= 2 and period >= 2 and chance(rng, 0.75 if noise_size else 0.4):
        strength = log_uniform(rng, 0.25, 6)
        decay, drift = rng.uniform(0, 1.8), log_uniform(rng, 0.03, 0.6) / max(strength, 1) ** 0.5
        values += size * strength * season(rng, length, period, decay, drift)
    if calendar.seasons[1] and chance(rng, 0.3):
        slower = season(rng, length, calendar.seasons[1], rng.uniform(0.8, 2), 0.2)
        values += size * log_uniform(rng, 0.5, 10) * slower
    if 40 < year < 400 and chance(rng, 0.25):
        monthly = season(rng, length, year / rng.choice([4, 12, 12]), 0.5, 0.2)
        values += size * log_uniform(rng, 0.3, 3) * monthly
    return _in_units(rng, values / size, log_uniform(rng, 0.005, 0.1) * (1 + noise_size) ** 0.6)


def activity(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Load, traffic, visits or weather: strong cycles round a level that wanders and returns."""
    first, second = calendar.seasons
    first = max(first, 2)
    is_intraday = calendar.day > 2 and second > 0
    noise = shocks(rng, length)
    if chance(rng, 0.7 if is_intraday else 0.4):
        share = rng.random() ** 0.5
        slow = wander(rng, length, log_uniform(rng, 0.7, first), shocks(rng, length))
        noise = (1 - share) * noise + share * slow
    if is_intraday and chance(rng, 0.4):
        noise = parts.standardized(parts.recur(noise, rng.uniform(0.3, 0.85)))

    strength = log_uniform(rng, 1, 120) if is_intraday else log_uniform(rng, 0.4, 9)
    decay = rng.uniform(1, 2.8) if is_intraday or first > 30 else rng.uniform(0, 1.5)
    drift = min(log_uniform(rng, 0.15, 4) / strength, 0.6)
    cycle = season(rng, length, first, decay, drift)
    if is_intraday and chance(rng, 0.6):
        cycle = _with_rest_days(rng, cycle, int(first), decay, drift)
    elif second and not is_intraday:
        cycle = _through_the_year(rng, cycle, int(first), strength)
    values = noise + strength * cycle + _accidents(rng, length)

    # The weather, say, may bear on the peaks more than on the troughs.
    coupling = rng.uniform(-0.2, 0.7) if chance(rng, 0.5) else 0
    for _ in range(rng.integers(1, 3)):
        steps = first * log_uniform(rng, 0.5, 100)
        slow = parts.glide_slowly(rng, length, steps) * max(steps / first, 1) ** 0.3
        values += log_uniform(rng, 0.15, 3) * slow * (1 + coupling * cycle)
    if chance(rng, 0.35):
        slopes = parts.regimes(rng, length, log_uniform(rng, 300, 5000)) + 0.3
        values += np.cumsum(slopes) * log_uniform(rng, 0.005, 0.5) / first * strength**0.5
    if chance(rng, 0.08):
        return np.maximum(values - np.quantile(values, rng.uniform(0.1, 0.6)), 0)
    return _in_units(rng, values, log_uniform(rng, 0.06, 0.8) / math.hypot(1, strength))


def counts(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Patients, orders or faults: from steady hundreds down to a few among many zeros."""
    period = calendar.seasons[0]
    is_rare = chance(rng, 0.55)
    mean = log_uniform(rng, 0.08, 3) if is_rare else log_uniform(rng, 3, 1000)
    size = log_uniform(rng, 0.1, 1.3) if is_rare else log_uniform(rng, 0.04, 0.5)
    steps = log_uniform(rng, 8, 200) * max(period / 12, 1)
    logarithm = size * wander(rng, length, steps)
    if chance(rng, 0.4):
        logarithm += size * rng.normal() * np.linspace(-1, 1, length)
    if chance(rng, 0.2):
        logarithm += size * parts.regimes(rng, length, log_uniform(rng, 20, 300))
    if period >= 2 and chance(rng, 0.3 if is_rare else 0.75):
        cycle = season(rng, length, period, rng.uniform(0.2, 2), 0.15)
        logarithm += log_uniform(rng, 0.03, 0.8) * cycle
    rate = mean * np.exp(logarithm.clip(-6, 4))
    if chance(rng, 0.7):
        variance = log_uniform(rng, 0.1, 3) / (1 + mean * rng.random())
        rate *= rng.gamma(1 / variance, variance, length)
    drawn = rng.poisson(rate).astype(float)
    if is_rare and chance(rng, 0.3):
        drawn *= np.ceil(rng.lognormal(rng.uniform(0, 2), rng.uniform(0, 0.8), length))
    if is_rare and chance(rng, 0.15):  # an article that is not yet sold, or is no longer
        is_early = np.arange(length) < rng.integers(length)
        drawn[is_early if chance(rng, 0.5) else ~is_early] = 0
    return drawn


def market(rng: Generator, length: int, calendar: Calendar) -> Values:
    """A random walk, with calm and wild spells. Some are rates that move only now and then."""
    steps = shocks(rng, length) + rng.normal(0.1, 0.2) / math.sqrt(calendar.year)
    if chance(rng, 0.1):
        steps *= rng.random(length) < log_uniform(rng, 0.02, 0.4)
    return _in_units(rng, np.cumsum(steps), log_uniform(rng, 0.003, 0.06))


def growth(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Totals that only rise, and waves of adoption or of an epidemic."""
    if chance(rng, 0.4):
        daily = counts if chance(rng, 0.5) else economy
        return np.cumsum(np.abs(daily(rng, length, calendar)))
    time, curve = np.linspace(0, 1, length), np.full(length, log_uniform(rng, 0.003, 0.3))
    saturates = chance(rng, 0.5)
    for _ in range(rng.integers(1, 4)):
        share = 0.5 + np.tanh((time - rng.uniform(0, 1.2)) / log_uniform(rng, 0.05, 0.6)) / 2
        curve += rng.lognormal() * (share if saturates else 4 * share * (1 - share))
    noise = wander(rng, length, log_uniform(rng, 0.5, 30), shocks(rng, length))
    if calendar.seasons[0] >= 2 and chance(rng, 0.5):
        noise += 2 * season(rng, length, calendar.seasons[0], 0.7, 0.2)
    return curve * np.exp((log_uniform(rng, 0.005, 0.2) * noise).clip(-3, 3))


def signal(rng: Generator, length: int, calendar: Calendar) -> Values:
    """A sensor or a heart rate: coloured noise, rhythms that lose their phase, and switches."""
    values, style = shocks(rng, length) * log_uniform(rng, 0.02, 1.5), rng.random()
    if style < 0.45:
        values += parts.power_law(rng, length, rng.uniform(0.3, 2.6))
    elif style < 0.7:
        values += 2 * wander(rng, length, log_uniform(rng, 0.4, 50), shocks(rng, length))
    elif style < 0.8:
        values += 4 * parts.regimes(rng, length, log_uniform(rng, 8, 200))
    if style > 0.8 or chance(rng, 0.3):
        period, turns = log_uniform(rng, 2.5, 100), log_uniform(rng, 0.2, 8)
        values += log_uniform(rng, 1, 10) * parts.swing(rng, length, period, turns)
    if chance(rng, 0.25):  # bouts of effort, which rise fast and fade
        bouts = np.abs(parts.jumps(rng, length, log_uniform(rng, 10, 150)))
        values += log_uniform(rng, 2, 10) * parts.recur(bouts, rng.uniform(0.3, 0.95))
    return _in_units(rng, values, log_uniform(rng, 0.005, 0.15))


def pattern(rng: Generator, length: int, calendar: Calendar) -> Values:
    """A line and exact cycles, with little or no noise, as machines and textbooks make them."""
    time, period = np.arange(length), calendar.seasons[0]
    values = log_uniform(rng, 0.002, 0.5) * rng.standard_normal(length)
    if period >= 2 and chance(rng, 0.5):
        values += season(rng, length, period, rng.uniform(0.5, 3), 0)
    elif period >= 2:
        values += np.sin(2 * np.pi * (time / period + rng.random()))
    if chance(rng, 0.3):
        values += rng.random() * np.sin(time / log_uniform(rng, 0.7, 40) + 7 * rng.random())
    if chance(rng, 0.6):
        values += time * rng.normal(0.5, 1) * log_uniform(rng, 0.02, 1) / max(period, 1)
    return values + rng.choice([0, 1]) * log_uniform(rng, 1, 30)


def motif_sums(rng: Generator, length: int, calendar: Calendar) -> Values:
    """The signals of Finkelstein (2017), each with motifs of its own."""
    durations = tuple(log_uniform(rng, 12, 160) for _ in range(3))
    noise, seed = log_uniform(rng, 0.02, 5), int(rng.integers(2**31, 2**32))
    return motifs.generate_data(1, length, noise, seed, durations, coverage=0.6).signals[0]


def shop(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Sales, with promotions. Daily ones also have closed days, paydays and a yearly rush."""
    logarithm = log_uniform(rng, 0.02, 0.3) * wander(rng, length, log_uniform(rng, 10, 600))
    logarithm += log_uniform(rng, 0.03, 0.4) * shocks(rng, length).clip(-5, 5)
    yearly = season(rng, length, max(calendar.year, 2), rng.uniform(0.4, 1.6), 0.15)
    logarithm += log_uniform(rng, 0.02, 0.3) * yearly.clip(-4, 6)
    week = max(round(calendar.year * 7 / parts.DAYS_A_YEAR), 1)
    weeks, is_open = length // week + 2, np.ones(length)
    if chance(rng, 0.7):
        is_promoted = rng.random(weeks) < rng.uniform(0.05, 0.4)
        if chance(rng, 0.5):  # by a plan, which slips now and then
            slips = np.cumsum(rng.random(weeks) < log_uniform(rng, 0.005, 0.2))
            is_promoted = (np.arange(weeks) + slips) % rng.choice([2, 2, 3, 4]) == 0
        lifts = np.outer(is_promoted * rng.lognormal(0, 0.3, weeks), rng.lognormal(0, 0.4, week))
        logarithm += log_uniform(rng, 0.1, 0.9) * lifts.ravel()[:length].clip(0, 3)
    if week > 1:
        logarithm += log_uniform(rng, 0.04, 0.5) * season(rng, length, week, 0.5, 0.15)
        payday = season(rng, length, calendar.year / 12, rng.uniform(0.7, 1.5), 0.1)
        logarithm += log_uniform(rng, 0.01, 0.15) * payday
        if chance(rng, 0.4):
            is_open[rng.integers(week) :: week] = 0
        is_off = parts.holidays(rng, length, week)
        is_open *= is_off < 0.5 if chance(rng, 0.5) else np.exp(rng.normal(0, 0.5) * is_off)
    sales = is_open * np.exp(logarithm)
    return rng.poisson(sales * log_uniform(rng, 0.5, 100)) * 1.0 if chance(rng, 0.35) else sales


def demand(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Many users together: a smooth day, working days, and weather that lasts for days."""
    day = int(calendar.seasons[0])
    decay, drift = rng.uniform(1.4, 2.6), log_uniform(rng, 0.03, 0.35)
    cycle = season(rng, length, day, decay, drift)
    if chance(rng, 0.8):
        cycle = _with_rest_days(rng, cycle, day, decay, drift)
        cycle += log_uniform(rng, 0.01, 0.25) * season(rng, length, 7 * day, 0.9, 0.1)
    weather = _smooth(rng, length, day * log_uniform(rng, 0.7, 6), day * log_uniform(rng, 0.05, 1))
    weather += rng.random() * parts.glide_slowly(rng, length, 40 * day)
    if chance(rng, 0.4):  # only heat, or only cold, has an effect
        weather = np.logaddexp(0, 2 * weather - rng.uniform(0, 2))
    exposure = 1 + rng.uniform(0, 0.6) * (cycle + season(rng, length, day, 2.5, 0))
    noise = _smooth(
        rng, length, day * log_uniform(rng, 0.03, 0.5), log_uniform(rng, 0.2, 1 + day / 24)
    )
    size = log_uniform(rng, 0.03, 0.5)
    values = cycle + log_uniform(rng, 0.08, 1.2) * weather * exposure + size * noise
    values += size * log_uniform(rng, 0.02, 0.8) * shocks(rng, length)
    values += size * _accidents(rng, length)
    return _in_units(rng, values, log_uniform(rng, 0.08, 0.7))


def appliances(rng: Generator, length: int, calendar: Calendar) -> Values:
    """A home, a room or a server: a base, and loads that switch on mostly at their own hours."""
    day = calendar.seasons[0] if calendar.seasons[0] >= 2 else log_uniform(rng, 20, 1000)
    habit = log_uniform(rng, 0.2, 3) * season(rng, length, day, rng.uniform(1, 2.5), 0.2)
    habit = np.exp((habit + rng.random() * wander(rng, length, 3 * day)).clip(-8, 4))
    values = np.zeros(length)
    for _ in range(rng.integers(1, 5)):
        lasting = max(day * log_uniform(rng, 0.004, 0.3), 0.7)
        rate = log_uniform(rng, 0.02, 0.6) / lasting * habit / habit.mean()
        starts = np.flatnonzero(rng.random(length) < rate)
        if chance(rng, 0.25):  # on a timer or a thermostat
            every = day if chance(rng, 0.4) else round(lasting * log_uniform(rng, 2, 12)) + 1
            waits = every * rng.lognormal(0, rng.choice([0, 0.02, 0.15]), int(length / every) + 2)
            starts = (np.cumsum(waits) - rng.random() * every).clip(0, length).astype(int)
        stops = starts + np.ceil(lasting * rng.lognormal(0, log_uniform(rng, 0.03, 1), len(starts)))
        powers = rng.lognormal(0, log_uniform(rng, 0.02, 1), len(starts))
        edges = np.append(starts, stops).clip(0, length).astype(int)
        load = np.cumsum(np.bincount(edges, np.append(powers, -powers), length + 1))[:length]
        values += rng.lognormal() * np.minimum(load.round(9), rng.choice([1, np.inf]))
    values *= np.exp(log_uniform(rng, 0.005, 0.3) * shocks(rng, length).clip(-5, 5))
    if chance(rng, 0.35):  # warmth or stale air, which build up and fade
        values = parts.recur(values, np.exp(-1 / (day * log_uniform(rng, 0.005, 0.2))))
    if chance(rng, 0.75):
        base = shocks(rng, length) * rng.random() + wander(rng, length, log_uniform(rng, 1, 2000))
        spread = (values.std() + 1e-3) * log_uniform(rng, 0.005, 0.5)
        values += spread * (base - base.min() + log_uniform(rng, 1, 100))
    return values


def body(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Glucose or a pulse: drawn back to a set point, with meals or efforts, and a loose sensor."""
    day = calendar.seasons[0] if calendar.seasons[0] >= 12 else log_uniform(rng, 100, 1500)
    fall = max(day * log_uniform(rng, 0.005, 0.15), 1)
    rise = fall * log_uniform(rng, 0.03, 0.7)
    values = _smooth(rng, length, fall, rise)
    values += log_uniform(rng, 0.15, 1.5) * wander(rng, length, fall * log_uniform(rng, 3, 60))
    values += log_uniform(rng, 0.05, 1.2) * season(rng, length, day, 2.0, 0.3)
    if chance(rng, 0.6):
        usual = np.arange(length / day + 1)[:, None] + rng.random(rng.integers(1, 5))[None]
        times = day * (usual + rng.normal(0, log_uniform(rng, 0.01, 0.2), usual.shape)).ravel()
        meals = np.bincount(
            times.clip(0, length).astype(int), rng.exponential(1, len(times)), length
        )
        response = parts.recur(parts.recur(meals[:length], np.exp(-1 / fall)), np.exp(-1 / rise))
        values += log_uniform(rng, 0.4, 3) * parts.standardized(response)
    values += log_uniform(rng, 0.01, 1.5) * (shocks(rng, length) + _accidents(rng, length))
    values = np.exp(log_uniform(rng, 0.01, 0.35) * parts.standardized(values).clip(-6, 6))
    if chance(rng, 0.15):  # a saturation has a ceiling
        values = np.minimum(values, np.quantile(values, rng.uniform(0.4, 0.95)))
    if chance(rng, 0.3):
        every = log_uniform(rng, 30, 1000)
        values[parts.spells(rng, length, every, every * log_uniform(rng, 0.003, 0.2))] = 0
    return values


def concentration(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Smog, a river or a crowd's attention: skewed, and quick either to rise or to clear."""
    period = max(calendar.seasons[0], 2)
    lasting = period * log_uniform(rng, 0.15, 4) + 1
    logarithm = _smooth(rng, length, lasting, log_uniform(rng, 0.1, lasting / 4))
    if chance(rng, 0.7):
        events = np.abs(parts.jumps(rng, length, lasting * log_uniform(rng, 0.5, 6)))
        events = parts.recur(parts.recur(events, np.exp(-1 / lasting)), rng.uniform(0, 0.6))
        events = parts.standardized(np.log(events + log_uniform(rng, 0.05, 3)))
        logarithm += rng.choice([-1, 1]) * log_uniform(rng, 0.7, 8) * events
    logarithm = parts.standardized(logarithm)
    for steps in calendar.seasons:
        if steps >= 2 and chance(rng, 0.7):
            logarithm += log_uniform(rng, 0.08, 1.2) * season(rng, length, steps, 1.8, 0.2)
    logarithm += log_uniform(rng, 0.1, 0.7) * wander(rng, length, 20 * lasting)
    logarithm += log_uniform(rng, 0.02, 0.8) * shocks(rng, length)
    return np.exp(log_uniform(rng, 0.25, 1.1) * parts.standardized(logarithm).clip(-5, 5))


def compound(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Steady growth or decay in percent, or a season whose peaks grow, with little noise."""
    time, period = np.arange(length), calendar.seasons[0]
    rate = min(log_uniform(rng, 0.004, 0.15), 8 / length) * (1 if chance(rng, 0.8) else -1)
    cycle = np.zeros(length)
    if period >= 2 and chance(rng, 0.6):
        shape = season(rng, length, period, rng.uniform(0.3, 2.5), log_uniform(rng, 0.002, 0.05))
        cycle = log_uniform(rng, 0.03, 0.4) * (shape - rng.integers(2) * np.median(shape))
    noise = log_uniform(rng, 0.0005, 0.04) * rng.standard_normal(length)
    if cycle.any() and chance(rng, 0.4):
        size = np.exp(rate * time / 2) if chance(rng, 0.5) else 0.2 + abs(rate) * time
        return 1 + noise + size * (cycle - rng.integers(2) * cycle.min())
    return np.exp(rate * time + cycle + noise)


def _trend(rng: Generator, length: int, year: float) -> Values:
    """A level whose random steps have a spread of about 1. `year` sets how fast it grows."""
    steps, pace = shocks(rng, length), 1 / math.sqrt(year)
    if chance(rng, 0.4):  # totals over a period, like slow reactions, smooth a walk
        steps = parts.recur(steps, rng.uniform(0, 0.55))
    kept = math.exp(-1 / (year * log_uniform(rng, 0.7, 15))) if chance(rng, 0.4) else 1.0
    level = parts.recur(steps, kept) * (log_uniform(rng, 0.05, 1) if chance(rng, 0.12) else 1)
    slope = np.zeros(length)
    if chance(rng, 0.78):
        slope += rng.normal(0.75, 0.65) * rng.lognormal(0, 0.55)
        if chance(rng, 0.3):
            slope *= np.exp(-np.arange(length) / (length * log_uniform(rng, 0.4, 3)))
    if chance(rng, 0.6):
        slope += log_uniform(rng, 0.15, 1.5) * wander(rng, length, year * log_uniform(rng, 0.5, 20))
    if chance(rng, 0.3):
        every = max(year * log_uniform(rng, 2, 25), 6)
        slope += log_uniform(rng, 0.3, 2) * parts.regimes(rng, length, every)
    if chance(rng, 0.25):
        period = max(year * rng.uniform(3, 11), 3)
        cycle = parts.swing(rng, length, period, log_uniform(rng, 0.25, 1.5))
        level += log_uniform(rng, 0.4, 2.5) / pace * cycle
    if chance(rng, 0.25):
        level += log_uniform(rng, 2, 8) * np.cumsum(parts.jumps(rng, length, 25 / pace))
    level += pace * np.cumsum(slope)
    if chance(rng, 0.1):  # booms and standstills, in which growth and risk change together
        vigour = np.exp(rng.uniform(0.5, 1.5) * parts.regimes(rng, length, rng.uniform(15, 80)))
        level = np.cumsum(np.diff(level, prepend=level[0]) * vigour / np.median(vigour))
    return level


def _accidents(rng: Generator, length: int) -> Values:
    """Outliers, shocks that fade, and shifts that stay."""
    values = np.zeros(length)
    for probability, kept in ((0.3, 0.0), (0.12, rng.uniform(0.4, 0.95)), (0.12, 1.0)):
        if chance(rng, probability):
            every = log_uniform(rng, 15, 200) * (1 + kept * (1 + length / 200))
            values += log_uniform(rng, 1.5, 6) * parts.recur(parts.jumps(rng, length, every), kept)
    return values


def _with_rest_days(rng: Generator, cycle: Values, day: int, decay: float, drift: float) -> Values:
    """Days of rest have a level and a shape of their own, and some come unannounced."""
    days = len(cycle) // day + 2
    rest = np.resize(parts.working_week(rng, 7), days)
    rest[rng.random(days) < 0.02] = 1
    blur = np.ones(max(day // 6, 1)) / max(day // 6, 1)
    rest = np.convolve(rest.repeat(day), blur, "same")[rng.integers(day) :][: len(cycle)]
    other = season(rng, len(cycle), day, decay, drift)
    change = rng.uniform(0, 0.6) * other - rng.uniform(0, 0.7) * cycle + rng.normal(-0.6, 0.6)
    return cycle + log_uniform(rng, 0.1, 1.3) * rest * change


def _through_the_year(rng: Generator, cycle: Values, week: int, strength: float) -> Values:
    """A daily series' weekends, its seasons of the year and of the month, and its holidays."""
    days, year = len(cycle), parts.DAYS_A_YEAR * week / 7
    rest = np.resize(parts.working_week(rng, week), days)
    is_off = parts.holidays(rng, days, week)
    if chance(rng, 0.5):
        sign = 1 if chance(rng, 0.25) else -1
        depth = 2 * np.exp(0.15 * wander(rng, days, log_uniform(rng, 200, 3000)))
        if chance(rng, 0.75):
            rest += is_off * (1 - 0.8 * rest.clip(0, 1))
        cycle = sign * depth * rest + rng.uniform(0, 0.3) * cycle
    elif chance(rng, 0.2):  # nature keeps no week
        cycle = 0 * cycle
    elif chance(rng, 0.6):
        cycle = cycle + rng.normal(-1.5, 1.5) * is_off
    if chance(rng, 0.8):
        yearly = season(rng, days, year, rng.uniform(0.7, 2.5), log_uniform(rng, 0.05, 0.5))
        cycle = cycle + log_uniform(rng, 0.3, 5) / strength * yearly
    if chance(rng, 0.25):
        monthly = season(rng, days, year / 12, rng.uniform(0.3, 1.5), 0.1)
        cycle = cycle + log_uniform(rng, 0.2, 1.2) / strength * monthly
    return cycle


def _in_units(rng: Generator, values: Values, share: float) -> Values:
    """Mostly a positive quantity, of which one unit of `values` is `share`."""
    style = rng.random()
    if style < 0.12:
        return values - values[rng.integers(len(values))] * rng.random()
    if style < 0.42:
        return values - values.min() + rng.uniform(0.1, 1) / share
    logarithm = (values - values.mean()) * min(share, WIDEST_LOG_RANGE / (np.ptp(values) + 1e-9))
    if style < 0.62:
        return (1 + (logarithm - logarithm.min()) / 2) ** 2
    return np.exp(logarithm)


def _smooth(rng: Generator, length: int, slow: float, quick: float) -> Values:
    """Noise that forgets over `slow` steps, and keeps its direction for `quick`."""
    return parts.standardized(
        wander(rng, length, slow, wander(rng, length, quick, shocks(rng, length)))
    )
