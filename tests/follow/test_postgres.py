"""A real server on a Unix socket, against what `SELECT` gives."""

import datetime as dt
import itertools
import shutil
import signal
from pathlib import Path

import pytest

import streamsketch as ss
from simulators.following.server import find_programs, throwaway_server
from streamsketch.changes import journal
from tests.follow.running import following, until

psycopg = pytest.importorskip("psycopg")
pytestmark = pytest.mark.skipif(find_programs() is None, reason="PostgreSQL is not installed")
NUMBERS = itertools.count()
TABLE = """
create table t (id int primary key, x float8, city text, y numeric(8, 2));
insert into t select i, i % 7, (array['Bern', 'Oslo'])[1 + i % 2], i * i % 11 + i / 4.0
from generate_series(1, 40) i;"""
CHANGES = """
insert into t values (41, 1.5, 'Lima', 2), (42, 3, 'Oslo', 9);
update t set y = y + 1 where id < 9; update t set id = 100 where id = 3;
delete from t where id > 35 and id < 39;
begin; delete from t; rollback;"""
PARTITIONED = """
create table t (id int primary key, x float8) partition by range (id);
create table a partition of t for values from (0) to (10);
create table b (x float8, id int primary key);
alter table t attach partition b for values from (10) to (20);
insert into t select i, i from generate_series(0, 19) i;"""
FULL = "alter table t replica identity full;"
MODEL = {"target": "y", "features": ["x", "city"]}


@pytest.fixture(scope="module")
def server():
    with throwaway_server() as found:
        yield found


@pytest.fixture
def db(server):
    yield server.create(f"d{next(NUMBERS)}")
    server.run(
        "select pg_drop_replication_slot(slot_name) from pg_replication_slots where not active"
    )


def follow(db, **options):
    return ss.follow("s", db.url, table="t", once=True, **options)


def selected(db, columns="*"):
    with psycopg.connect(db.url, row_factory=psycopg.rows.dict_row) as connection:
        return connection.execute(f"select {columns} from t order by id").fetchall()


def held():
    rows = ss.load("s").sample().drop_columns("_weight").to_pylist()
    return sorted(rows, key=lambda row: row["id"])


def kept(db):
    return db.run(
        "select count(*) from pg_replication_slots where database = current_database();"
        "select count(*) from pg_publication"
    ).split()


PLAIN = "id, x, city, y::float8"


def test_a_snapshot_then_changes_and_the_end(db, cli):
    db.run(TABLE)
    first = cli("follow s --table t --once", db.url).err
    assert "fills the server's disk" in first and "saved 40 changes; " in first
    db.run(CHANGES)
    assert cli("follow s --once --json", db.url).json["applied"] == 14
    assert held() == selected(db, PLAIN)
    assert all(word in cli("info s").out for word in ("in public.t", "last saved", "postgresql://"))
    assert kept(db) == ["1", "1"]
    cli("follow s --stop", db.url)
    assert kept(db) == ["0", "0"]
    assert "has been dropped; end with --stop" in cli("follow s --once", db.url, status=1).err


@pytest.mark.parametrize("flags", ["--memory 9MB", "--keep-rows 99 --focus --quantile 0.5"])
def test_sketches_that_need_old_values(db, cli, flags, monkeypatch):
    monkeypatch.setattr(journal, "MOST_OPEN", 4)
    db.run(TABLE)
    line = f"follow s --table t --once --features x,city --target y {flags}"
    assert "REPLICA IDENTITY FULL" in cli(line, db.url, status=1).err
    assert kept(db) == ["0", "0"] and not Path("s").exists()
    db.run(FULL)
    for changes in CHANGES, "":
        cli(line, db.url)
        db.run(changes)
    fit = ss.load("s").solve(**MODEL)
    assert fit.exact and fit.cost == pytest.approx(
        ss.fit(selected(db, PLAIN), fit.loss, **MODEL).cost
    )


def test_a_snapshot_and_its_stream_type_values_alike(db):
    values = r"""true, '8001', 'NaN', '2024-03-01 10:00+01', '2024-03-01', '1 day 2:00', 1.5, 2.5,
        E'a\tb\\N\n"é', '{1,2}', null"""
    db.run(f"""create domain price as numeric;
        create table t (id int primary key, flag bool, zip text, odd float8, at timestamptz,
            day date, wait interval, tip money, fare price, note text, stops int[], nothing int);
        insert into t values (1, {values});
        alter database {db.name} set datestyle = german""")
    follow(db)
    db.run(f"insert into t values (2, {values})")
    follow(db)
    at, wait = dt.datetime(2024, 3, 1, 9, tzinfo=dt.UTC), dt.timedelta(1, 7200)
    expected = [1, "8001", None, at, at.date(), wait, 1.5, 2.5, 'a\tb\\N\n"é', "{1,2}", None]
    assert [[*row.values()][1:] for row in held()] == [expected] * 2


@pytest.mark.parametrize(
    ("type_", "keys"),
    [
        ("bool", ["true", "false"]),
        ("numeric", ["1.50", "123456789012345678901234567890.1"]),
        ("float8", ["0.1", "1e300"]),
        ("uuid", ["md5('a')::uuid", "md5('b')::uuid"]),
        ("timestamptz", ["'2024-01-01 10:00:00.000001+01'", "'infinity'"]),
        ("bytea", ["'\\x00ff'", "''"]),
        ("text", ["' NA'", "''"]),
    ],
)
def test_keys_of_any_type(db, type_, keys):
    db.run(f"create table t (id {type_}, n int, x int, primary key (id, n))")
    db.run("".join(f"insert into t values ({key}, 1, 1), ({key}, 2, 2);" for key in keys))
    follow(db)
    db.run("update t set x = 7 where n = 1; update t set n = 3 where n = 2;")
    db.run(f"delete from t where id = {keys[0]} and n = 3")
    rows = follow(db).sample().to_pylist()
    assert sorted((row["n"], row["x"]) for row in rows) == [(1, 7), (1, 7), (3, 2)]


@pytest.mark.filterwarnings("ignore:.*only the start is kept")
@pytest.mark.parametrize("identity", ["", FULL])
def test_large_values_new_columns_and_truncation(db, identity):
    db.run(f"""create table t (id int primary key, x int, note text); {identity}
        alter table t alter note set storage external;
        insert into t select i, i, i || repeat('long ', 900) from generate_series(1, 3) i""")
    notes = follow(db).sample()["note"].to_pylist()
    db.run("update t set x = 0; update t set id = 9 where id = 3; alter table t add z int;")
    db.run("update t set z = 5 where id = 1")
    follow(db)
    assert [row.pop("note") for row in held()] == notes
    assert [(row["id"], row["x"], row["z"]) for row in held()] == [
        (1, 0, 5),
        (2, 0, None),
        (9, 0, None),
    ]
    db.run("begin; truncate t; insert into t values (4, 4, 'new', 4); commit")
    follow(db)
    assert held() == selected(db)


def test_a_deferred_key(db):
    db.run(f"{TABLE.replace('primary key', 'primary key deferrable initially deferred')} {FULL}")
    follow(db)
    db.run("update t set id = id + 1")
    db.run(
        "begin; insert into t values (5, 0, 'new', 0); delete from t where id = 5 and y > 0; end"
    )
    follow(db)
    assert held() == selected(db, PLAIN)


def test_a_partitioned_table(db):
    db.run(PARTITIONED)
    follow(db)
    for changes in (
        """create table c partition of t for values from (20) to (30);
        create table d (like t including all); alter table t attach partition d default;
        update t set id = id + 20 where id in (3, 15)""",
        "truncate t; insert into t values (12, 1)",
    ):
        db.run(changes)
        follow(db)
        assert held() == selected(db)


@pytest.mark.parametrize(
    ("table", "change", "cause"),
    [
        (PARTITIONED, "truncate a", "only some partitions"),
        (PARTITIONED, "alter table t detach partition a", "lost a partition"),
        *(
            (
                PARTITIONED,
                f"{begin} create table c (like t including all); insert into c values (25, 1);"
                f"alter table t attach partition c default; {end}",
                "partition c with rows",
            )
            for begin, end in [("", ""), ("begin;", "end")]
        ),
        (TABLE, "alter table t add z int default 3", "'z' with a value in its earlier rows"),
        (TABLE, "alter table t add z serial", "'z' with a value in its earlier rows"),
        (TABLE, "alter table t rename x to z", "lost or renamed its column 'x'"),
        (TABLE, "alter table t alter y type numeric(8, 0)", "type of its column 'y'"),
        *(
            (table, "alter table t alter x type float8 using 2 * x", "new values for 'x'")
            for table in (TABLE, PARTITIONED)
        ),
        (TABLE, f"drop table t; {TABLE}", "dropped and made again"),
        (TABLE, "alter publication {slot} set (publish = 'insert')", "publication .* changed"),
        (TABLE, "select pg_drop_replication_slot('{slot}')", "slot .* dropped"),
    ],
)
def test_what_a_stream_does_not_tell_is_an_error(db, table, change, cause):
    db.run(table)
    before = follow(db)
    db.run(change.replace("{slot}", db.run("select pubname from pg_publication").strip()))
    with pytest.raises(ss.SketchError, match=f"{cause}.*remove the sketch's file"):
        follow(db, skip_bad=True)
    assert ss.load("s") == before


def test_a_rewriting_that_keeps_the_values_is_followed(db):
    db.run(f"begin; {TABLE} alter table t add z int default 3; end")
    follow(db)
    for change in (
        "alter table t alter x set not null; vacuum full t",
        "begin; update t set y = 0; alter table t alter y set not null; end",
        "alter table t alter x drop not null; cluster t using t_pkey",
    ):
        db.run(change)
        follow(db)
        assert held() == selected(db)
    db.run("alter table t alter z type bigint")
    with pytest.warns(ss.SketchWarning, match="if 'z' got new values.*USING") as caught:
        follow(db)
    follow(db)
    assert held() == selected(db) and len(caught) == 1


def test_a_slot_that_has_lost_its_log(db):
    db.run(TABLE)
    follow(db)
    db.run("alter system set max_slot_wal_keep_size = 0; select pg_reload_conf()")
    for _ in range(2):
        db.run("update t set x = x + 1; select pg_switch_wal(); checkpoint")
    db.run("alter system reset max_slot_wal_keep_size; select pg_reload_conf()")
    with pytest.raises(ss.SketchError, match="has been lost.*remove the sketch's file"):
        follow(db)


def test_an_old_file_and_another_database(db, server):
    db.run(TABLE)
    follow(db)
    shutil.copy("s", "old")
    db.run(CHANGES)
    follow(db)
    other = server.create("other")
    other.run(TABLE)
    with pytest.raises(ss.SketchError, match="another server or database"):
        follow(other)
    shutil.copy("old", "s")
    with pytest.raises(ss.SketchError, match="ahead of this file"):
        follow(db)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "no table 't'"),
        ("create view t as select 1 as id", "not a table"),
        ("create table t (id int)", "no replica identity"),
        ("create table t (id int primary key deferrable)", "not deferrable"),
        (f"create table t (id int); {FULL}", "no primary key"),
        ("create unlogged table t (id int primary key)", "unlogged"),
        (f"{TABLE} create table u () inherits (t)", "inherit"),
    ],
)
def test_a_table_that_cannot_be_followed_is_left_alone(db, table, cause):
    db.run(table)
    with pytest.raises(ss.SketchError, match=cause):
        follow(db)
    assert kept(db) == ["0", "0"] and not Path("s").exists()


def test_all_that_a_user_lacks_is_named_and_no_password(db, cli):
    db.run(f"{TABLE} create user weak")
    url = db.url.replace("postgres@", "weak:hunter2@")
    said = cli("follow s --table t", url, status=1).err
    assert all(word in said for word in ("REPLICATION", "CREATE", "must own", "select"))
    said += cli("follow v --table t --once", f"{db.url}&password=a@hunter2").err + cli("info v").out
    url = db.url.replace("postgres@", "postgres:hunter2@")
    said += cli("follow s --table t --once", url).err + cli("info s --json").out
    said += cli("follow u --table t", f"{url}&password=hunter2&odd=1", status=1).err
    said += cli("follow u --table t", url.replace("hunter2", "hunter2%zz"), status=1).err
    said += cli("follow", url, "s", status=1).err
    assert "hunter2" not in said and b"hunter2" not in Path("s").read_bytes()


def test_a_generated_column_is_named(db):
    db.run(f"{TABLE} alter table t add z float8 generated always as (2 * x) stored")
    if int(db.run("show server_version_num")) >= 180000:
        follow(db)
        db.run(CHANGES)
        follow(db)
        assert held() == selected(db, f"{PLAIN}, z")
        return
    with pytest.raises(ss.SketchError, match="generated column 'z'"):
        follow(db, like=ss.RowSketch(ids="id", columns=["z"]))
    with pytest.warns(ss.SketchWarning, match="generated column 'z'"):
        follow(db)


def test_a_bad_change_stops_it_or_is_skipped(db):
    db.run(f"{TABLE} {FULL}")
    like = ss.RegressionSketch(["x", "y"], buckets=256)
    follow(db, like=like)
    db.run("insert into t values (50, 1, '', 1); insert into t values (51, 1e300, '', 1);")
    db.run("insert into t values (52, 1, '', 2)")
    with pytest.raises(ss.SketchError, match="the change at 0/"):
        follow(db)
    assert ss.load("s").solve().rows == 41
    assert follow(db, skip_bad=True).solve().rows == 42


def test_it_outlives_the_server_refuses_a_second_and_stops_on_a_signal(db, cli):
    db.run(TABLE)
    with following("s", db.url, "--table", "t") as process:
        until(lambda: len(held()) == 40, process)
        assert "another process is following" in cli("follow s", db.url, status=1).err
        for mode, changes in ("fast", CHANGES), ("immediate", "update t set x = -x"):
            db.control("restart", mode)
            db.run(changes)
            expected = selected(db, PLAIN)
            until(lambda: held() == expected, process)  # noqa: B023
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 0
    assert "trying again" in Path("log").read_text()
