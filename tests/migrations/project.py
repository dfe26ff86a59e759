"""An app that is released again and again, with a real Alembic environment."""

import importlib
import re
import sys
import textwrap
import uuid
from pathlib import Path

from alembic import command
from alembic.config import Config

from refobjects import Replica
from refobjects.migrations.authoring import scaffold
from tests.helpers import query

HEADER = """\
import datetime, decimal, enum, uuid
import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column
from refobjects import Backrefs, Model, Ref, RefSet, backrefs, ref

class Base(Model{history}):
    pass

"""
REVISION = """\
import sqlalchemy as sa
from alembic import op

revision = {revision!r}
down_revision = {previous!r}

def upgrade():
{body}
"""
MUSIC = """
class Artist(Base):
    name: Mapped[str]

class Album(Base):
    title: Mapped[str]
    artist: Ref[Artist]
"""


class Project:
    def __init__(self, root: Path):
        self.root = root
        self.ini = root / "alembic.ini"
        self.revisions = []
        self.replicas = []
        self._modules = []
        self._path = list(sys.path)

    def close(self):
        for replica in self.replicas:
            replica.close()
        for name in self._modules:
            sys.modules.pop(name, None)
        sys.path[:] = self._path

    @property
    def config(self):
        return Config(str(self.ini))

    def models(self, source, history=True):
        """Imports a version of the models. Returns their module."""
        name = f"models_{uuid.uuid4().hex}"
        header = HEADER.format(history=', migrations="alembic"' * history)
        header += "from refobjects import merged\n" * ("merged(" in source)  # Release 1 lacks it.
        (self.root / f"{name}.py").write_text(header + textwrap.dedent(source), "utf-8")
        self._modules.append(name)
        sys.path.insert(0, str(self.root))
        importlib.invalidate_caches()
        return importlib.import_module(name)

    def release(self, source, upgrade=None):
        """Adds the revision r1, r2, ... for these models: `upgrade`, or else autogenerate's."""
        models = self.models(source)
        if self.ini.exists():
            named = f"models = {models.__name__}:Base"
            self.ini.write_text(re.sub(r"models = .*", named, self.ini.read_text()))
        else:
            scaffold.write(self.root, Path("alembic"), models.__name__, None, False)
        if upgrade is None:
            revision = f"r{len(self.revisions) + 1}"
            script = command.revision(self.config, "Change", autogenerate=True, rev_id=revision)
            self.revisions.append(Path(script.path))
        else:
            self.revise(upgrade)
        command.check(self.config)
        return models

    def revise(self, upgrade, name=None, previous=None):
        count = len(self.revisions)
        name = name or f"r{count + 1}"
        path = self.root / "alembic" / "versions" / f"{name}.py"
        body = textwrap.indent(textwrap.dedent(upgrade), "    ")
        previous = previous or (f"r{count}" if count else None)
        path.write_text(REVISION.format(revision=name, previous=previous, body=body))
        self.revisions.append(path)

    @property
    def last_revision(self):
        """Its text, with comments unwrapped."""
        return self.revisions[-1].read_text("utf-8").replace("\n    # ", " ")

    def keep(self, replica):
        self.replicas.append(replica)
        return replica

    def group(self, models, *names):
        first = self.keep(Replica.create(self.root / f"{names[0]}.db", models.Base))
        others = [self.keep(first.clone(self.root / f"{name}.db")) for name in names[1:]]
        for other in others * 2:
            first.sync(other)
        return [first, *others]

    def reopen(self, replica, models=None):
        replica.close()
        return self.keep(Replica.open(replica.path, models and models.Base))

    def restart(self, replica, models):
        replica.close()
        return self.keep(Replica.open(replica.path, models.Base, upgrade=True))

    def join(self, hub, name, models):
        path = self.root / f"{name}.db"
        return self.keep(Replica.join(hub.path, path, models.Base, token=hub.invite()))

    def upgrade(self, replica, models=None, revision="head"):
        """What an app does when it starts after an update."""
        bare = self.reopen(replica)
        bare.upgrade(self.ini, revision)
        assert bare.check() == []
        return self.reopen(bare, models)


def values(replica, statement):
    """The sorted rows of a query; of one column, just its values."""
    rows = sorted(query(replica, statement), key=repr)
    return [row[0] if len(row) == 1 else row for row in rows]
