"""Revisions of a replica's schema. Alembic is imported only when a call needs it.

Start with `running`, which upgrades a replica. It gives a revision the `operations` to call, and
turns what that writes into effectors in `backfills`. `authoring` writes revisions. Applications'
own `env.py` files import `environment`, so that module's name and its `run` are public.
"""

from __future__ import annotations

import importlib
import os
import sys
from typing import TYPE_CHECKING

from refobjects.engine.database import Database
from refobjects.migrations import completing, locating
from refobjects.orm.declaring import creation, describe
from refobjects.orm.declaring.family import Family
from refobjects.protocol.schema import Schema, differences

if TYPE_CHECKING:
    from alembic.config import Config

if "alembic" in sys.modules:  # As when an application's own env.py imports its models.
    importlib.import_module(f"{__name__}.guarding")


def initial(family: Family) -> tuple[Schema, list[str]]:
    """The schema of a new replica, and the statements that create its tables."""
    if location := locating.migrations_of(family):
        from refobjects.migrations.running import rehearsal

        if stage := rehearsal.stage_of(family, location):
            completing.unrevised(creation.plan(family).added, stage.statements)
            return stage.schema, stage.statements
    return describe.schema(family), creation.definitions(family)


def fit(database: Database, family: Family) -> None:
    """Makes a freshly joined snapshot, of whichever revision, fit the joiner's models."""
    location = locating.migrations_of(family)
    with database.read() as store:
        differs = differences(store.catalog.schema, describe.schema(family))
    if location or differs:
        from refobjects.migrations.running import upgrading

        upgrading.fit(database, family, location)
    completing.complete_newcomer(database, family)


def upgrade(database: Database, config: Config | str | os.PathLike[str], revision: str) -> None:
    """Migrates a replica. `config` is Alembic's, or the path of its file or of its folder."""
    from refobjects.migrations.running import rehearsal, upgrading

    upgrading.upgrade(database, rehearsal.script_at(config), revision, config)
