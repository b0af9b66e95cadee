"""The public forecasting benchmarks M4 hourly and ETTh1, with their usual test rows."""

from pathlib import Path

import numpy as np
import pandas as pd

from wavets.datasets.downloads import Source, locate

_M4 = "https://raw.githubusercontent.com/Mcompetitions/M4-methods/master/Dataset"
M4_TRAIN = Source(
    "Hourly-train.csv",
    f"{_M4}/Train/Hourly-train.csv",
    "ea59b7783573c49077a835ab6465c7d66f1474783360f310988a9a737fbca62f",
)
M4_TEST = Source(
    "Hourly-test.csv",
    f"{_M4}/Test/Hourly-test.csv",
    "71a57fccb15e534d973626ada4fb87febf789e9317715b7cc6dd3b5f90db6f42",
)
ETTH1 = Source(
    "ETTh1.csv",
    "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small/ETTh1.csv",
    "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066",
)
ETT_ROWS = {"train": 8640, "validation": 2880, "test": 2880}


def load_m4_hourly(path: str | Path | None = None) -> pd.DataFrame:
    """414 series with the competition's 48 test rows at their ends, marked in `split`."""
    parts = []
    for split, source in (("train", M4_TRAIN), ("test", M4_TEST)):
        wide = pd.read_csv(locate(source, path), index_col=0).rename_axis("unique_id")
        parts.append(wide.stack().dropna().droplevel(1).reset_index(name="y").assign(split=split))
    frame = pd.concat(parts).sort_values("unique_id", kind="stable", ignore_index=True)
    frame.insert(1, "ds", frame.groupby("unique_id").cumcount())
    return frame


def load_ett(path: str | Path | None = None) -> pd.DataFrame:
    """The first 14,400 hours, with the usual 12, 4 and 4 months marked in `split`."""
    frame = pd.read_csv(locate(ETTH1, path), parse_dates=["date"], nrows=sum(ETT_ROWS.values()))
    split = np.repeat(list(ETT_ROWS), list(ETT_ROWS.values()))
    return frame.rename(columns={"date": "ds"}).assign(split=split[: len(frame)])
