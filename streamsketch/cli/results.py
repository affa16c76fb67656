"""Fits as text and as JSON."""

import json
from argparse import Namespace
from typing import Any

from streamsketch.cli.messages import print_json
from streamsketch.models import Fit
from streamsketch.models.fit import findings_of
from streamsketch.models.fit_record import as_record
from streamsketch.models.several import plot
from streamsketch.terminal import printable


def show(fits: list[Fit], args: Namespace, advice: str | None) -> None:
    """Print fits, and plot them if asked. `advice` is for the reader of one that is not exact."""
    if args.json:
        print_json(_as_json(fits))
    else:
        print("\n\n".join(fit.summary() for fit in fits))
        if advice and not all(fit.exact for fit in fits):
            print(advice)
    if args.plot:
        plot(fits, args.plot)


def show_groups(groups: dict[Any, list[Fit]], by: list[str], args: Namespace, advice: str) -> None:
    """In JSON, a group's key is its value; or for several columns, the JSON of their values."""
    labelled = [([*map(str, k)] if by[1:] else [str(k)], fits) for k, fits in groups.items()]
    if args.json:
        print_json({json.dumps(v) if by[1:] else v[0]: _as_json(fits) for v, fits in labelled})
        return
    texts = []
    for values, fits in labelled:
        heading = ", ".join(f"{name} = {value}" for name, value in zip(by, values, strict=True))
        texts += [f"Where {printable(heading)}\n{fit.summary()}" for fit in fits]
    print("\n\n".join(texts))
    if not all(fit.exact for fits in groups.values() for fit in fits):
        print(advice)


def _as_json(fits: list[Fit]) -> Any:
    records = [as_record(findings_of(fit)) for fit in fits]
    return records if len(records) > 1 else records[0]
