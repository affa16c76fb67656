"""Distortion and conditioning on the papers' hard cases."""

import numpy as np
import pytest

from simulators.distortion import CASES, CONSTRUCTIONS, conditioning, distortion, median, spread
from streamsketch.sketches.embeddings.rounding import ellipsoidal_rounding

D = 8


def test_the_search_finds_known_distortions():
    matrix, eye = np.random.default_rng(0).normal(size=(30, D)), np.eye(D)
    assert spread(matrix, 2, eye, 2) == pytest.approx(np.linalg.cond(matrix))
    assert spread(eye, np.inf, eye, 1) == pytest.approx(D)
    # From ℓ1 to ℓ2, a diagonal's least ratio is at x in proportion to its inverse squares.
    diagonal = np.geomspace(1, 30, D)
    expected = 30 * np.linalg.norm(1 / diagonal)
    assert spread(np.diag(diagonal), 2, eye, 1) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_distortion_and_conditioning_are_within_the_bounds(name, case):
    construction = CONSTRUCTIONS[name]
    bound, sketch = construction.bound(D), construction.make(D)
    assert median(distortion, name, case, D, seeds=3) <= bound
    # QR loses the gap between the ℓ1 and ℓ2 norms of the sketch's rows, and rounding at most √d.
    loss = {1: sketch.size**0.5, 2: 1}.get(construction.into, D**0.5)
    assert median(conditioning, name, case, D, seeds=3) <= bound * loss


def test_the_hard_case_of_woodruff_and_zhang_grows_as_they_say():
    small, large = (
        median(distortion, "ExponentialSketch(p=1)", "identity", d, seeds=21, into=2)
        for d in (4, 32)
    )
    assert 1.2 < np.log(large / small) / np.log(8) < 2


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, 10, np.inf])
@pytest.mark.parametrize("case", CASES)
def test_a_rounding_meets_its_certificate(case, p):
    rng = np.random.default_rng(0)
    matrix = CASES[case](D, rng) @ (rng.normal(size=(D, D)) * np.geomspace(1, 1e8, D))
    matrix = np.vstack([matrix, np.zeros(D)])
    rounded = matrix @ ellipsoidal_rounding(matrix, p)
    assert spread(rounded, p, np.eye(D), 2) <= (1.1 * D) ** abs(0.5 - 1 / p) * (1 + 1e-6)


@pytest.mark.parametrize("p", [1, 4])
def test_a_rounding_of_groups_meets_it_too(p):
    rng = np.random.default_rng(0)
    matrix = rng.standard_cauchy((200, 3)) ** 3
    points = rng.normal(size=(3, 2000))
    products = (matrix @ ellipsoidal_rounding(matrix, p, group=5) @ points).reshape(40, 5, -1)
    norms = np.linalg.norm(np.linalg.norm(products, axis=1), p, axis=0)
    ratios = norms / np.linalg.norm(points, axis=0)
    assert ratios.max() / ratios.min() <= 3.3 ** abs(0.5 - 1 / p)
