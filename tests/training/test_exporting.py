"""`exported_jit`. A new wrapper stands for a new process; test_caching.py has real ones."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wavets
from wavets.cells import GRU, Step, register
from wavets.training import compilation

X, TRACED = np.arange(3, dtype=np.float32), []


def power(exponent, step):
    TRACED.append(exponent)
    return Step(step.dense ** getattr(exponent, "units", exponent)), {"same": step.dense}


def pick(rows, x):
    TRACED.append(rows)
    return x[rows.start : rows.stop]


def call(exponent=2, x=X):
    return compilation.exported_jit(power, static_argnums=0)(exponent, Step(x))[0].dense


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The cache is on, and the package is one file."""
    (tmp_path / "source.py").write_text("a = 1")
    (tmp_path / "compiled").mkdir()
    monkeypatch.setattr(compilation, "PACKAGE", tmp_path)
    monkeypatch.setattr(compilation, "_traces", tmp_path / "compiled")
    monkeypatch.setattr(wavets, "_IMPORTED_AT", time.time() + 3600)
    TRACED.clear()
    return tmp_path / "compiled"


def test_only_a_new_argument_shape_setting_or_source_is_traced(folder):
    assert call().tolist() == call().tolist() == [0, 1, 4] and len(TRACED) == 1
    assert call(3).tolist() == [0, 1, 8] and call(x=X[:2]).tolist() == [0, 1]
    with jax.default_matmul_precision("highest"):
        call()
    (folder.parent / "source.py").write_text("a = 2")
    call()
    assert len(TRACED) == len(list(folder.iterdir())) == 5


def test_a_range_among_the_static_arguments_is_told_apart_by_its_bounds(folder):
    def picked(rows):
        return compilation.exported_jit(pick, static_argnums=0)(rows, X).tolist()

    assert picked(range(2)) == picked(range(2)) == [0, 1] and picked(range(1, 3)) == [1, 2]
    assert len(TRACED) == len(list(folder.iterdir())) == 2


def test_results_are_ordinary_arrays_that_a_scan_takes():
    call()
    result = call()
    assert jax.typeof(result) == jax.typeof(X)
    assert jax.lax.scan(lambda c, _: (jnp.ones(3), None), result, length=2)[0].sum() == 3


def test_damaged_file_is_made_anew(folder):
    call()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert call().tolist() == call().tolist() == [0, 1, 4] and len(TRACED) == 2


def test_process_that_outlives_an_edit_neither_reads_nor_writes(folder, monkeypatch):
    call()
    monkeypatch.setattr(wavets, "_IMPORTED_AT", time.time() - 3600)
    call(), call(3)
    assert len(TRACED) == 3 and len(list(folder.iterdir())) == 1


def test_another_default_device_gets_plain_jit(folder):
    with jax.default_device(jax.devices("cpu")[0]):
        assert call().tolist() == [0, 1, 4] and not list(folder.iterdir())


def test_transformations_and_outside_code_get_plain_jit(folder):
    class Mine(GRU):
        pass

    gradient = jax.grad(lambda x: compilation.exported_jit(power, 0)(2, Step(x))[0].dense.sum())
    assert gradient(X).tolist() == [0, 2, 4] and call(Mine(units=2)).tolist() == [0, 1, 4]
    register("mine", Mine)
    assert call().tolist() == [0, 1, 4] and not list(folder.iterdir())
