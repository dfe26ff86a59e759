"""Refusing the values that an upgrade would have an app misread, or would drop unasked.

Only what this upgrade logs counts: no stand-in, nothing that a later edit has beaten, and nothing
of a deleted object. So whoever gives such a value a new one, on any device, clears the way.

What `alter_column` leaves in a former type may be for a later revision to convert. It is therefore
refused only if it is still so after the last.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple, TypeVar

from refobjects.engine.deferred import Write
from refobjects.errors import SchemaMismatch
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.operations import converting, spelling
from refobjects.migrations.operations.editor import Editor, Unmatched
from refobjects.protocol.effectors import Value
from refobjects.store import objects, outrefs

T = TypeVar("T")
_OR_EDIT = "Or correct each in the app, on this device or on one that syncs with it"


class _Retyped(NamedTuple):
    is_converted: bool
    """By `convert_column`."""
    refusal: SchemaMismatch | None = None


class Types:
    """Follows the columns' types through one command's revisions."""

    def __init__(self) -> None:
        self.declared: dict[Key, Any] = {}
        """As the revisions gave them. A schema has only their SQL, without an Enum's members."""
        self._retyped: dict[Key, _Retyped] = {}

    def end_revision(self, editor: Editor, writes: Collection[Write]) -> None:
        self.declared = _handed_on(editor, self.declared | editor.types)
        new = {key: _Retyped(converted) for key, converted in editor.retyped.items()}
        self._retyped = _handed_on(editor, self._retyped | new)
        for key, (is_converted, _) in self._retyped.items():
            if key not in editor.workspace.existing:
                own = [write for write in writes if (write.model, write.field) == key]
                refusal = self._refusal(editor, key, own, is_converted)
                if refusal and is_converted:
                    raise refusal
                self._retyped[key] = _Retyped(is_converted, refusal)

    def end_upgrade(self) -> None:
        for one in self._retyped.values():
            if one.refusal:
                raise one.refusal

    def _refusal(
        self, editor: Editor, key: Key, writes: list[Write], is_converted: bool
    ) -> SchemaMismatch | None:
        store, spelt = editor.workspace.store, spelling.of_type(self.declared[key])
        unfit = {write.object: write.value for write in writes if not spelt.fits(write.value)}
        found = {one.id.hex(): unfit[one.number] for one in objects.by_numbers(store, unfit)}
        found = {id: value for id, value in found.items() if id not in editor.workspace.hidden}
        if not found:
            return None
        table, field = (
            store.catalog.tables[key[0]],
            store.catalog.fields[store.catalog.number(*key)],
        )
        members = getattr(self.declared[key], "enums", None)
        kind = f"one of {', '.join(members)}" if members else field.type
        remedy = (
            "Give its op.convert_column() an otherwise=, or follow it with an UPDATE of those"
            if is_converted
            else "Put op.convert_column() in place of op.alter_column(), or add an UPDATE of those"
        )
        return editor.refusal(
            f"{table.name}.{field.name} becomes {kind}, and cannot hold "
            f"{converting.listed(table.name, found)}. {remedy}. {_OR_EDIT}"
        )


def _handed_on(editor: Editor, some: dict[Key, T]) -> dict[Key, T]:
    """By the keys that the fields have after a revision."""
    schema = editor.workspace.schema
    for one in schema.retired:
        if one.successor and (one.model, one.field) in some:
            some.setdefault((one.model, one.successor), some[one.model, one.field])
    keys = schema.keys
    return {key: value for key, value in some.items() if key in keys}


def require_matched(editor: Editor, past: Provenance) -> None:
    """Of the values that `convert_to_ref` has found no one target for."""
    for table in editor.workspace.schema.tables:
        for ref in table.refs:
            key = (table.key, ref.key)
            if not (unmatched := editor.unmatched.get(key)):
                continue
            lost, doomed = (
                _counting(editor, past, key, unmatched.source, some)
                for some in (unmatched.values, unmatched.to_deleted)
            )
            sought = f"{unmatched.target}'s id" + f" or {unmatched.key}" * bool(unmatched.key)
            if lost and not unmatched.drops:
                raise editor.refusal(
                    f"{table.name}.{ref.name} becomes a Ref, but these match no {sought}, or "
                    f"several: {converting.listed(table.name, lost)}. "
                    f"{_remedy(unmatched, ref.required)}. {_OR_EDIT}"
                )
            fate = f"gets None for what matches no {sought}, or several"
            converting.report(editor, table.name, ref.name, lost, fate)
            fate = f"is set only if the deletion of its {unmatched.target} is cancelled"
            converting.report(editor, table.name, ref.name, doomed, fate)


def _remedy(unmatched: Unmatched, required: bool) -> str:
    if unmatched.unique and not unmatched.key:
        return f"Give op.convert_to_ref() the column that they name, as key={unmatched.unique[0]!r}"
    drop = "" if required else ", or drop them by otherwise=None"
    return f"Give op.convert_to_ref() the right key=, or put an UPDATE of those before it{drop}"


def _counting(
    editor: Editor, past: Provenance, ref: Key, source: str, values: dict[str, Value]
) -> dict[str, Value]:
    if not values:
        return {}
    workspace, store = editor.workspace, editor.workspace.store
    lacking = {one.id.hex() for one in workspace.stand_ins.get((ref[0], source), ())}
    subjects = past.find(ref[0], values)
    made = {id: values[id] for id in values.keys() - subjects.keys()}
    due = {
        subjects[id].number: id
        for id in values.keys() - made.keys() - lacking - workspace.hidden
        if not subjects[id].is_done
    }
    if field := store.catalog.find(*ref):
        for held in outrefs.of(store, list(due), field):
            id = due.get(held.source)
            if id and past.is_users(held.dot, (bytes.fromhex(id), ref[1])):
                del due[held.source]
    return made | {id: values[id] for id in due.values()}
