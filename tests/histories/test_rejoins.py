"""A rejoin replays only what the group never had, and lists what it cannot tell."""

import pytest

from refobjects.store import log
from tests.helpers import add, assert_agree, edit, remove, settle
from tests.migrations.project import values

NOTE = "class Note(Base):\n    body: Mapped[str]\n"


def forget_all_runs_but_the_last(replica):
    with replica._database.write() as writer:
        last = log.runs(writer.store, writer.store.group.me)[-1]
        writer.store.db.execute("DELETE FROM _ro_run WHERE start < ?", (last.start,))


@pytest.mark.parametrize("forgotten", [False, True], ids=["runs kept", "as release 1 forgets them"])
def test_f28_a_phone_that_wrote_nothing_changes_nothing_however_late(cast, forgotten):
    m, laptop, phone, tablet = cast(NOTE, "laptop", "phone", "tablet")
    document, counter = add(laptop, m.Note(body="v0")), add(laptop, m.Note(body="0"))
    settle(laptop, phone, tablet)
    edit(laptop, m.Note, document, body="old draft")
    secret = add(laptop, m.Note(body="deleted long ago"))
    laptop.sync(phone)
    laptop.evict("phone")
    edit(laptop, m.Note, document, body="final")
    remove(laptop, m.Note, secret)
    with laptop.session() as session:
        row = session.get_one(m.Note, counter)
        for start in range(1001):
            laptop._database.context.has_written = False  # As when the app is started again.
            row.body = f"start {start}"
            session.commit()
    settle(laptop, tablet)
    with laptop._database.write() as writer:
        runs = log.runs(writer.store, writer.store.group.me)
        assert len(runs) > 1000
        if forgotten:
            writer.store.db.execute("DELETE FROM _ro_run WHERE start < ?", (runs[-1000].start,))

    report = phone.rejoin(laptop)
    settle(laptop, phone, tablet)
    assert_agree(laptop, phone, tablet)
    assert values(laptop, "SELECT body FROM note") == ["final", "start 1000"]
    assert (report.created, report.edited, report.deleted) == (0, 0, 0)
    listed = [body for body in ("old draft", "deleted long ago") if body in "".join(report.skipped)]
    assert len(listed) == len(report.skipped) == 2 * forgotten


def test_another_members_replay_is_not_replayed_if_the_group_has_the_work_itself(cast):
    m, laptop, phone, tablet = cast(NOTE, "laptop", "phone", "tablet")
    laptop.evict("tablet")
    id = add(laptop, m.Note(body="draft"))
    phone.sync(laptop)
    assert phone.rejoin(tablet).created == 1
    laptop.evict("phone")
    assert remove(laptop, m.Note, id).status == "done"
    assert tablet.rejoin(laptop).created == 0
    assert values(laptop, "SELECT body FROM note") == []


def test_nothing_comes_back_if_it_is_the_rejoiner_that_has_forgotten_the_runs(cast, project):
    m, laptop = cast(NOTE, "laptop")
    deleted, edited = add(laptop, m.Note(body="deleted")), add(laptop, m.Note(body="draft"))
    laptop.backup(project.root / "copy.db")
    copy = project.keep(type(laptop).open(project.root / "copy.db", m.Base))
    add(copy, m.Note(body="from the copy"))
    forget_all_runs_but_the_last(copy)
    laptop = project.reopen(laptop, m)
    remove(laptop, m.Note, deleted)
    edit(laptop, m.Note, edited, body="final")
    copy.rejoin(laptop)
    assert values(laptop, "SELECT body FROM note") == ["final", "from the copy"]


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.parametrize("work", ["deletion", "removal"])
def test_what_a_doubtful_entry_took_away_is_listed(cast, project, work, stable):
    m, laptop = cast(NOTE + "class Pile(Base):\n    notes: RefSet[Note]\n", "laptop")
    pile = add(laptop, m.Pile(notes={m.Note(body="piled")}))
    note = add(laptop, m.Note(body="loose"))
    phone = project.keep(laptop.clone(project.root / "phone.db"))
    if not stable:
        laptop.clone(project.root / "tablet.db").close()
    settle(laptop, phone)
    laptop.backup(project.root / "copy.db")
    with laptop.begin() as session:
        if work == "deletion":
            session.get_one(m.Note, note).delete()
        else:
            session.get_one(m.Pile, pile).notes.clear()
    laptop.sync(phone)
    restored = project.keep(type(laptop).open(project.root / "copy.db", m.Base))
    restored.evict("phone")
    for _ in range(3):
        add(restored, m.Pile())
    restored = project.reopen(restored, m)
    add(restored, m.Pile())
    forget_all_runs_but_the_last(restored)

    skipped = phone.rejoin(restored).skipped
    assert any(str(note if work == "deletion" else pile) in line for line in skipped)
    assert values(restored, "SELECT body FROM note") == ["loose", "piled"]
