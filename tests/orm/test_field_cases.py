"""Situations in which comparable systems have lost data or stopped syncing."""

import shutil
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest
from sqlalchemy import text

from refobjects import ObjectDeleted, WriteRefused
from tests.helpers import add, assert_agree, column, contents, edit, remove, settle
from tests.music import Album, Artist, Genre, Playlist, Track

either_way = pytest.mark.parametrize("order", [1, -1], ids=["a-asks", "b-asks"])


@either_way
def test_f1_a_new_album_keeps_the_artist_that_another_deleted(group, order):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    settle(a, b)
    deletion = remove(a, Artist, joni)
    blue = add(b, Album(title="Blue", artist_id=joni))
    first, second = (a, b)[::order]
    assert first.sync(second).cancelled == [deletion]
    assert (column(a, Artist.name), column(a, Album.title)) == (["Joni"], ["Blue"])
    assert str(deletion.cancelled_by) == f"b pointed artist of album {blue} at artist {joni}"
    assert_agree(a, b)


@either_way
def test_f2_a_new_child_survives_a_concurrent_cascade(group, order):
    a, b = group("a", "b")
    blue = add(a, Album(title="Blue", artist=Artist(name="Joni"), tracks=[Track(name="River")]))
    settle(a, b)
    deletion = remove(a, Album, blue)
    add(b, Track(name="Carey", album_id=blue))
    settle(*(a, b)[::order])
    assert (deletion.status, column(a, Track.name)) == ("cancelled", ["Carey", "River"])
    assert_agree(a, b)


@pytest.mark.parametrize("transactions", [1, 3])
def test_f3_a_reference_pointed_away_and_back_converges(group, transactions):
    a, b = group("a", "b")
    x, y = add(a, Artist(name="X")), add(a, Artist(name="Y"))
    album = add(a, Album(title="t", artist=Artist(name="first")))
    a.sync(b)
    with a.session() as session:
        for target in (x, y, x):
            session.get(Album, album).artist_id = target
            session.flush() if transactions == 1 else session.commit()
        session.commit()
    a.sync(b)
    assert (column(b, Album.artist_id), b.conflicts()) == ([x], [])
    assert remove(b, Artist, y).status == "pending"


def test_f4_a_remote_update_of_a_parent_keeps_its_cascading_children(group):
    a, b = group("a", "b")
    blue = add(a, Album(title="Blue", artist=Artist(name="Joni"), tracks=[Track(name="River")]))
    a.sync(b)
    edit(b, Album, blue, title="Blue (remastered)", artist=Artist(name="Joni Mitchell"))
    settle(a, b)
    assert (column(a, Album.title), column(a, Track.name)) == (["Blue (remastered)"], ["River"])
    assert_agree(a, b)


def test_f5_a_tree_is_deleted_root_first_in_one_transaction(group):
    a, b = group("a", "b")
    tree = [Genre(name="0")]
    for number in range(1, 15):
        tree.append(Genre(name=str(number), parent=tree[(number - 1) // 2]))
    add(a, *tree)
    a.sync(b)
    with a.begin() as session:
        nodes = [session.get(Genre, genre.id) for genre in tree]
        deletions = {session.delete(node) for node in nodes}
    settle(a, b)
    assert [(one.status, one.size) for one in deletions] == [("done", 15)]
    assert column(b, Genre.name) == []
    assert_agree(a, b)


def test_f6_a_new_child_arrives_with_a_conflicting_edit_of_its_parent(group):
    a, b = group("a", "b")
    blue = add(a, Album(title="Blue", artist=Artist(name="Joni")))
    a.sync(b)
    for replica in (a, b):
        with replica.begin() as session:
            album = session.get(Album, blue)
            album.title, album.artist = replica.name, Artist(name=replica.name)
            album.tracks.append(Track(name=replica.name))
    (conflict,) = a.sync(b).conflicts
    assert (conflict.ids, column(a, Track.name)) == ((blue,), ["a", "b"])
    assert column(a, Album.title) in (["a"], ["b"])
    assert_agree(a, b)


def test_f7_an_id_is_refused_while_its_deletion_is_known(group):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    with pytest.raises(ObjectDeleted, match="cannot be used again"), a.begin() as session:
        session.get(Artist, joni).delete()
        session.add(Artist(id=joni, name="again"))
    assert column(a, Artist.name) == ["Joni"]
    remove(a, Artist, joni)
    with pytest.raises(ObjectDeleted, match="cannot be used again"):
        add(a, Artist(id=joni, name="again"))


def test_f7_an_id_used_again_after_its_purge_reaches_a_replica_that_has_not_purged(group):
    a, b, c = group("a", "b", "c")
    joni = add(a, Artist(name="Joni"))
    settle(a, b, c)
    deletion = remove(a, Artist, joni)
    a.sync(b)
    a.sync(c)
    assert (deletion.status, b.deletion(deletion.id).status) == ("done", "pending")
    add(a, Artist(id=joni, name="again"))
    settle(a, b, c)
    assert column(b, Artist.name) == ["again"]
    assert_agree(a, b, c)


def test_f8_the_same_unique_value_on_two_devices_is_a_listed_conflict(group):
    a, b = group("a", "b")
    ids = {add(replica, Genre(name="Folk")) for replica in (a, b)}
    a.sync(b)
    (conflict,) = b.conflicts()
    assert (conflict.kind, conflict.values, set(conflict.ids)) == ("unique", ("Folk",), ids)
    assert column(a, Genre.name) == ["Folk", "Folk"]
    assert_agree(a, b)


def test_f9_a_clock_ten_years_ahead_stops_nothing(group):
    a, b = group("a", "b")
    joni = add(a, Artist(name="Joni"))
    a.sync(b)
    assert a.status().warnings == []
    b._database.context.now = lambda: time.time() + 10 * 365 * 86400
    edit(b, Artist, joni, name="from the future")
    a.sync(b)
    assert column(a, Artist.name) == ["from the future"]
    edit(a, Artist, joni, name="later")
    a.sync(b)
    assert column(b, Artist.name) == ["later"]
    assert any("clock of 'b'" in warning for warning in a.status().warnings)
    assert_agree(a, b)


RAW_WRITES = [
    "DELETE FROM track",
    "UPDATE artist SET name = 'x'",
    "INSERT INTO artist (id, name) VALUES ('1', 'x')",
    "DELETE FROM playlist_tracks",
]


@pytest.mark.parametrize("route", ["session", "driver", "shell"])
def test_f11_raw_writes_are_refused_with_the_reason(group, route):
    if route == "shell" and not shutil.which("sqlite3"):
        pytest.skip("the sqlite3 shell is not installed")
    (a,) = group("a")
    add(a, Playlist(tracks=[Track(name="t", album=Album(title="t", artist=Artist(name="Joni")))]))
    before = contents(a)
    for statement in RAW_WRITES:
        if route == "session":
            with a.begin() as session, pytest.raises(WriteRefused) as refusal:
                session.execute(text(statement))
            reason = str(refusal.value)
        elif route == "driver":
            with closing(sqlite3.connect(a.path)) as db, pytest.raises(sqlite3.Error) as refusal:
                db.execute(statement)
            reason = str(refusal.value)
        else:
            reason = subprocess.run(["sqlite3", a.path, statement], capture_output=True).stderr
        assert "would not replicate" in str(reason)
    assert contents(a) == before
