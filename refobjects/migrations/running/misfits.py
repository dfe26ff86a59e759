"""Refusing the values that an upgrade would have an app misread, or would drop unasked.

Only what this upgrade logs counts: no stand-in, nothing that a later edit has beaten, and nothing
of a deleted object. So whoever gives such a value a new one, on any device, clears the way.

Nothing is refused before the last revision, for a later one may end the matter.

- What `alter_column` leaves in a former type is logged, since a later revision may convert it.
- What `convert_column` or `convert_to_ref` leaves is not logged. It is followed into the fields
  that later revisions make of it, until each of those is dropped or has a later edit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from refobjects.engine import deferred
from refobjects.engine.deferred import Write
from refobjects.errors import SchemaMismatch
from refobjects.evolution import passed_over
from refobjects.migrations.backfills.backfill import Outcome
from refobjects.migrations.backfills.dataflow import Key
from refobjects.migrations.backfills.provenance import Provenance
from refobjects.migrations.backfills.workspace import Workspace
from refobjects.migrations.operations import converting, spelling
from refobjects.migrations.operations.editor import Editor, Unmatched
from refobjects.protocol import clocks
from refobjects.protocol.effectors import Value
from refobjects.protocol.schema import Reference, Table
from refobjects.store import fields, objects, outrefs
from refobjects.store.store import Store

T = TypeVar("T")
_OR_EDIT = "Or correct each in the app, on this device or on one that syncs with it"
_MEND = "Give its op.convert_column() an otherwise=, or follow it with an UPDATE of those"
_CONVERT = "Put op.convert_column() in place of op.alter_column(), or add an UPDATE of those"


class _Misfits(NamedTuple):
    """Some values of one column, each as the write that it would be in a field that it concerns."""

    editor: Editor
    """That of the revision which cannot hold them."""
    reason: Callable[[str], str]
    """It takes a list of them, in words."""
    table: str
    writes: list[Write]
    ids: dict[int, str]
    """By their numbers, those of the objects."""

    def values(self, hidden: bool) -> dict[str, Value]:
        every = {self.ids[write.object]: write.value for write in self.writes}
        return {id: v for id, v in every.items() if (id in self.editor.workspace.hidden) == hidden}

    def refusal(self) -> SchemaMismatch:
        listed = converting.listed(self.table, self.values(hidden=False))
        return self.editor.refusal(f"{self.reason(listed)}. {_OR_EDIT}")


class Types:
    """Follows the columns' types, and the values that do not fit, through one command."""

    def __init__(self) -> None:
        self.declared: dict[Key, Any] = {}
        """As the revisions gave them. A schema has only their SQL, without an Enum's members."""
        self._altered: dict[Key, _Misfits | None] = {}
        self._withheld: list[_Misfits] = []
        self._unmatched: list[_Misfits] = []
        """Those of the revision that is ending."""

    def end_revision(self, editor: Editor, outcome: Outcome) -> None:
        self.declared = _handed_on(editor, self.declared | editor.types)
        self._withheld = [_followed(one, editor.workspace, outcome) for one in self._withheld]
        self._withheld, self._unmatched = self._withheld + self._unmatched, []
        self._altered = _handed_on(editor, self._altered | dict.fromkeys(editor.retyped))
        for key in [key for key in self._altered if key not in editor.workspace.existing]:
            if editor.retyped.get(key):
                del self._altered[key]
                left = self._misfits(editor, key, _to(key, outcome.withheld), _MEND)
                _pass_over_hidden(left, key)
                self._withheld.append(left)
            else:
                spelt = spelling.of_type(self.declared[key])
                unread = [one for one in _to(key, outcome.writes) if not spelt.reads(one.value)]
                self._altered[key] = self._misfits(editor, key, unread, _CONVERT)

    def end_upgrade(self, store: Store) -> None:
        """What is left unreadable in a hidden object is not to be logged either."""
        altered = {key: one for key, one in self._altered.items() if one and one.writes}
        for one in [*self._withheld, *altered.values()]:
            if one.values(hidden=False):
                raise one.refusal()
        for key, one in altered.items():
            _pass_over_hidden(one, key)
            waiting = deferred.load(store)
            rest = [w for w in waiting if (w.model, w.field) != key or w.object not in one.ids]
            deferred.save(store, rest)

    def _misfits(self, editor: Editor, key: Key, writes: list[Write], remedy: str) -> _Misfits:
        store = editor.workspace.store
        table = store.catalog.tables[key[0]]
        field = store.catalog.fields[store.catalog.number(*key)]
        members = getattr(self.declared[key], "enums", None)
        kind = f"one of {', '.join(members)}" if members else field.type
        head = f"{table.name}.{field.name} becomes {kind}, and cannot hold"
        found = objects.by_numbers(store, [write.object for write in writes])
        ids = {one.number: one.id.hex() for one in found}
        return _Misfits(editor, partial(_reason, head, remedy), table.name, writes, ids)

    def note_unmatched(self, editor: Editor, past: Provenance) -> None:
        """Of the values that `convert_to_ref` has found no one target for."""
        for table in editor.workspace.schema.tables:
            for ref in table.refs:
                if unmatched := editor.unmatched.get((table.key, ref.key)):
                    self._unmatched += _unlinked(editor, past, table, ref, unmatched)


def _reason(head: str, remedy: str, listed: str) -> str:
    return f"{head} {listed}. {remedy}"


def _to(key: Key, writes: list[Write]) -> list[Write]:
    return [write for write in writes if (write.model, write.field) == key]


def _pass_over_hidden(misfits: _Misfits, key: Key) -> None:
    store, hidden = misfits.editor.workspace.store, misfits.values(hidden=True)
    name = store.catalog.fields[store.catalog.number(*key)].name
    fate = "gets no new value for what does not convert and is being deleted"
    converting.report(misfits.editor, misfits.table, name, hidden, fate)
    _pass_over(misfits.editor.workspace, key, (n for n, id in misfits.ids.items() if id in hidden))


def _pass_over(workspace: Workspace, key: Key, numbers: Iterable[int]) -> None:
    passed_over.add(workspace.store, key[0], workspace.flow.heirs.get(key, key[1]), numbers)


def _followed(misfits: _Misfits, workspace: Workspace, outcome: Outcome) -> _Misfits:
    """Where they still count after a further revision."""
    store, remaining, writes = workspace.store, workspace.schema.keys, []
    for key in {(write.model, write.field) for write in misfits.writes}:
        own = _to(key, misfits.writes)
        heirs = [k for k, (_, used) in outcome.sources.items() if k[0] == key[0] and key[1] in used]
        if _is_read_otherwise(workspace, key, heirs):
            writes += [replace(write, field="") for write in own]
        writes += own if key in remaining else []
        for heir in heirs:
            taken_over, used = outcome.sources[heir]
            step = clocks.moved_stamp if key[1] in taken_over else clocks.filled_stamp
            standing = fields.stamps(store, store.catalog.number(*heir), misfits.ids)
            # A result of several sources may be later, and yet lack this one.
            rivals = {
                number: one.stamp
                for number, one in standing.items()
                if len(used) == 1 or not clocks.is_weak(one.stamp)
            }
            moved = (replace(write, field=heir[1], stamp=step(write.stamp)) for write in own)
            writes += [write for write in moved if write.stamp >= rivals.get(write.object, 0)]
    return misfits._replace(writes=writes)


def _is_read_otherwise(workspace: Workspace, key: Key, heirs: list[Key]) -> bool:
    """Whether a revision has made references or rows of a field, or who knows what.

    Such a value then counts for as long as its model does, whose key has "" for a field.
    """
    flow = workspace.flow
    readers = {k for k, sources in flow.sources.items() if k[0] == key[0] and key[1] in sources.all}
    refs = {(table.key, ref.key) for table in workspace.schema.tables for ref in table.refs}
    return key in flow.touched and (
        not heirs
        or bool(readers & refs)
        or any(key in read for read in (flow.fetched, *workspace.inputs.values()))
    )


def _handed_on(editor: Editor, some: dict[Key, T]) -> dict[Key, T]:
    """By the keys that the fields have after a revision."""
    schema = editor.workspace.schema
    for one in schema.retired:
        if one.successor and (one.model, one.field) in some:
            some.setdefault((one.model, one.successor), some[one.model, one.field])
    keys = schema.keys
    return {key: value for key, value in some.items() if key in keys}


def _unlinked(
    editor: Editor, past: Provenance, table: Table, ref: Reference, unmatched: Unmatched
) -> Iterator[_Misfits]:
    workspace, key = editor.workspace, (table.key, ref.key)
    unlinked = _counting(workspace.store, past, key, unmatched.values)
    doomed = _counting(workspace.store, past, key, unmatched.to_deleted)
    hidden = {id: value for id, value in unlinked.items() if id in workspace.hidden}
    lost = {id: value for id, value in unlinked.items() if id not in hidden}
    report = partial(converting.report, editor, table.name, ref.name)
    sought = f"{unmatched.target}'s id" + f" or {unmatched.key}" * bool(unmatched.key)
    report(doomed, f"is set only if the deletion of its {unmatched.target} is cancelled")
    if unmatched.drops:
        report(unlinked, f"gets None for what matches no {sought}, or several")
        return
    report(hidden, f"is not set for what is being deleted, and matches no {sought}, or several")
    subjects = past.find(table.key, unlinked | doomed)
    at_risk = hidden.keys() | (doomed.keys() & workspace.hidden if ref.required else set())
    _pass_over(workspace, (table.key, unmatched.source), (subjects[id].number for id in at_risk))
    head = f"{table.name}.{ref.name} becomes a Ref, but these match no {sought}, or several:"
    reason = partial(_reason, head, _remedy(unmatched, ref.required))
    if made := {id: value for id, value in lost.items() if id not in subjects}:
        raise editor.refusal(reason(converting.listed(table.name, made)))
    workspace.unconverted[key] = lost
    last = clocks.stamp(clocks.MAX_TIME)  # A Ref has no stamp, so nothing made of it is beaten.
    writes = [Write(*key, subjects[id].number, value, last) for id, value in lost.items()]
    yield _Misfits(editor, reason, table.name, writes, {subjects[id].number: id for id in lost})


def _remedy(unmatched: Unmatched, required: bool) -> str:
    if unmatched.unique and not unmatched.key:
        return f"Give op.convert_to_ref() the column that they name, as key={unmatched.unique[0]!r}"
    drop = "" if required else ", or drop them by otherwise=None"
    return f"Give op.convert_to_ref() the right key=, or put an UPDATE of those before it{drop}"


def _counting(
    store: Store, past: Provenance, ref: Key, values: dict[str, Value]
) -> dict[str, Value]:
    if not values:
        return {}
    subjects = past.find(ref[0], values)
    made = {id: values[id] for id in values.keys() - subjects.keys()}
    due = {
        subjects[id].number: id for id in values.keys() - made.keys() if not subjects[id].is_done
    }
    if field := store.catalog.find(*ref):
        for held in outrefs.of(store, list(due), field):
            id = due.get(held.source)
            if id and past.is_users(held.dot, (bytes.fromhex(id), ref[1])):
                del due[held.source]
    return made | {id: values[id] for id in due.values()}
