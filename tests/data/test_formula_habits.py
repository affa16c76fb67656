"""A formula fits the model that a user of R means, or says what to write."""

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.uniform(1, 3, (60, 5)), columns=["x", "z", "Air.Flow", "a b", "y"])
ROWS["k"] = np.arange(60) % 3
X, Z, FLOW, SPACED, Y, K = (ROWS[name].to_numpy() for name in ROWS)


@pytest.mark.parametrize(
    ("formula", "features", "target"),
    [
        ("y - z ~ x", [X], Y - Z),
        ("y^2 ~ x", [X], Y**2),
        ("-y ~ x", [X], -Y),
        ("100 * (y - Air.Flow) / `a b` ~ x", [X], 100 * (Y - FLOW) / SPACED),
        ("log(y) - log(z)^2 ~ x", [X], np.log(Y) - np.log(Z) ** 2),
        ("y - z ~ . - k - `a b`", [X, FLOW], Y - Z),
        ("y ~ x + I(x^2)", [X, X**2], Y),
        ("y ~ I((x + z)^2) + {2 * z^-1}", [(X + Z) ** 2, 2 / Z], Y),
        ("y ~ I(x^(1/3))", [X ** (1 / 3)], Y),
        ("y ~ I((x > 2) ^ (z > 2))", [(X > 2) != (Z > 2)], Y),
        ("y ~ (x + z)^2", [X, Z, X * Z], Y),
        ("y ~ factor(k)", [K == 1, K == 2], Y),
        ("y ~ as.factor(k)", [K == 1, K == 2], Y),
        ("y ~ poly(x, 2, raw=TRUE)", [X, X**2], Y),
        ("y ~ log(Air.Flow)", [np.log(FLOW)], Y),
    ],
)
def test_it_is_computed_as_in_r(formula, features, target, tmp_path):
    fit, expected = ss.fit(ROWS, formula=formula), ss.fit(np.column_stack([*features, target]))
    assert fit.coef == pytest.approx(expected.coef)
    fit.save(tmp_path / "fit.json")
    again = ss.load_fit(tmp_path / "fit.json", formula)
    assert again.predict(ROWS) == pytest.approx(expected.predict(np.column_stack(features)))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y + z ~ x", r"I\(a \+ b\)"),
        ("y ~ ns(x, 3)", r"cr\(x"),
        ("y ~ x + offset(z)", r"I\(y - z\)"),
        ("y ~ sqrt(x)", "np.sqrt"),
        ("y ~ ifelse(x > 2, 1, 0)", "np.where"),
        ("y ~ as.numeric(k)", "numeric="),
        ("y ~ I(k %% 2)", "a % b"),
        ("y ~ x | k", "absorb"),
        ("y ~ x + (1 | k)", "absorb"),
        ("y ~ x / 1000", r"I\(x / 1000\)"),
        ("y ~ x + zz", "did you mean 'z'"),
    ],
)
def test_a_refusal_has_the_spelling_that_works(formula, advice):
    with pytest.raises(ss.SketchError, match=advice):
        ss.fit(ROWS, formula=formula)


def test_the_natural_spline_that_is_advised_has_no_redundant_column():
    assert len(ss.fit(ROWS, formula="y ~ cr(x, df=4, constraints='center')").coef) == 4


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ (x)**2", r"I\(x\*\*2\)"),
        ("y ~ log(x)^2", r"I\(log\(x\)\*\*2\)"),
        ("y ~ x * x", r"I\(x\*\*2\)"),
        ("y ~ x - z", r"I\(x - z\)"),
        ("y ~ x - 5", r"I\(x - 5\)"),
        ("y ~ . - zz", "no such term"),
        ("y ~ x.fillna(0)", "sees only the rows"),
    ],
)
def test_what_changes_nothing_draws_a_warning(formula, advice):
    with pytest.warns(ss.SketchWarning, match=advice):
        ss.fit(ROWS, formula=formula)
