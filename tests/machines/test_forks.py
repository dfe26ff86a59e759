"""F41: after a fork the child works, or is refused with the reason. Nothing is lost."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from sqlalchemy import select

from refobjects import Replica, StorageError
from tests.helpers import add, assert_agree, column
from tests.machines.others import in_another_process, quiet_fork
from tests.music import Artist, Base

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork()")
ROOT = Path(__file__).parents[2]


def names(path):
    with Replica.open(path, Base) as replica:
        assert replica.check() == []
        return column(replica, Artist.name)


@pytest.mark.parametrize("own", [False, True], ids=["inherited", "its own"])
def test_f41_a_childs_commits_outlast_the_parents_closing(group, own):
    (a,) = group("a")
    add(a, Artist(name="parent"))
    opened = []

    def write():
        opened[:] = opened or [Replica.open(a.path, Base) if own else a]
        add(opened[0], Artist(name="child"))

    with in_another_process(write) as child_writes:
        child_writes()
        add(a, Artist(name="parent"))
        a.close()
        child_writes()
    assert names(a.path) == ["child", "child", "parent", "parent"]


_shared = []


def _write_shared(number):
    return add(_shared[0], Artist(name=f"{number:02}"))


def test_a_pool_of_workers_shares_a_replica_that_is_syncing(group):
    a, b = group("a", "b")
    a.subscribe(lambda change: None)
    a.sync_in_background(b, interval=0.001)
    _shared[:] = [a]
    with quiet_fork() as context, context.Pool(3, maxtasksperchild=2) as pool:
        ids = pool.map(_write_shared, range(12), chunksize=1)
    a.sync(b)
    assert len(set(ids)) == 12
    assert column(b, Artist.name) == [f"{number:02}" for number in range(12)]
    assert_agree(a, b)


@pytest.mark.parametrize("writing", [False, True], ids=["reading", "writing"])
def test_a_session_open_at_the_fork_refuses_the_child_and_goes_on_in_the_parent(group, writing):
    a, b = group("a", "b")

    def try_everything():
        def go_on():
            session.add(Artist(name="child"))
            session.commit()

        for attempt in (
            lambda: session.scalar(select(Artist.name)),
            go_on,
            a.status,
            lambda: add(a, Artist(name="child")),
            lambda: Replica.open(a.path, Base),
        ):
            with pytest.raises(StorageError, match=r"forked.*Close every session"):
                attempt()
            session.rollback()
        session.close()
        a.close()
        add(b, Artist(name="another file"))

    with a.session() as session:
        session.scalar(select(Artist.name))
        session.add(Artist(name="parent"))
        if writing:
            session.flush()
        with in_another_process(try_everything) as child_tries:
            child_tries()
        session.commit()
    a.sync(b)
    assert column(a, Artist.name) == ["another file", "parent"]
    assert_agree(a, b)


def test_f41_a_fork_while_another_thread_writes_tells_the_child_why(group):
    (a,) = group("a")
    inside, forked = threading.Event(), threading.Event()

    def slow():
        with a.begin(lock=True) as session:
            session.add(Artist(name="thread"))
            session.flush()
            inside.set()
            forked.wait()

    with ThreadPoolExecutor() as threads:
        writer = threads.submit(slow)
        inside.wait()
        with in_another_process(lambda: Replica.open(a.path, Base)) as child_opens:
            forked.set()
            writer.result()
            with pytest.raises(StorageError, match="forked"):
                child_opens()
            add(a, Artist(name="the child holds no lock"))
    with in_another_process(lambda: add(a, Artist(name="a later child"))) as child_writes:
        child_writes()
    assert len(names(a.path)) == 3


def test_a_fork_that_python_is_not_told_of_refuses_the_child(group):
    (a,) = group("a")
    add(a, Artist(name="parent"))
    pid = ctypes.PyDLL(None).fork()
    if not pid:
        try:
            add(a, Artist(name="child"))
        except StorageError as error:
            a.close()
            os._exit(0 if "uWSGI" in str(error) else 1)
        finally:
            os._exit(2)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 0
    assert column(a, Artist.name) == ["parent"]


def test_a_child_that_uses_the_replica_keeps_its_subscriptions(group):
    (a,) = group("a")
    heard = threading.Event()
    a.subscribe(lambda change: heard.set())
    steps = iter([lambda: column(a, Artist.name), lambda: heard.wait(30)])
    with in_another_process(lambda: next(steps)()) as child:
        assert child() == []
        add(a, Artist(name="parent"))
        assert child()


APP = """
import os, sys
from refobjects import Replica
from tests.helpers import add
from tests.music import Artist, Base

replica = Replica.open(os.environ["REPLICA"], Base)
add(replica, Artist(name="at import"))
"""
DAEMON = """
import daemon, subprocess, time
parent = os.getpid()
with daemon.DaemonContext(detach_process=True, stdout=sys.stdout, stderr=sys.stderr):
    add(replica, Artist(name="daemon"))
    look = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('SELECT * FROM artist')"
    subprocess.run([sys.executable, "-S", "-c", look, replica.path], check=True)
    add(replica, Artist(name="daemon"))
    os._exit(0)
"""
WSGI = """
def app(environ, respond):
    add(replica, Artist(name="request"))
    respond("200 OK", [])
    return [str(os.getpid()).encode()]
"""
UNWINDING = """
with replica.begin() as session:
    session.add_all(Artist(name="large", country="x" * 1_000_000) for _ in range(40))
    session.flush()  # More than the cache holds, so some of it is in the WAL already.
    if not os.fork():
        sys.exit()
    os.wait()
os._exit(0)
"""


@pytest.fixture
def environment(group):
    (a,) = group("a")
    a.close()
    return {**os.environ, "REPLICA": str(a.path), "PYTHONPATH": str(ROOT)}


def run(script, environment):
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return names(environment["REPLICA"])


def test_a_daemon_that_closes_all_its_descriptors(environment):
    assert run(APP + DAEMON, environment) == ["at import", "daemon", "daemon"]


def test_a_child_that_exits_inside_its_parents_transaction_undoes_none_of_it(environment):
    assert run(APP + UNWINDING, environment) == ["at import", *["large"] * 40]


def test_gunicorn_with_preload_and_workers_that_come_and_go(environment, tmp_path):
    (tmp_path / "served.py").write_text(APP + WSGI)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        options = ["--preload", "--workers=2", "--max-requests=3", "--no-control-socket"]
        command = [sys.executable, "-m", "gunicorn", *options, f"--bind=fd://{listener.fileno()}"]
        server = subprocess.Popen(
            [*command, "served:app"], cwd=tmp_path, env=environment, pass_fds=[listener.fileno()]
        )
    try:
        with httpx.Client(trust_env=False, timeout=60) as client:
            workers = {client.get(url).raise_for_status().text for _ in range(10)}
    finally:
        server.send_signal(signal.SIGINT)
        server.wait()
    assert len(workers) > 2
    assert names(environment["REPLICA"]) == ["at import", *["request"] * 10]
