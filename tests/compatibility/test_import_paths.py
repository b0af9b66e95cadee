"""The modules that a release's docs name stay where they are, with the names they offered."""

from importlib import import_module
from pathlib import Path

import pytest

# Each line is a module, and then names in it.
LINES = (Path(__file__).parent / "import_paths.txt").read_text().splitlines()


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_documented_path_imports(line):
    path, *names = line.split()
    module = import_module(path)
    assert [name for name in names if not hasattr(module, name)] == []
