"""A cascade needs no recursion, and its work grows in step with its size."""

from uuid import UUID

import pytest
from sqlalchemy import insert

from refobjects import Model, Ref, ref
from refobjects.engine.database import Database
from tests.helpers import add, query, remove

STEPS = 1000


class Base(Model):
    pass


class Link(Base):
    previous: Ref["Link | None"] = ref(on_delete="cascade")


@pytest.fixture
def work(monkeypatch):
    """Counts the instructions that SQLite runs on every connection, in thousands."""
    counted, connect = [0], Database.connect

    def count():
        counted[0] += 1

    def counting(*args, **kwargs):
        db = connect(*args, **kwargs)
        db.set_progress_handler(count, STEPS)
        return db

    monkeypatch.setattr(Database, "connect", counting)
    return counted


@pytest.mark.long
def test_a_cascade_down_100_000_objects_is_linear(group, work):
    def cost(length):
        """Of deleting the chain here, and of hiding and purging it on both replicas."""
        a, b = group(f"a{length}", f"b{length}", base=Base)
        ids = [UUID(int=number + 1) for number in range(length)]
        with a.begin() as session:
            rows = zip(ids, [None, *ids], strict=False)
            session.execute(insert(Link.__table__), [{"id": i, "previous_id": p} for i, p in rows])
        a.sync(b)
        start = work[0]
        deletion = remove(a, Link, ids[0])
        deleted = work[0]
        a.sync(b)
        assert (deletion.size, deletion.status) == (length, "done")
        assert query(b, "SELECT count(*) FROM _ro_object") == [(0,)]
        return (deleted - start) / length, (work[0] - deleted) / length

    for small, large in zip(cost(2_000), cost(100_000), strict=True):
        assert 0 < large < 1.2 * small


def test_a_chain_of_new_objects_is_saved_without_recursion(mirrored):
    replica, first = mirrored(base=Base), Link()
    last = first
    for _ in range(3_000):
        last = Link(previous=last)
    add(replica, last)
    assert remove(replica, Link, first.id).size == 3_001
