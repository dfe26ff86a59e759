import asyncio
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from uuid import UUID

import pytest

from refobjects import Replica
from refobjects.engine import subscriptions
from refobjects.store import feed
from tests.helpers import add, edit, query, remove
from tests.music import Album, Artist, Base
from tests.sync.http.network import PATIENCE, until

ECHO = """
import sys
from refobjects import Replica
from tests.helpers import add
from tests.music import Artist, Base

with Replica.open(sys.argv[1], Base) as replica:
    replica.subscribe(lambda change: print(*change[Artist], flush=True))
    print("ready", flush=True)
    for name in sys.stdin:
        add(replica, Artist(name=name))
"""


def trace(database, note):
    borrow = database.borrow

    @contextmanager
    def traced():
        with borrow() as store:
            store.db.set_trace_callback(note)
            yield store

    database.borrow = traced


def test_f20_two_processes_hear_each_other_and_idle_without_load(hub):
    heard = SimpleQueue()
    hub.subscribe(heard.put)
    with subprocess.Popen(
        [sys.executable, "-c", ECHO, hub.path],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as other:
        assert other.stdout.readline() == "ready\n"
        ours = add(hub, Artist(name="Joni"))
        assert other.stdout.readline() == f"{ours}\n"
        print("Nina", file=other.stdin, flush=True)
        theirs = UUID(other.stdout.readline().strip())
        assert [heard.get(timeout=PATIENCE) for _ in "12"] == [{Artist: {ours}}, {Artist: {theirs}}]

        # Neither wakes the other: no commit and no callback, only one small read in each period.
        commits, statements = query(hub, "SELECT commits FROM _ro_state"), []
        start = time.monotonic()
        trace(hub._database, statements.append)
        until(lambda: statements.count("BEGIN") >= 5)
        seen, periods = list(statements), (time.monotonic() - start) / subscriptions.POLL_SECONDS
        assert seen.count("BEGIN") <= periods + 2
        assert all(s in ("BEGIN", "ROLLBACK") or s.endswith("FROM _ro_state") for s in seen)
        assert query(hub, "SELECT commits FROM _ro_state") == commits
        assert heard.empty()
        assert other.communicate(timeout=PATIENCE)[0] == ""


def test_it_hears_local_and_remote_commits_until_it_unsubscribes(group):
    a, b = group("a", "b")
    heard = []
    unsubscribe = a.subscribe(heard.append)
    joni = add(a, Artist(name="Joni"))
    with pytest.raises(ZeroDivisionError), a.begin() as session:
        session.add(Artist(name="never"))
        session.flush()
        raise ZeroDivisionError
    a.sync(b)
    blue = add(b, Album(title="Blue", artist_id=joni))
    a.sync(b)
    edit(a, Artist, joni, name="Joni Mitchell")
    remove(a, Album, blue)
    unsubscribe()
    unsubscribe()
    add(a, Artist(name="unheard"))
    until(lambda: len(heard) >= 4)
    assert [(change, change.local, change.complete) for change in heard] == [
        ({Artist: {joni}}, True, True),
        ({Album: {blue}}, False, True),
        ({Artist: {joni}}, True, True),
        ({Album: {blue}}, True, True),
    ]


def test_without_models_it_names_tables(hub):
    heard = SimpleQueue()
    with Replica.open(hub.path) as bare:
        bare.subscribe(heard.put)
        joni = add(hub, Artist(name="Joni"))
        assert heard.get(timeout=PATIENCE) == {"artist": {joni}}


def test_a_subscriber_hears_nothing_from_before_it(hub):
    first, second = [], []
    with Replica.open(hub.path, Base) as other:
        other.subscribe(first.append)
        add(hub, Artist(name="Joni"))
        other.subscribe(second.append)
        nina = add(hub, Artist(name="Nina"))
        until(lambda: len(first) == 2 and second)
    assert second == [{Artist: {nina}}]


def test_a_subscriber_may_write_or_fail_and_the_order_holds(hub, caplog):
    def meddle(change):
        for id in change.get(Artist, ()):
            add(hub, Album(title="Debut", artist_id=id))
        raise ValueError("the app's own bug")

    heard = []
    hub.subscribe(meddle)
    hub.subscribe(heard.append)
    add(hub, Artist(name="Joni"))
    until(lambda: len(heard) == 2)
    assert [list(change) for change in heard] == [[Artist], [Album]]
    assert "the app's own bug" in caplog.text


def test_a_subscriber_that_waits_for_a_committing_thread_does_not_deadlock(hub, monkeypatch):
    monkeypatch.setattr(subscriptions, "PATIENCE", 0.01)
    heard, committed = [], threading.Event()
    hub.subscribe(lambda change: (heard.append(change), committed.wait()))
    with Replica.open(hub.path, Base) as other:
        add(other, Artist(name="Joni"))
    until(lambda: heard)
    add(hub, Artist(name="Nina"))
    committed.set()
    until(lambda: len(heard) == 2)


def test_a_subscriber_that_slept_past_its_lease_is_told_to_read_afresh(hub):
    heard = SimpleQueue()
    hub.subscribe(heard.put)
    with Replica.open(hub.path, Base) as later:
        later._database.context.now = lambda: time.time() + 2 * feed.LEASE / 1e6
        add(later, Artist(name="Joni"))
    assert not heard.get(timeout=PATIENCE).complete
    until(lambda: query(hub, "SELECT listening_until FROM _ro_state") != [(0,)])
    nina = add(hub, Artist(name="Nina"))
    assert heard.get(timeout=PATIENCE) == {Artist: {nina}}


def test_a_file_that_nobody_watches_keeps_no_feed(hub):
    add(hub, Artist(name="Joni"))
    assert query(hub, "SELECT * FROM _ro_feed") == []


def test_asyncio_hears_what_background_sync_brings(hub, url, join):
    async def main(replica):
        loop, changes = asyncio.get_running_loop(), asyncio.Queue()
        unsubscribe = replica.subscribe(lambda c: loop.call_soon_threadsafe(changes.put_nowait, c))
        with replica.sync_in_background(url):
            joni = await asyncio.to_thread(add, hub, Artist(name="Joni"))
            assert await asyncio.wait_for(changes.get(), PATIENCE) == {Artist: {joni}}
        unsubscribe()

    asyncio.run(main(join("a")))
