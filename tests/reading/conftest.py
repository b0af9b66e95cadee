from pathlib import Path

import pytest

from wavets import read_table


@pytest.fixture
def read(tmp_path):
    """Writes text or bytes to a file, and reads that."""

    def read(content, name="data.csv", **given):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **given)

    return read


@pytest.fixture
def files():
    """Invented files, each laid out like those of some publisher or device."""
    return Path(__file__).parent / "files"
