"""The routes to a fit: which options of a model each takes, and why it refuses the others."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from streamsketch.errors import SketchTypeError

OPTIONS = (
    *("loss", "target", "features", "formula", "intercept", "penalty"),
    *("weights", "weight_type", "cluster", "errors", "draws", "absorb", "where", "by"),
    *("dropna", "categorical", "numeric", "exclude", "baselines"),
)


@dataclass(frozen=True)
class Route:
    """A way to a fit. It takes every one of `OPTIONS` that it has no reason against.

    Attributes:
        name: what a message calls it.
        refusals: for an option, why it is refused, and what to do instead.
        has_many_targets: whether one call may name several.
    """

    name: str
    refusals: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    has_many_targets: bool = False

    def check(self, option: str, value: object) -> None:
        """Refuse an unknown option, or one that is given and is not taken here."""
        if option not in OPTIONS:
            raise SketchTypeError(f"unexpected keyword argument {option!r}")
        if option in self.refusals and value is not None:
            why, advice = self.refusals[option]
            raise SketchTypeError(f"{self.name} takes no {option}, since {why}", advice=advice)


def _each(options: str, why: str, advice: str) -> dict[str, tuple[str, str]]:
    return dict.fromkeys(options.split(), (why, advice))


_ELSEWHERE = "use a RowSketch, or {fit}"
_WHOLE_SOURCE = _each(
    "where by", "it reads all of its source", "choose the rows first, or solve a RowSketch"
)
_OF_SUMS = {
    "formula": ("it holds sums of rows, of which no function can be taken", _ELSEWHERE),
    "cluster": ("it does not know which cluster a row is in", _ELSEWHERE),
    "absorb": ("it has a column for each level", _ELSEWHERE),
    **_each("errors draws", "it cannot draw its rows again", _ELSEWHERE),
    **_each("where by", "it holds sums of rows, which it cannot take apart", "use a RowSketch"),
    **_each("categorical numeric", "its columns have their kinds already", "give it to {sketch}"),
}
_FED_ALREADY = _each("weights dropna", "its rows are in it already", "give it with the rows")
_MIXED = "it fits mixtures of rows, in the one norm that it embeds"

PASSES = Route("a fit in passes", _WHOLE_SOURCE)
ROW_SKETCH = Route(
    "a RowSketch's solve",
    _each("weights", "they decide which rows it holds", "give them when the sketch is made"),
)
LINEAR_SKETCH = Route(
    "a RegressionSketch",
    {name: why for name, why in _OF_SUMS.items() if name not in ("formula", "where", "by")}
    | _FED_ALREADY
    | _each("weight_type", "it adds up the weights of equal rows, as it would copies", _ELSEWHERE),
    has_many_targets=True,
)
REFINING = Route("a RegressionSketch", _OF_SUMS | _WHOLE_SOURCE)
EMBEDDING = Route(
    "an embedding",
    _OF_SUMS
    | _FED_ALREADY
    | _each("loss penalty weight_type", _MIXED, "use a RegressionSketch, or {fit}")
    | _each("intercept baselines", "it has not summed a constant", "give it a column of ones"),
)
