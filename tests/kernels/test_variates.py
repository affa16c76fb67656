import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import hadamard

import streamsketch as ss
from streamsketch.kernels import elementary, variates
from streamsketch.kernels.hadamard import mix_blocks
from streamsketch.kernels.jit import kernel

# There are under 100 statistical checks here, so sound variates fail one with chance below 1%.
LEVEL = 1e-4
COUNT = 20_000


@kernel
def elementary_values(turns, positives, powers):
    out = np.empty((4, len(turns)))
    for i in range(len(turns)):
        out[0, i], out[1, i] = elementary.sin_pi(turns[i]), elementary.cos_pi(turns[i])
        out[2, i], out[3, i] = elementary.log(positives[i]), elementary.exp(powers[i])
    return out


@kernel
def variates_of(a, b, p):
    normal, other = variates.gaussian_pair(a, b)
    return (
        variates.uniform(a),
        variates.cauchy(a),
        variates.exponential(a),
        variates.reciprocal_exponential(a, p),
        normal,
        other,
        variates.stable(a, b, p),
    )


def draw(a, b, p):
    return variates_of(np.uint64(a), np.uint64(b), float(p))


def test_elementary_functions_match_the_c_library():
    rng = np.random.default_rng(0)
    turns = np.append(rng.uniform(-0.5, 0.5, COUNT), [-0.5, 0, 0.5, 2.0**-53])
    positives = np.append(np.exp(rng.normal(size=COUNT) ** 3), [1, 1 - 2.0**-53, 1e-300, 1e300])
    powers = np.append(rng.uniform(-700, 700, COUNT), [0, 1e-20, -700, 700])
    cosines = np.sin(np.pi * (0.5 - np.abs(turns)))
    expected = [np.sin(np.pi * turns), cosines, np.log(positives), np.exp(powers)]
    np.testing.assert_allclose(elementary_values(turns, positives, powers), expected, rtol=1e-15)


def test_known_answers():
    # The words give u = 3/4 and 1/2, so the angle is π/4 and the exponential variate ln 2.
    root, wait = math.sqrt(math.log(2)), math.log(4 / 3)
    expected = 0.75, 1, wait, wait**-0.5, root, root, math.sqrt(2) * root
    assert draw(3 << 62, 1 << 63, 2) == pytest.approx(expected, rel=1e-14)
    assert draw((3 << 62) + 1, 1 << 63, 1)[3:] == pytest.approx((1 / wait, root, -root, 1))


@pytest.mark.parametrize("p", [1, 1.0001, 1.5, 1.9999, 2])
def test_extreme_words_give_finite_variates_that_are_not_zero(p):
    ends = 0, 2**63 - 1, 2**63, 2**64 - 1
    sizes = np.abs([draw(a, b, p) for a in ends for b in ends])
    assert sizes.min() > 0 and sizes.max() < 1e20
    assert draw(0, 0, p)[:2] == pytest.approx((2.0**-53, -(2.0**53) / math.pi), rel=1e-14)
    assert draw(0, 5, p)[6] == -draw(2**64 - 1, 5, p)[6]


def stable_cdf(x, p=1.5):
    grid = np.sinh(np.linspace(-7, 7, 281))  # SciPy integrates for each point, so interpolate
    return np.interp(x, grid, stats.levy_stable.cdf(grid, p, 0))


def dense(make, keys, seed, **options):
    sketch, out = make(1, size=4, seed=seed, **options), np.empty((len(keys), 4))
    sketch._draw(keys, out)
    return out


def sparse(make, keys, seed, **options):
    return make(1, seed=seed, **options)._entries(keys).values.T


LAWS = {
    "cauchy": (lambda *at: dense(ss.CauchySketch, *at), stats.cauchy.cdf),
    "gaussian": (lambda *at: dense(ss.GaussianSketch, *at), stats.norm.cdf),
    "stable 1": (lambda *at: dense(ss.StableSketch, *at, p=1), stats.cauchy.cdf),
    "stable 1.5": (lambda *at: dense(ss.StableSketch, *at, p=1.5), stable_cdf),
    "stable 2": (lambda *at: dense(ss.StableSketch, *at, p=2), stats.norm(0, 2**0.5).cdf),
    "sparse cauchy": (lambda *at: sparse(ss.SparseCauchySketch, *at), stats.cauchy.cdf),
    "exponential": (lambda *at: abs(sparse(ss.ExponentialSketch, *at, p=3)) ** -3, stats.expon.cdf),
}
STRIDES = 1, 1024, 2**32, 2**48


def assert_independent(first, second):
    ranks = [
        stats.rankdata(values).astype(int) * 8 // (len(first) + 1) for values in (first, second)
    ]
    assert (
        stats.chisquare(np.bincount(8 * ranks[0] + ranks[1], minlength=64), ddof=14).pvalue > LEVEL
    )


@pytest.mark.parametrize("name", LAWS)
def test_distribution_over_sequential_and_strided_keys_and_over_seeds(name):
    sample, cdf = LAWS[name]
    samples = [sample(np.arange(COUNT, dtype=np.uint64) * stride, 0) for stride in STRIDES]
    samples.append(np.array([sample(np.zeros(1, np.uint64), seed) for seed in range(1000)]))
    levels = np.split(
        cdf(np.concatenate([values.ravel() for values in samples])),
        np.cumsum([values.size for values in samples])[:-1],
    )
    assert min(stats.kstest(part, "uniform").pvalue for part in levels) > LEVEL


@pytest.mark.parametrize("name", LAWS)
def test_neighbouring_keys_seeds_and_rows_are_independent(name):
    keys = np.arange(COUNT, dtype=np.uint64)
    values, others = (LAWS[name][0](keys, seed) for seed in (0, 1))
    assert_independent(values[::2, 0], values[1::2, 0])
    assert_independent(values[:, 0], others[:, 0])
    assert_independent(values[1:, 0], others[:-1, 0])
    for row in range(1, values.shape[1]):
        assert_independent(values[:, 0], values[:, row])


@pytest.mark.parametrize("stride", STRIDES)
def test_buckets_and_signs_are_even(stride):
    keys = np.arange(COUNT, dtype=np.uint64) * stride
    buckets, values, _ = ss.CountSketch(1, size=100, nonzeros=2)._entries(keys)
    cells = 2 * buckets.astype(int) + (values > 0)
    assert stats.chisquare(np.bincount(cells.ravel(), minlength=200), ddof=1).pvalue > LEVEL


@pytest.mark.parametrize("length", [1, 2, 64])
def test_blocks_with_few_rows_and_with_many_match_the_hadamard_matrix(length):
    rng = np.random.default_rng(0)
    starts, picks = np.array([0, 1, 4, 200]), rng.permutation(length)[:40]
    rows, places, scales = (
        rng.normal(size=(200, 3)),
        rng.integers(length, size=200),
        rng.random(200),
    )
    out = np.empty((3, len(picks), 3))
    mix_blocks(rows, places, scales, starts, picks, length, out)
    for mixed, part in zip(out, map(slice, starts, starts[1:]), strict=True):
        expected = hadamard(length)[picks][:, places[part]] * scales[part] @ rows[part]
        np.testing.assert_allclose(mixed, expected, atol=1e-12)
