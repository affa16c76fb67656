"""The second step of extraction: how much each exact row and each cell matters to a query."""

import itertools
from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.sketches.leveled.peeling import Crowd, Peeled

CLEARANCE = 3.0  # a cell is heavy when its norm is this many times its level's noise
_NOISE_QUANTILE = 0.9
_LEWIS_ROUNDS = 6
_FLAT = 1e-12  # a direction this much shorter than the columns that make it up is rounding error


@dataclass(frozen=True)
class Importance:
    """A norm for each exact row and for each crowd's centred cells, and each crowd's noise."""

    rows: Floats
    cells: list[Floats]
    noise: Floats

    @classmethod
    def of(cls, peeled: Peeled, rows: Floats, cells: list[Floats]) -> "Importance":
        # One ordinary row is the least noise that a cell can have, and deeper levels have no more.
        least = ordinary_size(peeled, rows)
        noise = np.maximum.accumulate([least, *map(_upper, cells[::-1])])[:0:-1]
        return cls(rows, cells, noise)

    def light(self, k: int) -> Flags:
        """The cells of crowd `k` that hold nothing heavy, and so show its noise."""
        return self.cells[k] <= CLEARANCE * self.noise[k]

    def centred(self, peeled: Peeled, k: int) -> Floats:
        """The cells of crowd `k`, less what their light rows add up to on average."""
        crowd, light = peeled.crowds[k], self.light(k).astype(float)
        return crowd.cells - light @ crowd.cells / light.sum() * _has_centre(crowd)


def ordinary_size(peeled: Peeled, norms: Floats) -> float:
    """The upper end of the norms of the exact rows, with the rows of residue as zeros."""
    return _upper(np.append(norms, np.zeros(peeled.residues)))


def lewis_importance(peeled: Peeled, columns: list[int], power: float) -> Importance:
    """Importance for every combination of `columns` at once, by Lewis weights for that power.

    The iteration is that of Cohen and Peng (2015), on a stack that sees rare directions too: the
    exact rows and one half of each crowd.
    """
    rows = peeled.rows.take(columns, axis=1)
    crowds = [crowd.cells.take(columns, axis=1) for crowd in peeled.crowds]
    pieces = [rows, *(cells[: len(cells) // 2] for cells in crowds)]
    stack, lengths = np.concatenate(pieces), [len(piece) for piece in pieces]
    # The crowds show the same heavy rows over and over, so together they count as much as `rows`.
    copies = np.repeat([1 / peeled.reach[-1], *(1 / peeled.shares / len(crowds))], lengths)
    centres, moving = np.zeros((len(crowds), len(columns))), []
    for k, (start, stop) in enumerate(itertools.pairwise(np.cumsum(lengths))):
        if _has_centre(peeled.crowds[k]):
            centres[k] = _median(stack[start:stop])
            stack[start:stop] -= centres[k]
            moving.append((slice(start, stop), centres[k]))

    scale = copies @ np.abs(stack)
    scale[scale == 0] = 1
    basis = np.diag(1 / scale)
    for _ in range(_LEWIS_ROUNDS):
        turned = stack @ basis
        norms = _lengths(turned)
        for part, centre in moving:  # medians, column by column, are off along thin directions
            shift = _light_mean(stack[part], norms[part])
            centre += shift
            stack[part] -= shift
            turned[part] -= shift @ basis
            norms[part] = _lengths(turned[part])
        total = copies @ norms or 1.0
        weights = copies * np.maximum(norms / total, 1e-100) ** (power - 2)
        turned *= np.sqrt(weights)[:, np.newaxis] / total
        flat = _FLAT * scale[:, np.newaxis] * basis / total
        gram = turned.T @ turned
        spreads, axes = np.linalg.eigh(gram / (np.trace(gram) or 1) + flat.T @ flat)
        basis = basis @ axes / np.sqrt(np.maximum(spreads, 1e-15 * spreads[-1])) / total
    cells = [_lengths((c - centre) @ basis) for c, centre in zip(crowds, centres, strict=True)]
    return Importance.of(peeled, _lengths(rows @ basis), cells)


def l1_importance(peeled: Peeled, transform: Floats) -> Importance:
    """Importance by the l1 norm of each row times `transform`."""
    norms = []
    for crowd in peeled.crowds:
        cells = crowd.cells[:, :-1] @ transform
        if _has_centre(crowd):
            cells -= _median(cells)
            cells -= _light_mean(cells, np.abs(cells).sum(axis=1))
        norms.append(np.abs(cells).sum(axis=1))
    return Importance.of(peeled, np.abs(peeled.rows[:, :-1] @ transform).sum(axis=1), norms)


def _has_centre(crowd: Crowd) -> bool:
    """Where most cells are empty, the others hold too few rows to have a typical sum."""
    return 2 * int(np.count_nonzero(crowd.occupied)) > len(crowd.occupied)


def _light_mean(cells: Floats, norms: Floats) -> Floats:
    light = (norms <= CLEARANCE * _upper(norms)).astype(float)
    return light @ cells / light.sum()


def _upper(norms: Floats) -> float:
    rank = int(_NOISE_QUANTILE * len(norms))
    return float(np.partition(norms, rank)[rank]) if len(norms) else 0.0


def _median(cells: Floats) -> Floats:
    some = cells[:255]  # a first guess needs no more
    return np.partition(some, len(some) // 2, axis=0)[len(some) // 2].copy()


def _lengths(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
