"""What the commands say of cycles, kept edits, duplicates and merged fields."""

import sqlite3
from contextlib import closing

import pytest

from tests.cli.running import data, invoke, run
from tests.files import raw_bytes
from tests.helpers import add, edit, remove, settle
from tests.merging.models import Alias, Base, Draft, Folder, Note, Tag
from tests.merging.steps import shared


@pytest.fixture
def pair(group):
    return group("laptop", "phone", base=Base)


def test_a_reference_that_a_cycle_hides_is_listed_explained_and_drawn(pair):
    laptop, phone = pair
    x, y = shared(pair, Folder(name="x"), Folder(name="y"))
    edit(laptop, Folder, x, parent_id=y)
    phone._database.context.now = lambda: laptop._database.context.now() + 5
    edit(phone, Folder, y, parent_id=x)
    settle(*pair)
    assert f'parent of folder "y" {y} shows None' in (text := run("conflicts", laptop))
    assert f'\n  folder "x" {x}\n' in text
    assert [one["kind"] for one in data("conflicts", laptop)] == ["cycle"]
    assert f'folder "x" {x} would close a cycle' in run("why", laptop, y)
    assert f'parent of folder "y" {y} (hidden by a cycle)' in run("why", laptop, x)
    assert data("why", laptop, x)["cycles"] == []
    edges = {edge["source"]: edge["cycle"] for edge in data("graph", laptop, x)["edges"]}
    assert edges == {str(x): False, str(y): True}
    assert 'n1 -.->|"parent (cycle)"| n0' in run("graph", laptop, x)
    assert '"parent (cycle)", style=dashed' in run("graph", laptop, x, "--format", "dot")


def test_sync_names_the_edits_that_a_deletion_took_and_why_those_that_cancelled_one(pair):
    laptop, phone = pair
    first, second, draft = shared(pair, Note(), Note(), Draft(title="d"))

    def race(model, id):
        remove(laptop, model, id)
        edit(phone, model, id, title="edited")

    race(Note, first)
    assert f"note {first} was edited here, and deleted elsewhere" in run("sync", phone, laptop)
    race(Note, second)
    race(Draft, draft)
    assert data("sync", phone, laptop)["discarded"] == [{"table": "note", "id": str(second)}]
    assert f'Meanwhile phone edited draft "edited" {draft}.' in run("why", laptop, draft)


def test_why_names_what_a_duplicate_waits_for(group):
    laptop, phone, tablet = group("laptop", "phone", "tablet", base=Base)
    kept, other = add(tablet, Tag(name="x")), add(phone, Tag(name="x"))
    with phone.begin("causal") as session:
        session.add(alias := Alias(tag_id=other, name="half"))
    for _ in ("the tag", "the alias", "its inref"):
        assert laptop.apply(phone.changes(since=laptop.summary(), limit=1)).received == 1
    laptop.sync(tablet)
    text = run("why", laptop, other)
    assert f'to be merged into tag "x" {kept}' in text
    assert f'That waits for tag of alias "half" {alias.id}' in text
    settle(laptop, phone)
    assert data("why", laptop, kept)["duplicates"] == []


def test_an_export_has_merged_columns_plain_and_nothing_of_format_2(pair, tmp_path):
    laptop, tag = pair[0], Tag(name="t")
    note, gone, _ = shared(pair, Note(body="one erased", tag=tag), Note(body="trashed"), tag)
    edit(laptop, Note, note, body="one two", views=2, settings={"a": 1})
    remove(laptop, Note, gone)
    remove(laptop, Tag, tag.id)
    result = invoke("export", laptop, out := tmp_path / "out.db")
    assert (result.exit_code, result.stderr) == (0, "")
    assert [word for word in (b"_ro_", b"erased", b"trashed") if word in raw_bytes(out)] == []
    with closing(sqlite3.connect(out)) as db:
        assert db.execute("PRAGMA user_version").fetchall() == [(0,)]
        rows = db.execute("UPDATE note SET views = views + 1 RETURNING body, views, settings")
        assert rows.fetchall() == [("one two", 3, '{"a": 1}')]
