"""Starting a new group."""

from __future__ import annotations

from collections.abc import Iterable

from refobjects.engine.database import Database
from refobjects.membership.identities import SECRET, Identity, require_name
from refobjects.protocol import ids
from refobjects.protocol.group import Member
from refobjects.protocol.schema import Schema
from refobjects.store import app_tables, local_values


def found(database: Database, schema: Schema, definitions: Iterable[str], name: str) -> None:
    """Makes an empty file the first replica of a new group."""
    require_name(name)
    identity = Identity.new(database.context)
    with database.borrow() as store:
        store.create_tables(database.context.rng.randbytes(ids.SIZE), identity.member)
        store.begin_write()
        for statement in definitions:
            store.db.execute(statement)
        store.set_schema(schema)
        app_tables.install_guards(store.db, schema)
        local_values.put(store, SECRET, identity.secret)
        store.group.put(Member(identity.member, name, identity.credential))
        store.group.changed.add(identity.member)
        store.commit()
