"""F56: a column that becomes a Ref keeps its links."""

import re
import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner

from refobjects import Replica, SchemaMismatch
from refobjects.cli import main
from tests.helpers import add, assert_agree, contents, edit, remove, settle, sync_until_told
from tests.migrations.project import values

LIBRARY = """
class Author(Base):
    old_id: Mapped[int | None] = mapped_column(unique=True)
    name: Mapped[str] = mapped_column(unique=True)

class Book(Base):
    __table_args__ = (sa.Index("shelf", "title", "author_id"),)
    title: Mapped[str]
    {}
""".format
NUMBERED = LIBRARY("author_id: Mapped[int | None] = mapped_column(index=True)")
LINKED = LIBRARY("author: Ref[Author | None]")
LINKS = "SELECT title, name FROM book LEFT JOIN author ON author.id = author_id"


@pytest.fixture
def library(project):
    v1 = project.release(NUMBERED)
    old, new = project.group(v1, "old", "new")
    ann, bo = v1.Author(old_id=1, name="Ann"), v1.Author(old_id=2, name="Bo")
    book = add(old, v1.Book(title="x", author_id=1), ann, bo)
    settle(old, new)
    return v1, project.release(LINKED), old, new, book, ann.id, bo.id


def test_f56_an_adopted_integer_becomes_a_ref(project, monkeypatch):
    monkeypatch.chdir(project.root)
    with closing(sqlite3.connect("old.db")) as db:
        db.executescript("""
            CREATE TABLE author (id INTEGER PRIMARY KEY, name TEXT);
            CREATE TABLE book (title TEXT, author_id INTEGER);
            INSERT INTO author VALUES (7, 'Ann'); INSERT INTO book VALUES ('x', 7), ('y', NULL);
        """)
    assert CliRunner().invoke(main, ["adopt", "old.db", "a.db", "--models", "m.py"]).exit_code == 0
    source = (project.root / "m.py").read_text("utf-8")
    source = source[source.index("class Author") :]
    project.release(source)
    v2 = project.release(source.replace("author_id: Mapped[int", "author: Ref[Author"))
    assert "link to the author with that id or old_id" in project.last_revision
    replica = project.upgrade(project.keep(Replica.open("a.db")), v2)
    assert values(replica, LINKS) == [("x", "Ann"), ("y", None)]


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("author_id: Mapped[uuid.UUID]", lambda author: author.id),
        ("author_id: Mapped[str]", lambda author: str(author.id).upper()),
        ("author_id: Mapped[str]", lambda author: author.name),
    ],
    ids=["id", "text of the id", "natural key"],
)
def test_f56_an_id_or_a_natural_key_becomes_a_required_ref(project, column, value):
    v1 = project.release(LIBRARY(column))
    (a,) = project.group(v1, "a")
    add(a, ann := v1.Author(name="Ann"), v1.Author(name="Bo"))
    add(a, v1.Book(title="x", author_id=value(ann)))
    a = project.upgrade(a, project.release(LIBRARY("author: Ref[Author]")))
    assert values(a, LINKS) == [("x", "Ann")]


@pytest.mark.parametrize("lost", [False, True])
def test_f56_what_an_old_device_writes_meanwhile_is_linked_too(project, library, lost):
    v1, v2, old, new, book, ann, _ = library
    cleared = add(old, v1.Book(title="cleared", author_id=2))
    settle(old, new)
    new = project.upgrade(new, v2)
    add(new, v2.Book(title="new", author_id=ann), v2.Book(title="none"))
    edit(old, v1.Book, book, author_id=2)
    edit(old, v1.Book, cleared, author_id=None)
    add(old, v1.Book(title="late", author_id=3), v1.Author(old_id=3, name="Cy"))
    sync_until_told(old, new, "r2")
    if lost:
        new.evict("old")
        new = project.upgrade(new, v2)
    else:
        old = project.upgrade(old, v2)
        settle(old, new)
        assert_agree(old, new)
    links = {"cleared": None, "late": "Cy", "new": "Ann", "none": None, "x": "Bo"}
    assert (dict(values(new, LINKS)), new.conflicts()) == (links, [])


@pytest.mark.parametrize("fault", ["none", "several"])
def test_f56_a_value_without_one_target_is_refused_or_dropped_aloud(
    project, library, caplog, fault
):
    v1, v2, old, new, *_ = library
    odd = add(old, v1.Book(title="odd", author_id=9))
    if fault == "several":
        add(old, v1.Author(old_id=9, name="Cy"))
        add(new, v1.Author(old_id=9, name="Di"))
        settle(old, new)
    rows = contents(old)
    with pytest.raises(SchemaMismatch, match=f"old_id, or several: 9 in book {odd.hex}.*otherwise"):
        old.upgrade(project.ini)
    assert contents(old) == rows
    path = project.revisions[-1]
    path.write_text(path.read_text().replace('key="old_id"', 'key="old_id", otherwise=None'))
    assert values(project.upgrade(old, v2), LINKS) == [("odd", None), ("x", "Ann")]
    assert "gets None for what matches no author's id or old_id, or several: 9" in caplog.text


@pytest.mark.parametrize("remedy", ["new app", "deletion"])
def test_a_late_value_that_no_longer_counts_stops_no_upgrade(project, library, remedy):
    v1, v2, old, new, book, _, bo = library
    new = project.upgrade(new, v2)
    edit(old, v1.Book, book, author_id=9)
    if remedy == "deletion":
        remove(old, v1.Book, book)
    else:
        edit(new, v2.Book, book, author_id=bo)
        old = project.reopen(old)
        old.sync(new)
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert values(old, LINKS) == [("x", "Bo")] * (remedy == "new app")


def test_a_link_to_what_is_being_deleted_is_reported_and_returns_with_it(project, library, caplog):
    v1, v2, old, new, _, ann, _ = library
    remove(old, v1.Author, ann)
    old, new = project.upgrade(old, v2), project.upgrade(new, v2)
    assert "only if the deletion of its author is cancelled: 1 in book" in caplog.text
    settle(old, new)
    assert_agree(old, new)
    assert values(old, LINKS) == [("x", "Ann")]


def test_a_stand_in_for_a_dropped_key_is_no_match(project):
    models = "class Author(Base):\n    {}\nclass Book(Base):\n    {}".format
    key = "old_id: Mapped[int] = mapped_column(unique=True)"
    v1 = project.release(models(key, "author_id: Mapped[int]"))
    old, new = project.group(v1, "old", "new")
    v2 = project.release(models("pass", "author: Ref[Author | None]"))
    add(new := project.upgrade(new, v2), v2.Author())
    add(old, v1.Book(author_id=0))
    (old := project.reopen(old)).sync(new)
    with pytest.raises(SchemaMismatch, match="0 in book"):
        old.upgrade(project.ini)


@pytest.mark.parametrize("reused_by", ["an edit", "a new author"])
@pytest.mark.parametrize("models", [LINKED, LIBRARY("author: Ref[Author]")], ids=["?", "required"])
def test_a_late_value_is_not_linked_by_a_key_that_was_reused_since(project, models, reused_by):
    v1 = project.release(NUMBERED)
    old, new = project.group(v1, "old", "new")
    ann, bo = v1.Author(old_id=1, name="Ann"), v1.Author(old_id=2, name="Bo")
    add(old, v1.Book(title="x", author_id=1), ann, bo)
    settle(old, new)
    new = project.upgrade(new, v2 := project.release(models))
    late = add(old, v1.Book(title="late", author_id=1))
    edit(new, v2.Author, ann.id, old_id=7)
    if reused_by == "an edit":
        edit(new, v2.Author, bo.id, old_id=1)
    else:
        add(new, v2.Author(old_id=1, name="Cy"))
    (old := project.reopen(old)).sync(new)
    with pytest.raises(SchemaMismatch, match=f"several: 1 in book {late.hex}\\. ") as refusal:
        old.upgrade(project.ini)
    assert ("otherwise=None" in str(refusal.value)) == (models == LINKED)
    remove(old := project.reopen(old, v1), v1.Book, late)
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert values(old, LINKS) == [("x", "Ann")]


def test_the_advice_for_a_column_of_another_name_works(project):
    v1 = project.release(LIBRARY("author_id: Mapped[int | None]\n    by_no: Mapped[int]"))
    (a,) = project.group(v1, "a")
    add(a, v1.Book(title="x", by_no=1), v1.Author(old_id=1, name="Ann"))
    project.release(models := LIBRARY("author_id: Mapped[int | None]\n    writer: Ref[Author]"))
    [advice] = re.findall(r"put (op.convert_to_ref.*?\)) in place", project.last_revision)
    project.revisions.pop().unlink()
    project.revise(advice.replace('key="old_id", ', ""))
    with pytest.raises(SchemaMismatch, match="as key='old_id'\\. Or"):
        a.upgrade(project.ini)
    project.revisions.pop().unlink()
    a = project.upgrade(a, project.release(models, advice))
    assert values(a, "SELECT name FROM book JOIN author ON author.id = writer_id") == ["Ann"]
