"""Where the names that other programs know are now: the public ones, and those in old pickles.

Releases up to 0.2.0 pickled objects by the modules of their classes. Such a module may be moved or
deleted, and a stand-in then serves its names. One that stays must keep the names listed for it.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

# What the package itself offers.
PUBLIC = {
    "api.fitting": "fit",
    "api.following": "follow",
    "api.scores": "leverage_scores well_conditioned_basis",
    "api.sketching": "sketch",
    "changes": "read_changes",
    "models.fit_files": "load_fit",
    "models.several": "compare_quantiles plot predict_quantiles",
    "sketches.loading": "from_bytes load",
    "sketches.linear.coreset": "Coreset",
    "sketches.embeddings": (
        "CauchySketch CountSketch ExponentialSketch FastCauchySketch GaussianSketch "
        "SparseCauchySketch StableSketch SymSketch"
    ),
    "sketches.linear.regression": "RegressionSketch",
    "sketches.rows.sketch": "RowSketch",
    "sketches.linear.sampler": "L1Sampler",
    "models": (
        "BoxNorm Fair Fit Huber KSupport L1 L1L2 Lasso Loss Lp MaxMix Orlicz Quantile Ridge "
        "SumMix SymmetricNorm TopK Tukey"
    ),
}
# The other classes whose objects a user may get hold of.
_RETURNED = {
    "changes": "Changes",
    "data.options": "ReadOptions",
    "errors": "SketchError SketchTypeError SketchValueError SketchWarning",
    "models.fit": "SketchedFit",
    "models.fit_record": "NamedLoss",
    "models.inference.joint": "JointTest",
    "models.summary": "Summary",
    "readers": "Table",
    "sketches.linear.hyperplane": "Hyperplane",
    "sklearn": "SketchRegressor",
}
HOMES = {n: home for each in (PUBLIC, _RETURNED) for home in each for n in each[home].split()}

# What the pickles of 0.1.0 and 0.2.0 name. A name that is not in `HOMES` is loaded as a `Relic`.
FORMER = {
    # Both releases.
    "errors": "Place SketchError SketchTypeError SketchValueError SketchWarning",
    "sketches.embeddings.cauchy": "CauchySketch",
    "sketches.embeddings.countsketch": "CountSketch",
    "sketches.embeddings.exponential": "ExponentialSketch",
    "sketches.embeddings.fast_cauchy": "FastCauchySketch",
    "sketches.embeddings.gaussian": "GaussianSketch",
    "sketches.embeddings.sparse_cauchy": "SparseCauchySketch",
    "sketches.embeddings.stable": "StableSketch",
    "sketches.embeddings.symmetric": "SymSketch",
    "sketches.regression": "RegressionSketch",
    "sketches.sampler": "L1Sampler",
    # 0.1.0.
    "readers.blocks": "Skipped",
    "readers.cells": "Style",
    "readers.delimited": "Delimited",
    "readers.jsonlines": "JsonLines",
    "readers.options": "ReadOptions",
    "readers.parquet": "Parquet",
    "readers.profiles": "Profile",
    "readers.streams": "Stream",
    "readers.table": "Table _Part",
    "sketches.coreset": "Coreset",
    "sketches.embeddings.fitting": "SketchedFit",
    "sketches.hyperplane": "Hyperplane",
    "solvers": "",
    "solvers.custom": "Orlicz SymmetricNorm",
    "solvers.fit": "Fit",
    "solvers.loss": "L1 Quantile",
    "solvers.norms": "BoxNorm KSupport MaxMix SumMix TopK",
    "solvers.sample": "Sample",
    "solvers.smooth": "Fair Huber L1L2 Lp",
    "solvers.solution": "Solution",
    "solvers.summary": "Summary",
    "solvers.uncertainty": "Uncertainty",
    # 0.2.0.
    "data.cells": "Style",
    "data.changes": "",
    "data.changes.stream": "Changes",
    "data.files.bytes": "Bytes",
    "data.files.delimited": "Delimited",
    "data.files.dialect": "Dialect",
    "data.files.folders": "Entry",
    "data.files.jsonlines": "JsonLines",
    "data.files.parquet": "Parquet",
    "data.files.profiles": "Profile",
    "data.files.table": "_Part",
    "data.formula.factors": "Factor",
    "data.formula.transform": "Coding Product Transform",
    "data.options": "ReadOptions",
    "data.schema": "Schema Term",
    "data.source": "DeclaredLevels",
    "data.tally": "Skipped",
    "models.custom": "Orlicz SymmetricNorm",
    "models.fit": "Fit",
    "models.loss": "L1 Quantile",
    "models.norms": "BoxNorm KSupport MaxMix SumMix TopK",
    "models.penalties": "Lasso Ridge",
    "models.records": "NamedLoss",
    "models.sample": "Sample",
    "models.smooth": "Fair Huber L1L2 Lp",
    "models.solution": "Solution",
    "models.summary": "Summary",
    "models.uncertainty": "Uncertainty",
    "sketches.embeddings.solving": "SketchedFit",
    "sketches.leveled": "",
    "sketches.leveled.coreset": "Coreset",
    "sketches.leveled.hyperplane": "Hyperplane",
    "sketches.rows.sketch": "RowSketch",
}
_PREFIX = f"{__package__}."


def find(name: str) -> Any:
    """The function or class that has a name in `HOMES`."""
    return getattr(import_module(_PREFIX + HOMES[name]), name)


class Relic:
    """An inner object of an old pickle: only its attributes, or the items of a named tuple."""

    _items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> Self:
        relic = super().__new__(cls)
        relic._items = items
        return relic

    def __getitem__(self, index: int) -> Any:
        return self._items[index]


class _StandIns:
    """Finds and loads the former modules. It comes last, so a module that exists is preferred."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_former = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in FORMER
        return ModuleSpec(name, self, is_package=True) if is_former else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name in FORMER[module.__name__.removeprefix(_PREFIX)].split():
            setattr(module, name, find(name) if name in HOMES else Relic)


sys.meta_path.append(_StandIns())
