"""The compilation cache, through the commands, since turning it on changes the whole process."""

import os
import subprocess
import sys

import jax
import pytest

from tests.support import example, waves
from wavets.training import caching

PROGRAM = """
import sys, jax, numpy as np, wavets
from wavets.training.caching import stored_jit
print(wavets.cache_compilations())

def power(exponent, x):
    print("traced")
    return x ** exponent

result = stored_jit(power, static=1)(int(sys.argv[1]), np.float32(3))
assert jax.typeof(result) == jax.typeof(np.float32(3))
print(result, jax.jit(abs)(-2.0))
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


def test_second_process_traces_nothing_and_damage_is_mended_in_silence(run, tmp_path):
    folder = tmp_path / "compiled"
    assert run("-c", PROGRAM, "2").stdout.split() == [str(folder), "traced", "9.0", "2.0"]
    assert run("-c", PROGRAM, "2").stdout.split()[1:] == ["9.0", "2.0"]
    assert run("-c", PROGRAM, "3").stdout.split()[1:] == ["traced", "27.0", "2.0"]
    damaged = {path: path.read_bytes()[:-40] for path in folder.iterdir()}
    for path, content in damaged.items():
        path.write_bytes(content)
    again = run("-c", PROGRAM, "2")
    assert again.stdout.split()[1:] == ["traced", "9.0", "2.0"] and not again.stderr
    (own,) = folder.glob("jit_abs*")
    assert own.read_bytes() != damaged[own]
    assert run("-c", PROGRAM, "2").stdout.split()[1:] == ["9.0", "2.0"]


def test_program_is_stored_whole_though_jax_has_compiled_it_before(run, tmp_path):
    run("-c", PROGRAM, "2")
    (own,) = (tmp_path / "compiled").glob("wavets*")
    own.unlink()  # an upgrade of wavets has the same effect
    assert run("-c", PROGRAM, "2").stdout.split()[1:] == ["traced", "9.0", "2.0"]
    assert run("-c", PROGRAM, "2").stdout.split()[1:] == ["9.0", "2.0"]


@pytest.mark.parametrize("fault", ["a file", "open to all"])
def test_unusable_folder_is_gone_without(fault, tmp_path):
    folder = tmp_path / "compiled"
    if fault == "a file":
        folder.touch()
    else:
        folder.mkdir()
        folder.chmod(0o777)
    assert caching.cache_compilations(folder) is None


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
