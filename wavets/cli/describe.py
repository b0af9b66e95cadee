"""`wavets describe`."""

import argparse

import pandas as pd

from wavets.cli.common import overridden
from wavets.config import default_config, get_config
from wavets.errors import WavetsError, listing
from wavets.loading import read_files
from wavets.tables import frames
from wavets.tables.clock import Clock, missing_steps
from wavets.tables.frames import ID, LABEL, TIME
from wavets.tables.roles import infer_schema


def run(flags: argparse.Namespace) -> None:
    config = overridden(
        get_config(flags.config) if flags.config else default_config(), flags.overrides
    )
    frame = read_files(config.data, flags.file, config.data.static_path)
    times = pd.Index(frame[TIME].fillna(frame[TIME].min()))
    follows = frame[ID].duplicated().to_numpy() if ID in frame else frame.index > 0
    clock = Clock.infer(times, follows)
    elapsed = clock.elapsed(times)[follows]
    gaps = missing_steps(elapsed)
    facts = {
        "rows": f"{len(frame):,}",
        "series": f"{frame[ID].nunique():,}: {listing(frame[ID].unique(), 5)}"
        if ID in frame
        else "1",
        "time": listing(frame.attrs.get("time", [TIME])) or "none, so the rows are numbered",
        "span": f"{times.min()} to {times.max()}",
        "step": str(clock),
        "gaps": f"{(gaps > 0).sum():,}, of {gaps.sum():,} steps in all"
        if clock.regular
        else "do not apply",
        "repeated times": f"{(elapsed == 0).sum():,}",
    }
    label = frames.match_column(frame, config.data.label or LABEL)
    if label and not flags.config and "task" not in flags.overrides:
        config.task = (
            "classify"
            if ID in frame and frame.groupby(ID)[label].nunique().max() == 1
            else "label_steps"
        )
    try:
        reads = (
            ("sparse", "delta")
            if config.model.cell == "stlstm" or (not flags.config and config.task != "forecast")
            else ()
        )
        schema, frame = infer_schema(
            frame, config.data.to_dict() | {"calendar": False}, config.task, reads
        )
        facts |= {"task": config.task} | {
            role: names
            for role, names in schema.describe().items()
            if role not in ("id", "time", "step")
        }
    except WavetsError as error:
        facts["roles"] = str(error)
    for name, fact in facts.items():
        print(f"{name + ':':16}{fact}")
    print(f"\n{_columns(frame.drop(columns=[ID, TIME], errors='ignore')).to_string(na_rep='')}")


def _columns(values: pd.DataFrame) -> pd.DataFrame:
    numbers = values.select_dtypes("number")
    kinds = pd.Series(
        {
            name: "number" if name in numbers else f"{values[name].nunique()} distinct"
            for name in values
        },
        dtype=object,
    )
    ranges = {"lowest": numbers.min(), "mean": numbers.mean(), "highest": numbers.max()}
    shown = {
        name: column.map("{:.6g}".format, na_action="ignore") for name, column in ranges.items()
    }
    return pd.DataFrame(
        {"holds": kinds, "missing": values.isna().sum(), **shown}, index=values.columns
    )
