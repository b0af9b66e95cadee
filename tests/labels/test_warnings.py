"""From a risk to an alarm: operating points, thresholds and the default rule."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wavets
from tests.support import example
from wavets import DataWarning, WavetsError
from wavets.cli import main
from wavets.evaluation import alarms
from wavets.labels.classify import Classifying
from wavets.tables.clock import Clock
from wavets.tables.schema import Schema
from wavets.tables.splits import Prepared
from wavets.tables.table import Table


def stays(seed, count=300, hours=40):
    """A rare event that the pulse shows only faintly, so that no risk comes near 0.5."""
    rng, hour = np.random.default_rng(seed), np.tile(np.arange(hours), count)
    onset = np.where(rng.random(count) < 0.04, rng.integers(10, 32, count), 99).repeat(hours)
    label = (hour >= onset).astype(int)
    pulse = 80 + rng.normal(0, 8, count).repeat(hours) + rng.normal(0, 8, count * hours) + 4 * label
    ids = np.arange(count).repeat(hours)
    return pd.DataFrame({"unique_id": ids, "ds": hour, "pulse": pulse, "label": label})


@pytest.fixture(scope="module")
def warner():
    config = wavets.get_config("early_warning:additive")
    config.train.progress = False
    return wavets.fit(config, stays(0))


def table_of(labels, classes=(0, 1), start=None):
    """A series for each row of `labels`, which are places in `classes`. With `start`, hourly."""
    ids, times = np.indices(np.shape(labels)).reshape(2, -1)
    clock = Clock("nanoseconds", 3600e9) if start else Clock()
    times = pd.Timestamp(start) + pd.to_timedelta(times, "h") if start else times
    names = np.array(classes)[np.ravel(labels)]
    frame = pd.DataFrame({"unique_id": ids, "ds": times, "x": 0.0, "label": names})
    schema = Schema(time="ds", dense=("x",), label="label", classes=classes, clock=clock)

    def read_labels(tidy, schema):
        return Classifying().encode_labels(tidy.column("label"), schema)

    return Table.from_frame(frame, schema, read_labels)


def shares_of(risks):
    return np.c_[1 - np.ravel(risks), np.ravel(risks)]


def points_of(table, risks, thresholds, per=None, tolerance=2):
    rule, rows = alarms.AlarmRule(), np.ones(np.size(risks), bool)
    episodes = alarms.Episodes(table, 0, per, tolerance)
    return episodes.operating_points(shares_of(risks), rule, rows, thresholds)


def default_rule(labels, risks, rate=1, is_warning=True):
    table = table_of(labels)
    validates = table.series % 5 == 0
    return alarms.choose_rule(table, shares_of(risks), validates, is_warning, rate, None, 5)


def test_alarms_are_counted_by_event():
    labels = np.arange(10) >= np.array([[7], [7], [7], [99]])
    risks = [
        [0, 0, 0, 0.5, 0.3, 0.5, 0.3, 0.9, 0.9, 0.9],  # wavers, and is one alarm 4 hours early
        [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0.5],  # one that lapses, and one an hour late
        [0] * 10,
        [0, 0.5, 0.5, 0.5, 0, 0, 0.5, 0, 0, 0],
    ]
    points = points_of(table_of(labels.astype(int)), risks, [0.4, 0.8, 1])
    expected = [[0.4, 2 / 3, 2 / 5, 75, 1.5], [0.8, 1 / 3, 1, 0, 0], [1, 0, np.nan, 0, np.nan]]
    np.testing.assert_allclose(points, expected)
    dated = points_of(table_of(labels.astype(int), start="2024-05-01"), risks, 0.4, "1D").iloc[0]
    assert dated["lead_time"] == pd.Timedelta("90min")
    assert dated["false_alarms"] == pytest.approx(3 / 1.5)


def test_an_alarm_that_never_ends_is_not_free():
    labels = [(np.arange(3000) >= 2990).astype(int)]
    assert points_of(table_of(labels), np.full(3000, 0.1), 0)["false_alarms"][0] > 9


ROWS = st.lists(st.tuples(st.booleans(), st.floats(0, 1)), min_size=12, max_size=12)


@given(st.lists(ROWS, min_size=1, max_size=3), st.floats(0.01, 1), st.integers(0, 4))
def test_events_agree_with_a_loop_over_the_steps_of_a_stream(series, threshold, tolerance):
    rule, streamed, leads, false = alarms.RiskRule(threshold, 0), [], [], 0

    def runs(marks):
        groups = itertools.groupby(range(12), marks.__getitem__)
        return [list(rows) for is_marked, rows in groups if is_marked]

    for rows in series:
        shares = shares_of([risk for _, risk in rows])
        states = list(itertools.accumulate(shares, rule.step, initial=(-1, 0, -1)))[1:]
        streamed += [state[2] for state in states]
        raised, true, free = runs(streamed[-12:]), set(), 0
        for event in runs([label for label, _ in rows]):
            window = set(range(max(event[0] - tolerance, free), event[-1] + 1))
            starts = [alarm[0] for alarm in raised if window & set(alarm)]
            leads += [event[0] - max(start, free) for start in starts[:1]]
            true, free = true | set(starts), event[-1] + 1
        false += len(raised) - len(true)

    labels, risks = np.transpose(series, (2, 0, 1))
    table = table_of(labels.astype(int))
    regimes = rule.regimes(shares_of(risks), table.position)
    events = alarms.Episodes(table, 0, None, tolerance).events(
        rule, regimes, np.ones(labels.size, bool)
    )
    assert regimes.tolist() == streamed
    assert ((events.caught - events.raised).tolist(), len(events.false)) == (leads, false)


@pytest.mark.parametrize("share", [0.1, 1])
def test_an_obvious_event_is_caught_at_once_with_no_false_alarm(share):
    rng = np.random.default_rng(0)
    labels = np.arange(40) >= np.where(rng.random((200, 1)) < share, 30, 99)
    rule = default_rule(labels.astype(int), 0.9 * labels + rng.uniform(0, 0.02, labels.shape))
    assert 0.02 < rule.threshold < 0.9


@pytest.mark.parametrize("is_warning", [True, False])
def test_default_rule_is_the_most_sensitive_within_the_allowance(is_warning):
    rng = np.random.default_rng(0)
    labels = (np.arange(40) >= np.where(rng.random((500, 1)) < 0.1, 30, 99)).astype(int)
    risks = 0.002 * np.exp(rng.normal(size=(500, 1)) + labels)
    for rate in (1, 5):
        rule = default_rule(labels, risks, rate, is_warning)
        own, lower = points_of(table_of(labels), risks, rule.threshold * np.array([1, 0.8])).values
        assert own[1] > 0 and own[3] <= rate < lower[3]


def test_rule_still_fires_where_the_allowance_cannot_be_kept():
    labels = (np.arange(20) >= np.array([[10]] + [[99]] * 9)).astype(int)
    with pytest.warns(DataWarning, match="No alarm rule"):
        assert default_rule(labels, np.full(labels.shape, 0.05)).threshold <= 0.05


def test_the_event_is_not_told_by_the_order_of_the_names():
    labels = (np.arange(20) < np.array([[5]] * 8 + [[99]] * 2)).astype(int)
    assert alarms.quiet_class(table_of(labels, ("ill", "well"))) == 1
    assert alarms.quiet_class(table_of(labels)) == 0


@pytest.mark.slow
def test_a_weak_model_raises_alarms_at_about_the_allowed_rate(warner):
    new, threshold = stays(1), warner.calibrated["alarm"].threshold
    assert warner.predict_proba(new)[1].max() < 0.5
    changes = warner.change_points(new)
    pd.testing.assert_frame_equal(changes, warner.change_points(new, threshold=threshold))
    points = warner.operating_points(new).set_index("threshold")
    assert len(changes) and points["false_alarms"][threshold] < 2.5
    assert points.index.is_monotonic_increasing and points["sensitivity"].iloc[0] == 1
    assert points["sensitivity"].is_monotonic_decreasing


def test_first_alarms_are_where_the_risk_first_reaches_the_threshold(tmp_path):
    frame, model = example("label_steps")
    model.replaced(calibrated={"alarm": alarms.RiskRule(0.3, 0)}).save(tmp_path / "model.npz")
    model, risks = wavets.load(tmp_path / "model.npz"), model.predict_proba(frame)
    assert repr(model.calibrated["alarm"]) == "RiskRule(threshold=0.3, quiet=0)"
    threshold = risks["changed"].groupby(risks["unique_id"]).max().median()
    for least in (0, threshold):
        changes = model.change_points(frame, threshold=least)
        firsts, high = changes.groupby("unique_id").first(), risks[risks["changed"] >= least]
        assert firsts["ds"].equals(high.groupby("unique_id")["ds"].min())
        assert (firsts["to"] == "changed").all()

    stream = model.stream(threshold=threshold)
    stream.update(frame[frame["ds"] < 5])
    stream.save(tmp_path / "stream.npz")
    stream = model.stream(resume=tmp_path / "stream.npz")
    stream.update(frame[frame["ds"] >= 5])
    last = changes.groupby("unique_id")["to"].last().to_dict()
    assert stream.regimes == dict.fromkeys(frame["unique_id"], "before") | last


@pytest.mark.slow
def test_recalibration_moves_the_threshold_with_the_risks(warner):
    new = stays(1)
    sicker = new.assign(label=new["label"] | (new["pulse"] > 95))
    local = warner.recalibrate(sicker)
    point = local.operating_points(sicker, local.calibrated["alarm"].threshold).iloc[0]
    assert point["false_alarms"] <= 1 and point["sensitivity"] > 0


def test_bad_thresholds_and_data_without_events_are_refused():
    new, warner = example("label_steps")
    for threshold in (-0.1, 2, np.nan, "0.1", True):
        with pytest.raises(WavetsError, match="from 0 to 1"):
            warner.change_points(new, threshold=threshold)
        with pytest.raises(WavetsError, match="from 0 to 1"):
            warner.stream(threshold=threshold)
    with pytest.raises(WavetsError, match="from 0 to 1"):
        warner.operating_points(new, [0.1, 5])
    with pytest.raises(WavetsError, match="no event"):
        warner.operating_points(new.assign(label="before"))
    unseen = new.replace({"label": {"changed": "worse"}})
    assert warner.change_points(unseen).equals(warner.change_points(new))
    for judge in (warner.operating_points, warner.recalibrate):
        with pytest.raises(WavetsError, match="none of the model's classes"):
            judge(unseen)
    with pytest.raises(WavetsError, match="no 'label'"):
        warner.operating_points(new.drop(columns="label"))


@pytest.mark.slow
def test_report_has_the_trade_and_each_first_alarm(warner, tmp_path):
    new = stays(1)
    warner.save(tmp_path / "model.npz")
    new.to_csv(tmp_path / "new.csv", index=False)
    flags = [f"--model={tmp_path}/model.npz", f"--out={tmp_path}/out", "--series=0"]
    assert main(["evaluate", f"{tmp_path}/new.csv", *flags]) == 0
    page = (tmp_path / "out/report.html").read_text()
    listed = page[page.index("First alarms</h2>") :].split("</table>")[0]
    ids = {*warner.change_points(new)["unique_id"], *new["unique_id"][new["label"] == 1]}
    assert all(f"<th>{id}</th>" in listed for id in ids) and listed.count("<tr>") <= len(ids) + 1
    assert (tmp_path / "out/figures/operating_points.png").exists()


@pytest.mark.slow
def test_names_of_the_classes_change_no_score_and_no_alarm(warner):
    frame = stays(1)
    named = frame.assign(label=frame["label"].map({0: "well", 1: "ill"}))
    swapped = {
        name: x[..., ::-1] if name in ("weights", "bias") else x
        for name, x in warner.params["additive"].items()
    }
    other = warner.replaced(
        schema=dataclasses.replace(warner.schema, classes=("ill", "well")),
        params={"additive": swapped},
        calibrated={"alarm": warner.calibrated["alarm"]._replace(quiet=1)},
    )

    def scores(model, frame):
        table = model.read(frame)
        split = model.task.split_for_evaluation(model, table, model.config, None)
        return model.task.assess(model, Prepared(table, split), model.config).scores["model"]

    assert scores(other, named) == pytest.approx(scores(warner, frame), rel=1e-4)
