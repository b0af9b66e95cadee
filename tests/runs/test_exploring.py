"""The report to explore: what it holds, and how it behaves in a browser."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from tests.support import example, untrained, waves
from wavets.cli import main
from wavets.plots import explorer, style
from wavets.plots.page import Section, write_page
from wavets.runs.exploring import write_exploration

HOSTILE = "</script><img src=x onerror=alert(1)>"
QUIET = "gpu quic background-networking component-update sync"


def packed(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def forecast_page(tmp_path_factory):
    """From the command, for a model whose three steps are direct."""
    folder = tmp_path_factory.mktemp("forecast")
    frame = waves(freq="D").replace({"s0": HOSTILE})
    model = untrained(frame, model__level=3, model__season=1, model__horizon=3)
    model.save(folder / "model.npz")
    frame.to_csv(folder / "a.csv", index=False)
    flags = [f"--model={folder}", "--level=80", f"--out={folder}/f.csv"]
    assert main(["predict", f"{folder}/a.csv", *flags, f"--report={folder}/r.html"]) == 0
    return folder / "r.html", model, frame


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
    troubles = []

    def opened(path, width=1100):
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.on("pageerror", troubles.append)
        page.on("dialog", lambda dialog: (troubles.append(dialog), dialog.dismiss()))
        page.on("request", lambda sent: sent.url == path.as_uri() or troubles.append(sent))
        page.goto(path.as_uri())
        return page

    yield opened
    assert troubles == []


def picture(page, name):
    page.evaluate("new Promise(requestAnimationFrame)")
    return page.locator(f"#explorer-{name} canvas").evaluate("canvas => canvas.toDataURL()")


def test_each_step_has_the_model_s_own_forecast_and_influence(forecast_page):
    path, model, frame = forecast_page
    view, one = packed(path)["views"][1], frame[frame["unique_id"] == "s1"]
    forecast = model.forecast(one, level=80)
    assert view["name"] == "s1" and len(view["predictions"]) == 3
    for step, shown in enumerate(view["predictions"], start=1):
        assert dict(shown["facts"])["hi-80"] == style.number(forecast["hi-80"][step - 1])
        influence = model.influence(one, step=step).set_index("ds")["influence"]
        largest, (time, _, _, gradient) = influence.abs().idxmax(), shown["events"][1]
        assert time == explorer.moment(largest)
        assert float(gradient) == pytest.approx(influence[largest], rel=1e-3)
        letter = shown["byVariable"][0][influence.index.get_loc(largest) - len(influence)]
        assert letter == explorer.SHADES[-1 if influence[largest] > 0 else 0]


def test_pointer_and_keyboard_choose_a_forecast_and_names_stay_text(forecast_page, visit):
    page = visit(forecast_page[0])
    heading = page.locator("#explorer-heading")
    assert page.locator("#explorer-series option").all_text_contents() == [HOSTILE, "s1"]
    assert page.locator("img").count() == 0
    assert heading.text_content() == "The forecast 1 step ahead, at 2024-05-28"

    before, chart = picture(page, "levels"), page.locator("#explorer-signal .u-over")
    chart.hover(position={"x": chart.bounding_box()["width"] - 3, "y": 50})
    assert "3 steps ahead" in heading.text_content() and picture(page, "levels") != before

    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    assert heading.text_content() == "The forecast 1 step ahead, at 2024-05-13"
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    assert "2 steps ahead" in heading.text_content()


def test_buttons_and_dragging_zoom(forecast_page, visit):
    page = visit(forecast_page[0])

    def span():
        return float(page.locator("#explorer-root").get_attribute("data-span"))

    whole = picture(page, "signal")
    page.get_by_text("Zoom in").press("Enter")
    assert span() == pytest.approx(0.5) and picture(page, "signal") != whole
    page.get_by_text("Show all").click()
    box = page.locator("#explorer-signal .u-over").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], box["y"] + 50, steps=3)
    page.mouse.up()
    assert span() == pytest.approx(0.25, abs=0.02)


def test_pointing_at_a_class_shows_its_events_at_a_phone_s_width(tmp_path, visit):
    frame, model = example("classify")
    frame = frame.replace({"patient_03": HOSTILE})
    write_exploration(tmp_path / "r.html", model, frame, model.predict_proba(frame))
    page = visit(tmp_path / "r.html", width=360)
    page.get_by_role("button", name=HOSTILE).hover()
    shares = model.influence(frame[frame["unique_id"] == HOSTILE], method="integrated")
    largest = shares.loc[shares["influence"].abs().idxmax()]
    _, variable, _, share = page.locator("#explorer-events td").all_text_contents()[:4]
    assert variable == largest["variable"]
    assert float(share) == pytest.approx(largest["influence"], rel=0.05)
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_segment_command_explains_each_change(tmp_path):
    example("segment")[0].to_csv(tmp_path / "a.csv", index=False)
    flags = [f"--out={tmp_path}/c.csv", f"--report={tmp_path}/r.html"]
    assert main(["segment", str(tmp_path / "a.csv"), *flags]) == 0
    views = packed(tmp_path / "r.html")["views"]
    shown = {(view["name"], each["time"]) for view in views for each in view["predictions"]}
    assert shown == set(pd.read_csv(tmp_path / "c.csv").iloc[:, :2].itertuples(index=False))


def test_page_stays_small_on_the_largest_data_and_keeps_a_spike(tmp_path):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(2000, 12))).add_prefix("x" * 500)
    values = noise.copy()
    values.iloc[777, 0] = 50
    pointed = explorer.Pointed(1999, "", "", {}, noise, noise.iloc[:, :8], pd.DataFrame())
    view = explorer.View("a", noise.index, values, noise[[]], noise[[]], "", [pointed] * 8, 0)
    write_page(tmp_path / "r.html", "", [Section("", explorer=explorer.pack([view] * 24))])
    assert (tmp_path / "r.html").stat().st_size < 3.2e6
    drawn = packed(tmp_path / "r.html")["views"][0]["signals"][0]["values"]
    assert len(drawn) < 2000 and max(drawn) == 50
