"""From options to a source, and to the columns that are read from it."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

from streamsketch.cli import values
from streamsketch.cli.messages import say
from streamsketch.cli.progress import progress
from streamsketch.data.choosing import Choice, Request
from streamsketch.data.files import Files
from streamsketch.data.names import listed, matches
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchError, SketchValueError

_CONNECT_SECONDS = 10
_NOT_BY_DEFAULT = {
    "text": "(text); --features chooses the columns",
    "categories": "(text); --features chooses the columns",
    "times": "(times); --numeric reads them as days or seconds",
    "nothing": "(no values at the start); --features chooses the columns",
}


def open_files(
    paths: Sequence[str], args: Namespace, usual: ReadOptions | None = None, kinds: bool = False
) -> Files:
    """The `usual` options are a sketch's or a fit's. Then flags give no `kinds`, by default."""
    given = {each.name: getattr(args, each.name, None) for each in fields(ReadOptions)}
    if usual is not None and not kinds:
        del given["categorical"], given["numeric"]
    return Files(paths, ReadOptions(**{k: v for k, v in given.items() if v is not None}), usual)


def spelled(names: Sequence[str], name: str) -> str:
    """As in files, case and spaces do not matter."""
    found = matches(names, name)
    return names[found[0]] if len(found) == 1 else name


def id_columns(files: Files, args: Namespace) -> tuple[str, ...] | None:
    """One column, or several between commas."""
    if args.id is None:
        return None
    names = [args.id] if files.has(args.id) else values.names(args.id) or [args.id]
    for name in names:
        files.resolve(name)
    return tuple(names)


def chosen_columns(files: Files, args: Namespace) -> Choice:
    """Unlike Python, the command takes text as a feature only when asked to."""
    target, ids = args.target and args.target.strip(), id_columns(files, args)
    exclude, cluster = list(args.exclude or ()), getattr(args, "cluster", None)
    if args.features is None and any(files.form(name) != "nothing" for name in files.columns):
        named = [target, args.weights, cluster, *(ids or ()), *exclude]
        named += [*files.options.categorical, *files.options.numeric]
        taken = {files.resolve(name) for name in named if name is not None}
        left_out: dict[str, list[str]] = {}
        for name in files.columns:
            if name not in taken and (why := _NOT_BY_DEFAULT.get(files.form(name))):
                left_out.setdefault(why, []).append(name)
        for why, names in left_out.items():
            say(f"left out {listed(names)} {why}")
            exclude += names
    request = Request(target, args.features, ids, args.weights, exclude=exclude, cluster=cluster)
    choice = replace(request, dropna=args.dropna).choose(files)
    if not choice.scan.schema.kinds:
        raise SketchValueError(f"{files} has no numeric column; name columns with --features")
    return choice


def reading(files: Files, passes: bool = False) -> Any:
    """A context that shows the progress through `files`."""
    return progress("reading", lambda: files.bytes_done, files.bytes_total, passes)


@contextlib.contextmanager
def executor(args: Namespace) -> Iterator[Any]:
    """Yield what `streamsketch.sketch` takes for ``--jobs`` or ``--scheduler``."""
    if args.scheduler is None:
        yield args.jobs if args.jobs > 1 else None
        return
    with _connect(args.scheduler) as client:
        if not client.nthreads():
            say(f"waiting for a worker to join {args.scheduler}")
            client.wait_for_workers(1)
        yield client


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SketchError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SketchError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


def settings(args: Namespace) -> dict[str, Any]:
    given = {
        name: getattr(args, name, None)
        for name in ("seed", "resolution", "expected_rows", "exact_rows")
    }
    return {name: value for name, value in given.items() if value is not None}
