import numpy as np
import pytest

import streamsketch as ss
from streamsketch.data.choosing import one_hot_groups
from streamsketch.data.schema import Schema
from streamsketch.models.design import choose_terms, without_baselines

SCHEMA = Schema.of_names(["x", "c=b", "c=d", "y"])


def test_levels_join_their_fellows_in_sorted_order():
    assert SCHEMA.with_levels({"c": ["c", "a"], "e": ["a"]}).names == (
        "x",
        "c=a",
        "c=b",
        "c=c",
        "c=d",
        "y",
    )
    with pytest.raises(ss.SketchError, match="'c' has more than 1,000 levels"):
        SCHEMA.with_levels({"c": map(str, range(999))})


def test_a_text_column_stands_for_its_levels_as_a_feature_only():
    assert choose_terms(SCHEMA, -1, ["c", 0]) == (3, [1, 2, 0])
    assert choose_terms(SCHEMA, "x", "y") == (0, [3])
    with pytest.raises(ss.SketchError, match="'c' is a text column"):
        choose_terms(SCHEMA, "c", None)


@pytest.mark.parametrize(
    ("features", "totals", "left_out"),
    [
        ([0, 1, 2], [9, 4, 6, 9], [1]),
        ([0, 1, 2], [9, 0, 10, 9], [2]),  # a level whose rows are all gone is no baseline
        ([0, 1, 2], [9, 4, 5, 9], []),  # some rows have neither level
        ([0, 2], [9, 4, 6, 9], []),  # the user has left one out already
    ],
)
def test_a_level_is_left_out_only_if_the_levels_span_the_intercept(features, totals, left_out):
    spanning = one_hot_groups(SCHEMA, np.array([[5, 0, 1, 7]]), totals, 10)
    kept = without_baselines(SCHEMA, features, totals, spanning, {})[0]
    assert [j for j in features if j not in kept] == left_out
