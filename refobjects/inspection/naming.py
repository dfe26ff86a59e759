"""From what a person types to an object or a deletion, and from an object to what they can read."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal
from uuid import UUID

from refobjects.errors import RefObjectsError
from refobjects.generators import trash_generator
from refobjects.protocol import ids
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Table
from refobjects.store import deletions, fields, objects, sql
from refobjects.store.objects import Object
from refobjects.store.sql import quote
from refobjects.store.store import Store

State = Literal["visible", "trashed", "hidden", "parked"]
"""A trashed object can be restored. A hidden one is in any other deletion that is not done yet.

A parked one awaits an upgrade or more entries.
"""

_LABEL_LENGTH = 40
_READ_LENGTH = 200
_MATCHES_LISTED = 5
_TEXT = re.compile("CHAR|TEXT|CLOB")
_TELLING = re.compile("name|title|label|subject|summary", re.IGNORECASE)
_PRIVATE = re.compile("passw|secret|token|hash", re.IGNORECASE)


@dataclass(frozen=True)
class Named:
    table: str
    id: UUID
    label: str | None
    """The start of its most telling text field."""
    state: State

    def __str__(self) -> str:
        return f'{self.table} "{self.label}" {self.id}' if self.label else f"{self.table} {self.id}"


def name(store: Store, found: Object) -> Named:
    state: State = "visible"
    if not found.shown and trash_generator.recoverable(store, [found.number]):
        state = "trashed"
    elif not found.shown:
        state = "hidden" if deletions.hidden(store, [found.number]) else "parked"
    table, id = store.catalog.label(store.catalog.key(found.model).model, found.id)
    return Named(table, id, _label(store, found), state)


def describe(store: Store, table: str, id: UUID) -> str:
    """An object in words, with its label if it is still here."""
    for found in objects.by_ids(store, [id.bytes]):
        if (named := name(store, found)).table == table:
            return str(named)
    return f"{table} {id}"


def target_table(store: Store, table: str, field: str) -> str:
    reference = next(ref for ref in store.catalog.named[table].references if ref.name == field)
    return store.catalog.table_name(reference.target)


def is_private(field: str) -> bool:
    """Whether a field is named like one whose value is not for a screen."""
    return bool(_PRIVATE.search(field))


def _label(store: Store, found: Object) -> str | None:
    table = store.catalog.models.get(found.model)
    for start in _text_starts(store, table, found) if table else ():
        if isinstance(start, str) and (text := " ".join(start.split())):
            return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 3] + "..."
    return None


def _text_starts(store: Store, table: Table, found: Object) -> Iterator[Value]:
    """The beginnings of an object's text fields, the most telling first."""
    texts = [f for f in table.fields if _TEXT.search(f.type) and not is_private(f.name)]
    texts.sort(key=lambda f: (not _TELLING.fullmatch(f.name), not _TELLING.search(f.name)))
    for field in texts:
        if found.shown:
            query = (
                f"SELECT substr({quote(field.name)}, 1, ?) FROM {quote(table.name)} WHERE id = ?"
            )
            yield from sql.column(store.db.execute(query, (_READ_LENGTH, found.id.hex())))
        else:
            number = store.catalog.find(table.key, field.key)
            yield fields.parked_start(store, found.number, number, _READ_LENGTH)


def find(store: Store, text: str) -> Object | bytes:
    """The object, or the id of the deletion, that a whole id or its ending names.

    Dashes and case do not matter, and `TABLE:` in front narrows the search to one table.
    """
    table, _, typed = text.strip().rpartition(":")
    ending = typed.replace("-", "").upper()
    if not re.fullmatch("[0-9A-F]{1,32}", ending):
        raise RefObjectsError(
            f"{text!r} is not an id. Give a UUID, with or without dashes, or its last digits."
        )
    matches = _matches(store, table, ending)
    if len(matches) == 1:
        return matches[0]
    if not matches:
        raise RefObjectsError(
            f"Nothing here has an id that ends in {typed}{f' in table {table}' if table else ''}. "
            "It has been deleted for good, or has not been synced yet. To shorten an id, keep "
            "its end, not its beginning."
        )
    listed = [
        f"deletion {UUID(bytes=match)}" if isinstance(match, bytes) else str(name(store, match))
        for match in matches[:_MATCHES_LISTED]
    ]
    raise RefObjectsError(
        f"Several ids end in {typed}: {', '.join(listed)}"
        f"{' and more' if len(matches) > _MATCHES_LISTED else ''}. "
        "Give more digits, or put the table in front, as in TABLE:ID."
    )


def _matches(store: Store, table: str, ending: str) -> list[Object | bytes]:
    model, limit = _model(store, table) if table else None, _MATCHES_LISTED + 1
    matches: list[Object | bytes] = [*objects.by_id_ending(store, ending, model, limit)]
    if table:
        return matches
    if len(ending) == 2 * ids.SIZE:
        whole = bytes.fromhex(ending)
        return matches + ([whole] if deletions.status(store, whole) else [])
    return matches + [row.id for row in deletions.by_id_ending(store, ending, limit)]


def _model(store: Store, name: str) -> int:
    table = store.catalog.named.get(name)
    number = store.catalog.find(table.key if table else name)
    if number is None:
        known = ", ".join(sorted(store.catalog.named))
        raise RefObjectsError(f"There is no table {name!r}. The tables are {known}.")
    return number


def find_object(store: Store, text: str) -> Object:
    """Like `find`, but a deletion stands for the first object that it named."""
    found = find(store, text)
    if not isinstance(found, bytes):
        return found
    row = deletions.by_id(store, found)
    if first := row and objects.one(store, row.model, row.object):
        return first
    raise RefObjectsError(f"The objects of deletion {UUID(bytes=found)} are gone for good.")
