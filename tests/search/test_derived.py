"""F68: which local tables a new replica gets filled, and that it gets no private row."""

import pytest

from refobjects import Replica
from refobjects.store.derived import filling
from tests.files import execute, raw_bytes
from tests.helpers import add, edit, remove
from tests.migrations.project import values
from tests.music import Album, Artist
from tests.search.indexes import EVERY_KIND, NOTE, RECIPE, assert_searchable

ON_INSERT = "CREATE TRIGGER t AFTER INSERT ON artist BEGIN {}; END;".format
LISTED = "INSERT INTO f (rowid, name) VALUES (NEW.rowid, NEW.name)"
FOUND = (
    "SELECT artist.name FROM f JOIN artist ON artist.rowid = f.rowid WHERE f MATCH 'joni OR bob'"
)


@pytest.fixture
def cloned(group, tmp_path):
    """The clone of a replica that got a script, and then artists. One of them is hidden."""
    made = []

    def clone(script, afterwards=""):
        a, _ = group("a", "b")
        execute(a, script)
        remove(a, Artist, add(a, Artist(name="Bob hidden")))
        add(a, Album(title="Blue", artist=Artist(name="Joni")), Artist(name="Bob"))
        execute(a, afterwards)
        made.append(a.clone(tmp_path / "c.db"))
        return made[0]

    yield clone
    made[0].close()


@pytest.mark.parametrize(
    "script",
    [
        "CREATE VIRTUAL TABLE f USING fts5(name);" + ON_INSERT(LISTED.replace("INSERT", "REPLACE")),
        "CREATE VIRTUAL TABLE f USING fts5(name, content='');" + ON_INSERT(LISTED),
        'CREATE VIRTUAL TABLE "F" USING FTS4(name, content="");'
        + ON_INSERT(LISTED.replace("(rowid", "(docid")),
        """CREATE VIRTUAL TABLE f USING fts5(name);
        CREATE TRIGGER "insert; when" AFTER INSERT ON [Artist] FOR EACH ROW
        WHEN (NEW.name != 'begin')
        BEGIN -- first; of all
            SELECT CASE WHEN 0 THEN 'end;' END;
            INSERT OR REPLACE INTO 'f' (rowid, name) VALUES (new._rowid_, "new".[name] || ' ; ');
        END""",
        """CREATE TABLE texts (n INTEGER PRIMARY KEY, name);
        CREATE VIRTUAL TABLE f USING fts5(name, content='');
        CREATE TRIGGER u AFTER INSERT ON texts BEGIN INSERT INTO f (rowid, name)
            VALUES (NEW.n, NEW.name); END;
        CREATE TRIGGER d AFTER DELETE ON artist BEGIN DELETE FROM texts WHERE n = OLD.rowid; END;"""
        + ON_INSERT("INSERT INTO texts VALUES (NEW.rowid, NEW.name)"),
    ],
    ids=["standalone", "contentless", "fts4", "oddly spelled", "through a table"],
)
def test_f68_an_index_that_triggers_fill_is_right_in_a_clone(cloned, script):
    assert values(cloned(script), FOUND) == ["Bob", "Joni"]


def test_what_is_derived_is_made_anew_and_what_is_private_stays_behind(cloned):
    c = cloned(
        """CREATE VIRTUAL TABLE f USING fts5(name);
        INSERT INTO f (f, rank) VALUES ('rank', 'bm25(2.0)');
        CREATE TABLE log (line);
        CREATE TABLE counts (id PRIMARY KEY, albums, remark);
        CREATE TABLE bookmarks (id);
        CREATE TRIGGER more AFTER INSERT ON album BEGIN
            UPDATE counts SET albums = albums + 1 WHERE id = NEW.artist_id; END;
        CREATE TRIGGER d AFTER DELETE ON artist BEGIN
            INSERT INTO log VALUES (OLD.name);
            DELETE FROM counts WHERE id = OLD.id;
            DELETE FROM bookmarks WHERE id = OLD.id; END;
        CREATE TRIGGER t AFTER INSERT ON artist BEGIN
            INSERT INTO log VALUES (NEW.name);
            INSERT INTO f VALUES (NEW.name);
            INSERT INTO counts VALUES (NEW.id, 0, NULL); END""",
        """INSERT INTO f VALUES ('confidential'); INSERT INTO log VALUES ('confidential');
        UPDATE counts SET remark = 'confidential'; INSERT INTO bookmarks SELECT id FROM artist""",
    )
    assert values(c, "SELECT * FROM f") == ["Bob", "Joni"]
    assert values(c, "SELECT v FROM f_config WHERE k = 'rank'") == ["bm25(2.0)"]
    counted = "SELECT name, albums FROM counts JOIN artist USING (id)"
    assert values(c, counted) == [("Bob", 0), ("Joni", 1)]
    assert values(c, "SELECT * FROM log UNION ALL SELECT * FROM bookmarks") == []
    assert b"confidential" not in raw_bytes(c)


def test_a_trigger_that_fails_on_a_row_is_left_out_for_it(cloned, caplog):
    fails = "CASE NEW.name WHEN 'Bob' THEN json(NEW.name) ELSE NEW.name END"
    index = "CREATE VIRTUAL TABLE f USING fts5(name);"
    c = cloned("", index + ON_INSERT(f"INSERT INTO f (rowid, name) VALUES (NEW.rowid, {fails})"))
    assert values(c, FOUND) == ["Joni"]
    assert "The table 'f' lacks rows: what fills it failed ('malformed JSON')" in caplog.text


def test_a_joiner_fills_what_its_sponsor_has_left_empty(project, cast, monkeypatch):
    """As one on release 1 does."""
    m, a = cast(NOTE + EVERY_KIND, "a")
    add(a, m.Note(title="apple", body="birch"))
    refill, calls = filling.refill, []
    monkeypatch.setattr(filling, "refill", lambda *given: calls.append(calls and refill(*given)))
    assert_searchable(project.join(a, "b", m))
    assert len(calls) > 1


def test_an_index_survives_a_value_that_is_respelled_as_it_is_inserted(cast):
    made = "    made: Mapped[datetime.datetime] = mapped_column(server_default=sa.func.now())\n"
    every_update = EVERY_KIND.replace(" OF title, body", "")
    m, a, b = cast(NOTE.rstrip() + "\n" + made + every_update, "a", "b")
    edit(a, m.Note, add(a, m.Note(title="apple", body="birch")), body="cedar")
    a.sync(b)
    assert_searchable(a, b)


def test_an_index_that_needs_the_apps_function_is_right_beyond_a_hub_that_lacks_it(project):
    def on_connect(db):
        db.create_function("fold", 1, str.lower, deterministic=True)

    m = project.models(NOTE + RECIPE.replace("NEW.title", "fold(NEW.title)"), history=False)
    a = project.keep(Replica.create(project.root / "a.db", m.Base, on_connect=on_connect))
    add(a, m.Note(title="apple", body="birch"))
    hub, path = project.reopen(a.clone(project.root / "hub.db")), project.root / "b.db"
    b = project.keep(
        Replica.join(hub.path, path, m.Base, token=hub.invite(), on_connect=on_connect)
    )
    assert_searchable(hub, b, indexes=["note_search"])
