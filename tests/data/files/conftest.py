import numpy as np
import pytest

from streamsketch.data.files import formats, lines
from streamsketch.readers import ReadOptions, Table


@pytest.fixture
def write(tmp_path):
    def write(content, name="t.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def rows():
    """Blocks as one dict per row, without the indicators that are zero."""

    def rows(blocks):
        found = []
        for block in blocks:
            assert block.values.dtype == np.float64 and block.values.flags.c_contiguous
            found += [
                {n: v for n, v in zip(block.names, row, strict=True) if v or "=" not in n}
                for row in block.values.tolist()
            ]
        return found

    return rows


@pytest.fixture
def read(write, rows):
    def read(content, columns, name="t.csv", **options):
        return rows(Table(write(content, name), ReadOptions(**options)).blocks(columns))

    return read


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a file of a few kilobytes behave as a large one does."""
    monkeypatch.setattr(lines, "CHUNK_BYTES", 200)
    monkeypatch.setattr(lines, "MIN_PIECE_BYTES", 100)
    monkeypatch.setattr(formats, "SAMPLE_BYTES", 256)
