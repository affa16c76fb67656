"""What the tests of `RowSketch` share."""

import numpy as np
import pandas as pd

import streamsketch as ss


def homes(rows, seed=0, first_id=0):
    """A table with ids, a heavy tail, a skewed text column and weights."""
    rng = np.random.default_rng(seed)
    city = rng.choice(["Bern", "Chur", "Genf", "Zug"], rows, p=[0.6, 0.3, 0.09, 0.01])
    table = pd.DataFrame({"id": first_id + np.arange(rows), "x": rng.standard_t(2, rows)})
    table = table.assign(z=rng.normal(100, 1, rows), city=city, w=rng.integers(1, 5, rows))
    return table.assign(y=3 + 2 * table.x - table.z + 5 * (city == "Chur") + rng.laplace(size=rows))


def filled(*sources, **settings):
    sketch = ss.RowSketch(**settings)
    for source in sources:
        sketch.insert(source)
    return sketch


def held(sketch):
    """The held rows as dicts, without their weights."""
    return sketch.sample().drop_columns("_weight").to_pylist()


def column(sketch, name):
    return sketch.sample()[name].to_pylist()
