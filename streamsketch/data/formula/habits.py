"""What users of R and patsy write: computed as they mean it, or met with what to write."""

import re
from collections.abc import Iterator
from typing import Any

from streamsketch.data.source import Source
from streamsketch.errors import SketchValueError, warn

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_SYNONYMS = {"factor(": "C(", "as.factor(": "C(", "TRUE": "True", "FALSE": "False"}
_SYNONYM = re.compile(rf"{_QUOTED}|(?<![\w.])(?:(?:as\.)?factor\(|(?:TRUE|FALSE)\b)")
_FILLS_GAPS = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")
_SPLINES = "for a natural spline, write cr(x, df=4, constraints='center')"
_INSTEAD = {
    "ns": _SPLINES,
    "rcs": _SPLINES,
    "s": "for a smooth curve, write bs(x, df=5)",
    "offset": "take an offset from the target, as in 'I(y - z) ~ x'",
    "relevel": "choose the first level by {baselines}",
    "ordered": "write C(x, Poly)",
    "interaction": "write a:b",
    "ifelse": "write np.where(condition, a, b)",
    "pmax": "write np.maximum(a, b)",
    "pmin": "write np.minimum(a, b)",
    "cut": "write pd.cut(x, [0, 10, 20]), with fixed edges",
    "cbind": "fit one target at a time",
    "as.numeric": "read the column by {numeric}",
    "as.integer": "read the column by {numeric}",
    "is.na": "fill or mark missing values in the data",
}
_NUMPY = "sqrt log1p expm1 sin cos tan tanh floor sign"


def respelled(text: str, source: Source, names: Any) -> str:
    """The formula as formulaic must have it. `names` are those that the caller has defined."""
    tokens = _tokens(text)
    for token in reversed(tokens):
        if token.kind.value == "python":
            start, code = text.index(token.token, token.source_start), token.token
            text = text[:start] + _in_python(code, source, names) + text[start + len(code) :]
    tokens = _tokens(text)
    tilde = next((k for k, token in enumerate(tokens) if _is_operator(token, "~")), 0)
    if not any(token.kind.value == "operator" for token in tokens[:tilde]):
        return text
    if any(_is_operator(token, "+") for token in tokens[:tilde]):  # a sum in R, but two in patsy
        raise SketchValueError(
            f"a formula has one target, but {text!r} may mean several",
            advice="for a sum, write 'I(a + b) ~ x'",
        )
    left = " ".join(_as_code(token) for token in tokens[:tilde])
    return f"I({left}) {text[tokens[tilde].source_start :]}"


def _tokens(text: str) -> list[Any]:
    from formulaic.parser.algos.tokenize import tokenize

    return list(tokenize(text))


def _is_operator(token: Any, *spellings: str) -> bool:
    return token.kind.value == "operator" and token.token.startswith(spellings)


def _as_code(token: Any) -> str:
    if token.kind.value == "name":
        return str(token.token) if token.token.isidentifier() else f"`{token.token}`"
    return f"({token.token})" if token.kind.value == "python" else token.token.replace("^", "**")


def _in_python(code: str, source: Source, names: Any) -> str:
    def synonym(found: re.Match[str]) -> str:
        word = found[0].removesuffix("(")
        is_own = word in names or (word == found[0] and source.has(word))
        return found[0] if is_own else _SYNONYMS.get(found[0], found[0])

    code = _SYNONYM.sub(synonym, code)
    bare = re.sub(_QUOTED, lambda found: "_" * len(found[0]), code)
    for name in re.findall(r"(?<![\w.])([\w.]+)\(", bare):
        if name not in names and (name in _INSTEAD or name in _NUMPY.split()):
            advice = _INSTEAD.get(name, f"write np.{name}")
            raise SketchValueError(f"the formula calls {name!r}, which is unknown", advice=advice)
    if operator := re.search(r"%(%|/%|in%)", bare):
        advice = "write a % b, a // b or x.isin([...])"
        raise SketchValueError(f"the formula has R's {operator[0]} in a function", advice=advice)
    for found in reversed([*re.finditer(r"\^|(?<![\w.])[A-Za-z_]\w*(?:\.\w+)+", bare)]):
        if found[0] == "^" and not _is_between_conditions(bare, found.start()):
            code = f"{code[: found.start()]}**{code[found.end() :]}"
        elif source.has(found[0]):  # a name like Air.Flow
            code = f"{code[: found.start()]}`{found[0]}`{code[found.end() :]}"
    return code


def _is_between_conditions(code: str, place: int) -> bool:
    """Whether a ^ is Python's exclusive or. A power's exponent is no condition."""
    return bool(
        re.match(r"\s*(~|\([^()]*(\([^()]*\)[^()]*)*[<>=]|[\w.]+\.is\w+\()", code[place + 1 :])
    )


def warn_of_habits(text: str, source: Source) -> None:
    """Name what a formula's author will expect to count, although it does not."""
    tokens = _tokens(text)
    tokens = tokens[next((k for k, t in enumerate(tokens) if _is_operator(t, "~")), 0) :]
    for cause in _doubts(tokens, source):
        warn(cause)
    if found := _FILLS_GAPS.search(text):
        warn(
            f"a formula sees only the rows that have no missing value, so {found[1]}() finds none",
            advice="fill or mark them in the data",
        )


def _doubts(tokens: list[Any], source: Source) -> Iterator[str]:
    for k, (before, sign, after) in enumerate(zip(tokens, tokens[1:], tokens[2:], strict=False)):
        is_term = before.kind.value in ("name", "python")
        is_wrapped = before.token == ")" and tokens[max(k - 2, 0)].token == "("
        term = tokens[k - 1].token if is_wrapped else before.token
        if _is_operator(sign, "^", "**") and (is_term or is_wrapped):
            power = f"{term}**{after.token}"
            yield f"in a formula {power} is only {term}; for the power, write I({power})"
        elif _is_operator(sign, "*", ":") and is_term and before.token == after.token:
            yield f"in a formula {term}{sign.token}{term} is only {term}; write I({term}**2)"
        elif _is_operator(sign, "-") and not _may_be_removed(after, tokens[: k + 1], source):
            yield (
                f"in a formula '- {after.token}' takes away a term, and there is no such term; for "
                f"arithmetic, write it in I(), as in I({term if is_term else 'x'} - {after.token})"
            )


def _may_be_removed(token: Any, earlier: list[Any], source: Source) -> bool:
    if token.kind.value == "value":
        return token.token in ("0", "1")
    words = {each.token for each in earlier}
    return (
        token.kind.value != "name"
        or token.token in words
        or ("." in words and source.has(token.token))
    )
