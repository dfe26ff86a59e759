from tests.cli.running import data, failure, invoke, run
from tests.helpers import add, edit, remove, settle
from tests.music import Album, Artist, Genre, Playlist, Track


def test_conflicts_show_their_candidates_by_name(group):
    laptop, phone = group("laptop", "phone")
    assert run("conflicts", laptop) == "No conflicts.\n"
    album = add(laptop, Album(title="Blue", artist=Artist(name="Joni")))
    settle(laptop, phone)
    artists = [add(laptop, Artist(name="Nina")), add(phone, Artist(name="Ella"))]
    for replica, artist in zip((laptop, phone), artists, strict=True):
        edit(replica, Album, album, artist_id=artist)
        add(replica, Genre(name="Folk"))
    settle(laptop, phone)
    text = run("conflicts", laptop)
    assert f'artist of album "Blue" {album}' in text
    assert f'artist "Ella" {artists[1]} (latest)' in text and '"Nina"' in text
    assert "share 'Folk'" in text
    reference, unique = data("conflicts", laptop)
    assert reference["candidates"] == [str(id) for id in reversed(artists)]
    assert (unique["values"], len(unique["ids"])) == (["Folk"], 2)


def test_deletions_say_whom_they_await_or_who_cancelled_them(group):
    laptop, phone = group("laptop", "phone")
    joni = add(laptop, Artist(name="Joni"))
    settle(laptop, phone)
    deletion = remove(laptop, Artist, joni)
    text = run("deletions", laptop)
    assert str(deletion.id) in text and '"Joni"' in text and "waiting for phone" in text
    add(phone, Album(title="Blue", artist_id=joni))
    settle(laptop, phone)
    assert "cancelled: phone pointed artist of album" in run("deletions", laptop)
    assert data("deletions", laptop, "--status", "pending") == []
    [record] = data("deletions", laptop)
    assert record["cancelled_by"]["target_id"] == str(joni)


def deeds(entry):
    return [(c["action"], c["subject"], c["field"], c["count"]) for c in entry["changes"]]


def test_log_sums_up_entries_until_all_have_them(group):
    laptop, phone = group("laptop", "phone")
    album = Album(title="Blue", artist=Artist(name="Joni"))
    tracks = [Track(name=str(n), album=album) for n in range(30)]
    playlist = add(laptop, Playlist(tracks=tracks))
    edit(laptop, Album, album.id, title="Green")
    edit(laptop, Playlist, playlist, tracks=set())
    remove(laptop, Album, album.id)
    deleted, emptied, edited, created = data("log", laptop)
    assert deeds(deleted) == [("delete", "album", None, 1), ("delete", "track", None, 30)]
    assert deeds(emptied) == [("unlink", "playlist", "tracks", 30)]
    assert deeds(edited) == [("update", "album", "title", 1)]
    assert {("create", "track", None, 30), ("link", "playlist", "tracks", 30)} < {*deeds(created)}
    assert f"update album.title {album.id.hex[-8:]}" in run("log", laptop)

    assert data("log", laptop, album.id) == [deleted, edited, created]
    assert data("log", laptop, "--limit", 1) == [deleted]
    assert "--limit 0" in invoke("log", laptop, "--limit", 1).stderr
    assert len(data("log", laptop, "--limit", 0, "--author", "laptop")) == 4
    assert data("log", laptop, "--author", "phone") == []
    assert "'laptop', 'phone'" in failure("log", laptop, "--author", "hub")
    settle(laptop, phone)
    assert run("log", laptop).startswith("No entries.")


def test_log_shows_membership_and_each_step_of_a_causal_assignment(group, tmp_path):
    laptop, phone = group("laptop", "phone")
    nina = add(laptop, Artist(name="Nina"))
    album = add(laptop, Album(title="Blue", artist=Artist(name="Joni")))
    settle(laptop, phone)
    with laptop.begin("causal") as session:
        session.get_one(Album, album).artist_id = nina
    laptop.clone(tmp_path / "hub.db").close()
    laptop.evict("hub")
    assert [deed[:2] for entry in reversed(data("log", laptop)) for deed in deeds(entry)] == [
        ("protect", "album"),
        ("link", "album"),
        ("release", "album"),
        ("admit", "hub"),
        ("evict", "hub"),
    ]
