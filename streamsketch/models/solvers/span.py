"""Telling whether a row lies in the span of a sample's rows, by its product with one vector."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import reduced_matrix
from streamsketch.models.solvers.newton import least_squares

_NOISE = 1e-9  # of a probe's largest term
_OUTSIDE = 1e-7  # the share of its terms by which a row must miss the relations among the columns


def typical_entries(columns: DesignMatrix) -> Floats:
    """The mean size of each column's entries that are not zero, or 1 if it has none."""
    ones = np.ones(columns.shape[1])
    filled = replace(columns, dense=columns.dense != 0, entries=columns.entries != 0) @ ones
    return np.where(filled > 0, abs(columns) @ ones / filled, 1)


def probe_for(
    columns: DesignMatrix, basis: DesignMatrix, transform: DesignMatrix, used: Ints, units: Floats
) -> Floats:
    """A generic combination of the relations among the columns, given their `reduced_matrix`."""
    probe = np.random.default_rng(0).uniform(1, 2, len(columns)) / units
    probe[used] = 0
    empty = abs(columns).max(axis=1) == 0
    if len(used) + empty.sum() < len(columns):
        sizes = (1 / units) @ abs(columns)
        scales = np.where(sizes > 0, 1 / sizes, 0)
        spanned = least_squares(basis * scales, scales * (probe @ columns), np.ones(len(sizes)))
        probe -= spanned @ transform
    probe /= np.abs(probe * units).max()
    # An empty column has no unit, so any entry in it must count in full.
    probe[empty] *= 1e150
    return probe


@np.errstate(all="ignore")
def null_vector(columns: DesignMatrix) -> Floats | None:
    """A vector for `are_outside`, at right angles to every row; None if there is none."""
    basis, transform, used = reduced_matrix(columns)
    if len(used) == len(columns):
        return None
    units = typical_entries(columns)
    probe = probe_for(columns, basis, transform, used, units)
    return np.where(np.abs(probe * units) > _NOISE, probe, 0)


@np.errstate(all="ignore")
def are_outside(features: Any, slopes: Floats, constant: float) -> Flags:
    """Flag the rows outside the span, given the two parts of its `null_vector`."""
    terms = abs(features) @ np.abs(slopes) + abs(constant) + 1  # a probe's largest term is 1
    return np.abs(features @ slopes + constant) > _OUTSIDE * terms
