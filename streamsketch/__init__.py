"""Robust regression on data that is too large to keep, keeps changing, and lives on many machines.

Names are imported on first use, so that ``import streamsketch`` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamsketch.errors import SketchError, SketchWarning

if TYPE_CHECKING:  # what __getattr__ gives, for type checkers and editors
    from streamsketch.api.fitting import fit as fit
    from streamsketch.api.scores import leverage_scores as leverage_scores
    from streamsketch.api.scores import well_conditioned_basis as well_conditioned_basis
    from streamsketch.api.sketching import sketch as sketch
    from streamsketch.changes import read_changes as read_changes
    from streamsketch.models import *  # noqa: F403
    from streamsketch.models.records import load_fit as load_fit
    from streamsketch.models.several import plot as plot
    from streamsketch.models.several import predict_quantiles as predict_quantiles
    from streamsketch.sketches.embeddings import *  # noqa: F403
    from streamsketch.sketches.leveled.coreset import Coreset as Coreset
    from streamsketch.sketches.loading import from_bytes as from_bytes
    from streamsketch.sketches.loading import load as load
    from streamsketch.sketches.regression import RegressionSketch as RegressionSketch
    from streamsketch.sketches.rows.sketch import RowSketch as RowSketch
    from streamsketch.sketches.sampler import L1Sampler as L1Sampler

__version__ = "0.2.0"

_HOMES = {
    "api.fitting": "fit",
    "api.scores": "leverage_scores well_conditioned_basis",
    "api.sketching": "sketch",
    "changes": "read_changes",
    "models.records": "load_fit",
    "models.several": "plot predict_quantiles",
    "sketches.loading": "from_bytes load",
    "sketches.leveled.coreset": "Coreset",
    "sketches.embeddings": (
        "CauchySketch CountSketch ExponentialSketch FastCauchySketch GaussianSketch "
        "SparseCauchySketch StableSketch SymSketch"
    ),
    "sketches.regression": "RegressionSketch",
    "sketches.rows.sketch": "RowSketch",
    "sketches.sampler": "L1Sampler",
    "models": (
        "BoxNorm Fair Fit Huber KSupport L1 L1L2 Lasso Lp MaxMix Orlicz Quantile Ridge SumMix "
        "SymmetricNorm TopK"
    ),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = ["SketchError", "SketchWarning"]
__all__ += sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in ("parallel", "readers", "sklearn"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
