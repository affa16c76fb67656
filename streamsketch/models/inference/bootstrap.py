"""The bootstrap with exponential weights (Rubin, 1981), which never loses a row or a level.

A weight is hashed from the seed, the draw's number, and the key of the row or its cluster. So fits
with one seed share their draws, and no pass needs to keep any.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from streamsketch.kernels.types import Floats, Words
from streamsketch.models.chance import draws, stream
from streamsketch.models.inference.uncertainty import Uncertainty

Redraw = Callable[[int], Floats]  # from a draw's number to its coefficients
Draws = Iterator[Sequence[Floats]]  # for one draw after the other, the coefficients of some fits
# Hears how many of how many draws are done.
WATCHER: ContextVar[Callable[[int, int], None]] = ContextVar("watcher", default=lambda *_: None)
_DRAWS = 50  # the stream of random numbers


def multipliers(keys: Words, spreads: Floats | float, seed: int, draw: int) -> Floats:
    """Positive factors of mean 1, whose standard deviations are `spreads`, at most 1."""
    uniform = draws(stream(seed, _DRAWS, draw), (keys & np.uint64(2**63 - 1)).view(np.int64))
    return 1 + spreads * (np.maximum(-np.log(uniform), 1e-6) - 1)


def spreads_of(weights: Floats, chances: Floats | None, are_copies: bool) -> Floats:
    """How much each row's weight varies, for its size, if rows are drawn one by one.

    Many copies average out, and a row that was sampled varies by that chance as well.
    """
    chance = np.ones(len(weights)) if chances is None else chances
    copies = np.maximum(weights * chance, 1) if are_copies else 1
    return np.sqrt(1 - chance + chance / copies)


def in_turn(redraws: Sequence[Redraw]) -> Draws:
    return ([redraw(draw) for redraw in redraws] for draw in itertools.count())


@np.errstate(all="ignore")
def drawn_coefficients(fits: Draws, count: int) -> list[Floats]:
    """For each fit, a line of coefficients for each draw."""
    watcher, found = WATCHER.get(), []
    for coefficients in itertools.islice(fits, count):
        found.append(coefficients)
        watcher(len(found), count)
    return [np.array(each) for each in zip(*found, strict=True)]


def with_draws(errors: Uncertainty, coefficients: Floats, seed: int) -> Uncertainty:
    """Errors from the spread of the draws. What cannot be estimated stays so."""
    count, size = coefficients.shape
    is_known = ~np.isnan(errors.stderr)
    joint = (coefficients - coefficients.mean(axis=0)) * is_known / np.sqrt(count - 1)
    if errors.clusters:  # such weights give a mean this much less than its variance
        joint *= np.sqrt((errors.clusters + 1) / (errors.clusters - 1))
    root = np.zeros((size, size))
    root[:, : min(count, size)] = np.asarray(np.linalg.qr(joint, mode="r")).T
    root[~is_known] = 0 if errors.root is None else errors.root[~is_known]
    stderr = np.where(is_known, np.linalg.norm(joint, axis=0), np.nan)
    return replace(errors, stderr=stderr, root=root, joint=joint, draws=count, seed=seed)
