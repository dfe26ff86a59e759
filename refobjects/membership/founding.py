"""Starting a new group."""

from __future__ import annotations

from collections.abc import Iterable

from refobjects.engine.database import Database
from refobjects.engine.writer import Context
from refobjects.membership.identities import SECRET, Identity, require_name
from refobjects.protocol import ids
from refobjects.protocol.group import Member
from refobjects.protocol.schema import Schema
from refobjects.store import app_tables, local_values
from refobjects.store.lacking import set_aside
from refobjects.store.store import Store


def found(database: Database, schema: Schema, definitions: Iterable[str], name: str) -> None:
    """Makes an empty file the first replica of a new group."""
    with database.borrow() as store:
        lay_out(store, schema, definitions)
        enrol(store, database.context, name)
        store.commit()


def lay_out(store: Store, schema: Schema, definitions: Iterable[str]) -> None:
    """Gives an empty file its tables, in a write transaction that the caller ends."""
    store.create_tables()
    store.begin_write()
    for statement in definitions:
        set_aside.define(store.db, statement)
    store.set_schema(schema)
    app_tables.install_guards(store.db, schema)


def enrol(store: Store, context: Context, name: str) -> None:
    """Gives a file that has only its tables a new group, and makes it the first member."""
    require_name(name)
    identity = Identity.new(context)
    store.set_group(context.rng.randbytes(ids.SIZE))
    store.set_member(identity.member)
    local_values.put(store, SECRET, identity.secret)
    store.group.put(Member(identity.member, name, identity.credential))
    store.group.changed.add(identity.member)
