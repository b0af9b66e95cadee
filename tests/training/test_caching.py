"""The compilation cache, through the commands, since turning it on changes the whole process."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import wavets
from tests.support import example, waves
from wavets.training import compilation

PROGRAM = """
import os, sys, jax, wavets
if "read-only" in sys.argv:
    os.access = lambda *_: False  # root may write anywhere
hits = []
jax.monitoring.register_event_listener(lambda event: hits.append("cache_hits" in event))
print(wavets.cache_compilations(), getattr(jax.numpy, sys.argv[1])(-2.0), any(hits))
"""


@pytest.fixture
def run(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "_CACHE_" not in k and "TF_CPP" not in k}
    environment["WAVETS_CACHE"] = str(tmp_path)

    def run(*words, **variables):
        words, own = [sys.executable, *words], environment | variables
        done = subprocess.run(words, env=own, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.slow
def test_programs_are_kept_within_a_bound_and_beside_a_half_written_one(run, tmp_path):
    folder, bound = tmp_path / "compiled", {"JAX_COMPILATION_CACHE_MAX_SIZE": "1000000"}
    for is_hit in ("False", "True"):
        assert run("-c", PROGRAM, "abs", **bound).stdout.split() == [str(folder), "2.0", is_hit]
    entry, stamp = next(folder.glob("jit_abs*-cache")), next(folder.glob("jit_abs*-atime"))
    entry.write_bytes(entry.read_bytes()[:-40])
    stamp.unlink()
    assert run("-c", PROGRAM, "abs", **bound).stdout.split()[1] == "2.0"
    assert "Warning" not in run("-c", PROGRAM, "sign").stderr and list(folder.glob("jit_sign*"))


@pytest.mark.slow
def test_read_only_folder_is_only_read(run, tmp_path):
    run("-c", PROGRAM, "abs")
    before = {path: path.read_bytes() for path in (tmp_path / "compiled").iterdir()}
    assert run("-c", PROGRAM, "abs", "read-only").stdout.split()[2] == "True"
    assert "Warning" not in run("-c", PROGRAM, "sign", "read-only").stderr
    assert {path: path.read_bytes() for path in (tmp_path / "compiled").iterdir()} == before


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
    assert compilation.cache_compilations(tmp_path / "compiled") is None


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_folder_that_others_may_write_to_is_refused(mode, tmp_path):
    tmp_path.chmod(mode)
    with pytest.warns(wavets.DataWarning, match="other users may write"):
        assert compilation.cache_compilations(tmp_path) is None
    assert jax.config.jax_compilation_cache_dir != str(tmp_path)


def test_the_size_is_jaxs_bound_and_a_folder_that_it_cannot_trim_is_named(tmp_path, monkeypatch):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE", raising=False)
    compilation.cache_compilations(tmp_path, 0.001)
    assert settings["jax_compilation_cache_max_size"] == 1000
    (tmp_path / "half-cache").write_bytes(b"x" * 2000)
    with pytest.warns(wavets.DataWarning, match="Delete that folder"):
        assert compilation.cache_compilations(tmp_path, 0.001) == tmp_path
    assert settings["jax_compilation_cache_max_size"] == -1


@pytest.mark.parametrize("mappings, clearings", [(60, 0), (80, 1)])
def test_programs_are_dropped_near_the_limit_of_mappings(
    mappings, clearings, tmp_path, monkeypatch
):
    cleared = []
    for name, text in (("MAPPINGS", "x\n" * mappings), ("MOST_MAPPINGS", "100\n")):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(compilation, name, tmp_path / name)
    monkeypatch.setattr(compilation, "_checked_at", -math.inf)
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
        programs.append({path.name for path in (tmp_path / "compiled").rglob("*")})
    assert programs[0] == programs[1] and any("advance" in name for name in programs[0])
