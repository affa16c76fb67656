"""Well-conditioned bases and leverage scores, for users who sample or inspect rows themselves."""

from typing import Any

import numpy as np

from streamsketch.api.fitting import passes_over
from streamsketch.data.arrays import real_number, whole_number
from streamsketch.data.choosing import Request
from streamsketch.data.names import Columns
from streamsketch.data.opening import open_source
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.chance import stream
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.conditioning import checked_conditioner, conditioning
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import SURVEY_ROWS, surveyed
from streamsketch.multipass.sampling import HIGHEST_POWER, Draw, RowImportance
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.lewis import Geometry, lewis_geometry

_BASIS = 40


def well_conditioned_basis(
    source: Any, p: float = 1, *, columns: Columns = None, conditioner: Any = None, seed: int = 0
) -> Floats:
    """Return R, of shape (columns, rank), such that A @ R is well conditioned in ℓp.

    A is the source's `columns`, by default all; no constant is added. By default R is the Lewis
    basis of a sample, found in two passes: over all z, the ratio of the ℓp norm of A·R·z to the ℓ2
    norm of z varies by about rank^|1/2 - 1/p| (Cohen and Peng, 2015). With ``"rounding"`` or an
    embedding as `conditioner` it takes one pass, as in Clarkson et al. (2013).

    Args:
        source: any data that can be read again, as `streamsketch.fit` takes it.
        p: the power of the norm, from 1 to 8.
        columns: the columns of the matrix, by default all.
        conditioner: ``"lewis"`` (the default), ``"rounding"``, or an embedding or its class.
        seed: decides which rows are sampled.

    Returns:
        The matrix R.

    Raises:
        SketchError: if an argument or a row cannot be used, or the source changes between passes.

    >>> well_conditioned_basis([[1, 2, 3], [2, 4, 0], [3, 6, 1]]).shape
    (3, 2)
    """
    with open_source(source) as opened:
        return _score(opened, p, columns, conditioner, seed)[1].geometry.transform


def leverage_scores(
    source: Any, p: float = 1, *, columns: Columns = None, conditioner: Any = None, seed: int = 0
) -> Floats:
    """Return each row's ℓp leverage score, scaled so that they add up to the rank.

    By default they are ℓp Lewis weights, which for p = 2 are the diagonal of the hat matrix; they
    are estimates if there are more than 20,000 rows. With another `conditioner` they are the p-th
    powers of the rows' ℓp norms in its `well_conditioned_basis`.

    Args:
        source: any data that can be read again, as `streamsketch.fit` takes it.
        p: the power of the norm, from 1 to 8.
        columns: the columns of the matrix, by default all.
        conditioner: ``"lewis"`` (the default), ``"rounding"``, or an embedding or its class.
        seed: decides which rows are sampled.

    Returns:
        One score for each row, in the source's order.

    Raises:
        SketchError: if an argument or a row cannot be used, or the source changes between passes.

    >>> leverage_scores([[1, 0], [1, 0], [1, 0], [1, 0], [0, 5]]).round(3).tolist()
    [0.25, 0.25, 0.25, 0.25, 1.0]
    """
    with open_source(source) as opened:
        passes, score = _score(opened, p, columns, conditioner, seed)
        (listing,) = passes.run(_Listing(score))
    scores = np.concatenate(listing.parts)
    return scores * (score.geometry.transform.shape[1] / (scores.sum() or 1))


class _Listing:
    def __init__(self, score: RowImportance) -> None:
        self._score = score
        self.parts: list[Floats] = []

    def add(self, batch: Batch) -> None:
        self.parts.append(self._score.of(batch.values))

    def merge(self, other: "_Listing") -> None:
        self.parts += other.parts


def _score(
    source: Any, p: Any, columns: Any, conditioner: Any, seed: Any
) -> tuple[Passes, RowImportance]:
    if isinstance(p, bool) or not 1 <= (p := real_number(p, "p")) <= HIGHEST_POWER:
        raise SketchValueError(f"p must be from 1 to {HIGHEST_POWER:g}, not {p!r}")
    seed = whole_number(seed, "seed", 0, 2**64 - 1)
    extra = conditioning(checked_conditioner(conditioner, ("lewis", "rounding")), False, p, seed)
    opened = passes_over(
        Request(features=columns).choose(source), ModelSpec(intercept=False), SURVEY_ROWS
    )
    pilot, found = surveyed(opened, SURVEY_ROWS, seed, *([extra] if extra else []))
    if found:
        return opened, RowImportance(Geometry.of(found[0].transform(opened.chosen), False), p, p)
    rows = pilot.rows
    if not pilot.complete:
        rough = RowImportance(
            lewis_geometry(rows.columns(False, True), rows.weights, False, p), 2, p
        )
        rows = opened.run(Draw(stream(seed, _BASIS), SURVEY_ROWS, rough, guarded=True))[0].rows()
    geometry = lewis_geometry(rows.columns(False, True), rows.weights, False, p, slack=1.0001)
    return opened, RowImportance(geometry, 2, p)
