"""A test's scores and its calibration within each group of a column."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from ml_collections import ConfigDict
from pandas.api.types import is_numeric_dtype

from wavets.evaluation import metrics
from wavets.evaluation.metrics import FEWEST_UNITS, CaseScores
from wavets.tables import frames
from wavets.tables.frames import ID, TIME
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy, key_columns
from wavets.tasks.assessment import Assessment

MISSING = "(missing)"
# A column of more distinct numbers than this is a quantity, such as age.
MOST_NUMBERS = 20
# Resamples of fewer series with a second class, or of fewer rows, vary far less than new data.
FEWEST_OF_A_CLASS, FEWEST_ROWS = 5, 30
Cases = Int[np.ndarray, " cases"]


def members(tidy: Tidy, by: str, schema: Schema, config: ConfigDict) -> pd.Series:
    """Each row's group, indexed by its id and time. A blank has its series' latest value."""
    id, time = key_columns(tidy.source, schema)
    keys = {schema.id: ID, schema.time: TIME, id: ID, time: TIME}
    name = frames.require_column(tidy.frame, keys.get(by, by), "by")
    by_series = tidy.column(name).groupby(tidy.series)
    values = by_series.ffill().groupby(tidy.series).bfill().reset_index(drop=True)
    codes = (ID, *schema.categories, *frames.as_list(config.data.categorical))
    if is_numeric_dtype(values) and values.nunique() > MOST_NUMBERS and name not in codes:
        bands = values.groupby(pd.qcut(values, 4, labels=False, duplicates="drop"))
        names = bands.min().map("{:g} to ".format) + bands.max().map("{:g}".format)
        values = pd.Series(pd.Categorical.from_codes(bands.ngroup().fillna(-1).astype(int), names))
    values = values.convert_dtypes().astype("category")
    if values.isna().any():
        values = values.cat.set_categories([*dict.fromkeys([*values.cat.categories, MISSING])])
        values = values.fillna(MISSING)
    values.index = pd.MultiIndex.from_arrays([tidy.ids[tidy.series], tidy.times])
    return values[~values.index.duplicated(keep="last")]


def scores(
    test: Assessment,
    members: pd.Series,
    keys: pd.DataFrame,
    methods: dict[str, CaseScores],
    groups: pd.Series,
) -> pd.DataFrame:
    """The `groups` of a `CrossValidation`.

    Args:
        test: one that the cases are of.
        members: as the function of that name gives them.
        keys: of the cases, as in `Assessment.case_scores`.
        methods: as there.
        groups: for each id, the number of the series that are resampled together.
    """
    keys, table = keys.reset_index(drop=True), test.prepared.table
    owners = members.reindex(pd.MultiIndex.from_frame(keys[[ID, TIME]])).reset_index(drop=True)
    everyone, _ = metrics.resampled_units(keys, groups)
    # Many rows of three patients say little of a fourth. Those of one shop do speak for that shop.
    is_cohort = test.model.task.split_advice(table).between_series
    truth, parts = methods["model"].truth, []
    for group, rows in keys.groupby(owners, observed=True):
        cases = rows.index.to_numpy()
        units = everyone[cases] if is_cohort else metrics.resampled_units(rows, groups)[0]
        units = pd.factorize(units)[0]
        facts = {"series": rows[ID].nunique(), "cases": len(rows)}
        if truth is not None and truth.shape[1] == 2:
            positives = rows[ID][truth[cases, 1]]
            facts |= {"positive_series": positives.nunique(), "positive_cases": len(positives)}
        note = _too_few(rows, units, None if truth is None else truth[cases])
        scorers = {
            name: x.take(cases).scorer(units, has_details=True) for name, x in methods.items()
        }
        sizes = units.max() + 1, 0 if note else metrics.RESAMPLES
        found = metrics.intervals({x: metrics.resampled(scorers[x], *sizes) for x in methods})
        parts.append(found.assign(group=group, **facts, note=note))
    joined = pd.concat(parts, ignore_index=True)
    return joined[["group", *joined.columns.drop("group")]]


def _too_few(
    keys: pd.DataFrame, units: Cases, truth: Bool[np.ndarray, "cases classes"] | None
) -> str:
    start, noun = "too small to judge, with under", "series"
    if units.max() >= keys[ID].nunique():
        noun = "stretches of time"
        if len(keys.drop_duplicates()) < FEWEST_ROWS:
            return f"{start} {FEWEST_ROWS} rows"
    if units.max() + 1 < FEWEST_UNITS:
        return f"{start} {FEWEST_UNITS} {noun}"
    if truth is not None:
        holders = pd.DataFrame(truth).groupby(units).any().sum()
        if holders.sort_values().iloc[-2] < FEWEST_OF_A_CLASS:
            return f"{start} {FEWEST_OF_A_CLASS} {noun} that have a second class"
    return ""
