"""A progress bar on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress(
    label: str | None, done: Callable[[], int], total: int | None, passes: bool = False
) -> Iterator[None]:
    """Show the bytes `done`, which a thread asks for. With `passes`, a fall starts a new one.

    The draws of a bootstrap take the place of that bar, which is not shown without a `label`.
    """
    if not sys.stderr.isatty():
        yield
        return
    from rich import progress as bars
    from rich.console import Console

    from streamsketch.models.inference.bootstrap import WATCHER

    counting = bars.TextColumn("bootstrap"), bars.BarColumn(), bars.MofNCompleteColumn()
    draws = bars.Progress(*counting, bars.TimeRemainingColumn())
    drawing = draws.add_task("", total=None)

    class Polled(bars.Progress):
        number = 1

        def get_renderables(self) -> Any:
            if draws.tasks[0].total or label is None:
                return draws.get_renderables() if draws.tasks[0].total else ()
            for task in self.tasks:
                if (now := done()) < task.completed:
                    self.number += 1
                    self.reset(task.id)
                text = f"{label}, pass {self.number}" if passes else label
                if now or task.completed:  # a resumed job's first bytes took no time
                    self.update(task.id, completed=now, description=text)
            return super().get_renderables()

        def refresh(self) -> None:
            """Leave drawing to the thread; `reset` would draw from inside a drawing."""

    columns = [bars.TextColumn("{task.description}"), bars.BarColumn(), bars.DownloadColumn()]
    columns += [bars.TransferSpeedColumn(), bars.TimeRemainingColumn()]
    console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    bar = Polled(*columns, console=console, transient=True, redirect_stdout=False)
    bar.live.refresh_per_second = 5
    bar.add_task(label or "", total=total, completed=done())
    token = WATCHER.set(lambda count, of: draws.update(drawing, completed=count, total=of))
    try:
        with bar:
            yield
    finally:
        WATCHER.reset(token)
