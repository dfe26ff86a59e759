"""The application under test. Its calls take and return plain values, and use public names alone.

Run as a script, it serves those calls to `devices.Remote`, under whichever release is installed.
"""

import importlib.util
import pickle
import random
import sys
from contextlib import contextmanager, suppress
from functools import lru_cache
from unittest.mock import patch
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.orm import load_only

import refobjects
from refobjects import Replica
from refobjects.protocol import ids
from refobjects.replica import Database  # Each release keeps it in another module.


class Outside:
    """The clock and the dice of every replica in this process."""

    time = 0.0
    rng = random.Random()


@contextmanager
def seeded():
    """Takes the chance out of the library, and lets it take the simulator's ids for its own."""
    sequence = type(ids._sequence)()
    sequence.first, sequence.value = 0, 1 << 32
    given = {"now": lambda: Outside.time, "rng": Outside.rng}
    with (
        patch.dict(Database.__init__.__kwdefaults__, given),
        patch.object(ids, "_sequence", sequence),
    ):
        yield


@lru_cache(maxsize=32)
def _models(path):
    spec = importlib.util.spec_from_file_location(f"models_{abs(hash(path))}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.engine = None
    return module


class Cut(Exception):
    """The connection broke."""


def _uuid(id):
    return id and UUID(bytes=id)


class Program:
    replica = models = session = held = None
    discarded = None
    """Of the latest `SyncReport`."""

    def call(self, method, *arguments, **options):
        """Any method of the replica. Only bytes, numbers and lists come back."""
        result = getattr(self.replica, method)(*arguments, **options)
        self.discarded = getattr(result, "discarded", self.discarded)
        return result if isinstance(result, bytes | int | list) else None

    def open(self, path, models=None):
        self.models = models and _models(models)
        self.replica = Replica.open(path, models and self.models.Base)

    def close(self):
        self.let_go()
        if self.replica:
            self.replica.close()

    def found(self, path, models):
        Replica.create(path, _models(models).Base).close()

    def clone(self, path):
        self.replica.clone(path).close()

    def join(self, sponsor, token, path, models):
        Replica.join(sponsor, path, _models(models).Base, token=token).close()

    def invite(self):
        return self.replica.invite()

    def sync(self, peer, steps=None):
        """`peer` is a path, or a program of this process."""

        def progress(_, taken=iter(range(steps or 1000))):  # noqa: B008
            if next(taken, None) is None:
                raise Cut

        self.call("sync", getattr(peer, "replica", peer), progress)

    def _session(self, *arguments, **options):
        session = self.replica.session(*arguments, **options)
        # Compiling each statement anew for each file would take longer than a whole history.
        first = self.models.engine = self.models.engine or session.bind
        session.bind.dialect, session.bind._compiled_cache = first.dialect, first._compiled_cache
        return session

    def begin(self, delivery):
        self.session, self._savepoints = self._session(delivery), []

    def end(self, commit):
        with self.session:
            if commit:
                self.session.commit()

    def savepoint(self):
        self._savepoints.append(self.session.begin_nested())

    def end_savepoint(self, keep):
        savepoint = self._savepoints.pop()
        savepoint.commit() if keep else savepoint.rollback()

    def query(self, statements):
        """Reads within the open transaction."""
        db = self.session.connection().connection.dbapi_connection
        return [db.execute(statement).fetchall() for statement in statements]

    def execute(self, statements):
        with self._session() as session:
            for statement in statements:
                session.execute(sa.text(statement))
            session.commit()

    def _class(self, model):
        return getattr(self.models, model.title())

    def _get(self, model, id):
        return id and self.session.get_one(self._class(model), _uuid(id))

    def create(self, rows, bulk):
        """Each row is a model, an id, and values by column."""
        for model, id, values in rows:
            given = {k: _uuid(v) if k.endswith("_id") else v for k, v in values.items()}
            if bulk:
                self.session.execute(sa.insert(self._class(model)), [{"id": _uuid(id), **given}])
            else:
                self.session.add(self._class(model)(id=_uuid(id), **given))
        self.session.flush()

    def edit(self, model, id, values, bulk):
        cls = self._class(model)
        if bulk:
            self.session.execute(sa.update(cls).where(cls.id == _uuid(id)).values(values))
            return
        found = self._get(model, id)
        if "amount" in values:
            values = {"price": self.models.Money(**values)}
        for name, value in values.items():
            setattr(found, name, value)
        self.session.flush()

    def link(self, kind, model, source, field, target_model, target, bulk):
        if kind == "assign" and bulk:
            return self.edit(model, source, {f"{field}_id": _uuid(target)}, bulk)
        found, other = self._get(model, source), self._get(target_model, target)
        if kind == "assign":
            setattr(found, field, other)
        else:
            getattr(getattr(found, field), kind)(other)
        self.session.flush()

    def delete(self, named, bulk):
        if bulk:
            cls = self._class(named[0][0])
            self.session.execute(sa.delete(cls).where(cls.id.in_([_uuid(id) for _, id in named])))
        else:
            refobjects.delete(*(self._get(*one) for one in named))

    def merge(self, model, gone, kept):
        self._get(model, gone).merge_into(self._get(model, kept))

    def hold(self, model, id, detached):
        """Loads an object in a session of its own, as an editor that stays open does."""
        self.let_go()
        cls, session = self._class(model), self._session()
        self.held = session, session.get_one(cls, _uuid(id), options=[load_only(cls.text)])
        if detached:
            session.close()

    def save_held(self, values):
        session, found = self.held
        try:
            found.text = values["text"]
            if found not in session:
                session.merge(found)
            session.commit()
        finally:
            self.let_go()

    def let_go(self):
        if self.held:
            self.held[0].close()
        self.held = None


def serve(calls, answers):
    program = Program()
    with seeded():
        while calls.peek():
            Outside.time, seed, method, arguments, options = pickle.load(calls)
            Outside.rng.seed(seed)
            try:
                answer = (None, getattr(program, method)(*arguments, **options))
            except Exception as error:
                names = [kind.__name__ for kind in type(error).__mro__]
                answer = (next((n for n in names if n in refobjects.__all__), names[0]), str(error))
            pickle.dump(answer, answers)
            answers.flush()
    with suppress(Exception):
        program.close()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
