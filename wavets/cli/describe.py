"""`wavets describe`."""

import pandas as pd
from ml_collections import ConfigDict

from wavets.api.tasks import get_task, guess_task
from wavets.cells import CELLS
from wavets.cli.overrides import overridden
from wavets.cli.parser import Flags
from wavets.config import default_config, get_config
from wavets.errors import WavetsError, listing, require_choice
from wavets.runs.sources import read_files
from wavets.tables import roles
from wavets.tables.clock import Clock, missing_steps
from wavets.tables.frames import ID, TIME
from wavets.tables.frequencies import split_by_frequency
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy
from wavets.tasks.assembly import needed_inputs


def describe(flags: Flags) -> None:
    config = get_config(flags.config) if flags.config else default_config()
    config = overridden(config, flags.overrides)
    config.data.calendar = False  # its phases are not columns of the file
    frame = read_files(config.data, flags.file, config.data.static_path)
    facts = _shape(frame)
    try:
        found = roles.assign_roles(frame, config.data)
        frame = found.tidy.frame
        facts |= _roles(found, config, flags)
    except WavetsError as error:
        facts["roles"] = str(error)
    for name, fact in facts.items():
        print(f"{name + ':':15} {fact}")
    values = frame.drop(columns=[ID, TIME], errors="ignore")
    numbers = values.select_dtypes("number")
    holds = ["number" if x in numbers else f"{values[x].nunique()} distinct" for x in values]
    columns = pd.DataFrame({"holds": holds, "missing": values.isna().sum()}, index=values.columns)
    ranges = {"lowest": numbers.min(), "mean": numbers.mean(), "highest": numbers.max()}
    for name, column in ranges.items():
        columns[name] = column.map("{:.6g}".format, na_action="ignore")
    print(f"\n{columns.to_string(na_rep='')}")


def _shape(frame: pd.DataFrame) -> dict[str, str]:
    """The series and their times, which can be told even where the roles cannot."""
    times = pd.Index(frame[TIME].fillna(frame[TIME].min()))
    series = "1"
    if ID in frame:
        series = f"{frame[ID].nunique():,}: {listing(frame[ID].unique(), 5)}"
    keys = pd.DataFrame({ID: pd.factorize(frame[ID])[0] if ID in frame else 0, TIME: times})
    steps = []
    for part in split_by_frequency(Tidy.of(keys, Schema(id=ID, time=TIME))):
        clock = Clock.infer(part.times, part.follows)
        elapsed, gaps = clock.elapsed(part.times)[part.follows], "do not apply"
        if clock.regular:
            skipped = missing_steps(elapsed)
            gaps = f"{(skipped > 0).sum():,}, of {skipped.sum():,} steps in all"
        repeats = f"{(elapsed == 0).sum():,}"
        steps.append({"step": str(clock), "gaps": gaps, "repeated times": repeats})
    return {
        "rows": f"{len(frame):,}",
        "series": series,
        "time": listing(frame.attrs.get("time", [TIME])) or "none, so the rows are numbered",
        "span": f"{times.min()} to {times.max()}",
        **{fact: "; ".join(each[fact] for each in steps) for fact in steps[0]},
    }


def _roles(found: roles.Roles, config: ConfigDict, flags: Flags) -> dict[str, str]:
    """The task and the roles: as the flags choose them, or else as the data suggests."""
    if not flags.config and "task" not in flags.overrides:
        config.task = guess_task(found, default=config.task)
    if flags.config or "model.cell" in flags.overrides:
        require_choice("model.cell", config.model.cell, CELLS)
        reads = needed_inputs(config)
    else:  # with no cell chosen, show every role that some cell has a use for
        reads = tuple(kind for cell in CELLS.values() for kind in cell.reads)
    described = get_task(config.task).understand(found, config, reads).describe()
    shown = {role: names for role, names in described.items() if role not in ("id", "time", "step")}
    return {"task": config.task} | shown
