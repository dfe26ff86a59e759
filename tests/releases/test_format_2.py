"""Release 1 takes part until something needs format 2. Then it is told so, and loses nothing."""

import random
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from refobjects import Replica, SchemaMismatch
from refobjects.protocol import limits
from tests.files import dump, members
from tests.helpers import query
from tests.releases import updates
from tests.releases.device import Device, Refused, hub
from tests.releases.updates import COMPATIBLE, NEWER, assert_same
from tests.sync import routes
from tests.sync.conftest import stack
from tests.sync.http.network import served, until

__all__ = ["stack"]

HERE = "SchemaMismatch: The message has format 2.*Upgrade refobjects on this device"
KILLED = """
import os, signal, sys
from refobjects import Replica
from refobjects.store import file_format

def and_die(*arguments, migrate=file_format.migrate):
    migrate(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

file_format.migrate = and_die
Replica.open(sys.argv[1]).sync(sys.argv[2])
"""


@pytest.fixture(scope="module")
def _process(release_1):
    device = Device(release_1)
    yield device
    device.quit()


@pytest.fixture
def old(_process, tmp_path):
    """An app on release 1. It has made the group, and hub.db."""
    _process.create(tmp_path / "old.db")
    yield _process
    _process.call("close")


@pytest.fixture
def song(old, tmp_path):
    artist, spare = old.add("Artist", name="Joni"), old.add("Artist", name="Spare")
    album = old.add("Album", title="Blue", artist_id=artist)
    track = old.add("Track", name="River", album_id=album)
    return SimpleNamespace(artist=artist, spare=spare, album=album, track=track)


@pytest.fixture
def updated(song, stack, tmp_path):
    """Has a later version of the app join through the file of the one on release 1."""

    def join(changes, name="new"):
        app = stack.enter_context(updates.running(changes))
        app.join(tmp_path / "old.db", tmp_path / f"{name}.db", "")
        return app

    return join


@pytest.fixture
def upgraded(old, stack, tmp_path):
    """The old app, once its library is the current one."""

    def open_it():
        old.call("close")
        app = stack.enter_context(updates.running())
        app.open(tmp_path / "old.db")
        return app

    return open_it


def format_of(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def names(device):
    return sorted(row["name"] for row in device.shown()["Artist"].values())


def take_turns(address, *devices):
    for device in devices * 3:
        device.call("sync", address)


def test_a_file_stays_usable_by_release_1_until_it_needs_format_2(old, song, updated, tmp_path):
    new, path = updated(NEWER), tmp_path / "old.db"
    before = old.shown()
    with updates.running() as app:
        app.open(path)
        assert (app.shown(), app.call("check"), app.call("trash")) == (before, [], [])
        app.add("Artist", name="By the current release")
    new.add("Track", name="Unplayed", album_id=song.album, plays=3)
    new.call("sync", path)
    old.add("Artist", name="By release 1")
    new.call("sync", path)
    assert format_of(path) == 1
    assert_same(old, new)

    new.edit("Track", song.track, plays=1)
    new.call("sync", path)

    assert format_of(path) == 2
    for file in (path, tmp_path / "new.db"):
        with pytest.raises(Refused, match=f"{file.name} has format 2.*Upgrade refobjects"):
            old.open(file)


def test_a_migration_that_is_cut_leaves_the_file_to_release_1(old, song, updated, tmp_path):
    new, path = updated(NEWER), tmp_path / "old.db"
    new.call("sync", path)
    new.delete("Artist", song.spare)
    tables, shown = dump(path).keys(), old.shown()
    killed = subprocess.run([sys.executable, "-c", KILLED, path, new.replica.path], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert (format_of(path), dump(path).keys()) == (1, tables)
    old.call("close")
    old.open(path)
    assert (old.shown(), old.call("check")) == (shown, [])
    old.add("Artist", name="Afterwards")
    new.call("sync", path)
    assert (format_of(path), names(new)) == (2, ["Afterwards", "Joni"])


def test_a_process_on_release_1_cannot_write_to_a_file_migrated_under_it(
    song, updated, upgraded, release_1, start, tmp_path, capfd
):
    new, path, bystander = updated(NEWER), tmp_path / "old.db", start(release_1)
    bystander.open(path)
    bystander.add("Artist", name="In time")
    new.delete("Artist", song.spare)
    new.call("sync", path)
    before = dump(path)
    with pytest.raises(AssertionError, match="The app died"):
        bystander.add("Artist", name="Too late")
    bystander.quit()
    assert "This replica now has format 2. Upgrade refobjects." in capfd.readouterr().err
    assert dump(path) == before
    assert names(upgraded()) == ["In time", "Joni"]


def test_lists_kept_edits_duplicates_and_put_back_need_no_upgrade(old, song, updated, tmp_path):
    mix, doomed = old.add("Playlist", name="Mix"), old.add("Album", title="", artist_id=song.spare)
    old.enlist(mix, song.track)
    old.clone(tmp_path / "hub.db")
    new, models = updated(COMPATIBLE), updates.module(COMPATIBLE)
    with new.replica.begin() as session:
        session.get_one(models.Album, song.album).tracks.insert(0, models.Track(name="First"))
    new.edit("Album", doomed, title="Edited")
    lost_to_edit = old.delete("Album", doomed)
    for device in (old, new):
        device.add("Album", title="Twin", artist_id=device.add("Artist", name="Twice"))
    take_turns(tmp_path / "hub.db", old, new)
    cancelled = new.delete("Album", song.album)
    old.add("Track", name="Late", album_id=song.album)
    take_turns(tmp_path / "hub.db", old, new)

    assert_same(old, new)
    assert [old.fate(lost_to_edit), old.fate(cancelled)] == ["cancelled"] * 2
    assert names(old) == ["Joni", "Spare", "Twice"]
    assert old.shown()["Playlist"][mix]["tracks"] == {song.track}
    with new.replica.session() as session:
        order = [track.name for track in session.get_one(models.Album, song.album).tracks]
    assert sorted(order) == ["First", "Late", "River"]
    assert order.index("First") < order.index("River")
    assert [format_of(tmp_path / f"{name}.db") for name in ("old", "hub", "new")] == [1, 1, 1]


@pytest.mark.parametrize("kind", ["http", "folder", "nats"])
def test_an_app_is_told_to_upgrade_and_its_own_work_goes_out(
    kind, old, song, updated, upgraded, stack, tmp_path, caplog
):
    if kind == "http":
        old.clone(tmp_path / "hub.db")
    new, other = updated(NEWER), updated(NEWER, "other")
    address = stack.enter_context(routes.route(kind, tmp_path))
    take_turns(address, old, new, other)
    new.edit("Track", song.track, plays=1)
    deletion = new.delete("Artist", song.spare)
    take_turns(address, new, other)
    other.add("Artist", name="Plain, but after those")

    for name in ("One", "Two"):
        old.add("Artist", name=name)
        with pytest.raises(Refused, match=HERE):
            old.call("sync", address)
        take_turns(address, other, new)
        assert name in names(new)
    assert names(old) == ["Joni", "One", "Spare", "Two"]
    # No parcel was complained of, so none was published twice.
    assert (caplog.text, list(tmp_path.glob("stick/*/*/x-*"))) == ("", [])

    (app := upgraded()).call("sync", address)
    assert names(app) == names(new)
    [trashed] = app.replica.trash()
    trashed.restore()
    take_turns(address, app, new, other)
    assert_same(app, new, other)
    assert (new.fate(deletion), len(names(new))) == ("cancelled", 5)
    assert query(other.replica, "SELECT plays FROM track") == [(1,)]


def test_an_app_hands_over_more_than_one_step_before_it_stops(old, song, updated):
    new, rng = updated(NEWER), random.Random(1)
    new.edit("Track", song.track, plays=1)
    for _ in range(3):
        old.add_cover(song.album, rng.randbytes(limits.ROUND // 2 + 1))
    old.add("Artist", name="Last")
    with served(new.replica) as address, pytest.raises(Refused, match=HERE):
        old.call("sync", address)
    assert "Last" in names(new)


def test_a_hub_is_named_as_the_one_to_upgrade_and_still_gives_what_it_has(
    old, song, updated, release_1, tmp_path
):
    old.clone(path := tmp_path / "hub.db")
    new, rng = updated(NEWER), random.Random(1)
    with hub(release_1, path) as address:
        take_turns(address, old, new)
        new.edit("Track", song.track, plays=1)
        for _ in range(3):
            old.add_cover(song.album, rng.randbytes(limits.ROUND // 2 + 1))
        old.add("Artist", name="Last")
        old.call("sync", address)
        with pytest.raises(SchemaMismatch, match="Upgrade refobjects on the hub") as refusal:
            new.call("sync", address)
        assert "this device" not in str(refusal.value)
        assert "Last" in names(new)
        with new.replica.sync_in_background(address) as background:
            until(lambda: "on the hub" in str(background.state.error))
    assert format_of(path) == 1
    with routes.route("http", tmp_path) as address:
        new.call("sync", address)
        with pytest.raises(Refused, match=HERE):
            old.call("sync", address)


def test_a_newcomer_is_told_to_upgrade_and_its_invitation_then_serves(
    old, song, updated, stack, tmp_path
):
    new, path = updated(NEWER), tmp_path / "newcomer.db"
    new.delete("Artist", song.spare)
    address, token = stack.enter_context(served(new.replica)), new.call("invite")
    with pytest.raises(Refused, match=r"newcomer\.db.* has format 2.*Upgrade refobjects"):
        old.join(address, path, token)
    assert not path.exists()
    app = stack.enter_context(updates.running())
    app.join(address, path, token)
    assert (names(app), members(new.replica)) == (["Joni"], ["new", "newcomer", "old"])


def test_replicas_merge_into_a_hub_on_release_1(old, song, release_1, stack, tmp_path):
    old.clone(path := tmp_path / "hub.db")
    (tmp_path / "apart").mkdir()
    first, follower = (stack.enter_context(updates.running(NEWER)) for _ in range(2))
    first.create(tmp_path / "apart" / "old.db")
    first.add("Artist", name="Shared")
    first.clone(tmp_path / "follower.db")
    follower.open(tmp_path / "follower.db")
    follower.add("Artist", name="Own")
    with Replica.open(path) as file:
        tokens = [file.invite() for _ in range(2)]
    with hub(release_1, path) as address:
        calls = [(first, tokens[0]), (follower, tokens[1]), (first, tokens[0])]
        reports = [app.replica.merge_into(address, token) for app, token in calls]
        assert [(r.name, r.created) for r in reports] == [
            ("old-2", 1),
            ("follower", 1),
            ("old-2", 0),
        ]
        take_turns(address, old, first, follower)
    assert_same(old, first, follower)
    assert (names(old), format_of(path)) == (["Joni", "Own", "Shared", "Spare"], 1)
