import json

import pytest
from sqlalchemy.exc import IntegrityError

from refobjects import DuplicateValue, StillReferenced
from tests.cli.running import invoke, run
from tests.helpers import add, column, remove


def test_delete_rules(adopt):
    made = adopt(
        """CREATE TABLE p (id INTEGER PRIMARY KEY);
        CREATE TABLE gone (p_id INT NOT NULL REFERENCES p ON DELETE CASCADE);
        CREATE TABLE freed (p_id INT REFERENCES p ON DELETE SET NULL);
        CREATE TABLE reset (p_id INT REFERENCES p ON DELETE SET DEFAULT);
        CREATE TABLE held (p_id INT REFERENCES p);
        CREATE TABLE moved (p_id INT DEFAULT 1 REFERENCES p ON DELETE SET DEFAULT);
        CREATE TABLE stuck (p_id INT NOT NULL REFERENCES p ON DELETE SET NULL);
        INSERT INTO p VALUES (1), (2), (3), (4);
        INSERT INTO gone VALUES (1); INSERT INTO freed VALUES (1); INSERT INTO reset VALUES (1);
        INSERT INTO held VALUES (2); INSERT INTO moved VALUES (3); INSERT INTO stuck VALUES (4);"""
    )
    models, (first, *kept) = made.models, made.values("P", "id")
    remove(made.replica, models.P, first)
    assert column(made.replica, models.Gone.id) == []
    assert column(made.replica, models.Freed.p_id) == [None]
    assert column(made.replica, models.Reset.p_id) == [None]
    for id in kept:
        with pytest.raises(StillReferenced):
            remove(made.replica, models.P, id)
    assert [note["subject"] for note in made.report["left_behind"]] == [
        "default 1 of moved.p_id",
        "ON DELETE SET DEFAULT of moved.p_id",
        "ON DELETE SET NULL of stuck.p_id",
        "automatic numbering of p.id",
    ]


def test_circular_required_keys_across_many_batches(adopt, make_source, monkeypatch):
    monkeypatch.setattr("refobjects.adopt.filling._BATCH_ROWS", 7)
    rows = [(n, (n + 13) % 50) for n in range(50)]
    source = make_source(
        """CREATE TABLE band (id INTEGER PRIMARY KEY, leader_id INT NOT NULL REFERENCES musician);
        CREATE TABLE musician (id INTEGER PRIMARY KEY, band_id INT NOT NULL REFERENCES band,
            mentor INT NOT NULL REFERENCES musician);""",
        ("INSERT INTO band VALUES (?, ?)", rows),
        ("INSERT INTO musician VALUES (?, ?, ?)", [(*row, 49 - row[0]) for row in rows]),
    )
    made = adopt(source)
    assert "leader: Ref[Musician]\n" in made.code and "mentor: Ref[Musician]\n" in made.code
    assert [(band.old_id, band.leader.old_id) for band in made.all("Band")] == rows
    read = [(one.old_id, one.band.old_id, one.mentor.old_id) for one in made.all("Musician")]
    assert read == [(a, b, 49 - a) for a, b in rows]


def test_composite_keys_and_tables_without_rowid(adopt):
    made = adopt(
        """CREATE TABLE shelf (n INT, room TEXT, PRIMARY KEY (room, n)) WITHOUT ROWID;
        CREATE TABLE book (room TEXT, n INT, slot INT, UNIQUE (room, n, slot),
            FOREIGN KEY (room, n) REFERENCES SHELF ON DELETE CASCADE);
        INSERT INTO shelf VALUES (1, 'a'), (2, 'a'), (1, 'b');
        INSERT INTO book VALUES ('b', 1, 1), ('a', 2, 1), ('c', NULL, 1);"""
    )
    books = made.all("Book")
    assert [b.shelf and (b.shelf.room, b.shelf.n) for b in books] == [("b", 1), ("a", 2), None]
    assert [(b.room, b.n) for b in books] == [("b", 1), ("a", 2), ("c", None)]
    add(made.replica, made.models.Shelf(room="c", n=1))
    assert "uniqueness" not in made.left
    for twin in (
        made.models.Shelf(room="a", n=1),
        made.models.Book(shelf_id=books[0].shelf_id, slot=1),
    ):
        with pytest.raises(DuplicateValue):
            add(made.replica, twin)


def test_f60_a_natural_key_stays_required_and_one_that_does_not_is_reported(adopt):
    made = adopt(
        """CREATE TABLE country (code TEXT NOT NULL PRIMARY KEY CHECK (code IS NOT NULL));
        CREATE TABLE rate (currency TEXT, day INT, PRIMARY KEY (currency, day));
        CREATE TABLE note (id TEXT NOT NULL PRIMARY KEY);
        CREATE TABLE lax (code TEXT PRIMARY KEY); INSERT INTO lax VALUES (NULL);"""
    )
    for keyless in (made.models.Country(), made.models.Rate(currency="EUR")):
        with pytest.raises(IntegrityError, match="NOT NULL"):
            add(made.replica, keyless)
    add(made.replica, made.models.Note(), made.models.Lax())
    assert made.changed == "note.id: It becomes optional, as new objects get a UUID `id`."
    assert made.left == ""


def test_f60_uniqueness_over_part_of_a_composite_foreign_key_is_reported(adopt):
    made = adopt(
        """CREATE TABLE project (tenant INT NOT NULL, no INT NOT NULL, PRIMARY KEY (tenant, no));
        CREATE TABLE task (tenant INT NOT NULL, no INT NOT NULL, slug TEXT NOT NULL,
            UNIQUE (tenant, slug), FOREIGN KEY (tenant, no) REFERENCES project);
        INSERT INTO project VALUES (1, 1); INSERT INTO task VALUES (1, 1, 'a');"""
    )
    assert "task (tenant, no): They become the Ref project" in made.changed
    assert "task (tenant, slug): It holds only for objects that are given tenant" in made.left
    [project] = made.values("Project", "id")
    with pytest.raises(DuplicateValue):
        add(made.replica, made.models.Task(project_id=project, tenant=1, slug="a"))


def test_keys_to_other_columns_match_as_sqlite_matches_them(adopt):
    made = adopt(
        """CREATE TABLE country (id INTEGER PRIMARY KEY, code TEXT COLLATE NOCASE UNIQUE,
            dial TEXT);
        CREATE TABLE city (country_code TEXT REFERENCES country (CODE),
            owner TEXT REFERENCES country, dial INT REFERENCES country (dial));
        INSERT INTO country VALUES (1, 'FR', '33'), (2, 'NO', '47'), (3, NULL, '047');
        INSERT INTO city VALUES ('fr', '2', 47), ('NO', '1', 33);"""
    )
    assert [
        (city.country.code, city.owner.code, city.country_ref.code) for city in made.all("City")
    ] == [("FR", "NO", "NO"), ("NO", "FR", "FR")]
    assert made.values("City", "old_country_code") == ["fr", "NO"]
    assert "city.country_code: Some values" in made.changed


def test_a_primary_key_that_is_a_foreign_key(adopt):
    made = adopt(
        """CREATE TABLE user (id INTEGER PRIMARY KEY);
        CREATE TABLE profile (id INTEGER PRIMARY KEY REFERENCES user);
        CREATE TABLE photo (profile_id REFERENCES profile);
        INSERT INTO user VALUES (-5), (9223372036854775807);
        INSERT INTO profile VALUES (-5); INSERT INTO photo VALUES (-5);"""
    )
    [photo] = made.all("Photo")
    assert (photo.profile.old_id, photo.profile.user.old_id) == (-5, -5)
    assert "user: Ref[User] = ref(unique=True)" in made.code


def test_no_primary_key_and_columns_that_hide_the_rowid(adopt):
    made = adopt(
        """CREATE TABLE t (rowid, _rowid_, oid); INSERT INTO t VALUES (1, 2, 3), (1, 2, 3);
        CREATE TABLE u (rowid, id TEXT NOT NULL); INSERT INTO u VALUES (1, 'x'), (1, 'x');"""
    )
    assert [(one.rowid, one.rowid_, one.oid) for one in made.all("T")] == [(1, 2, 3)] * 2
    assert made.values("U", "old_id") == ["x", "x"]


def test_keys_that_cannot_be_followed_stay_as_data(adopt):
    made = adopt(
        """CREATE TABLE p (n); CREATE VIEW v AS SELECT 1;
        CREATE TABLE c (a REFERENCES lost, b REFERENCES v, c REFERENCES p, d REFERENCES p (none),
            e REFERENCES p (n));
        INSERT INTO p VALUES (5), (5); INSERT INTO c VALUES (1, 2, 3, 4, 5);"""
    )
    [row] = made.all("C")
    assert [getattr(row, name) for name in "abcde"] == [1, 2, 3, 4, 5]
    assert all(f"foreign key c.{name}:" in made.left for name in "abcde")


LINKED = """CREATE TABLE post (id INTEGER PRIMARY KEY); CREATE TABLE tag (id INTEGER PRIMARY KEY);
    INSERT INTO post VALUES (1), (2); INSERT INTO tag VALUES (1), (2);"""


def test_pure_link_tables_become_sets(adopt):
    made = adopt(
        f"""{LINKED} CREATE TABLE post_tags (tag_id REFERENCES tag ON DELETE CASCADE,
            post_id REFERENCES post ON DELETE CASCADE, PRIMARY KEY (tag_id, post_id)) WITHOUT ROWID;
        CREATE TABLE similar (tag_id REFERENCES tag, other_id REFERENCES tag,
            CHECK (tag_id != other_id));
        INSERT INTO post_tags VALUES (1, 1), (2, 1); INSERT INTO similar VALUES (1, 2);"""
    )
    first, second = made.all("Tag")
    assert made.values("Post", "tags") == [{first, second}, set()]
    assert (first.others, second.tags, first.posts) == ({second}, [first], made.all("Post")[:1])
    assert (first.may_delete(), second.may_delete()) == (True, False)
    assert "ON DELETE NO ACTION of similar.tag_id" in made.left and "CHECK (tag_id" in made.left


@pytest.mark.parametrize(
    ("rest", "rows"),
    [
        (", note DEFAULT 'x'", [(1, 1)]),
        (", id INTEGER PRIMARY KEY", [(1, 1)]),
        ("", [(1, 1), (1, 1)]),
        ("", [(1, None)]),
        (" UNIQUE", [(1, 1)]),
        (" ON DELETE SET NULL", [(1, 1)]),
    ],
)
def test_a_link_table_that_says_more_than_a_set_stays_a_model(adopt, make_source, rest, rows):
    script = f"{LINKED} CREATE TABLE link (post_id REFERENCES post, tag_id REFERENCES tag{rest})"
    made = adopt(make_source(script, ("INSERT INTO link (post_id, tag_id) VALUES (?, ?)", rows)))
    assert [(one.post.old_id, one.tag and one.tag.old_id) for one in made.all("Link")] == rows


DANGLING = """CREATE TABLE artist (id INTEGER PRIMARY KEY);
    CREATE TABLE album (code TEXT PRIMARY KEY, artist_id INT NOT NULL REFERENCES artist);
    CREATE TABLE track (n INTEGER PRIMARY KEY, album REFERENCES album, after REFERENCES track);
    CREATE TABLE review (album REFERENCES album ON DELETE SET NULL);
    CREATE TABLE picks (artist_id REFERENCES artist, track_id REFERENCES track);
    INSERT INTO artist VALUES (1); INSERT INTO album VALUES ('ok', 1), ('lost', 99);
    INSERT INTO track VALUES (1, 'lost', NULL), (2, 'ok', 1), (3, 'ok', 2), (4, 'ok', NULL);
    INSERT INTO review VALUES ('lost'), ('ok'); INSERT INTO picks VALUES (1, 3), (1, 4), (1, 77);"""


def test_dangling_rows_stop_the_adoption_and_are_listed(make_source, tmp_path):
    source = make_source(DANGLING)
    command = ["adopt", source, tmp_path / "app.db", "--models", tmp_path / "models.py"]
    result = invoke(*command)
    assert result.exit_code == 1 and "--dangling" in result.stderr
    assert "album (artist_id) refers to no row of artist in 1 row" in result.stdout
    assert "code='lost' -> 99" in result.stdout and "rowid=3 -> 77" in result.stdout
    listed = json.loads(invoke(*command, "--json").stdout)["dangling"]
    assert listed[0]["rows"] == [{"key": {"code": "lost"}, "value": [99]}]
    assert list(tmp_path.iterdir()) == [source]
    assert "left out" in run(*command, "--dangling", "drop")


def test_dangling_rows_can_be_kept_without_the_reference(adopt):
    made = adopt(DANGLING, "--dangling", "null")
    assert [(bool(a.artist), a.old_artist_id) for a in made.all("Album")] == [
        (True, 1),
        (False, 99),
    ]
    assert made.values("Picks", "old_track_id") == [3, 4, 77]
    assert [one["table"] for one in made.report["dangling"]] == ["album", "picks"]


def test_dangling_rows_can_be_dropped_with_all_that_needs_them(adopt):
    made = adopt(DANGLING, "--dangling", "drop")
    assert (made.values("Album", "code"), made.values("Track", "n")) == (["ok"], [4])
    assert "artist: Ref[Artist]\n" in made.code
    assert made.values("Artist", "tracks") == [set(made.all("Track"))]
    reviews = [(bool(one.album), one.old_album) for one in made.all("Review")]
    assert reviews == [(False, "lost"), (True, "ok")]
    assert {
        (one["table"], *row["key"].values(), one["action"])
        for one in made.report["dangling"]
        for row in one["rows"]
    } == {
        ("album", "lost", "drop"),
        *(("track", n, "drop") for n in (1, 2, 3)),
        *(("picks", n, "drop") for n in (1, 3)),
        ("review", 1, "null"),
    }
