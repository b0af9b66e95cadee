"""The `.ts` of the UCR and UEA archives: on each line a series' signals, then its label."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError, listing
from wavets.reading.formats.tagged import Tagged, parse_values
from wavets.tables.frames import ID, LABEL, TARGET, TIME

# Time stamps have colons of their own, but are in brackets.
COLON_OUTSIDE_BRACKETS = re.compile(r":(?![^()]*\))")
PAIR = re.compile(r"\(([^()]*),([^(),]*)\)")


def read_aeon(file: Tagged) -> pd.DataFrame:
    """Series are numbered from 0. One signal is `y`; several are `signal_1` and so on."""
    has_labels = file.says("classlabel") or file.says("targetlabel")
    has_times = file.says("timestamps")
    labels: list[str] = []
    times: list[np.ndarray] = []
    series: list[np.ndarray] = []
    for number, line in file.lines:
        signals = COLON_OUTSIDE_BRACKETS.split(line) if has_times else line.split(":")
        if has_labels:
            labels.append(signals.pop().strip())
        if not any(signals):
            raise WavetsError(f"Line {number} should have values, a colon and a label.")
        if series and len(signals) != series[0].shape[1]:
            raise WavetsError(
                f"Line {number} has {len(signals)} signals, but the first series has "
                f"{series[0].shape[1]}."
            )
        stamps, values = _stamped(signals, number) if has_times else _counted(signals, number)
        times.append(stamps)
        series.append(values)

    names = [f"signal_{n + 1}" for n in range(series[0].shape[1])]
    frame = pd.DataFrame(np.concatenate(series), columns=names if len(names) > 1 else [TARGET])
    owners = np.arange(len(series)).repeat([len(values) for values in series])
    frame.insert(0, ID, owners)
    frame.insert(1, TIME, np.concatenate(times))
    if has_labels:
        frame[LABEL] = _labels(labels, file).array[owners]
    frame.attrs = {"time_format": "number", "numbered_series": True}
    return frame


def _counted(
    signals: list[str], line: int
) -> tuple[np.ndarray, Float64[np.ndarray, "steps signals"]]:
    """A signal that is shorter than the others is missing at its end."""
    columns = [parse_values(signal, line) for signal in signals]
    values = np.full((max(map(len, columns)), len(columns)), np.nan)
    for place, column in enumerate(columns):
        values[: len(column), place] = column
    return np.arange(len(values)), values


def _stamped(
    signals: list[str], line: int
) -> tuple[np.ndarray, Float64[np.ndarray, "steps signals"]]:
    """From `(time,value)` pairs. Each signal may have times of its own."""
    columns = []
    for signal in signals:
        if PAIR.sub("", signal).strip(", "):
            raise WavetsError(f"With @timeStamps true, line {line} should hold (time,value) pairs.")
        pairs = PAIR.findall(signal)
        values = parse_values(",".join(value or "?" for _, value in pairs), line)
        column = pd.Series(values, [time.strip() for time, _ in pairs])
        if column.index.has_duplicates:
            raise WavetsError(f"Line {line} has two values of one signal at the same time.")
        columns.append(column)
    table = pd.concat(columns, axis=1)
    return table.index.to_numpy(object), table.to_numpy(np.float64)


def _labels(cells: list[str], file: Tagged) -> pd.Series:
    """Targets are numbers. So are classes that are all plain whole numbers."""
    labels = pd.Series(cells).mask(lambda labels: labels == "?")
    if not file.says("classlabel"):
        return pd.to_numeric(labels).astype(np.float64)
    declared = {name.lower() for name in file.words("classlabel")[1:]}
    strays = sorted(name for name in labels.dropna().unique() if name.lower() not in declared)
    if declared and strays:
        raise WavetsError(f"The labels {listing(strays, 3)[:80]} are not listed in @classLabel.")
    if labels.dropna().str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.0)?").all():
        return pd.to_numeric(labels)
    return labels
