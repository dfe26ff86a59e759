"""From what a person types to an object or a deletion, and from an object to what they can read."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal
from uuid import UUID

from refobjects.errors import RefObjectsError
from refobjects.protocol import ids
from refobjects.protocol.schema import Table
from refobjects.store import deletion_rows, objects
from refobjects.store.objects import Object
from refobjects.store.sql import quote
from refobjects.store.store import Store

State = Literal["visible", "hidden", "parked"]
"""A hidden object is in a pending deletion. A parked one awaits an upgrade or more entries."""

_LABEL_LENGTH = 40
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
    if not found.shown:
        state = "hidden" if objects.hidden(store, [found.number]) else "parked"
    table, id = store.catalog.label(store.catalog.key(found.model)[0], found.id)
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


def _label(store: Store, found: Object) -> str | None:
    table = store.catalog.models.get(found.model)
    for query, parameters in _label_queries(store, table, found) if table else ():
        row = store.db.execute(query, parameters).fetchone()
        if row and isinstance(row[0], str) and (text := " ".join(row[0].split())):
            return text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 3] + "..."
    return None


def _label_queries(
    store: Store, table: Table, found: Object
) -> list[tuple[str, tuple[object, ...]]]:
    fields = [f for f in table.fields if _TEXT.search(f.type) and not _PRIVATE.search(f.name)]
    fields.sort(key=lambda f: (not _TELLING.fullmatch(f.name), not _TELLING.search(f.name)))
    if found.shown:
        query = "SELECT substr({}, 1, 200) FROM {} WHERE id = ?"
        return [(query.format(quote(f.name), quote(table.name)), (found.id.hex(),)) for f in fields]
    query = "SELECT substr(value, 1, 200) FROM _ro_parked WHERE object = ? AND field = ?"
    return [(query, (found.number, store.catalog.find(table.key, f.key))) for f in fields]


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
    whole = bytes.fromhex(ending) if len(ending) == 2 * ids.SIZE else None
    where, value = ("id = ?1", whole) if whole else ("hex(id) LIKE ?1", f"%{ending}")
    model = _model(store, table) if table else None
    rows = store.db.execute(
        f"SELECT * FROM _ro_object WHERE {where} AND (?2 IS NULL OR model = ?2) LIMIT ?3",
        (value, model, _MATCHES_LISTED + 1),
    )
    matches: list[Object | bytes] = list(map(Object._make, rows))
    if table:
        return matches
    if whole:
        return matches + ([whole] if deletion_rows.status(store, whole) else [])
    query = f"SELECT id FROM _ro_deletion WHERE {where} LIMIT ?2"
    return matches + [row[0] for row in store.db.execute(query, (value, _MATCHES_LISTED + 1))]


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
    row = deletion_rows.by_id(store, found)
    if first := row and objects.one(store, row.model, row.object):
        return first
    raise RefObjectsError(f"The objects of deletion {UUID(bytes=found)} are gone for good.")
