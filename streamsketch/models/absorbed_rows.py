"""What a shard computes for a model with absorbed columns, apart from the solver's steps."""

import copy
from typing import Any, NamedTuple

import numpy as np

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models.chance import draws
from streamsketch.models.inference.bootstrap import multipliers, spreads_of
from streamsketch.models.inference.clusters import ClusterSums
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.smooth import SmoothLoss
from streamsketch.models.solvers.panel import Gram, Panel, Piece
from streamsketch.models.solvers.panel_fits import Residuals
from streamsketch.models.solvers.shards import Largest


def survey(panel: Panel) -> tuple[Largest, Gram]:
    """The largest weight, and the Gram matrix without weights."""
    return Largest(panel.weights.max()), panel.gram()


def squares(panel: Panel, combinations: Floats) -> Floats:
    """The sum of squares of each line's combination of the centred shared columns."""
    found = np.zeros(len(combinations))
    for piece in panel.pieces:
        ones = np.ones(len(piece.target))
        found += [(piece.centred(piece.shared_part(c), ones) ** 2).sum() for c in combinations]
    return found


def rescale(panel: Panel, unit: float) -> None:
    panel.weights /= unit


def totals(panel: Panel) -> tuple[float, float]:
    """The weight and the number of the rows that these stand for."""
    count = len(panel.weights) if panel.chances is None else float((1 / panel.chances).sum())
    return float(panel.weights.sum()), count


def terms(loss: Loss, usual: float, residuals: Floats) -> tuple[Floats, Floats, Floats]:
    """The `panel_fits.Terms` of a smooth loss. A power's are taken in the `usual` unit."""
    assert isinstance(loss, SmoothLoss)
    unit = usual if loss.power > 1 else 1.0
    sizes = np.maximum(np.abs(residuals), 1e-10 * usual) / unit
    secants = loss.slope(sizes) / sizes
    return secants * residuals, loss.curvature(sizes), secants


class Norm:
    """A cost, which joins others as their norm of this power."""

    def __init__(self, parts: Any, power: float) -> None:
        self.value, self._power = float(np.linalg.norm(parts, power)), power

    def __add__(self, other: "Norm") -> "Norm":
        return Norm([self.value, other.value], self._power)


def cost(fit: Residuals, loss: Loss, constant: float | None = None) -> Norm:
    """That of the fit, or else of a constant."""
    parts = [
        loss.evaluate(own if constant is None else p.target - constant, fit.weights[p.rows])
        for p, own in fit.panel.split(fit.values)
    ]
    return Norm(parts, loss.power)


def effects(fit: Residuals, coef: Floats, usual: float) -> tuple[list[Any], Floats]:
    """The codes, effects and weights of the panel's own levels; and the shared levels' weights."""
    panel, found, weights, others = fit.panel, [], [], np.zeros(len(coef))
    for piece, residuals in panel.split(fit.values):
        rest = piece.target - residuals - piece.shared_part(coef)
        trust = np.maximum(usual / (usual + np.abs(residuals)), 1e-100) ** 3  # outliers round
        found.append(piece.by_level(rest * trust) / piece.by_level(trust))
        weights.append(piece.by_level(fit.weights[piece.rows]))
        piece.add_sums(others, fit.weights[piece.rows])
    own = np.concatenate(found) - coef[panel.layout.levels :] @ panel.means
    return [(panel.own, own, np.concatenate(weights))], others


class Bends(NamedTuple):
    """How much each row counts in the curvature of a fit's cost."""

    loss: Loss
    usual: float

    def of(self, fit: Residuals, piece: Piece) -> Floats:
        if self.loss.quantile or self.loss.power != 1:
            return fit.weights[piece.rows]
        _, curvatures, secants = terms(self.loss, self.usual, fit.values[piece.rows])
        return fit.weights[piece.rows] * (curvatures + 1e-6 * secants)


def gram(fit: Residuals, bends: Bends) -> Gram:
    return fit.panel.gram(lambda piece: bends.of(fit, piece))


class Within(NamedTuple):
    """Takes from the features the part that the effects take up.

    The slopes have the errors of a model of what is left (Frisch and Waugh, 1933).

    Attributes:
        fits: of each feature on the shared levels.
        are_kept: which features are not redundant.
    """

    bends: Bends
    fits: Floats
    are_kept: Flags
    slopes: Floats

    def rows(self, fit: Residuals, piece: Piece) -> tuple[Floats, Floats]:
        """The features that are left, and the target that goes with them."""
        rest = piece.features - sum(self.fits[:, codes] for codes in piece.codes)
        features = piece.centred(rest, self.bends.of(fit, piece)).T * self.are_kept
        return features, fit.values[piece.rows] + features @ self.slopes


class Drawn(NamedTuple):
    """A `share` of the rows, which is the same however they are sharded."""

    stream: np.uint64
    share: float

    def among(self, positions: Ints) -> Any:
        if self.share == 1:
            return slice(None)
        return np.flatnonzero(draws(self.stream, positions) < self.share)


def sample(fit: Residuals, drawn: Drawn, within: Within | None = None) -> list[dict[str, Any]]:
    """The columns of some rows of each piece. With `within`, the features are among them."""
    panel, found = fit.panel, []
    for piece, residuals in panel.split(fit.values):
        columns = {"position": panel.positions[piece.rows], "weight": fit.weights[piece.rows]}
        columns |= {"target": piece.target, "residual": residuals}
        if panel.chances is not None:
            columns["chance"] = panel.chances[piece.rows]
        if within:
            columns["features"], columns["rest"] = within.rows(fit, piece)
        some = drawn.among(panel.positions[piece.rows])
        found.append({name: column[some] for name, column in columns.items()})
    return found


def cluster_sums(fit: Residuals, within: Within, unit: float, empty: ClusterSums) -> ClusterSums:
    assert fit.panel.clusters is not None
    sums = copy.deepcopy(empty)
    for piece, weights in fit.panel.split(fit.weights):
        sums.add(fit.panel.clusters[piece.rows], *within.rows(fit, piece), weights * unit)
    return sums


def redrawn(fit: Residuals, unit: float, are_copies: bool, seed: int, draw: int) -> Residuals:
    """A copy of a fit, with the weights of a bootstrap's draw."""
    panel, found = fit.panel, copy.copy(fit)
    keys, spreads = panel.clusters, np.ones(1)
    if keys is None:
        keys = panel.positions.view(np.uint64)
        spreads = spreads_of(fit.weights * unit, panel.chances, are_copies)
    found.weights = fit.weights * multipliers(keys, spreads, seed, draw)
    found.values = fit.values.copy()
    return found
