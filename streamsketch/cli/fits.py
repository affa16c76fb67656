"""The commands that fit: to files, and to a stored sketch."""

import importlib.util
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from streamsketch.api import jobs
from streamsketch.api.fitting import passes_over
from streamsketch.api.sketching import maker
from streamsketch.cli.messages import say
from streamsketch.cli.progress import announcing_compilation
from streamsketch.cli.results import show
from streamsketch.cli.store import check_writable, read_sketch
from streamsketch.cli.tables import chosen_columns, executor, open_files, reading, settings
from streamsketch.data.choosing import Choice
from streamsketch.data.names import matches
from streamsketch.data.schema import Term
from streamsketch.errors import SketchError
from streamsketch.models import Fit
from streamsketch.multipass.plan import Plan

# A table within both limits is solved from memory.
SMALL_ROWS = 50_000
_SMALL_BYTES = 1 << 25


@announcing_compilation()
def fit(args: Namespace) -> None:
    _check_plot(args)
    files = open_files(args.files, args)
    choice = chosen_columns(files, args)
    baselines = _baselines(list(choice.scan.schema.kinds), args)
    # Keyed by their ids, rows that share one would count as their mean in a large table only.
    choice.scan.schema = replace(choice.scan.schema, ids=())
    with reading(files, passes=args.exact):
        is_small = choice.scan.look_ahead(SMALL_ROWS, _SMALL_BYTES)
        if is_small or args.exact:
            if not is_small and (args.jobs > 1 or args.scheduler is not None):
                say("using one process, since --exact does not share out its passes")
            passes = passes_over(choice, SMALL_ROWS, baselines)
            size = SMALL_ROWS if is_small else None
            plan = Plan(passes, args.losses, args.intercept, size, None, args.seed or 0)
            fits = plan.sampled("lewis") if is_small else plan.exact()
        else:
            fits = _from_one_pass(choice, baselines, args)
    advice = "Estimated from a sketch; --exact reads the data again and finds the optimum."
    show(fits, args, None if args.exact else advice)


def _from_one_pass(choice: Choice, baselines: dict[str, str], args: Namespace) -> list[Fit]:
    scan, features, target = choice
    make = maker(args.memory, settings(args))
    with executor(args) as workers:
        sketch = jobs.sketch_of(scan, make, workers, memory=args.memory)
    fits = sketch.solve(args.losses, target or -1, features, args.intercept, baselines=baselines)
    for each in fits:
        each.skipped = scan.tally.skipped.rows
    return fits


@announcing_compilation()
def solve(args: Namespace) -> None:
    _check_plot(args)
    sketch = read_sketch(args.sketch)
    names = [*sketch.columns, *sketch._schema.groups]
    chosen: dict[str, Any] = {
        what: given and [_spelled(names, name) for name in given]
        for what, given in {"features": args.features, "exclude": args.exclude}.items()
    }
    fits = sketch.solve(
        args.losses,
        -1 if args.target is None else _spelled(names, args.target),
        intercept=args.intercept,
        baselines=_baselines(names, args),
        strict=args.strict,
        **chosen,
    )
    show(fits, args, "Estimated, since the sketch gives back only some of its rows.")


def _spelled(names: Sequence[str], name: str) -> str:
    """As in files, case and spaces do not matter."""
    found = matches(names, name)
    return names[found[0]] if len(found) == 1 else name


def _baselines(names: Sequence[str], args: Namespace) -> dict[str, str]:
    terms = [Term.named(text, names) for text in args.baselines or ()]
    if bare := [term.column for term in terms if term.level is None]:
        args.parser.error(f"--baselines takes COLUMN=LEVEL, not {bare[0]!r}")
    return {_spelled(names, column): level or "" for column, level in terms}


def _check_plot(args: Namespace) -> None:
    if args.plot:
        if not importlib.util.find_spec("matplotlib"):
            raise SketchError("--plot needs matplotlib: pip install matplotlib")
        check_writable(args.plot)
