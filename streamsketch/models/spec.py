"""What a caller asks to have fitted. Every route has its options checked here, and nowhere else."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.data.choosing import Choice, Request, column_set, term_positions, true_or_false
from streamsketch.data.limits import check_coefficients
from streamsketch.data.names import Column, as_list, column_index
from streamsketch.data.opening import ONE_TABLE
from streamsketch.data.schema import Schema, Term
from streamsketch.data.source import Source
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.models.design import Design, choose_terms, without_baselines
from streamsketch.models.inference.uncertainty import unsound
from streamsketch.models.losses.loss import L1, Loss, checked_loss
from streamsketch.models.losses.penalties import Penalty, checked_penalty
from streamsketch.models.routes import Route

if TYPE_CHECKING:
    from streamsketch.data.formula import Transform

WeightType = Literal["frequency", "sampling"]
Errors = Literal["sandwich", "bootstrap"]
_LEAST_DRAWS = 10
DEFAULT_LOSS = L1()  # this very object stands for a loss that was left out


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The options of a model, as `streamsketch.fit` describes them. `of` makes it from a call.

    Attributes:
        is_list: whether the caller gets a list of fits.
        given: the fields that the caller has set. `filled` may set the others.
        transform: the formula, once a source has fixed its knots and levels.
    """

    losses: tuple[Loss, ...] = (DEFAULT_LOSS,)
    targets: tuple[Column, ...] = (-1,)
    features: tuple[Column, ...] | None = None
    formula: str | None = None
    intercept: bool = True
    penalty: Penalty | None = None
    weights: Any = None
    weight_type: WeightType = "frequency"
    cluster: Any = None
    errors: Errors = "sandwich"
    draws: int = 200
    absorb: tuple[Column, ...] = ()
    where: Any = None
    by: tuple[Column, ...] | None = None
    dropna: bool = False
    categorical: tuple[Column, ...] = ()
    numeric: tuple[Column, ...] = ()
    exclude: tuple[Column, ...] = ()
    baselines: Mapping[Any, Any] = field(default_factory=dict)
    is_list: bool = False
    given: frozenset[str] = frozenset()
    transform: "Transform | None" = None

    @classmethod
    def of(
        cls, route: Route, loss: Any = DEFAULT_LOSS, target: Any = -1, **options: Any
    ) -> "ModelSpec":
        """Check the arguments of a call. One that has its usual default counts as left out.

        Raises:
            SketchError: if the route refuses an option, or its value cannot be used.
        """
        found: dict[str, Any] = {}
        if loss is not DEFAULT_LOSS:
            route.check("loss", loss)
            found["losses"] = _losses(loss)
        if not _is_last(target):
            found["targets"] = _targets(target, route)
        for name, value in options.items():
            route.check(name, value)
            if name not in route.refusals:
                value = _CHECKS[name](value, name) if name in _CHECKS else value
                found |= {} if _is_unset(name, value) else {name: value}
        found["penalty"] = checked_penalty(found.get("penalty"), found.get("losses", cls.losses))
        spec = cls(**found, is_list=_is_list(loss) or _is_list(target), given=frozenset(found))
        spec._check_together()
        return spec

    def _check_together(self) -> None:
        if self.formula is not None and self.given & {"targets", "features"}:
            cause = "a formula names the target and the features"
            raise SketchValueError(cause, advice="leave out {target} and {features}")
        if "draws" in self.given and self.errors != "bootstrap":
            raise SketchValueError("only a bootstrap has draws", advice="pass {errors:'bootstrap'}")
        for loss in self.losses:
            if (why := unsound(loss, self.penalty, exact=True)) and self.cluster is not None:
                cause = f"there are no errors to cluster: {why}"
                raise SketchValueError(cause, advice="leave out {cluster}")
            if why and self.errors == "bootstrap":
                raise SketchValueError(
                    f"there are no errors to draw: {why}", advice="leave out {errors}"
                )
            if self.absorb and (self.penalty or not (loss.additive and loss.convex)):
                what = "a penalty" if self.penalty else repr(loss)
                cause = (
                    f"columns are absorbed under L1, Quantile and smooth convex losses, not {what}"
                )
                raise SketchValueError(cause, advice="make them features, with {categorical}")

    def filled(self, **usual: Any) -> "ModelSpec":
        """This spec, with these values for those of the fields that the caller has left out."""
        return replace(self, **{name: usual[name] for name in usual.keys() - self.given})

    @property
    def target(self) -> Column:
        (target,) = self.targets
        return target

    @property
    def are_copies(self) -> bool:
        """Whether a weight counts observations, or only says how much one matters."""
        return self.weight_type == "frequency"

    def as_asked(self, fits: list[Any]) -> Any:
        """The fits as the caller expects them: a list, or the only one."""
        return fits if self.is_list else fits[0]

    # Choosing the columns.

    def request(self, source: Source) -> Request:
        """What to read. A level that is excluded is read, and left out of the design."""
        exclude = [name for name in self.exclude if self.formula or not _is_level(source, name)]
        kinds = self.categorical, self.numeric, [*exclude, *self.absorbed_in(source)]
        return Request(
            self.target, self.features, None, self.weights, *kinds, self.dropna, self.cluster
        )

    def absorbed_in(self, source: Source) -> tuple[str, ...]:
        """The names of the absorbed columns, none of which is a feature."""
        names = [
            c if isinstance(c, str) else source.columns[column_index(source.columns, c)]
            for c in self.absorb
        ]
        taken = [
            source.resolve(c) if isinstance(c, str) and source.has(c) else c
            for c in self.features or ()
        ]
        for name in names:
            if source.resolve(name) in (*taken, self.target):
                raise SketchValueError(
                    "is absorbed, and so can be no feature or target", column=name
                )
            taken.append(source.resolve(name))
        return tuple(names)

    def on(
        self, source: Source, request: Request | None = None, **options: Any
    ) -> tuple["ModelSpec", Choice]:
        """Choose among a source's columns. A formula is fixed here, and settles the intercept.

        `options` are those of `choose_formula`.
        """
        fixed, choice = self._chosen(source, request or self.request(source), options)
        choice.scan.schema = replace(choice.scan.schema, labels=self.absorbed_in(source))
        return fixed, choice

    def _chosen(
        self, source: Source, request: Request, options: dict[str, Any]
    ) -> tuple["ModelSpec", Choice]:
        if self.formula is None:
            choice = request.choose(source)
            levels = tuple(name for name in self.exclude if _is_level(source, name))
            return replace(self.named_as(source, choice.scan.schema.kinds), exclude=levels), choice
        from streamsketch.data.formula import choose_formula

        baselines = self.named_as(source, ()).baselines
        choice, transform = choose_formula(
            self.formula,
            request,
            source,
            intercept=self.intercept or bool(self.absorb),
            baselines=baselines,
            **options,
        )
        fixed = replace(self, intercept=transform.intercept, transform=transform)
        return replace(fixed, baselines={}, exclude=()), choice

    def named_as(self, source: Source, columns: Iterable[str]) -> "ModelSpec":
        """This spec, with the columns of its baselines spelled as they are among `columns`."""
        if not self.baselines:
            return self
        spelled = {source.resolve(name): name for name in columns}

        def named(column: Any) -> Any:
            if not isinstance(column, str):
                column = source.columns[column_index(source.columns, column)]
            return spelled.get(source.resolve(column), column) if source.has(column) else column

        return replace(self, baselines={named(c): level for c, level in self.baselines.items()})

    def terms_in(self, schema: Schema) -> list[tuple[int, list[int]]]:
        """Choose among a sketch's terms: the position of each target, and those of its features."""
        models = [choose_terms(schema, each, self.features, self.exclude) for each in self.targets]
        if self.features is None:  # no target is a feature of another
            targets = {target for target, _ in models}
            return [(target, [j for j in chosen if j not in targets]) for target, chosen in models]
        return models

    def baselines_in(self, schema: Schema) -> dict[str, Any]:
        """The baselines, with a position among a sketch's terms as the name of its category."""
        return {
            column if isinstance(column, str) else _group_of(schema, column): level
            for column, level in self.baselines.items()
        }

    def bound(
        self,
        schema: Schema,
        target: str,
        features: Sequence[int],
        totals: Any,
        one_hot: Iterable[str] = (),
    ) -> Design:
        """The design of these terms, now that the rows have shown which levels there are.

        Args:
            totals: each term's sum over all the rows.
            one_hot: the groups of terms that have just one level in each row.
        """
        baselines = self.baselines_in(schema)
        for name in self.exclude if self.by is None and self.where is None else ():
            if isinstance(name, str) and Term.named(name, schema.levels).column in schema.levels:
                term_positions(schema, [name])  # a level that is excluded must be one
        features = [j for j in features if schema.names[j] not in self.exclude]
        parts = without_baselines(schema, features, totals, one_hot, baselines, self.intercept)
        kept, left_out, absent = ([schema.names[j] for j in terms] for terms in parts)
        check_coefficients(len(kept))
        if not (kept or self.intercept):
            raise SketchValueError("there is nothing to fit: no features and no intercept")
        return Design.of(schema, kept, target, self.intercept, left_out, absent, self.transform)


def _group_of(schema: Schema, position: Any) -> str:
    return Term.named(schema.names[column_index(schema.names, position)], schema.levels).column


def _is_level(source: Source, name: Any) -> bool:
    if not isinstance(name, str) or source.has(name):
        return False
    column, level = Term.named(name, source.columns)
    return level is not None and source.has(column)


# The checks of single options. Each returns the value as the spec holds it.


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


def _is_last(target: Any) -> bool:
    return isinstance(target, int | np.integer) and target == -1


def _is_unset(name: str, value: Any) -> bool:
    is_set_of_columns = name in ("categorical", "numeric", "exclude", "baselines", "absorb")
    return not value if is_set_of_columns else value is None


def _is_data(value: Any) -> bool:
    is_array = hasattr(value, "shape") and str(getattr(value, "dtype", "")) != "object"
    return is_array or isinstance(value, int | float)


def _losses(loss: Any) -> tuple[Loss, ...]:
    """The losses, unless they look like a call of another library."""
    losses = list(loss) if _is_list(loss) and not _is_data(loss) else [loss]
    if losses and _is_data(losses[0]):
        cause = "the second argument is the loss, not the target"
        numbers = np.ravel(losses[0] if len(losses) == 1 else losses[:100])
        if len(numbers) < 100 and all(isinstance(n, float) and 0 < n < 1 for n in numbers):
            cause += f"; for a quantile, write Quantile({numbers[0]:g})"
        raise SketchTypeError(f"{cause}; {ONE_TABLE}")
    if isinstance(loss, str):
        cause = f"loss must be a loss such as L1() or Quantile(0.9), not {loss!r}"
        advice = "a column to predict goes in {target:...}"
        raise SketchTypeError(cause, advice="use {formula:...}" if "~" in loss else advice)
    return tuple(map(checked_loss, losses))


def _targets(target: Any, route: Route) -> tuple[Column, ...]:
    if target is None:
        raise SketchTypeError("target must be a name or an integer index, not None")
    if not _is_list(target):
        return (target,)
    if route.has_many_targets:
        return tuple(target)
    if _is_data(target):
        raise SketchTypeError(f"target must be a column's name or index; {ONE_TABLE}")
    raise SketchTypeError(f"a column must be a name or an integer index, not {target!r}")


def _in_order(columns: Any, what: str) -> tuple[Column, ...] | None:
    found = None if columns is None else tuple(as_list(columns, what))
    if what == "by" and found == ():
        raise SketchValueError("by must name a column, or be None")
    return found


def _one_of(words: tuple[str, ...], value: Any, what: str) -> str:
    if not isinstance(value, str) or value not in words:
        raise SketchValueError(f"{what} must be {' or '.join(map(repr, words))}, not {value!r}")
    return value


def _baselines(value: Any, what: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise SketchTypeError(f"{what} must map columns to levels, not {value!r}")
    return dict(value or {})


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(("features", "by"), _in_order),
    **dict.fromkeys(("categorical", "numeric", "exclude", "absorb"), column_set),
    **dict.fromkeys(("intercept", "dropna"), true_or_false),
    "weight_type": partial(_one_of, get_args(WeightType)),
    "errors": partial(_one_of, get_args(Errors)),
    "draws": lambda value, what: None if value is None else whole_number(value, what, _LEAST_DRAWS),
    "baselines": _baselines,
}
