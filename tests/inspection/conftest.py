import shutil
import sqlite3
from contextlib import closing

import pytest

from refobjects import Replica
from tests.files import dump


@pytest.fixture
def damaged(sound, tmp_path):
    """Runs a statement on a fresh copy of the module's `sound` file, and returns check()."""

    def run(statement):
        path = shutil.copy(sound, tmp_path / "copy.db")
        with Replica.open(path) as replica, closing(sqlite3.connect(path)) as db:
            replica.status()  # What it has cached must not hide the damage.
            db.executescript("PRAGMA synchronous = OFF; BEGIN; UPDATE _ro_state SET writing = -1")
            if statement.startswith(("INSERT", "UPDATE", "DELETE")):
                assert db.execute(statement).rowcount > 0
            else:
                db.executescript(statement)
            if "writing" not in statement:
                db.execute("UPDATE _ro_state SET writing = NULL")
            db.commit()
            before = dump(path)
            found = replica.check()
            assert dump(path) == before
            return found

    return run


@pytest.fixture
def damage_each_column(sound, damaged):
    """Any value in a table must be survived, and one of a wrong type be found."""

    def run(table):
        with closing(sqlite3.connect(sound)) as db:
            columns = db.execute("SELECT name, type FROM pragma_table_info(?)", (table,)).fetchall()
        for name, kind in columns:
            if not kind or name == "writing":
                continue
            wrong, odd = {
                "INTEGER": (f"'x' || coalesce({name}, '')", f"-1 - {name}"),
                "TEXT": (f"CAST({name} AS BLOB)", f"{name} || '?'"),
                "BLOB": (f"hex({name})", f"coalesce(substr({name}, 2), {name})"),
            }[kind]
            damaged(f"UPDATE OR REPLACE {table} SET {name} = {odd}")
            try:
                found = damaged(f"UPDATE {table} SET {name} = {wrong}")
            except sqlite3.IntegrityError:  # SQLite itself guards the type of a rowid.
                continue
            assert found, name

    return run
