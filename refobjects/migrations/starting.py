"""What an application does at each start: making its file, or bringing that up to its models.

A file that is current is recognised without importing Alembic, or running a revision's module.
"""

from __future__ import annotations

import configparser
import re
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from refobjects.engine.database import Database
from refobjects.errors import SchemaMismatch
from refobjects.evolution import late_work
from refobjects.membership import founding
from refobjects.migrations import locating
from refobjects.orm.declaring import describe
from refobjects.orm.declaring.family import Family
from refobjects.protocol.schema import Schema, differences
from refobjects.store.connecting import hooks, placeholders
from refobjects.store.store import Store

_REVISION = re.compile(rb"""^revision *(?::[^=\n]*)?= *(?:(["'])([\w.-]+)\1[ \r]*$)?""", re.M)


def lay_out(store: Store, schema: Schema, definitions: Iterable[str]) -> None:
    """As in `founding`. But unlike a hub, the application must have all that its tables need."""
    founding.lay_out(store, schema, definitions)
    if lacked := store.db.placeholders:
        raise SchemaMismatch(f"The models need {lacked}. {placeholders.REMEDY}. Nothing changed.")


def upgrade(database: Database, family: Family) -> None:
    """Runs the revisions up to the latest one that the models fit, which `create` would take."""
    location = locating.migrations_of(family)
    with database.read() as store:
        stored = store.catalog.schema
        has_leftovers = store.may_write and bool(late_work.revisions(store))
    gaps = "; ".join(differences(stored, describe.schema(family)))
    shipped = _revisions_at(location) if location else set()
    if not gaps and shipped is not None and shipped <= {*stored.lineage} and not has_leftovers:
        return
    if location:
        with hooks.rehearsing(database.on_connect):
            if _migrate(database, family, location, stored, gaps):
                return
    if gaps:
        raise SchemaMismatch(
            f"The models do not fit {database.path}, and have no migrations to upgrade it with: "
            f"{gaps}. Run `refobjects init` with the models that made the file, and then "
            "`alembic revision --autogenerate` with these. An installed app names its revisions "
            'with `class Base(Model, migrations="alembic")`. Nothing changed.'
        )


def _migrate(database: Database, family: Family, location: Path, stored: Schema, gaps: str) -> bool:
    """False if there is no revision yet."""
    from refobjects.migrations.running import rehearsal, upgrading

    script, stage = rehearsal.script_at(location), rehearsal.stage_of(family, location)
    if stage is None:
        return False
    wanted = stage.schema
    if later := [one for one in stored.lineage if one not in wanted.lineage]:
        if gaps:
            raise SchemaMismatch(
                f"{database.path} is newer than this app: it has run revision {later[-1]}, and "
                f"the models are at {wanted.revision} ({gaps}). Update the app. Nothing changed."
            )
        return True
    with closing(Database(None, on_connect=database.on_connect)) as trial, trial.borrow() as store:
        lay_out(store, wanted, stage.statements)
    upgrading.upgrade(database, script, upgrading.target(wanted), location)
    return True


def _revisions_at(location: Path) -> set[str] | None:
    """The ids of an environment's revisions. None if it would take Alembic to tell."""
    try:
        folder = _versions(location)
        files = (
            [file for file in folder.rglob("*.py") if file.name != "__init__.py"] if folder else []
        )
        stated = [_REVISION.findall(file.read_bytes()) for file in files]
    except (OSError, configparser.Error, UnicodeError):
        return None
    if not stated or any(len(found) != 1 or not found[0][1] for found in stated):
        return None
    return {id.decode() for [(_, id)] in stated}


def _versions(location: Path) -> Path | None:
    if location.is_dir():
        return location / "versions"
    parser = configparser.ConfigParser({"here": location.parent.as_posix().replace("%", "%%")})
    parser.read(location, encoding="utf-8")
    folder = Path(parser.get("alembic", "script_location"))
    elsewhere = any(
        parser.has_option("alembic", one) for one in ("version_locations", "sourceless")
    )
    return folder / "versions" if folder.is_absolute() and not elsewhere else None
