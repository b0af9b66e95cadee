"""The compilation cache, through the commands, since turning it on changes the whole process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import wavets
from tests.support import example, waves
from wavets.training import caching

PROGRAM = """
import jax, wavets
print(wavets.cache_compilations(), jax.jit(abs)(-2.0))
"""


@pytest.fixture
def run(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "_CACHE_" not in k}
    environment["WAVETS_CACHE"] = str(tmp_path)

    def run(*words):
        done = subprocess.run(
            [sys.executable, *words], env=environment, cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.slow
def test_cached_run_is_silent_and_so_is_mending_damage(run, tmp_path):
    folder = tmp_path / "compiled"
    for _ in range(2):
        done = run("-c", PROGRAM)
        assert done.stdout.split() == [str(folder), "2.0"] and not done.stderr
    (own,) = folder.glob("jit_abs*")
    damaged = own.read_bytes()[:-40]
    own.write_bytes(damaged)
    again = run("-c", PROGRAM)
    assert again.stdout == done.stdout and not again.stderr
    assert own.read_bytes() != damaged


def test_only_the_false_alarm_is_dropped_from_standard_error(capfd):
    line = "E0101 cpu_aot_loader.cc:195] Target machine feature +{} is not supported\n"
    with caching._without_in_stderr(caching.FALSE_ALARM):
        os.write(2, (line.format("prefer-no-gather") + line.format("avx512f")).encode())
    os.write(2, b"after")
    assert capfd.readouterr().err == line.format("avx512f") + "after"


@pytest.mark.slow
def test_an_edit_anywhere_in_the_package_is_never_served_stale(run, tmp_path):
    """The copy is imported, since it lies in the commands' working folder."""
    package = shutil.copytree(Path(wavets.__file__).parent, tmp_path / "wavets")
    waves((60,)).to_csv(tmp_path / "a.csv", index=False)
    source = package / "networks/__init__.py"
    edit = "\nimport jax.numpy as jnp\nexp = jnp.exp\njnp.exp = lambda x: exp({} * x)\n"
    original, facts, forecasts = source.read_text(), source.stat(), []
    for factor in (1, 1, 2):
        source.write_text(original + edit.format(factor))
        os.utime(source, ns=(facts.st_atime_ns, facts.st_mtime_ns))  # only the content tells
        shutil.rmtree(source.parent / "__pycache__", ignore_errors=True)
        done = run("-m", "wavets", "predict", "a.csv", "--horizon=3", "--level=80")
        assert not done.stderr
        forecasts.append(done.stdout)
    assert forecasts[0] == forecasts[1] != forecasts[2]


def test_file_in_the_place_of_the_folder_is_gone_without(tmp_path):
    (tmp_path / "compiled").touch()
    assert caching.cache_compilations(tmp_path / "compiled") is None


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_folder_that_others_may_write_to_is_refused(mode, tmp_path):
    tmp_path.chmod(mode)
    with pytest.warns(wavets.DataWarning, match="other users may write"):
        assert caching.cache_compilations(tmp_path) is None
    assert jax.config.jax_compilation_cache_dir != str(tmp_path)


def test_trim_keeps_what_was_used_last_and_only_touches_programs(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "oldest-cache", "mine.txt"]):
        (tmp_path / name).write_bytes(b"x" * 100)
        os.utime(tmp_path / name, (1000 - age, 500))
    caching.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "old-cache", "mine.txt"}


@pytest.mark.parametrize("mappings, clearings", [(60, 0), (80, 1)])
def test_programs_are_dropped_near_the_limit_of_mappings(
    mappings, clearings, tmp_path, monkeypatch
):
    cleared = []
    for name, text in (("MAPPINGS", "x\n" * mappings), ("MOST_MAPPINGS", "100\n")):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(caching, name, tmp_path / name)
    monkeypatch.setattr(caching, "CHECK_SECONDS", 0)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    example("forecast")[1].suited_to(waves())
    assert len(cleared) == clearings
    monkeypatch.undo()


@pytest.mark.slow
def test_training_on_other_data_of_a_like_size_compiles_nothing(run, tmp_path):
    flags = ["--config=gru", "--config.model.units=4", "--config.model.members=1"]
    flags += ["--config.train.steps=4", "--config.report.figures=False"]
    flags += ["--config.model.season=19"]  # another season would be another network
    flags += ["--config.model.lags=38", "--config.train.calibration_horizon=1"]
    programs = []
    for seed, lengths in enumerate([(400, 380, 350), (420, 330, 390)]):
        waves(lengths, seed).to_csv(tmp_path / "a.csv", index=False)
        run("-m", "wavets", "train", "--config.data.path=a.csv", *flags)
        programs.append({path.name for path in (tmp_path / "compiled").iterdir()})
    assert programs[0] == programs[1] and any("advance" in name for name in programs[0])
