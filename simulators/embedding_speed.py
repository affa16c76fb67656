"""The speed of the embeddings beside SciPy's CountSketch and beside drawing S with numpy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import clarkson_woodruff_transform

import streamsketch as ss
from simulators.report import best_seconds, parser, show

SPARSE_SIZE, DENSE_SIZE = 4096, 256
SPARSE = {
    "CountSketch": ss.CountSketch,
    "CountSketch(nonzeros=4)": partial(ss.CountSketch, nonzeros=4),
    "SparseCauchySketch": ss.SparseCauchySketch,
    "ExponentialSketch(p=1)": ss.ExponentialSketch,
    "ExponentialSketch(p=3)": partial(ss.ExponentialSketch, p=3),
    "SymSketch": ss.SymSketch,
}


def draw_stable(rng: np.random.Generator, shape: tuple[int, int], p: float = 1.5) -> Any:
    angle, wait = rng.uniform(-np.pi / 2, np.pi / 2, shape), rng.standard_exponential(shape)
    tail = (np.cos((1 - p) * angle) / wait) ** ((1 - p) / p)
    return np.sin(p * angle) / np.cos(angle) ** (1 / p) * tail


DRAW_CAUCHY = np.random.Generator.standard_cauchy
DENSE = {
    "CauchySketch": (ss.CauchySketch, DRAW_CAUCHY),
    "GaussianSketch": (ss.GaussianSketch, np.random.Generator.standard_normal),
    "StableSketch(p=1.5)": (partial(ss.StableSketch, p=1.5), draw_stable),
    "FastCauchySketch(variant=1)": (partial(ss.FastCauchySketch, variant=1), DRAW_CAUCHY),
    "FastCauchySketch(variant=2)": (partial(ss.FastCauchySketch, variant=2), DRAW_CAUCHY),
}


def compare(values: int, ours: Callable[[], Any], peer: Callable[[], Any]) -> list[str]:
    """Both rates in millions of values a second, and their ratio."""
    ours()  # compiles
    mine, theirs = best_seconds(ours, peer, repeats=5)
    return [f"{values / mine / 1e6:,.1f}", f"{values / theirs / 1e6:,.1f}", f"{theirs / mine:.1f}"]


def against_scipy(values: int) -> None:
    rng, table = np.random.default_rng(0), []
    for width in (3, 11, 51, 201):
        block = rng.normal(size=(values // width, width))
        ids, order = np.arange(len(block)), rng.permutation(block.size // 4)
        rows, cols = np.divmod(order, width)
        coo = sparse.coo_array((block.ravel()[order], (rows, cols)))
        sketch = ss.CountSketch(width, size=SPARSE_SIZE)
        feeds = {
            "COO entries, `update_many`": (coo, partial(sketch.update_many, rows, cols, coo.data)),
            "COO matrix, `add_rows`": (coo, partial(sketch.add_rows, ids[: coo.shape[0]], coo)),
            "dense, `add_rows`": (block, partial(sketch.add_rows, ids, block)),
            "dense, two threads": (block, partial(sketch.add_rows, ids, block, threads=2)),
        }
        for name, (data, feed) in feeds.items():
            peer = partial(clarkson_woodruff_transform, data, SPARSE_SIZE, rng)
            table.append([width, name, *compare(data.size, feed, peer)])
    show("countsketch-speed", ["columns", "input", "CountSketch", "SciPy", "ratio"], table)


def against_numpy(rows: int) -> None:
    rng = np.random.default_rng(0)
    block, ids = rng.normal(size=(rows, 11)), np.arange(rows)

    def multiply(draw: Callable[..., Any]) -> Any:
        pieces = np.array_split(block, rows // 256)  # pieces that fit the cache are numpy's best
        return sum(draw(rng, (DENSE_SIZE, len(piece))) @ piece for piece in pieces)

    table = []
    for name, (make, draw) in DENSE.items():
        feed = partial(make(11, size=DENSE_SIZE).add_rows, ids, block)
        table.append([f"`{name}`", *compare(block.size, feed, partial(multiply, draw))])
    show("dense-speed", ["sketch", "streamed", "numpy", "ratio"], table)


def against_nonzeros(entries: int) -> None:
    """Nanoseconds an entry, which should depend neither on their number nor on the empty cells."""
    rng, table = np.random.default_rng(0), []
    cases = [(entries // 10, 10**6), (entries, 10**6), (entries, 10**18)]
    streams = [
        (rng.integers(span, size=count), rng.integers(11, size=count), rng.normal(size=count))
        for count, span in cases
    ]
    for name, make in SPARSE.items():
        seconds = best_seconds(*(partial(make(11).update_many, *stream) for stream in streams))
        each = [f"{1e9 * s / count:.1f}" for s, (count, _) in zip(seconds, cases, strict=True)]
        table.append([f"`{name}`", *each])
    header = [f"{count:,} entries, keys below {span:.0e}" for count, span in cases]
    show("sparse-speed", ["sketch", *header], table)


def main(quick: bool = False) -> None:
    against_scipy(200_000 if quick else 8_000_000)
    against_numpy(2048 if quick else 32_768)
    against_nonzeros(100_000 if quick else 4_000_000)


if __name__ == "__main__":
    main(parser(__doc__).parse_args().quick)
