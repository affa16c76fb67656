"""The command that fits a stored sketch."""

from argparse import Namespace
from contextlib import nullcontext
from typing import Any

from streamsketch.cli.fits import baselines_of, check_plot, penalty_of
from streamsketch.cli.progress import progress
from streamsketch.cli.results import show, show_groups
from streamsketch.cli.sketch_files import needs_rows, read_sketch
from streamsketch.cli.sources import (
    spelled,
)
from streamsketch.models import Fit, routes
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.saving import table_of


def solve(args: Namespace) -> None:
    check_plot(args)
    sketch: Any = read_sketch(args.sketch)
    is_linear = isinstance(sketch, RegressionSketch)
    names = [*sketch.columns, *(table_of(sketch).schema.groups if is_linear else ())]
    chosen: dict[str, Any] = {
        what: given and [spelled(names, name) for name in given]
        for what, given in {"features": args.features, "exclude": args.exclude}.items()
    }
    chosen["target"] = -1 if args.target is None else spelled(names, args.target)
    chosen["baselines"] = baselines_of(names, args)
    if not is_linear:
        from streamsketch.cli import rows

        cluster = args.cluster and spelled(names, args.cluster)
        absorb = [spelled(names, name) for name in args.absorb or ()]
        # So that a column of text is not said to be left out, if it has one of these uses.
        named = chosen | {
            "exclude": [*(chosen["exclude"] or ()), *filter(None, [cluster]), *absorb]
        }
        if args.formula is not None:  # it names its features, text or not
            named["features"], chosen["formula"] = [], args.formula
        chosen |= rows.solve_options(sketch, args, named)
        chosen |= {"cluster": cluster, "weight_type": args.weight_type, "absorb": absorb}
        chosen |= {"errors": args.errors or "sandwich", "draws": args.draws}
    elif given := _beyond_linear(args):
        raise needs_rows(args.sketch, f"--{given[0].replace('_', '-')}")
    else:
        chosen |= {"strict": args.strict, "formula": args.formula}
        chosen["by"] = args.by and [spelled(names, name) for name in args.by]
        if args.where:
            from streamsketch.cli.rows import filters

            chosen["where"] = filters(names, table_of(sketch).schema.levels, args.where)
    # What is left out is the default of `solve`, which a focus sets.
    chosen |= {"loss": args.losses} if args.loss or args.quantile else {}
    chosen |= {} if args.intercept else {"intercept": False}
    with progress(None, lambda: 0, None) if args.errors else nullcontext():
        found = sketch.solve(penalty=penalty_of(args), **chosen)
    advice = "Estimated, since the sketch gives back only some of its rows."
    if args.by:
        show_groups(
            {group: _as_list(fits) for group, fits in found.items()}, chosen["by"], args, advice
        )
    else:
        show(_as_list(found), args, advice)


def _beyond_linear(args: Namespace) -> list[str]:
    """The options that are given, and that a linear sketch refuses."""
    return [name for name in routes.LINEAR_SKETCH.refusals if getattr(args, name, None) is not None]


def _as_list(fits: Fit | list[Fit]) -> list[Fit]:
    return fits if isinstance(fits, list) else [fits]
