"""The conventions of absl and config_flags, and the spellings of earlier releases."""

import logging
import subprocess
import sys
from pathlib import Path

import pytest
from absl.flags import FLAGS

import wavets
from wavets.cli import main
from wavets.cli.overrides import overridden
from wavets.cli.parser import COMMANDS, parse
from wavets.config import complete, flatten
from wavets.runs.sweeps import trials_of

SCRIPTS = Path(__file__).parents[2] / "scripts"
TIED = """
from wavets.config import default_config

def get_config(cell="gru"):
    config = default_config()
    config.model.cell = cell
    config.train.window = config.model.get_ref("units") * 8
    config.model.lags = config.model.get_ref("season") * 2
    config.train.batch_size = 64 // config.model.get_ref("members")
    config.data.dense = config.data.get_ref("target")
    return config
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tied.py").write_text(TIED)


def settings(line):
    flags = parse(line.split())
    return flatten(overridden(wavets.get_config(flags.config or "gru"), flags.overrides))


@pytest.mark.parametrize(
    "words, key, value",
    [
        ("--config.data.log a.csv", "data.log", True),
        ("a.csv --config.data.log", "data.log", True),
        ("--config.data.dayfirst a.csv", "data.dayfirst", True),
        ("--config.data.dayfirst 0 a.csv", "data.dayfirst", False),
        ("--noconfig.data.dayfirst a.csv", "data.dayfirst", False),
        ("--noconfig.train.progress a.csv", "train.progress", False),
        ("--config.train.progress False a.csv", "train.progress", False),
        ("a.csv --config.data.calendar=0", "data.calendar", False),
        ("a.csv --config.data.calendar=TRUE", "data.calendar", True),
        ("a.csv -config.seed=3", "seed", 3),
        ("--config.seed 3 --config=lstm a.csv", "seed", 3),
        ("a.csv --config.train.steps=1e4", "train.steps", 10_000),
        ("a.csv --config.train.learning_rate=1", "train.learning_rate", 1.0),
        ("a.csv --config=ett --config.model.season=None", "model.season", None),
        ("a.csv --config.data.label=7", "data.label", "7"),
        ("--config.data.target y a.csv", "data.target", "y"),
        ("a.csv --config=ett --config.data.target=['a','b']", "data.target", ("a", "b")),
        ("a.csv --config.data.na_values -999", "data.na_values", -999),
        ("a.csv --config.model.levels=a5,d1", "model.levels", ("a5", "d1")),
        ("a.csv --config.model.decoder=8 --config.model.decoder=4", "model.decoder", (4,)),
        ("a.csv --config.model.periods=()", "model.periods", ()),
        ("a.csv --config=tied.py:lstm", "model.cell", "lstm"),
        ("a.csv --config tied.py --config.model.units=6", "train.window", 48),
        ("a.csv --config=tied.py --config.model.season=7", "model.lags", 14),
        ("a.csv --config=tied.py --config.data.target=y", "data.dense", "y"),
        (
            "a.csv --config=tied.py --config.train.window=9 --config.model.units=6",
            "train.window",
            9,
        ),
    ],
)
def test_spellings_of_a_setting(words, key, value):
    found = settings(f"describe {words}")[key]
    assert found == value and type(found) is type(value)
    assert parse(f"describe {words}".split()).file == "a.csv"


def test_references_hold_in_python_and_in_sweeps_but_not_in_a_completed_config():
    config = wavets.get_config("tied.py")
    config.model.units = 5
    fixed = complete(config)
    fixed.model.units = 6
    assert config.train.window == fixed.train.window == 40
    config.sweep.space = (("model.units", (2, 3)),)
    assert [trial.config.train.window for trial in trials_of(config)] == [16, 24]
    assert config.train.window == 40


def test_flagfile_may_hold_any_flag_and_later_flags_win():
    Path("inner").write_text("--noconfig.train.progress\n")
    Path("outer").write_text("# a comment\n--config=lstm\n--config.seed=1\n--flagfile=inner\n")
    found = settings("train --flagfile outer --config.seed=2")
    assert (found["model.cell"], found["seed"], found["train.progress"]) == ("lstm", 2, False)


def test_values_of_flags_and_nothing_kept_between_calls():
    flags = parse(["influence", "--at", "-3", "--animate", "a.csv", "--season=(7,28)"])
    assert (flags.at, flags.animate, flags.file, flags.season) == (-3, True, "a.csv", [7, 28])
    flags = parse(["--config.data.log", "influence", "--", "--odd.csv"])
    assert (flags.at, flags.animate, flags.file, flags.season) == (-1, False, "--odd.csv", None)
    assert not parse(["train", "--overwrite", "--nooverwrite"]).overwrite


@pytest.mark.parametrize(
    "line, message",
    [
        ("", "Give a COMMAND"),
        ("trian", "Did you mean 'train'"),
        ("train a.csv b.csv", "unrecognized arguments: b.csv"),
        ("predict --horizn=3", "did you mean --horizon"),
        ("predict --horizon=x", "--horizon=x"),
        ("predict --level=high", "--level=high"),
        ("predict --out --plot=a.png", "--out needs a value"),
        ("influence --method=x", "gradient|integrated"),
        ("describe", "required: FILE"),
        ("reproduce", "python scripts/reproduce.py"),
        ("benchmark --config.seed=1", "python scripts/benchmark.py"),
        ("train --flagfile=none", "--flagfile cannot be read"),
        ("train --nooverwrite=1", "does not take an argument"),
        ("train --noconfig.seed", "turns a switch off"),
        ("train --config.seed", "needs a value"),
        ("train --config.model=3", "Unknown config key"),
        ("train --config.data.log=maybe", "must be of type bool"),
        ("train --config.seed={}", "must be of type int"),
        ("train --config=gru:big", "takes no variant"),
        ("train --config=none.py:big", "none.py does not exist"),
        ("train --config=tied.py --config.model.members=0", "cannot be worked out"),
    ],
)
def test_bad_words_get_one_line(line, message, capsys):
    assert main(line.split()) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert said.startswith("error: ") and message in said


@pytest.mark.parametrize("flag", ["-h", "--help", "--helpshort", "--helpfull"])
def test_help_lists_every_command_and_flag(flag, capsys):
    listed = {(): COMMANDS} | {(name,): [f.name for f in c.flags] for name, c in COMMANDS.items()}
    for words, names in listed.items():
        with pytest.raises(SystemExit, match="0"):
            main([*words, flag])
        text = capsys.readouterr().out
        assert all(name in text for name in names)


def test_a_callers_logging_and_flags_are_left_alone():
    Path("a.csv").write_text("t,y\n1,1\n2,3\n3,2\n")
    before = (list(logging.root.handlers), logging.root.level, set(FLAGS))
    assert main(["describe", "a.csv", "--config.data.log"]) == 0
    assert (logging.root.handlers, logging.root.level) == before[:2]
    assert not {"config", "help"} & set(FLAGS) - before[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_script_has_absl_flags_and_a_help_that_loads_nothing_heavy(name):
    words = [sys.executable, "-X", "importtime", SCRIPTS / f"{name}.py", "--helpfull"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert f"usage: wavets {name}" in done.stdout and "pdb_post_mortem" in done.stdout
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "absl.app" in imported and not {"jax", "numpy", "pandas"} & imported


@pytest.mark.parametrize("flag, code", [("--only_check_args", 0), ("--nothing", 1), ("-v=0", 1)])
def test_exit_code_under_app_run(flag, code):
    words = [sys.executable, "-m", "wavets", "describe", "none.csv", flag]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == code and done.stderr.count("error: ") == code
