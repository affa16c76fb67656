"""The change data feed of a Delta table, as the `deltalake` package writes and reads it."""

import datetime
import tempfile
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

START = datetime.datetime(2026, 3, 1, tzinfo=datetime.UTC)


def rides(ids: Iterable[int], extra_fare: int = 0) -> pa.Table:
    ids = list(ids)
    cents = [300 + i * 37 % 101 * 25 + 500 * (i % 3) + i * i % 17 * 14 for i in ids]
    return pa.table(
        {
            "id": ids,
            "km": [1 + i * 37 % 101 / 8 for i in ids],
            "city": [("Bern", "Oslo", "São Paulo")[i % 3] for i in ids],
            "fare": pa.array([Decimal(c) / 100 + extra_fare for c in cents], pa.decimal128(8, 2)),
            "shared": [i % 4 == 0 for i in ids],
            "day": [START.date() + datetime.timedelta(days=i) for i in ids],
            "stamp": [START + datetime.timedelta(hours=i, microseconds=i) for i in ids],
        }
    )


def record(folder: Path) -> None:
    """Write the feed, in the order in which it is read, and the table that it ends in."""
    from deltalake import DeltaTable, write_deltalake

    with tempfile.TemporaryDirectory() as path:
        feed_on = {"delta.enableChangeDataFeed": "true"}
        write_deltalake(path, rides(range(1, 11)), configuration=feed_on)
        DeltaTable(path).update({"fare": "fare + 1"}, predicate="id < 4")
        write_deltalake(path, rides(range(6, 26), extra_fare=1), mode="overwrite")
        write_deltalake(path, rides(range(26, 41)), mode="append")
        DeltaTable(path).update({"km": "NULL"}, predicate="id in (7, 8)")
        DeltaTable(path).update({"km": "2.5", "city": "'Lima'"}, predicate="id = 7")
        DeltaTable(path).update({"id": "id + 1"}, predicate="id >= 38")
        DeltaTable(path).delete("id % 10 = 9")
        merge = DeltaTable(path).merge(
            rides([9, 10, 11, 12, 50], extra_fare=2), "old.id = new.id", "new", "old"
        )
        merge = merge.when_matched_delete("new.id = 12").when_matched_update_all()
        merge.when_not_matched_insert_all().execute()
        wider = rides(range(60, 64)).append_column("surge", pa.array([1.0, 1.5, None, 2.0]))
        write_deltalake(path, wider, mode="append", schema_mode="merge")
        DeltaTable(path).update({"surge": "1.25"}, predicate="id in (6, 60)")

        table = DeltaTable(path)
        feed = pa.table(table.load_cdf(starting_version=0).read_all())
        pq.write_table(feed, folder / "delta_feed.parquet", compression="gzip")
        final = table.to_pyarrow_table().sort_by("id")
        pq.write_table(final, folder / "delta_final.parquet", compression="gzip")
