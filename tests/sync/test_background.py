"""`interval=NEVER` leaves a change, or news from the peer, as the only cause of a sync."""

import multiprocessing
import os
import socket
import threading
from itertools import pairwise

import pytest

from refobjects import NotAMember, PeerUnavailable, RefObjectsError, Replica, Unauthorized
from refobjects.sync import background as module
from refobjects.sync import exchange
from tests.helpers import add, assert_agree, column, query, remove
from tests.music import Artist, Base
from tests.sync.http.network import PATIENCE, running, until

NEVER = 3600


@pytest.fixture
def no_retries(monkeypatch):
    monkeypatch.setattr(module, "retry_delay", lambda failures: NEVER)


def started(replica, peer, **options):
    background = replica.sync_in_background(peer, interval=NEVER, **options)
    assert background.wait(PATIENCE), background.state
    return background


def test_changes_and_deletions_travel_through_a_hub_by_themselves(hub, url, join):
    a, b = join("a"), join("b")
    states = []
    started(a, url)
    started(b, url, on_state=states.append)
    joni = add(a, Artist(name="Joni"))
    until(lambda: any(state.report and state.report.received for state in states))
    until(lambda: column(b, Artist.name) == ["Joni"])
    deletion = remove(b, Artist, joni)
    until(lambda: deletion.status == "done" and not a.deletions() and not hub.deletions())
    assert {state.phase for state in states} == {"syncing", "synced"}
    assert_agree(hub, a, b)


def test_whom_a_deletion_waits_for_is_kept_fresh(hub, url, join):
    joni = add(hub, Artist(name="Joni"))
    a, b, _ = join("a"), join("b"), join("away")
    background = started(a, url)
    deletion = remove(a, Artist, joni)
    assert background.wait(PATIENCE)
    assert sorted(deletion.waiting_for) == ["away", "b"]
    b.sync(url)
    until(lambda: deletion.waiting_for == ["away"])


def test_a_commit_by_another_connection_goes_out(hub, url, join):
    a = join("a")
    started(a, url)
    with Replica.open(a.path, Base) as other:
        add(other, Artist(name="Joni"))
    until(lambda: column(hub, Artist.name))


def test_a_commit_made_during_a_sync_is_not_left_behind(hub, url, join, monkeypatch):
    a, run = join("a"), exchange.run
    late = [Artist(name="Joni")]

    def run_then_commit(*arguments):
        tally = run(*arguments)
        if late:
            add(a, late.pop())
        return tally

    monkeypatch.setattr(exchange, "run", run_then_commit)
    a.sync_in_background(url, interval=NEVER)
    until(lambda: column(hub, Artist.name))


def test_files_sync_in_the_background_and_pass_news_on(group):
    a, b, c = group("a", "b", "c")
    started(b, a)
    started(b, c.path)
    add(a, Artist(name="Joni"))
    add(c, Artist(name="Nina"))
    until(lambda: all(len(column(each, Artist.name)) == 2 for each in (a, b, c)))
    b.close()


def test_a_peer_that_cannot_announce_news_is_polled(group, tmp_path):
    a, b = group("a", "b")
    (tmp_path / "shared").mkdir()
    for replica in (a, b):
        replica.sync_in_background(f"folder://{tmp_path / 'shared'}", interval=0.05)
    joni = add(a, Artist(name="Joni"))
    until(lambda: column(b, Artist.name))
    deletion = remove(b, Artist, joni)
    until(lambda: deletion.status == "done")


def test_an_idle_device_only_waits_and_writes_nothing(hub, link, tmp_path):
    with running(hub.asgi_app(hold=0.05)) as link.target, hub.clone(tmp_path / "a.db") as a:
        started(a, link.address)
        add(a, Artist(name="Joni"))
        until(lambda: column(hub, Artist.name))
        until(lambda: all("/wait" in request for request in link.requests[-5:]))
        commits = [query(each, "SELECT commits FROM _ro_state") for each in (hub, a)]
        link.requests.clear()
        until(lambda: len(link.requests) >= 5)
        assert all("/wait" in request for request in link.requests)
        assert [query(each, "SELECT commits FROM _ro_state") for each in (hub, a)] == commits


def test_it_backs_off_while_offline_and_recovers(hub, url, link, join, monkeypatch):
    a, failures = join("a"), []
    monkeypatch.setattr(module, "retry_delay", lambda count: failures.append(count) or 0.01)
    background = started(a, link.address)
    link.target = None
    link.cut()
    add(a, Artist(name="Joni"))
    until(lambda: len(failures) >= 3)
    state = background.state
    assert failures[:3] == [1, 2, 3]
    assert state.phase == "offline"
    assert isinstance(state.error, PeerUnavailable)
    assert state.last_synced < state.retry_at

    link.target = url
    until(lambda: background.state.phase == "synced")
    assert (background.state.error, background.state.retry_at) == (None, None)
    assert column(hub, Artist.name) == ["Joni"]


def test_the_delay_doubles_up_to_a_minute():
    delays = [module.retry_delay(failures) for failures in range(1, 8)]
    assert all(one <= other for one, other in pairwise(delays))
    assert delays[0] <= 0.5
    assert 30 <= module.retry_delay(10**6) <= 60


def test_commits_do_not_defeat_the_back_off_but_sync_now_does(hub, url, link, join, no_retries):
    a, states, link.target = join("a"), [], None
    background = a.sync_in_background(link.address, on_state=states.append)
    until(lambda: background.state.phase == "offline")
    link.target = url
    for name in "abc":
        add(a, Artist(name=name))
    assert [state.phase for state in states] == ["syncing", "offline"]
    background.sync_now()
    until(lambda: len(column(hub, Artist.name)) == 3)


def test_nothing_crosses_while_it_is_paused(hub, link, join):
    a = join("a")
    background = started(a, link.address)
    background.pause()
    assert background.state.phase == "paused"
    add(a, Artist(name="Joni"))
    add(hub, Artist(name="Nina"))
    assert not background.wait(PATIENCE)
    assert (column(a, Artist.name), column(hub, Artist.name)) == (["Joni"], ["Nina"])
    background.resume()
    assert background.wait(PATIENCE)
    assert_agree(hub, a)


def test_it_can_start_paused(link, join):
    with join("a").sync_in_background(link.address, paused=True) as background:
        assert background.state.phase == "paused"
    assert background.state.phase == "stopped"
    assert link.requests == []


def test_an_eviction_shows_and_a_rejoin_mends_it(hub, url, join, no_retries):
    a = join("a")
    background = started(a, url)
    hub.evict("a")
    until(lambda: background.state.phase == "failed")
    assert isinstance(background.state.error, NotAMember)
    a.rejoin(url, token=hub.invite())
    until(lambda: background.state.phase == "synced")
    add(hub, Artist(name="Joni"))
    until(lambda: column(a, Artist.name))


def test_a_clone_gets_in_once_the_hub_hears_of_it(url, join, tmp_path):
    a = join("a")
    with a.clone(tmp_path / "b.db") as b:
        background = b.sync_in_background(url)
        until(lambda: isinstance(background.state.error, Unauthorized))
        a.sync(url)
        until(lambda: background.state.phase == "synced")


def test_closing_the_replica_cuts_a_request_that_hangs(hub):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        background = hub.sync_in_background(f"http://127.0.0.1:{silent.getsockname()[1]}")
        with silent.accept()[0] as connection:
            assert connection.recv(4) == b"POST"
            hub.close()
    assert (background.state.phase, background.state.error) == ("stopped", None)


def test_stopping_leaves_no_thread_behind(link, join):
    a, before = join("a"), set(threading.enumerate())
    background = started(a, link.address)
    until(lambda: any("/wait" in request for request in link.requests))
    ours = [t for t in set(threading.enumerate()) - before if t.name.startswith("refobjects")]
    assert ours
    background.stop()
    until(lambda: not any(thread.is_alive() for thread in ours))
    assert a._database.context.listeners == []


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_forked_child_neither_waits_for_the_parents_sync_nor_cuts_it(hub):
    """F41. The fork comes while a request is open, and another thread holds the lock."""
    held, forked = threading.Event(), threading.Event()

    def hold():
        with background._changed:
            held.set()
            forked.wait()

    def child():
        background._nudge()
        background.pause()
        for call in (background.wait, background.resume):
            with pytest.raises(RefObjectsError, match="fork"):
                call()
        background.stop()
        assert background.state.phase == "stopped"

    with socket.create_server(("127.0.0.1", 0)) as silent:
        background = hub.sync_in_background(f"http://127.0.0.1:{silent.getsockname()[1]}")
        with silent.accept()[0] as connection:
            assert connection.recv(4) == b"POST"
            threading.Thread(target=hold).start()
            held.wait()
            process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
            process.start()
            forked.set()
            process.join(PATIENCE)
            assert process.exitcode == 0
            connection.sendall(b"HTTP/1.1 502 Still there\r\nContent-Length: 0\r\n\r\n")
            assert "HTTP 502" in str(until(lambda: background.state.error))


def test_a_callback_may_fail_or_stop_it(url, join, caplog):
    def on_state(state):
        if state.phase == "synced":
            background.stop()
        raise ValueError("the app's own bug")

    background = join("a").sync_in_background(url, on_state=on_state, paused=True)
    background.resume()
    until(lambda: background.state.phase == "stopped")
    assert background.state.last_synced
    assert "the app's own bug" in caplog.text


def test_a_bad_address_or_interval_is_refused_at_once(hub, link):
    with pytest.raises(RefObjectsError, match="No transport"):
        hub.sync_in_background(link.address.replace("http", "htp"))
    with pytest.raises(ValueError, match="interval"):
        hub.sync_in_background(link.address, interval=0)
