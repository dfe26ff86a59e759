"""What release 1 stored opens whole, and the work that it left unfinished goes on."""

import json
import shutil
from datetime import datetime
from decimal import Decimal
from types import SimpleNamespace

import pytest

from tests.releases.device import Device, Refused, assert_in_step, hub
from tests.releases.installing import CURRENT

VALUES = {
    "title": "Très bleu \N{BLUE HEART}",
    "price": Decimal("9.99"),
    "released": datetime(1971, 6, 22, 12, 30, 15, 250),
    "credits": {"piano": ["Joni"], "year": 1971},
}
PNG = bytes(range(256)) * 3000


@pytest.fixture(scope="module")
def written(release_1, tmp_path_factory):
    """A group that release 1 left in the middle of everything, with each name given here."""
    folder = tmp_path_factory.mktemp("written")
    laptop, phone, tablet, lost = devices = [Device(release_1) for _ in range(4)]
    laptop.create(folder / "laptop.db")
    joni, neil, nina, bob = (laptop.add("Artist", name=n) for n in ("Joni", "Neil", "Nina", "Bob"))
    blue = laptop.add("Album", artist_id=joni, **VALUES)
    laptop.add_cover(blue, PNG)
    demos = laptop.add("Album", title="Demos", artist_id=nina)
    river, take = (laptop.add("Track", "causal", name="Song", album_id=id) for id in (blue, demos))
    mix = laptop.add("Playlist", name="Mix")
    for track in (river, take):
        laptop.enlist(mix, track)
    for device, name in ((phone, "phone"), (tablet, "tablet"), (lost, "lost")):
        laptop.clone(folder / f"{name}.db")
        device.open(folder / f"{name}.db")
    lost.call("sync", folder / "laptop.db")
    unsynced = lost.add("Artist", name="Unsynced")
    lost.edit("Track", river, name="River")
    laptop.call("evict", "lost")

    cancelled = laptop.delete("Artist", neil)
    phone.add("Album", title="Harvest", artist_id=neil)
    laptop.edit("Album", blue, artist_id=bob)
    phone.edit("Album", blue, artist_id=neil)
    for device in (laptop, phone):
        device.add("Artist", name="Twice")
    laptop.call("sync", folder / "phone.db")
    pending, relying = laptop.delete("Album", demos), laptop.delete("Artist", nina)

    # The tablet gets the laptop's last entries without those before them, and so holds them.
    tablet.call("apply", laptop.call("changes", phone.call("summary")))
    token = laptop.call("invite")
    laptop.call("backup", folder / "laptop.backup")
    late = laptop.add("Artist", name="Late")

    names = ("laptop", "phone", "tablet", "lost")
    shown = {name: device.shown() for name, device in zip(names, devices, strict=True)}
    assert tablet.call("status")["held_entries"] == 2
    laptop.kill()  # Its last commits stay in the WAL.
    for device in devices:
        device.quit()
    assert (folder / "laptop.db-wal").stat().st_size
    return SimpleNamespace(**locals())


@pytest.fixture
def folder(written, tmp_path):
    return shutil.copytree(written.folder, tmp_path / "files")


@pytest.fixture
def opened(folder, start):
    """Opens one of the files under the current code."""

    def open_it(name):
        device = start(CURRENT)
        device.open(folder / f"{name}.db")
        return device

    return open_it


def test_each_file_shows_what_release_1_showed(written, opened):
    for name, shown in written.shown.items():
        device = opened(name)
        assert device.call("check") == []
        assert device.shown() == shown

    laptop = written.shown["laptop"]
    blue = laptop["Album"][written.blue]
    assert {name: blue[name] for name in VALUES} == VALUES
    assert laptop["Cover"][blue["cover_id"]]["png"] == PNG
    assert {conflict[0] for conflict in laptop["conflicts"]} == {"reference", "unique"}
    assert laptop["deletions"] == {
        written.cancelled: ("cancelled", "laptop"),
        written.pending: ("pending", "laptop"),
        written.relying: ("pending", "laptop"),
    }


def test_its_pending_deletions_finish_and_its_held_entries_apply(written, opened, folder):
    laptop, phone, tablet = map(opened, ("laptop", "phone", "tablet"))
    for device in (tablet, phone) * 2:
        device.call("sync", folder / "laptop.db")
    assert_in_step(laptop, phone, tablet)
    assert tablet.call("status")["held_entries"] == 0
    assert [tablet.fate(id) for id in (written.pending, written.relying)] == ["done", "done"]
    assert written.late in tablet.shown()["Artist"]


def test_what_its_pending_deletions_hide_comes_back_whole(written, opened, folder):
    laptop, phone = map(opened, ("laptop", "phone"))
    phone.add("Track", name="Found", album_id=written.demos)
    phone.call("sync", folder / "laptop.db")
    assert_in_step(laptop, phone)
    shown = laptop.shown()
    assert shown["Album"][written.demos] == written.shown["phone"]["Album"][written.demos]
    assert shown["Artist"][written.nina]["name"] == "Nina"


def test_its_evicted_member_rejoins_with_its_work(written, opened, folder):
    laptop, lost = map(opened, ("laptop", "lost"))
    with pytest.raises(Refused, match="NotAMember"):
        lost.call("sync", folder / "laptop.db")
    report = lost.call("rejoin", folder / "laptop.db")
    assert (report["created"], report["edited"], report["skipped"]) == (1, 1, [])
    assert_in_step(laptop, lost)
    shown = laptop.shown()
    assert written.unsynced in shown["Artist"]
    assert shown["Track"][written.river]["name"] == "River"


def test_its_backup_is_restored(written, opened, folder):
    phone = opened("phone")
    phone.call("sync", folder / "laptop.db")
    for file in folder.glob("laptop.db*"):
        file.unlink()
    shutil.copy(folder / "laptop.backup", folder / "laptop.db")
    laptop = opened("laptop")
    with pytest.raises(Refused, match="ReplicaForked"):
        laptop.call("sync", folder / "phone.db")
    laptop.call("rejoin", folder / "phone.db", replace=True)
    assert_in_step(laptop, phone)
    assert written.late in laptop.shown()["Artist"]


def test_its_invitation_admits_a_device(written, opened, folder, start):
    newcomer = start(CURRENT)
    with hub(CURRENT, folder / "laptop.db") as address:
        newcomer.join(address, folder / "newcomer.db", written.token)
    assert_in_step(newcomer, opened("laptop"))


def kept(now, was):
    """`now`, without the keys that a later release has added to its JSON objects."""
    if isinstance(now, dict) and isinstance(was, dict):
        return {key: kept(now[key], was[key]) for key in was if key in now}
    if isinstance(now, list) and isinstance(was, list) and len(now) == len(was):
        return list(map(kept, now, was))
    return now


def test_the_commands_tell_the_same_of_it(written, folder, release_1):
    commands = [
        ["status"],
        ["conflicts"],
        ["deletions"],
        ["log"],
        ["graph", written.blue],
        *(["why", id] for id in (written.neil, written.demos, written.relying)),
    ]

    def told(release):
        return [
            json.loads(release.run("refobjects", name, "laptop.db", *rest, "--json", cwd=folder))
            for name, *rest in commands
        ]

    was = told(release_1)
    assert all(was)
    assert kept(told(CURRENT), was) == was
