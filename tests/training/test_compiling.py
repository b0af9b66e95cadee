import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wavets.training import compiling


@pytest.fixture
def options_used(monkeypatch):
    """Calls a `quick_jit`, and gives the options that it ran with."""
    monkeypatch.setattr(jax, "jit", lambda *_, **named: lambda: named["compiler_options"] or {})
    return compiling.quick_jit(lambda: None)


def test_the_outermost_caller_says_whether_work_is_brief(options_used):
    assert options_used() == compiling.QUICK_OPTIONS
    with compiling.brief_work(True), compiling.brief_work(False):
        assert options_used() == compiling.BRIEF_OPTIONS
    with compiling.brief_work(False), compiling.brief_work(True):
        assert options_used() == compiling.QUICK_OPTIONS


def test_an_accelerator_gets_no_options(options_used, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compiling.brief_work(True):
        assert options_used() == {}


def test_brief_work_runs_by_itself_and_under_transformations():
    sine = compiling.quick_jit(jnp.sin)
    with compiling.brief_work(True):
        values = [sine(1.0), jax.jit(lambda: sine(1.0))(), jax.grad(sine)(1.0)]
    np.testing.assert_allclose(values, [np.sin(1), np.sin(1), np.cos(1)], rtol=1e-6)
