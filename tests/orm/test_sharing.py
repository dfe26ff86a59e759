"""Threads and processes on one file."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from sqlalchemy import func, select, text, update

from refobjects import ObjectDeleted, Replica, StillReferenced, StorageError
from tests.helpers import add, assert_agree, column, edit, remove
from tests.music import Album, Artist, Base, Track
from tests.orm.locks import is_locked

READ_THEN_WRITE = """
import sys
from sqlalchemy import select
from refobjects import Replica
from tests.music import Artist, Base

with Replica.open(sys.argv[1], Base) as replica:
    for number in range(20):
        with replica.begin() as session:
            seen = session.scalars(select(Artist)).all()
            if number == 0:
                print(len(seen), flush=True)
                input()
            session.add(Artist(name=f"{sys.argv[2]} {number}"))
"""


def new_track():
    return Track(name="River", album=Album(title="Blue", artist=Artist(name="Joni")))


def test_f10_two_processes_read_and_then_write(replica):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, root = [sys.executable, "-c", READ_THEN_WRITE, replica.path], Path(__file__).parents[2]
    with (
        subprocess.Popen([*command, "one"], cwd=root, **pipes) as one,
        subprocess.Popen([*command, "two"], cwd=root, **pipes) as two,
    ):
        assert [process.stdout.readline() for process in (one, two)] == ["0\n"] * 2
        for process in (one, two):
            print(file=process.stdin, flush=True)
    assert (one.returncode, two.returncode, len(column(replica, Artist.name))) == (0, 0, 40)


def test_readers_do_not_wait_for_a_writer(replica):
    id = add(replica, new_track())
    with replica.begin() as writing:
        writing.get(Track, id).album.delete()
        with Replica.open(replica.path, Base, timeout=0) as other, other.begin() as session:
            album = session.get(Track, id).album
            assert (album.may_delete(), len(album.referrers())) == (True, 1)
            assert (len(album.candidates("artist")), other.check()) == (1, [])


def test_a_writer_does_not_wait_for_readers_who_keep_their_snapshot(replica):
    id = add(replica, Artist(name="Joni"))
    with replica.session() as session:
        count = select(func.count(Artist.id))
        assert session.scalar(count) == 1
        with Replica.open(replica.path, Base, timeout=0) as other:
            add(other, Artist(name="Neil"))
        assert session.scalar(count) == 1
        joni = session.get(Artist, id)
        edit(replica, Artist, id, name="Joan")
        session.refresh(joni)
        assert (joni.name, session.scalar(count)) == ("Joan", 2)


def test_a_writer_that_waits_too_long_is_told_why_and_can_try_again(replica):
    with Replica.open(replica.path, Base, timeout=0) as other, other.session() as session:
        joni = Artist(name="Joni")
        with replica.begin(lock=True) as holding:
            holding.connection()
            session.add(joni)
            with pytest.raises(StorageError, match="locked"):
                session.commit()
        session.rollback()
        session.add(joni)
        session.commit()
    assert column(replica, Artist.name) == ["Joni"]


def test_preconditions_are_checked_under_the_write_lock(replica):
    first, second = add(replica, Artist(name="a")), add(replica, Artist(name="b"))
    with replica.session() as session:
        unused, doomed = session.get(Artist, first), session.get(Artist, second)
        assert unused.may_delete()
        add(replica, Album(title="late", artist_id=first))
        remove(replica, Artist, second)
        with pytest.raises(StillReferenced):
            unused.delete()
        session.add(Album(title="dangling", artist=doomed))
        with pytest.raises(ObjectDeleted):
            session.commit()


@pytest.mark.parametrize("way", ["lock", "for update", "expression"])
def test_threads_lose_no_increment(replica, way):
    id = add(replica, new_track())

    def play(_):
        with replica.begin(lock=way == "lock") as session:
            track = session.get(Track, id, with_for_update=way == "for update" or None)
            track.plays = (Track if way == "expression" else track).plays + 1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(play, range(40)))
    assert column(replica, Track.plays) == [40]


def test_sync_runs_while_threads_write_and_delete(group):
    a, b = group("a", "b")
    done = threading.Event()

    def work(replica):
        for number in range(12):
            track = new_track()
            add(replica, track)
            if number % 2:
                remove(replica, Album, track.album_id)

    def keep_syncing():
        while not done.wait(0.005):
            a.sync(b)

    with ThreadPoolExecutor(5) as pool:
        syncing = pool.submit(keep_syncing)
        try:
            list(pool.map(work, (a, a, b, b)))
        finally:
            done.set()
        syncing.result()
    a.sync(b)
    assert (len(column(b, Artist.id)), len(column(b, Track.id))) == (48, 24)
    assert_agree(a, b)


@pytest.mark.parametrize("change", ["flush", "delete", "bulk", "savepoint"])
def test_writing_while_reading_in_parts_after_another_commit(replica, change):
    add(replica, *(Artist(name=str(number)) for number in range(20)))
    with replica.begin() as session:
        artists = session.scalars(select(Artist).execution_options(yield_per=3))
        add(replica, Artist(name="late"))
        for artist in artists:
            if change == "delete":
                artist.delete()
            elif change == "bulk":
                session.execute(update(Artist).filter_by(id=artist.id).values(name="seen"))
            else:
                with session.begin_nested() if change == "savepoint" else session.no_autoflush:
                    artist.name = "seen"
                    session.flush()
    assert column(replica, Artist.name) == ["late", *["seen"] * 20 * (change != "delete")]


@pytest.mark.parametrize("options", [{}, {"yield_per": 1}])
@pytest.mark.parametrize("ending", ["commit", "close"])
def test_an_unfinished_result_does_not_pin_the_next_session(replica, options, ending):
    add(replica, *(Artist(name=name) for name in "abc"))
    with replica.session() as session:
        rows = session.execute(text("select name from artist"), execution_options=options)
        next(rows)
        getattr(session, ending)()
    with Replica.open(replica.path, Base) as other:
        add(other, Artist(name="d"))
    add(replica, Artist(name="e"))
    assert (column(replica, Artist.name), is_locked(replica)) == (list("abcde"), False)
    assert options or len(rows.all()) == 2
