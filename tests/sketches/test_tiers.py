import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsketch as ss
from streamsketch.sketches.linear.tiers import Tiers

sizes = st.integers(0, 56).flatmap(lambda bits: st.integers(2**bits // 2 + 1, 2**bits))


@given(st.integers(8, 2**20), sizes, sizes)
def test_a_hint_moves_memory_and_still_reaches_max_rows(half, first, second):
    expected, most = sorted((first, second))
    plain, hinted = (Tiers.plan(2 * half, most, hint) for hint in (None, expected))
    assert hinted.size == plain.size
    for tiers in (plain, hinted):
        assert tiers.shares_above(0).sum() == pytest.approx(1)
        assert tiers.shares_above(0)[-1] * most <= 0.501 * tiers.widths[-1]


def test_the_default_table_is_the_documented_one():
    floors = (*(2**bits for bits in range(63, 40, -1)), 0)
    assert Tiers.plan(4096, 2**34, None) == Tiers(floors, (4096,) * 24)


def test_a_hint_gives_four_times_the_rows_and_declines_gently():
    block = np.arange(400_000.0)[:, np.newaxis]

    def exact_rows(hint):
        sketch = ss.RegressionSketch(1, expected_rows=hint)
        sketch.insert(block)
        coreset = sketch.coreset()
        assert coreset.weights.sum() == pytest.approx(len(block), rel=0.05)
        return coreset.exact.sum()

    plain = exact_rows(None)
    assert exact_rows(400_000) > 4 * plain
    assert min(exact_rows(4_000), exact_rows(40_000_000)) > 0.5 * plain


@pytest.mark.parametrize("options", [{}, {"max_rows": 10**5}, {"expected_rows": 10**6}])
@pytest.mark.parametrize("budget", [200_000, 5_000_000, 64 * 2**20, 2**33])
def test_for_memory_fills_its_budget(budget, options):
    sketch = ss.RegressionSketch.for_memory(11, budget, seed=3, **options)
    assert 0.85 * budget < sketch.nbytes <= budget
    assert sketch.seed == 3


def test_for_memory_names_the_least_that_works():
    with pytest.raises(ValueError, match="the smallest sketch takes [0-9,]+ bytes, not 100"):
        ss.RegressionSketch.for_memory(11, 100)
