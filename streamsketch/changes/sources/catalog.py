"""What Postgres's catalog says of a table: whether it can be followed, and what a stream omits."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from streamsketch.changes.batch import START_ANEW, Broken, Wants
from streamsketch.changes.decoders.pgoutput import INTEGERS
from streamsketch.errors import SketchValueError, warn
from streamsketch.values.display import listed

Query = Callable[..., list[Any]]
_TEXTS = (25, 1043)
_GENERATED_SINCE = 180000  # the first version that publishes stored generated columns

_TABLE = """
select c.oid, format('%%I.%%I', n.nspname, c.relname), c.relkind, pg_has_role(c.relowner, 'usage'),
    has_table_privilege(c.oid, 'select'), row_security_active(c.oid),
    c.relkind = 'r' and exists (select from pg_inherits where inhparent = c.oid)
from pg_class c join pg_namespace n on n.oid = c.relnamespace where c.oid = to_regclass(%s)"""
_COLUMNS = """
select attnum, attname, atttypid, atttypmod, attgenerated, atthasdef or attidentity <> '',
    exists (select from pg_attribute b where b.attname = a.attname and b.atthasmissing
        and b.attrelid in (select %(oid)s::oid union select relid from pg_partition_tree(%(oid)s))),
    a.xmin::text
from pg_attribute a where attrelid = %(oid)s and attnum > 0 and not attisdropped order by 1"""
_KEY = """array(select attname::text from pg_attribute, unnest(i.indkey) with ordinality k(n, place)
    where attrelid = i.indrelid and attnum = n and place <= i.indnkeyatts order by place)"""
_KEYS = f"""
select {_KEY}, indisprimary, indimmediate from pg_index i
where indrelid = %s and indisunique and indisvalid and indpred is null and indexprs is null"""
_LEAVES = f"""
select c.oid, c.oid::regclass::text, c.relfilenode, c.relkind = 'r' and c.relpersistence = 'p',
    c.relreplident = 'f',
    (select {_KEY} from pg_index i where indrelid = c.oid and indisvalid and indimmediate
        and case c.relreplident when 'd' then indisprimary when 'i' then indisreplident end)
from pg_class c where c.relkind <> 'p'
    and (c.oid = %(oid)s or c.oid in (select relid from pg_partition_tree(%(oid)s))) order by 1"""
# Rows that were written before their table, or one above it, became a partition.
_ATTACHED_WITH_ROWS = """
select exists (select from {leaf} r, pg_inherits i, pg_attribute a
    where i.inhrelid in (select relid from pg_partition_ancestors({oid}))
    and a.attrelid = r.tableoid and a.attname = 'ctid'
    and case when r.xmin = i.xmin then r.cmin::text::bigint < i.cmin::text::bigint
        else age(a.xmin) > age(i.xmin) and age(r.xmin) > age(i.xmin) end)"""
# An ALTER that rewrites a table signs every row, whereas VACUUM FULL and CLUSTER sign none.
_HAS_ROWS_BY = "select exists (select from {table} where xmin = '{writer}'::xid)"


class Column(NamedTuple):
    """`writer` is the transaction that last changed its definition."""

    number: int
    name: str
    type: int
    modifier: int
    generated: str
    has_default: bool
    fills_old_rows: bool
    writer: str


class Leaf(NamedTuple):
    """The table, or one of its partitions. `identity` is the key that its old rows are sent by."""

    oid: int
    name: str
    file: int
    is_logged: bool
    is_full: bool
    identity: list[str] | None


class Table:
    """A table as the catalog has it at one moment."""

    def __init__(self, query: Query, name: str) -> None:
        if not (found := query(_TABLE, [name])):
            advice = 'name it as SQL does, such as rides or shop."Rides"'
            raise SketchValueError(f"the database has no table {name!r}", advice=advice)
        self._query, (self.oid, self.name, self._kind, *self._access) = query, found[0]
        self.columns = [Column(*row) for row in query(_COLUMNS, {"oid": self.oid})]
        self.leaves = [Leaf(*row) for row in query(_LEAVES, {"oid": self.oid})]
        self._keys = query(_KEYS, [self.oid])
        self.primary_key = next((tuple(k) for k, is_primary, _ in self._keys if is_primary), ())
        self.has_deferred_key = not all(is_immediate for _, _, is_immediate in self._keys)

    def lacks(self, version: int, is_new: bool) -> list[str]:
        """What stands in the way of publishing it, without harm to those who write to it."""
        (is_owner, may_read, hides_rows, has_children), name = self._access, self.name
        if self._kind not in "rp":
            return [f"{name} is not a table"]
        has_identity = any(is_primary and is_now for _, is_primary, is_now in self._keys)
        is_full = any(leaf.is_full for leaf in self.leaves)
        faults = {
            f"the user must own {name}, to publish it": is_new and not is_owner,
            f"the user must be able to select all rows of {name}": is_new
            and (hides_rows or not may_read),
            f"other tables inherit from {name}, so follow each by itself": has_children,
            f"{name} needs a primary key that is not deferrable, or else updates of its future "
            "partitions would fail": self._kind == "p" and not has_identity,
            f"{name} has a virtual column and REPLICA IDENTITY FULL, so its updates would fail": (
                version >= _GENERATED_SINCE
                and is_full
                and any(c.generated == "v" for c in self.columns)
            ),
        }
        for leaf in self.leaves:
            faults[
                f"{leaf.name} is unlogged or foreign, so it sends no changes"
            ] = not leaf.is_logged
            faults[
                f"{leaf.name} has no replica identity, so its updates would fail: give it a "
                "primary key that is not deferrable, or REPLICA IDENTITY FULL"
            ] = not (leaf.is_full or leaf.identity)
        return [fault for fault, is_so in faults.items() if is_so]

    def sent(self, version: int) -> list[Column]:
        """The columns that a stream has."""
        kinds = ("", "s") if version >= _GENERATED_SINCE else ("",)
        return [column for column in self.columns if column.generated in kinds]

    def check_for(self, wants: Wants, version: int) -> None:
        """Refuse a sketch that this table's changes could not keep right."""
        names, sent = [c.name for c in self.columns], [c.name for c in self.sent(version)]
        needed = {*wants.ids, *(_column_of(name, names) for name in wants.columns or ())}
        if absent := sorted(needed - {*names}):
            raise SketchValueError(f"{self.name} has no column {listed(absent)}")
        if unsent := [name for name in names if name not in sent]:
            cause = f"Postgres does not send the generated column {listed(unsent)}"
            if not needed.isdisjoint(unsent):
                raise SketchValueError(cause, advice="compute it in a formula")
            if wants.columns is None:
                warn(f"{cause}, so the sketch lacks it", advice="compute it in a formula")
        for leaf in self.leaves:
            if leaf.is_full or (
                wants.subtracts is None and {*wants.ids} <= {*(leaf.identity or ())}
            ):
                continue
            why = (
                "all old values" if wants.subtracts is not None else f"the old {listed(wants.ids)}"
            )
            cause = f"the sketch needs {why}; run ALTER TABLE {leaf.name} REPLICA IDENTITY FULL"
            raise SketchValueError(cause, advice=wants.instead and f"or {wants.instead}")
        if wants.finds_rows and not any({*key} <= {*wants.ids} for key, _, _ in self._keys):
            warn(
                f"no key of {self.name} makes {listed(wants.ids)} unique, "
                "and rows that share an id replace each other"
            )

    def shape(self) -> dict[str, Any]:
        """What `check_since` needs later, as JSON data."""
        columns = [[c.number, c.name, c.type, c.modifier] for c in self.columns]
        return {
            "oid": self.oid,
            "columns": columns,
            "writers": [[c.number, c.writer] for c in self.columns],
            "leaves": [[e.oid, e.file] for e in self.leaves],
        }

    def check_since(self, shape: Mapping[str, Any], wants: Wants) -> None:
        """Refuse to go on after a change to its rows that no stream tells of."""
        if fault := next(self._silent_changes(shape, wants), None):
            raise Broken(f"{self.name} {fault}, which its stream does not tell", advice=START_ANEW)

    def _silent_changes(self, shape: Mapping[str, Any], wants: Wants) -> Iterator[str]:
        if self.oid != shape["oid"]:
            yield "has been dropped and made again"
        files = dict(shape["leaves"])
        if files.keys() - {leaf.oid for leaf in self.leaves}:
            yield "has lost a partition"
        for leaf in self.leaves:
            asked = _ATTACHED_WITH_ROWS.format(leaf=leaf.name, oid=leaf.oid)
            if leaf.oid not in files and self._query(asked)[0][0]:
                yield f"has gained the partition {leaf.name} with rows in it"
        is_rewritten = any(files.get(leaf.oid, leaf.file) != leaf.file for leaf in self.leaves)
        now = {column.number: column for column in self.columns}
        names = [name for _, name, _, _ in shape["columns"]] + [c.name for c in self.columns]
        kept = {*wants.ids, *(_column_of(name, names) for name in wants.columns or names)}
        for number, name, type_, modifier in shape["columns"]:
            column = now.pop(number, None)
            if name not in kept:
                continue
            if column is None or column.name != name:
                yield f"has lost or renamed its column {name!r}"
            elif (type_, modifier) != (column.type, column.modifier):
                types = {type_, column.type}
                if not types <= {*INTEGERS} and (is_rewritten or len(types - {*_TEXTS}) > 1):
                    yield f"has changed the type of its column {name!r}"
        for column in now.values():
            is_filled = column.fills_old_rows or (column.has_default and is_rewritten)
            if column.name in kept and is_filled:
                yield f"has gained the column {column.name!r} with a value in its earlier rows"
        if is_rewritten:
            yield from self._new_values(shape, kept)

    def _new_values(self, shape: Mapping[str, Any], kept: set[str]) -> Iterator[str]:
        """``ALTER COLUMN ... USING`` can change values under any type, and leaves only traces."""
        if not (writers := dict(shape.get("writers", ()))):
            return
        types = {number: (type_, modifier) for number, _, type_, modifier in shape["columns"]}
        altered = [c for c in self.columns if c.writer != writers.get(c.number)]
        for writer in sorted({column.writer for column in altered}):
            own = [column for column in altered if column.writer == writer]
            names = listed([c.name for c in own if c.name in kept and c.number in types])
            asked = _HAS_ROWS_BY.format(table=self.name, writer=int(writer))
            if not (names and self._query(asked)[0][0]):
                continue
            if all(types.get(c.number) == (c.type, c.modifier) for c in own):
                yield f"has been rewritten with new values for {names}"
            else:  # a new type or column is cause enough for the rewriting
                warn(
                    f"{self.name} was rewritten, and no stream tells if {names} got new values",
                    advice=f"if a USING clause gave any, {START_ANEW}",
                )


def _column_of(name: str, names: list[str]) -> str:
    """A linear sketch may have been given the indicators of a column, such as ``city=Bern``."""
    return name if name in names else next((n for n in names if name.startswith(f"{n}=")), name)
