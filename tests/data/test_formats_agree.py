"""One table gives one fit, in whatever form it comes, or else a message that names the cause.

For a longer search, set the environment variable EXAMPLES to the number of tables to draw.
"""

import datetime as dt
import json
import os
import warnings
from dataclasses import dataclass
from decimal import Decimal

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsketch as ss

ROWS = 24
NAMES = ["a", "Größe", "two words", "a=b", "age>=18", "score (1=best)", "*", "^a$", 'say "x"']
NAMES += ["a,b", "a.b", "#1", "select", "價格", "it's", "{x}", "%"]
WORDS = ["Bern", "Genf", "São Paulo", "a,b", 'the "x"', "k=v", "None", "007x", "東京", "-"]
DAYS = [dt.date(2024, 2, 27) + dt.timedelta(k) for k in (0, 2, 3, 400)]
MOMENTS = [dt.datetime(2024, 3, 30, 8) + dt.timedelta(hours=k) for k in (0, 1.5, 40, 4000)]
SPANS = [dt.timedelta(seconds=k) for k in (1, 90, 7200, 200_000)]
WHOLE = [0, 1, 7, 120]


@dataclass(frozen=True)
class Type:
    """A column's values and pandas type, and what the user says about it."""

    dtype: object
    values: list
    option: str | None = None
    nullable: bool = True

    def number(self, value):
        if isinstance(value, dt.datetime):
            return pd.Timestamp(value).timestamp() / 86_400
        if isinstance(value, dt.date):
            return (value - dt.date(1970, 1, 1)).days
        return value.total_seconds() if isinstance(value, dt.timedelta) else float(value)

    @property
    def is_category(self):
        return self.option == "categorical" or isinstance(self.values[0], str)


def zoned(zone):
    return [pd.Timestamp(moment, tz=zone) for moment in MOMENTS]


TYPES = [
    *(Type(kind, WHOLE, nullable=False) for kind in ("int8", "int64", "uint8", "uint64")),
    *(Type(kind, WHOLE) for kind in ("Int16", "UInt64", "int32[pyarrow]")),
    *(
        Type(k, [-2.5, 0.125, 3.0, 1e6])
        for k in ("float32", "float64", "Float64", "double[pyarrow]")
    ),
    *(Type(kind, [True, False]) for kind in ("boolean", "bool[pyarrow]")),
    Type("bool", [True, False], nullable=False),
    Type(pd.ArrowDtype(pa.decimal128(9, 2)), list(map(Decimal, ["0.10", "-19.99", "5.00"]))),
    *(Type(kind, WORDS[:3]) for kind in ("str", "string", "object", "category")),
    *(Type(kind, WORDS[k : k + 3]) for kind in ("str", "category") for k in (3, 6)),
    Type(pd.CategoricalDtype(["unused", *WORDS[::-1]], ordered=True), WORDS[-3:]),
    *(Type(kind, WHOLE, "categorical") for kind in ("Int64", "float64", "category")),
    Type("boolean", [True, False], "categorical"),
    *(Type("date32[pyarrow]", DAYS, option) for option in ("numeric", "categorical")),
    *(
        Type(f"datetime64[{unit}]", MOMENTS, option)
        for unit in ("ms", "us", "ns")
        for option in ("numeric", "categorical")
    ),
    *(Type(f"datetime64[us, {z}]", zoned(z), "numeric") for z in ("UTC", "Europe/Zurich")),
    Type("datetime64[us, UTC]", zoned("UTC"), "categorical"),
    Type("datetime64[us]", [m + dt.timedelta(microseconds=123_456) for m in MOMENTS], "numeric"),
    Type("datetime64[ns]", [pd.Timestamp(day) for day in DAYS], "categorical"),
    Type("float64", [0.5, 0.1, 2.0, -1e9], "categorical"),
    Type("float64", [0.1, 1 / 3, -1e-7, 123456.789]),
    Type("timedelta64[us]", [dt.timedelta(seconds=k) for k in (-90.5, 0.25, 86_400)], "numeric"),
    *(Type(f"timedelta64[{unit}]", SPANS, "numeric") for unit in ("ms", "us", "ns")),
]


def to_json(value):
    return float(value) if isinstance(value, Decimal) else str(value)


def forms(frame, folder):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    frame.to_csv(folder / "t.csv", index=False)
    frame.to_parquet(folder / "t.parquet")
    records = table.to_pylist()
    lines = (json.dumps(record, default=to_json) for record in records)
    (folder / "t.jsonl").write_text("\n".join(lines))
    return {
        "pandas": frame,
        "polars": pl.from_arrow(table),
        "lazy": pl.from_arrow(table).lazy(),
        "arrow": table,
        "dicts": records,
        "dask": dd.from_pandas(frame, npartitions=2),
        # Made anew, since DuckDB overflows on the bits that pandas leaves under a missing duration.
        "duckdb": duckdb.from_arrow(pa.Table.from_pylist(records, table.schema)),
        **{suffix: folder / f"t.{suffix}" for suffix in ("csv", "jsonl", "parquet")},
    }


@st.composite
def tables(draw):
    """A frame, its columns' types, and the columns of its design in the complete rows."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    types = {name: draw(st.sampled_from(TYPES)) for name in names}
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    cells = {
        name: [rng.choice(np.array(t.values, object)) for _ in range(ROWS)]
        for name, t in types.items()
    }
    for name, kind in types.items():
        if kind.nullable and draw(st.booleans()):
            cells[name][draw(st.integers(0, ROWS - 1))] = None
    frame = pd.DataFrame({n: pd.Series(cells[n], dtype=t.dtype) for n, t in types.items()})
    frame["y"] = rng.integers(-999, 999, ROWS) / 8
    complete = [k for k in range(ROWS) if all(cells[name][k] is not None for name in names)]
    design = [np.ones(len(complete))]
    for name, kind in types.items():
        column = [cells[name][k] for k in complete]
        if kind.is_category:
            design += [np.array([cell == level for cell in column]) for level in set(column)]
        else:
            numbers = np.array([kind.number(cell) for cell in column])
            design.append((numbers - numbers.mean()) / (numbers.std() or 1))
    return frame, types, complete, np.column_stack(design)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forms")


@settings(max_examples=int(os.environ.get("EXAMPLES", 30)))
@given(tables())
def test_every_form_of_a_table_gives_the_least_squares_fit(folder, drawn):
    frame, types, complete, design = drawn
    options = {
        option: [name for name, kind in types.items() if kind.option == option]
        for option in ("numeric", "categorical")
    }
    expected = np.full(ROWS, np.nan)
    expected[complete] = design @ np.linalg.lstsq(design, frame.y[complete], rcond=1e-10)[0]
    options |= {"dropna": True}
    first, sketches = None, []
    with warnings.catch_warnings(), dask.config.set(scheduler="sync"):
        warnings.filterwarnings("ignore", "skipped|.*is redundant|.* empty|no prediction")
        for form, source in forms(frame, folder).items():
            fit = ss.fit(source, ss.Lp(2), target="y", **options)
            first = first or fit
            assert (fit.features, fit.baselines) == (first.features, first.baselines), form
            assert fit.skipped == ROWS - len(complete), form
            np.testing.assert_allclose(fit.coef, first.coef, 1e-7, 1e-9, err_msg=form)
            found = first.predict(source, strict=False)
            np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=form)
            # To the bit, or a row that came in one form could not be deleted in another.
            sketches.append(ss.sketch(source, buckets=16, max_rows=100, **options))
            assert sketches[-1] == sketches[0], form


@pytest.mark.parametrize(
    "kind", [t for t in TYPES if t.option == "numeric"][::2], ids=lambda t: t.dtype
)
def test_times_without_an_option_draw_a_message_that_names_it(folder, kind):
    frame = pd.DataFrame({"t": pd.Series(kind.values * 2, dtype=kind.dtype), "y": np.arange(8.0)})
    for form, source in forms(frame, folder).items():
        with pytest.raises((ss.SketchError, ss.SketchWarning)) as caught:
            ss.fit(source, features=["t"])
        assert (caught.value.column, caught.value.option) == ("t", "numeric"), form
