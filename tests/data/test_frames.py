import pandas as pd
import pytest

import streamsketch as ss


@pytest.mark.parametrize(("cells", "odd"), [(["1", "oops", "3"], "oops"), (["1", "0.5"], "0.5")])
def test_numbers_in_a_text_column_are_no_silent_category(cells, odd):
    frame = pd.DataFrame({"x": cells, "y": 1.0})
    with pytest.raises(ss.SketchError, match=f"'x' is text but mostly holds numbers.*'{odd}'"):
        ss.fit(frame)
    assert f"x={odd}" in ss.sketch(frame.astype({"x": "category"})).columns


def test_codes_and_words_are_levels():
    frame = pd.DataFrame({"zip": ["007", "12", "12"], "carrier": ["AA", "9", "UA"]})
    levels = ["zip=007", "zip=12", "carrier=9", "carrier=AA", "carrier=UA"]
    with pytest.warns(ss.SketchWarning, match="'zip' is text that spells numbers"):
        assert list(ss.sketch(frame).columns) == levels
