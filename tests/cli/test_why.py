from uuid import UUID, uuid4

import pytest
from sqlalchemy.orm import Mapped

from refobjects import Model, Ref, ref
from tests.cli.running import data, failure, run
from tests.helpers import add, edit, remove, settle
from tests.music import Album, Artist, Cover, Playlist, Track


class Office(Model):
    pass


class Folder(Office):
    password: Mapped[str]
    note: Mapped[str]


class Sheet(Office):
    folder: Ref[Folder] = ref(on_delete="cascade")


class Stamp(Office):
    sheet: Ref[Sheet]


class Cabinet(Office, lifetime="root"):
    folder: Ref[Folder] = ref(on_delete="cascade")


def test_referrers_keep_an_object_alive(group):
    [laptop] = group("laptop")
    joni = Artist(name="Joni")
    album = add(laptop, Album(title="Blue", artist=joni))
    assert f'artist of album "Blue" {album}' in run("why", laptop, joni.id)
    found = data("why", laptop, joni.id)
    assert (found["verdict"], found["more_blockers"]) == ("referred_to", False)
    add(laptop, *(Album(title=str(n), artist_id=joni.id) for n in range(150)))
    assert "at least 100 references" in run("why", laptop, joni.id)


def test_what_a_deletion_would_take_with_it(group):
    [laptop] = group("laptop")
    album = Album(title="Blue", artist=Artist(name="Joni"))
    playlist = add(laptop, Playlist(tracks=[Track(name=n, album=album) for n in "ab"]))
    found = data("why", laptop, album.id)
    assert (found["verdict"], found["cascade"], found["cleared"]) == ("deletable", {"track": 2}, 2)
    assert "cascade to 2 objects: 2 track" in run("why", laptop, album.id)
    assert "It is a root" in run("why", laptop, playlist)


def test_what_stops_a_cascade(group):
    [laptop] = group("laptop", base=Office)
    folder = Folder(password="hunter2", note="Taxes")
    stamp = add(laptop, Stamp(sheet=Sheet(folder=folder)))
    text = run("why", laptop, folder.id)
    assert f"sheet of stamp {stamp}, to sheet" in text
    assert '"Taxes"' in text and "hunter2" not in text
    cabinet = add(laptop, Cabinet(folder_id=folder.id))
    assert f"would take cabinet {cabinet}, which is a root" in run("why", laptop, folder.id)


def test_a_referenced_object_shows_its_chain_and_then_whom_it_awaits(group):
    laptop, phone = group("laptop", "phone")
    inner = Cover()
    album = Album(title="Blue", artist=Artist(name="Joni"), cover=Cover(variant=inner))
    add(laptop, album)
    settle(laptop, phone)
    chain = data("why", laptop, inner.id)["reached_by"]
    assert [(link["source"]["table"], link["field"]) for link in chain] == [
        ("album", "cover"),
        ("cover", "variant"),
    ]
    assert 'reached from album "Blue"' in run("why", laptop, inner.id)
    edit(laptop, Album, album.id, cover=None)
    assert "after news of phone" in run("why", laptop, album.cover_id)
    assert "Nothing reaches it" in run("why", laptop, inner.id)


def test_the_life_of_a_deletion(group):
    laptop, phone = group("laptop", "phone")
    joni, nina = Artist(name="Joni"), Artist(name="Nina")
    album = add(laptop, Album(title="Blue", artist=joni), nina)
    settle(laptop, phone)
    child, parent = remove(laptop, Album, album), remove(laptop, Artist, joni.id)
    other = remove(laptop, Artist, nina.id)
    found = data("why", laptop, parent.id.hex[-8:])
    assert (found["kind"], found["status"], found["hides"]) == (
        "deletion",
        "pending",
        {"artist": 1},
    )
    assert (found["waiting_for"], found["relies_on"]) == (["phone"], [str(child.id)])
    text = run("why", laptop, joni.id)
    assert '"Joni"' in text and "kept hidden" in text and "waits for phone" in text

    add(phone, Track(name="River", album_id=album))
    settle(laptop, phone)
    assert 'phone pointed album of track "River"' in run("why", laptop, parent.id)
    assert [one["status"] for one in data("why", laptop, joni.id)["deletions"]] == ["cancelled"]
    assert "is done" in run("why", laptop, other.id)
    assert "deleted for good" in failure("why", laptop, nina.id)
    assert "gone for good" in failure("graph", laptop, other.id)


def test_an_object_that_has_only_partly_arrived(group):
    laptop, phone = group("laptop", "phone")
    album = Album(title="Blue", artist=Artist(name="Joni"))
    with laptop.begin("causal") as session:
        session.add(album)
    for _ in range(20):
        phone.apply(laptop.changes(phone.summary(), limit=1))
        if phone.status().parked:
            break
    assert data("why", phone, album.id)["verdict"] == "incomplete"
    assert '"Blue"' in run("why", phone, album.id) and "(parked)" in run("graph", phone, album.id)


@pytest.mark.parametrize("command", ["why", "graph", "log"])
def test_ways_to_give_an_id(group, command):
    laptop, _ = group("laptop", "phone")
    id = UUID("0193e000-0000-7000-8000-00000000abcd")
    twin = UUID("0193e000-0000-7000-8000-00000001abcd")
    add(laptop, Artist(id=id, name="Joni"))
    add(laptop, Playlist(id=twin))
    expected = run(command, laptop, id)
    for spelling in (id.hex, id.hex.upper(), "0abcd", "8000-00000000abcd", "artist:abcd"):
        assert run(command, laptop, spelling) == expected
    ambiguous = failure(command, laptop, "abcd")
    assert str(id) in ambiguous and str(twin) in ambiguous
    assert "keep its end" in failure(command, laptop, id.hex[:8])
    assert "Nothing here" in failure(command, laptop, uuid4())
    assert "no table 'artists'" in failure(command, laptop, "artists:abcd")
    for nonsense in ("Joni", "", "%", "a" * 33):
        assert "is not an id" in failure(command, laptop, nonsense)
