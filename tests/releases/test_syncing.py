"""A member on release 1 and one on the current code converge, whatever carries their news."""

from pathlib import Path

import pytest

from tests.releases.device import assert_in_step, hub
from tests.releases.installing import CURRENT

BIG = bytes(range(256)) * 3000
"""It takes several pieces."""


@pytest.fixture
def old(release_1, start, tmp_path):
    device = start(release_1)
    device.create(tmp_path / "old.db")
    return device


@pytest.fixture
def new(old, start, tmp_path):
    """A device of the same group, whose app has since been updated."""
    old.clone(tmp_path / "new.db")
    device = start(CURRENT)
    device.open(tmp_path / "new.db")
    return device


def race(one, other, carry):
    """Every kind of write and of race, from either side. `carry` moves the news both ways."""

    def settle():
        for _ in range(3):
            carry()
        assert_in_step(one, other)

    for turn, (a, b) in enumerate([(one, other), (other, one)]):
        kept, raced, quiet, spare = (a.add("Artist", name=f"{turn} {n}") for n in range(4))
        album = a.add("Album", "causal", title="First", artist_id=kept)
        track = a.add("Track", name="Song", album_id=album)
        playlist = a.add("Playlist", name="Mix")
        a.add_cover(album, BIG)
        settle()

        cancelled, done = a.delete("Artist", raced), a.delete("Artist", quiet)
        a.edit("Album", album, title="Edited", artist_id=spare)
        b.edit("Album", album, credits={"by": turn}, artist_id=raced)
        b.enlist(playlist, track)
        twins = {device.add("Artist", name=f"{turn} twice") for device in (a, b)}
        settle()
        shown = b.shown()
        assert [b.fate(cancelled), b.fate(done)] == ["cancelled", "done"]
        assert {kept, raced, quiet, *twins} & shown["Artist"].keys() == {kept, raced, *twins}
        row = shown["Album"][album]
        assert (row["title"], row["credits"]) == ("Edited", {"by": turn})
        assert shown["Cover"][row["cover_id"]]["png"] == BIG
        assert shown["Playlist"][playlist]["tracks"] == {track}
        assert {(kind, *ids) for kind, _, _, ids, _, _ in shown["conflicts"]} >= {
            ("reference", album),
            ("unique", *sorted(twins)),
        }

        cascade = b.delete("Album", album)
        settle()
        assert a.fate(cascade) == "done"
        assert a.call("collect") == 1
        settle()
        shown = b.shown()
        assert (shown["Album"], shown["Track"], shown["Cover"]) == ({}, {}, {})
        assert shown["Playlist"][playlist]["tracks"] == set()


def test_each_side_runs_its_own_release(old, new, release_1):
    installed = Path(old.library())
    assert installed.is_relative_to(release_1.python.parents[1])
    assert installed.read_bytes() == (release_1.source / "refobjects/__init__.py").read_bytes()
    assert Path(new.library()).is_relative_to(CURRENT.source / "refobjects")


@pytest.mark.parametrize("caller", ["old", "new"])
def test_through_a_file(old, new, caller, tmp_path):
    device, peer = (old, "new.db") if caller == "old" else (new, "old.db")
    race(old, new, lambda: device.call("sync", tmp_path / peer))


def test_through_messages(old, new):
    def carry():
        for sender, receiver in ((old, new), (new, old)):
            receiver.call("apply", sender.call("changes", receiver.call("summary")))

    race(old, new, carry)


def test_through_a_folder(old, new, tmp_path):
    (shared := tmp_path / "shared").mkdir()
    race(old, new, lambda: [device.call("sync", f"folder://{shared}") for device in (old, new)])


@pytest.mark.parametrize("served_by", ["old", "new"])
def test_through_a_hub(old, served_by, release_1, start, tmp_path):
    """Both join through it, and an evicted member rejoins through it."""
    release = release_1 if served_by == "old" else CURRENT
    old.clone(tmp_path / "hub.db")
    old.call("leave", tmp_path / "hub.db")

    def invite():
        return release.run("refobjects", "invite", "hub.db", cwd=tmp_path).strip()

    devices = {"one": start(release_1), "other": start(CURRENT)}
    with hub(release, tmp_path / "hub.db") as address:

        def carry():
            for device in devices.values():
                device.call("sync", address)

        for name, device in devices.items():
            device.join(address, tmp_path / f"{name}.db", invite())
        race(*devices.values(), carry)

        for evicted, evictor in (("one", "other"), ("other", "one")):
            unsynced = devices[evicted].add("Artist", name=f"by {evicted}")
            devices[evictor].call("evict", evicted)
            devices[evictor].call("sync", address)
            assert devices[evicted].call("rejoin", address, token=invite())["created"] == 1
            carry()
            assert_in_step(*devices.values())
            assert unsynced in devices[evictor].shown()["Artist"]
