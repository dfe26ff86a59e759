"""What every transport must do at a change that older replicas cannot bridge."""

from contextlib import closing

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree
from tests.migrations.project import MUSIC, Project, values
from tests.sync.routes import take_turns


def test_an_old_device_stops_at_the_barrier_and_holds_up_nobody(devices, tmp_path):
    with closing(Project(tmp_path)) as project:
        v1 = project.release(MUSIC)
        address, new, old, other = devices("new", "old", "other", base=v1.Base)
        add(new, v1.Artist(name="before"))
        v2 = project.release(MUSIC.replace("name: Mapped[str]", "name: Mapped[bytes]"))
        new, other = project.upgrade(new, v2), project.upgrade(other, v2)
        add(new, v2.Artist(name=b"after"))
        new.sync(address)

        add(old, v1.Artist(name="old"))
        for _ in range(2):
            with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
                old.sync(address)
        assert values(old, "SELECT name FROM artist") == ["before", "old"]
        take_turns(address, new, other, rounds=1)
        assert len(values(other, "SELECT id FROM artist")) == 3

        old = project.upgrade(old, v2)
        take_turns(address, old, new, other)
        assert b"after" in values(old, "SELECT name FROM artist")
        assert_agree(new, old, other)
