"""Edits that cancel a deletion, and duplicates that merge by themselves."""

from datetime import timedelta

import pytest
from sqlalchemy import select, update
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import DeclarationError, Model, Replica
from tests.helpers import add, column, edit, remove, settle
from tests.merging.models import Alias, Draft, Folder, Note, Tag
from tests.merging.steps import agree, get, shared

EDITS = {
    "plain": lambda session, draft: setattr(draft, "title", "new"),
    "merged": lambda session, draft: setattr(draft, "words", 5),
    "bulk": lambda session, draft: session.execute(update(Draft).values(title="new")),
    "set": lambda session, draft: draft.tags.clear(),
    "ref": lambda session, draft: setattr(draft, "folder", None),
}


@pytest.mark.parametrize("kind", EDITS)
def test_any_edit_cancels_a_concurrent_deletion_if_deletes_do_not_win(a, b, kind):
    [draft] = shared([a, b], Draft(folder=Folder(), tags={Tag(name="t")}))
    deletion = remove(a, Draft, draft)
    with b.begin() as session:
        EDITS[kind](session, session.get_one(Draft, draft))
    report = b.sync(a)
    agree(a, b)
    assert (report.cancelled, report.discarded, column(a, Draft.id)) == ([deletion], [], [draft])
    assert str(deletion.cancelled_by) == f"b edited draft {draft}"
    assert remove(a, Draft, draft) and not a.sync(b).cancelled


def test_the_editor_alone_is_told_what_a_deletion_took(a, b, c):
    plain, summed, pointed, seen, both = notes = shared([a, b, c], *(Note() for _ in range(5)))
    edit(b, Note, seen, title="the deleter has this")
    settle(a, b, c)
    for note in notes:
        with a.begin() as session:
            session.get_one(Note, note).delete(trash=False)
    edit(b, Note, plain, title="x")
    edit(b, Note, summed, views=1)
    edit(b, Note, pointed, folder=Folder())
    edit(b, Note, both, title="x")
    remove(b, Note, both)
    assert b.sync(a).discarded == [("note", one) for one in (plain, summed, pointed)]
    assert c.sync(b).discarded == b.sync(a).discarded == []


def test_duplicates_become_the_first_object_with_every_referrer(a, b, c):
    tags = []
    for replica in (a, b, c):
        tag = Tag(name="inbox", colour=replica.name)
        add(replica, Note(tag=tag, tags={tag}), Alias(tag=tag, name="in"))
        tags.append(tag.id)
    # Each merges by itself, at the same time as the others.
    sent = {r: [o.changes(since=r.summary()) for o in (a, b, c) if o is not r] for r in (a, b, c)}
    for replica, messages in sent.items():
        assert [replica.apply(data).conflicts for data in messages[::-1]] == [[], []]
    settle(a, b, c)
    agree(a, b, c)
    assert (column(c, Tag.colour), column(c, Note.tag_id)) == (["a"], [tags[0]] * 3)
    assert column(c, Alias.tag_id) == [tags[0]]
    assert (a.conflicts(), a.trash(), a.status().parked, a.sync(b).sent) == ([], [], 0, 0)


def test_a_hub_merges_duplicates_and_a_restore_leaves_none(a, b, tmp_path, opened):
    a.clone(tmp_path / "hub.db").close()
    hub = opened(Replica.open(tmp_path / "hub.db"))
    first, second = add(a, Tag(name="x")), add(b, Tag(name="x"))
    note = add(b, Note(tag_id=second))
    trashed = remove(b, Note, note)
    a.sync(hub)
    assert b.sync(hub).conflicts == []
    agree(a, hub, b)
    trashed.restore()
    assert (column(b, Tag.id), get(b, Note, note, "tag_id")) == ([first], first)
    agree(a, hub, b)


def test_half_of_a_pure_causal_swap_is_no_duplicate(a, b):
    shared([a, b], Tag(name="x"), Tag(name="y"))
    with a.begin("causal") as session:
        one, other = session.scalars(select(Tag)).all()
        one.name, other.name = other.name, one.name
    assert b.apply(a.changes(since=b.summary(), limit=1)).received == 1
    assert column(b, Tag.name) == ["x", "y"]


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"trash": 30}, "Give a timedelta"),
        ({"trash": timedelta(0)}, "above zero"),
        ({"delete_wins": "no"}, "True or False"),
        ({"merge_duplicates": True}, "no unique column"),
        ({"trash": timedelta(1), "lifetime": "root"}, "never deleted"),
        ({"delete_wins": False, "lifetime": "referenced"}, "only by its references"),
    ],
)
def test_a_wrong_option_fails_at_import(options, remedy):
    class Base(Model, trash=timedelta(1), delete_wins=False, merge_duplicates=True):
        pass

    class Inheriting(Base, lifetime="referenced"):
        kind: Mapped[str] = mapped_column()

    with pytest.raises(DeclarationError, match=remedy):

        class Wrong(Base, **options):
            pass


def test_an_option_in_the_body_of_a_class_gets_a_warning():
    with pytest.warns(UserWarning, match=r"write `class Base\(..., trash="):

        class Base(Model):
            trash = timedelta(30)


@pytest.mark.parametrize("deleted", [Draft, Folder])
def test_a_deletion_that_has_seen_only_the_start_of_a_pure_causal_write_is_cancelled(a, b, deleted):
    folder = Folder()
    draft, note = shared([a, b], Draft(), Note(folder=folder))
    with a.begin("causal") as session:
        if deleted is Draft:
            session.get_one(Draft, draft).title = "new"
        else:
            session.get_one(Note, note).folder = None
    b.apply(a.changes(since=b.summary(), limit=1))
    has_seen = column(b, Draft.title) == ["new"]
    remove(b, deleted, draft if deleted is Draft else folder.id)
    agree(a, b)
    assert (column(a, Note.id), column(a, Draft.id)) == ([note], [] if has_seen else [draft])
