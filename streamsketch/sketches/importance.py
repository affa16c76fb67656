"""The second step of extraction: how much each exact row and each cell matters to a query."""

from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.arrays import Flags, Floats
from streamsketch.sketches.peeling import Peeled

CLEARANCE = 3.0  # a cell is heavy when its norm is this many times its level's noise
_NOISE_QUANTILE = 0.9
_LEWIS_ROUNDS = 6
_FLAT = 1e-12  # a direction this much shorter than the columns that make it up is rounding error


@dataclass(frozen=True)
class Importance:
    """Norms of the exact rows and of each crowd's centred cells, in a well-conditioned basis.

    A row's share of the whole is ``norm ** power / total``. `light` marks the cells that show a
    crowd's noise, and whose mean is its centre if it is `centred` at all.
    """

    rows: Floats
    cells: list[Floats]
    light: list[Flags]
    centred: list[bool]
    noise: Floats
    power: float
    total: float


def lewis_importance(peeled: Peeled, columns: list[int], power: float) -> Importance:
    """Importance for every combination of `columns` at once, by Lewis weights for that power.

    The iteration is that of Cohen and Peng (2015), on a stack that sees rare directions too: the
    exact rows and one half of each crowd.
    """
    rows = peeled.rows[:, columns]
    crowds = [crowd.cells[:, columns] for crowd in peeled.crowds]
    centred = _worth_centring(peeled)
    halves = [cells[: len(cells) // 2] for cells in crowds]
    stack = np.concatenate([rows, *halves])
    edges = np.cumsum([len(rows), *map(len, halves)])
    parts = [slice(*pair) for pair in zip(edges, edges[1:], strict=False)]
    # The crowds show the same heavy rows over and over, so together they count as much as `rows`.
    copies = np.repeat(
        [1 / peeled.reach[-1], *(1 / peeled.shares / len(crowds))], np.diff(edges, prepend=0)
    )
    centres = [
        _median(h) if c else np.zeros(len(columns)) for h, c in zip(halves, centred, strict=True)
    ]
    for part, centre in zip(parts, centres, strict=True):
        stack[part] -= centre

    scale = copies @ np.abs(stack)
    basis = np.diag(1 / np.where(scale > 0, scale, 1))
    floor = _FLAT * np.diag(np.where(scale > 0, scale, 1))
    for _ in range(_LEWIS_ROUNDS):
        turned = stack @ basis
        norms = _lengths(turned)
        for part, centre, wanted in zip(parts, centres, centred, strict=True):
            if wanted:
                light = _is_light(norms[part]).astype(float)
                shift = light @ stack[part] / light.sum()
                centre += shift
                stack[part] -= shift
                turned[part] -= shift @ basis
                norms[part] = _lengths(turned[part])
        with np.errstate(divide="ignore"):
            turned *= np.sqrt(copies * np.where(norms > 0, norms ** (power - 2), 0))[:, np.newaxis]
        gram, flat = turned.T @ turned, floor @ basis
        gram += flat.T @ flat * (np.trace(gram) or 1.0) / _mass(copies, norms)
        spreads, axes = np.linalg.eigh(gram)
        basis = basis @ axes / np.sqrt(np.maximum(spreads, 1e-15 * spreads[-1]))

    row_norms = _lengths(rows @ basis)
    cell_norms = [_lengths((c - centre) @ basis) for c, centre in zip(crowds, centres, strict=True)]
    total = float(copies @ _lengths(stack @ basis) ** power)
    return _importance(peeled, row_norms, cell_norms, centred, power, total)


def _mass(copies: Floats, norms: Floats) -> float:
    return float(copies @ norms) ** 2 or 1.0


def l1_importance(peeled: Peeled, transform: Floats) -> Importance:
    """Importance by the l1 norm of each row times `transform`. The total is left to the caller."""
    centred, cell_norms = _worth_centring(peeled), []
    for crowd, wanted in zip(peeled.crowds, centred, strict=True):
        cells = crowd.cells[:, :-1] @ transform
        if wanted:
            cells -= _median(cells)
            cells -= cells[_is_light(np.abs(cells).sum(axis=1))].mean(axis=0)
        cell_norms.append(np.abs(cells).sum(axis=1))
    row_norms = np.abs(peeled.rows[:, :-1] @ transform).sum(axis=1)
    return _importance(peeled, row_norms, cell_norms, centred, 1.0, 1.0)


def _importance(
    peeled: Peeled,
    rows: Floats,
    cells: list[Floats],
    centred: list[bool],
    power: float,
    total: float,
) -> Importance:
    # One ordinary row is the least noise that a cell can have, and deeper levels have no more.
    ordinary = _upper(np.append(rows, np.zeros(peeled.residues)))
    noise = np.maximum.accumulate([ordinary, *map(_upper, cells[::-1])])[:0:-1]
    light = [norms <= CLEARANCE * level for norms, level in zip(cells, noise, strict=True)]
    return Importance(rows, cells, light, centred, noise, power, total)


def _worth_centring(peeled: Peeled) -> list[bool]:
    """Where most cells are empty, the others hold too few rows to have a typical sum."""
    return [bool(crowd.occupied.mean() > 0.5) for crowd in peeled.crowds]


def _is_light(norms: Floats) -> Flags:
    return norms <= CLEARANCE * _upper(norms)


def _upper(norms: Floats) -> float:
    rank = int(_NOISE_QUANTILE * len(norms))
    return float(np.partition(norms, rank)[rank]) if len(norms) else 0.0


def _median(cells: Floats) -> Floats:
    some = cells[:255]  # a first guess needs no more
    return np.partition(some, len(some) // 2, axis=0)[len(some) // 2].copy()


def _lengths(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
