import errno
import os
import random
import time
import tracemalloc
from pathlib import Path

import pytest
import zstandard
from sqlalchemy.orm import Mapped

from refobjects import (
    BadMessage,
    Model,
    PeerUnavailable,
    RefObjectsError,
    Replica,
    SchemaMismatch,
    StorageError,
    Unauthorized,
)
from refobjects.membership import admissions
from refobjects.protocol.limits import KiB, MiB
from refobjects.sync import attempt
from refobjects.sync.http import app, downloads
from tests.helpers import add, assert_agree, column, remove
from tests.music import Album, Artist, Base, Cover
from tests.sync.http.network import active, bearer_of, call, served, until

SIZE = 600 * KiB


def add_cover(replica, size, seed=0):
    cover = Cover(png=random.Random(seed).randbytes(size))
    add(replica, Album(title="Blue", artist=Artist(name="Joni"), cover=cover))


def leftovers(folder):
    return [p.name for p in folder.iterdir() if not p.name.endswith((".db", "-wal", "-shm"))]


def let_the_grace_pass(hub, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(hub._database.context, "now", lambda: time.time() + admissions.GRACE + 1)
        admissions.lapse(hub._database)


@pytest.fixture
def cut(hub, link, join):
    """The token of the device "a", whose download was cut half way."""
    add_cover(hub, SIZE)
    token, link.cut_at = hub.invite(), SIZE // 2
    with pytest.raises(PeerUnavailable):
        join("a", token, link.address)
    return token


def test_a_newcomer_gets_the_data_with_progress(hub, join, tmp_path):
    add_cover(hub, SIZE)
    seen = []
    a = join("a", f" {hub.invite()}\n", progress=seen.append)
    assert seen[0].bytes_received < seen[-1].bytes_received == seen[-1].bytes_total
    assert seen[-1].bytes_total < SIZE + 20 * KiB < os.path.getsize(a.path)
    assert leftovers(tmp_path) == []
    assert_agree(hub, a)


def test_models_that_do_not_fit_leave_no_file_and_can_be_corrected(hub, url, join, tmp_path):
    class Other(Model):
        pass

    class Note(Other):
        text: Mapped[str]

    token = hub.invite()
    with pytest.raises(SchemaMismatch, match="note"):
        Replica.join(url, tmp_path / "a.db", Other, token=token)
    assert not (tmp_path / "a.db").exists()
    assert_agree(hub, join("a", token))
    assert len(hub.status().members) == 2


def test_a_cut_download_resumes_even_after_the_hub_restarted(hub, link, join, cut, tmp_path):
    assert not (tmp_path / "a.db").exists()
    if os.name == "posix":
        assert {(tmp_path / name).stat().st_mode & 0o777 for name in leftovers(tmp_path)} == {0o600}
    add(hub, Artist(name="meanwhile"))
    with served(hub) as link.target:
        a = join("a", cut, link.address)
        assert link.received < SIZE * 1.1
        a.sync(link.address)
    assert [member.name for member in hub.status().members] == ["a", "hub"]
    assert leftovers(tmp_path) == []
    assert_agree(hub, a)


def test_a_download_starts_over_if_the_hub_lost_its_snapshot(hub, join, cut, tmp_path):
    (kept,) = tmp_path.glob("hub.db.snapshot-*")
    kept.unlink()
    add(hub, Artist(name="meanwhile"))
    assert_agree(hub, join("a", cut))


@pytest.mark.parametrize("path", ["/v1/join", "/v1/snapshot", "/v1/confirm"])
def test_a_join_can_be_retried_whichever_answer_is_lost(hub, link, join, tmp_path, path):
    token, link.lose_answer_to = hub.invite(), path
    with pytest.raises(PeerUnavailable):
        join("a", token, link.address)
    a = join("a", token)
    assert [member.name for member in hub.status().members] == ["a", "hub"]
    assert leftovers(tmp_path) == []
    assert_agree(hub, a)


@pytest.mark.parametrize("path", ["/v1/join", "/v1/snapshot", "/v1/confirm"])
def test_a_rejoin_replays_once_whichever_answer_is_lost(hub, url, link, join, path):
    a = join("a")
    add(a, Artist(name="unsynced"))
    hub.evict("a")
    token, link.lose_answer_to = hub.invite(), path
    if path == "/v1/confirm":
        assert not a.rejoin(link.address, token=token).synced
    else:
        with pytest.raises(PeerUnavailable):
            a.rejoin(link.address, token=token)
    report = a.rejoin(url, token=token)
    assert report.synced
    assert report.old_file.is_file()
    assert column(hub, Artist.name) == ["unsynced"]
    assert [member.name for member in hub.status().members] == ["a", "hub", "a"]
    assert_agree(hub, a)


def test_the_token_of_a_cut_join_is_refused_to_any_other_device(hub, join, cut, monkeypatch):
    with pytest.raises(Unauthorized, match="has been used"):
        join("b", cut, name="a")
    let_the_grace_pass(hub, monkeypatch)
    with pytest.raises(Unauthorized, match="has been used"):
        join("b", cut)


def test_an_idle_hub_evicts_a_phantom_and_the_device_can_still_come(
    hub, join, cut, tmp_path, monkeypatch
):
    deletion = remove(hub, Artist, add(hub, Artist(name="Nina")))
    assert deletion.waiting_for == ["a"]
    monkeypatch.setattr(app, "TIDY_SECONDS", 0.01)
    with Replica.open(hub.path) as later, served(later) as url:
        assert call(url, "GET", "health").is_success
        later._database.context.now = lambda: time.time() + admissions.GRACE + 1
        until(lambda: not list(tmp_path.glob("hub.db.snapshot-*")))
    assert deletion.status == "done"
    assert active(hub) == ["hub"]
    assert_agree(hub, join("a", cut))


def test_a_device_that_has_its_file_is_no_phantom(hub, join, monkeypatch):
    join("a")
    let_the_grace_pass(hub, monkeypatch)
    assert active(hub) == ["a", "hub"]


def test_a_newcomer_evicted_on_purpose_cannot_use_its_token_again(hub, join, cut, monkeypatch):
    hub.evict("a")
    let_the_grace_pass(hub, monkeypatch)
    for name in ("a", "another name"):
        with pytest.raises(Unauthorized, match="has been used"):
            join("a", cut, name=name)


@pytest.mark.parametrize("change", ["name", "token"])
def test_a_retry_on_other_terms_leaves_one_member(hub, join, cut, change):
    a = join("a", cut, name="b") if change == "name" else join("a")
    assert active(hub) == [a.name, "hub"]


def test_a_damaged_snapshot_is_refused_and_fetched_again(hub, link, join, tmp_path):
    add_cover(hub, SIZE)
    token, link.spoil_at = hub.invite(), SIZE // 2
    with pytest.raises(BadMessage, match="damaged"):
        join("a", token, link.address)
    assert not (tmp_path / "a.db").exists()
    assert_agree(hub, join("a", token))


@pytest.mark.parametrize("torn", ["a.db.join-download", "hub.db.snapshot-*"])
def test_a_download_that_a_power_cut_tore_is_fetched_again_at_once(hub, join, cut, tmp_path, torn):
    (file,) = tmp_path.glob(torn)
    file.write_bytes(bytes(2 * SIZE))
    assert_agree(hub, join("a", cut))
    assert leftovers(tmp_path) == []


def test_the_secret_is_on_disk_under_its_name_before_the_hub_hears(
    hub, join, tmp_path, monkeypatch
):
    synced, sync_to_disk = [], attempt.sync_to_disk

    def note(path):
        sync_to_disk(path)
        synced.append((path, (tmp_path / "a.db.join-state").exists(), active(hub)))

    (tmp_path / "a.db.join-state.new").write_bytes(b"torn")
    monkeypatch.setattr(attempt, "sync_to_disk", note)
    join("a")
    scratch = tmp_path / "a.db.join-state.new"
    assert synced[:2] == [(scratch, False, ["hub"]), (tmp_path, True, ["hub"])]


def test_a_damaged_join_file_costs_one_invitation(hub, join, cut, tmp_path):
    state = tmp_path / "a.db.join-state"
    whole = state.read_bytes()
    for torn in (b"", whole[:40], bytes(len(whole)), whole.replace(b"name\xa1a", b"name\xa1\xff")):
        state.write_bytes(torn)
        with pytest.raises(Unauthorized, match="Ask for a new one"):
            join("a", cut)
    assert_agree(hub, join("a"))
    assert active(hub) == ["a", "hub"]


def test_a_join_file_that_cannot_be_read_just_now_is_kept(hub, join, cut, monkeypatch):
    def fail(path):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="cannot be read"):
        patch.setattr(Path, "read_bytes", fail)
        join("a", cut)
    assert_agree(hub, join("a", cut))


def test_a_snapshot_may_not_unpack_to_more_than_it_promised(tmp_path):
    packed, plain = tmp_path / "packed", tmp_path / "plain"
    packed.write_bytes(zstandard.compress(bytes(20 * MiB)))
    with pytest.raises(BadMessage):
        downloads.unpack(packed, downloads._digest(packed), KiB, plain)
    assert plain.stat().st_size < MiB


def test_neither_side_holds_a_snapshot_in_memory(hub, join):
    join("first")
    for seed in range(16):
        add_cover(hub, MiB, seed)
    tracemalloc.start()
    try:
        a = join("a")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(column(a, Cover.id)) == 16
    assert peak < 6 * MiB


def test_an_eviction_ends_a_download(hub, join, tmp_path):
    def evict(progress):
        if "a" in active(hub):
            hub.evict("a")

    add_cover(hub, 16 * MiB)
    with pytest.raises(PeerUnavailable):
        join("a", progress=evict)
    assert (tmp_path / "a.db.join-download").stat().st_size < 16 * MiB


def test_tidying_up_spares_the_files_of_the_user(hub, join, tmp_path):
    names = ["a.db.download", "hub.db.snapshot-2024", "hub.db.snapshot-backup.zst"]
    for name in names:
        (tmp_path / name).touch()
    join("a")
    assert sorted(leftovers(tmp_path)) == names


def test_only_a_newcomer_gets_a_snapshot(url, join):
    assert call(url, "GET", "v1/snapshot", bearer_of(join("a"))).status_code == 401


def test_a_join_that_cannot_succeed_does_not_spend_the_token(hub, url, join, tmp_path):
    token = hub.invite()
    with pytest.raises(RefObjectsError, match="already has a member called 'hub'"):
        join("a", token, name="hub")
    with pytest.raises(RefObjectsError, match="printable"):
        join("a", token, name="a\nb")
    with pytest.raises(StorageError, match="already exists"):
        Replica.join(url, hub.path, Base, name="a", token=token)
    with pytest.raises(StorageError, match="cannot be written"):
        Replica.join(url, tmp_path / "missing" / "a.db", Base, token=token)
    with pytest.raises(RefObjectsError, match="cannot admit"):
        join("a", token, f"folder://{tmp_path}")
    join("b", token)
    assert active(hub) == ["b", "hub"]
