"""Merged texts and merging duplicates, among devices on different revisions."""

from uuid import uuid4

import pytest

from refobjects import SchemaMismatch
from refobjects.protocol import ids
from tests.helpers import add, assert_agree, column, edit, query, settle

TAG = """
class Tag(Base, merge_duplicates=True):
    name: Mapped[str] = mapped_column(unique=True)
"""
ROOM = """
class Room(Base, merge_duplicates=True):
    house: Mapped[str]
    number: Mapped[{}]
    __table_args__ = (sa.UniqueConstraint("house", "number"),)
"""
NOTE = """
class Note(Base):
    body: Mapped[str] = merged("text")
"""


@pytest.mark.parametrize("backfill", ['op.execute("UPDATE tag SET slug = lower(name)")', ""])
def test_stand_ins_are_no_duplicates(project, backfill):
    old = project.release(TAG)
    a, b = project.group(old, "a", "b")
    new = project.release(
        TAG + "    slug: Mapped[str] = mapped_column(unique=True)",
        'op.add_column("tag", sa.Column("slug", sa.String(), nullable=False))\n'
        f'op.create_unique_constraint(None, "tag", ["slug"])\n{backfill}',
    )
    a = project.restart(a, new)
    add(b, old.Tag(name="A"), old.Tag(name="B"))
    settle(a, b)
    assert column(a, new.Tag.name) == ["A", "B"]

    add(a, new.Tag(name="A2", slug="a"))
    b = project.restart(b, new)
    settle(a, b)
    assert column(a, new.Tag.name) == (["A", "B"] if backfill else ["A", "A2", "B"])


def test_a_half_converted_row_is_no_duplicate(project):
    old = project.release(ROOM.format("int"))
    a, b = project.group(old, "a", "b")
    moved = add(a, old.Room(house="south", number=1), old.Room(house="north", number=1))
    settle(a, b)
    new = project.release(ROOM.format("str"))
    a = project.restart(a, new)
    edit(b, old.Room, moved, house="north", number=2)
    with pytest.raises(SchemaMismatch):
        b.sync(a)
    b = project.restart(b, new)
    settle(a, b)
    assert query(a, "SELECT house, number FROM room ORDER BY 2") == [("north", "1"), ("north", "2")]


@pytest.mark.parametrize("hub_knows", [True, False])
def test_a_generated_id_that_another_device_chose_too(project, monkeypatch, hub_knows):
    """Its first edit leaves the text out, and the hub has the other's text in its place."""
    old = project.release(TAG + NOTE * hub_knows)
    a, hub, b = project.group(old, "a", "hub", "b")
    new = old if hub_knows else project.release(TAG + NOTE)
    a, b = project.restart(a, new), project.restart(b, new)
    note = add(a, new.Note(body="alpha"))
    edit(a, new.Note, note, body="alpha edited")
    monkeypatch.setattr(ids, "chosen", list)
    add(b, new.Note(id=note, body="beta"))
    b.sync(hub)
    a.sync(hub)
    settle(a, hub, b)
    hub = project.restart(hub, new)
    assert_agree(a, hub, b)
    assert sorted(column(hub, new.Note.body)[0].split()) == ["alpha", "beta", "edited"]


@pytest.mark.parametrize("again", [False, True])
def test_a_merge_of_groups_keeps_what_both_wrote_before_it_merged(project, again):
    plain = """
class Note(Base):
    body: Mapped[str]
    extra: Mapped[dict] = mapped_column(sa.JSON)
"""
    old, note = project.release(plain), uuid4()
    sides = [project.group(old, name)[0] for name in ("home", "desk")]
    for side in sides:
        add(side, old.Note(id=note, body="", extra={}))
        edit(side, old.Note, note, body=side.name, extra={side.name: 1})
    new = project.release(NOTE + '    extra: Mapped[dict] = merged("keys", sa.JSON)')
    home, desk = (project.restart(side, new) for side in sides)
    for side in (home, desk) * again:
        edit(side, new.Note, note, extra={side.name: 1, "later": 1})
    assert desk.merge_into(home).skipped == []
    assert sorted(column(home, new.Note.body)[0].split()) == ["desk", "home"]
    assert column(home, new.Note.extra)[0].keys() == {"desk", "home", *["later"] * again}
