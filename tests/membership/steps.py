"""Steps that the recovery tests share."""

from tests.files import members
from tests.helpers import add, assert_agree, column, remove, settle
from tests.music import Artist


def assert_healed(replicas, artists):
    """All agree on these artists, and a deletion settles with no phantom to wait for."""
    settle(*replicas)
    assert column(replicas[0], Artist.name) == sorted(artists)
    deletion = remove(replicas[0], Artist, add(replicas[0], Artist(name="probe")))
    settle(*replicas)
    assert deletion.status == "done"
    assert members(replicas[0]) == sorted(replica.name for replica in replicas)
    assert_agree(*replicas)
