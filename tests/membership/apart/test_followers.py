"""The other members of the old group follow, and nothing is doubled."""

import os
import random
from contextlib import suppress
from itertools import count
from uuid import UUID, uuid4

import pytest
from sqlalchemy import select

from refobjects import RefObjectsError
from tests.helpers import add, column, edit, remove, settle
from tests.merging.models import Draft, Folder, Note, Tag
from tests.merging.steps import agree, get, shared

SEEDS = int(os.environ.get("REFOBJECTS_MERGES", "30"))


def append(replica, id, word):
    with replica.begin() as session:
        note = session.get_one(Note, id)
        note.body += f" {word}"
        note.views += 1


def tags(replica, id):
    with replica.session() as session:
        return sorted(tag.name for tag in session.get_one(Note, id).tags)


def purge(replica, model, id):
    with replica.begin() as session:
        session.get_one(model, id).delete(trash=False)


@pytest.mark.parametrize("first_is_ahead", [False, True])
def test_a_followers_own_work_is_done_on_what_the_first_brought(install, first_is_ahead):
    home, (a, b) = install("home"), install("a", "b")
    red, blue, here, there = Tag(name="red"), Tag(name="blue"), Folder(), Folder()
    made = Note(body="start", tags={red, blue}, folder=here), Note(), Draft(), Note(id=uuid4())
    note, spam, draft, chosen, _ = shared([a, b], *made, there)
    append(a, note, "both")
    edit(a, Draft, draft, title="edited")
    a.sync(b)
    if first_is_ahead:
        append(a, note, "first")
    append(b, note, "follower")
    with b.begin() as session:
        session.get_one(Note, note).tags.remove(session.get_one(Tag, red.id))
        session.get_one(Note, note).folder_id = there.id
    for model, id in ((Note, spam), (Draft, draft), (Note, chosen)):
        remove(b, model, id)

    a.merge_into(home)
    report = b.merge_into(home)

    assert (report.created, report.deleted, report.recreated, report.skipped) == (0, 3, {}, [])
    agree(home, a, b)
    words = ["both", *["first"] * first_is_ahead, "follower", "start"]
    assert sorted(get(home, Note, note, "body").split()) == words
    assert (column(home, Note.views), column(home, Draft.id)) == ([len(words) - 1], [])
    assert (tags(home, note), column(home, Note.folder_id)) == (["blue"], [there.id])
    assert (home.conflicts(), len(home.trash())) == ([], 2)


def test_a_followers_deletion_spares_what_the_first_had_edited_meanwhile(install):
    home, (a, b) = install("home"), install("a", "b")
    [draft] = shared([a, b], Draft())
    edit(a, Draft, draft, title="kept")
    remove(b, Draft, draft)
    a.merge_into(home)
    [reason] = b.merge_into(home).skipped
    assert "'a' has edited it" in reason
    assert column(home, Draft.title) == ["kept"]


def test_a_follower_with_less_brings_nothing_back(install):
    home, (a, b) = install("home"), install("a", "b")
    red = Tag(name="red")
    note, early, late = shared([a, b], Note(body="one two", tags={red}), Note(), Note())
    append(b, note, "three")
    a.sync(b)
    edit(a, Note, note, body="one three", tags=set(), title="new")
    purge(a, Note, early)
    a.merge_into(home)
    purge(home, Note, late)
    settle(home, a)

    report = b.merge_into(home)

    assert (report.created, report.edited, report.deleted, report.skipped) == (0, 0, 0, [])
    agree(home, a, b)
    assert (column(b, Note.body), column(b, Note.views)) == (["one three"], [1])
    assert (tags(b, note), column(b, Note.title)) == ([], ["new"])


def test_a_duplicate_that_was_merged_meanwhile_merges_again(install):
    home, (a, b) = install("home"), install("a", "b")
    kept = add(home, Tag(id=UUID("fe" * 16), name="Inbox", colour="green"))
    [tag] = shared([a, b], Tag(id=UUID("fe" * 15 + "ff"), name="Inbox"))
    note = add(b, Note(tag_id=tag))
    a.merge_into(home)
    settle(home, a)
    b.merge_into(home)
    agree(home, a, b)
    assert (column(home, Tag.colour), get(home, Note, note, "tag_id")) == (["green"], kept)


@pytest.mark.parametrize("at_once", [False, True])
def test_two_followers_double_nothing_between_them(install, at_once):
    (home, spare), (a, b, c) = install("home", "spare"), install("a", "b", "c")
    old, folder = shared([a, b, c], Note(body="old"), Folder())
    edit(a, Folder, folder, name="needed")
    settle(a, b, c)
    a.merge_into(home)
    purge(home, Folder, folder)
    settle(home, spare, a)
    new = add(b, Note(body="new", tags={Tag(name="red")}))
    for id in (old, new):
        append(b, id, "both")
    b.sync(c)
    for one in (b, c):
        add(one, Note(folder_id=folder))
        for id in (old, new):
            append(one, id, one.name)

    copy = b.merge_into(home).recreated[folder]
    edit(home, Folder, copy, name="renamed")
    c.merge_into(spare if at_once else home)

    agree(home, spare, a, b, c)
    for id, word in ((old, "old"), (new, "new")):
        assert sorted(get(a, Note, id, "body").split()) == ["b", "both", "c", word]
    assert (column(a, Note.views), tags(a, new)) == ([0, 0, 3, 3], ["red"])
    assert (column(a, Folder.name), a.conflicts()) == (["renamed"], [])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(SEEDS))
def test_whoever_moves_when_each_word_and_each_count_arrives_once(install, seed):
    rng, labels = random.Random(seed), map("w{}".format, count())
    new, old = install("home", "spare"), install("a", "b", "c")
    words, deleted = {}, set()

    def work(replica):
        with suppress(RefObjectsError), replica.begin() as session:
            notes, kind = session.scalars(select(Note).order_by(Note.title)).all(), rng.randrange(6)
            word, name = next(labels), rng.choice("xyz")
            if not notes or kind == 0:
                session.add(Note(title=word, body=word))
                words[word] = [word]
            elif (note := rng.choice(notes)) and kind == 1:
                deleted.add(note.title)
                note.delete(trash=rng.random() < 0.5)
            elif kind == 2:
                note.tags.add(session.scalar(select(Tag).filter_by(name=name)) or Tag(name=name))
            else:
                note.body, note.views = f"{note.body} {word}", note.views + 1
                words[note.title].append(word)

    while old:
        for _ in range(10):
            side = rng.choice([old, old, new])
            if len(side) > 1 and rng.random() < 0.35:
                one, other = rng.sample(side, 2)
                one.sync(other)
            else:
                work(rng.choice(side))
        mover = old.pop(rng.randrange(len(old)))
        mover.merge_into(rng.choice(new))
        new.append(mover)

    settle(*new)
    agree(*new)
    with new[0].session() as session:
        notes = session.scalars(select(Note)).all()
    assert len({note.title for note in notes}) == len(notes)
    assert {note.title for note in notes} >= words.keys() - deleted
    for note in notes:
        found, typed = sorted(note.body.split()), sorted(words[note.title])
        assert len(set(found)) == len(found) == note.views + 1
        assert found == typed or note.title in deleted
    assert new[0].conflicts() == []
