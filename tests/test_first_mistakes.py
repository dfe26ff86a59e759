"""The slips that a newcomer makes with `Replica` are refused at once, with the remedy."""

import pytest

from refobjects import PeerUnavailable, RefObjectsError, Replica, StorageError
from tests.helpers import add, column, remove
from tests.music import Artist, Base


@pytest.mark.parametrize("path", [":memory:", "sqlite:///app.db"])
def test_what_is_no_path_makes_no_file(group, tmp_path, monkeypatch, path):
    (a,) = group("a")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.iterdir())
    for call in (lambda path: Replica.create(path, Base), Replica.open, a.clone, a.backup):
        with pytest.raises(StorageError, match="not a path"):
            call(path)
    assert set(tmp_path.iterdir()) == before


def test_the_constructor_points_to_create_and_open(tmp_path):
    with pytest.raises(TypeError, match=r"Replica\.create"):
        Replica(tmp_path / "a.db", Base)


async def _coroutine(argument):
    pass


@pytest.mark.parametrize(("callback", "advice"), [(True, "a function"), (_coroutine, "await")])
def test_a_callback_that_could_never_run_is_refused(group, callback, advice):
    a, b = group("a", "b")
    add(b, Artist(name="Joni"))
    for call in (
        lambda: a.subscribe(callback),
        lambda: a.sync(b, progress=callback),
        lambda: a.sync_in_background(b, on_state=callback),
    ):
        with pytest.raises(TypeError, match=advice):
            call()
    assert column(a, Artist.name) == []


def test_a_closed_replica_starts_no_background_sync(group):
    a, b = group("a", "b")
    a.close()
    with pytest.raises(StorageError, match="closed"):
        a.sync_in_background(b)


def test_a_folder_as_a_peer_is_given_its_address(group, tmp_path):
    (a,) = group("a")
    with pytest.raises(PeerUnavailable) as refusal:
        a.sync(tmp_path)
    assert f"folder://{tmp_path}" in str(refusal.value)


def test_a_deletion_is_looked_up_by_its_own_id(group):
    a, b = group("a", "b")
    artist = add(a, Artist(name="Joni"))
    deletion = remove(a, Artist, artist)
    for wrong in (artist, "Joni"):
        with pytest.raises(RefObjectsError, match="not of its object"):
            a.deletion(wrong)
    a.sync(b)
    assert repr(a.deletion(deletion.id)) == f"<Deletion {deletion.id}>"


def test_invitations_name_the_types_that_they_take(group, tmp_path):
    (a,) = group("a")
    with pytest.raises(ValueError, match="number of seconds"):
        a.invite(expires="1h")
    with pytest.raises(TypeError, match="text from invite"):
        Replica.join(a.path, tmp_path / "b.db", Base, token=a.invite().encode())
