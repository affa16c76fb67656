"""Distortion and conditioning on the papers' hard cases."""

import numpy as np
import pytest

from simulators.distortion import CASES, CONSTRUCTIONS, conditioning, distortion, median, spread
from streamsketch.sketches.embeddings.rounding import ellipsoidal_rounding

D = 8
# The distortion and the conditioning that were measured. The papers' bounds are up to a million
# times these, so a sketch could get far worse and still meet them.
MEASURED = {
    # identity, imbalanced, heavy_tails
    "CauchySketch": [(4.7, 25), (5.1, 13), (6.0, 43)],
    "StableSketch(p=1.5)": [(3.6, 4.2), (1.9, 2.2), (2.2, 2.5)],
    "SparseCauchySketch": [(23, 25), (50, 68), (4.6, 14)],
    "FastCauchySketch(variant=1)": [(13, 24), (14, 39), (3.9, 11)],
    "FastCauchySketch(variant=2)": [(6.0, 9.4), (44, 57), (13, 18)],
    "ExponentialSketch(p=1)": [(20, 27), (12, 14), (4.9, 14)],
    "ExponentialSketch(p=1.5)": [(7.6, 7.6), (4.9, 4.9), (9.0, 9.0)],
    "ExponentialSketch(p=3)": [(3.8, 3.6), (2.3, 2.4), (4.4, 3.7)],
    "CountSketch": [(1.0, 1.0), (1.2, 1.2), (1.0, 1.0)],
    "CountSketch(nonzeros=4)": [(1.0, 1.0), (1.2, 1.2), (1.1, 1.1)],
    "GaussianSketch": [(1.3, 1.3), (1.3, 1.3), (1.3, 1.3)],
    "SymSketch": [(140, 130), (25, 31), (9.1, 10)],
}
SLACK = 2  # the seeds are fixed, but rounding can lead the local search to another extreme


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
    usual_distortion, usual_conditioning = MEASURED[name][list(CASES).index(case)]
    assert median(distortion, name, case, D, seeds=3) <= min(bound, SLACK * usual_distortion)
    # QR loses the gap between the ℓ1 and ℓ2 norms of the sketch's rows, and rounding at most √d.
    loss = {1: sketch.size**0.5, 2: 1}.get(construction.into, D**0.5)
    limit = min(bound * loss, SLACK * usual_conditioning)
    assert median(conditioning, name, case, D, seeds=3) <= limit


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
