"""Fits that read the data more than once."""

from collections.abc import Iterable, Mapping
from typing import Any, Never, TypedDict, Unpack, overload

from streamsketch.data import cores
from streamsketch.data.choosing import (
    Choice,
)
from streamsketch.data.names import Column, Columns
from streamsketch.data.opening import open_source
from streamsketch.data.tables import is_frame
from streamsketch.errors import SketchTypeError
from streamsketch.models import Fit, Loss, Penalty, routes
from streamsketch.models.spec import DEFAULT_LOSS, Errors, ModelSpec, WeightType
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import SURVEY_ROWS
from streamsketch.multipass.plan import Effort, Plan
from streamsketch.parallel.runner import over_pieces


class _Options(TypedDict, total=False):
    target: Column
    features: Columns
    formula: str | None
    intercept: bool
    weights: Any
    weight_type: WeightType
    cluster: Any
    errors: Errors
    draws: int | None
    absorb: Columns
    penalty: Penalty | None
    method: str
    size: int | None
    passes: int | None
    conditioner: Any
    seed: int
    threads: int | None
    dropna: bool
    categorical: Columns
    numeric: Columns
    exclude: Columns
    baselines: Mapping[str, Any] | None


@overload
def fit(source: Any, loss: Loss = ..., **options: Unpack[_Options]) -> Fit: ...
@overload
def fit(source: Any, loss: Iterable[Loss], **options: Unpack[_Options]) -> list[Fit]: ...
def fit(
    source: Any,
    loss: Loss | Iterable[Loss] = DEFAULT_LOSS,
    *,
    target: Column = -1,
    features: Columns = None,
    formula: str | None = None,
    intercept: bool = True,
    weights: Any = None,
    weight_type: WeightType = "frequency",
    cluster: Any = None,
    errors: Errors = "sandwich",
    draws: int | None = None,
    absorb: Columns = (),
    penalty: Penalty | None = None,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    conditioner: Any = None,
    seed: int = 0,
    threads: int | None = None,
    dropna: bool = False,
    categorical: Columns = (),
    numeric: Columns = (),
    exclude: Columns = (),
    baselines: Mapping[str, Any] | None = None,
    **others: Never,
) -> Fit | list[Fit]:
    """Return the `Fit` of data that can be read again, or a list of them for a list of losses.

    Memory does not grow with the rows. ``fit.exact`` says that the fit was verified to be the
    optimum of all of them, and ``fit.passes`` how often they were read.

    >>> import numpy as np
    >>> x = np.arange(50_000.0)
    >>> table = np.column_stack([x, np.where(x % 10 == 3, 1e9, 2 * x + 1)])
    >>> found = fit(table)
    >>> round(found.intercept, 6), found.coef.round(9).tolist(), found.exact
    (1.0, [2.0], True)

    Args:
        source: an array, a sparse matrix or a data frame; paths of files or folders; a lazy frame,
            a dataset, a query's result or a Dask collection; or a function that returns a fresh
            iterator of blocks. One that can be read only once is held if it has at most
            20,000 rows, or `size` if that is given.
        loss: several losses share their passes.
        target: a name or an index; by default the last column other than the weights.
        features: by default all the other columns. A text column stands for its levels.
        formula: in place of `target` and `features`, as in ``"np.log(y) ~ bs(x, df=4) + city"``.
            The syntax is formulaic's. It is run as code, and takes a pass to fix its knots.
        intercept: whether to fit a constant term.
        weights: a column's name or index, or an array if the source is in memory.
        weight_type: for the errors, ``"frequency"`` if a weight of k is k copies of a row, or
            ``"sampling"`` if each row is one observation, so that the weights' scale is of no
            account.
        cluster: a column or an array, whose equal values mark rows that may be dependent. The
            errors then allow for that, which takes one more pass.
        errors: ``"sandwich"``, or ``"bootstrap"``, which draws the rows or the clusters again and
            takes one more pass.
        draws: the number of the bootstrap's (200).
        absorb: columns whose levels each get an effect, in `Fit.effects` and not among the
            coefficients. One may have a million levels. The rows are then held in memory,
            or on the machines of Spark or Dask if they are more than 300,000 and `size`.
        penalty: a `Lasso` or a `Ridge` on the coefficients. The fit then has no errors.
        method: ``"exact"`` (after Portnoy and Koenker, 1997), or ``"sample"``, which solves on
            rows drawn by importance (Clarkson et al., 2013; Woodruff and Zhang, 2013).
        size: about how many rows a pass may keep. By default an exact fit keeps what it needs, up
            to 32 MB, and a sample has 10,000.
        passes: for ``"exact"``, the most to make; for ``"sample"``, how many (2).
        conditioner: for ``"sample"``, how importance is measured: ``"lewis"`` (the default),
            ``"rounding"``, ``"none"``, ``"uniform"``, or an embedding or its class.
        seed: decides which rows are sampled, and the draws of a bootstrap.
        threads: how many share a pass, which never changes the result. By default there is one
            for each core, up to 8 or ``OMP_NUM_THREADS``, and just one in a worker process.
        dropna: skip and count the rows with a missing value in a used column, as files always do.
        categorical: columns to read as categories, although they hold numbers or dates.
        numeric: columns to read as numbers, although they hold text; dates and times become days
            since 1970, and durations seconds.
        exclude: columns that are no features.
        baselines: for a category, the level that gets no coefficient; by default the first.
        **others: refused, with the reason.

    Returns:
        A `Fit` for a loss, and a list of them for a list.

    Raises:
        SketchError: if an argument or a row cannot be used, or the source changes between passes.
    """
    effort = Effort.of(method, size, passes, seed, conditioner)
    if isinstance(source, str) and is_frame(loss):
        raise SketchTypeError("the data comes first, as in fit(frame, formula='y ~ x')")
    spec = ModelSpec.of(
        routes.PASSES,
        loss,
        target,
        features=features,
        formula=formula,
        intercept=intercept,
        penalty=penalty,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        errors=errors,
        draws=draws,
        absorb=absorb,
        dropna=dropna,
        categorical=categorical,
        numeric=numeric,
        exclude=exclude,
        baselines=baselines,
        **others,
    )
    is_one_pass = method == "sample" and passes == 1 and cluster is None and errors == "sandwich"
    with cores.using(threads), open_source(source, ids=_maybe_in_index(spec)) as opened:
        spec, choice = spec.on(opened, over_pieces=over_pieces)
        if spec.absorb:
            from streamsketch.api.absorbing import absorbed_fits

            return spec.as_asked(absorbed_fits(choice, spec, effort))
        most_held = None if is_one_pass else size or SURVEY_ROWS
        return spec.as_asked(Plan(passes_over(choice, spec, most_held), effort).fits())


def _maybe_in_index(spec: ModelSpec) -> list[str]:
    """The columns that a frame may have as its index."""
    return [name for name in (*spec.absorb, spec.cluster) if isinstance(name, str)]


def passes_over(choice: Choice, spec: ModelSpec, most_held: int | None) -> Passes:
    """Return the passes over a source. One that cannot be read again is held, if it is small.

    `most_held` is the most rows to hold, or None if one pass will do.
    """
    scan = choice.scan
    if most_held is not None and not scan.rereadable and not scan.look_ahead(most_held):
        raise SketchTypeError(
            f"{scan.source} can be read only once, and has over {most_held:,} rows, but an exact "
            "fit reads it again; "
            + (
                "save the pipe to a file first"
                if scan.source.in_files
                else "pass a function that returns a fresh iterator, reader or cursor each time "
                "it is called, or make one pass with ss.sketch(source).solve()"
            )
        )
    return Passes(choice, spec, over_pieces)
