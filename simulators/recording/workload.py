"""What happens to the recorded Postgres tables. Every value is a function of a row's number."""

from simulators.following.server import Database

TABLES = """
create table rides (
    id integer primary key,
    km double precision,
    city text,
    fare numeric(8, 2),
    seats smallint not null,
    kind varchar(8) not null default 'taxi',
    toll numeric,
    tip money,
    shared boolean,
    rating real,
    day date,
    clock time,
    clock3 time(3),
    clock_zoned timetz,
    stamp0 timestamp(0),
    stamp3 timestamp(3),
    stamp6 timestamp,
    stamp_zoned timestamptz,
    wait interval,
    token uuid,
    extras json,
    photo bytea,
    stops integer[],
    note text
);
-- Uncompressed, so that a long note goes to the TOAST table.
alter table rides alter note set storage external;
create table drivers (id integer primary key, name text, fare numeric(8, 2));

create function made(low integer, high integer) returns table (
    id integer, km float8, city text, fare numeric, seats integer, kind text, toll numeric,
    tip money, shared boolean, rating real, day date, clock time, clock3 time, clock_zoned timetz,
    stamp0 timestamp, stamp3 timestamp, stamp6 timestamp, stamp_zoned timestamptz, wait interval,
    token uuid, extras json, photo bytea, stops integer[], note text
) language sql as $$
    select i, 1 + i * 37 % 101 / 8.0, (array['Bern', 'Oslo', 'São Paulo'])[1 + i % 3],
        3 + i * 37 % 101 / 4.0 + 5 * (i % 3) + i * i % 17 / 7.0, 1 + i % 4,
        (array['taxi', 'van'])[1 + i % 2], round((i % 9 - 4) / 3.0, i % 4),
        ((i % 7 - 2) * 400.25)::money, i % 3 = 0, 1 + i % 40 / 10.0,
        date '1969-12-20' + i % 9 * 3000, time '06:00' + i % 5 * interval '1:01:01.000001',
        time '06:00' + i % 5 * interval '1:01:01.125',
        timetz '12:00+02' + i % 5 * interval '61.5 s', at, at, at, at at time zone 'Asia/Kolkata',
        (i % 5 - 1) * interval '1 day 2:03:04.5', md5((i % 4)::text)::uuid,
        json_build_object('bags', i % 3), decode('00ff0' || i % 4, 'hex'), array[i % 3, 7],
        case when i % 8 = 2 then repeat('long ', 500) || i else 'a "short", note' end
    from generate_series(low, high) i,
        lateral (select timestamp '2026-03-01' + i % 7 * interval '25:00:01.123456' as at) times
$$;

insert into rides select * from made(1, 16);
insert into drivers values (1, 'Ada', 1.5), (2, 'Bo', 2.5);
"""

NULLABLE = (
    "km, city, fare, toll, tip, shared, rating, day, clock, clock3, clock_zoned, stamp0, stamp3, "
    "stamp6, stamp_zoned, wait, token, extras, photo, stops, note"
)


def create(database: Database, identity: str) -> None:
    """The tables as the snapshot finds them."""
    database.run(f"{TABLES} alter table rides replica identity {identity};")


def first_part(database: Database) -> None:
    """Each kind of change, and transactions whose order of commits is not that of their starts."""
    nulls = ", ".join(f"{name} = null" for name in NULLABLE.split(", "))
    database.run(f"""
        insert into rides select * from made(17, 20);
        update rides set fare = fare + 1.10 where id in (2, 7, 18);  -- 2 and 18 have long notes
        update rides set {nulls} where id in (3, 4);
        update rides set ({NULLABLE}) = (select {NULLABLE} from made(33, 33)) where id = 3;
        update rides set id = 1001 where id = 1;
        update rides set toll = 'NaN' where id = 5;
        update rides set toll = -12345678901234567890.123456789, city = 'Lima' where id = 6;
        delete from rides where id in (9, 19);
        update drivers set fare = 99 where id = 2;
        delete from drivers where id = 1;
        select pg_logical_emit_message(false, 'app', 'outside a transaction');
    """)
    with database.session() as early, database.session() as undone:
        early.run("begin; update rides set km = km + 1 where id in (11, 12);")
        undone.run("begin; delete from rides where id in (13, 14);")
        database.run("""
            begin;
            insert into rides select * from made(21, 22);
            select pg_logical_emit_message(true, 'app', 'inside a transaction');
            insert into drivers values (21, 'Cy', 3.5);
            update rides set fare = -fare where id = 21;
            commit;
        """)
        early.run("update rides set km = km + 2 where id in (12, 21);")
        database.run("delete from rides where id = 15;")
        undone.run("rollback;")
        early.run("insert into rides select * from made(15, 15); commit;")
    _copy_in(database, 23, 30)


def second_part(database: Database) -> None:
    """A new column, and keys that change hands within a transaction."""
    database.run("""
        alter table rides add column surge double precision;
        update rides set surge = id / 8.0 where id in (2, 8, 24);
        update rides set id = 1010 where id = 10;  -- it has a long note
        begin;
        update rides set id = -1 where id = 7;
        update rides set id = 7 where id = 8;
        update rides set id = 8 where id = -1;
        savepoint undone;
        delete from rides where id = 20;
        rollback to undone;
        insert into rides select * from made(31, 32);
        delete from rides where id = 31;
        commit;
        truncate drivers;
    """)


def last_part(database: Database) -> None:
    """The table is emptied in the middle of a transaction, and filled again."""
    database.run("""
        begin;
        insert into rides select * from made(40, 40);
        truncate rides;
        insert into rides select *, id / 4.0 from made(1, 6);
        commit;
    """)
    _copy_in(database, 41, 52, ", null")
    database.run("""
        update rides set fare = fare + 0.05, surge = 1.5 where id in (2, 42, 43);
        update rides set id = 1044 where id = 44;
        update rides set km = null where id = 45;
        delete from rides where id in (3, 50);
    """)


def _copy_in(database: Database, low: int, high: int, more: str = "") -> None:
    """COPY writes many rows in one record of the log, so they share an LSN."""
    rows = database.csv(f"select *{more} from made({low}, {high})")
    database.run(f"copy rides from stdin csv header;\n{rows}\\.\n")
