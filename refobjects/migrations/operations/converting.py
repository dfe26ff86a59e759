"""Giving a column's values another type, or making references of them.

Neither refuses a value here. Only when the upgrade's results are known is it clear which values
still count: one may be a stand-in, have lost to a later edit, or be dropped with its column.
"""

from __future__ import annotations

import logging
import reprlib
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import EllipsisType
from typing import Any

from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.workspace import UNSET
from refobjects.migrations.operations import bridging, ddl, spelling
from refobjects.migrations.operations.editor import Editor, Unmatched
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Field, Reference, Table
from refobjects.store.connecting.hooks import Hooked
from refobjects.store.sql import quote

log = logging.getLogger("refobjects.migrations")
Otherwise = Value | EllipsisType
"""What stands for a value that cannot be converted. With `...` that value is refused."""
_NO_NUMBERS = ("DATE", "DATETIME", "TIMESTAMP", "TIME", "JSON")
"""SQLite would take the text 007 for the number 7 in these, though they are no numeric types."""
_AS_GIVEN = "BLOB"
"""The type that such a column has until its revision ends."""


@contextmanager
def _calling(db: sqlite3.Connection, column: str, convert: Callable[..., Value]) -> Iterator[str]:
    """An SQL expression that passes each row's id and value to a function."""
    db.create_function("_ro_convert", 2, convert)
    try:
        yield f"_ro_convert(id, {quote(column)})"
    finally:
        db.create_function("_ro_convert", 2, None)


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def listed(table: str, values: dict[str, Value]) -> str:
    """The first few of some rows, which are given by id."""
    some = [f"{reprlib.repr(values[id])} in {table} {id}" for id in sorted(values)[:5]]
    return ", ".join(some) + f" and {len(values) - len(some):,} more" * (len(values) > len(some))


def report(editor: Editor, table: str, column: str, values: dict[str, Value], fate: str) -> None:
    if values:
        told = listed(table, values)
        log.warning("Revision %s: %s.%s %s: %s.", editor.revision, table, column, fate, told)


def retype(
    editor: Editor,
    table: Table,
    column: ddl.Column,
    change: tuple[Field, Field],
    kind: Any,
    otherwise: Otherwise,
) -> None:
    """What does not convert stays as it is, for an UPDATE to mend."""
    (old, new), spelt, label = change, spelling.of_type(kind), f"{table.name}.{column.name}"
    if not (spelt.is_loose or spelt.fits(new.fill) or spelt.fits_as_number(new.fill)):
        raise editor.refusal(
            f"{label} would misread its default {new.fill!r} as {new.type}. "
            "Give it another server_default, here and in the model"
        )
    instead = new.fill if otherwise is ... else spelt.of(otherwise)
    if otherwise is not ... and instead is None and (new.required or otherwise is not None):
        raise editor.refusal(f"{label} cannot hold otherwise={otherwise!r}. Give one that it can")
    unfit: dict[str, Value] = {}
    if bridging.type_name(new.type) in _NO_NUMBERS:
        column.type = _AS_GIVEN

    def convert(id: str, stored: Value) -> Value:
        value = spelling.meant(old.type, stored, kind)
        result = spelt.of(value)
        if result is not None or stored is None or (_is_blank(value) and not new.required):
            return result
        unfit[id] = stored
        return stored if otherwise is ... else instead

    with _calling(editor.db, old.name, convert) as expression:
        editor.alter_column(table, column, old, new, expression)
    key = (table.key, editor.field(editor.table(table.name), old.name).key)
    editor.workspace.unconverted[key] = unfit if otherwise is ... else {}
    if otherwise is not ...:
        report(editor, table.name, old.name, unfit, f"gets {instead!r} for what does not convert")


def finish(editor: Editor) -> None:
    """Ends a revision. Each date, id or decimal in a retyped column gets its one true spelling.

    In a converted column, what an UPDATE has left unreadable counts as not converted.
    """
    for table in editor.workspace.schema.tables:
        for field in table.fields:
            if (key := (table.key, field.key)) not in editor.retyped:
                continue
            spelt = spelling.of_type(editor.types[key])
            _respell(editor.db, table.name, field, spelt)
            if editor.retyped[key]:
                rows = editor.db.execute(f"SELECT id, {quote(field.name)} FROM {quote(table.name)}")
                unread = {id: value for id, value in rows if not spelt.reads(value)}
                left = editor.workspace.unconverted.get(key, {})
                editor.workspace.unconverted[key] = unread | left


def _respell(db: Hooked, table: str, field: Field, spelt: spelling.Spelling) -> None:
    def convert(_: str, stored: Value) -> Value:
        return result if spelt.is_loose and (result := spelt.of(stored)) is not None else stored

    definition = ddl.read(db, table)
    column = definition.columns[field.name]
    if column.type == _AS_GIVEN and bridging.type_name(field.type) in _NO_NUMBERS:
        column.type = field.type
    else:
        values = db.execute(f"SELECT {quote(field.name)} FROM {quote(table)}").fetchall()
        if all(convert("", value) == value for (value,) in values):
            return
    with _calling(db, field.name, convert) as expression:
        ddl.rebuild(db, table, definition, {field.name: (expression, ())})


def link(
    editor: Editor, table: Table, source: Field, ref: Reference, key: str | None, drops: bool
) -> Unmatched:
    """Sets a new Ref from a column, as a backfill. A value is a target's id, or else its `key`.

    It cannot mean a key that a user of the new app has given since, for its author never saw that.
    """
    db, hidden = editor.db, editor.workspace.hidden
    target = next(one for one in editor.workspace.schema.tables if one.key == ref.target)
    if key and key not in ddl.read(db, target.name).columns:
        raise editor.refusal(f"{target.name} has no column {key!r} to be the key")
    keys = [(target.key, field.key) for field in target.fields if field.name == key]
    keyless = {one.id.hex() for k in keys for one in editor.workspace.stand_ins.get(k, ())}
    past = Provenance(editor.workspace.writer, editor.workspace, editor.revision)
    keyless.update(*(past.set_by_users(*k) for k in keys))
    ids, by_key = set(), defaultdict(list)
    for id, value in db.execute(f"SELECT id, {quote(key or 'id')} FROM {quote(target.name)}"):
        ids.add(id)
        if id not in keyless:
            by_key[_comparable(value)].append(id)
    unique = [field.name for field in target.fields if (field.name,) in target.uniques]
    origin = editor.workspace.flow.heirs.get((table.key, source.key), source.key)
    lacking = {one.id.hex() for one in editor.workspace.stand_ins.get((table.key, origin), ())}
    unmatched = Unmatched(origin, target.name, key, unique, drops, {}, {})

    def convert(id: str, value: Value) -> Value:
        if not _is_blank(value) and id not in lacking:
            named = spelling.ID.of(value)
            found = [named] if named in ids else by_key.get(_comparable(value), [])
            found = [one for one in found if one not in hidden] or found[:1]
            if len(found) != 1:
                unmatched.values[id] = value
            elif found[0] in hidden:
                unmatched.to_deleted[id] = value
            if len(found) == 1:
                return found[0]
        return UNSET if ref.required else None

    backfill(editor, table.name, ref.place, source.name, convert)
    return unmatched


def backfill(
    editor: Editor, table: str, column: str, source: str, convert: Callable[[str, Value], Value]
) -> None:
    """Sets a column to what a function makes of each row's id, and its value in another."""
    with _calling(editor.db, source, convert) as expression:
        statement = f"UPDATE {quote(table)} SET {quote(column)} = {expression}"
        editor.workspace.watch(statement)
        editor.db.execute(statement)
        editor.workspace.unwatch()


def _comparable(value: Value) -> Value:
    """To SQLite, a key of 7 is also 7.0 and '7'."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if isinstance(value, int) else value
