"""Wald tests of several coefficients at once, within a fit or across quantiles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.names import as_list, listed, unknown_column
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models.findings import Findings
from streamsketch.pickles import Recorded

_SINGULAR = 1e-7  # the ratio of two standard deviations, of combinations of standardised terms


@dataclass(frozen=True)
class JointTest(Recorded):
    """The result of a test that several quantities are all zero.

    Attributes:
        statistic: the F statistic, which is Wald's over `df`.
        df: the number of those quantities.
        pvalue: the chance of a larger statistic if they are all zero.
    """

    statistic: float
    df: int
    pvalue: float


def wald_test(fit: Findings, names: Any) -> JointTest:
    places = sorted({j for name in as_list(names, "names") for j in _places(fit, name)})
    places = _estimable([fit], places)
    return _tested(fit.values[places], fit.root()[places], fit.degrees)


def _places(fit: Findings, name: Any) -> list[int]:
    """A term's own place; or those of a category's levels, or of a formula's term."""
    design, terms = fit.design, fit.design.terms
    if not isinstance(name, str):
        raise SketchTypeError(f"a coefficient is tested by its name, not by {name!r}")
    if name in design.effects:
        raise SketchValueError("is absorbed, so its effects have no errors to test", column=name)
    if name in terms:
        return [len(terms) - 1 - terms[::-1].index(name)]
    found = [design.intercept + j for j in design.inputs.groups.get(name, ())]
    if design.formula:
        bare = [re.sub(r"\[[^\[\]]*\](?=:|$)", "", term) for term in terms]
        found = [j for j, term in enumerate(bare) if term in (name, f"C({name})")]
    if not found:
        raise unknown_column([*design.inputs.groups, *terms], name)
    return found


def _estimable(fits: Sequence[Findings], places: list[int]) -> list[int]:
    """Those that are not redundant. It warns of any that is flagged."""
    errors, terms = [fit.errors() for fit in fits], fits[0].design.terms
    places = [j for j in places if not any(np.isnan(each.stderr[j]) for each in errors)]
    if not places:
        raise SketchValueError("there is no coefficient with an error to test")
    if flagged := [terms[j] for j in places if any(each.flagged[j] for each in errors)]:
        warn(f"the test is not to be relied on, since the summary flags {listed(flagged)}")
    return places


def same_slopes(fits: Sequence[Findings]) -> JointTest:
    """The test of Koenker and Bassett (1982), for distinct quantiles of one model."""
    first, errors = fits[0], [fit.errors() for fit in fits]
    if len({(e.clusters, e.draws, e.seed) for e in errors}) > 1:
        raise SketchValueError("the fits must have the same kind of errors, and the same seed")
    if first.exact and not all(np.isclose(fit.rows, first.rows) for fit in fits if fit.exact):
        raise SketchValueError("the fits must be of the same rows")
    slopes = _estimable(fits, list(range(first.design.intercept, len(first.design.terms))))
    if not (errors[0].clusters or errors[0].draws):
        roots = _joint_roots(fits)
    elif any(each.joint is None for each in errors):
        raise SketchValueError("a saved fit lacks the draws or clusters that this takes; fit again")
    else:
        roots = [each.joint.T for each in errors]  # type: ignore[union-attr]
    values = [fit.values[slopes] - first.values[slopes] for fit in fits[1:]]
    root = np.vstack([each[slopes] - roots[0][slopes] for each in roots[1:]])
    return _tested(np.concatenate(values), root, first.degrees)


def _joint_roots(fits: Sequence[Findings]) -> list[Floats]:
    """Roots R of the covariances such that that of two fits is ``R @ other.T``.

    A row's signs at two quantiles have a known correlation. In coordinates where the mean of the
    covariances is the identity, the symmetric root of each is how its fit responds to those signs.
    """
    roots = [np.nan_to_num(fit.root()) for fit in fits]
    units = np.linalg.norm(np.hstack(roots), axis=1)[:, None]
    roots = [root / np.where(units > 0, units, 1) for root in roots]
    axes, sizes, _ = np.linalg.svd(np.hstack(roots), full_matrices=False)
    axes, sizes = axes[:, sizes > 1e-14 * sizes[0]], sizes[sizes > 1e-14 * sizes[0]]
    taus = np.array([fit.loss.quantile for fit in fits])
    shared = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    signs = np.linalg.cholesky(shared) / np.sqrt(np.diag(shared))[:, None]
    found = []
    for root, own in zip(roots, signs, strict=True):
        turn, stretch, _ = np.linalg.svd((axes / sizes).T @ root, full_matrices=False)
        found.append(np.kron(own, units * (axes * sizes) @ (turn * stretch) @ turn.T))
    return found


def _tested(values: Floats, root: Floats, degrees: int | None) -> JointTest:
    """With few clusters or draws the covariance is noisy, which Hotelling's T² allows for."""
    from scipy.special import chdtrc, fdtrc

    count, units = len(values), np.linalg.norm(root, axis=1)
    if degrees is not None and degrees < count:
        cause = f"the clusters or draws are too few to test {count} things at once"
        raise SketchValueError(cause)
    if not (units > 0).all():
        raise SketchValueError("an error is 0 or unknown, so there is nothing to test by")
    axes, sizes, _ = np.linalg.svd(root / units[:, None], full_matrices=False)
    if len(sizes) < count or sizes[-1] < _SINGULAR * sizes[0]:
        raise SketchValueError("the errors of these coefficients do not tell them apart")
    wald = float(np.sum((axes.T @ (values / units) / sizes) ** 2))
    if degrees is None:
        return JointTest(wald / count, count, float(chdtrc(count, wald)))
    left = degrees - count + 1
    return JointTest(wald / count, count, float(fdtrc(count, left, wald / count * left / degrees)))
