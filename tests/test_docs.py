"""The README's and the docs' examples run, and their links lead somewhere."""

import ast
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import wavets
from tests.support import waves
from wavets import config as configs
from wavets.api.preparing import check_config
from wavets.cli.overrides import overridden
from wavets.cli.parser import parse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The tutorials train in earnest, so `make docs` runs those.
EXAMPLES = [
    page for page in PAGES if "```python" in page.read_text() and page.parent.name != "tutorials"
]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def run(page, monkeypatch, tmp_path):
    """The names that a page's examples define, and the value of each bare expression by line."""

    def brief(name):
        """The same model, trained for fewer steps."""
        config = configs.get_config(name)
        for key in ("steps", "validate_every", "pretraining_steps", "finetune_steps"):
            config.train[key] = min(config.train[key], 2)
        return config

    monkeypatch.setattr(wavets, "get_config", brief)
    monkeypatch.chdir(tmp_path)
    waves((200,), freq="D").to_csv("my.csv", index=False)
    names, results = {}, {}
    for code in blocks(page, "python"):
        for statement in ast.parse(code).body:
            if not isinstance(statement, ast.Expr):
                exec(ast.unparse(statement), names)
                continue
            line = code.splitlines()[statement.end_lineno - 1]
            results[line] = eval(ast.unparse(statement), names)
    return names, results


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wavets.DataWarning")
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.stem)
def test_python_examples_run_and_give_the_columns_that_they_promise(page, monkeypatch, tmp_path):
    names, results = run(page, monkeypatch, tmp_path)
    for line, result in results.items():
        if promised := re.search(r"# (unique_id[-\w, ]*)", line):
            columns = promised[1].replace(",", " ").split()
            assert list(result)[: len(columns)] == columns, line
            assert "..." in line or len(columns) == result.shape[1], line
        if isinstance(result, pd.DataFrame):
            assert result.notna().all(axis=None), line
    if "Elman" in names:
        config = wavets.get_config("wrnn")
        config.model.cell, config.train.calibration_horizon = "elman", 0
        kernel = wavets.fit(config, waves()).params["layer_0"]["kernel"]
        assert kernel.shape[-1] == config.model.units


def commands(text):
    start = r"(?:^|`)(?:wavets |python scripts/)(?!reproduce|benchmark)"
    pattern = start + r"(\w+(?:\.py)? (?:\S+\.csv )?--[^`#\n]*)"
    return [
        shlex.split(command.replace(".py --", " --", 1))
        for command in re.findall(pattern, text, re.M)
    ]


def configured(words):
    """The config that a command would run with, checked as a run checks it."""
    flags = parse(words)
    name = getattr(flags, "config", None) or "forecast"
    if name.endswith(".py"):
        name = ROOT / name
    config = overridden(configs.get_config(name), flags.overrides)
    check_config(config)
    return config


@every_page
def test_commands_are_valid_and_links_resolve(page):
    text = page.read_text()
    for words in commands(text):
        configured(words)
    for link in re.findall(r"]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for path in re.findall(r"`((?:wavets|experiments|tests)/[\w/.]+)`", text):
        assert (ROOT / path).exists(), path


def test_the_check_of_commands_finds_them_and_can_fail():
    (words,) = commands((ROOT / "README.md").read_text())[:1]
    assert words[0] == "train"
    for fault in ("--config=wrn", "--config.model.cell=ltsm", "--config.model.horizon=0"):
        with pytest.raises(wavets.WavetsError):
            configured([*words, fault])


def home_of(group):
    """The part of the docs in which the settings of a group may go by their last names."""
    if group == "data":
        return (ROOT / "docs/data.md").read_text()
    if group.startswith("data."):
        rows = (ROOT / "docs/datasets.md").read_text().splitlines()
        return "".join(row for row in rows if row.startswith(f"| `{group.removeprefix('data.')}`"))
    top, *sections = (ROOT / "docs/configs.md").read_text().split("\n## ")
    if not group:
        return top
    return "".join(section for section in sections if section.startswith(f"{group}\n"))


def is_documented(key):
    group, _, name = key.rpartition(".")
    in_full = rf"`(config\.)?{re.escape(key)}[` ]"
    return f"`{name}`" in home_of(group) or any(re.search(in_full, p.read_text()) for p in PAGES)


def test_every_setting_is_documented():
    keys = configs.flatten(configs.default_config())
    assert [key for key in keys if not is_documented(key)] == []
    assert not is_documented("model.steps")  # though train.steps is


@pytest.mark.slow
def test_recipe_for_large_folders_runs_on_a_cluster(monkeypatch, tmp_path):
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=1, **loopback):
        run(ROOT / "docs/sweeps.md", monkeypatch, tmp_path)
    expected = wavets.pretrained().forecast(pd.read_parquet("sales"), 12, [80])
    pd.testing.assert_frame_equal(
        pd.read_parquet("forecasts"), expected, check_dtype=False, rtol=1e-4
    )
