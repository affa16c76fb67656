"""The optimum of a `Panel`, by a sequence of weighted least squares problems.

A quantile takes the primal-dual interior point method of Portnoy and Koenker (1997), in the terms
of `interior`, until its duality gap proves the cost. A smooth loss takes Newton's method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.solvers.interior import centred
from streamsketch.models.solvers.panel import Panel, Piece

_MOST_STEPS, _MOST_ROUNDS = 300, 8
_TO_BOUND = 0.99995
_FAR = 1e3  # times the usual residual. Beyond it only a residual's sign can matter to a quantile
_BALANCED = 1e-7  # the share of the slopes' first imbalance that may be left


@dataclass(frozen=True)
class PanelFit:
    """The coefficients of the shared columns, and the residual of each sorted row."""

    coef: Floats
    residuals: Floats
    converged: bool = False


def usual_size(values: Floats) -> float:
    """A size that nine in ten of the values that are not zero stay within."""
    sizes = np.abs(values[:: max(len(values) // 20_000, 1)])
    sizes = sizes if sizes.any() else np.abs(values)
    return float(np.quantile(sizes[sizes > 0], 0.9)) if sizes.any() else 0.0


def first_fit(panel: Panel) -> PanelFit:
    """Only a constant, which no outlier moves."""
    middle = np.median(panel.target[:: max(len(panel.target) // 20_000, 1)])
    return PanelFit(np.zeros(panel.size), panel.target - middle)


def fit_quantile(
    panel: Panel, weights: Floats, tau: float, start: PanelFit, tolerance: float
) -> PanelFit:
    """Far residuals are drawn in, so that they do not swamp the gap. They must keep their signs."""
    coef, residuals = start.coef, start.residuals.copy()
    rounding = 1e-13 * usual_size(panel.target)
    for _ in range(_MOST_ROUNDS):
        if (usual := usual_size(residuals)) <= rounding:
            usual = max(residuals.max(), -residuals.min())
        if usual <= rounding:
            return PanelFit(coef, residuals * 0, True)
        limit = _FAR * usual
        path = _Path(panel, weights, tau, residuals, limit)
        step, converged = path.follow(tolerance, rounding)
        coef, crossed = coef + step, False
        for rows, (_, own) in zip(path.pieces, panel.split(residuals), strict=True):
            after, drawn_in = rows.rise - rows.drop, own.clip(-limit, limit)
            crossed |= bool(((own != drawn_in) & (after * np.sign(own) < 1e-6 * limit)).any())
            own += after - drawn_in
        del path
        # The gap was judged by the first residuals, which may have been far larger than the last.
        if not crossed and usual_size(residuals) > 0.01 * usual:
            return PanelFit(coef, residuals, converged)
    return PanelFit(coef, residuals, converged and not crossed)


class _Rows:
    """A piece on the path. A residual is ``rise - drop``, and its slope ``tau - below``."""

    def __init__(self, piece: Piece, weights: Floats, residuals: Floats, blur: float) -> None:
        self.piece, self.weights = piece, weights
        self.rise, self.drop, self.above, self.below = centred(residuals, np.float64(blur))
        self.turn = self.first_turn = np.zeros(0)

    def curvatures(self) -> Floats:
        return 1 / (self.rise / self.below + self.drop / self.above)

    def aims(self, product: float | None) -> tuple[Floats | float, Floats | float]:
        """What rise and drop aim at: zero, or else this product less what the first step misses."""
        if product is None:
            return 0.0, 0.0
        rises, drops = self.changes(self.first_turn, (0.0, 0.0))
        rises *= self.first_turn
        drops *= self.first_turn
        return (product + rises) / self.below, (product - drops) / self.above

    def changes(self, turn: Floats, aims: tuple[Floats | float, ...]) -> tuple[Floats, Floats]:
        """Those of rise and drop, if `above` grows by `turn`."""
        rises, drops = self.rise * (turn / self.below - 1), self.drop * (-turn / self.above - 1)
        return rises + aims[0], drops + aims[1]


class _Path:
    """Mehrotra's (1992) predictor and corrector. Only six numbers are kept for each row."""

    def __init__(
        self, panel: Panel, weights: Floats, tau: float, start: Floats, limit: float
    ) -> None:
        self._panel, self._tau, self._weight = panel, tau, weights.sum()
        parts = [(piece, weights[piece.rows], start[piece.rows]) for piece in panel.pieces]
        self._blur = sum(w @ np.abs(r).clip(max=limit) for _, w, r in parts) / self._weight / 2
        self._usual = min(self._blur, limit / _FAR)
        self.pieces = [_Rows(p, w, r.clip(-limit, limit), self._blur) for p, w, r in parts]

    def follow(self, tolerance: float, rounding: float) -> tuple[Floats, bool]:
        """The change of the shared coefficients, and whether the gap has closed."""
        by_piece = {rows.piece: rows for rows in self.pieces}
        shift, imbalance, blur = np.zeros(self._panel.size), 1.0, self._blur
        enough = max(tolerance * self._usual * min(self._tau, 1 - self._tau), 1e-3 * rounding)
        for _ in range(_MOST_STEPS):
            solve = self._panel.solver(lambda p: by_piece[p].weights * by_piece[p].curvatures())
            _, _, _, after = self._direction(solve, None)
            product = blur * min(after / blur, 1) ** 3
            step, length, dual_length, blur = self._direction(solve, product)
            if not (np.isfinite(blur) and np.isfinite(step).all()):
                break
            for rows in self.pieces:
                rises, drops = rows.changes(rows.turn, rows.aims(product))
                rows.rise += length * rises
                rows.drop += length * drops
                rows.above += dual_length * rows.turn
                rows.below -= dual_length * rows.turn
            shift, imbalance = shift + length * step, imbalance * (1 - dual_length)
            if blur < enough and imbalance < max(_BALANCED, tolerance):
                return shift, True
        return shift, False

    def _pulls(self, rows: _Rows, curvatures: Floats) -> Floats:
        return rows.weights * (curvatures * rows.turn + (self._tau - rows.below))

    def _direction(
        self, solve: Callable[[Floats], Floats], product: float | None
    ) -> tuple[Floats, float, float, float]:
        """Newton's step, the shares of it that residuals and slopes may take, and the blur then."""
        sums = np.zeros(self._panel.size)
        for rows in self.pieces:
            curvatures, (rise_aim, drop_aim) = rows.curvatures(), rows.aims(product)
            rows.turn = rows.rise - rows.drop - rise_aim + drop_aim  # the turn, before it is scaled
            rows.piece.add_pulls(sums, self._pulls(rows, curvatures), curvatures * rows.weights)
        step, fastest, dual_fastest, gaps = solve(sums), _TO_BOUND, _TO_BOUND, np.zeros(4)
        for rows in self.pieces:
            curvatures, weights = rows.curvatures(), rows.weights
            moves = rows.piece.moves(step, self._pulls(rows, curvatures), curvatures * weights)
            turn = rows.turn = curvatures * (rows.turn - moves)
            rises, drops = rows.changes(turn, rows.aims(product))
            rows.first_turn = turn if product is None else rows.first_turn
            fastest = max(fastest, -(rises / rows.rise).min(), -(drops / rows.drop).min())
            dual_fastest = max(dual_fastest, -(turn / rows.above).min(), (turn / rows.below).max())
            below, above, turn = weights * rows.below, weights * rows.above, weights * turn
            gaps += (
                rows.rise @ below + rows.drop @ above,
                rises @ below + drops @ above,
                turn @ (rows.drop - rows.rise),
                turn @ (drops - rises),
            )
        length, dual_length = _TO_BOUND / fastest, _TO_BOUND / dual_fastest
        blur = gaps @ [1, length, dual_length, length * dual_length] / (2 * self._weight)
        return step, length, dual_length, max(float(blur), 0.0)


# From residuals: the slope of each, its curvature, and its slope for each unit of the residual.
Terms = Callable[[Floats], tuple[Floats, Floats, Floats]]


def fit_smooth(
    panel: Panel, weights: Floats, terms: Terms, start: PanelFit, tolerance: float
) -> PanelFit:
    """Reweighting never climbs, so it is mixed into Newton's method as far as steps overshoot."""
    coef, residuals, caution = start.coef, start.residuals.copy(), 0.1
    bends, moves = np.empty((2, len(residuals)))
    rounding = 1e-13 * usual_size(panel.target)
    for _ in range(3 * _MOST_STEPS):
        if (usual := usual_size(residuals)) <= rounding and np.abs(
            residuals
        ).max() <= 100 * rounding:
            return PanelFit(coef, residuals * 0, True)
        sums, size, descent = np.zeros(panel.size), 0.0, 0.0
        for piece, own in panel.split(residuals):
            rows, (slopes, curvatures, secants) = piece.rows, terms(own)
            curvatures += caution * np.maximum(secants - curvatures, 0) + 1e-300
            bends[rows], moves[rows] = weights[rows] * curvatures, weights[rows] * slopes
            piece.add_pulls(sums, moves[rows], bends[rows])
            size += float(moves[rows] @ own.clip(-usual, usual))
        step = panel.solver(lambda piece: bends[piece.rows])(sums)
        for piece, pulls in panel.split(moves):  # which give their place to the moves
            fitted = piece.moves(step, pulls, bends[piece.rows])
            descent += float(pulls @ fitted)
            pulls[:] = fitted
        length = 1.0
        while length > 1e-12:
            ends = (
                terms(residuals[p.rows] - length * own)[0] @ (weights[p.rows] * own)
                for p, own in panel.split(moves)
            )
            if sum(ends) >= -0.5 * descent:
                break
            length /= 2
        coef, caution = (
            coef + length * step,
            max(caution / 4, 1e-6) if length == 1 else min(16 * caution, 1),
        )
        residuals -= length * moves
        if not descent > size * (1e-4 * tolerance + (rounding / usual) ** 2):
            return PanelFit(coef, residuals, bool(np.isfinite(descent)))
    return PanelFit(coef, residuals)
