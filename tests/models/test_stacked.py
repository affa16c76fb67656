"""Small quantile problems that are solved together, against a linear programme."""

import numpy as np
import pytest
from scipy.optimize import linprog

import streamsketch as ss
from streamsketch.models.solvers.stacked import fit_quantiles


def least_cost(design, target, weights, tau):
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    return -linprog(-target, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize("tau", [0.5, 0.1])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_what_is_proved_is_the_optimum_and_nearly_all_is(tau, is_rounded):
    rng = np.random.default_rng(0)
    columns, target = rng.standard_t(3, (60, 4, 30)), rng.standard_t(1, (60, 30))
    columns, target = (each.round() if is_rounded else each for each in (columns, target))
    weights = rng.integers(1, 4, (60, 30)) * (np.arange(30) < rng.integers(12, 31, (60, 1)))
    columns[:, 0] = 1
    columns[0, 1], columns[1, 2], columns[2, 3] = columns[0, 2], 0, 1e200
    coef, proved = fit_quantiles(columns, target, weights.astype(float), tau)
    assert not proved[:3].any() and proved.sum() >= 50
    for g in np.flatnonzero(proved):
        cost = ss.Quantile(tau)(target[g] - coef[g] @ columns[g], weights[g])
        assert cost == pytest.approx(least_cost(columns[g].T, target[g], weights[g], tau), rel=1e-8)


@pytest.mark.filterwarnings("ignore:.*redundant")
def test_a_group_has_the_fit_of_its_rows_alone():
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(25), rng.integers(2, 70, 25))
    x, text = (
        rng.normal(size=len(group)),
        rng.choice(["a", "b", "c"], len(group), p=[0.6, 0.37, 0.03]),
    )
    sketch, losses = ss.RowSketch(), [ss.Quantile(0.37), ss.Lp(2)]
    sketch.insert({"g": group, "x": x, "text": text, "y": x + rng.standard_t(1, len(group))})
    for label, fits in sketch.solve(losses, by="g").items():
        alone = sketch.solve(losses, where=[("g", "==", label)], exclude="g")
        for fit, own in zip(fits, alone, strict=True):
            assert (fit.features, fit.baselines, fit.exact) == (own.features, own.baselines, True)
            np.testing.assert_allclose([*fit.coef, fit.cost], [*own.coef, own.cost], atol=1e-11)
