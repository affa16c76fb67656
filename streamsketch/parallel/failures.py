"""Whether a failed shard is tried again, and what the caller is told if not."""

import io
import os
import pickle
import queue
import reprlib
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.parallel.task import Outcome, Task

ATTEMPTS = 3
PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError)

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 200


def shard_name(index: int, shard: Any) -> str:
    if isinstance(shape := getattr(shard, "shape", None), tuple):
        return f"shard {index} ({type(shard).__name__} of shape {shape})"
    shown = os.fspath(shard) if isinstance(shard, os.PathLike) else shard
    return f"shard {index} ({_SHORT.repr(shown)})"


def named(what: str, cause: BaseException) -> SketchError:
    """An error that says where `cause` arose, and is a `ValueError` or `TypeError` if that is."""
    if isinstance(cause, SketchError):
        kinds = (SketchValueError, SketchTypeError, SketchError)
        kind = next(kind for kind in kinds if isinstance(cause, kind))
        error = kind(cause.cause, place=cause.place, column=cause.column, advice=cause.advice)
        error.prefix(what)
        return error
    return SketchError(f"{what}: {type(cause).__name__}: {cause}")


def raise_unless_retried(task: Task, outcome: Outcome) -> None:
    """Return only if the task that failed should run again."""
    error, name = outcome.error, shard_name(task.index, task.shard)
    assert error is not None
    if isinstance(error, Warning) and outcome.shared_shard:  # the caller's filters made it an error
        raise error
    # An executor's own error does not say whether, or where, the feed ran.
    if (outcome.shared_shard or outcome.from_executor) and not _can_be_read_again(task.shard):
        what = f"{name} failed, and was not tried again because it may be partly consumed"
    elif task.attempt >= ATTEMPTS:
        what = f"{name} failed {ATTEMPTS} times"
    else:
        return
    if outcome.from_executor:
        raise_if_unpicklable(task, error)
    raise named(what, error) from error


def raise_if_unpicklable(task: Task, error: BaseException | None, local: bool = False) -> None:
    """Explain an error if it comes from pickling the task, for an executor or `local` processes."""
    if not isinstance(error, PICKLING_ERRORS):
        return
    dumps, for_feed = (
        (cloudpickle.dumps, "let it open for itself any file, lock or connection that it uses")
        if local
        else (pickle.dumps, "define it at the top level of a module (functools.partial is fine)")
    )
    suspects = [
        (task.job, "feed", for_feed),
        (task.shard, shard_name(task.index, task.shard), "let it say where the data is"),
    ]
    for value, name, advice in suspects:
        try:
            dumps(value)
        except PICKLING_ERRORS as cause:
            raise SketchTypeError(
                f"{name} cannot be pickled for another process ({cause}); "
                f"{advice}, or use a ThreadPoolExecutor"
            ) from error


class _Inspector(pickle.Pickler):
    """Walks all that a shard holds, and raises at anything that reading it uses up."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Iterator | queue.Queue | np.random.Generator):
            raise pickle.PicklingError
        if isinstance(value, types.FunctionType):
            return [cell.cell_contents for cell in value.__closure__ or ()] or 0
        is_numbers = isinstance(value, np.ndarray) and value.dtype != object
        return 0 if is_numbers or isinstance(value, type | types.ModuleType) else None


def _can_be_read_again(shard: Any) -> bool:
    try:
        _Inspector(io.BytesIO()).dump(shard)
    except Exception:  # what cannot be pickled, such as a connection, has state too
        return False
    return True
