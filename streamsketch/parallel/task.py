"""One attempt at one shard: what a worker is sent, what it does, and what it sends back."""

import copy
import inspect
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from streamsketch.errors import SketchTypeError
from streamsketch.parallel.copying import with_own_containers
from streamsketch.parallel.relay import Notice, portable, recording, this_process
from streamsketch.sketches.base import Sketch

Feed = Callable[[Any, Any], Any]


class Blank:
    """Makes empty sketches like a template. It pickles to about a kilobyte, at no cost."""

    def __init__(self, template: Sketch) -> None:
        if not isinstance(template, Sketch):
            raise SketchTypeError(
                f"the template must be a sketch, like RegressionSketch(3), not {template!r}"
            )
        self._type, self.columns = type(template), template.columns
        self._options = template._options()

    def __call__(self) -> Any:
        sketch = self._type.__new__(self._type)
        sketch._configure(self.columns, copy.deepcopy(self._options))
        return sketch


@dataclass
class Outcome:
    """A sketch of the whole shard, or an error, or neither if the feed never ran."""

    sketch: Sketch | None = None
    error: BaseException | None = None
    notices: list[Notice] = field(default_factory=list)
    shared_shard: bool = False  # the feed had the caller's own shard, not a copy
    from_executor: bool = False  # the error is not the feed's


class Task:
    """A plain class, since Dask looks inside tuples and dataclasses for graphs of its own."""

    def __init__(self, blank: Blank, feed: Feed, shard: Any, index: int) -> None:
        self.blank, self.feed, self.shard, self.index = blank, feed, shard, index
        self.origin, self.attempt = this_process(), 1
        self._job = uuid.uuid4().hex

    def __dask_tokenize__(self) -> tuple[str, int]:
        """Dask answers a call that it has seen from its cache, even with an error."""
        return self._job, self.attempt


def sketch_shard(task: Task) -> Outcome:
    """Feed a fresh sketch. An error is returned, so that only the executor's own are raised."""
    outcome = Outcome(shared_shard=task.origin == this_process())
    try:
        with recording(task.origin, outcome.notices):
            sketch = task.blank()
            result = task.feed(sketch, with_own_containers(task.shard))
            if inspect.isgenerator(result) or inspect.iscoroutine(result):
                result.close()
            elif not inspect.isasyncgen(result):
                sketch = result if isinstance(result, Sketch) else sketch
                sketch._flush()
                outcome.sketch = sketch
    except (Exception, SystemExit) as error:
        outcome.error = error if outcome.shared_shard else portable(error)
    return outcome
