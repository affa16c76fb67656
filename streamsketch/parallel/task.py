"""One attempt at one shard: what a worker is sent, what it does, and what it sends back."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from streamsketch.errors import SketchTypeError
from streamsketch.parallel.relay import Notice, portable, recording, this_process
from streamsketch.sketches.saving import Saveable, maker_of, table_of


class Blank:
    """Makes empty sketches like a template. It pickles to about a kilobyte, at no cost."""

    def __init__(self, template: Saveable) -> None:
        if not isinstance(template, Saveable):
            raise SketchTypeError(
                f"the template must be a sketch, like RegressionSketch(3), not {template!r}"
            )
        self._make = maker_of(template)

    def __call__(self, shard: int | None = None) -> Any:
        """Given the number of a `shard`, equal rows in different shards get draws of their own."""
        sketch = self._make()
        if shard is not None:
            table_of(sketch).start_shard(shard)
        return sketch


@dataclass
class Outcome:
    """The job's result for the whole shard, or an error."""

    result: Any = None
    error: BaseException | None = None
    notices: list[Notice] = field(default_factory=list)
    shared_shard: bool = False  # the job had the caller's own shard, not a copy
    from_executor: bool = False  # the error is not the job's


class Task:
    """A plain class, since Dask looks inside tuples and dataclasses for graphs of its own."""

    def __init__(self, job: Callable[[Any, int], Any], shard: Any, index: int) -> None:
        self.job, self.shard, self.index = job, shard, index
        self.origin, self.attempt = this_process(), 1
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> tuple[str, int]:
        """Dask answers a call that it has seen from its cache, even with an error."""
        return self._token, self.attempt


def attempt(task: Task) -> Outcome:
    """Run the job. An error is returned, so that only the executor's own are raised."""
    outcome = Outcome(shared_shard=task.origin == this_process())
    try:
        with recording(task.origin, outcome.notices):
            outcome.result = task.job(task.shard, task.index)
    except (Exception, SystemExit) as error:
        outcome.error = error if outcome.shared_shard else portable(error)
    return outcome
