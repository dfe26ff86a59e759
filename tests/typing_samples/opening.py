"""The one-line start and `refobjects.testing`. The lines that end in `# wrong` must be flagged."""

import sqlite3
from typing import assert_type

from refobjects import Model, Replica
from refobjects.testing import group, settle
from refobjects.testing.fixtures import MakeGroup


class Base(Model):
    pass


def extend(db: sqlite3.Connection) -> None:
    db.create_function("one", 0, lambda: 1)


def misfit(path: str) -> None:
    pass


def start() -> None:
    app = Replica.open("a.db", Base, create=True, upgrade=True, name="a", on_connect=extend)
    assert_type(app, Replica)
    Replica.create("a.db", Base, on_connect=lambda db: db.execute("SELECT 1"), echo="debug")
    Replica.join("https://hub", "a.db", Base, token="t", on_connect=extend, echo=True)
    Replica.open("a.db", Base, on_connect=misfit)  # wrong
    Replica.open("a.db", Base, echo="loud")  # wrong
    Replica.open("a.db", Base, upgrade="head")  # wrong


def check(replica_group: MakeGroup) -> None:
    replicas = group(Base, "a", "b", on_connect=extend)
    assert_type(replicas, list[Replica])
    assert_type(replica_group(Base, "a", timeout=1), list[Replica])
    settle(*replicas)
    settle(replicas)  # wrong
    group(Base, 2)  # wrong
    replica_group("a", "b")  # wrong
