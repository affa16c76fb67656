"""Robust regression on data that is too large to keep, keeps changing, and lives on many machines.

Names are imported on first use, so that ``import streamsketch`` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamsketch import moved
from streamsketch.errors import SketchError as SketchError
from streamsketch.errors import SketchWarning as SketchWarning

__version__ = "0.3.0"

if TYPE_CHECKING:  # for type checkers and editors, which must not see the `__getattr__` below
    from streamsketch import parallel as parallel
    from streamsketch import readers as readers
    from streamsketch import sklearn as sklearn
    from streamsketch.api.fitting import fit as fit
    from streamsketch.api.following import follow as follow
    from streamsketch.api.scores import leverage_scores as leverage_scores
    from streamsketch.api.scores import well_conditioned_basis as well_conditioned_basis
    from streamsketch.api.sketching import sketch as sketch
    from streamsketch.changes import read_changes as read_changes
    from streamsketch.models import L1 as L1
    from streamsketch.models import L1L2 as L1L2
    from streamsketch.models import BoxNorm as BoxNorm
    from streamsketch.models import Fair as Fair
    from streamsketch.models import Fit as Fit
    from streamsketch.models import Huber as Huber
    from streamsketch.models import KSupport as KSupport
    from streamsketch.models import Lasso as Lasso
    from streamsketch.models import Loss as Loss
    from streamsketch.models import Lp as Lp
    from streamsketch.models import MaxMix as MaxMix
    from streamsketch.models import Orlicz as Orlicz
    from streamsketch.models import Quantile as Quantile
    from streamsketch.models import Ridge as Ridge
    from streamsketch.models import SumMix as SumMix
    from streamsketch.models import SymmetricNorm as SymmetricNorm
    from streamsketch.models import TopK as TopK
    from streamsketch.models import Tukey as Tukey
    from streamsketch.models.fit_files import load_fit as load_fit
    from streamsketch.models.several import compare_quantiles as compare_quantiles
    from streamsketch.models.several import plot as plot
    from streamsketch.models.several import predict_quantiles as predict_quantiles
    from streamsketch.sketches.embeddings import CauchySketch as CauchySketch
    from streamsketch.sketches.embeddings import CountSketch as CountSketch
    from streamsketch.sketches.embeddings import ExponentialSketch as ExponentialSketch
    from streamsketch.sketches.embeddings import FastCauchySketch as FastCauchySketch
    from streamsketch.sketches.embeddings import GaussianSketch as GaussianSketch
    from streamsketch.sketches.embeddings import SparseCauchySketch as SparseCauchySketch
    from streamsketch.sketches.embeddings import StableSketch as StableSketch
    from streamsketch.sketches.embeddings import SymSketch as SymSketch
    from streamsketch.sketches.linear.coreset import Coreset as Coreset
    from streamsketch.sketches.linear.regression import RegressionSketch as RegressionSketch
    from streamsketch.sketches.linear.sampler import L1Sampler as L1Sampler
    from streamsketch.sketches.loading import from_bytes as from_bytes
    from streamsketch.sketches.loading import load as load
    from streamsketch.sketches.rows.sketch import RowSketch as RowSketch
else:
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
