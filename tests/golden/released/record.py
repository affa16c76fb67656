"""What users keep besides sketch files: pickles of every public object, and fit files.

To add a release, run this with that release installed, and a new folder as its argument. It writes
each thing, and in ``answers.json`` what that release made of it.
"""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import streamsketch as ss
from streamsketch.readers import ReadOptions, Table
from streamsketch.sklearn import SketchRegressor

K = np.arange(90)
X = np.column_stack([K % 13 / 4, K * 29 % 47 - 20.0])
Y = X @ [3, -2] + np.sqrt(K * 7 % 19)
ROWS = np.column_stack([X, Y])
FRAME = pd.DataFrame({"a": X[:, 0], "b=c": X[:, 1]})
HOMES = pd.DataFrame({"id": K, "x": X[:, 0], "city": np.array(["Bern", "Zug", "Chur"])[K % 3]})
HOMES["y"] = 9 + 2 * HOMES.x + 5 * (K % 3) + np.sqrt(K * 7 % 19)
TABLES = {
    "homes.csv": "zip;rent\n8001;1.250\n3011;980\n8001;?\n",
    "homes.jsonl": '{"zip": 6300, "rent": 700}\n',
}
# A pickled table names its files, so they must be in the same place on every machine.
PLACE = "/var/tmp/streamsketch-golden"
FORMULA = "np.log(y) ~ bs(x, df=4) + C(city, contr.sum) + np.cos(x * SCALE)"
SCALE = 2.0


def linear(kind=None, **settings):
    sketch = (kind or ss.RegressionSketch)(["a", "b", "y"], seed=3, **settings)
    sketch.add_rows(K, ROWS)
    return sketch


def of_fit(fit):
    return [*fit.predict(X[:5]), fit.cost, fit.exact, repr(fit), fit.features, fit.flagged]


def of_homes(fit):
    return [*fit.predict(HOMES[:5]), fit.cost, fit.features, fit.baselines]


def with_errors(fit):
    return [*of_homes(fit), *fit.cov.ravel(), fit.pseudo_r2, fit.rows, str(fit.summary())]


def learning(model, features=X):
    found = [*model.predict(features[:5]), *model.coef_, model.result_.features]
    model.partial_fit(features[:40], Y[:40] + 9).forget(features[50:], Y[50:])
    return [*found, *model.predict(features[:5])]


def noted(thing):
    thing.note = "mine"
    return thing


def table():
    options = ReadOptions(thousands=".", missing=("?",), categorical=("zip",))
    return Table([f"{PLACE}/{name}" for name in (*TABLES, "homes.parquet")], options)


def write_tables(folder):
    for name, text in TABLES.items():
        Path(folder, name).write_text(text)
    pd.DataFrame({"zip": [1204], "rent": [2000.0]}).to_parquet(Path(folder, "homes.parquet"))


def error():
    try:
        ss.RegressionSketch(2).update(1, "z", 1)
    except ss.SketchError as found:
        return found


def losses():
    plain = [ss.L1(), ss.Quantile(0.9), ss.Huber(), ss.Fair(2), ss.L1L2(), ss.Lp(1.5), ss.TopK(3)]
    mixed = [ss.SumMix(0.5), ss.MaxMix(0.5), ss.KSupport(4), ss.BoxNorm(0.1, 1, 20)]
    return [*plain, *mixed, ss.Orlicz(ss.Huber(1)), ss.SymmetricNorm(np.linalg.norm)]


def embeddings():
    names = "Cauchy Count Exponential FastCauchy Gaussian SparseCauchy Stable Sym"
    return [linear(getattr(ss, f"{name}Sketch"), size=16) for name in names.split()]


def followed():
    sketch = ss.RowSketch(ids="id", focus=ss.fit(HOMES, target="y", features=["x", "city"]))
    sketch.insert(HOMES)
    return sketch


def applied(changes):
    sketch = ss.RowSketch(ids="id")
    sketch.apply(changes)
    return sketch.sample()["y"].to_pylist()


# For each name, how to make the thing, and a use of it whose result must stay as it was.
PICKLES = {
    "fit": (lambda: noted(ss.fit(ROWS, ss.Quantile(0.8))), lambda fit: [*of_fit(fit), fit.note]),
    "solved": (lambda: linear(buckets=256).solve(ss.Huber(1)), of_fit),
    "embedded": (
        lambda: linear(ss.CountSketch, size=32).solve(),
        lambda fit: [*of_fit(fit), str(fit.summary())],
    ),
    "summary": (lambda: ss.fit(ROWS, ss.Lp(2)).summary(), lambda s: [s[:16], s._repr_html_()[:9]]),
    "losses": (losses, lambda found: [*(loss(Y) for loss in found), found == losses()]),
    "sketch": (lambda: linear(buckets=64), lambda sketch: [sketch == linear(buckets=64)]),
    "sampler": (lambda: linear(ss.L1Sampler, buckets=256), lambda s: [s.extract().rows.sum()]),
    "embeddings": (embeddings, lambda found: [each.matrix.sum() for each in found]),
    "coreset": (lambda: linear(buckets=256).coreset(), lambda c: [*c.weights @ c.rows, len(c)]),
    "hyperplane": (
        lambda: linear(buckets=256).best_fit_hyperplane(),
        lambda plane: [*plane.normal, plane.offset, plane.cost, plane.exact, plane.columns],
    ),
    "unfitted": (lambda: SketchRegressor(ss.Lp(2), seed=4), lambda m: learning(m.fit(X, Y))),
    "estimator": (lambda: noted(SketchRegressor().fit(X, Y)), lambda m: [*learning(m), m.note]),
    "partial": (lambda: SketchRegressor(ss.Lp(2), buckets=256).partial_fit(X, Y), learning),
    "of_frame": (lambda: SketchRegressor().fit(FRAME, Y), lambda model: learning(model, FRAME)),
    "options": (
        lambda: ReadOptions(decimal=",", missing=("-",)),
        lambda options: [options == ReadOptions(decimal=",", missing=("-",))],
    ),
    "table": (
        table,
        lambda found: [b.values[:, -1].tolist() for b in found.blocks(["zip", "rent"])],
    ),
    "error": (error, lambda found: [isinstance(found, ValueError), str(found)[:18]]),
}
# For each fit file, the arguments of the command that prints it.
FITS = {
    "median": "--target y --features x,city",
    "several": "--target y --features x,city --quantile 0.1,0.9 --no-intercept",
}
if hasattr(ss, "RowSketch"):
    MODEL = {"target": "y", "features": ["x", "city"]}
    EVENTS = [{"op": "c", "after": {"id": k, "y": k / 2}, "source": {"table": "t"}} for k in (1, 2)]
    PICKLES |= {
        "clustered": (lambda: ss.fit(HOMES, cluster=K % 15, **MODEL), with_errors),
        "penalised": (lambda: ss.fit(HOMES, penalty=ss.Lasso(1), **MODEL), of_homes),
        "formula": (lambda: ss.fit(HOMES, formula=FORMULA), with_errors),
        "penalties": (lambda: [ss.Lasso(2), ss.Ridge(3)], lambda found: [p(X[5]) for p in found]),
        "rows": (followed, lambda sketch: of_homes(sketch.solve())),
        "changes": (lambda: ss.read_changes(EVENTS), applied),
        "of_text": (
            lambda: SketchRegressor(alpha=0.01).fit(HOMES[["x", "city"]], Y),
            lambda model: learning(model, HOMES[["x", "city"]]),
        ),
    }
    FITS["clustered"] = "--target y --features x,city --loss huber --cluster id"
if hasattr(ss, "Tukey"):
    PICKLES |= {
        "tukey": (
            lambda: ss.fit(HOMES, ss.Tukey(), **MODEL),
            lambda fit: [*with_errors(fit), fit.scale, *fit.robustness_weights(HOMES[:5])],
        ),
        "absorbed": (
            lambda: ss.fit(HOMES, target="y", features="x", absorb="city", errors="bootstrap"),
            lambda fit: [*of_homes(fit), *fit.stderr, *fit.effects["city"].values()],
        ),
        "joint": (lambda: ss.fit(HOMES, **MODEL).wald_test("city"), lambda test: [test.pvalue]),
        "exact_rows": (lambda: linear(buckets=64, exact_rows=100), lambda s: of_fit(s.solve())),
    }


def command(*words):
    return subprocess.check_output([sys.executable, "-m", "streamsketch", *words], text=True)


def predicted(fit_file, homes_file):
    rows = json.loads(command("predict", fit_file, homes_file, "--json"))
    return [value for row in rows[:5] for value in row.values()]


def record(folder):
    import tempfile
    import warnings

    warnings.simplefilter("ignore")
    folder.mkdir()
    os.mkdir(PLACE)
    write_tables(PLACE)
    answers = {}
    for name, (make, use) in PICKLES.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(make()))
        answers[f"{name}.pickle"] = use(make())
    for name in (*TABLES, "homes.parquet"):
        os.remove(f"{PLACE}/{name}")
    os.rmdir(PLACE)
    with tempfile.TemporaryDirectory() as scratch:
        HOMES.to_csv(homes := f"{scratch}/homes.csv", index=False)
        for name, words in FITS.items():
            path = folder / f"{name}.fit.json"
            path.write_text(command("fit", homes, "--json", *words.split()))
            answers[path.name] = predicted(str(path), homes)
    lines = (
        f"{json.dumps(k)}: {json.dumps(v, default=lambda x: x.item())}" for k, v in answers.items()
    )
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
