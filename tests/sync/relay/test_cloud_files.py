"""F45: files that are in a folder, and cannot be read yet."""

import errno
import os
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

from refobjects import PeerUnavailable, ReplicaForked
from tests.helpers import add, assert_agree, column, query
from tests.music import Artist
from tests.sync.routes import take_turns


@pytest.fixture
def kind():
    return "folder"


@pytest.fixture
def files(tmp_path):
    def of(replica, pattern="*"):
        [(member,)] = query(replica, "SELECT member FROM _ro_identity")
        return set((tmp_path / "stick").glob(f"*/{member:012x}/{pattern}"))

    return of


@contextmanager
def offline(paths):
    """As macOS answers for a file that is only online."""
    real = Path.open

    def open(path, *arguments, **options):
        if path in paths:
            raise OSError(errno.EDEADLK, os.strerror(errno.EDEADLK))
        return real(path, *arguments, **options)

    with mock.patch.object(Path, "open", open):
        yield


def replaced(name, size):
    @contextmanager
    def for_a_while(paths):
        whole = {path: path.read_bytes() for path in paths}
        for path, data in whole.items():
            path.unlink()
            path.with_name(name.format(path.name)).write_bytes(data[:size])
        yield
        for path, data in whole.items():
            path.with_name(name.format(path.name)).unlink()
            path.write_bytes(data)

    return for_a_while


icloud, cut_short = replaced(".{}.icloud", 8), replaced("{}", 50)
ONLINE_ONLY = {"error": offline, "icloud": icloud, "nextcloud": replaced("{}.nextcloud", 1)}
FAULTS = {**ONLINE_ONLY, "empty": replaced("{}", 0), "cut short": cut_short}


def two_hours_pass(*replicas):
    for replica in replicas:
        replica._database.context.now = lambda: time.time() + 7200


@pytest.mark.parametrize("fault", FAULTS)
def test_f45_the_rest_is_done_and_nothing_is_uploaded_again(devices, files, fault):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    for replica in (laptop, phone, tablet):
        add(replica, Artist(name=replica.name))
    take_turns(address, tablet, laptop, rounds=1)
    with FAULTS[fault](files(laptop)):
        commits = []
        for _ in range(2):
            with pytest.raises(PeerUnavailable, match="cannot be read yet"):
                phone.sync(address)
            commits += query(phone, "SELECT commits FROM _ro_state")
        assert commits[0] == commits[1]
        assert column(phone, Artist.name) == ["phone", "tablet"]
        assert "could not be read" in phone.status().warnings[0]
        assert len(files(phone, "e-*")) == 1 and not files(phone, "x-*")
    assert laptop.sync(address).sent == 0
    assert phone.sync(address).received == 1
    assert phone.status().warnings == []


@pytest.mark.parametrize("fault", ONLINE_ONLY)
def test_f45_files_that_a_member_has_no_need_of_may_be_only_online(devices, files, fault):
    address, laptop, phone, _ = devices("laptop", "phone", "tablet")
    add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone, rounds=2)
    with ONLINE_ONLY[fault](files(laptop)):
        for path in files(laptop):
            os.utime(path, (0, 0))
        for replica in (laptop, phone):
            assert replica.sync(address).bytes_sent == 0


def test_f45_a_member_publishes_past_its_placeholders_and_removes_the_spent(devices, files):
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    take_turns(address, laptop, phone, rounds=1)
    for path in files(laptop):
        path.rename(path.with_name(f".{path.name}.icloud"))
    add(laptop, Artist(name="Nina"))
    assert laptop.sync(address).sent == 1
    assert not files(laptop, "*.icloud")


def test_f45_a_publisher_replaces_its_own_torn_files_at_once(devices, files):
    """As when a stick was pulled, and kept the names without the bytes."""
    address, laptop, phone = devices("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    for path in (torn := files(laptop)):
        path.write_bytes(b"")
    assert laptop.sync(address).sent == 1
    assert phone.sync(address).received == 1
    assert not torn & files(laptop)


@pytest.mark.parametrize("fault", ["error", "cut short"])
def test_f45_a_file_that_stays_unreadable_is_asked_for_again(devices, files, fault):
    address, lost, phone, tablet = devices("lost", "phone", "tablet")
    add(lost, Artist(name="Joni"))
    take_turns(address, lost, tablet, rounds=1)
    with FAULTS[fault](files(lost)):
        with pytest.raises(PeerUnavailable):
            phone.sync(address)
        assert tablet.sync(address).sent == 0
        two_hours_pass(phone)
        if fault == "error":  # The device may just be offline, and must not be told "synced".
            with pytest.raises(PeerUnavailable):
                phone.sync(address)
        else:
            phone.sync(address)
        assert "could not be read" in phone.status().warnings[0]
        assert tablet.sync(address).sent == 1
        assert phone.sync(address).received == 1
        assert phone.status().warnings == []


def test_f45_the_request_is_taken_back_once_the_file_can_be_read(devices, files):
    address, laptop, phone, _ = devices("laptop", "phone", "tablet")
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    with offline(files(laptop)):
        for _ in range(2):
            with pytest.raises(PeerUnavailable):
                phone.sync(address)
            two_hours_pass(phone)
    assert files(phone, "x-*")
    assert phone.sync(address).received == 1
    assert laptop.sync(address).sent == 0


def test_f45_a_restored_file_writes_nothing_until_it_can_read_its_own(
    devices, files, saved, restore
):
    address, laptop, phone = devices("laptop", "phone")
    backup = saved(laptop)
    add(laptop, Artist(name="Joni"))
    laptop.sync(address)
    laptop = restore(laptop, backup)
    with icloud(files(laptop)):
        before = files(laptop)
        for _ in range(2):
            with pytest.raises(PeerUnavailable, match="not been downloaded"):
                laptop.sync(address)
            two_hours_pass(laptop)
        assert files(laptop) == before
    with pytest.raises(ReplicaForked):
        laptop.sync(address)
    assert phone.sync(address).received == 1


def test_f45_a_members_folder_that_cannot_be_listed_stops_no_other(devices, files, monkeypatch):
    address, laptop, phone, tablet = devices("laptop", "phone", "tablet")
    for replica in (laptop, tablet):
        add(replica, Artist(name=replica.name))
    take_turns(address, tablet, laptop, rounds=1)
    home, scandir = files(laptop).pop().parent, os.scandir

    def refuse(path):
        if Path(path).name == home.name:
            raise OSError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT))
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refuse)
        for replica in (phone, laptop):
            with pytest.raises(PeerUnavailable, match=home.name):
                replica.sync(address)
    assert column(phone, Artist.name) == ["tablet"]
    take_turns(address, laptop, phone, tablet)
    assert_agree(laptop, phone, tablet)
