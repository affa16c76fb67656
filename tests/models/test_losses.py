import dataclasses
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
from sklearn.base import clone
from statsmodels.datasets import longley

from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.models import (
    L1,
    L1L2,
    BoxNorm,
    Fair,
    Huber,
    KSupport,
    Lp,
    MaxMix,
    Orlicz,
    Quantile,
    SumMix,
    SymmetricNorm,
    TopK,
    minimize,
)
from streamsketch.models.solvers import newton

pytestmark = pytest.mark.filterwarnings("ignore:pnorm with p")  # cvxpy, on an exact rewriting


def three_halves(x):
    return x**1.5


def top_five(residuals):
    return np.sort(np.abs(residuals))[-5:].sum()


def weighted_mix(residuals, weights):
    return np.sqrt(weights @ residuals**2) + 0.1 * weights @ np.abs(residuals)


def box(r, a, b, c):
    """The square of the box norm, from its definition."""
    theta, bound = cp.Variable(r.size), cp.Variable(r.size)
    cone = cp.SOC(theta + bound, cp.vstack([2 * r, theta - bound]))
    return cp.sum(bound), [cone, theta >= a, theta <= b, cp.sum(theta) <= c]


def orlicz_huber(r, c):
    """alpha * G(r / alpha) is the least of inner**2 / (2 alpha) + c |r - inner|."""
    alpha, inner = cp.Variable(), cp.Variable(r.size)
    return alpha, [cp.quad_over_lin(inner, alpha) / 2 + c * cp.norm1(r - inner) <= alpha]


def fair(r, c):
    size = cp.Variable(r.size)
    return c * c * cp.sum(size / c - cp.log1p(size / c)), [size >= cp.abs(r)]


MODELS = {
    L1(): cp.norm1,
    Quantile(0.2): lambda r: cp.sum(cp.maximum(0.2 * r, -0.8 * r)),
    **{Lp(p): lambda r, p=p: cp.norm(r, p) for p in (1, 1.0625, 1.5, 2, 3, 40, np.inf)},
    **{Huber(c): lambda r, c=c: cp.sum(cp.huber(r, c)) / 2 for c in (0.001, 1)},
    Fair(0.7): lambda r: fair(r, 0.7),
    L1L2(): lambda r: 2 * cp.sum(cp.norm(cp.vstack([np.ones(r.size), r / 2**0.5]), axis=0) - 1),
    Orlicz(Huber(0.1)): lambda r: orlicz_huber(r, 0.1),
    Orlicz(Huber(0.1).value): lambda r: orlicz_huber(r, 0.1),
    Orlicz(Lp(3)): lambda r: cp.norm(r, 3),
    Orlicz(three_halves): lambda r: cp.norm(r, 1.5),
    Orlicz(math.fabs): cp.norm1,
    **{TopK(k): lambda r, k=k: cp.sum_largest(cp.abs(r), k) for k in (1, 12)},
    TopK(1000): cp.norm1,
    SumMix(0.1): lambda r: cp.norm2(r) + 0.1 * cp.norm1(r),
    **{
        MaxMix(c): lambda r, c=c: cp.maximum(cp.norm2(r), c * cp.norm1(r))
        for c in (0.01, 0.17, 0.18, 0.19, 0.2, 0.22, 1)
    },
    **{KSupport(k): lambda r, k=k: box(r, 0, 1, k) for k in (1, 20, 1000)},
    BoxNorm(0.2, 2, 50): lambda r: box(r, 0.2, 2, 50),
    SymmetricNorm(top_five): lambda r: cp.sum_largest(cp.abs(r), 5),
    SymmetricNorm(np.linalg.norm): cp.norm2,
    SymmetricNorm(weighted_mix): lambda r: cp.norm2(r) + 0.1 * cp.norm1(r),
}
every_loss = pytest.mark.parametrize("loss", MODELS, ids=lambda loss: repr(loss).split(" at ")[0])
SMOOTH = [Lp(1.5), Lp(3), Huber(1), Fair(0.7), L1L2()]


def problem(seed, rows=40):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    return design, design.sum(axis=1) + rng.standard_t(3, rows), rng.integers(0, 4, rows)


@every_loss
def test_the_optimum_is_that_of_cvxpy_on_the_copies(loss):
    design, target, copies = problem(0)
    model = MODELS[loss](target.repeat(copies) - design.repeat(copies, axis=0) @ cp.Variable(4))
    objective, constraints = model if isinstance(model, tuple) else (model, [])
    best = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    best = best**0.5 if isinstance(loss, KSupport | BoxNorm) else best
    solution = minimize(loss, design, target, copies)
    assert solution.converged
    assert solution.cost == pytest.approx(best, rel=1e-6)
    residuals = (target - design @ solution.coef).repeat(copies)
    assert loss(residuals) == pytest.approx(solution.cost, rel=1e-12)


@every_loss
def test_a_row_can_be_split_into_fractions(loss):
    _, residuals, copies = problem(1)
    split = loss(np.tile(residuals, 2), np.append(0.3 * copies, 0.7 * copies))
    assert split == pytest.approx(loss(residuals, copies), rel=1e-9)
    assert loss([]) == loss([0, 0]) == loss([5], [0]) == 0


@every_loss
def test_a_perfect_line_and_a_constant_target(loss):
    design, _, _ = problem(2)
    for truth in ([0.1, 2, -3, 0], [7, 0, 0, 0], [0, 0, 0, 0]):
        solution = minimize(loss, design, design @ truth)
        assert solution.converged
        assert solution.coef == pytest.approx(truth, abs=1e-12)


@every_loss
def test_a_loss_is_a_value(loss):
    if not isinstance(
        getattr(loss, "G", None), type(Huber(1).value)
    ):  # methods compare by identity
        for copy in (pickle.loads(pickle.dumps(loss)), clone(loss, safe=False)):
            assert copy == loss
            assert hash(copy) == hash(loss)
    assert sum(loss == other for other in MODELS) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        loss.tau = 0.3


def test_no_loss_is_beaten_by_another_fit_on_a_coreset():
    rng = np.random.default_rng(3)
    design = np.column_stack([np.ones(1500), rng.standard_cauchy((1500, 5))])
    target = design.sum(axis=1) + np.abs(design[:, 1]) * rng.normal(size=1500)
    weights = rng.permutation(np.geomspace(0.5, 1e6, 1500))
    weights[0] = 1e12
    rows = weights.sum()
    losses = [*SMOOTH, L1(), Lp(1.01), Lp(2), Lp(np.inf), Huber(), Orlicz(Fair()), TopK(1e7)]
    losses += [SumMix(rows**-0.5), MaxMix(1e-4), KSupport(1e7), BoxNorm(1e-6, 1, 1e7)]
    solutions = [minimize(loss, design, target, weights) for loss in losses]
    for own in solutions:
        assert own.converged, own.loss
        rivals = [other.coef for other in solutions]
        rivals += [own.coef + size * (coef - own.coef) for coef in rivals for size in (1e-3, -1e-3)]
        best = min(own.loss(target - design @ coef, weights) for coef in rivals)
        assert own.cost <= best * (1 + 1e-7), own.loss


@pytest.mark.parametrize("loss", [L1(), Lp(1.5), Lp(2), Lp(3), TopK(9), KSupport(9)], ids=repr)
@pytest.mark.parametrize("size", [1e-250, 1e-100, 1e100, 1e250])
def test_extreme_units_give_the_same_fit_or_none(loss, size):
    design, target, _ = problem(7)
    plain = minimize(loss, design, target).cost
    for scaled, back in (((design, target * size), size), ((design * size, target), 1)):
        solution = minimize(loss, *scaled)
        assert solution.converged or not 1e-150 < size < 1e150
        assert solution.cost / back == pytest.approx(plain, rel=1e-7) or not solution.converged


def test_longley_matches_nist():
    data = longley.load_pandas()
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683]
    certified += [-1.03322686717359, -0.0511041056535807, 1829.15146461355]
    solution = minimize(Lp(2), np.column_stack([np.ones(16), data.exog]), data.endog)
    assert solution.coef == pytest.approx(certified, rel=1e-9)


@pytest.mark.parametrize("outlier", [1, 1e3, 1e15])
@pytest.mark.parametrize("loss", [Huber(), Fair(), Orlicz(Huber())], ids=repr)
@pytest.mark.parametrize("slope", [2, 0.1])
def test_a_perfect_line_with_one_outlier(loss, outlier, slope):
    x = np.arange(30.0)
    target = 1 + slope * x + outlier * (x == 7)
    solution = minimize(loss, np.column_stack([np.ones(30), x]), target)
    assert solution.converged
    assert solution.coef == pytest.approx([1, slope], abs=1e-8)


def test_the_threshold_follows_the_noise_and_not_the_outliers():
    rng = np.random.default_rng(4)
    design, _, _ = problem(4, 4000)
    target = design.sum(axis=1) * 1e3 + 5 * rng.normal(size=4000) + 1e9 * (np.arange(4000) < 40)
    huber, orlicz = (minimize(loss, design, target) for loss in (Huber(), Orlicz(Huber())))
    assert huber.loss.c == pytest.approx(1.345 * 5, rel=0.06)
    assert orlicz.loss.G.c * orlicz.cost == pytest.approx(huber.loss.c, rel=1e-3)
    assert Huber(3).resolved([1, 2]) == Huber(3)
    with pytest.raises(SketchValueError, match="no threshold"):
        Huber().slope(np.ones(2))


@pytest.mark.parametrize("loss", SMOOTH, ids=repr)
def test_slope_and_curvature_are_derivatives(loss):
    at = np.array([-30, -0.4, 1e-4, 0.01, 0.9, 2.5])
    step = 1e-5 * at
    for function, derivative in ((loss.value, loss.slope), (loss.slope, loss.curvature)):
        difference = (function(at + step) - function(at - step)) / (2 * step)
        assert derivative(at) == pytest.approx(difference, rel=1e-6)


def test_growth_and_caveats():
    growths = {L1(): 1, Huber(): 1, TopK(3): 1, Lp(1.5): 1.5, SumMix(1): 2, KSupport(3): 2}
    growths |= {Orlicz(Fair()): 1, Orlicz(three_halves): 1.5, SymmetricNorm(np.linalg.norm): 2}
    assert {loss: loss.growth for loss in growths} == growths
    for loss in (Lp(3), Lp(np.inf), TopK(100), Orlicz(np.expm1), SymmetricNorm(top_five)):
        assert repr(loss) in loss.caveat(1e6)
    for loss in (L1(), Lp(2), TopK(2e5), Orlicz(Huber()), SymmetricNorm(weighted_mix)):
        assert loss.caveat(1e6) is None


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        *[(Quantile, [tau]) for tau in (0, 1, np.nan)],
        *[(kind, [bad]) for kind in (Huber, Fair, TopK, SumMix, MaxMix) for bad in (0, np.inf)],
        (Lp, [0.5]),
        (KSupport, [0.5]),
        *[(BoxNorm, bounds) for bounds in ([2, 1, 5], [-1, 1, 5], [1, 2, 0.5])],
        *[(Orlicz, [G]) for G in (np.sqrt, np.exp, np.negative, np.zeros_like)],
        *[(SymmetricNorm, [f]) for f in (np.sum, lambda r: r @ r, lambda r: abs(r[0]))],
    ],
)
def test_bad_values_are_refused(kind, arguments):
    with pytest.raises(SketchValueError, match=kind.__name__):
        kind(*arguments)


@pytest.mark.parametrize(
    ("kind", "argument"),
    [(Quantile, "0.5"), (Lp, True), (Orlicz, TopK(3)), (Orlicz, Huber), (SymmetricNorm, 2)],
)
def test_bad_types_are_refused(kind, argument):
    with pytest.raises(SketchTypeError, match=kind.__name__):
        kind(argument)


def test_limits_that_depend_on_the_rows():
    with pytest.raises(SketchValueError, match="number of rows"):
        minimize(BoxNorm(1, 2, 10), *problem(5))
    with pytest.raises(SketchValueError, match=r"f\(residuals, weights\)"):
        SymmetricNorm(top_five)([1, 2], [1e12, 1])


def test_a_newton_search_that_stalls_says_so(monkeypatch):
    monkeypatch.setattr(newton, "solve_gram", lambda gram, side, levels: 0 * side)
    assert not minimize(Huber(1), *problem(6)).converged
