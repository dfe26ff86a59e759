"""Rejoin loses no unsynced work, and applies none twice."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from sqlalchemy import select

from refobjects import NotAMember, Replica, StorageError
from refobjects.engine import database
from tests.files import dump, execute, leftovers, members
from tests.helpers import add, assert_agree, column, contents, edit, query, remove, settle
from tests.membership.steps import assert_healed
from tests.music import Album, Artist, Band, Base, Cover, Genre, Musician, Playlist, Track


@pytest.mark.parametrize("delivery", ["atomic", "causal"])
def test_every_kind_of_work_comes_back(group, delivery):
    a, b, c = group("a", "b", "c")
    old = Album(title="old", artist=Artist(name="Joni"), genre=Genre(name="Folk"))
    tracks = [Track(name=name, album=old) for name in ("kept", "unlisted", "deleted")]
    playlist = add(a, Playlist(tracks=tracks))
    settle(a, b, c)
    a.evict("b")
    with b.begin(delivery) as session:
        album, listed = session.get(Album, old.id), session.get(Playlist, playlist)
        album.title, album.artist, album.genre = "renamed", Artist(name="Bob"), None
        new = Album(title="new", artist=album.artist, cover=Cover(png=b"\0\xff"))
        listed.tracks.remove(session.get(Track, tracks[1].id))
        listed.tracks.add(Track(name="added", album=new))
        band = Band()
        band.leader = Musician(band=band)
        session.add(band)
    remove(b, Track, tracks[2].id)
    remove(b, Artist, add(b, Artist(name="made and deleted")))
    expected = contents(b)
    report = b.rejoin(a)
    assert (report.created, report.deleted, report.recreated, report.skipped) == (6, 1, {}, [])
    assert contents(a) == expected
    assert_healed([a, b, c], ["Joni", "Bob"])


def test_the_groups_own_work_stays_and_rival_references_conflict(group):
    a, b = group("a", "b")
    x, y = add(a, Artist(name="x")), add(a, Artist(name="y"))
    album = add(a, Album(title="t", artist=Artist(name="z")))
    a.sync(b)
    a.evict("b")
    edit(a, Artist, x, country="CA")
    edit(a, Album, album, artist_id=x)
    edit(b, Artist, x, name="x2")
    edit(b, Album, album, artist_id=y)
    b.rejoin(a)
    assert query(b, "SELECT name, country FROM artist WHERE id = ?", x.hex) == [("x2", "CA")]
    assert [set(conflict.candidates) for conflict in a.conflicts()] == [{x, y}]
    assert_agree(a, b)


def test_what_the_work_needs_is_made_again_and_what_cannot_be_done_is_listed(group):
    a, b = group("a", "b")
    album = Album(title="needed", artist=Artist(name="needed too"))
    add(a, album)
    edited, wanted = add(a, Artist(name="edited")), add(a, Artist(name="wanted"))
    a.sync(b)
    a.evict("b")
    for model, id in ((Album, album.id), (Artist, album.artist_id), (Artist, edited)):
        remove(a, model, id)
    add(a, Album(title="wants it", artist_id=wanted))
    track = add(b, Track(name="River", album_id=album.id))
    edit(b, Artist, edited, name="in vain")
    remove(b, Artist, wanted)
    report = b.rejoin(a)
    assert set(report.recreated) == {album.id, album.artist_id}
    assert sorted(str(edited) in line for line in report.skipped) == [False, True]
    assert sorted(str(wanted) in line for line in report.skipped) == [False, True]
    with a.session() as session:
        assert session.get(Track, track).album.id == report.recreated[album.id]
    assert_healed([a, b], ["needed too", "wanted"])


@pytest.mark.parametrize("second_peer", ["a", "b"])
def test_two_evicted_replicas_that_hold_each_others_work(group, second_peer):
    a, b, c = group("a", "b", "c")
    a.evict("b")
    a.evict("c")
    from_b, doomed = add(b, Artist(name="from b")), add(b, Artist(name="doomed"))
    b.sync(c)
    add(c, Album(title="from c", artist_id=from_b))
    b.sync(c)
    add(c, Artist(name="only c has it"))
    assert b.rejoin(a).created == 3
    edit(a, Artist, from_b, name="edited since")
    remove(a, Artist, doomed)
    a.sync(b)
    assert c.rejoin({"a": a, "b": b}[second_peer]).created == 1
    assert_healed([a, b, c], ["edited since", "only c has it"])
    assert (column(a, Album.title), a.conflicts()) == (["from c"], [])


def test_the_same_backup_restored_twice(group, saved, restore):
    a, b = group("a", "b")
    shared = add(a, Artist(name="shared"))
    a.sync(b)
    unsynced, doomed = add(b, Artist(name="unsynced")), add(b, Artist(name="doomed"))
    edit(b, Artist, shared, name="edited before the backup")
    backup = saved(b)
    a.evict("b")
    b = restore(b, backup)
    assert b.rejoin(a).created == 2
    edit(a, Artist, shared, name="edited since")
    edit(a, Artist, unsynced, name="renamed since")
    remove(a, Artist, doomed)
    a.sync(b)
    b = restore(b, backup)
    add(b, Artist(name="second life"))
    report = b.rejoin(a)
    assert (report.name, report.created, report.edited) == ("b", 1, 0)
    assert_healed([a, b], ["edited since", "renamed since", "second life"])


def test_work_that_a_third_member_also_holds_is_applied_once(group):
    a, b, c = group("a", "b", "c")
    joni = add(b, Artist(name="Joni"))
    add(b, Playlist(tracks=[Track(name="River", album=Album(title="Blue", artist_id=joni))]))
    b.sync(c)
    a.evict("b")
    b.rejoin(a)
    assert_healed([a, b, c], ["Joni"])
    assert (query(a, "SELECT count(*) FROM playlist_tracks"), a.conflicts()) == ([(1,)], [])


def test_a_healthy_member_may_rejoin_again_and_again(group):
    a, b = group("a", "b")
    names = [f"artist {n}" for n in range(3)]
    for name in names:
        add(b, Artist(name=name))
        assert b.rejoin(a).name == "b"
    assert_healed([a, b], names)


def test_a_clone_that_never_synced_leaves_no_phantom_when_it_rejoins(group, tmp_path):
    (a,) = group("a")
    with a.clone(tmp_path / "b.db") as b:
        add(b, Artist(name="Joni"))
        assert b.rejoin(a).name == "b"
        assert_healed([a, b], ["Joni"])


def test_the_old_file_is_kept_as_it_was(group, tmp_path):
    a, b = group("a", "b")
    kept = []
    for name in ("first", "second"):
        add(b, Artist(name=name))
        a.evict("b")
        before = dump(b)
        kept.append((b.rejoin(a).old_file, before))
    assert [path.name for path, _ in kept] == ["b.db.before-rejoin-1", "b.db.before-rejoin-2"]
    for path, before in kept:
        assert {**dump(path), "_ro_local": []} == {**before, "_ro_local": []}
        with Replica.open(path, Base) as old:
            assert old.check() == []
    assert leftovers(tmp_path) == []


def test_unmanaged_tables_survive_and_the_sponsors_do_not_arrive(group):
    a, b = group("a", "b")
    execute(a, "CREATE TABLE setting (value); INSERT INTO setting VALUES ('of a')")
    execute(
        b,
        """CREATE TABLE setting (value); INSERT INTO setting VALUES ('of b');
        CREATE INDEX by_country ON artist (country);
        CREATE VIRTUAL TABLE search USING fts5 (name, content = 'artist');
        CREATE TRIGGER listed AFTER INSERT ON artist BEGIN
            INSERT INTO search (rowid, name) VALUES (new.rowid, new.name); END;
        CREATE TRIGGER unlisted AFTER DELETE ON artist BEGIN
            INSERT INTO search (search, rowid, name) VALUES ('delete', old.rowid, old.name); END""",
    )
    add(b, Artist(name="Joni"))
    a.evict("b")
    add(a, Artist(name="Bob"))
    b.rejoin(a)
    assert [query(r, "SELECT * FROM setting") for r in (a, b)] == [[("of a",)], [("of b",)]]
    assert query(b, "SELECT count(*) FROM sqlite_master WHERE name = 'by_country'") == [(1,)]
    for name in ("Joni", "Bob"):
        assert query(b, "SELECT name FROM search(?)", name) == [(name,)]
    assert_agree(a, b)


def test_open_sessions_and_subscribers_carry_on_across_a_rejoin(group, reopen):
    a, b = group("a", "b")
    joni = add(b, Artist(name="Joni"))
    other_handle, changes = reopen(b.path), []
    b.subscribe(changes.append)
    a.evict("b")
    add(a, Artist(name="Bob"))
    with b.session() as session:
        loaded = session.get(Artist, joni)
        b.rejoin(a)
        assert session.scalars(select(Artist.name)).all() == ["Joni"]  # still its snapshot
        session.add(Album(title="Blue", artist=loaded))
        session.commit()
    assert not all(change.complete for change in changes)
    assert any(Album in change for change in changes)
    add(other_handle, Artist(name="from the other handle"))
    assert_healed([a, b], ["Joni", "Bob", "from the other handle"])
    assert column(a, Album.title) == ["Blue"]


WRITER = """
import sys
from contextlib import closing
from refobjects import Replica
from tests.helpers import add
from tests.music import Artist, Base

with Replica.open(sys.argv[1], Base) as replica:
    for line in sys.stdin:
        add(replica, Artist(name=line.strip()))
        print("committed", flush=True)
"""


def test_another_process_keeps_writing_across_a_rejoin(group, request):
    a, b = group("a", "b")
    names = [f"artist {n}" for n in range(60)]
    command = [sys.executable, "-c", WRITER, str(b.path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=request.config.rootpath, **pipes) as writer:
        print(*names[:-1], sep="\n", file=writer.stdin, flush=True)
        assert writer.stdout.readline() == "committed\n"
        a.evict("b")
        b.rejoin(a)
        writer.communicate(f"{names[-1]}\n")
    assert writer.returncode == 0
    assert_healed([a, b], names)


def test_a_rejoin_through_a_member_that_is_out_changes_nothing(group, tmp_path):
    a, b, c = group("a", "b", "c")
    add(b, Artist(name="Joni"))
    c.leave(a)
    before = contents(b), dump(c)
    with pytest.raises(NotAMember):
        b.rejoin(c)
    assert (contents(b), dump(c)) == before
    assert (leftovers(tmp_path), list(tmp_path.glob("*before*"))) == ([], [])
    assert_healed([a, b], ["Joni"])


def test_a_rejoin_under_a_new_name_retires_the_old_one(group):
    a, b = group("a", "b")
    assert b.rejoin(a, name="tablet").name == b.name == "tablet"
    assert members(a) == ["a", "tablet"]


@pytest.mark.parametrize("obstacle", ["locked", "read-only"])
def test_a_file_that_cannot_be_written_keeps_its_identity(group, monkeypatch, obstacle):
    a, b = group("a", "b")
    add(b, Artist(name="unsynced"))
    b.close()
    before = dump(a)
    with monkeypatch.context() as patch, closing(sqlite3.connect(b.path)) as other:
        if obstacle == "locked":
            other.execute("BEGIN IMMEDIATE")
        else:  # Permissions do not bind the superuser.
            patch.setattr(database, "_is_frozen", lambda path: path == b.path)
        stuck = Replica.open(b.path, timeout=0.05)
        with stuck, pytest.raises(StorageError, match=obstacle):
            stuck.rejoin(a)
    assert dump(a) == before
    a.sync(b.path)
    assert column(a, Artist.name) == ["unsynced"]
