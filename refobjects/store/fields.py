"""`_ro_stamp` and `_ro_parked`: each plain field's winning write, and the values out of sight.

Any edit beats the value given at creation, so a field has a stamp only once it is edited. The
stamp then stays: it is how `rejoin` finds edits whose entries have left the log. A field that was
given no value at all, by a creation on another revision, has `STAND_IN` for its stamp.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from itertools import repeat
from typing import NamedTuple

from refobjects.protocol.claims import CLEARED
from refobjects.protocol.clocks import STAND_IN, Dot, Vector
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Field, Table
from refobjects.store import sql
from refobjects.store.merging import states
from refobjects.store.objects import Object
from refobjects.store.sql import quote
from refobjects.store.store import Store

_TABLES = ("_ro_parked", "_ro_stamp")


class Stamp(NamedTuple):
    """The greater of two wins."""

    stamp: int
    author: int
    counter: int

    @property
    def dot(self) -> Dot:
        return self.author, self.counter


class Edit(NamedTuple):
    object: int
    field: int
    stamp: int


def stamps(store: Store, field: int, numbers: Iterable[int]) -> dict[int, Stamp]:
    """The stamps of one field, by object."""
    rows = store.db.execute(
        "SELECT object, stamp, author, counter FROM _ro_stamp "
        f"WHERE object IN {sql.EACH} AND field = ?",
        (sql.listed(numbers), field),
    )
    return {number: Stamp(stamp, author, counter) for number, stamp, author, counter in rows}


def all_stamps(store: Store, numbers: Iterable[int]) -> Iterator[tuple[int, int, Stamp]]:
    """The stamps of every field of these objects, each after its object and its field."""
    query = f"SELECT * FROM _ro_stamp WHERE object IN {sql.EACH}"
    for number, field, *stamp in store.db.execute(query, (sql.listed(numbers),)):
        yield number, field, Stamp._make(stamp)


def edits_after(store: Store, vector: Vector) -> Iterator[Edit]:
    """The winning writes that the vector's authors made beyond their counters in it."""
    query = "SELECT object, field, stamp FROM _ro_stamp WHERE author = ? AND counter > ?"
    for dot in vector.items():
        yield from map(Edit._make, store.db.execute(query, dot).fetchall())


def set_stamps(
    store: Store, field: int, numbers: Iterable[int], new: Iterable[int], dot: Dot
) -> None:
    author, counter = dot
    store.db.executemany(
        "INSERT OR REPLACE INTO _ro_stamp VALUES (?, ?, ?, ?, ?)",
        zip(numbers, repeat(field), new, repeat(author), repeat(counter)),
    )


def mark_stand_ins(store: Store, model: int, field: int) -> None:
    """Marks a field in the objects that have no stamp and no parked value in it."""
    store.db.execute(
        """INSERT OR IGNORE INTO _ro_stamp SELECT number, ?, ?, author, counter FROM _ro_object
        WHERE model = ? AND NOT EXISTS (
            SELECT 1 FROM _ro_parked WHERE object = number AND field = ?)""",
        (field, STAND_IN, model, field),
    )


def set_stand_ins(store: Store, field: int, numbers: Iterable[int]) -> None:
    """Takes the values of a field that is not shown here out of these objects."""
    numbers = list(numbers)
    unpark(store, numbers, [field])
    states.remove(store, numbers, field)
    store.db.execute(
        f"""INSERT OR REPLACE INTO _ro_stamp
        SELECT number, ?, ?, author, counter FROM _ro_object WHERE number IN {sql.EACH}""",
        (field, STAND_IN, sql.listed(numbers)),
    )


def remove_stamps(store: Store, field: int, numbers: Iterable[int]) -> None:
    query = f"DELETE FROM _ro_stamp WHERE object IN {sql.EACH} AND field = ?"
    store.db.execute(query, (sql.listed(numbers), field))


def stand_ins(store: Store, fields: Iterable[int]) -> dict[int, list[Object]]:
    """By field, the objects that are marked as having no value in it."""
    query = f"""SELECT s.field, o.* FROM _ro_stamp s CROSS JOIN _ro_object o ON o.number = s.object
        WHERE s.stamp = ? AND s.field IN {sql.EACH}"""
    found: dict[int, list[Object]] = {}
    for field, *row in store.db.execute(query, (STAND_IN, sql.listed(fields))):
        found.setdefault(field, []).append(Object._make(row))
    return found


def parked(store: Store, numbers: Iterable[int]) -> dict[tuple[int, int], Value]:
    """The parked values of these objects, by (object, field)."""
    query = f"SELECT object, field, value FROM _ro_parked WHERE object IN {sql.EACH}"
    return {(o, f): value for o, f, value in store.db.execute(query, (sql.listed(numbers),))}


def parked_column(store: Store, field: int) -> dict[int, Value]:
    """The parked values of one field, by object."""
    return dict(store.db.execute("SELECT object, value FROM _ro_parked WHERE field = ?", (field,)))


def any_parked_in_shown(store: Store) -> bool:
    """Whether some shown object has a value in a field that this revision never had."""
    catalog = store.catalog
    retired = {(one.model, one.field) for one in catalog.schema.retired}
    query = """SELECT DISTINCT p.field FROM _ro_parked p JOIN _ro_object o ON o.number = p.object
        WHERE o.shown AND p.value NOTNULL"""
    keys = [catalog.key(field) for (field,) in store.db.execute(query)]
    return any(tuple(key) not in retired and not key.field.startswith(CLEARED) for key in keys)


def parked_start(store: Store, number: int, field: int | None, length: int) -> Value:
    """The beginning of one parked value, which may be too large to read whole."""
    query = "SELECT substr(value, 1, ?) FROM _ro_parked WHERE object = ? AND field = ?"
    row = store.db.execute(query, (length, number, field)).fetchone()
    return row[0] if row else None


def park(store: Store, field: int, numbers: Iterable[int], values: Iterable[Value]) -> None:
    store.db.executemany(
        "INSERT OR REPLACE INTO _ro_parked VALUES (?, ?, ?)", zip(numbers, repeat(field), values)
    )


def park_rows(store: Store, table: Table, numbers: Iterable[int]) -> None:
    """Parks all the plain fields of some shown objects, as their table has them."""
    listed = sql.listed(numbers)
    for field in table.fields:
        store.db.execute(
            f"""INSERT OR REPLACE INTO _ro_parked SELECT o.number, ?, t.{quote(field.name)}
            FROM json_each(?) j CROSS JOIN _ro_object o ON o.number = j.value
            CROSS JOIN {quote(table.name)} t ON t.id = lower(hex(o.id))""",
            (store.catalog.number(table.key, field.key), listed),
        )


def park_column(store: Store, table: Table, field: Field, instead: dict[bytes, Value]) -> None:
    """Parks one field of all shown objects: as their table has it, or as `instead` does, by id."""
    model, number = store.catalog.number(table.key), store.catalog.number(table.key, field.key)
    store.db.execute(
        f"""INSERT OR REPLACE INTO _ro_parked SELECT o.number, ?, t.{quote(field.name)}
        FROM _ro_object o CROSS JOIN {quote(table.name)} t ON t.id = lower(hex(o.id))
        WHERE o.model = ? AND o.shown""",
        (number, model),
    )
    store.db.executemany(
        """INSERT OR REPLACE INTO _ro_parked
        SELECT number, ?, ? FROM _ro_object WHERE id = ? AND model = ? AND shown""",
        [(number, value, id, model) for id, value in instead.items()],
    )


def unpark(store: Store, numbers: Iterable[int], fields: Iterable[int]) -> None:
    store.db.execute(
        f"DELETE FROM _ro_parked WHERE object IN {sql.EACH} AND field IN {sql.EACH}",
        (sql.listed(numbers), sql.listed(fields)),
    )


def unpark_column(store: Store, field: int) -> dict[str, Value]:
    """Takes out the shown objects' values of one field. They are by id, as SQL holds it."""
    rows = store.db.execute(
        """DELETE FROM _ro_parked WHERE field = ?
            AND (SELECT shown FROM _ro_object WHERE number = object)
        RETURNING (SELECT lower(hex(id)) FROM _ro_object WHERE number = object), value""",
        (field,),
    )
    return dict(rows)


def remove_objects(store: Store, numbers: Collection[int]) -> None:
    states.remove(store, numbers)
    listed = sql.listed(numbers)
    for table in _TABLES:
        store.db.execute(f"DELETE FROM {table} WHERE object IN {sql.EACH}", (listed,))


def remove_fields(store: Store, fields: Collection[int]) -> None:
    listed = sql.listed(fields)
    for table in _TABLES:
        store.db.execute(f"DELETE FROM {table} WHERE field IN {sql.EACH}", (listed,))
    states.remove_unstamped(store, fields)


def remove_superseded(store: Store, field: int, heir: int) -> None:
    """Removes a field from the objects in which another field, its heir, has a greater stamp."""
    stamp = "(SELECT stamp FROM _ro_stamp s WHERE s.object = old.object AND s.field = {})".format
    for table in _TABLES:
        store.db.execute(
            f"DELETE FROM {table} AS old WHERE field = ? "
            f"AND {stamp('?')} > coalesce({stamp('?')}, 0)",
            (field, heir, field),
        )
    states.remove_unstamped(store, [field])
