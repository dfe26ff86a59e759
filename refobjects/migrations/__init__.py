"""Revisions of a replica's schema. Alembic is imported only when a call needs it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from refobjects.orm import describe
from refobjects.orm.declaration import Family
from refobjects.protocol.schema import Schema, differences
from refobjects.store import reshape
from refobjects.store.database import Database

if TYPE_CHECKING:
    from alembic.config import Config


def initial(family: Family) -> tuple[Schema, list[str]]:
    """The schema of a new replica, and the statements that create its tables."""
    return describe.schema(family), describe.definitions(family)


def fit(database: Database, family: Family) -> None:
    """Makes a freshly joined snapshot fit the joiner's models."""
    schema, definitions = initial(family)
    with database.write() as writer:
        if differences(writer.store.catalog.schema, schema):
            reshape.reshape(writer, schema, definitions)


def upgrade(database: Database, config: Config | str | os.PathLike[str], revision: str) -> None:
    """Migrates a replica. `config` is an Alembic configuration, or the path of one."""
    raise NotImplementedError
