"""`refobjects export`."""

import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import Computed, String
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Replica
from refobjects.cli.exporting import copying
from tests.cli.running import data, failure, invoke, run
from tests.files import execute, leftovers, raw_bytes
from tests.helpers import add, edit, query, remove
from tests.migrations.conftest import project
from tests.music import Album, Artist

__all__ = ["project"]

LOCAL = """
    CREATE TABLE login (n INTEGER PRIMARY KEY AUTOINCREMENT, password);
    INSERT INTO login (password) VALUES ('hunter2'), ('forgotten');
    DELETE FROM login WHERE n = 2;
    CREATE VIRTUAL TABLE diary USING fts5(line);
    INSERT INTO diary VALUES ('hunter2'), ('forgotten');
    DELETE FROM diary WHERE rowid = 2;
    CREATE VIEW outer_view AS SELECT * FROM names;
    CREATE VIEW names AS SELECT name FROM artist;
    CREATE VIEW leak AS SELECT * FROM _ro_local;
    CREATE VIRTUAL TABLE search USING fts5(name, content='');
    CREATE TRIGGER listed AFTER INSERT ON artist BEGIN
        INSERT INTO search (rowid, name) VALUES (NEW.rowid, NEW.name); END;
"""
FOUND = "SELECT artist.name FROM search(?) JOIN artist ON artist.rowid = search.rowid"


def rows(path, statement, *values):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(statement, values).fetchall()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out #1?.db"


@pytest.mark.parametrize("local", [False, True])
def test_it_has_the_visible_rows_and_no_byte_of_anything_else(group, out, local):
    a, _ = group("a", "b")
    execute(a, LOCAL)
    remove(a, Artist, add(a, Artist(name="hiddenname")))
    edit(a, Artist, joni := add(a, Artist(name="formername")), name="Joni")
    add(a, Album(title="Blue", artist_id=joni))
    token = a.invite()
    secrets = [value for (value,) in query(a, "SELECT value FROM _ro_local WHERE key = 'secret'")]
    secrets += [key.encode() for (key,) in query(a, "SELECT key FROM _ro_local")]
    gone = [*secrets, b"hiddenname", b"formername", b"forgotten", b"_ro_", b"alembic_version"]
    assert [value for value in gone if value not in raw_bytes(a)] == []

    result = invoke("export", a, out, *["--local"] * local)
    assert "The view leak is left out" in result.stderr
    assert ("Left empty, as this device's own: login, diary." in result.stdout) != local
    content = out.read_bytes()
    assert [value for value in [*gone, token.encode()] if value in content] == []
    assert (b"hunter2" in content) == local
    assert rows(out, "SELECT * FROM diary('hunter2')") == [("hunter2",)] * local
    assert rows(out, "SELECT * FROM outer_view") == rows(out, FOUND, "joni") == [("Joni",)]
    assert rows(out, "SELECT * FROM album") == query(a, "SELECT * FROM album")
    for pragma, wanted in [
        *(("application_id", [(0,)]), ("user_version", [(0,)]), ("journal_mode", [("delete",)])),
        *(("foreign_key_check", []), ("integrity_check", [("ok",)])),
    ]:
        assert rows(out, f"PRAGMA {pragma}") == wanted

    execute(out, "INSERT INTO artist (id, name) VALUES ('1', 'Nina'); DELETE FROM album")
    execute(out, "INSERT INTO login (password) VALUES ('new')")
    assert rows(out, FOUND, "nina") == [("Nina",)]
    assert rows(out, "SELECT max(n) FROM login") == [(3 if local else 1,)]
    assert "is not a refobjects replica" in failure("export", out, out.with_name("again.db"))


def test_it_is_one_moment_of_a_replica_that_is_in_use(group, out, monkeypatch):
    (a,) = group("a")
    add(a, Album(title="Blue", artist=Artist(name="Joni")))
    copy_rows = copying._Export._copy_rows

    def write_first(*given):
        add(a, Album(title="Later", artist=Artist(name="Later")))
        return copy_rows(*given)

    monkeypatch.setattr(copying._Export, "_copy_rows", write_first)
    tables = data("export", a, out)["tables"]
    assert (tables["artist"], tables["album"]) == (1, 1)
    assert b"Later" not in out.read_bytes()


def test_what_needs_the_apps_own_functions_gives_way_and_the_values_stay(group, out):
    (a,) = group("a")
    add(a, Artist(name="Joni"))
    with closing(sqlite3.connect(a.path)) as db:
        db.create_collation("swedish", lambda x, y: (x < y) - (x > y))
        db.create_function("slug", 1, str.lower, deterministic=True)
        db.executescript(
            """CREATE TABLE "a ""town" (
                name TEXT COLLATE swedish PRIMARY KEY CHECK (slug(name) != ''),
                kept TEXT AS (slug(name)) STORED,
                lost TEXT AS (slug(name)),
                lost_too AS (length(lost)),
                size AS (length(name)) CHECK (size > 1),
                raw DEFAULT (slug('X'))
            ) WITHOUT ROWID;
            INSERT INTO "a ""town" VALUES ('Lund', CAST(x'ff00fe' AS TEXT)), ('Ystad', 1.5);
            CREATE INDEX sorted ON artist (name COLLATE "swedish");
            CREATE INDEX slugs ON artist (slug(name));
            CREATE VIEW slugged AS SELECT slug(name) FROM artist;
            CREATE VIEW of_that AS SELECT * FROM slugged;
            CREATE VIRTUAL TABLE search USING fts5(name);
            CREATE TRIGGER listed AFTER INSERT ON artist BEGIN
                INSERT INTO search VALUES (slug(NEW.name)); END;
            PRAGMA writable_schema = ON;
            INSERT INTO sqlite_master VALUES
                ('table', 'near', 'near', 0, 'CREATE VIRTUAL TABLE near USING vec0(v)');"""
        )
    told = "\n".join(data("export", a, out, "--local")["warnings"])
    for name in [
        "swedish",
        ".kept",
        ".lost_too",
        ".raw",
        "slugs",
        "slugged",
        "of_that",
        "listed",
        "search",
        "near",
    ]:
        assert name in told
    assert rows(out, 'SELECT name, kept, size, hex(raw) FROM "a ""town"') == [
        ("Lund", "lund", 4, "FF00FE"),
        ("Ystad", "ystad", 5, "312E35"),
    ]
    execute(out, """INSERT INTO "a ""town" (name) VALUES ('Visby'); VACUUM; REINDEX""")
    execute(out, "INSERT INTO artist (id, name) VALUES ('1', 'Nina')")
    assert rows(out, "PRAGMA integrity_check") == [("ok",)]


def test_it_overwrites_no_file_and_none_that_sqlite_would_take_for_a_journal(group, tmp_path):
    (a,) = group("a")
    a.backup(travel := tmp_path / "travel-journal")
    (link := tmp_path / "link.db").symlink_to(tmp_path / "nowhere")
    before = raw_bytes(a), travel.read_bytes()
    for taken in (a.path, travel, link):
        assert "already exists" in failure("export", a, taken)
    assert "for the journal of" in failure("export", a, f"{a.path}-journal")
    assert "for the journal of" in failure("export", travel, tmp_path / "travel")
    assert "Check that its folder exists" in failure("export", a, tmp_path / "no" / "out.db")
    assert (raw_bytes(a), travel.read_bytes()) == before


def test_a_failure_halfway_leaves_nothing(group, out, tmp_path, monkeypatch):
    (a,) = group("a")
    add(a, Artist(name="x" * 100_000))
    copy_rows = copying._Export._copy_rows

    def on_a_full_disk(self, schema, *table):
        self._store.db.execute(f"PRAGMA {schema}.max_page_count = 1")
        return copy_rows(self, schema, *table)

    with monkeypatch.context() as patch:
        patch.setattr(copying._Export, "_copy_rows", on_a_full_disk)
        assert f"{out} cannot grow" in failure("export", a, out)
    assert (out.exists(), leftovers(tmp_path)) == (False, [])
    assert "1 row in" in run("export", a, out)


def test_damage_is_blamed_on_the_replica(group, out, tmp_path):
    (a,) = group("a")
    a.backup(damaged := tmp_path / "damaged.db")
    [(page,)] = rows(damaged, "SELECT rootpage FROM sqlite_master WHERE name = 'artist'")
    [(size,)] = rows(damaged, "PRAGMA page_size")
    with damaged.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    assert "damaged.db is damaged" in failure("export", damaged, out)
    assert not out.exists()


def test_tables_that_outgrow_sqlites_cache_are_exported(group, out):
    (a,) = group("a")
    add(a, Album(title="t" * 3_000_000, artist=Artist(name="n" * 3_000_000)))
    run("export", a, out)
    sizes = "SELECT length(title), length(name) FROM album, artist"
    assert rows(out, sizes) == [(3_000_000, 3_000_000)]


def test_a_column_that_a_hub_could_not_compute_is_not_passed_off_as_null(out, tmp_path):
    class Base(Model):
        pass

    class Town(Base):
        name: Mapped[str] = mapped_column(String(collation="backwards"), index=True)
        slug: Mapped[str | None] = mapped_column(Computed("slug(name)", persisted=True))

    def on_connect(db):
        db.create_function("slug", 1, str.lower, deterministic=True)
        db.create_collation("backwards", lambda x, y: (x < y) - (x > y))

    with Replica.create(tmp_path / "a.db", Base, on_connect=on_connect) as a:
        a.clone(tmp_path / "hub.db").close()
        add(a, Town(name="Lund"), Town(name="Ystad"))
        run("sync", tmp_path / "hub.db", a)
        run("export", a, whole := tmp_path / "whole.db")
    assert rows(whole, "SELECT slug FROM town ORDER BY name") == [("lund",), ("ystad",)]
    assert "town.slug is left out" in invoke("export", tmp_path / "hub.db", out).stderr
    indexed = "SELECT name FROM town INDEXED BY ix_town_name WHERE name > 'M'"
    assert rows(out, indexed) == [("Ystad",)]


@pytest.mark.parametrize("new", ["    born: Mapped[int | None]\n", "class Song(Base):\n    pass\n"])
def test_it_warns_of_what_a_newer_app_wrote(project, out, new):
    source = "class Artist(Base):\n    name: Mapped[str]\n"
    a, b = project.group(project.release(source), "a", "b")
    v2 = project.release(source + new)
    a = project.upgrade(a, v2)
    add(a, v2.Song() if "Song" in new else v2.Artist(name="Joni", born=1943))
    a.sync(b)
    assert "cannot show yet" in data("export", b, out)["warnings"][0]
    assert data("export", a, out.with_name("new.db"))["warnings"] == []
