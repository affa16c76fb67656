"""Seeded changes to the manual's table `rides`, from sessions whose transactions interleave."""

import random
from collections.abc import Iterator, Sequence

from simulators.postgres.server import Session

MEAN_ROWS = 150  # that a statement changes
ROLLED_BACK = 0.1  # the share of transactions
_FARE = "3 + 2 * km + 5 * (id % 2) + 4 * random() + 0.2 / (0.001 + random())"


class Writer:
    """A session. Its ids are `number` modulo `writers`, so that it never waits for another."""

    def __init__(self, session: Session, number: int, writers: int, seed: int) -> None:
        self._session, self._number, self._writers = session, number, writers
        self._random = random.Random(f"{seed} {number}")
        self._next_id = 3000 * writers + number  # beyond the table's first rows
        self._open = 0  # the changes of its open transaction
        # Rows draw their random values in the order of their ids, whatever vacuum has done.
        session.run("set enable_seqscan = off; set enable_bitmapscan = off;")
        session.run(f"select setseed({self._random.random()}); begin;")

    def step(self) -> int:
        """Run a statement or end the transaction. Return how many changes that commits."""
        if self._random.random() < 0.25:
            return self.end()
        change = f"with changed as ({self._statement()} returning 1) select count(*) from changed;"
        self._open += int(self._session.run(change))
        return 0

    def end(self) -> int:
        changes, self._open = self._open, 0
        is_kept = self._random.random() >= ROLLED_BACK
        self._session.run("commit; begin;" if is_kept else "rollback; begin;")
        return changes if is_kept else 0

    def _statement(self) -> str:
        draw = self._random
        span = self._writers * (1 + int(draw.expovariate(1 / MEAN_ROWS)))
        # Half go to the latest rows, which are thus changed again and again.
        reach = draw.choice([10 * MEAN_ROWS * self._writers, self._next_id])
        low = self._next_id - draw.randrange(reach)
        some = f"id between {low} and {low + span} and id % {self._writers} = {self._number}"
        kind = draw.choices(["insert", "update", "null", "key", "delete"], [6, 8, 1, 1, 3])[0]
        if kind == "update":
            return f"update rides set km = coalesce(km, 5), fare = {_FARE} where {some}"
        if kind == "null":
            return f"update rides set {draw.choice(['km', 'city', 'fare'])} = null where {some}"
        if kind == "delete":
            return f"delete from rides where {some}"
        first, self._next_id = self._next_id, self._next_id + span + 2 * self._writers
        if kind == "key":
            shift = (first - low) // self._writers * self._writers + self._writers
            return f"update rides set id = id + {shift} where {some}"
        return f"""
            insert into rides
            select id, timestamptz '2026-01-01' + id * interval '1.001 s',
                case when random() < 0.001 then 'Lima' when id % 2 = 0 then 'Bern' else 'Oslo' end,
                km, {_FARE}
            from (select id, 1 + 20 * random() as km
                from generate_series({first}, {first + span}, {self._writers}) id) trips"""


def changes(sessions: Sequence[Session], count: int, seed: int) -> Iterator[int]:
    """Commit at least `count` changes. After each step, yield how many there have been."""
    writers = [Writer(each, k, len(sessions), seed) for k, each in enumerate(sessions)]
    turns, done = random.Random(seed), 0
    while done < count:
        done += turns.choice(writers).step()
        yield done
    yield done + sum(writer.end() for writer in writers)
