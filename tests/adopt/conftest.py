import importlib.util
import sqlite3
import sys
from contextlib import closing
from itertools import count

import pytest
from sqlalchemy import select

from refobjects import Replica
from tests.cli.running import data
from tests.helpers import query

_numbers = count()


class Adoption:
    """A source adopted through the command line, and opened with the models that were written."""

    def __init__(self, source, folder, *options):
        folder.mkdir()
        self.source, self.module = source, folder / "models.py"
        self.report = data("adopt", source, folder / "app.db", "--models", self.module, *options)
        self.code = self.module.read_text(encoding="utf-8")
        spec = importlib.util.spec_from_file_location(f"adopted_{next(_numbers)}", self.module)
        self.models = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self.models)
        self.replica = Replica.open(folder / "app.db", self.models.Base)
        self.session = self.replica.session()
        assert self.replica.check() == []
        assert query(self.replica, "PRAGMA journal_mode") == [("wal",)]

    def all(self, model):
        """A model's objects, in the order of the source's rows."""
        cls = getattr(self.models, model)
        return self.session.scalars(select(cls).order_by(cls.id)).all()

    def values(self, model, attribute):
        return [getattr(one, attribute) for one in self.all(model)]

    def notes(self, section):
        return "\n".join(f"{note['subject']}: {note['message']}" for note in self.report[section])

    @property
    def changed(self):
        return self.notes("changed")

    @property
    def left(self):
        return self.notes("left_behind")

    def close(self):
        self.session.close()
        self.replica.close()
        del sys.modules[self.models.__name__]


@pytest.fixture
def make_source(tmp_path):
    """Runs a script in a new database; then each (statement, rows) pair."""

    def make(script, *filling):
        path = tmp_path / f"source{next(_numbers)}.db"
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA synchronous = OFF")
            db.create_collation("LOCALIZED", lambda a, b: (a < b) - (a > b))
            db.create_function("app_function", 1, lambda value: value, deterministic=True)
            db.executescript(script)
            for statement, rows in filling:
                db.executemany(statement, rows)
            db.commit()
        return path

    return make


@pytest.fixture
def adopt(tmp_path, make_source):
    """Adopts a file, or the database that a script makes."""
    made = []

    def run(source, *options):
        path = make_source(source) if isinstance(source, str) else source
        made.append(Adoption(path, tmp_path / f"out{next(_numbers)}", *options))
        return made[-1]

    yield run
    for adoption in made:
        adoption.close()
