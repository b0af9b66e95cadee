"""The README's and the docs' examples run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import wavets
from tests.support import waves
from wavets import config as configs
from wavets.cells import CELLS
from wavets.cli.common import overridden
from wavets.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def run(page, monkeypatch, tmp_path):
    def brief(name):
        config = configs.get_config(name)
        config.train.update(steps=2, batch_size=2, validate_every=2, progress=False)
        config.model.update(units=4, members=1)
        return config

    monkeypatch.setattr(wavets, "get_config", brief)
    monkeypatch.chdir(tmp_path)
    waves((200,), freq="D").to_csv("my.csv", index=False)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    return names


@pytest.mark.filterwarnings("ignore::wavets.DataWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_python_examples_run(page, monkeypatch, tmp_path):
    names = run(page, monkeypatch, tmp_path)
    assert len(names) > 2
    if "Elman" in names:
        monkeypatch.setitem(CELLS, "elman", names["Elman"])
        config = wavets.get_config("wrnn")
        config.model.cell, config.train.calibration_horizon = "elman", 0
        assert wavets.fit(config, waves()).params["layer_0"]["kernel"].shape[-1] == 4


@every_page
def test_commands_parse_and_links_resolve(page):
    text = page.read_text()
    for command in re.findall(
        r"(?:^|`)(?:wavets |python scripts/)(\w+(?:\.py)? --[^`#\n]*)", text, re.M
    ):
        flags = build_parser().parse(shlex.split(command.replace(".py --", " --", 1)))
        assert overridden(configs.default_config(), flags.overrides).is_locked
    for link in re.findall(r"]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_setting_is_documented():
    text = " ".join(page.read_text() for page in PAGES)
    keys = configs.flatten(configs.default_config())
    assert [key for key in keys if not re.search(rf"[`.]{key.split('.')[-1]}\b", text)] == []
