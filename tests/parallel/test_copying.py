import pickle
import threading
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

from streamsketch.parallel.copying import with_own_data

Batch = namedtuple("Batch", "values")
# How to make a shard that shares the memory of an array, and how to read that back.
VIEWS = {
    "array": (lambda values: values, list),
    "masked array": (np.ma.asarray, list),
    "memoryview": (memoryview, list),
    "nested": (lambda values: {"a": [(values,)]}, lambda shard: shard["a"][0][0]),
    "named tuple": (Batch, lambda shard: shard.values),
    "object": (lambda values: SimpleNamespace(a=values, f=lambda: 0), lambda shard: shard.a),
    "pandas": (lambda values: pd.DataFrame(values[:, None], copy=False), lambda shard: shard[0]),
    "polars": (lambda values: pl.DataFrame({"a": values}), lambda shard: shard["a"]),
    "arrow": (lambda values: pa.table({"a": values}), lambda shard: shard["a"].to_pylist()),
    "sparse": (
        lambda values: scipy.sparse.csr_array((values, [0, 1], [0, 2])),
        lambda shard: shard.data,
    ),
}


@pytest.mark.parametrize("kind", VIEWS)
def test_a_copy_is_not_changed_by_a_refill(kind):
    make, read = VIEWS[kind]
    buffer = np.array([1.0, 2.0])
    shard = make(buffer)
    copy = with_own_data(shard)
    buffer[:] = 3, 4
    assert (type(copy), list(read(copy)), list(read(shard))) == (type(shard), [1, 2], [3, 4])


def test_what_is_no_data_is_shared(tmp_path):
    np.save(tmp_path / "rows.npy", np.ones(3))
    on_disk = np.load(tmp_path / "rows.npy", mmap_mode="r")
    shard = [iter([1]), lambda: 0, SimpleNamespace(lock=threading.Lock()), on_disk]
    assert list(map(id, with_own_data(shard))) == list(map(id, shard))


def test_a_slice_of_an_arrow_table_is_copied_without_the_rest():
    piece = pa.table({"a": np.arange(100_000)}).slice(5, 2)
    assert with_own_data(piece) == piece
    assert len(pickle.dumps(with_own_data(piece))) < 1000
