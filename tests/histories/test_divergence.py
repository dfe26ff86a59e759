"""`check(against=...)` names the objects in which two members with the same entries differ."""

import sqlite3
from contextlib import closing

import httpx
import pytest

from refobjects import NotAMember, RefObjectsError, Replica
from refobjects.inspection import digest
from refobjects.sync.http import client
from tests.cli.running import failure, invoke, run
from tests.helpers import add, remove, settle
from tests.migrations.project import MUSIC
from tests.sync.http.network import served


def tamper(replica, script):
    """Gets round the guards, as a fault in the library would."""
    with closing(sqlite3.connect(replica.path)) as db:
        db.executescript(
            f"BEGIN; UPDATE _ro_state SET writing = 0; {script}; "
            "UPDATE _ro_state SET writing = NULL; COMMIT"
        )


@pytest.fixture
def music(cast):
    m, a, b = cast(MUSIC, "a", "b")
    add(a, album := m.Album(title="Blue", artist=m.Artist(name="Joni")))
    spare = add(a, m.Artist(name="Spare"))
    settle(a, b)
    return m, a, b, album.id, spare


def test_the_command_names_the_object_and_its_field(music):
    _, a, b, album, _ = music
    assert run("check", a, "--against", b) == f"{a.path} is sound, and agrees with {b.path}.\n"
    tamper(b, "UPDATE album SET title = 'Red'")
    assert a.check() == b.check() == []
    result = invoke("check", a, "--against", b)
    assert result.exit_code == 1
    assert result.stdout.splitlines()[0] == f"album {album} differs from the peer's in title"


def test_a_missing_object_and_another_target_are_found_through_a_hub(music):
    _, a, b, album, spare = music
    number = f"(SELECT number FROM _ro_object WHERE id = x'{spare.hex}')"
    with served(b) as address:
        assert a.check(address) == []
        tamper(b, f"UPDATE _ro_outref SET target = {number}")
        assert a.check(address) == [f"album {album} differs from the peer's in artist"]
        tamper(b, f"DELETE FROM _ro_object WHERE id = x'{album.hex}'")
        assert a.check(address) == [f"album {album} is only here"]

        url = f"{address}/v1/digest"
        bearer = {"authorization": f"Bearer {client._bearer(a._database)}"}
        assert httpx.post(url, content=b"", trust_env=False).status_code == 401
        assert httpx.post(url, content=b"\xc1", headers=bearer, trust_env=False).status_code == 400


def test_only_a_member_with_the_same_entries_can_be_compared(music, project, tmp_path):
    m, a, b, _, _ = music
    add(a, m.Artist(name="Unsynced"))
    assert "Sync them, and check again" in failure("check", a, "--against", b)
    with pytest.raises(RefObjectsError, match="holds no state to compare"):
        a.check(f"folder://{tmp_path}")
    with pytest.raises(NotAMember, match="another group"):
        a.check(project.keep(Replica.create(tmp_path / "other.db", m.Base)))


def test_a_purge_that_only_one_side_has_made_is_no_difference(music):
    m, a, b, _, spare = music
    remove(a, m.Artist, spare)
    b.apply(a.changes(b.summary()))
    assert (a.status().parked, b.status().parked, a.check(b), b.check(a)) == (1, 0, [], [])


def test_members_on_different_revisions_are_compared_in_what_they_share(project):
    v1 = project.release(MUSIC + "    year: Mapped[int | None]\n")
    new, hub = project.group(v1, "new", "hub")
    id = add(new, v1.Album(title="Blue", year=1971, artist=v1.Artist(name="Joni")))
    v2 = project.release(MUSIC + "    rating: Mapped[float]\n")
    new, hub = project.upgrade(new, v2), project.reopen(hub)
    rated = add(new, v2.Album(title="Hejira", rating=5, artist=v2.Artist(name="Joni")))
    settle(new, hub)
    assert new.check(hub) == hub.check(new) == []
    tamper(hub, "UPDATE _ro_parked SET value = 4; UPDATE album SET title = 'Red' WHERE year")
    assert new.check(hub) == [
        f"album {id} differs from the peer's in title",
        f"album {rated} differs from the peer's in rating",
    ]


def test_a_long_list_is_cut(cast):
    m, a, b = cast(MUSIC, "a", "b")
    add(a, *(m.Artist(name="same") for _ in range(digest.MOST_NAMED + 1)))
    settle(a, b)
    tamper(b, "UPDATE artist SET name = 'other'")
    assert a.check(b)[digest.MOST_NAMED :] == ["more objects differ"]


def test_a_default_is_no_difference_between_two_revisions(project):
    item = "class Item(Base):\n    name: Mapped[str]\n"
    v1 = project.release(item)
    a, b = project.group(v1, "a", "b")
    add(a, v1.Item(name="x"))
    settle(a, b)
    added = """\
    stars: Mapped[int] = mapped_column(server_default=sa.text("3"))
    share: Mapped[float] = mapped_column(server_default="1.5")
    seen: Mapped[bool] = mapped_column(server_default=sa.false())
"""
    v2 = project.release(item + added)
    a = project.upgrade(a, v2)
    joined = project.join(a, "joined", v2)
    settle(a, b, joined)
    assert a.check(against=b) == joined.check(against=b) == joined.check(against=a) == []
