"""A local deletion is seen by SQLAlchemy's events, and by its version counter."""

from uuid import UUID, uuid4

import pytest
from sqlalchemy import event, func, inspect, select, text, update
from sqlalchemy.orm import Mapped, mapped_column
from sqlalchemy.orm.exc import StaleDataError

from refobjects import Backrefs, Model, Ref, StillReferenced, backrefs, ref
from tests.helpers import add, column, edit, remove, settle


class Base(Model):
    pass


class Folder(Base):
    name: Mapped[str] = mapped_column(default="folder")
    binned: Mapped[bool] = mapped_column(default=False)
    count: Mapped[int] = mapped_column(default=0)
    notes: Backrefs["Note"] = backrefs("folder")


class Note(Base):
    name: Mapped[str] = mapped_column(default="note")
    binned: Mapped[bool] = mapped_column(default=False)
    version: Mapped[int] = mapped_column()
    folder: Ref[Folder | None] = ref(on_delete="cascade")
    see: Ref[Folder | None]
    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012


class Log(Base):
    text: Mapped[str]


@pytest.fixture
def replica(mirrored):
    return mirrored(base=Base)


@pytest.fixture
def listen():
    added = []

    def add_listener(*arguments):
        event.listen(*arguments)
        added.append(arguments)

    yield add_listener
    for arguments in added:
        event.remove(*arguments)


def binning(*models):
    def rescue(session, *_):
        for instance in session.deleted:
            if isinstance(instance, models):
                instance.binned = True
                session.add(instance)

    return rescue


def auditing(session, *_):
    session.add_all(Log(text=one.name) for one in session.deleted)


def test_f62_before_flush_can_keep_what_is_deleted(replica, listen):
    id = add(replica, Folder(notes=[Note()]))
    add(replica, Note(see_id=id))
    sessions = replica.sessionmaker()
    listen(sessions, "before_flush", binning(Folder, Note))
    with sessions.begin() as session:
        deletion = session.delete(folder := session.get(Folder, id))
        assert (deletion.status, deletion.waiting_for) == ("cancelled", [])
        assert inspect(folder).persistent
    assert (column(replica, Folder.binned), len(column(replica, Note.id))) == ([True], 2)
    assert (deletion.cancelled_by, deletion.values, replica.deletions()) == (None, {}, [])


def test_what_cascades_from_a_kept_object_is_kept_too(replica):
    id = add(replica, Folder(notes=[Note()]))
    with replica.begin() as session:
        event.listen(session, "before_flush", binning(Folder))
        session.add(other := Log(text="x"))
        session.delete_all([session.get(Folder, id), other])
    assert (column(replica, Note.folder_id), column(replica, Log.id)) == ([id], [])


def test_a_kept_object_refuses_the_deletion_of_its_parent(replica):
    id = add(replica, Folder(notes=[Note()]))
    with replica.begin() as session:
        event.listen(session, "before_flush", binning(Note))
        with pytest.raises(StillReferenced, match="is to stay") as refusal:
            session.get(Folder, id).delete()
        assert [type(one.source) for one in refusal.value.referrers] == [Note]
    assert (column(replica, Note.binned), column(replica, Folder.id)) == ([False], [id])


def test_the_events_come_in_sqlalchemys_order_for_the_whole_cascade(replica, listen):
    id = add(replica, Folder(notes=[Note()]))
    seen = []

    def on_flush(name):
        return lambda session, *_: seen.append((name, sorted(o.name for o in session.deleted)))

    def on_row(name):
        def note(mapper, connection, target):
            seen.append((name, target.name, connection.scalar(select(func.count(Note.id)))))

        return note

    for name in ("before_delete", "after_delete"):
        for model in (Folder, Note):
            listen(model, name, on_row(name))
    with replica.begin() as session:
        for name in ("before_flush", "after_flush", "after_flush_postexec"):
            event.listen(session, name, on_flush(name))
        event.listen(session, "persistent_to_deleted", lambda *_: seen.append("gone"))
        assert session.get(Folder, id).delete().size == 2
    assert seen == [
        ("before_flush", ["folder", "note"]),
        ("before_delete", "folder", 1),
        ("before_delete", "note", 1),
        ("after_delete", "folder", 0),
        ("after_delete", "note", 0),
        ("after_flush", ["folder", "note"]),
        "gone",
        "gone",
        ("after_flush_postexec", []),
    ]


def test_what_after_delete_writes_replicates_and_other_devices_fire_nothing(group, listen):
    a, b = group("a", "b", base=Base)
    add(a, Folder(count=2, notes=[note := Note(), Note()]))

    def recount(mapper, connection, target):
        connection.execute(update(Folder).values(count=Folder.count - 1))

    listen(Note, "after_delete", recount)
    remove(a, Note, note.id)
    settle(a, b)
    assert column(a, Folder.count) == column(b, Folder.count) == [1]


@pytest.mark.parametrize("wrote_before", [False, True])
def test_a_refusal_takes_back_what_the_handlers_did_and_nothing_else(replica, wrote_before):
    id = add(replica, Folder(), spare := Log(text="spare"))
    add(replica, Note(see_id=id))
    with replica.begin() as session:
        session.execute(text("CREATE TABLE seen (n)"))
        session.commit()
        spare = session.get(Log, spare.id)

        def meddle(session, *_):
            if session.deleted:
                auditing(session)
                session.execute(text("INSERT INTO seen VALUES (1)"))
                session.scalars(select(Note)).one().name = "touched"
                spare.delete()

        event.listen(session, "before_flush", meddle)
        if wrote_before:
            session.add(Log(text="earlier"))
        with pytest.raises(StillReferenced):
            session.get(Folder, id).delete()
        assert [*session.deleted, *session.new, *session.dirty] == []
        assert inspect(spare).persistent
        assert session.scalar(text("SELECT count(*) FROM seen")) == 0
        session.add(Log(text="later"))
    assert column(replica, Log.text) == ["earlier"] * wrote_before + ["later", "spare"]
    assert column(replica, Note.name) == ["note"]


def test_a_handler_may_veto_and_the_transaction_goes_on(replica):
    id = add(replica, Folder())

    def veto(session, *_):
        if session.deleted:
            raise PermissionError

    with replica.begin() as session:
        event.listen(session, "before_flush", veto)
        with pytest.raises(PermissionError):
            session.get(Folder, id).delete()
        session.get(Folder, id).name = "still here"
    assert column(replica, Folder.name) == ["still here"]


@pytest.mark.parametrize("how", ["clear", "delete"])
def test_a_handler_may_clear_the_way(replica, how):
    id = add(replica, Folder())
    add(replica, Note(see_id=id))

    def clear(session, *_):
        for folder in session.deleted:
            for referrer in folder.referrers():
                referrer.source.delete() if how == "delete" else setattr(
                    referrer.source, "see", None
                )

    with replica.begin() as session:
        event.listen(session, "before_flush", clear)
        assert session.get(Folder, id).delete().status == "pending"
    assert (column(replica, Folder.id), len(column(replica, Note.id))) == ([], how == "clear")


def test_a_handler_may_move_a_child_out_of_the_cascade(replica):
    id = add(replica, Folder(notes=[Note()]), inbox := Folder())

    def rehome(session, *_):
        for note in [one for one in session.deleted if isinstance(one, Note)]:
            note.folder_id = inbox.id

    with replica.begin() as session:
        event.listen(session, "before_flush", rehome)
        assert session.get(Folder, id).delete().size == 1
    assert column(replica, Note.folder_id) == [inbox.id]


def test_a_failing_event_rolls_back_like_any_flush(replica, listen):
    id = add(replica, Folder(notes=[Note()]))
    listen(Note, "after_delete", lambda *_: 1 / 0)
    with replica.session() as session:
        folder = session.get(Folder, id)
        with pytest.raises(ZeroDivisionError):
            folder.delete()
        session.rollback()
        assert (len(folder.notes), list(session.deleted)) == (1, [])


def test_a_merge_deletes_as_delete_does(replica):
    id = add(replica, Folder(name="old", notes=[Note()]), kept := Folder())
    with replica.begin() as session:
        event.listen(session, "before_flush", auditing)
        session.get(Folder, id).merge_into(session.get(Folder, kept.id))
    assert (column(replica, Log.text), column(replica, Note.folder_id)) == (["old"], [kept.id])


@pytest.mark.parametrize("through_cascade", [False, True])
@pytest.mark.parametrize("listening", [False, True])
def test_f63_a_stale_object_is_not_deleted(replica, through_cascade, listening):
    add(replica, Folder(notes=[note := Note()]))
    with replica.begin() as session:
        if listening:
            event.listen(session, "before_flush", auditing)
        stale = session.get(Note, note.id)
        doomed = stale.folder if through_cascade else stale
        edit(replica, Note, note.id, name="newer work")
        with pytest.raises(StaleDataError, match="loaded at version 1, and is now at 2"):
            session.delete(doomed)
        assert (column(replica, Note.name), list(session.new)) == (["newer work"], [])
        session.refresh(stale)
        stale.name = "seen"
        session.delete(doomed)
    assert column(replica, Note.id) == []


@pytest.mark.parametrize("keep", [False, True])
def test_a_handlers_deletion_spares_what_the_same_flush_moves_out(replica, keep):
    id = add(replica, Folder(notes=[Note()]), other := Folder())
    started = []

    def drop_if_empty(session, *_):
        if old in session.dirty and not old.notes:
            started.append(old.delete())

    with replica.session() as session:
        old, new = session.get(Folder, id), session.get(Folder, other.id)
        assert (len(old.notes), new.notes) == (1, [])
        event.listen(session, "before_flush", drop_if_empty)
        new.notes.append(old.notes[0])
        session.flush()
        session.commit() if keep else session.rollback()
    (deletion,) = started
    assert (deletion.size, deletion.status) == (1, "pending" if keep else "cancelled")
    assert replica.deletions() == [deletion] * keep
    assert column(replica, Note.folder_id) == [other.id if keep else id]


@pytest.mark.parametrize("listening", [False, True])
def test_a_copy_stands_for_the_instance_that_the_session_holds(replica, listening):
    add(replica, stale := Note(), fresh := Note())
    edit(replica, Note, stale.id, name="newer work")
    with replica.begin() as session:
        if listening:
            event.listen(session, "before_flush", auditing)
        held = session.scalars(select(Note)).all()
        with pytest.raises(StaleDataError):
            session.delete(stale)
        assert session.delete(fresh).status == "pending"
        assert [inspect(one).deleted for one in held].count(True) == 1
    assert column(replica, Note.name) == ["newer work"]


def test_a_version_that_is_a_uuid_never_comes_round_again(base, group):
    class Page(base):
        title: Mapped[str] = mapped_column(default="")
        body: Mapped[str] = mapped_column(default="")
        version: Mapped[UUID] = mapped_column()
        __mapper_args__ = {"version_id_col": version, "version_id_generator": lambda _: uuid4()}  # noqa: RUF012

    a, b = group("a", "b", base=base)
    id = add(a, Page())
    a.sync(b)
    edit(a, Page, id, title="first")
    with a.session() as session:
        form = session.get(Page, id)
        edit(a, Page, id, title="second")
        edit(b, Page, id, body="theirs")
        a.sync(b)
        with pytest.raises(StaleDataError):
            form.delete()
