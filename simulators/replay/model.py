"""The exact matrix that a log describes, and the judgement of a sketch's answers against it.

Nothing here relies on the library: the matrix is kept in integers, and an optimum is accepted
only with a lower bound from SciPy's HiGHS that meets it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog
from xxhash import xxh3_64_intdigest

import streamsketch as ss
from simulators.replay.log import Entries, Log, Message
from streamsketch.kernels.types import Floats, Ints

_TOLERANCE = 1e-6


class Violation(AssertionError):
    """The library did something that it promises never to do."""


def require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise Violation(otherwise)


def pinball(residuals: Floats, weights: Floats, tau: float) -> float:
    return float(weights @ np.maximum(tau * residuals, (tau - 1) * residuals))


def lower_bound(design: Floats, residuals: Floats, weights: Floats, tau: float) -> float:
    """A value that no fit can beat, which is the cost of `residuals` if they are optimal.

    It is the dual linear program, with the multipliers of all but the smallest residuals fixed by
    their signs. Any feasible point of the dual is a lower bound.
    """
    design = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    basis, values, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, values > 1e-12 * values[0]] * np.sqrt(len(design))
    order, cost = np.argsort(np.abs(residuals)), pinball(residuals, weights, tau)
    free, bound = 100, 0.0
    while bound < cost * (1 - _TOLERANCE) and free < 8 * len(order) + 100:
        near, far = order[:free], order[free:]
        fixed = weights[far] * (tau - (residuals[far] < 0))
        result = linprog(
            -residuals[near] / (np.abs(residuals[near]).max() or 1),
            A_eq=basis[near].T,
            b_eq=-fixed @ basis[far],
            bounds=np.outer(weights[near], [tau - 1, tau]),
        )
        if result.success:
            bound = float(fixed @ residuals[far] + result.x @ residuals[near])
        free *= 8
    return bound


@dataclass(frozen=True)
class Question:
    tau: float
    features: list[int]
    intercept: bool

    @property
    def loss(self) -> Any:
        return ss.L1() if self.tau == 0.5 else ss.Quantile(self.tau)


@dataclass(frozen=True)
class Verdict:
    ratio: float  # the fit's true cost over the optimum
    exact: bool
    rows: int
    warned: bool = False  # that the sketch has too few rows left


def require_no_fit(sketch: Any, question: Question) -> None:
    try:
        sketch.solve(question.loss)
    except ss.SketchError:
        return
    raise Violation("an empty sketch gave a fit")


class Model:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._sums, self._counts = np.zeros(log.shape, np.int64), np.zeros(log.shape[0], np.int64)
        self._ids = log.keys
        if log.keys is not None and log.keys.dtype == object:
            words = [xxh3_64_intdigest(key.encode()) for key in log.keys]
            self._ids = np.array(words, np.uint64).view(np.int64)

    def apply(self, message: Message) -> None:
        if isinstance(message, Entries):
            np.add.at(self._sums, (message.rows, message.columns), message.values)
        else:  # a row occurs once in a recorded message
            copies = message.sign * message.copies
            self._sums[message.rows] += message.values * copies[:, np.newaxis]
            self._counts[message.rows] += copies

    def _present(self) -> tuple[Ints, Ints, Floats]:
        """The numbers, values and weights of the rows. One that has no count is there once."""
        rows = np.flatnonzero(self._sums.any(axis=1) | (self._counts != 0))
        copies = np.maximum(self._counts[rows], 1)
        return rows, self._sums[rows] // copies[:, np.newaxis], copies.astype(float)

    def must_be_equal(self, first: Any, second: Any) -> bool:
        """Whether two sketches of the messages so far are promised to have the same state."""
        return True

    def judge(self, sketch: Any, question: Question) -> Verdict | None:
        """Ask the sketch, and raise if it breaks a promise. An empty matrix has no verdict."""
        rows, values, weights = self._present()
        if not len(rows):
            require(sketch == self._log.empty_sketch(), "deleting everything left something")
            require_no_fit(sketch, question)
            return None
        fit = sketch.solve(question.loss, features=question.features, intercept=question.intercept)
        self._check_coreset(sketch.coreset(), fit.exact, rows, values, weights)
        return self._verdict(fit, question, values, weights)

    def _verdict(self, fit: Any, question: Question, values: Ints, weights: Floats) -> Verdict:
        table, tau = values[:, [*question.features, -1]] * self._log.unit, question.tau
        best = ss.fit(table, question.loss, intercept=question.intercept, weights=weights)
        residuals = _residuals(table, best)
        optimum = pinball(residuals, weights, tau)
        cost = pinball(_residuals(table, fit), weights, tau)
        rounding = 1e-12 * float(weights @ np.abs(table[:, -1]))
        if optimum > rounding:
            design = np.column_stack([table[:, :-1], np.full(len(table), question.intercept)])
            bound = lower_bound(design, residuals, weights, tau)
            require(
                optimum <= bound * (1 + 2 * _TOLERANCE) + rounding,
                f"ss.fit costs {optimum!r}, but HiGHS proves only {bound!r}",
            )
        slack = _TOLERANCE * optimum + rounding
        if fit.exact:
            require(cost <= optimum + slack, f"an exact fit costs {cost!r}, not {optimum!r}")
            claimed = fit.cost / 2 if tau == 0.5 else fit.cost
            require(abs(claimed - cost) <= slack, f"an exact fit claims {claimed!r}, not {cost!r}")
        ratio = 1.0 if cost <= optimum + slack else cost / max(optimum, rounding)
        return Verdict(ratio, fit.exact, len(table))

    def _check_coreset(
        self, coreset: Any, whole: bool, rows: Ints, values: Ints, weights: Floats
    ) -> None:
        """A row that is called exact is a row of the matrix, and `whole` means all of them."""
        found = np.rint(coreset.rows[coreset.exact] / self._log.unit).astype(np.int64)
        if self._ids is None:
            mine, theirs = _fingerprints(values), _fingerprints(found)
        else:
            mine = _fingerprints(np.column_stack([values, self._ids[rows]]))
            theirs = _fingerprints(np.column_stack([found, coreset.ids[coreset.exact]]))
        require(np.isin(theirs, mine).all(), "the coreset has an exact row that the matrix lacks")
        require(len(np.unique(theirs)) == len(theirs), "the coreset has a row twice")
        if whole:
            distinct, which = np.unique(mine, return_inverse=True)
            require(len(coreset) == len(distinct), "a fit is called exact, but rows are missing")
            same = np.allclose(coreset.weights[np.argsort(theirs)], np.bincount(which, weights))
            require(same, "a fit is called exact, but the weights are not the counts")


def _residuals(table: Floats, fit: Any) -> Floats:
    return table @ np.append(-fit.coef, 1) - fit.intercept


def _fingerprints(rows: Ints) -> Any:
    digest = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        digest = (digest ^ column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
    return digest
