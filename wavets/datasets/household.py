"""Irregular, sparse sequences cut from UCI's household power data (Stec et al., 2018, appendix)."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.datasets.downloads import Source, locate
from wavets.errors import WavetsError, require_choice

SOURCE = Source(
    "household_power_consumption.zip",
    "https://archive.ics.uci.edu/static/public/235/individual+household+electric+power+consumption.zip",
    # As others have recorded it. We have had no copy from the publisher to check it against.
    "9f84b46ade8a2d8e1286ec4b2b6c2987a45a755c59f263be3b3b3d10dfbda3ff",
)
FEATURES = (
    *("Global_active_power", "Global_reactive_power", "Voltage", "Global_intensity"),
    *("Sub_metering_1", "Sub_metering_2", "Sub_metering_3"),
)
PARTS_OF_DAY = ("night", "morning", "afternoon", "evening")
# Where training and validation end, as shares of the time.
SPLIT_EDGES = (0.7, 0.85)
# The consecutive records in each run, where sampling is in groups.
GROUP = 5


def load(
    path: str | Path | None = None,
    sampling: str = "random",
    sparse: Sequence[str] = (),
    ratio: float = 0.07,
    span: int = 120,
    shift: int = 30,
    records: int = 50,
    horizon: int = 30,
    seed: int = 0,
) -> pd.DataFrame:
    """A series for each window, with `ds` in minutes from its start, its class and its `split`.

    The class says whether the mean voltage over the `horizon` after the window is `lower`,
    `higher`, or `level` with the window's to within half a training standard deviation.

    Args:
        path: UCI's household_power_consumption.txt, compressed or not, or its folder.
        sampling: `random` records, or `groups` of five in a row. The first is always kept.
        sparse: the features to thin out.
        ratio: the share of their values that is kept.
        span: the minutes in a window. The prediction time is at its end.
        shift: the minutes from one window to the next.
        records: how many of a window's records are kept.
        horizon: the minutes that the class is about.
        seed: decides the records and values kept.
    """
    require_choice("sampling", sampling, ("random", "groups"))
    sparse = [sparse] if isinstance(sparse, str) else sparse
    for name in sparse:
        require_choice("household feature", name, FEATURES)
    if not (1 <= records <= span and shift > 0 and horizon > 0 and 0 < ratio <= 1):
        raise WavetsError(
            "Household windows need 1 <= records <= span, a positive shift and horizon, and a "
            "ratio in (0, 1]."
        )
    file = locate(SOURCE, path, "household_power_consumption.txt*")
    minutes = _read(file, file.stat().st_mtime_ns)
    edges = (np.array(SPLIT_EDGES) * len(minutes)).astype(int)
    starts = np.arange(0, len(minutes) - span - horizon + 1, shift)
    part = np.searchsorted(edges, starts, side="right")
    whole = part == np.searchsorted(edges, starts + span + horizon - 1, side="right")
    starts, part, voltage = starts[whole], part[whole], minutes["Voltage"].to_numpy()
    if not len(starts):
        raise WavetsError(f"The household file has {len(minutes)} rows: too few for a window.")
    total, stops = np.append(0, np.cumsum(voltage)), starts + span
    rise = (total[stops + horizon] - total[stops]) / horizon - (total[stops] - total[starts]) / span
    margin, first = voltage[: edges[0]].std() / 2, minutes.index[starts]
    windows = {
        "unique_id": np.arange(len(starts)),
        "weekday": pd.Categorical(first.day_name()),
        "day": pd.Categorical(first.day),
        "part_of_day": pd.Categorical.from_codes(first.hour // 6, list(PARTS_OF_DAY)),
        "label": pd.Categorical.from_codes(
            np.digitize(rise, [-margin, margin]), ["lower", "level", "higher"]
        ),
        "split": pd.Categorical.from_codes(part, ["train", "validation", "test"]),
    }

    rng = np.random.default_rng(seed)
    offsets = (_at_random if sampling == "random" else _in_groups)(rng, len(starts), span, records)
    values = minutes.iloc[(starts[:, None] + offsets).ravel()].reset_index(drop=True)
    for name in sparse:
        values[name] = values[name].where(rng.random(len(values)) < ratio)
    frame = pd.DataFrame({name: column.repeat(records) for name, column in windows.items()})
    frame.insert(1, "ds", offsets.ravel())
    return frame.join(values)


@functools.lru_cache(maxsize=1)
def _read(file: Path, modified: int) -> pd.DataFrame:
    """A row a minute, each missing one filled with the one before."""
    try:
        table = pd.read_csv(
            file, sep=";", na_values="?", dtype={"Date": "category", "Time": "category"}
        )
        start = pd.to_datetime(f"{table['Date'][0]} {table['Time'][0]}", dayfirst=True)
        minutes = table[list(FEATURES)].astype(float).ffill().bfill()
    except (KeyError, ValueError) as error:
        raise WavetsError(
            f"{file} is not in the layout of UCI's household power file: {error}"
        ) from None
    return minutes.set_axis(pd.date_range(start, periods=len(table), freq="min"))


def _at_random(
    rng: np.random.Generator, windows: int, span: int, records: int
) -> Int[np.ndarray, "windows records"]:
    order = rng.random((windows, span))
    order[:, 0] = -1
    return np.sort(order.argsort(axis=1)[:, :records], axis=1)


def _in_groups(
    rng: np.random.Generator, windows: int, span: int, records: int
) -> Int[np.ndarray, "windows records"]:
    """Every arrangement of groups that do not overlap is equally likely."""
    if records % GROUP:
        raise WavetsError(f"Sampling in groups needs records to be a multiple of {GROUP}.")
    groups = records // GROUP
    places = _at_random(rng, windows, span - groups * (GROUP - 1), groups)
    begins = places + (GROUP - 1) * np.arange(groups)
    return (begins[..., None] + np.arange(GROUP)).reshape(windows, records)
