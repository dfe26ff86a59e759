"""F49 and F50: other systems and other Pythons, as far as any machine can play them."""

import errno
import os
import re
import socket
import sqlite3
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace
from urllib.parse import unquote

import pytest

import refobjects
from refobjects import Replica
from refobjects.engine import places
from refobjects.store.connecting import disk, lasting_locks
from refobjects.store.connecting.addresses import address
from refobjects.store.connecting.checkpoints import LIMIT, wal_size
from tests.cli.running import run
from tests.files import execute, members
from tests.helpers import add, assert_agree, column
from tests.music import Artist, Base, Cover


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Says what this machine is from now on."""

    def become(name, platform="linux", id="", static_name="", container=False, hardware=""):
        monkeypatch.setattr(socket, "gethostname", lambda: name)
        monkeypatch.setattr(places, "sys", SimpleNamespace(platform=platform))
        monkeypatch.setattr(places, "_hardware_id", lambda: hardware)
        monkeypatch.setattr(places, "CONTAINER_MARKS", [tmp_path] * container)
        for constant, text in (("MACHINE_ID", id), ("STATIC_NAME", static_name)):
            (tmp_path / constant).write_text(text)
            monkeypatch.setattr(places, constant, tmp_path / constant)

    return become


MAC = {"platform": "darwin", "hardware": "1"}
LINUX = {"id": "1\n", "static_name": "anns\n"}
MACHINES = {
    "a Mac": (MAC, MAC, True),
    "another Mac": (MAC, {**MAC, "hardware": "2"}, False),
    "Linux": (LINUX, LINUX, True),
    "Linux from the same disk image": (LINUX, {**LINUX, "static_name": "bobs\n"}, False),
    "a container": ({}, {}, True),
    "a container whose image has an id": (
        {**LINUX, "container": True},
        {**LINUX, "container": True, "static_name": "e5f6\n"},
        True,
    ),
}


@pytest.mark.skipif(not hasattr(os, "statvfs"), reason="needs statvfs()")
@pytest.mark.parametrize(("before", "after", "same"), MACHINES.values(), ids=MACHINES)
def test_f49_a_new_host_name_does_not_keep_a_rejoin_from_replacing_its_file(
    machine, group, saved, restore, before, after, same
):
    machine("anns-laptop.local", **before)
    hub, laptop = group("hub", "laptop")
    backup = saved(laptop)
    add(laptop, Artist(name="Joni"))
    laptop.sync(hub)
    machine("dhcp-10-2.example", **after)
    restore(laptop, backup).rejoin(hub)
    assert members(hub) == ["hub", "laptop", "laptop-2"][: 2 if same else 3]


@pytest.mark.parametrize("path", [r"\\nas\backups\app 1.db", r"\\?\C:\é\100%#.db", "C:/app.db"])
def test_f50_sqlite_gets_a_windows_path_whole_and_finds_no_host_in_it(path, tmp_path, monkeypatch):
    uri, spelt = address(PureWindowsPath(path), "mode=rwc"), str(PureWindowsPath(path))
    assert unquote(uri.removeprefix("file:").removesuffix("?mode=rwc")) == spelt
    if sys.platform != "win32":  # Here that is just an odd name.
        monkeypatch.chdir(tmp_path)
        with closing(sqlite3.connect(uri, uri=True)) as db:
            db.execute("CREATE TABLE t (x)")
        assert os.listdir() == [spelt]


def test_f50_connect_takes_only_its_first_argument_by_position(monkeypatch, tmp_path):
    """As in Python 3.15."""
    real = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda database, **options: real(database, **options))
    with Replica.create(tmp_path / "a.db", Base) as a, a.clone(tmp_path / "b.db") as b:
        a.backup(tmp_path / "backup.db")
        b.rejoin(a)
    execute(tmp_path / "old.db", "CREATE TABLE t (x TEXT); INSERT INTO t VALUES ('x')")
    run("adopt", tmp_path / "old.db", tmp_path / "new.db", "--models", tmp_path / "models.py")
    with Replica.open(tmp_path / "new.db") as adopted:
        assert adopted.status().objects == 1


def test_a_system_without_lasting_locks_commits_checkpoints_and_syncs(monkeypatch, group):
    """As Windows, where SQLite's own locks last."""
    monkeypatch.setattr(lasting_locks, "_SET", 0)
    a, b = group("a", "b")
    with a.session() as idle:
        idle.get(Cover, add(a, Cover(png=b"early")))
        add(a, Cover(png=bytes(2 * LIMIT)))
        assert wal_size(a.path) > LIMIT
    add(a, Artist(name="Joni"))
    assert wal_size(a.path) <= LIMIT
    a.sync(b)
    assert column(b, Artist.name) == ["Joni"]
    assert_agree(a, b)


@pytest.mark.parametrize("supported", [True, False])
def test_a_mac_syncs_past_the_drives_cache_where_it_can(monkeypatch, group, tmp_path, supported):
    def fcntl(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "A share")
        calls.append(command)

    (a,), calls = group("a"), []
    monkeypatch.setattr(disk, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(disk, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC="full"), False)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    a.backup(tmp_path / "backup.db")
    assert calls == ["full" if supported else "plain"] * 3  # Its lock's name, the file, its name.


def test_no_placeholder_is_numbered():
    """Python 3.12.0 to 3.12.3 take one for a named one, and warn that its use is deprecated."""
    sources = Path(refobjects.__file__).parent.rglob("*.py")
    assert [path for path in sources if re.search(r"\?\d", path.read_text("utf-8"))] == []
