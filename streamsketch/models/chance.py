"""Random numbers that depend only on a seed, a purpose and a position."""

import numpy as np

from streamsketch.kernels import screening
from streamsketch.kernels.types import Floats, Ints


def stream(seed: int, *purpose: int) -> np.uint64:
    """The key of a stream of draws, one for each position."""
    return np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)[0]


def draws(key: np.uint64, positions: Ints) -> Floats:
    out = np.empty(len(positions))
    screening.draws(key, positions, out)
    return out
