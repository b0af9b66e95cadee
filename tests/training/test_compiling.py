import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wavets.training import compilation


@pytest.fixture
def options_used(monkeypatch):
    """Calls a `quick_jit`, and gives the options that it ran with."""
    monkeypatch.setattr(jax, "jit", lambda *_, **named: lambda: named["compiler_options"] or {})
    return compilation.quick_jit(lambda: None)


def test_the_outermost_caller_sets_the_level(options_used):
    assert options_used() == compilation.OPTIONS["medium"]
    with compilation.optimization_level("low"), compilation.optimization_level("full"):
        assert options_used() == compilation.OPTIONS["low"]
    with compilation.optimization_level("full"), compilation.optimization_level("low"):
        assert options_used() == {}


def test_more_work_gets_a_higher_level():
    levels = [compilation.optimization_for(work, (10, 100)) for work in (0, 10, 11, 100, 101)]
    assert levels == ["low", "low", "medium", "medium", "full"]


def test_an_accelerator_gets_no_options(options_used, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compilation.optimization_level("low"):
        assert options_used() == {}


def test_a_low_level_runs_by_itself_and_under_transformations():
    sine = compilation.quick_jit(jnp.sin)
    with compilation.optimization_level("low"):
        values = [sine(1.0), jax.jit(lambda: sine(1.0))(), jax.grad(sine)(1.0)]
    np.testing.assert_allclose(values, [np.sin(1), np.sin(1), np.cos(1)], rtol=1e-6)
