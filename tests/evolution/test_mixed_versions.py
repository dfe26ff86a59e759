import sqlite3

import pytest

from refobjects import NotAMember, Replica, SchemaMismatch, StillReferenced
from refobjects.sync import upkeep
from tests.helpers import add, assert_agree, edit, query, remove, settle
from tests.migrations.project import MUSIC, values

GROWN = (
    MUSIC
    + """\
    year: Mapped[int | None]
    guests: RefSet[Artist]
class Review(Base):
    text: Mapped[str]
    album: Ref[Album]
"""
)
SHRUNK = MUSIC.replace("    artist: Ref[Artist]\n", "").replace("name: Mapped[str]", "pass")
RENAMED = (
    MUSIC.replace("title:", "name:") + "    slug: Mapped[str]\n",
    """
    op.alter_column("album", "title", new_column_name="name")
    op.add_column("album", sa.Column("slug", sa.String(), nullable=False))
    op.execute("UPDATE album SET slug = lower(name)")
    """,
)


def blue(models):
    return models.Album(title="Blue", artist=models.Artist(name="Joni"))


@pytest.mark.parametrize("with_models", [True, False], ids=["old app", "hub"])
def test_an_old_replica_parks_relays_protects_and_shows_after_its_upgrade(project, with_models):
    v1 = project.release(MUSIC)
    a, middle, b = project.group(v1, "a", "middle", "b")
    v2 = project.release(GROWN)
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    middle = project.reopen(middle, (with_models and v1) or None)
    album = blue(v2)
    album.year, album.guests = 1971, {guest := v2.Artist(name="James")}
    add(a, v2.Review(text="Fine", album=album))
    settle(a, middle, b)
    assert_agree(a, b)
    assert values(b, "SELECT text FROM review") == ["Fine"]
    assert middle.check() == []

    middle = project.reopen(middle, v1)
    for model, id in ((v1.Album, album.id), (v1.Artist, guest.id)):
        with pytest.raises(StillReferenced, match="another revision"):
            remove(middle, model, id)
    edit(middle, v1.Album, album.id, title="Hejira")
    settle(a, middle, b)
    assert query(b, "SELECT title, year FROM album") == [("Hejira", 1971)]
    assert_agree(project.upgrade(middle, v2), a, b)


def test_a_hub_relays_what_cannot_be_bridged_and_its_old_clients_wait(project):
    v1 = project.release(MUSIC)
    new, hub, old = project.group(v1, "new", "hub", "old")
    v2 = project.release(MUSIC.replace("name: Mapped[str]", "name: Mapped[bytes]"))
    new, hub = project.upgrade(new, v2), project.reopen(hub)
    add(new, v2.Artist(name=b"new"))
    new.sync(hub)
    add(old, v1.Artist(name="old"))
    with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
        old.sync(hub)
    new.sync(hub)
    assert len(values(new, "SELECT id FROM artist")) == 2
    assert values(old, "SELECT name FROM artist") == ["old"]
    old = project.upgrade(old, v2)
    assert b"new" in values(old, "SELECT name FROM artist")
    settle(new, hub, old)
    assert_agree(new, old)


def test_a_dropped_ref_and_column_are_released_once_no_member_uses_them(project):
    v1 = project.release(MUSIC)
    new, hub, old = project.group(v1, "new", "hub", "old")
    add(new, album := blue(v1))
    hub = project.reopen(hub)
    settle(new, hub, old)
    v2 = project.release(SHRUNK)
    new = project.upgrade(new, v2)
    settle(new, hub, old)
    late = project.keep(old.clone(project.root / "late.db"))
    heir = project.keep(new.clone(project.root / "heir.db"))
    old = project.upgrade(old, v2)
    settle(new, hub, old, late)
    with pytest.raises(StillReferenced, match="another revision"):
        remove(new, v2.Artist, album.artist.id)
    assert values(new, "SELECT value FROM _ro_parked") == ["Joni"]
    assert values(late, "SELECT name FROM album JOIN artist ON artist.id = artist_id") == ["Joni"]

    late = project.upgrade(late, v2)
    settle(new, hub, old, late)
    assert query(new, "SELECT * FROM _ro_parked") == []
    remove(new, v2.Artist, album.artist.id)
    settle(heir, new, hub, old, late)
    assert_agree(new, old, late, heir)
    assert hub.check() == []
    assert values(late, "SELECT title FROM album") == ["Blue"]
    assert query(hub, "SELECT * FROM _ro_inref") == []


def test_an_app_that_only_reads_is_not_taken_for_a_hub(project):
    v1 = project.release(MUSIC)
    new, reader = project.group(v1, "new", "reader")
    add(new, blue(v1))
    reader.session().close()
    reader.close()
    new = project.upgrade(new, project.release(SHRUNK))
    for _ in range(3):
        new.sync(reader.path)
    assert values(reader, "SELECT title FROM album") == ["Blue"]
    assert values(new, "SELECT value FROM _ro_parked") == ["Joni"]


def test_evicting_the_last_user_releases_and_it_can_rejoin_with_its_work(project):
    v1 = project.release(MUSIC)
    new, other, old = project.group(v1, "new", "other", "old")
    add(new, album := blue(v1))
    settle(new, other, old)
    v2 = project.release(SHRUNK)
    new, other = project.upgrade(new, v2), project.upgrade(other, v2)
    edit(old, v1.Album, album.id, title="Hejira")
    new.evict("old")
    settle(new, other)
    assert query(new, "SELECT * FROM _ro_outref") == []

    with pytest.raises(NotAMember):
        old.sync(new)
    old = project.upgrade(old, v2)
    old.rejoin(new)
    settle(new, other, old)
    assert_agree(new, other, old)
    assert values(new, "SELECT title FROM album") == ["Hejira"]


def test_a_replica_that_upgraded_while_evicted_rejoins_an_older_one(project):
    v1 = project.release(MUSIC)
    old, lost = project.group(v1, "old", "lost")
    id = add(old, blue(v1))
    settle(old, lost)
    old.evict("lost")
    v2 = project.release(*RENAMED)
    lost = project.upgrade(lost, v2)
    edit(lost, v2.Album, id, slug="mine")
    add(lost, v2.Album(name="Harvest", slug="given", artist=v2.Artist(name="Neil")))
    lost.rejoin(old)
    old = project.upgrade(old, v2)
    settle(old, lost)
    assert_agree(old, lost)
    assert values(old, "SELECT slug FROM album") == ["given", "mine"]


def test_upkeep_takes_no_write_lock_while_it_waits_for_a_member(project):
    v1 = project.release(MUSIC)
    new, old = project.group(v1, "new", "old")
    add(new, blue(v1))
    new = project.upgrade(new, project.release(SHRUNK))
    settle(new, old)
    writer = sqlite3.connect(new.path)
    writer.execute("BEGIN IMMEDIATE")
    with Replica.open(new.path, timeout=0) as impatient:
        upkeep.run(impatient._database)
    writer.close()


@pytest.mark.parametrize("sponsor", ["old app", "hub", "new app"])
def test_f18_a_fresh_install_on_the_new_schema_gets_what_the_old_one_writes(project, sponsor):
    v1 = project.release(MUSIC)
    old, via = project.group(v1, "old", "via")
    add(old, album := blue(v1))
    settle(old, via)
    v2 = project.release(*RENAMED)
    if sponsor != "old app":
        via = project.upgrade(via, v2) if sponsor == "new app" else project.reopen(via)
    fresh = project.join(via, "fresh", v2)
    assert fresh.status().revision == values(fresh, "SELECT * FROM alembic_version")[0] == "r2"
    assert query(fresh, "SELECT name, slug FROM album") == [("Blue", "blue")]

    edit(old, v1.Album, album.id, title="Hejira")
    add(old, v1.Album(title="Clouds", artist_id=album.artist.id))
    settle(old, via, fresh)
    assert values(fresh, "SELECT name FROM album") == ["Clouds", "Hejira"]
    old = project.upgrade(old, v2)
    settle(old, via, fresh)
    assert_agree(old, fresh)
    assert values(fresh, "SELECT slug FROM album") == ["clouds", "hejira"]


def test_an_old_install_joins_a_newer_replica(project):
    v1 = project.release(MUSIC)
    v2 = project.release(*RENAMED)
    (new,) = project.group(v2, "new")
    id = add(new, v2.Album(name="Blue", slug="mine", artist=v2.Artist(name="Joni")))
    old = project.join(new, "old", v1)
    assert (old.status().revision, old.check()) == ("r1", [])
    edit(old, v1.Album, id, title="Hejira")
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert query(new, "SELECT name, slug FROM album") == [("Hejira", "mine")]


def test_a_newcomer_parks_what_lacks_a_required_ref_that_it_cannot_fill(project):
    v1 = project.release(MUSIC)
    (old,) = project.group(v1, "old")
    add(old, blue(v1))
    v2 = project.release(MUSIC + "    producer: Ref[Artist]\n")
    fresh = project.join(old, "fresh", v2)
    assert fresh.check() == []
    assert (values(fresh, "SELECT name FROM artist"), query(fresh, "SELECT * FROM album")) == (
        ["Joni"],
        [],
    )
