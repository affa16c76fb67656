"""The public way in to fits that read the data more than once."""

from typing import Any

from streamsketch.multipass.blocks import Request
from streamsketch.multipass.exact import exact_fits, first_pilot
from streamsketch.multipass.sources import open_source
from streamsketch.solvers import L1, checked_loss


def fit(
    source: Any,
    loss: Any = L1(),
    *,
    target: Any = -1,
    features: Any = None,
    intercept: bool = True,
    weights: Any = None,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    seed: int = 0,
) -> Any:
    several = isinstance(loss, list | tuple)
    losses = [checked_loss(each) for each in (loss if several else [loss])]
    opened = open_source(source, Request(target, features), weights)
    fits = exact_fits(
        opened, losses, first_pilot(opened, intercept, size, seed), size, passes, seed
    )
    return fits if several else fits[0]
