"""The report to explore, in a browser. Each page is written once, and shared among tests."""

import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.forecast.test_covariates import PAST, PLAN
from tests.support import example, untrained, waves
from wavets.cli import main
from wavets.detect.anomalies import threshold_for
from wavets.report import explorer
from wavets.report import influence as report_influence
from wavets.report.page import explorer_section, write_page
from wavets.tasks.assessment import Panel, Section

pytestmark = pytest.mark.slow
HOSTILE = "</script><img src=x onerror=alert(1)>"
TWINS = [
    f"pressure at the inlet of the pump {side} of the old reservoir in the hills" for side in "AB"
]
QUIET = "gpu quic background-networking component-update sync"
PHONE = 360
SMALL = {"model__level": 3, "model__season": 1, "model__horizon": 3}


def command(folder, name, frame, *flags, model=None, explained=6):
    """Gives the page, and the command's own result."""
    frame.to_csv(folder / "a.csv", index=False)
    if model is not None:
        model.save(folder / "model.npz")
        flags = (*flags, f"--model={folder}")
    page, result = folder / "r.html", folder / "out.csv"
    outputs = [f"--out={result}", f"--report={page}"]
    if name == "evaluate":
        page, result = folder / "e/report.html", folder / "e/predictions.csv"
        outputs = [f"--out={page.parent}"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report_influence, "MOST_EXPLAINED", explained)
        assert main([name, str(folder / "a.csv"), *flags, *outputs]) == 0
    return page, pd.read_csv(result)


@pytest.fixture(scope="module")
def pressures():
    """Sixty series near 1013.1, and a model of them."""
    frame = waves([60] * 60, freq="D").replace({"s0": HOSTILE, "s2": TWINS[0], "s3": TWINS[1]})
    frame["y"] = 1013.1 + (frame["y"] - 50) / 6
    return frame, untrained(frame, **SMALL)


@pytest.fixture(scope="module")
def sixty(tmp_path_factory, pressures):
    frame, model = pressures
    repeated = pd.concat([frame, frame.tail(1)])
    flags = ["--level=80,95", f"--series={HOSTILE},s1"]
    return command(tmp_path_factory.mktemp("sixty"), "predict", repeated, *flags, model=model)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Four series of six columns, a week of hours ahead."""
    frame = waves([60] * 4, freq="h")
    frame = frame.assign(**{f"y{i}": frame["y"] + 100 * i for i in range(1, 6)})
    model = untrained(
        frame, model__level=0, model__season=1, model__lags=0, data__target=tuple(frame.columns[2:])
    )
    return command(tmp_path_factory.mktemp("wide"), "predict", frame, "--horizon=168", model=model)


@pytest.fixture(scope="module")
def changes(tmp_path_factory):
    """24 series whose second column changes: 9 times in s0, never in s2, and in 10,000 hours."""
    frame, rng = waves([600, 10_000, *[60] * 22], freq="h"), np.random.default_rng(0)
    row, id = frame.groupby("unique_id").cumcount(), frame["unique_id"]
    level = np.select(
        [id == "s0", id == "s1", id == "s2"], [row // 60 % 2, row >= 5003, 0], row >= 30
    )
    frame["y"], frame["z"] = rng.normal(size=len(frame)), rng.normal(size=len(frame)) + 20 * level
    frame.loc[(id == "s1") & (row >= 9000), "y"] += 20
    return *command(tmp_path_factory.mktemp("changes"), "segment", frame, explained=2), frame


@pytest.fixture(scope="module")
def pumps(tmp_path_factory):
    """Twelve, with spikes in two columns. s3 lacks 46 hours, s6 all values, and s7 its flow."""
    frame, rng = waves([300] * 8 + [9] + [300] * 3, freq="h"), np.random.default_rng(0)
    row, id = frame.groupby("unique_id").cumcount(), frame["unique_id"]
    flow = id.isin(["s0", "s1", "s2"]) & (row == 200)
    pressure = id.isin(["s1", "s5"]) & (row == 250) | (id == "s2") & (row == 200)
    frame["flow"] = (30 * flow + rng.uniform(size=len(frame))).mask(id.isin(["s6", "s7"]))
    frame["pressure"] = (rng.uniform(size=len(frame)) + 50 * pressure).mask(id == "s6")
    frame = frame[(id != "s3") | ~row.between(100, 145)].drop(columns="y")
    folder, named = tmp_path_factory.mktemp("pumps"), frame.rename(columns={"ds": "read_at"})
    return command(folder, "anomalies", named, "--false_alarms=0.3")


@pytest.fixture(scope="module")
def two_days(tmp_path_factory, pressures):
    """A forecast of 48 steps, of which three have influence."""
    frame, model = pressures
    folder, flags = tmp_path_factory.mktemp("two_days"), ["--horizon=48", "--level=80"]
    return command(folder, "predict", frame.tail(60), *flags, model=model, explained=3)[0]


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    frame, model = example("classify")
    frame = frame.replace({"patient_03": HOSTILE})
    folder = tmp_path_factory.mktemp("patients")
    return *command(folder, "evaluate", frame, f"--series={HOSTILE}", model=model), frame, model


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    flags = ["--no-first-run", *(f"--disable-{name}" for name in QUIET.split())]
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def visit(browser):
    """Opens a file, and fails the test on any error, dialog or request that the page causes."""
    troubles, pages = [], []

    def opened(path, width=1100):
        touch = dict.fromkeys(("has_touch", "is_mobile"), width == PHONE)
        page = browser.new_page(viewport={"width": width, "height": 740}, offline=True, **touch)
        page.on("pageerror", troubles.append)
        page.on("dialog", lambda dialog: (troubles.append(dialog), dialog.dismiss()))
        page.on("request", lambda sent: sent.url == path.as_uri() or troubles.append(sent))
        page.goto(path.as_uri())
        pages.append(page)
        return page

    yield opened
    for page in pages:
        page.close()
    assert troubles == []


def part(page, name):
    return page.locator(f"#explorer-{name}")


def choose(page, series):
    part(page, "search").fill(str(series))
    part(page, "search").press("Enter")
    part(page, "search").fill("")


def listed(page, name="list"):
    script = (
        "table => [...table.rows].map(row => [...row.cells].map(x => x.textContent).join('\\t'))"
    )
    return pd.read_csv(io.StringIO("\n".join(part(page, name).evaluate(script))), sep="\t")


def facts(page):
    cells = part(page, "facts").locator("td").all_text_contents()
    return dict(zip(cells[::2], cells[1::2], strict=True))


def picture(page, name):
    page.evaluate("new Promise(requestAnimationFrame)")
    return part(page, name).locator("canvas").evaluate("canvas => canvas.toDataURL()")


def painted(page, colour):
    """Which pixels of the main chart have this CSS colour, as `[y, x]`."""
    page.evaluate("new Promise(requestAnimationFrame)")
    script = """(canvas, colour) => {
        const probe = new OffscreenCanvas(1, 1).getContext("2d"), { width, height } = canvas;
        probe.fillStyle = colour;
        probe.fillRect(0, 0, 1, 1);
        const pixels = (from, ...size) =>
            new Uint32Array(from.getImageData(0, 0, ...size).data.buffer);
        const [wanted] = pixels(probe, 1, 1), all = pixels(canvas.getContext("2d"), width, height);
        return [width, Array.from(all, pixel => +(pixel === wanted)).join("")];
    }"""
    width, digits = part(page, "signal").locator("canvas").evaluate(script, colour)
    return (np.frombuffer(digits.encode(), "S1") == b"1").reshape(-1, width)


def key_colours(page):
    script = "all => all.map(x => [x.textContent, getComputedStyle(x.firstChild).backgroundColor])"
    return dict(part(page, "signal-key").locator("span").evaluate_all(script))


def marks(page):
    """The middle of each vertical line that marks a change, in pixels."""
    columns = np.flatnonzero(painted(page, "#d55e00").sum(axis=0) > 100)
    return [
        run.mean()
        for run in np.split(columns, 1 + np.flatnonzero(np.diff(columns) > 3))
        if len(run)
    ]


def place(page, across, down=0.5, name="signal"):
    """In the window, for these shares of a chart's width and height."""
    chart = part(page, name).locator(".u-over")
    chart.scroll_into_view_if_needed()
    box = chart.bounding_box()
    return np.array([box["x"] + across * box["width"], box["y"] + down * box["height"]])


def swipe(page, start, end):
    """With a finger, which rests before it lifts, so that the page does not coast."""
    send = page.context.new_cdp_session(page).send
    for step, (x, y) in enumerate([*np.linspace(start, end, 8), end, end]):
        kind = "touchMove" if step else "touchStart"
        send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    page.wait_for_timeout(150)
    send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def span(page):
    return float(part(page, "root").get_attribute("data-span"))


def rows_of(result, series, variable="y"):
    return result[(result["unique_id"] == series) & (result["variable"] == variable)]


def test_every_one_of_sixty_series_has_the_command_s_own_numbers(sixty, visit):
    page, result = visit(sixty[0]), sixty[1]
    assert "lists 180 forecasts of 60 series" in page.inner_text("body")
    script = """box => [...box.options].map(({ value }) => {
        box.value = value;
        box.dispatchEvent(new Event("change"));
        const cells = document.querySelectorAll("#explorer-list td:nth-child(2)");
        const heading = document.getElementById("explorer-heading");
        return [heading.textContent, [...cells].map(x => +x.textContent)];
    })"""
    shown = {name.split(": The")[0]: x for name, x in part(page, "series").evaluate(script)}
    assert set(shown) == set(result["unique_id"]) and page.locator("img").count() == 0
    for name, forecasts in shown.items():
        np.testing.assert_allclose(forecasts, rows_of(result, name)["forecast"], atol=0.006, rtol=0)


def test_influence_is_the_model_s_own_and_series_picks_who_gets_it(sixty, pressures, visit):
    page, (frame, model) = visit(sixty[0]), pressures
    choose(page, "s1")
    for step in (1, 2, 3):
        part(page, "prediction").fill(str(step - 1))
        influence = model.influence(frame[frame["unique_id"] == "s1"], step=step)
        largest, first = (
            influence.loc[influence["influence"].abs().idxmax()],
            listed(page, "events").iloc[0],
        )
        assert first["time"] == str(largest["ds"].date())
        assert first["gradient"] == pytest.approx(largest["influence"], rel=1e-3)
    assert re.search(r"d1 is the change.*a3.*8 steps", part(page, "level-note").inner_text())
    assert not part(page, "pages").is_visible() and "it is here for 6 of them" in page.inner_text(
        "body"
    )

    choose(page, TWINS[0])
    assert f"--series='{TWINS[0]}'" in part(page, "meaning").inner_text()
    assert not part(page, "levels").is_visible() and not part(page, "events").is_visible()


def test_search_narrows_the_choice_and_changes_nothing_until_enter(sixty, visit):
    page = visit(sixty[0])
    heading = part(page, "heading").text_content()
    part(page, "search").fill("S5")
    assert part(page, "found").text_content() == "11 of 60 series match."
    assert part(page, "overview").locator("button:visible").count() == 11
    assert part(page, "heading").text_content() == heading and heading.startswith(HOSTILE)
    assert part(page, "series").input_value() == "0"
    part(page, "search").fill("pump B")
    part(page, "search").press("Enter")
    assert part(page, "heading").text_content().startswith(TWINS[1])


def test_long_names_are_told_apart(sixty, visit):
    options = part(visit(sixty[0]), "series").locator("option").all_text_contents()
    assert len(set(options)) == 60 and sum("pump A" in x or "pump B" in x for x in options) == 2


def test_values_near_1013_show_how_they_differ(sixty, visit):
    page = visit(sixty[0])
    choose(page, "s1")
    words = re.match(
        r"([\d.]+), from ([\d.]+) to ([\d.]+) \(80%\)", part(page, "value").text_content()
    )
    expected = rows_of(sixty[1], "s1").iloc[0][["forecast", "lo-80", "hi-80"]].astype(float)
    np.testing.assert_allclose(np.array(words.groups(), float), expected, atol=0.006, rtol=0)
    assert listed(page, "events")["value"].nunique() > 5


def test_data_warnings_reach_the_page(sixty, visit):
    assert "has more than one value" in visit(sixty[0]).locator(".alert").text_content()


def test_back_restores_the_series_with_its_own_numbers(sixty, visit):
    page = visit(sixty[0])
    part(page, "series").select_option(label="s17")
    before = facts(page)
    page.goto("about:blank")
    page.go_back()
    assert part(page, "series").locator("option:checked").text_content() == "s17"
    assert part(page, "heading").text_content().startswith("s17:") and facts(page) == before


def test_pointer_slider_and_list_choose_a_step(sixty, visit):
    page = visit(sixty[0])
    heading, chart = part(page, "heading"), part(page, "signal").locator(".u-over")
    assert heading.text_content() == f"{HOSTILE}: The forecast 1 step ahead, at 2024-05-28"
    before = picture(page, "levels")
    chart.hover(position={"x": chart.bounding_box()["width"] - 3, "y": 50})
    assert "3 steps ahead" in heading.text_content() and picture(page, "levels") != before
    part(page, "prediction").press("ArrowLeft")
    assert "2 steps ahead" in heading.text_content()
    part(page, "list").get_by_text("2024-05-28").click()
    assert "1 step ahead" in heading.text_content()


def test_buttons_and_dragging_zoom(sixty, visit):
    page = visit(sixty[0])
    whole = picture(page, "signal")
    page.get_by_text("Zoom in").press("Enter")
    assert span(page) == pytest.approx(0.5) and picture(page, "signal") != whole
    page.get_by_text("Show all").click()
    page.mouse.move(*place(page, 0.5))
    page.mouse.down()
    page.mouse.move(*place(page, 0.75), steps=3)
    page.mouse.up()
    assert span(page) == pytest.approx(0.25, abs=0.02)


def test_a_finger_scrolls_and_zooms_and_only_a_tap_chooses(two_days, visit):
    page = visit(two_days, PHONE)
    page.touchscreen.tap(*place(page, 0.8))
    expect(part(page, "heading")).not_to_contain_text("1 step ahead")
    chosen = part(page, "heading").text_content()
    assert chosen.endswith(facts(page)["time"])
    part(page, "prediction").scroll_into_view_if_needed()
    slider = part(page, "prediction").bounding_box()
    for start in (lambda: np.array([slider["x"] + 5, slider["y"] + 5]), lambda: place(page, 0.95)):
        at, top = start(), page.evaluate("scrollY")
        swipe(page, at, at - [0, 80])
        assert page.evaluate("scrollY") > top and part(page, "heading").text_content() == chosen
    swipe(page, place(page, 0.4), place(page, 0.9))
    assert span(page) == pytest.approx(0.5, abs=0.03)
    assert part(page, "heading").text_content() == chosen


def test_a_clicked_step_stays_until_escape(two_days, visit):
    page = visit(two_days)
    page.mouse.click(*place(page, 0.8))
    chosen = part(page, "heading").text_content()
    page.mouse.move(*place(page, 0.4), steps=20)
    page.mouse.click(*place(page, 0.4))
    page.mouse.down()
    page.mouse.move(*place(page, 0.9), steps=5)
    page.mouse.up()
    assert span(page) < 0.6 and "1 step ahead" not in chosen
    page.keyboard.press("Escape")
    page.mouse.move(*place(page, 0.1))
    assert part(page, "heading").text_content() == chosen
    page.mouse.move(*place(page, 0.95))
    assert part(page, "heading").text_content() != chosen


def test_pointing_at_the_past_gives_its_time_and_value(two_days, pressures, visit):
    page, past = visit(two_days), pressures[0].tail(60).set_index("ds")["y"]
    page.mouse.move(*place(page, 0.3))
    time, value = re.fullmatch(r"time: (.*)\ny: (.*)", part(page, "readout").inner_text()).groups()
    assert time == str(past.index[31].date())
    assert float(value) == pytest.approx(past[time], abs=0.006)


@pytest.mark.parametrize("width", [1100, PHONE])
def test_nothing_moves_as_influence_comes_and_goes(two_days, visit, width):
    script = """slider => Array.from({ length: 48 }, (_, step) => {
        slider.value = step;
        slider.dispatchEvent(new Event("input"));
        const part = name => document.getElementById(`explorer-${name}`);
        const tops = ["signal", "levels", "list-title"].map(x => part(x).offsetTop);
        return [part("nearest").hidden, String(tops)];
    })"""
    steps = part(visit(two_days, width), "prediction").evaluate(script)
    have_influence, tops = zip(*steps, strict=True)
    assert sum(have_influence) == 3 and len(set(tops)) == 1


def test_the_focus_passes_on_from_a_button_that_goes(two_days, visit):
    page = visit(two_days)
    part(page, "prediction").fill("1")
    part(page, "nearest").press("Enter")
    expect(part(page, "nearest")).to_be_hidden()
    expect(part(page, "prediction")).to_be_focused()


def test_each_pump_has_the_alarms_of_all_its_columns(pumps, visit):
    page, result = visit(pumps[0]), pumps[1]
    buttons = dict(
        x.split(": ") for x in part(page, "overview").locator("button").all_inner_texts()
    )
    counts = {name: int(words.split()[0]) for name, words in buttons.items() if words[0].isdigit()}
    assert (
        counts == dict(result["unique_id"].value_counts()) == {"s0": 1, "s1": 2, "s2": 2, "s5": 1}
    )
    part(page, "variable").select_option(label="flow")
    for name, own in result.groupby("unique_id"):
        page.get_by_role("button", name=f"{name}:").click()
        assert "An alarm" in part(page, "heading").text_content()
        for number, (time, variable) in enumerate(own[["ds", "variable"]].to_numpy()):
            part(page, "list").locator("tbody tr").nth(number).click()
            assert (
                part(page, "heading").text_content() == f"{name}, {variable}: An alarm, at {time}"
            )
    part(page, "variable").select_option(label="flow")
    assert "No alarm, but 1 alarm in other variables" in part(page, "heading").text_content()
    assert listed(page).iloc[0, :2].to_dict() == {"read_at": time, "variable": "pressure"}


def test_a_spike_is_drawn_with_a_dot_and_its_score_is_explained(pumps, visit):
    page = visit(pumps[0])
    choose(page, "s0")
    heights, places = painted(page, "#d55e00").nonzero()
    assert heights.max() < 40 and 6 < np.ptp(heights) == pytest.approx(np.ptp(places), abs=1)
    # Between the dot and the other values, the line lies over the alarm's bar.
    bar = painted(page, "#fbe3d0")[60:150, places.min() : places.max() + 1]
    assert bar.any(axis=1).all() and not bar[:, 2:-2].all(axis=1).any()
    assert facts(page)["level"] == "a0: one row"
    assert (
        f"more than {threshold_for(0.3 / 1000 / 2):.2f}" in part(page, "chart-title").inner_text()
    )


def test_missing_values_are_neither_an_all_clear_nor_a_line(pumps, visit):
    page = visit(pumps[0])
    page.get_by_role("button", name="s6: No data").click()
    assert part(page, "heading").text_content().endswith("No data")
    expect(page.get_by_role("button", name="s8: Too few values")).to_be_visible()
    page.get_by_role("button", name="s7: No alarm").click()
    assert part(page, "heading").text_content() == "s7, pressure: No alarm"
    choose(page, "s3")
    is_drawn = painted(page, "#009e73").any(axis=0)
    edges = np.flatnonzero(is_drawn)
    assert np.diff(edges).max() / np.ptp(edges) == pytest.approx(47 / 299, abs=0.01)


def test_a_change_of_slope_or_spread_has_that_on_both_sides(tmp_path, visit):
    frame, rng, row = waves([400] * 2), np.random.default_rng(0), np.arange(400)
    bent = rng.normal(size=400) + 0.1 * (row - 200).clip(0)
    frame["y"] = np.append(bent, rng.normal(size=400) * np.where(row < 200, 1, 5))
    page = visit(command(tmp_path, "segment", frame, explained=0)[0])
    for series, kind, expected in [("s1", "spread", [1, 5]), ("s0", "slope", [0, 0.1])]:
        choose(page, series)
        sides = [float(facts(page)[f"{kind} {side}"]) for side in ("before", "after")]
        assert sides == pytest.approx(expected, rel=0.15, abs=0.005)
        assert part(page, "value").inner_text().startswith(f"The {kind} goes from")
    heights, places = painted(page, "#009e73").nonzero()
    assert np.abs(np.diff(pd.Series(heights).groupby(places).mean())).max() < 10  # no jump


def test_enter_prefers_a_name_to_a_summary_and_a_whole_number_to_a_part(tmp_path, visit):
    model, names = example("forecast")[1], ["patient_028", "patient_0177", "patient_077"]
    table = model.read(waves([8] * 3).replace(dict(zip(["s0", "s1", "s2"], names, strict=True))))
    panel = Panel(model, table, pd.DataFrame({"risk": 0.77}, table.last_row), "Ill (77%)")
    write_page(tmp_path / "r.html", "", [explorer_section([panel], None)[0]])
    page = visit(tmp_path / "r.html")
    for words, name in [("77", "patient_077"), ("2", "patient_028"), ("17", "patient_0177")]:
        choose(page, words)
        assert part(page, "heading").text_content().startswith(name)


def test_one_step_is_drawn_with_each_interval_in_its_key_s_colour(tmp_path, pressures, visit):
    frame, model = pressures
    flags = ["--horizon=1", "--level=80,95"]
    page = visit(command(tmp_path, "predict", frame.tail(60), *flags, model=model, explained=0)[0])
    colours = key_colours(page)
    heights = [np.ptp(painted(page, colours[f"{x}% interval"]).nonzero()[0]) for x in (80, 95)]
    assert 0 < heights[0] < heights[1] and painted(page, "#009e73").any()


def test_each_column_of_each_series_has_its_own_168_steps(wide, visit):
    page, result = visit(wide[0]), wide[1]
    assert part(page, "series").locator("option").count() == 4
    assert part(page, "variable").locator("option").count() == 6
    for series, variable in [("s0", "y1"), ("s1", "y5"), ("s3", "y4")]:
        part(page, "series").select_option(label=series)
        part(page, "variable").select_option(label=variable)
        expected, shown = rows_of(result, series, variable), listed(page)
        assert part(page, "heading").text_content().startswith(f"{series}, {variable}: ")
        assert shown["time"].tolist() == expected["ds"].tolist() and len(shown) == 168
        np.testing.assert_allclose(shown["forecast"], expected["forecast"], rtol=1e-3)
        assert float(facts(page)["forecast"]) == shown["forecast"][0]


def test_all_nine_changes_are_marked_and_listed_in_the_column_that_changes(changes, visit):
    path, result, frame = changes
    page, own = visit(path), frame[frame["unique_id"] == "s0"]
    assert f"lists {len(result)} changes of 24 series" in page.inner_text("body")
    page.get_by_role("button", name="s0: 9 changes").click()
    shown = listed(page)
    assert part(page, "variable").locator("option:checked").text_content() == "z"
    assert shown["time"].tolist() == result["ds"][result["unique_id"] == "s0"].tolist()
    assert len(marks(page)) == 9 and set(shown["clearest in"]) == {"z"}
    for column in "zy":
        part(page, "variable").select_option(label=column)
        means = own[column].to_numpy().reshape(10, 60).mean(axis=1)
        np.testing.assert_allclose(listed(page)["mean before"], means[:-1], atol=0.01)
        np.testing.assert_allclose(listed(page)["mean after"], means[1:], atol=0.01)


def test_no_change_has_no_mark(changes, visit):
    page = visit(changes[0])
    choose(page, "s2")
    assert part(page, "heading").text_content().endswith(": No change")
    assert marks(page) == [] and not painted(page, "#222222").any()
    assert not part(page, "meaning").text_content() and not part(page, "facts").is_visible()


def test_zoomed_in_the_jump_is_at_its_mark(changes, visit):
    page = visit(changes[0])
    choose(page, "s1")
    for number, column in ["1y", "0z"]:  # each change is shown in its own column
        part(page, "prediction").fill(number)
        assert part(page, "heading").text_content().startswith(f"s1, {column}: ")
    for _ in range(9):
        part(page, "in").dispatch_event("click")
    (mark,), width = marks(page), part(page, "signal").locator(".u-over").bounding_box()["width"]
    row_pixels = width / (10_000 * span(page))
    heights, places = painted(page, "#009e73").nonzero()
    is_low = heights > heights.max() - 3
    assert row_pixels > 30 and mark - places[is_low].max() == pytest.approx(row_pixels, rel=0.15)
    assert "2024-10-23 11:00" in part(page, "heading").text_content()  # 5,003 hours in


def test_a_choice_stays_under_the_pointer_and_tab(patients, visit):
    page = visit(patients[0])
    page.get_by_role("button", name="patient_05").click()
    chosen = facts(page)
    page.get_by_role("button", name="patient_07").hover()
    for key in ("ArrowRight", "Tab", "Shift+Tab", "Shift+Tab", "Tab"):
        page.keyboard.press(key)
    assert part(page, "heading").text_content().startswith("patient_05: Class")
    assert facts(page) == chosen and part(page, "overview").locator("button").count() == 24


def test_a_class_is_explained_by_its_events(patients, visit):
    path, _, frame, model = patients
    shares = model.influence(frame[frame["unique_id"] == HOSTILE], method="importance")
    largest, first = (
        shares.loc[shares["influence"].abs().idxmax()],
        listed(visit(path), "events").iloc[0],
    )
    assert first["variable"] == largest["variable"]
    assert first["importance"] == pytest.approx(largest["influence"], rel=0.05)


def test_a_phone_shows_the_choice_and_says_which_tables_scroll(patients, visit):
    page = visit(patients[0], PHONE)
    page.get_by_role("button", name="patient_20").click()
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    heading, chart = (part(page, name).bounding_box() for name in ("heading", "signal"))
    assert heading["y"] >= 0 and chart["y"] + chart["height"] <= 741
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE
    script = """all => all.map(box => [
        box.scrollWidth > box.offsetWidth + 1,
        getComputedStyle(box, "::before").content.includes("Scroll")
    ])"""
    pairs = {tuple(pair) for pair in page.locator(".table").evaluate_all(script)}
    assert pairs == {(True, True), (False, False)}


def test_a_test_s_page_opens_with_a_verdict_and_has_all_its_rows(tmp_path, visit):
    verdict = r"The model's (auroc|mse) of [\d.]+ (beats|loses to|ties with)"
    frame = waves([300], freq="D")
    path, result = command(
        tmp_path, "evaluate", frame, model=untrained(frame, **SMALL), explained=1
    )
    page = visit(path)
    assert re.match(verdict, page.locator("h1 + p").text_content())[1] == "mse"
    assert f"The scores count {len(result):,} forecasts" in page.inner_text("body")
    later = listed(page)
    page.get_by_role("button", name="Earlier").press("Enter")
    expect(part(page, "later")).to_be_focused()
    shown = pd.concat([listed(page), later])
    assert shown["time"].tolist() == sorted(set(result["ds"])) and len(shown) > 250
    both = shown.merge(result, left_on="time", right_on="ds")
    assert (abs(both["forecast_x"] - both["forecast_y"]).groupby(both["ds"]).min() < 0.01).all()


def test_changes_of_regime_are_listed_over_the_probabilities(tmp_path, visit):
    frame, model = example("label_steps")
    path, result = command(tmp_path, "predict", frame, "--change_points", model=model, explained=0)
    page, series = visit(path), result["unique_id"].mode()[0]
    choose(page, series)
    own = result[result["unique_id"] == series]
    assert listed(page).iloc[:, :3].to_numpy().tolist() == own.iloc[:, 1:].to_numpy().tolist()
    assert part(page, "chart").is_visible()


def test_series_of_each_frequency_keep_their_own_times(tmp_path, pressures, visit):
    frame = pd.concat([waves([60], freq="D"), waves([60], freq="MS").assign(unique_id="months")])
    path, result = command(tmp_path, "predict", frame, model=pressures[1], explained=0)
    page = visit(path)
    for series in ("months", "s0"):
        choose(page, series)
        assert listed(page)["time"].tolist() == rows_of(result, series)["ds"].tolist()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-10-27 01:00", periods=8, freq="30min", tz="Europe/Berlin"),
        pd.date_range("1969-12-31 23:59:59.125", periods=8, freq="250ms"),
        pd.timedelta_range("2 days", periods=8, freq="7h"),
        pd.Index(1.7e9 + np.arange(8) / 8 + 1 / 16),
    ],
)
def test_every_kind_of_time_is_listed_as_it_is(times, tmp_path, visit):
    model = example("forecast")[1]
    panel = Panel(model, model.read(waves([8])), pd.DataFrame({"y": np.arange(8.0)}), "A step")
    section, _ = explorer_section([panel], None)
    section.explorer["series"][0] |= explorer.pack_times(times)
    write_page(tmp_path / "r.html", "", [section])
    shown = part(visit(tmp_path / "r.html"), "list").locator("td:first-child").all_text_contents()
    assert shown == [str(time).removesuffix("000") for time in times]


def test_each_covariate_s_effect_is_listed_and_drawn(tmp_path, visit):
    names = {"promo": HOSTILE}
    PLAN.rename(columns=names).to_csv(tmp_path / "plan.csv", index=False)
    flags = ["--target=y", f"--future={tmp_path}/plan.csv", "--level=80"]
    path, result = command(tmp_path, "predict", PAST.rename(columns=names), *flags, explained=0)
    page, effects = visit(path), [f"effect_{name}" for name in (HOSTILE, "sky", "visits")]
    shown = listed(page)
    np.testing.assert_allclose(shown["forecast"], result["forecast"], atol=0.06)
    np.testing.assert_allclose(shown.loc[:, "level":].sum(axis=1), result["forecast"], atol=0.3)
    promoted = shown[effects[0]].groupby(PLAN["promo"].to_numpy()).mean()
    assert promoted[1] - promoted[0] == pytest.approx(50, rel=0.15)
    assert set(effects) <= set(part(page, "chart-key").locator("span").all_text_contents())


def test_a_covariate_s_influence_reaches_into_the_future(tmp_path, visit):
    frame, model = example("rich")
    frame = frame[frame["unique_id"] == "s1"]
    past, plan = frame[:-3], frame[-3:][["ds", "price"]]
    plan.to_csv(tmp_path / "plan.csv", index=False)
    flags = [f"--future={tmp_path}/plan.csv"]
    page = visit(command(tmp_path, "predict", past, *flags, model=model, explained=1)[0])
    shares = part(page, "shares").locator("td:first-child").all_text_contents()
    assert {"y", "past", "price"} <= set(shares)
    part(page, "variable").select_option(label="price")
    assert part(page, "heading").text_content().startswith("s1, y: The forecast 1 step")
    assert list(key_colours(page))[:1] == ["price"] and "forecast" not in key_colours(page)
    (series,) = json.loads(part(page, "data").text_content())["series"]
    own = series["views"][0]["influence"]["0"]
    runs = re.findall(r"(\D)(\d*)", own["byVariable"][own["variables"].index("price")])
    letters = "".join(letter * int(count or 1) for letter, count in runs)
    assert letters[len(past)] != explorer.NEUTRAL and letters.endswith(2 * explorer.NEUTRAL)


def test_the_cells_of_a_table_stay_on_one_line(tmp_path, visit):
    table = pd.DataFrame([["+0.123 (-0.456 to +0.789)"] * 6])
    write_page(tmp_path / "r.html", "", [Section("Test scores", table=table)])
    assert visit(tmp_path / "r.html", PHONE).locator("td").first.bounding_box()["height"] < 40
