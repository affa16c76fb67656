"""The commands that fit: to files, and to a stored sketch."""

import importlib.util
import itertools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamsketch.cli import jobs
from streamsketch.cli.feeding import new_sketch, values_as
from streamsketch.cli.messages import say
from streamsketch.cli.progress import announcing_compilation, progress
from streamsketch.cli.results import show
from streamsketch.cli.store import check_writable, read_sketch
from streamsketch.cli.tables import Selection, chosen_columns, open_table
from streamsketch.data.columns import baseline_levels, level_groups
from streamsketch.data.files import Block, Table
from streamsketch.data.files.source import matches
from streamsketch.errors import SketchError, SketchValueError
from streamsketch.models import Fit, Sample, fit_sample

# A table within all three limits is solved from memory. A block also keeps its text.
SMALL_ROWS = 50_000
_SMALL_ENTRIES = 1 << 22
_SMALL_BLOCKS = 128


@announcing_compilation()
def fit(args: Namespace) -> None:
    _check_plot(args)
    table = open_table(args.files, args)
    selection = chosen_columns(table, args)
    if len(selection.columns) == 1 and not args.intercept:
        raise SketchValueError("there is nothing to fit: no features and no intercept")
    blocks = selection.blocks(table)
    head, is_whole = _head(blocks)
    advice = None
    if is_whole:
        fits, skipped = _from_memory(head, table, args), table.skipped
    elif args.exact:
        del head, blocks
        fits, skipped = _by_passes(table, selection, args), table.skipped
    else:
        job = jobs.Job(new_sketch(head[0].names, args))
        begun = itertools.chain(_handed_over(head), blocks)
        jobs.run(job, table, selection, args, begun)
        fits, skipped = job.sketch.solve(args.losses, intercept=args.intercept), job.skipped
        advice = "Estimated from a sketch; --exact reads the data again and finds the optimum."
    show(fits, args, advice, skipped=skipped.rows)


def _head(blocks: Iterator[Block]) -> tuple[list[Block], bool]:
    """The first blocks, and whether they are all."""
    head, rows = [], 0
    for block in blocks:
        head.append(block)
        rows += len(block.values)
        if rows > min(SMALL_ROWS, _SMALL_ENTRIES / len(block.names)) or len(head) > _SMALL_BLOCKS:
            return head, False
    return head, True


def _handed_over(blocks: list[Block]) -> Iterator[Block]:
    while blocks:
        yield blocks.pop(0)


def _from_memory(blocks: list[Block], table: Table, args: Namespace) -> list[Fit]:
    if not blocks:
        why = f"no row to use: {table.skipped}" if table.skipped else "no rows"
        raise SketchValueError(f"{table} has {why}")
    if table.skipped:
        say(str(table.skipped))
    names = blocks[-1].names
    values = np.concatenate([values_as(block, names) for block in blocks])
    weights = np.concatenate(
        [np.ones(len(b.values)) if b.weights is None else b.weights for b in blocks]
    )
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(weights):
        raise SketchValueError(f"{table}: every row has a weight of zero")
    features, baselines = list(range(len(names) - 1)), list[int]()
    if args.intercept:
        totals = weights @ values
        features, baselines = baseline_levels(names, features, values, totals, weights.sum())
    constant = np.ones(len(values)) if args.intercept else None
    sample = Sample(values[:, features], values[:, -1].copy(), weights, constant=constant)
    model: dict[str, Any] = {
        "features": [names[j] for j in features],
        "target": names[-1],
        "baselines": [names[j] for j in baselines],
    }
    return [fit_sample(sample, loss, exact=True, **model) for loss in args.losses]


def _by_passes(table: Table, selection: Selection, args: Namespace) -> list[Fit]:
    from streamsketch import multipass

    if not table.rereadable:
        raise SketchValueError("--exact reads large data several times, so save the pipe to a file")
    if args.jobs > 1 or args.scheduler is not None:
        say("using one process, since --exact does not share out its passes")
    *features, target = selection.columns
    with progress("reading", lambda: table.bytes_done, table.bytes_total, passes=True):
        fits = multipass.fit(
            table,
            args.losses,
            target=target,
            features=features,
            intercept=args.intercept,
            weights=selection.weights,
            method="exact",
            seed=args.seed or 0,
        )
    if table.skipped:
        say(str(table.skipped))
    return fits


@announcing_compilation()
def solve(args: Namespace) -> None:
    _check_plot(args)
    sketch = read_sketch(args.sketch)
    names = sketch.columns
    if args.target is None and any(len(names) - 1 in g for g in level_groups(names).values()):
        raise SketchValueError("the last column holds text, so name a numeric one with --target")
    target = names[-1] if args.target is None else _spelled(names, args.target)
    features = args.features and [_spelled(names, name) for name in args.features]
    fits = sketch.solve(args.losses, target, features, args.intercept)
    for each in fits:  # a level that was not chosen has no coefficient either
        used, placed = level_groups(each.features), {*each.features, *each.baselines}
        others = [names[j] for column in used for j in level_groups(names).get(column, ())]
        each.baselines += [name for name in others if name not in placed]
    show(fits, args, "Estimated, since the sketch gives back only some of its rows.")


def _spelled(names: Sequence[str], name: str) -> str:
    """As in files, case and spaces do not matter."""
    known = [*names, *level_groups(names)]
    found = matches(known, name)
    return known[found[0]] if len(found) == 1 else name


def _check_plot(args: Namespace) -> None:
    if args.plot:
        if not importlib.util.find_spec("matplotlib"):
            raise SketchError("--plot needs matplotlib: pip install matplotlib")
        check_writable(args.plot)
