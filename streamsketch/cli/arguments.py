"""A command line as checked options. Like `commands`, it imports nothing heavy."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from streamsketch.cli.commands import STREAMS, make_parser
from streamsketch.errors import SketchError, SketchValueError
from streamsketch.loss_names import parse_loss

_SETTLED_BY_LIKE = (
    "keep_rows",
    "focus",
    "seed",
    "memory",
    "resolution",
    "expected_rows",
    "exact_rows",
    "features",
    "target",
    "exclude",
)
_LINEAR_ONLY = "memory", "resolution", "expected_rows", "exact_rows", "update_fields"


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the options, with the losses as objects. A mistake in usage exits with status 2."""
    parser = make_parser()
    args, unknown = parser.parse_known_args(_join_quantiles(argv) or ["--help"])
    fail = args.parser.error
    if unknown:
        words = [re.sub(r"://.*", "://...", word) for word in unknown]  # which may have a password
        fail(f"unrecognized arguments: {' '.join(words)}")
    if args.command == "update":
        _check_update(args)
    if args.command in ("build", "follow"):
        _check_focus(args)
        for name in ("id", "weights", "exclude", "target") if args.update_fields else ():
            if getattr(args, name):
                fail(f"--update-fields does not go with --{name}")
    for name in _LINEAR_ONLY if getattr(args, "keep_rows", None) else ():
        if getattr(args, name) is not None:
            fail(f"--keep-rows does not go with --{name.replace('_', '-')}")
    if getattr(args, "formula", None) is not None and getattr(args, "features", None):
        fail("--formula does not go with --features")
    if getattr(args, "by", None) and args.plot:
        fail("--plot does not go with --by; choose one group with --where")
    for name in _SETTLED_BY_LIKE if getattr(args, "like", None) else ():
        if getattr(args, name) is not None:
            fail(f"--like settles --{name.replace('_', '-')}, so leave one of them out")
    if "loss" in args:
        try:
            args.losses = _chosen_losses(args.loss, args.quantile)
        except SketchError as error:
            fail(str(error))
    return args


def _check_focus(args: argparse.Namespace) -> None:
    fail = args.parser.error
    if args.focus and not args.like and not (args.keep_rows and args.target):
        fail("--focus needs --keep-rows and --target")
    given = {"loss": args.loss, "quantile": args.quantile, "baselines": args.baselines}
    more = {"no-intercept": not args.intercept, "weight-type": args.weight_type}
    for flag, value in (given | more).items():
        if value and not args.focus:
            fail(f"--{flag} goes only with --focus; any other sketch leaves the model to solve")


def _check_update(args: argparse.Namespace) -> None:
    fail = args.parser.error
    if not (args.steps or args.changes or args.unfocus):
        fail("give --insert, --delete or --updates, or --drop, or --changes")
    if args.changes and args.unfocus:
        fail("--changes does not go with --unfocus; run them one after the other")
    if args.changes and args.steps:
        fail(f"--changes does not go with --{args.steps[0][0]}; run them one after the other")
    if args.changes and (args.id or args.weights):
        fail("--changes takes the ids and weights that the sketch was built with")
    args.changes_format = args.format if args.format in STREAMS else None
    if args.restart and not args.changes:
        fail("--restart goes only with --changes")
    if not args.changes and (args.table or args.changes_format):
        fail(f"--{'table' if args.table else f'format {args.format}'} goes only with --changes")


def _chosen_losses(texts: list[str], quantiles: list[float]) -> list[Any]:
    """The losses of all ``--loss`` and ``--quantile`` options."""
    if quantiles:
        if others := [text for text in texts if text.lower() != "quantile"]:
            raise SketchValueError(
                f"--quantile does not go with --loss {others[0]}; "
                f"for both fits, write --loss {others[0]} --loss quantile:{quantiles[0]}"
            )
        texts = [f"quantile:{tau!r}" for tau in quantiles]
    return list(dict.fromkeys(map(parse_loss, texts or ["l1"])))


def _join_quantiles(argv: Sequence[str]) -> list[str]:
    """Let ``--quantile 0.1 0.9 FILE`` work, where argparse would take the file for a quantile."""
    words: list[str] = []
    for word in argv:
        if words[-2:-1] == ["--quantile"] and re.fullmatch(r"[0-9.,]+", word):
            words[-1] = f"{words[-1].rstrip(',')},{word}"
        else:
            words.append(word)
    return words
