"""Seeded changes to a table of rides, in rounds. Each workload knows the table at its end."""

import random
from typing import Any

import numpy as np
import orjson
import pandas as pd
import psycopg

from simulators.following.broker import Broker
from simulators.following.server import Database

CITIES = ["Bern", "Lima", "Oslo"]
_RIDES = """select i, km, (array['Bern', 'Lima', 'Oslo'])[1 + i % 3], 3 + 2 * km + 9 * random() ^ 3
from (select i, 1 + 20 * random() as km from generate_series({}, {}) i) trips"""


class InPostgres:
    """Two transactions interleave in each round, and a third is rolled back."""

    def __init__(self, database: Database, rows: int) -> None:
        self._database, self._low, self._high, self._turn = database, 0, rows, 0
        self.source, self.options = database.url, {"table": "rides"}
        database.run(f"""
            create table rides (id bigint primary key, km float8, city text, fare numeric(8, 2));
            alter table rides replica identity full;
            select setseed(0); insert into rides {_RIDES.format(0, rows - 1)}""")

    def change(self, count: int) -> int:
        step, low, high = count // 20, self._low, self._high
        self._low, self._high = low + 6 * step, high + 6 * step
        statements = [
            f"insert into rides {_RIDES.format(high, self._high - 1)}",
            f"update rides set id = -1 - id where id >= {low} and id < {low + step}",
            f"update rides set fare = fare + 0.01 where id >= {high - 7 * step} and id < {high}",
            f"delete from rides where id < {self._low}",
        ]
        with psycopg.connect(self.source) as early, psycopg.connect(self.source) as late:
            late.execute(statements[0])
            late.rollback()
            late.execute(f"select setseed({1 / (2 + low)})")
            return sum(
                (late, early)[k % 2].execute(sql).rowcount for k, sql in enumerate(statements)
            )

    def insert(self, count: int) -> None:
        """In one transaction."""
        self._database.run(f"insert into rides {_RIDES.format(self._high, self._high + count - 1)}")
        self._high += count

    def restart(self) -> None:
        self._turn += 1
        self._database.control("restart", ("fast", "immediate")[self._turn % 2])

    def table(self) -> pd.DataFrame:
        with psycopg.connect(self.source) as connection:
            rows = connection.execute("select id, km, city, fare::float8 from rides").fetchall()
        return pd.DataFrame(rows, columns=["id", "km", "city", "fare"])


class InDebezium:
    """Five changes to a transaction. Each round begins by sending some events of the last again."""

    def __init__(self, broker: Broker, rows: int) -> None:
        self._broker, self.restart = broker, broker.restart
        self.source, self.options = f"kafka://{broker.address}/rides", {"format": "debezium"}
        self._rows, self._random, self._lsn = list[Any](), random.Random(0), 0
        self._sent: list[tuple[int, Any]] = []
        self._most = rows

    def change(self, count: int) -> int:
        draw, rows = self._random, self._rows
        events = self._sent[-1 - draw.randrange(200) :]
        for _ in range(count):
            self._lsn += 1
            old, kind = None, draw.random()
            if rows and (kind < 0.4 or len(rows) >= self._most):
                place = draw.randrange(len(rows))
                old, rows[place] = rows[place], rows[-1]
                rows.pop()
            key, km = old["id"] if old else self._lsn, draw.randrange(8, 168) / 8
            new = {
                "id": key,
                "km": km,
                "city": CITIES[key % 3],
                "fare": 2 * km + draw.randrange(999) / 64,
            }
            rows += [] if old and kind > 0.7 else [new]
            source = {"table": "rides", "sequence": f'["{self._lsn // 5 * 5}","{self._lsn}"]'}
            op = "d" if old and kind > 0.7 else "u" if old else "c"
            event = {"op": op, "before": old, "after": None if op == "d" else new, "source": source}
            events.append((key % 4, event))
        stamp, self._sent = {"ts_ms": 1000 * self._lsn}, events
        self._broker.send("rides", [(k, orjson.dumps(event | stamp)) for k, event in events])
        return count

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows)


class InUpdates:
    """Amounts for the two columns of some rows."""

    def __init__(self, broker: Broker, rows: int) -> None:
        self._broker, self.restart = broker, broker.restart
        self.source, self.options = f"kafka://{broker.address}/updates", {"format": "updates"}
        self._sums, self._random = np.zeros((rows, 2)), np.random.default_rng(0)

    def change(self, count: int) -> int:
        rows, columns, amounts = self._random.integers([len(self._sums), 2, 16], size=(count, 3)).T
        np.add.at(self._sums, (rows, columns), amounts)
        triples = zip(rows.tolist(), columns.tolist(), amounts.tolist(), strict=True)
        texts = [(i % 4, orjson.dumps([i, ("km", "fare")[j], n])) for i, j, n in triples]
        self._broker.send("updates", texts)
        return count

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._sums, columns=["km", "fare"])
