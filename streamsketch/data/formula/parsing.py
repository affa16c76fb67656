"""Reading a formula: its terms, and what each name in it stands for."""

import ast
import builtins
import copy
import inspect
import math
import os
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from streamsketch.data.formula.factors import Factor
from streamsketch.data.formula.habits import respelled
from streamsketch.data.limits import MAX_TERMS
from streamsketch.data.source import Source
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
# A column's name in backticks or in Q(), or else a string, which is to be passed over.
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(("[^"]*"|'[^']*')\)|"[^"]*"|'[^']*'""")
_SHAPE = "a formula is one target, a ~ and the features, as in 'y ~ x + np.log(z)'"


class Parsed(NamedTuple):
    """`terms` are formulaic's, and `factors` has the parts of them by their text."""

    target: Factor
    terms: list[Any]
    factors: dict[str, Factor]


def callers_scope() -> Mapping[str, Any]:
    """The variables of the code that has called this package."""
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def parse(
    text: Any,
    source: Source,
    others: Sequence[str],
    scope: Mapping[str, Any],
    as_typed: bool = False,
) -> Parsed:
    """Parse a formula, and run none of it. A dot stands for those of `others` not in the target.

    Unless it is to be taken `as_typed`, habits of R mean what they do there.
    """
    if not isinstance(text, str):
        raise SketchTypeError(f"{_SHAPE}; it must be a str, not {type(text).__name__}")
    try:
        import formulaic
    except ImportError:
        cause = "a formula needs formulaic: pip install 'streamsketch[formula]'"
        raise SketchError(cause) from None
    try:
        context = {"__formulaic_variables_available__": list(others)}
        spelled = text if as_typed else respelled(text, source, scope)
        _check_size(
            formulaic.parser.DefaultFormulaParser().get_ast(spelled, context=context), others
        )
        formula: Any = formulaic.Formula.from_spec(spelled, context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        cause, advice = f"the formula {text!r} cannot be read: {reason}", _advice(text)
        raise SketchValueError(cause, advice=advice) from None
    left, right = (getattr(formula, side, ()) for side in ("lhs", "rhs"))
    are_plain = all(isinstance(side, formulaic.SimpleFormula) for side in (left, right))
    targets = [factor for term in left for factor in term.factors] if are_plain else []
    if len(targets) != 1 or is_literal(targets[0]):
        raise SketchValueError(f"{_SHAPE}, not {text!r}", advice=_advice(text))
    parts = {part.expr: part for term in right for part in term.factors if not is_literal(part)}
    if targets[0].expr in parts:
        raise SketchValueError(f"the formula has {targets[0].expr!r} on both sides of its ~")
    factors = {expr: _factor(part, source, scope) for expr, part in parts.items()}
    return Parsed(_factor(targets[0], source, scope), list(right), factors)


def _check_size(node: Any, others: Sequence[str]) -> int:
    """Return the most terms that a part of the syntax tree has. formulaic would make them all."""
    symbol = getattr(getattr(node, "operator", None), "symbol", None)
    if symbol is None or symbol == ".":
        return len(others) if symbol or str(node) == "." else 1
    counts = [_check_size(each, others) for each in node.args]
    count = work = sum(counts) + (math.prod(counts) if symbol == "*" else 0)
    if symbol == ":":
        count = work = math.prod(counts)
    elif symbol in ("**", "^") and str(node.args[1]).isdigit():
        power = min(int(str(node.args[1])), 64)
        count = sum(math.comb(counts[0], k + 1) for k in range(power))
        work = counts[0] ** power // 64  # it lists every product, in every order
    if max(count, work) > MAX_TERMS:
        raise SketchValueError(f"a formula can have {MAX_TERMS:,} terms, and this one has more")
    return count


def _advice(text: str) -> str:
    if "|" in text:
        return "for the effects of a column's levels, use {absorb}"
    return "arithmetic goes in I(), as in I(x / 1000)" * bool(
        re.search(r"[*/+]\s*\d|\d\s*[*/]", text)
    )


def is_literal(part: Any) -> bool:
    """Whether one of formulaic's factors is a number, such as the 1 of the intercept."""
    return bool(part.eval_method.value == "literal")


def _factor(part: Any, source: Source, scope: Mapping[str, Any]) -> Factor:
    """A name is a column, or else the caller's, or else formulaic's or Python's own."""
    from formulaic.transforms import TRANSFORMS

    if part.eval_method.value == "lookup":
        source.resolve(part.expr)
        return Factor(part.expr, None, {part.expr: part.expr}, {})
    quoted: dict[str, str] = {}
    code = _QUOTED.sub(lambda found: _identifier(found, quoted), part.expr)
    tree, columns, values = ast.parse(code, mode="eval"), dict[str, str](), {}
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in _free_names(tree):
        name, is_called = quoted.get(node.id, node.id), id(node) in called
        # A column or a variable may well be named like a function, as `scale` and `C` are.
        known = [names[name] for names in (scope, TRANSFORMS, vars(builtins)) if name in names]
        known = [value for value in known if callable(value) or not is_called]
        if is_called and not known:
            raise SketchValueError(f"the formula's {part.expr!r} calls {name!r}, which is unknown")
        if is_called or (known and name not in source.columns and node.id not in quoted):
            node.id, values[name] = name, _as_it_is_now(known[0])
        else:
            source.resolve(name)
            node.id = columns.setdefault(name, f"_column_{len(columns)}")
    return Factor(part.expr, ast.unparse(tree), {v: k for k, v in columns.items()}, values)


def _as_it_is_now(value: Any) -> Any:
    """A copy of data, which the caller may change after the fit."""
    is_data = isinstance(value, list | dict | set) or hasattr(type(value), "__array__")
    return copy.deepcopy(value) if is_data else value


def _identifier(found: re.Match[str], columns: dict[str, str]) -> str:
    """Give a quoted column a name that Python accepts."""
    if found[1] is None and found[2] is None:
        return found[0]
    name = f"_quoted_{len(columns)}"
    columns[name] = ast.literal_eval(found[2]) if found[1] is None else found[1]
    return name


def _free_names(tree: ast.AST) -> list[ast.Name]:
    """The names that no lambda or comprehension of the expression binds."""
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return [node for node in names if node.id not in bound]
