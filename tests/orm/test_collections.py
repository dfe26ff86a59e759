"""The shapes that references take: one-to-one, dicts, write-only and view-only; and orphans."""

from uuid import uuid4

import pytest
from sqlalchemy import and_, event, inspect, select
from sqlalchemy.exc import IntegrityError, PendingRollbackError, SAWarning
from sqlalchemy.orm import (
    DynamicMapped,
    Mapped,
    WriteOnlyMapped,
    attribute_keyed_dict,
    mapped_column,
    relationship,
    selectinload,
)

from refobjects import (
    Backrefs,
    DuplicateValue,
    Model,
    Ref,
    RefSet,
    RefTypeError,
    StillReferenced,
    WriteRefused,
    backrefs,
    ref,
)
from tests.helpers import add, assert_agree, column, edit, settle


class Base(Model):
    pass


class Tag(Base):
    name: Mapped[str] = mapped_column(default="")
    users: WriteOnlyMapped["User"] = backrefs("tags")


class User(Base):
    profile: Ref["Profile | None"] = backrefs("user", cascade="all, delete-orphan")
    addresses: Backrefs["Address"] = backrefs("user")
    notes: Mapped[dict[str, "Note"]] = backrefs(
        "user", collection_class=attribute_keyed_dict("key"), cascade="delete-orphan"
    )
    events: WriteOnlyMapped["Event"] = backrefs("user", cascade="all, delete-orphan")
    event_query: "DynamicMapped[Event]" = backrefs("user", order_by="Event.number")
    tags: RefSet[Tag]
    pinned: Mapped[dict[str, Tag]] = ref(collection_class=attribute_keyed_dict("name"))
    followed: WriteOnlyMapped[Tag] = ref()
    in_oslo: Mapped[list["Address"]] = relationship(
        primaryjoin=lambda: and_(Address.user_id == User.id, Address.city == "Oslo"), viewonly=True
    )


class Profile(Base):
    bio: Mapped[str] = mapped_column(default="")
    user: Ref[User] = ref(unique=True, on_delete="cascade")


class Address(Base):
    city: Mapped[str] = mapped_column(default="")
    user: Ref[User] = ref(on_delete="cascade")


class Note(Base):
    key: Mapped[str]
    user: Ref[User | None]


class Remark(Base):
    note: Ref[Note | None] = ref(on_delete="cascade")
    about: Ref[Note | None]


class Event(Base):
    number: Mapped[int]
    user: Ref[User] = ref(on_delete="cascade")


Tag.addresses = relationship(
    Address,
    secondary="user_tags",
    primaryjoin="Tag.id == user_tags.c.target_id",
    secondaryjoin="foreign(user_tags.c.source_id) == Address.user_id",
    viewonly=True,
)


@pytest.fixture
def replica(mirrored):
    return mirrored(base=Base)


def test_the_reverse_of_a_one_to_one_is_one_object(replica):
    ann, bob = User(profile=Profile(bio="first")), User()
    add(replica, ann, bob)
    with replica.begin() as session:
        ann, bob = session.get(User, ann.id), session.get(User, bob.id)
        assert (ann.profile.user, bob.profile) == (ann, None)
        with pytest.raises(RefTypeError):
            bob.profile = Tag()
        bob.profile = ann.profile
        assert ann.profile is None
    assert column(replica, Profile.user_id) == [bob.id]
    with replica.begin() as session:
        bob = session.get(User, bob.id)
        bob.profile.delete()
        assert bob.profile is None
        session.add(Profile(user_id=bob.id, bio="second"))
        session.flush()
        assert bob.profile.bio == "second"


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_one_to_one_can_be_replaced_in_one_flush(replica, by_hand):
    id = add(replica, User(profile=Profile(bio="first")))
    with replica.begin() as session:
        user = session.get(User, id)
        old = user.profile if by_hand else None
        user.profile = Profile(bio="second")
        if by_hand:
            session.delete(old)
    assert column(replica, Profile.bio) == ["second"]


def test_a_replaced_object_that_a_handler_keeps_is_a_duplicate(replica):
    id = add(replica, User(profile=Profile(bio="first")))
    with pytest.raises(DuplicateValue), replica.begin() as session:
        event.listen(session, "before_flush", lambda *_: session.add_all(session.deleted))
        session.get(User, id).profile = Profile(bio="second")
    assert column(replica, Profile.bio) == ["first"]


def test_two_devices_show_the_same_of_two_and_lose_neither(group):
    a, b = group("a", "b", base=Base)
    id = add(a, User())
    a.sync(b)
    for replica in (b, a):
        edit(replica, User, id, profile=Profile(), notes={"k": Note(key="k")})
    settle(a, b)
    shown = set()
    for replica in (a, b):
        with replica.session() as session, pytest.warns(SAWarning, match="Multiple rows"):
            user = session.get(User, id)
            shown.add((user.profile.id, user.notes["k"].id))
        assert len(column(replica, Profile.id)) == len(column(replica, Note.id)) == 2
    assert (len(shown), [one.kind for one in a.conflicts()]) == (1, ["unique"])


def test_dicts_hold_referrers_and_references(replica):
    user = User(notes={"a": Note(key="a")}, pinned={"x": Tag(name="x")})
    add(replica, user)
    with replica.begin() as session:
        user = session.get(User, user.id)
        old, user.notes["a"] = user.notes["a"], Note(key="a")
        session.add(Note(key="b", user=user))
        user.pinned["y"] = Tag(name="y")
        del user.pinned["x"]
    assert column(replica, Note.key) == ["a", "b"]
    with replica.begin() as session:
        user = session.get(User, user.id, options=[selectinload(User.notes)])
        assert (sorted(user.notes), list(user.pinned)) == (["a", "b"], ["y"])
        assert user.notes["a"].id != old.id
        user.notes["b"].user_id = None
        assert list(user.notes) == ["a"]
    assert column(replica, Note.key) == ["a", "b"]  # As in SQLAlchemy, a column makes no orphan.


def test_write_only_collections_load_nothing(replica):
    rock, jazz = Tag(name="rock"), Tag(name="jazz")
    id = add(replica, User(events=[Event(number=1)], followed=[rock], tags=[rock]), jazz)
    with replica.begin() as session:
        user, jazz = session.get(User, id), session.get(Tag, jazz.id)
        user.events.add_all([Event(number=2), Event(number=3)])
        user.followed.add(jazz)
        user.followed.remove(session.get(Tag, rock.id))
        jazz.users.add(user)
        session.flush()
        assert not any(isinstance(one, Event) for one in session.identity_map.values())
        session.execute(user.events.insert(), [{"number": 4}])
        session.execute(user.events.update().values(number=Event.number * 10))
        session.execute(user.events.delete().where(Event.number == 20))
        user.events.remove(user.event_query.first())
        with pytest.raises(RefTypeError):
            user.events.add(jazz)
    with replica.begin() as session:
        user = session.get(User, id)
        assert [one.number for one in user.event_query] == [30, 40]
        assert [tag.name for tag in session.scalars(user.followed.select())] == ["jazz"]
        assert {tag.name for tag in user.tags} == {"rock", "jazz"}
        assert user.delete().size == 3


def test_viewonly_relationships_read_what_references_wrote(replica):
    oslo, tag = Address(city="Oslo"), Tag()
    id = add(replica, User(addresses=[oslo, Address(city="Rome")], tags=[tag]))
    with replica.begin() as session:
        user = session.get(User, id, options=[selectinload(User.in_oslo)])
        assert [one.id for one in user.in_oslo] == [oslo.id]
        assert len(session.get(Tag, tag.id).addresses) == 2
        user.in_oslo.clear()
    assert column(replica, Address.city) == ["Oslo", "Rome"]


def test_f65_any_iterable_may_be_assigned(replica):
    one, two = Tag(), Tag()
    user = User(tags=[one])
    user.tags = [one, two, two]
    user.addresses = (Address() for _ in range(2))
    add(replica, user)
    with replica.begin() as session:
        user = session.get(User, user.id)
        assert (len(user.tags), len(user.addresses)) == (2, 2)
        user.tags = session.scalars(select(Tag).where(Tag.id == two.id))
        with pytest.raises(RefTypeError, match="takes Tag objects, not str"):
            user.tags = [str(one.id)]
    with replica.session() as session:
        assert [tag.id for tag in session.get(User, user.id).tags] == [two.id]


def test_f64_what_was_taken_out_can_then_be_deleted(replica):
    id = add(replica, User(addresses=[Address(city=city) for city in "abcd"]), other := User())
    with replica.begin() as session:
        user, other = session.get(User, id), session.get(User, other.id)
        first, second, moved, _ = sorted(user.addresses, key=lambda one: one.city)
        assert other.addresses == []
        for one in (first, second, moved):
            user.addresses.remove(one)
        assert session.delete(first).size == 1
        assert (second.user, second.user_id) == (None, None)
        session.delete(second)
        other.addresses.append(moved)
    assert column(replica, Address.city) == ["c", "d"]
    assert column(replica, Address.user_id) == sorted([id, other.id])


def test_f64_without_delete_orphan_the_error_says_what_to_do(replica):
    id = add(replica, User(addresses=[Address()]))
    with pytest.raises(WriteRefused, match="delete-orphan") as refusal, replica.begin() as session:
        session.get(User, id).addresses.pop()
    assert isinstance(refusal.value, IntegrityError)
    assert column(replica, Address.user_id) == [id]


def test_a_cascade_does_not_take_what_is_being_moved_out(replica):
    id = add(replica, User(addresses=[Address()]), other := User())
    with replica.begin() as session:
        user, other = session.get(User, id), session.get(User, other.id)
        address = user.addresses.pop()
        with pytest.raises(StillReferenced, match="Give it another target first"):
            user.delete()
        address.user = other
        user.delete()
    assert column(replica, Address.user_id) == [other.id]


def test_f64_an_orphan_is_deleted_and_a_moved_object_is_not(group):
    a, b = group("a", "b", base=Base)
    id = add(a, User(notes={key: Note(key=key) for key in "abc"}), other := User())
    with a.begin() as session:
        user, other = session.get(User, id), session.get(User, other.id)
        assert other.notes == {}
        gone = user.notes.pop("a")
        other.notes["b"] = user.notes.pop("b")
        user.notes["c"].user = None
    assert inspect(gone).was_deleted
    settle(a, b)
    assert column(b, Note.user_id) == [other.id]
    assert_agree(a, b)


def test_an_object_that_never_had_a_parent_is_no_orphan(replica):
    id = add(replica, Note(key="free", user=None))
    edit(replica, Note, id, user=None)
    with replica.begin() as session:
        session.expire(note := session.get(Note, id))
        note.user = None
    assert column(replica, Note.key) == ["free"]


def test_a_new_orphan_is_not_saved(replica):
    with replica.begin() as session:
        session.add(user := User(notes={key: Note(key=key) for key in "ab"}))
        session.add(Remark(note=user.notes.pop("a")))
        back = user.notes.pop("b")
        back.user = user
    assert (column(replica, Note.key), column(replica, Remark.id)) == (["b"], [])


def test_an_orphan_whose_deletion_is_cancelled_comes_back_where_it_was(group):
    a, b = group("a", "b", base=Base)
    id = add(a, User(notes={"a": (note := Note(key="a"))}))
    a.sync(b)
    edit(a, User, id, notes={})
    add(b, Remark(about_id=note.id))
    settle(a, b)
    assert column(a, Note.user_id) == [id]


def test_an_orphan_takes_its_cascade_but_not_what_the_same_flush_moves_away(replica):
    notes = {key: Note(key=key) for key in "ab"}
    id = add(replica, User(notes=notes), Remark(note=notes["a"]), kept := Remark(note=notes["a"]))
    with replica.begin() as session:
        user, remark = session.get(User, id), session.get(Remark, kept.id)
        remark.note = user.notes["b"]
        del user.notes["a"]
    assert column(replica, Remark.id) == [kept.id]


def test_an_orphan_that_is_referred_to_fails_the_flush(replica):
    id = add(replica, User(notes={"a": (note := Note(key="a"))}), Remark(about=note))
    with replica.session() as session:
        session.get(User, id).notes.clear()
        session.add(Tag(id=uuid4()))
        with pytest.raises(StillReferenced):
            session.flush()
        with pytest.raises(PendingRollbackError):
            session.commit()
        session.rollback()
        assert list(session.get(User, id).notes) == ["a"]
    assert column(replica, Tag.id) == []


@pytest.mark.parametrize("known", ["stale", "refreshed", "expired"])
def test_what_another_device_has_moved_is_no_orphan_of_its_former_parent(group, known):
    a, b = group("a", "b", base=Base)
    id = add(a, User(notes={"k": (note := Note(key="k"))}, profile=Profile()), other := User())
    a.sync(b)
    with a.begin() as session:
        user = session.get(User, id)
        held = [user.notes["k"], user.profile]
        edit(b, Note, note.id, user_id=other.id)
        edit(b, Profile, user.profile.id, user_id=other.id)
        a.sync(b)
        for one in held if known != "stale" else ():
            session.refresh(one) if known == "refreshed" else session.expire(one)
        user.notes.clear()
        user.profile = Profile()
    settle(a, b)
    assert column(b, Note.user_id) == [other.id]
    assert column(b, Profile.user_id) == sorted([id, other.id])


def test_merging_a_stale_copy_deletes_only_what_was_taken_out_of_it(group):
    a, b = group("a", "b", base=Base)
    add(a, copy := User(notes={key: Note(key=key) for key in "ab"}, profile=None))
    a.sync(b)
    add(b, Note(key="theirs", user_id=copy.id), Profile(user_id=copy.id))
    a.sync(b)
    del copy.notes["a"]
    with a.begin() as session:
        session.merge(copy)
    assert (column(a, Note.key), column(a, Profile.user_id)) == (["b", "theirs"], [copy.id])
    with a.begin() as session:  # One that was never saved says what the collection is to be.
        session.merge(User(id=copy.id, notes={}))
    assert column(a, Note.key) == []


def test_refreshing_takes_back_the_removal_of_a_one_to_one(replica):
    id = add(replica, User(profile=Profile()))
    with replica.begin() as session:
        user = session.get(User, id)
        user.profile = None
        session.refresh(user)
    assert column(replica, Profile.user_id) == [id]


def test_the_duplicate_that_a_dict_does_not_show_can_be_moved(replica):
    id = add(replica, User(), other := User())
    add(replica, Note(key="k", user_id=id), Note(key="k", user_id=id))
    with replica.begin() as session:
        user = session.get(User, id)
        (unseen,) = set(session.scalars(select(Note))) - {user.notes["k"]}
        unseen.user = session.get(User, other.id)
    assert column(replica, Note.user_id) == sorted([id, other.id])


def test_an_orphan_that_before_flush_makes_is_deleted(replica):
    id = add(replica, User(notes={"k": Note(key="k")}))
    with replica.begin() as session:
        user = session.get(User, id)
        notes = user.notes
        event.listen(session, "before_flush", lambda *_: notes.clear())
        session.add(Tag())
    assert column(replica, Note.key) == []


def test_merging_a_copy_from_before_it_had_a_parent_makes_no_orphan(replica):
    add(replica, copy := Note(key="k", user=None), user := User())
    edit(replica, Note, copy.id, user_id=user.id)
    with replica.begin() as session:
        session.merge(copy)
    assert column(replica, Note.key) == ["k"]
