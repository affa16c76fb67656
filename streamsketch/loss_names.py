"""Losses as text, for ``--loss`` and for saved fits. A new one needs only a line in `LOSSES`.

Nothing heavy is imported here, so that ``--help`` is instant.
"""

import dataclasses
import difflib
from typing import Any, NamedTuple

from streamsketch import moved
from streamsketch.errors import SketchValueError


class LossName(NamedTuple):
    maker: str  # the name of a class in `streamsketch`
    parameters: str  # as the help shows them
    meaning: str
    fixed: tuple[float, ...] = ()


LOSSES = {
    "l1": LossName("L1", "", "absolute residuals: the conditional median (default)"),
    "quantile": LossName("Quantile", ":TAU", "the pinball loss, for a TAU between 0 and 1"),
    "l2": LossName("Lp", "", "least squares", (2.0,)),
    "lp": LossName("Lp", ":P", "the lp norm, for P from 1 to inf"),
    "huber": LossName(
        "Huber", "[:C]", "quadratic up to C, then linear; by default C fits the data"
    ),
    "fair": LossName("Fair", "[:C]", "like huber, with a gradual turn"),
    "l1l2": LossName("L1L2", "", "quadratic below about 1, then linear"),
    "tukey": LossName("Tukey", "[:E]", "ignores wild rows, even in the features; E is 0.95"),
    "topk": LossName("TopK", ":K", "the K largest absolute residuals"),
    "summix": LossName("SumMix", ":C", "the l2 norm plus C times the l1 norm"),
    "maxmix": LossName("MaxMix", ":C", "the larger of the l2 norm and C times the l1 norm"),
    "ksupport": LossName("KSupport", ":K", "the k-support norm"),
    "boxnorm": LossName("BoxNorm", ":A,B,C", "the box norm"),
}


def loss_help() -> str:
    lines = (f"  {name + entry.parameters:16}{entry.meaning}" for name, entry in LOSSES.items())
    return "\n".join(["losses:", *lines])


def parse_loss(text: str) -> Any:
    """The loss that ``NAME`` or ``NAME:NUMBER,...`` stands for.

    >>> parse_loss("Huber:2")
    Huber(c=2.0)
    """
    name, _, rest = text.strip().lower().partition(":")
    name = name.replace("-", "").replace("_", "")
    if name not in LOSSES:
        near = difflib.get_close_matches(name, LOSSES, n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"the losses are {', '.join(LOSSES)}"
        raise SketchValueError(f"unknown loss {text!r}; {hint}")
    entry = LOSSES[name]
    maker = moved.find(entry.maker)
    fields = dataclasses.fields(maker)
    try:
        numbers = [*entry.fixed, *map(float, rest.split(",") if rest else ())]
        if not sum(f.default is dataclasses.MISSING for f in fields) <= len(numbers) <= len(fields):
            raise ValueError
    except ValueError:
        raise SketchValueError(
            f"write the loss as {name}{entry.parameters}, not {text!r}"
        ) from None
    return maker(*numbers)


def loss_text(loss: Any, digits: int = 17) -> str:
    """How ``--loss`` spells a loss.

    >>> loss_text(parse_loss("l2")), loss_text(parse_loss("boxnorm:0,1,2.5"))
    ('l2', 'boxnorm:0,1,2.5')
    """
    numbers = tuple(getattr(loss, field.name) for field in dataclasses.fields(loss))
    for name, entry in LOSSES.items():
        if entry.maker == type(loss).__name__ and numbers[: len(entry.fixed)] == entry.fixed:
            given = [float(f"{n:.{digits}g}") for n in numbers if n is not None]
            free = [repr(n).removesuffix(".0") for n in given[len(entry.fixed) :]]
            return f"{name}:{','.join(free)}" if free else name
    return repr(loss)
