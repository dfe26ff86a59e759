import errno
import ntpath
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from refobjects import PeerUnavailable, RefObjectsError, StillReferenced
from refobjects.protocol import limits
from refobjects.sync.relay import folder
from tests.helpers import add, assert_agree, column, query, remove
from tests.music import Album, Artist
from tests.sync.routes import take_turns


@pytest.fixture
def kind():
    return "folder"


def files(directory, pattern="*"):
    return {path for path in directory.rglob(pattern) if path.is_file()}


def test_a_missing_folder_is_unavailable_and_is_not_made(devices, tmp_path):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    (tmp_path / "stick").rmdir()
    with pytest.raises(PeerUnavailable, match="no folder at"):
        laptop.sync(address)
    assert not (tmp_path / "stick").exists()
    (tmp_path / "stick").mkdir()
    take_turns(address, laptop, phone, rounds=1)
    assert column(phone, Artist.name) == ["Joni"]


def test_a_stick_pulled_during_a_sync_is_unavailable(devices, tmp_path):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    with pytest.raises(PeerUnavailable, match="no folder at"):
        laptop.sync(address, lambda step: (tmp_path / "stick").rename(tmp_path / "other mount"))
    phone.sync(f"folder://{tmp_path}/other mount")
    assert column(phone, Artist.name) == ["Joni"]


def test_a_full_stick_leaves_no_part_of_a_file(devices, tmp_path, monkeypatch):
    address, laptop, _ = devices("laptop", "phone")

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PeerUnavailable, match="No space left"):
        laptop.sync(address)
    assert files(tmp_path / "stick") == set()


def test_the_path_is_taken_as_it_stands(group, tmp_path, monkeypatch):
    laptop, phone = group("laptop", "phone")
    (tmp_path / "100%20 é #1?").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    add(laptop, Artist(name="Joni"))
    laptop.sync("folder://100%20 é #1?")
    assert phone.sync("folder://~/100%20 é #1?").received == 1
    with pytest.raises(RefObjectsError, match="names no folder"):
        laptop.sync("folder://")


@pytest.mark.parametrize(
    ("written", "opened"),
    [
        (r"\\nas\share\x", r"\\?\UNC\nas\share\x"),
        ("//nas/share/x", r"\\?\UNC\nas\share\x"),
        ("///nas/share/x", r"\\?\UNC\nas\share\x"),
        (r"/\\nas\share\x", r"\\?\UNC\nas\share\x"),
        (r"E:\notes", r"\\?\E:\notes"),
        ("/E:/notes", r"\\?\E:\notes"),
        (r"\\?\E:\notes", r"\\?\E:\notes"),
    ],
)
def test_f50_shares_and_drives_as_windows_reads_them(written, opened):
    assert folder.windows_long_path(ntpath.normpath(folder.windows_path(written))) == opened


def test_a_path_that_is_no_text_works(group, tmp_path):
    laptop, phone = group("laptop", "phone")
    try:
        (stick := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    except (OSError, UnicodeError):
        pytest.skip("this system takes no such name")
    add(laptop, Artist(name="Joni"))
    laptop.sync(f"folder://{stick}")
    assert phone.sync(f"folder://{stick}").received == 1


def test_names_are_read_in_any_case(devices, tmp_path):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    for path in files(tmp_path / "stick"):
        path.rename(path.with_name(path.name.upper()))
    assert laptop.sync(address).bytes_sent == 0
    assert phone.sync(address).received == 1
    take_turns(address, laptop, phone)
    assert len(files(tmp_path / "stick")) == 2


def test_files_that_another_program_has_open_hold_up_nothing(devices, tmp_path, monkeypatch):
    """Windows refuses to rename or delete them."""
    address, laptop, phone = devices("laptop", "phone")
    scanned, replace = set(), Path.replace

    def refuse(path, *_):
        raise PermissionError(errno.EACCES, "The file is being used by another process")

    def replace_once_scanned(path, target):
        if path not in scanned:
            scanned.add(path)
            refuse(path)
        replace(path, target)

    add(laptop, Artist(name="Joni"))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_once_scanned)
        patch.setattr(Path, "unlink", refuse)
        take_turns(address, laptop, phone)
    assert column(phone, Artist.name) == ["Joni"]
    take_turns(address, laptop, phone, rounds=1)
    assert len(files(tmp_path / "stick")) == 2


def test_bytes_reach_the_disk_before_their_name_and_every_name_before_the_end(
    devices, tmp_path, monkeypatch
):
    address, laptop, _ = devices("laptop", "phone")
    contents, names = set(), set()

    def sync_to_disk(path):
        if path.is_dir():
            names.update(path.iterdir())
        else:
            assert path.suffix == ".tmp"
            contents.add(path.read_bytes())

    monkeypatch.setattr(folder, "sync_to_disk", sync_to_disk)
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    assert {path.read_bytes() for path in files(tmp_path / "stick")} == contents
    assert set((tmp_path / "stick").rglob("*")) == names


def test_other_programs_files_are_ignored_and_only_old_copies_are_removed(devices, tmp_path):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    [parcel] = files(tmp_path / "stick", "e-*")
    home, stem = parcel.parent, parcel.stem
    copies = {
        home / f"{stem}.sync-conflict-20260102-030405-ABCDEFG.ro",
        home / f"{stem} (conflicted copy 2026-01-02).ro",
        home / f"{stem} (1).ro",
        home / f".{stem}.4242.tmp",
    }
    foreign = {
        home / f".syncthing.{stem}.ro.tmp",
        home / f"._{stem}.ro",
        home / ".DS_Store",
        home.parent / "0123456789ab",
        tmp_path / "stick" / "notes.txt",
    }
    for path in copies | foreign:
        path.write_bytes(parcel.read_bytes()[:-3])
    shutil.copytree(home, home.with_name(f"{home.name} (1)"))
    (home / "r-1-2-3-4.ro").mkdir()
    with (home / f"r-1-{limits.RELAYED + 1:x}-3-4.ro").open("wb") as oversized:
        oversized.truncate(limits.RELAYED + 1)

    report = phone.sync(address)
    assert report.received == 1 and report.bytes_received < 1000
    laptop.sync(address)
    assert copies | foreign <= files(tmp_path / "stick")
    for path in copies | foreign:
        os.utime(path, (0, 0))
    laptop.sync(address)
    assert (copies | foreign) & files(tmp_path / "stick") == foreign


def test_interleaved_authors_never_overflow_what_may_be_held(devices, monkeypatch):
    address, *writers, reader = devices("a", "b", "c", "reader")
    for turn in range(24):
        add(writers[turn % 3], Artist(name=str(turn)))
        writers[turn % 3].sync(writers[(turn + 1) % 3])
    monkeypatch.setattr(limits, "HELD_PIECES", 12)
    writers[0].sync(address)
    assert reader.sync(address).received == 24


@pytest.mark.parametrize("seed", range(int(os.environ.get("REFOBJECTS_FOLDER_SEEDS", 3))))
def test_devices_converge_through_a_slow_and_faulty_copier(group, tmp_path, seed):
    """Each device has its own copy of the folder, and files travel one by one, in any order."""
    rng, replicas = random.Random(seed), group("a", "b", "c", "d")
    copies = [tmp_path / f"folder of {replica.name}" for replica in replicas]
    for copy in copies:
        copy.mkdir()

    def carry(source, target, chance):
        for path in sorted(files(source), key=lambda path: path.stat().st_mtime_ns):
            if rng.random() < chance:
                there = target / path.relative_to(source)
                there.parent.mkdir(parents=True, exist_ok=True)
                data = path.read_bytes()
                faults = [data, data, data, data[:9], bytes(len(data))]
                there.write_bytes(rng.choice(faults))

    albums = set()
    for step in range(80):
        index, roll = rng.randrange(4), rng.random()
        replica, copy = replicas[index], copies[index]
        artists = column(replica, Artist.id)
        if roll < 0.15 or not artists:
            add(replica, Artist(name=str(step)))
        elif roll < 0.25:
            albums.add(add(replica, Album(title=str(step), artist_id=rng.choice(artists))))
        elif roll < 0.4:
            with suppress(StillReferenced):
                remove(replica, Artist, rng.choice(artists))
        elif roll < 0.45:
            for path in sorted(files(copy))[rng.randrange(2) :: 2]:
                path.unlink()
        elif roll < 0.5:
            replica.sync(replicas[index - 1])
        else:
            carry(copies[index - rng.randint(1, 3)], copy, 0.7)
            with suppress(PeerUnavailable):
                replica.sync(f"folder://{copy}")

    for replica in replicas:  # Each replaces those of its own files that were cut short.
        with suppress(PeerUnavailable):
            replica.sync(f"folder://{copies[0]}")
    take_turns(f"folder://{copies[0]}", *replicas, rounds=5)
    assert_agree(*replicas)
    assert set(column(replicas[0], Album.id)) == albums
    assert all(query(replica, "SELECT * FROM _ro_log") == [] for replica in replicas)
