"""The task impute: a fitted model's estimates, their intervals, and a test on hidden values."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int
from ml_collections import ConfigDict

from wavets.core.sequences import SERIES_FIELDS
from wavets.errors import WavetsError, listing, warn
from wavets.evaluation import boosting
from wavets.evaluation.forecaster import long_frame
from wavets.evaluation.intervals import ERRORS_NEEDED, LEVELS, Calibration, check_levels
from wavets.evaluation.metrics import CaseScores, standard_deviations, value_losses
from wavets.forecast import cohort
from wavets.impute.network import (
    HIDDEN_SHARE,
    ImputationNetwork,
    ImputationObjective,
    JointHead,
    SideHead,
)
from wavets.networks import Decoder, RecurrentNetwork
from wavets.tables import roles
from wavets.tables.frames import ID, TIME
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared, SplitAdvice
from wavets.tables.table import Table
from wavets.tasks import driver
from wavets.tasks.assembly import build_network, spans_with_truth
from wavets.tasks.assessment import Assessment, Panel, Section
from wavets.tasks.contract import Task, Trainable
from wavets.tasks.fitted import Calibrated, Fitted, Kind, Positions
from wavets.training.batches import Corpus, Spans, bucket
from wavets.training.corpus import to_corpus
from wavets.training.losses import Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A longer series is read in windows of this many rows, with at least MARGIN on each side of a row.
LONGEST_WINDOW, MARGIN = 2048, 512
ROWS_A_BLOCK = 4096
# What a test hides: the usual share in the literature (Cao et al., 2018; Du et al., 2023).
TESTED_SHARE = 0.1
Values = Float64[np.ndarray, "rows targets"]
# `value`, and the bounds of any intervals.
Filled = dict[str, Values]


class Imputing(Task, Trainable):
    """It calibrates each signal's interval `widths`, and whether it `is_positive`."""

    methods = "impute"
    fewest_rows = 2

    def check(self, config: ConfigDict) -> None:
        super().check(config)
        if config.model.shapes:
            raise WavetsError("model.shapes is for labels. Start from the config impute.")

    def understand(self, found: roles.Roles, config: ConfigDict, reads: tuple[str, ...]) -> Schema:
        schema, calendar = cohort.cohort_schema(found, reads), bool(config.data.calendar)
        schema = roles.with_clock(schema, found.tidy, calendar, "delta" in reads, True)
        # A row that a regular clock skips is a gap too, whatever the cell.
        return dataclasses.replace(schema, fills_gaps=schema.clock.regular)

    def advice(self, model: Fitted, prepared: Prepared) -> str | None:
        return "For a regular series, try wavets.pretrained().impute."

    def split_advice(self, table: Table) -> SplitAdvice:
        return cohort.split_advice(table)

    def scored_spans(
        self, config: ConfigDict, table: Table, first: Positions, limit: Positions
    ) -> Spans:
        return spans_with_truth(table, ~np.isnan(table.targets).all(axis=1), first, limit, 0)

    def network(self, config: ConfigDict, schema: Schema) -> RecurrentNetwork:
        model = config.model
        decoder = Decoder(model.decoder, model.units)
        joint = JointHead(decoder, len(schema.targets), model.signal_units)
        one_way = build_network(config, schema, SideHead(schema.times_steps))
        return one_way.extended(ImputationNetwork, joint=joint)

    def objective(self, config: ConfigDict, prepared: Prepared) -> ImputationObjective:
        return ImputationObjective(loss=Loss.of(config.train))

    def finish(self, model: Kind, prepared: Prepared) -> Kind:
        """Each signal's `widths` in spreads at each of LEVELS, and whether it `is_positive`."""
        table, held_back = prepared.table, prepared.rows("validation")
        part = table.head(np.where(np.add.reduceat(held_back, table.first_row), table.lengths, 0))
        is_scored = held_back[np.isin(table.ids, part.ids)[table.series]]
        # A gap's neighbours are missing more often than a measurement's.
        is_hidden = np.random.default_rng(0).random(part.values.shape) < HIDDEN_SHARE
        thinned = dataclasses.replace(part, values=np.where(is_hidden, np.nan, part.values))
        value, spread = estimates(model, thinned)
        scaler = model.scaler.part(table.schema.place("targets"))
        truth = cohort.compress(scaler.apply(part.targets), np)
        errors = ((truth - value) / spread)[is_scored]
        # A signal with few errors takes the widths of all the signals together.
        pools = [own if np.isfinite(own).sum() >= ERRORS_NEEDED else errors for own in errors.T]
        widths = np.vstack([Calibration.fit(pool.reshape(-1, 1, 1)).widths for pool in pools])
        is_positive = cohort.is_positive(table)
        return model.replaced(calibrated={"widths": widths, "is_positive": is_positive})

    def store(self, calibrated: Calibrated) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"intervals": calibrated}

    def restore(self, manifest: dict[str, Any], arrays: dict[str, Any]) -> Calibrated:
        return dict(arrays["intervals"])

    def output_frame(self, model: Fitted, frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
        levels, table = check_levels(**model.own_options(options, "level")), model.read(frame)
        return filled_frame(table, fill(model, table, levels))

    def output_figure(self, model: Fitted, frame: pd.DataFrame, result: pd.DataFrame) -> "Figure":
        from wavets.plots.forecasts import gaps_figure

        return gaps_figure(result)

    def assess(
        self,
        model: Fitted,
        prepared: Prepared,
        config: ConfigDict,
        horizon: int | None = None,
        baselines: bool = True,
    ) -> "ImputationAssessment":
        model.own_options({"horizon": horizon})
        whole = prepared.table
        is_tested = prepared.split.validation_stop < whole.lengths
        table = whole.head(np.where(is_tested, whole.lengths, 0))
        training = prepared.without_test().table if not prepared.rows("test").all() else whole
        may_hide = ~np.isnan(table.targets) & prepared.rows("test")[is_tested[whole.series], None]
        is_learned = np.isfinite(model.scaler.center[: may_hide.shape[1]])
        is_hidden = hidden_values(may_hide & is_learned, table.series)
        truth, values = np.where(is_hidden, table.targets, np.nan), table.values.copy()
        values[:, : truth.shape[1]][is_hidden] = np.nan
        table = dataclasses.replace(table, values=values)

        filled = {"model": fill(model, table, check_levels(config.report.level))}
        if baselines:
            # With no training rows, the baselines must not learn from the hidden values either.
            known = table if training is whole else training
            rivals = interpolations(known, table, is_hidden, config.report.baselines)
            filled |= {name: {"value": x} for name, x in rivals.items()}
        frame = filled_frame(table, filled["model"]).assign(y=truth.ravel())
        keys = frame.loc[is_hidden.ravel(), [ID, TIME, "variable", "y"]].reset_index(drop=True)
        deviations, losses = standard_deviations(training), {}
        for method, columns in filled.items():
            rows = keys.assign(**{name: x[is_hidden] for name, x in columns.items()})
            losses[method] = value_losses(rows, "value", deviations)
        scores = {method: own.mean().to_dict() for method, own in losses.items()}
        return ImputationAssessment(model, prepared, scores, frame, losses)


@dataclasses.dataclass(frozen=True)
class WholeWindows(driver.Ensemble):
    """It reads each series as one piece, and answers with the mean of its members."""

    select: driver.Select = lambda output: jax.tree.map(lambda x: x.mean(axis=0), output.prediction)

    def limits(self, corpus: Corpus, rows: driver.Rows) -> driver.Limits:
        return driver.Limits(series=max(ROWS_A_BLOCK // bucket(driver.longest_series(corpus)), 1))

    def piece_rows(self, corpus: Corpus, series: int, rows: int) -> int:
        return max(bucket(rows), 32)


def estimates(model: Fitted, table: Table) -> list[Values]:
    """Each value's estimate from all the other values, and its spread. Both are compressed."""
    is_long = table.lengths[table.series] > LONGEST_WINDOW
    strides = LONGEST_WINDOW - 2 * MARGIN * is_long
    cuts = np.flatnonzero(table.position % strides == 0)
    series, sizes = table.series[cuts], np.diff(cuts, append=len(table.values))
    starts = np.maximum(cuts - MARGIN, table.first_row[series])
    stops = np.minimum(cuts + sizes + MARGIN, table.last_row[series] + 1)
    rows = np.concatenate(list(map(np.arange, starts, stops)))
    first_row = np.cumsum(stops - starts) - (stops - starts)
    whole = to_corpus(table, model.scaler).fields
    fields = {name: x[series if name in SERIES_FIELDS else rows] for name, x in whole.items()}
    windows, every = Corpus(fields, first_row.astype(np.int32)), np.arange(len(rows))
    pooled = driver.at_rows(WholeWindows(model.network), model.params, windows, every)
    own = np.arange(len(table.values)) + np.repeat(first_row - starts, sizes)
    return [driver.require_finite(x[own], table, every) for x in pooled]


def fill(model: Fitted, table: Table, levels: list[float]) -> Filled:
    """`value` and the bounds of each level, in the user's units."""
    value, spread = estimates(model, table)
    scaler = model.scaler.part(table.schema.place("targets"))
    columns = {"value": value}
    for level in levels:
        widths = np.array([np.interp(level, LEVELS, own) for own in model.calibrated["widths"]])
        columns[f"lo-{level:g}"] = value - widths * spread
        columns[f"hi-{level:g}"] = value + widths * spread
    floor = np.where(model.calibrated["is_positive"], 0, -np.inf)
    expanded = {name: cohort.expand(x, np)[0] for name, x in columns.items()}
    return {name: np.maximum(scaler.invert(x), floor) for name, x in expanded.items()}


def filled_frame(table: Table, filled: Filled) -> pd.DataFrame:
    """See `Imputer.impute`. An observed value stays as it is, and is its own bounds."""
    observed, names = ~np.isnan(table.targets), table.schema.targets
    columns = {name: np.where(observed, table.targets, x) for name, x in filled.items()}
    is_left = np.isnan(columns["value"])
    if is_left.any():
        ids = table.ids[np.unique(table.series[is_left.any(axis=1)])]
        warn(
            f"There is nothing to fill {listing(np.array(names)[is_left.any(axis=0)])} from in "
            f"series {listing(ids, 3)}, so it stays missing."
        )
    ordered = {"value": columns.pop("value"), "observed": observed} | columns
    return long_frame(table.keys(slice(None)), names, **ordered)


@dataclasses.dataclass
class ImputationAssessment(Assessment):
    filled: pd.DataFrame  # the tested series, with the truth `y` of each hidden value
    losses: dict[str, pd.DataFrame]  # by method, with a row for each hidden value

    score_note = (
        "A random tenth of the test values is hidden. Errors are in standard deviations of each "
        "signal, and coverage in percent. Lower errors are better."
    )

    def measure(self) -> str:
        return "scaled_mae"

    def predictions(self) -> pd.DataFrame:
        return self.filled.dropna(subset="y").drop(columns="observed").reset_index(drop=True)

    def case_scores(self) -> tuple[pd.DataFrame, dict[str, CaseScores]]:
        methods = {name: CaseScores(losses) for name, losses in self.losses.items()}
        return self.predictions()[[ID, TIME, "variable"]], methods

    def panels(self) -> list[Panel]:
        return []

    def sections(self) -> Iterator[Section]:
        from wavets.plots.forecasts import gaps_figure

        yield Section("Filled gaps", figures={"gaps": gaps_figure(self.filled)})
        names = self.predictions()["variable"]
        errors = {k: x["scaled_mae"].groupby(names).mean() for k, x in self.losses.items()}
        yield Section("Scaled MAE by signal", table=pd.DataFrame(errors))


def hidden_values(
    may_hide: Bool[np.ndarray, "rows targets"], series: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, "rows targets"]:
    """Which of those values a test hides: a share of each series', and the same in every run."""
    rows, targets = np.nonzero(may_hide)
    if not len(rows):
        raise WavetsError("The test rows have no observed value to hide and score.")
    draws = pd.Series(np.random.default_rng(0).random(len(rows))).groupby(series[rows])
    is_hidden = np.zeros_like(may_hide)
    counts = (TESTED_SHARE * draws.transform("size")).round().clip(1)
    is_hidden[rows, targets] = draws.rank() <= counts
    return is_hidden


def interpolations(
    training: Table, table: Table, wanted: Bool[np.ndarray, "rows targets"], more: Collection[str]
) -> dict[str, Values]:
    """Each baseline's estimates of the `wanted` values. `more` may ask for `gradient_boosting`."""
    medians = pd.DataFrame(training.targets).median().fillna(0).to_numpy()
    near = neighbours(table)
    estimates = {"median": np.full_like(table.targets, np.nan), "last_value": near["before"]}
    estimates["linear"] = near["line"]
    if "gradient_boosting" in more:
        estimates["gradient_boosting"] = _boosted(training, table, wanted, medians)
    return {name: np.where(np.isnan(x), medians, x) for name, x in estimates.items()}


def neighbours(table: Table, times: np.ndarray | None = None) -> dict[str, Values]:
    """Each value's nearest others in time, how far off they are, and the line between them."""
    now = (np.cumsum(table.elapsed) if times is None else times)[:, None]
    then = np.where(np.isnan(table.targets), np.nan, now)

    def nearest(values: Values, side: int) -> Values:
        shifted = pd.DataFrame(values).groupby(table.series).shift(side).groupby(table.series)
        return (shifted.ffill() if side > 0 else shifted.bfill()).to_numpy()

    before, after = nearest(table.targets, 1), nearest(table.targets, -1)
    since, until = now - nearest(then, 1), nearest(then, -1) - now
    line = before + (after - before) * since / (since + until)
    line = np.where(np.isnan(after), before, np.where(np.isnan(before), after, line))
    return {"line": line, "before": before, "after": after, "since": since, "until": until}


def _boosted(
    training: Table, table: Table, wanted: Bool[np.ndarray, "rows targets"], medians: np.ndarray
) -> Values:
    """Trees for each signal correct the line, from its neighbours and from the other signals."""
    estimates = np.full_like(table.targets, np.nan)
    sides = [(each, neighbours(each)) for each in (training, table)]

    def features(each: Table, near: dict[str, Values], rows: np.ndarray, column: int) -> Values:
        own = pd.Series(each.targets[:, column]).groupby(each.series)
        count = own.transform("count") - own.obj.notna()
        mean = (own.transform("sum") - own.obj.fillna(0)) / count.where(count > 0)
        line = near["line"][:, column]
        mine = [x[:, column] for x in near.values()] + [mean - line, count, each.position]
        mine += [near[side][:, column] - line for side in ("before", "after")]
        now, lines = each.targets[rows], near["line"][rows]
        others = [np.delete(x, column, axis=1) for x in (now, now - lines, lines)]
        return np.hstack([np.column_stack(mine)[rows], *others, each.statics[each.series[rows]]])

    for column in np.flatnonzero(wanted.any(axis=0)).tolist():
        measured = np.flatnonzero(~np.isnan(training.targets[:, column]))
        rows = np.flatnonzero(wanted[:, column])
        known, asked = features(*sides[0], measured, column), features(*sides[1], rows, column)
        bases = [np.nan_to_num(x[:, 0], nan=medians[column]) for x in (known, asked)]
        changes = training.targets[measured, column] - bases[0]
        estimates[rows, column] = bases[1] + boosting.predict_median(known, changes, asked)
    return estimates
