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


def test_the_outermost_caller_sets_the_effort(options_used):
    assert options_used() == compiling.OPTIONS["medium"]
    with compiling.compile_effort("low"), compiling.compile_effort("full"):
        assert options_used() == compiling.OPTIONS["low"]
    with compiling.compile_effort("full"), compiling.compile_effort("low"):
        assert options_used() == {}


def test_more_work_gets_more_effort():
    efforts = [compiling.effort_for(work, (10, 100)) for work in (0, 10, 11, 100, 101)]
    assert efforts == ["low", "low", "medium", "medium", "full"]


def test_an_accelerator_gets_no_options(options_used, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compiling.compile_effort("low"):
        assert options_used() == {}


def test_a_low_effort_runs_by_itself_and_under_transformations():
    sine = compiling.quick_jit(jnp.sin)
    with compiling.compile_effort("low"):
        values = [sine(1.0), jax.jit(lambda: sine(1.0))(), jax.grad(sine)(1.0)]
    np.testing.assert_allclose(values, [np.sin(1), np.sin(1), np.cos(1)], rtol=1e-6)
