"""Small steps that these tests take."""

from tests.helpers import add, assert_agree, query, settle


def shared(replicas, *objects):
    """Commits objects on the first replica, and settles them on all. Returns their ids."""
    add(replicas[0], *objects)
    settle(*replicas)
    return [one.id for one in objects]


def get(replica, model, id, name):
    with replica.session() as session:
        return getattr(session.get_one(model, id), name)


def agree(*replicas):
    settle(*replicas)
    assert_agree(*replicas)
    for other in replicas[1:]:
        assert replicas[0].check(against=other) == []


def leftovers(replica):
    """The rows that a finished deletion must not leave."""
    tables = ("object", "parked", "stamp", "merged", "trash", "cycle", "deletion", "inref")
    return [row for table in tables for row in query(replica, f"SELECT * FROM _ro_{table}")]
