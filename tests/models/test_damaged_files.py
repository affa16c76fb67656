"""A fit file is the fit that was saved, or its reader is told."""

import copy
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"z": RNG.normal(size=60), "g": list("abé") * 20, "a": RNG.normal(size=60)})
ROWS["y"] = ROWS.z + RNG.normal(size=60)
FORMULA = "y ~ bs(z, df=4) + C(g, Sum) + center(a):g"


def saved(path, formula=None):
    fit = ss.fit(ROWS, formula=formula)
    fit.save(path)
    return fit, json.loads(path.read_text())


def spoiled(value):
    """Each copy of JSON data that has one part changed or left out."""
    yield from (None, "other", -7, 1e300, [], {"a": 1})
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else {0, len(value) - 1} if value else ():
            without = copy.copy(value)
            del without[key]
            yield without
            for part in spoiled(value[key]):
                changed = copy.copy(value)
                changed[key] = part
                yield changed


def test_no_flipped_bit_gives_another_fit_in_silence(tmp_path):
    path = tmp_path / "fit.json"
    fit, data = saved(path)[0], path.read_bytes()
    for at in range(len(data)):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 7]) + data[at + 1 :])
        try:
            found = ss.load_fit(path)
        except (ss.SketchError, ss.SketchWarning) as report:
            assert report.file == str(path)
        else:
            assert (found.cov == fit.cov).all() and (found.coef == fit.coef).all()
            assert found.summary() == fit.summary()


@pytest.mark.parametrize("formula", [None, FORMULA])
def test_the_json_may_be_written_in_another_style(formula, tmp_path):
    path = tmp_path / "fit.json"
    fit, _ = saved(path, formula)
    plain = json.loads(
        path.read_text(), parse_float=lambda t: float(t) if float(t) % 1 else int(float(t))
    )
    path.write_text(json.dumps(plain, sort_keys=True, ensure_ascii=False), "utf-16")
    found = ss.load_fit(path, formula)
    assert found.features == fit.features != sorted(fit.features)
    np.testing.assert_allclose(found.predict_interval(ROWS), fit.predict_interval(ROWS))


def test_an_edited_fit_loads_with_a_warning_until_its_checksum_is_deleted(tmp_path):
    path = tmp_path / "fit.json"
    _, record = saved(path)
    path.write_text(json.dumps([record, record | {"intercept": 5}]))
    with pytest.warns(ss.SketchWarning, match='edited or damaged.*delete its "checksum"'):
        assert ss.load_fit(path)[1].intercept == 5
    del record["checksum"]
    path.write_text(json.dumps(record | {"intercept": 5}))
    assert ss.load_fit(path).intercept == 5


@pytest.mark.parametrize("formula", [None, FORMULA])
def test_a_malformed_file_without_a_checksum_gets_an_error_of_ours(formula, tmp_path):
    path, refused = tmp_path / "fit.json", 0
    _, record = saved(path, formula)
    del record["checksum"]
    damaged = (record | {"formula": each} for each in spoiled(record["formula"]))
    for each in damaged if formula else spoiled(record):
        path.write_text(json.dumps(each))
        try:
            with warnings.catch_warnings(action="ignore"):
                found = ss.load_fit(path, formula)
                found.summary(), found.tidy(), found.predict_interval(ROWS[:5])
        except ss.SketchError as error:
            assert "\n" not in str(error)
            refused += 1
    assert refused > 200


def test_a_fit_that_would_not_load_does_not_replace_a_good_one(tmp_path):
    path = tmp_path / "fit.json"
    fit, good = saved(path)[0], path.read_bytes()
    fit.intercept = np.nan
    with pytest.raises(ss.SketchError, match="would not load: 'intercept' is null"):
        fit.save(path)
    assert path.read_bytes() == good


def test_a_fit_of_the_first_release_trims_the_text_of_parquet(tmp_path):
    path, rows = tmp_path / "fit.json", tmp_path / "rows.parquet"
    path.write_text(json.dumps({"coef": {"g=b": 2}, "intercept": 1, "baselines": ["g=a"]}))
    pd.DataFrame({"g": ["a", " b ", "NA", "b"]}).to_parquet(rows)
    for _ in range(2):  # also once it has been saved again
        with pytest.warns(ss.SketchWarning, match="1 row with a missing level"):  # which it refused
            np.testing.assert_array_equal(ss.load_fit(path).predict(rows), [1, 3, np.nan, 3])
        ss.load_fit(path).save(path)
