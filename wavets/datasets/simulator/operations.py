"""Kinds of simulated series that shops, grids, machines and bodies make.

Each takes a generator, a length and a calendar, as those of `kinds` do.
"""

import numpy as np
from numpy.random import Generator

from wavets.datasets.simulator import kinds, parts, seasons
from wavets.datasets.simulator.calendars import Calendar
from wavets.datasets.simulator.parts import Values, chance, log_uniform, shocks, wander


def shop(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Sales, with promotions. Daily ones also have closed days, paydays and a yearly rush."""
    logarithm = log_uniform(rng, 0.02, 0.3) * wander(rng, length, log_uniform(rng, 10, 600))
    logarithm += log_uniform(rng, 0.03, 0.4) * shocks(rng, length).clip(-5, 5)
    yearly = seasons.season(rng, length, max(calendar.year, 2), rng.uniform(0.4, 1.6), 0.15)
    logarithm += log_uniform(rng, 0.02, 0.3) * yearly.clip(-4, 6)
    week = max(round(calendar.year * 7 / seasons.DAYS_A_YEAR), 1)
    weeks, is_open = length // week + 2, np.ones(length)
    if chance(rng, 0.7):
        is_promoted = rng.random(weeks) < rng.uniform(0.05, 0.4)
        if chance(rng, 0.5):  # by a plan, which slips now and then
            slips = np.cumsum(rng.random(weeks) < log_uniform(rng, 0.005, 0.2))
            is_promoted = (np.arange(weeks) + slips) % rng.choice([2, 2, 3, 4]) == 0
        lifts = np.outer(is_promoted * rng.lognormal(0, 0.3, weeks), rng.lognormal(0, 0.4, week))
        logarithm += log_uniform(rng, 0.1, 0.9) * lifts.ravel()[:length].clip(0, 3)
    if week > 1:
        logarithm += log_uniform(rng, 0.04, 0.5) * seasons.season(rng, length, week, 0.5, 0.15)
        payday = seasons.season(rng, length, calendar.year / 12, rng.uniform(0.7, 1.5), 0.1)
        logarithm += log_uniform(rng, 0.01, 0.15) * payday
        if chance(rng, 0.4):
            is_open[rng.integers(week) :: week] = 0
        is_off = seasons.holidays(rng, length, week)
        is_open *= is_off < 0.5 if chance(rng, 0.5) else np.exp(rng.normal(0, 0.5) * is_off)
    sales = is_open * np.exp(logarithm)
    return rng.poisson(sales * log_uniform(rng, 0.5, 100)) * 1.0 if chance(rng, 0.35) else sales


def demand(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Many users together: a smooth day, working days, and weather that lasts for days."""
    day = int(calendar.seasons[0])
    decay, drift = rng.uniform(1.4, 2.6), log_uniform(rng, 0.03, 0.35)
    cycle = seasons.season(rng, length, day, decay, drift)
    if chance(rng, 0.8):
        cycle = kinds.with_rest_days(rng, cycle, day, decay, drift)
        cycle += log_uniform(rng, 0.01, 0.25) * seasons.season(rng, length, 7 * day, 0.9, 0.1)
    weather = _smooth(rng, length, day * log_uniform(rng, 0.7, 6), day * log_uniform(rng, 0.05, 1))
    weather += rng.random() * parts.glide_slowly(rng, length, 40 * day)
    if chance(rng, 0.4):  # only heat, or only cold, has an effect
        weather = np.logaddexp(0, 2 * weather - rng.uniform(0, 2))
    exposure = 1 + rng.uniform(0, 0.6) * (cycle + seasons.season(rng, length, day, 2.5, 0))
    noise = _smooth(
        rng, length, day * log_uniform(rng, 0.03, 0.5), log_uniform(rng, 0.2, 1 + day / 24)
    )
    size = log_uniform(rng, 0.03, 0.5)
    values = cycle + log_uniform(rng, 0.08, 1.2) * weather * exposure + size * noise
    values += size * log_uniform(rng, 0.02, 0.8) * shocks(rng, length)
    values += size * kinds.accidents(rng, length)
    return kinds.in_units(rng, values, log_uniform(rng, 0.08, 0.7))


def appliances(rng: Generator, length: int, calendar: Calendar) -> Values:
    """A home, a room or a server: a base, and loads that switch on mostly at their own hours."""
    day = calendar.seasons[0] if calendar.seasons[0] >= 2 else log_uniform(rng, 20, 1000)
    habit = log_uniform(rng, 0.2, 3) * seasons.season(rng, length, day, rng.uniform(1, 2.5), 0.2)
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
    values += log_uniform(rng, 0.05, 1.2) * seasons.season(rng, length, day, 2.0, 0.3)
    if chance(rng, 0.6):
        usual = np.arange(length / day + 1)[:, None] + rng.random(rng.integers(1, 5))[None]
        times = day * (usual + rng.normal(0, log_uniform(rng, 0.01, 0.2), usual.shape)).ravel()
        meals = np.bincount(
            times.clip(0, length).astype(int), rng.exponential(1, len(times)), length
        )
        response = parts.recur(parts.recur(meals[:length], np.exp(-1 / fall)), np.exp(-1 / rise))
        values += log_uniform(rng, 0.4, 3) * parts.standardized(response)
    values += log_uniform(rng, 0.01, 1.5) * (shocks(rng, length) + kinds.accidents(rng, length))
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
            logarithm += log_uniform(rng, 0.08, 1.2) * seasons.season(rng, length, steps, 1.8, 0.2)
    logarithm += log_uniform(rng, 0.1, 0.7) * wander(rng, length, 20 * lasting)
    logarithm += log_uniform(rng, 0.02, 0.8) * shocks(rng, length)
    return np.exp(log_uniform(rng, 0.25, 1.1) * parts.standardized(logarithm).clip(-5, 5))


def compound(rng: Generator, length: int, calendar: Calendar) -> Values:
    """Steady growth or decay in percent, or a season whose peaks grow, with little noise."""
    time, period = np.arange(length), calendar.seasons[0]
    rate = min(log_uniform(rng, 0.004, 0.15), 8 / length) * (1 if chance(rng, 0.8) else -1)
    cycle = np.zeros(length)
    if period >= 2 and chance(rng, 0.6):
        shape = seasons.season(
            rng, length, period, rng.uniform(0.3, 2.5), log_uniform(rng, 0.002, 0.05)
        )
        cycle = log_uniform(rng, 0.03, 0.4) * (shape - rng.integers(2) * np.median(shape))
    noise = log_uniform(rng, 0.0005, 0.04) * rng.standard_normal(length)
    if cycle.any() and chance(rng, 0.4):
        size = np.exp(rate * time / 2) if chance(rng, 0.5) else 0.2 + abs(rate) * time
        return 1 + noise + size * (cycle - rng.integers(2) * cycle.min())
    return np.exp(rate * time + cycle + noise)


def _smooth(rng: Generator, length: int, slow: float, quick: float) -> Values:
    """Noise that forgets over `slow` steps, and keeps its direction for `quick`."""
    return parts.standardized(
        wander(rng, length, slow, wander(rng, length, quick, shocks(rng, length)))
    )
