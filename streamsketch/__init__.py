"""Robust regression on data that is too large to keep, keeps changing, and lives on many machines.

Names are imported on first use, so that ``import streamsketch`` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamsketch import moved
from streamsketch.errors import SketchError, SketchWarning

if TYPE_CHECKING:  # what __getattr__ gives, for type checkers and editors
    from streamsketch.api.fitting import fit as fit
    from streamsketch.api.scores import leverage_scores as leverage_scores
    from streamsketch.api.scores import well_conditioned_basis as well_conditioned_basis
    from streamsketch.api.sketching import sketch as sketch
    from streamsketch.changes import read_changes as read_changes
    from streamsketch.models import *  # noqa: F403
    from streamsketch.models.fit_files import load_fit as load_fit
    from streamsketch.models.several import plot as plot
    from streamsketch.models.several import predict_quantiles as predict_quantiles
    from streamsketch.sketches.embeddings import *  # noqa: F403
    from streamsketch.sketches.linear.coreset import Coreset as Coreset
    from streamsketch.sketches.linear.regression import RegressionSketch as RegressionSketch
    from streamsketch.sketches.linear.sampler import L1Sampler as L1Sampler
    from streamsketch.sketches.loading import from_bytes as from_bytes
    from streamsketch.sketches.loading import load as load
    from streamsketch.sketches.rows.sketch import RowSketch as RowSketch

__version__ = "0.2.0"

__all__ = ["SketchError", "SketchWarning"]
__all__ += sorted(name for names in moved.PUBLIC.values() for name in names.split())


def __getattr__(name: str) -> Any:
    if name in ("parallel", "readers", "sklearn"):
        return import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = moved.find(name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
