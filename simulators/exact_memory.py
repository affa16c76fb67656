"""An exact L1 fit of 100 million generated rows by 10 features: its passes and its memory."""

import resource
import time
from collections.abc import Iterator

import numpy as np

import streamsketch as ss
from simulators.report import parser, publish
from streamsketch.kernels.types import Floats

FEATURES = 10
BLOCK = 50_000


def blocks(rows: int) -> Iterator[Floats]:
    """Uniform features, and errors with a heavy right tail."""
    rng = np.random.Generator(np.random.SFC64(0))
    truth = rng.normal(size=FEATURES)
    for _ in range(rows // BLOCK):
        block = rng.random((BLOCK, FEATURES + 1))
        block[:, -1] = block[:, :-1] @ truth + 1 / (1 - block[:, -1])
        yield block


def largest_multiplier(fit: ss.Fit, rows: int) -> float:
    """The largest multiplier of the rows on the hyperplane. At an optimum it is at most 1."""
    gradient, corners = np.zeros(FEATURES + 1), []
    for block in blocks(rows):
        residuals = block[:, -1] - fit.predict(block[:, :-1])
        block[:, -1] = 1
        on_plane = np.abs(residuals) < 1e-12
        gradient += (np.sign(residuals) * ~on_plane) @ block
        corners.append(block[on_plane])
    return float(np.abs(np.linalg.solve(np.vstack(corners).T, gradient)).max())


def main() -> None:
    rows = 1_000_000 if parser(__doc__).parse_args().quick else 100_000_000
    start = time.process_time()
    fit = ss.fit(lambda: blocks(rows))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    header = ["rows", "passes", "exact", "largest multiplier", "peak MB", "CPU seconds"]
    gap = largest_multiplier(fit, rows)
    row = [f"{rows:,}", fit.passes, fit.exact, f"{gap:.2f}", f"{peak:.0f}", f"{seconds:.0f}"]
    publish("exact-memory", header, [row])


if __name__ == "__main__":
    main()
