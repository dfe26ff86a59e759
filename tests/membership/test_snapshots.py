"""What a clone gets from its sponsor, and what it must not."""

import sqlite3
from contextlib import closing

from sqlalchemy import text

from tests.files import execute, raw_bytes
from tests.helpers import add, assert_agree, column, edit, query, remove, settle
from tests.music import Album, Artist

UNMANAGED = """
    CREATE TABLE diary (id INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT);
    CREATE INDEX diary_line ON diary (line);
    CREATE TABLE bin (line TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TRIGGER recycle AFTER DELETE ON diary BEGIN INSERT INTO bin VALUES (old.line); END;
    CREATE TRIGGER for_ever BEFORE DELETE ON bin BEGIN SELECT RAISE(ABORT, 'no'); END;
    CREATE VIEW latest AS SELECT max(line) FROM diary;
    CREATE VIRTUAL TABLE words USING fts5 (line);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 500)
    INSERT INTO diary (line) SELECT 'confidential ' || i FROM n;
    INSERT INTO diary (line) VALUES (replace(hex(zeroblob(5000)), '00', 'confidential'));
    INSERT INTO words SELECT line FROM diary;
    DELETE FROM diary WHERE id % 2 = 0;
    ANALYZE;
"""
DEFINITIONS = "SELECT type, name, sql FROM sqlite_master WHERE name NOT GLOB 'sqlite_*' ORDER BY 2"


def test_no_secret_and_no_unmanaged_row_is_in_a_clones_bytes(group, tmp_path):
    (a,) = group("a")
    execute(a, UNMANAGED)
    a.invite()
    remove(a, Artist, add(a, Artist(name="purged long ago")))
    add(a, Artist(name="shared"))
    local = dict(query(a, "SELECT key, value FROM _ro_local"))
    private = [b"confidential", local.pop("secret"), *(key.encode() for key in local)]
    assert len(private) > 2
    assert all(value in raw_bytes(a) for value in private)
    with a.clone(tmp_path / "b.db") as b:
        content = raw_bytes(b)
        assert b"shared" in content
        assert [value for value in [*private, b"purged long ago"] if value in content] == []
        assert query(b, DEFINITIONS) == query(a, DEFINITIONS)
        execute(b, "INSERT INTO diary (line) VALUES ('x'); INSERT INTO words VALUES ('x')")
        assert query(b, "SELECT * FROM diary") == [(1, "x")]
        assert query(b, "SELECT * FROM words('x')") == [("x",)]
        assert_agree(a, b)
    assert query(a, "SELECT count(*) FROM diary") == [(251,)]


def test_a_clones_secret_never_reaches_its_sponsor(group):
    a, b = group("a", "b")
    [(secret,)] = query(b, "SELECT value FROM _ro_local WHERE key = 'secret'")
    assert secret not in raw_bytes(a)


def test_a_full_text_index_over_a_managed_table_works_in_a_clone(group, tmp_path):
    (a,) = group("a")
    execute(
        a,
        """CREATE VIRTUAL TABLE search USING fts5 (name, content = 'artist');
        CREATE TRIGGER listed AFTER INSERT ON artist BEGIN
            INSERT INTO search (rowid, name) VALUES (new.rowid, new.name); END;
        CREATE TRIGGER relisted AFTER UPDATE ON artist BEGIN
            INSERT INTO search (search, rowid, name) VALUES ('delete', old.rowid, old.name);
            INSERT INTO search (rowid, name) VALUES (new.rowid, new.name); END;""",
    )
    joni = add(a, Artist(name="Joni Mitchell"))
    with a.clone(tmp_path / "b.db") as b:
        assert query(b, "SELECT name FROM search('joni')") == [("Joni Mitchell",)]
        edit(a, Artist, joni, name="Roberta Anderson")
        a.sync(b)
        assert query(b, "SELECT name FROM search('joni OR roberta')") == [("Roberta Anderson",)]


def test_a_table_that_needs_the_users_own_extension_does_not_stop_a_clone(group, tmp_path):
    (a,) = group("a")
    with closing(sqlite3.connect(a.path)) as db:
        db.create_collation("swedish", lambda x, y: (x > y) - (x < y))
        db.executescript(
            "CREATE TABLE town (name TEXT COLLATE swedish); CREATE INDEX by_name ON town (name);"
            "INSERT INTO town VALUES ('Lund')"
        )
    add(a, Artist(name="Joni"))
    with a.clone(tmp_path / "b.db") as b:
        assert column(b, Artist.name) == ["Joni"]
        assert a.check() == b.check() == []


def test_a_clone_carries_conflicts_and_deletions_in_every_state(group, tmp_path):
    a, b, c = group("a", "b", "c")
    saved, x, y, doomed = (add(a, Artist(name=name)) for name in ("saved", "x", "y", "doomed"))
    album = add(a, Album(title="t", artist=Artist(name="z")))
    settle(a, b, c)
    cancelled = remove(a, Artist, saved)
    add(b, Album(title="saves it", artist_id=saved))
    edit(a, Album, album, artist_id=x)
    edit(b, Album, album, artist_id=y)
    pending = remove(a, Artist, doomed)
    a.sync(b)
    add(c, Album(title="late", artist_id=doomed))
    with a.clone(tmp_path / "d.db") as d:
        assert [(x.id, x.status) for x in d.deletions()] == [
            (cancelled.id, "cancelled"),
            (pending.id, "pending"),
        ]
        assert len(d.conflicts()) == 1
        assert_agree(a, d)
        assert d.sync(c).cancelled == [pending]
        assert "doomed" in column(d, Artist.name)
        assert_agree(c, d)


def test_a_reader_and_the_sponsors_foreign_keys_survive_a_clone(group, tmp_path):
    (a,) = group("a")
    add(a, Artist(name="Joni"))
    with a.session() as session:
        assert session.scalar(text("SELECT count(*) FROM artist")) == 1
        a.clone(tmp_path / "b.db").close()
        assert session.scalar(text("SELECT count(*) FROM artist")) == 1
    with a._database.borrow() as store:
        assert store.db.execute("PRAGMA foreign_keys").fetchall() == [(1,)]
        assert "snapshot" not in [row[1] for row in store.db.execute("PRAGMA database_list")]
