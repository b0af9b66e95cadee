"""For the tests, and for the examples in the docstrings."""

import functools
import os
import re
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest

from wavets.cells.registry import BUILT_IN, CELLS
from wavets.training import compilation

hypothesis.settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
matplotlib.use("Agg")
# The tests spend their time compiling small programs, not running them.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # this halves the time. Later versions refuse the flag
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["WAVETS_OFFLINE"] = "1"
jax.config.update("jax_num_cpu_devices", 1)
os.environ["JAX_NUM_CPU_DEVICES"] = "1"


def pytest_collection_modifyitems(items):
    """A docstring cannot carry a mark, and these examples compile a gradient, or train."""
    slow = "influen|explanations|predict_next|cross_validate|StepClassifier|Imputer"
    for item in items:
        if isinstance(item, pytest.DoctestItem) and re.search(slow, item.name):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Workers and the commands that tests start compile much the same programs."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["WAVETS_CACHE"] = str(shared / "cache")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = shared / "compiled"
    settings = {"compilation_cache_dir": str(folder), "persistent_cache_min_compile_time_secs": 0.3}
    for name, value in settings.items():
        os.environ[f"JAX_{name.upper()}"] = str(value)
        jax.config.update(f"jax_{name}", value)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("WAVETS_DATA"):
        pytest.skip("WAVETS_DATA is not set")
    return Path(os.environ["WAVETS_DATA"]).resolve()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def clean_up():
    yield
    compilation.make_room()
    compilation._traces = None  # a command that a test has run leaves the cache of traces on
    for name in set(CELLS) - BUILT_IN:
        del CELLS[name]
    from matplotlib import pyplot

    pyplot.close("all")


@functools.cache
def preamble():
    page, names = (Path(__file__).parent / "docs/reference/index.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], names)
    return {name: value for name, value in names.items() if not name.startswith("__")}


@pytest.fixture(autouse=True)
def docstring_examples(request, doctest_namespace):
    """Each has the names that the reference's first page defines, and an empty folder."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(preamble())
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
