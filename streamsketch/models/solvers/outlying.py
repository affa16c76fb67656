"""How far out each row lies among the features, by a measure that far-out rows cannot spoil."""

from statistics import NormalDist

import numpy as np

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.scale import weighted_quantile

_ROWS = 1500  # from which centres and spreads are taken
_NORMAL_QUARTILE = NormalDist().inv_cdf(0.75)
_CONCENTRATIONS = 3
_CENTRAL_SHARE = 0.6
_WIDEST = 100  # columns, beyond which each is judged only by itself
_FAR = 4.0
_FURTHEST = 1e100
_ROUNDING = 1e-14  # the share by which two ways of computing one value may differ


def drawn(weights: Floats, size: int, offset: float = 0.5) -> tuple[Ints, Floats]:
    """Rows drawn evenly by weight, in `size` draws, and how often each came up."""
    ends = np.cumsum(weights / weights.max())
    # A stride would fall in step with data that has a period, as the golden ratio does with none.
    within = (offset + np.arange(size) * 0.6180339887498949) % 1
    places = np.searchsorted(ends[:-1], (np.arange(size) + within) * (ends[-1] / size), "right")
    rows, counts = np.unique(places, return_counts=True)
    return rows, counts.astype(float)


def indicators(columns: DesignMatrix) -> Flags:
    """Flag the columns that have one value besides zero: the constant, and the levels."""
    dense = columns.dense
    largest = np.abs(dense).max(axis=1, initial=0)[:, None]
    of_dense = ((dense == 0) | (np.abs(dense) == largest)).all(axis=1)
    return columns.join(of_dense, np.ones(len(columns.levels), bool))


def numbers_of(columns: DesignMatrix) -> Floats:
    """The columns that are no `indicators`, as a transposed array."""
    return columns.dense[~columns.split(indicators(columns))[0]]


@np.errstate(all="ignore")
def distances(numbers: Floats, weights: Floats) -> Floats:
    """Each row's distance from the bulk of a transposed array, in standard deviations.

    It is the greatest along the columns and along the principal axes of the central rows, which
    are found by concentration (Rousseeuw and Van Driessen, 1999). A column that mostly has one
    value, as one that belongs to a level does, is measured by its other rows.
    """
    if not len(numbers):
        return np.zeros(len(weights))
    is_even = len(weights) <= _ROWS and np.ptp(weights) == 0
    rows = np.arange(len(weights)) if is_even else np.repeat(*_as_copies(weights))
    scores = _standardised(numbers, rows)
    found = np.abs(scores).max(axis=0)
    scores = scores[(scores[:, rows] != 0).mean(axis=1) > _CENTRAL_SHARE]
    if not 2 <= len(scores) <= min(_WIDEST, len(rows) / 5):
        return found
    some, sizes = scores[:, rows], found[rows]
    for _ in range(_CONCENTRATIONS):
        central = some[:, sizes <= np.quantile(sizes, _CENTRAL_SHARE)]
        axes = np.linalg.eigh(np.cov(central))[1].T
        sizes = (_standardised(axes @ some, slice(None)) ** 2).sum(axis=0)
    return np.maximum(found, np.abs(_standardised(axes @ scores, rows)).max(axis=0))


def far_out(reach: Floats, weights: Floats) -> Flags:
    """Flag the rows whose `distances` are large, but no more than a third of them."""
    if weights @ (reach > _FAR) <= weights.sum() / 3:
        return reach > _FAR
    return reach > weighted_quantile(reach, weights, 2 / 3)


def _as_copies(weights: Floats) -> tuple[Ints, Ints]:
    rows, counts = drawn(weights, _ROWS)
    return rows, counts.astype(np.int64)


def _standardised(numbers: Floats, rows: Ints | slice) -> Floats:
    """Each line less its median in these rows, over the usual size of what is not zero then."""
    medians = np.median(numbers[:, rows], axis=1)[:, None]
    deviations = numbers - medians
    deviations[np.abs(deviations) < _ROUNDING * np.abs(medians)] = 0
    for line in deviations:
        sizes = np.abs(line[rows])
        sizes = sizes[sizes > 0] if np.count_nonzero(sizes) > 10 else np.abs(line[line != 0])
        line *= _NORMAL_QUARTILE / np.median(sizes) if len(sizes) else 0
    return deviations.clip(-_FURTHEST, _FURTHEST, out=deviations)
