"""F68: the app refills an index that another program could not keep up."""

from queue import SimpleQueue

import pytest
from sqlalchemy import text

from refobjects import Replica
from refobjects.store.derived import owed
from tests.files import execute
from tests.helpers import add, edit, remove
from tests.migrations.project import values
from tests.music import Artist, Base
from tests.search.indexes import EVERY_KIND, NOTE, RECIPE, assert_searchable

NEEDY = EVERY_KIND.replace("NEW.title", "fold(NEW.title)")


def on_connect(db):
    db.create_function("fold", 1, str.lower, deterministic=True)


@pytest.fixture
def needy(project):
    m = project.models(NOTE + NEEDY, history=False)
    a = project.keep(Replica.create(project.root / "a.db", m.Base, on_connect=on_connect))
    return m, a, add(a, m.Note(title="apple", body="birch"))


def assert_whole(replica):
    assert_searchable(replica)
    assert replica.status().warnings == []


def test_f68_a_clone_by_a_program_that_lacks_the_function_is_filled_by_the_app(project, needy):
    m, a, id = needy
    with Replica.open(a.path) as bare, bare.clone(project.root / "b.db") as b:
        assert "The index bare_search may lack rows" in str(b.status().warnings)
    with Replica.open(b.path, m.Base, on_connect=on_connect) as b:
        assert_whole(b)
        remove(b, m.Note, id)
        assert_whole(b)


def test_f68_so_is_what_it_syncs_under_an_open_session(project, needy):
    m, a, id = needy
    b = project.keep(a.clone(project.root / "b.db"))
    edit(b, m.Note, id, title="cedar")
    added = add(b, m.Note(title="dune", body="elm"))
    with a.begin() as session:
        note = session.get(m.Note, id)
        with Replica.open(a.path) as bare:
            bare.sync(b.path)
            assert "The index note_search may lack rows" in str(bare.status().warnings)
        with Replica.open(a.path, m.Base) as lacking:
            assert values(lacking, "SELECT title FROM note_search") == ["apple"]
        note.body = "fern"
    assert_whole(a)
    remove(a, m.Note, added)
    assert_whole(a)


def test_f68_a_watch_sees_a_refill(project, needy):
    m, a, _ = needy
    with Replica.open(a.path) as bare:
        bare.clone(project.root / "b.db").close()
    with Replica.open(project.root / "b.db", m.Base) as lacking:
        seen = SimpleQueue()
        lacking.watch(text("SELECT title FROM note_search"), seen.put)
        Replica.open(lacking.path, m.Base, on_connect=on_connect).close()
        assert [seen.get(timeout=20) for _ in range(2)] == [[], ["apple"]]


def test_f68_an_index_is_looked_at_once_and_not_for_each_transaction(project, cast, monkeypatch):
    m, a = cast(NOTE + RECIPE, "a")
    add(a, m.Note(title="apple", body="birch"))
    monkeypatch.setattr(owed, "settle", None)
    a = project.reopen(a, m)
    add(a, m.Note(title="cedar", body="birch"))
    monkeypatch.setattr(owed, "doubts", None)
    add(a, m.Note(title="dune", body="birch"))


def test_f68_what_the_app_has_written_itself_is_not_refilled_away(tmp_path):
    with Replica.create(tmp_path / "a.db", Base) as a:
        add(a, Artist(name="Joni"), Artist(name="Bob"), Artist(name="Neil"))
    execute(
        a,
        """CREATE VIRTUAL TABLE f USING fts5(name); CREATE TABLE queue (id);
        INSERT INTO f VALUES ('Joni'), ('my own');
        CREATE TRIGGER i AFTER INSERT ON artist WHEN NEW.name = 'Joni' BEGIN
            INSERT INTO f VALUES (NEW.name); INSERT INTO queue VALUES (NEW.id); END;
        CREATE TRIGGER d AFTER DELETE ON artist BEGIN DELETE FROM queue WHERE id = OLD.id; END""",
    )
    with Replica.open(a.path, Base) as a:
        assert values(a, "SELECT * FROM f") == ["Joni", "my own"]
        assert values(a, "SELECT * FROM queue") == []
