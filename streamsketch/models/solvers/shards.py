"""Solving on rows that are cut into shards, which may lie on other machines.

A solver is a generator. It changes what the shards hold, yields a question for each of them, and is
sent the total of their answers. So it runs alike on one shard here and on many elsewhere, and
several solvers can share their passes.
"""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, Self, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")
Shard = dict[int, Any]  # its rows, under the key `ROWS`, and what solvers have made of them
OnShard = Callable[[Shard], Any]
Steps = Generator[OnShard, Any, T]

ROWS = 0
_KEYS = itertools.count(ROWS + 1)


class Shards(Protocol):
    """Changes take effect in their order, before any later question. A question changes nothing.

    Attributes:
        passes: how often they have been read from where they are stored.
    """

    passes: int

    def change(self, change: OnShard) -> None: ...

    def total(self, question: OnShard) -> Any:
        """The shards' answers, `joined` in any order."""


class Here:
    """One shard, in this process."""

    def __init__(self, rows: Any) -> None:
        self._shard, self.passes = {ROWS: rows}, 0

    def change(self, change: OnShard) -> None:
        change(self._shard)

    def total(self, question: OnShard) -> Any:
        return question(self._shard)


class Largest(float):
    """An answer whose total is the largest."""

    def __add__(self, other: float) -> "Largest":
        return Largest(np.maximum(self, other))


def joined(first: Any, second: Any) -> Any:
    """Two answers as one. Tuples join part by part, and the rest by `merge` or else by `+`."""
    if isinstance(first, tuple):
        return tuple(map(joined, first, second))
    if not hasattr(first, "merge"):
        return first + second
    first.merge(second)
    return first


class Each(Generic[T]):
    """An object of which each shard has its own. A `with` statement drops it in the end."""

    def __init__(self, shards: Shards, key: int = ROWS) -> None:
        self._shards, self._key = shards, key

    def derived(
        self, make: Callable[Concatenate[T, P], R], *args: P.args, **named: P.kwargs
    ) -> "Each[R]":
        key = next(_KEYS)
        self._shards.change(partial(_keep, key, self._on_shard(make, args, named)))
        return Each(self._shards, key)

    def change(
        self, method: Callable[Concatenate[T, P], None], *args: P.args, **named: P.kwargs
    ) -> None:
        self._shards.change(self._on_shard(method, args, named))

    def total(
        self, method: Callable[Concatenate[T, P], R], *args: P.args, **named: P.kwargs
    ) -> Steps[R]:
        return (yield self._on_shard(method, args, named))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._shards.change(partial(_drop, self._key))

    def _on_shard(self, method: Callable[..., Any], args: Any, named: Any) -> OnShard:
        return partial(_call, self._key, method, args, named)


def together(shards: Shards, solvers: Iterable[Steps[T]], at_once: int = 1) -> Iterator[T]:
    """The results of solvers in their order. Up to `at_once` of them share each pass."""
    waiting, results = enumerate(solvers), dict[int, T]()
    busy, questions, given = dict[int, Steps[T]](), dict[int, OnShard](), 0

    def advance(k: int, answer: Any) -> None:
        try:
            with np.errstate(all="ignore"):
                questions[k] = busy[k].send(answer)
        except StopIteration as end:
            results[k] = end.value
            del busy[k]

    while True:
        while len(busy) < at_once and (new := next(waiting, None)):
            busy[new[0]] = new[1]
            advance(new[0], None)
        if not (busy or results):
            return
        if busy:
            asked = {k: questions.pop(k) for k in busy}
            answers = shards.total(partial(_answers, [*asked.values()]))
            for k, answer in zip(asked, answers, strict=True):
                advance(k, answer)
        while given in results:
            yield results.pop(given)
            given += 1


def _call(key: int, method: Callable[..., Any], args: Any, named: Any, shard: Shard) -> Any:
    with np.errstate(all="ignore"):
        return method(shard[key], *args, **named)


def _keep(key: int, make: OnShard, shard: Shard) -> None:
    shard[key] = make(shard)


def _drop(key: int, shard: Shard) -> None:
    del shard[key]


def _answers(questions: list[OnShard], shard: Shard) -> tuple[Any, ...]:
    return tuple(question(shard) for question in questions)
