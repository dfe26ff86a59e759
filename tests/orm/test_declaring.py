"""The ways of declaring models that work."""

import dataclasses
from typing import Annotated, Optional, Self
from uuid import UUID

import pytest
from sqlalchemy import (
    CheckConstraint,
    Column,
    Computed,
    Integer,
    MetaData,
    String,
    UniqueConstraint,
    func,
    inspect,
    select,
)
from sqlalchemy.ext.associationproxy import association_proxy
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import (
    Mapped,
    column_property,
    composite,
    declared_attr,
    mapped_column,
    synonym,
)

from refobjects import Backrefs, DuplicateValue, Model, Ref, RefSet, backrefs, ref
from tests.helpers import add, column, edit, query, remove
from tests.orm import postponed


def test_forward_self_and_mutual_references(base, mirrored):
    class Team(base):
        captain: Ref["Player"]
        reserve: Ref[Optional["Player"]]
        coach: "Ref[Player | None]"
        players: Backrefs["Player"] = backrefs("team")

    class Player(base):
        team: Ref[Team]
        mentor: Ref["Player | None"]
        pupils: Backrefs["Player"] = backrefs("mentor")
        friends: RefSet["Player"]
        admirers: Backrefs["Player"] = backrefs("friends")

    replica, team = mirrored(base=base), Team()
    team.captain = old = Player(team=team)
    young = Player(team=team, mentor=old, friends={old})
    old.mentor = old
    add(replica, team)
    with replica.session() as session:
        team = session.get(Team, team.id)
        old, young = team.captain, session.get(Player, young.id)
        assert (team.reserve, team.coach, set(team.players)) == (None, None, {old, young})
        assert (set(old.pupils), young.pupils) == ({old, young}, [])
        assert (old.admirers, old.friends, young.friends) == ([young], set(), {old})
    assert [c.nullable for c in Team.__table__.c] == [False, False, True, True]


@pytest.mark.parametrize("declare", [postponed.at_module_level, postponed.in_a_function])
def test_postponed_annotations(declare, mirrored):
    base, Shelf, Book = declare()
    replica, first = mirrored(base=base), Book(title="first")
    add(replica, Shelf(books=[first, Book(title="second", prequel=first)], favourites={first}))
    with replica.session() as session:
        shelf = session.scalars(select(Shelf)).one()
        assert [book.prequel for book in shelf.books] == [None, *shelf.favourites]


def test_mixins_and_abstract_bases_carry_references(base, mirrored):
    class Owned:
        owner: Ref["User"] = ref(on_delete="cascade")
        watchers: RefSet["User"] = ref(on_delete="set_null")
        parent: Ref[Self | None]

    class Named(base, lifetime="root"):
        __abstract__ = True
        name: Mapped[str] = mapped_column(unique=True)
        author: Ref["User | None"]

    class User(base):
        notes: Backrefs["Note"] = backrefs("owner")

    class Note(Owned, base):
        pass

    class Folder(Owned, Named):
        owner: Ref[User | None] = ref(on_delete="set_null")

    replica, user = mirrored(base=base), User()
    add(replica, Note(owner=user, parent=Note(owner=user)))
    with replica.begin() as session:
        loaded = session.get(User, user.id)
        session.add(Folder(name="a", owner=loaded, watchers={loaded}, parent=Folder(name="b")))
    assert remove(replica, User, user.id).size == 3
    assert column(replica, Folder.name) == ["a", "b"]
    with replica.session() as session:
        assert not any(f.may_delete() or f.watchers for f in session.scalars(select(Folder)))


def test_a_base_takes_metadata_a_type_map_and_shared_fields(mirrored):
    short = Annotated[str, 10]

    class Base(Model):
        metadata = MetaData(naming_convention={"uq": "one_%(column_0_name)s"})
        type_annotation_map = {short: String(10)}  # noqa: RUF012
        note: Mapped[str | None]

        @declared_attr.directive
        def __tablename__(cls):
            return f"{cls.__name__.lower()}s"

    class Tag(Base):
        name: Mapped[short] = mapped_column(unique=True)
        parent: Ref["Tag | None"]

    replica = mirrored(base=Base)
    add(replica, Tag(name="x", note="n"))
    (definition,), *indexes = query(
        replica, "SELECT sql FROM sqlite_master WHERE tbl_name = 'tags' AND sql LIKE 'CREATE %'"
    )
    assert "name VARCHAR(10)" in definition
    assert ("CREATE INDEX one_name ON tags (name)",) in indexes


@pytest.mark.parametrize("name", ["order", "Two Words", "a.b", 'say "hi"', "it's", "año", "50%:x?"])
def test_awkward_table_and_column_names(name, base, mirrored):
    class Thing(base):
        __tablename__ = name
        value: Mapped[str] = mapped_column(name, unique=True)
        group: Ref["Thing | None"] = ref(on_delete="cascade")
        index: RefSet["Thing"]

    replica, first = mirrored(base=base), Thing(value="a")
    second = add(replica, Thing(value="b", group=first, index={first}))
    edit(replica, Thing, second, value="c")
    with pytest.raises(DuplicateValue):
        edit(replica, Thing, second, value="a")
    add(replica, Thing(value="kept"))
    assert remove(replica, Thing, first.id).size == 2
    assert column(replica, Thing.value) == ["kept"]


def test_names_that_would_clash(base, mirrored):
    class Warning(base):
        cause: Ref["Exception"]

    class Exception(base):
        pass

    class Invoice(base):
        line_item: Ref[Warning | None]

    class InvoiceLine(base):
        item: Ref[Warning | None]

    add(mirrored(base=base), InvoiceLine(item=Warning(cause=Exception())), Invoice())


def test_fields_may_shadow_the_methods_of_model(base, mirrored):
    class Election(base):
        delete: Mapped[bool]
        referrers: Mapped[int] = mapped_column(default=0)
        candidates: Backrefs["Person"] = backrefs("election")

    class Person(base):
        election: Ref[Election] = ref(on_delete="cascade")

    replica = mirrored(base=base)
    id = add(replica, Election(delete=True, candidates=[Person()]))
    with replica.begin() as session:
        election = session.get(Election, id)
        assert (election.delete, len(Model.referrers(election))) == (True, 1)
        assert session.delete(election).size == 2


def test_a_custom_constructor_still_gets_an_id(base, mirrored):
    class Node(base):
        id: Mapped[UUID]
        name: Mapped[str]
        next: Ref["Node"]
        next_id: Mapped[UUID]

        def __init__(self, name, id=None):
            self.name, self.next = name, self
            if id:
                self.id = id

    replica, given = mirrored(base=base), UUID(int=7)
    made = add(replica, Node("a"), Node("b", given))
    assert column(replica, Node.next_id) == [given, made]


def test_derived_attributes(base, mirrored):
    @dataclasses.dataclass
    class Size:
        width: int
        height: int

    class Tag(base):
        name: Mapped[str]

    class Picture(base):
        size: Mapped[Size] = composite(mapped_column("w"), mapped_column("h"))
        area: Mapped[int] = mapped_column(Computed("w * h"))
        data: Mapped[bytes] = mapped_column(deferred=True, default=b"png")
        old_style = Column(Integer, default=1)
        alias = synonym("old_style")
        tags: RefSet[Tag]
        labels = association_proxy("tags", "name", creator=lambda name: Tag(name=name))

        @hybrid_property
        def doubled(self):
            return self.old_style * 2

    Picture.later = mapped_column(Integer, default=9)
    Picture.tag_total = column_property(select(func.count(Tag.id)).scalar_subquery())

    replica = mirrored(base=base)
    id = add(replica, Picture(size=Size(2, 3), labels={"a", "b"}))
    edit(replica, Picture, id, size=Size(4, 5), alias=21)
    with replica.session() as session:
        found = session.scalars(select(Picture).where(Picture.doubled == 42)).one()
        assert (found.area, found.data, found.later, found.tag_total) == (20, b"png", 9, 2)
        assert set(found.labels) == {"a", "b"}
        assert inspect(found).persistent and inspect(Picture).class_ is Picture


def test_constraints_that_merge_safely(base, mirrored):
    class Rope(base):
        __table_args__ = (CheckConstraint("length(name) > 0"), UniqueConstraint("name", "length"))
        name: Mapped[str]
        length: Mapped[int] = mapped_column(CheckConstraint("length > 0"))

    replica = mirrored(base=base)
    add(replica, Rope(name="a", length=1), Rope(name="a", length=2))
    for name, length in (("", 1), ("b", 0), ("a", 2)):
        with pytest.raises(Exception, match="constraint failed"):
            add(replica, Rope(name=name, length=length))


def test_several_backrefs_of_one_field_stay_in_step(base, mirrored):
    class Author(base):
        books: Backrefs["Book"] = backrefs("author")
        by_title: Backrefs["Book"] = backrefs("author", order_by="Book.title")
        read: Backrefs["Book"] = backrefs("readers")
        finished: Backrefs["Book"] = backrefs("readers", lazy="selectin")

    class Book(base):
        title: Mapped[str]
        author: Ref[Author | None]
        readers: RefSet[Author]

    replica, one, two = mirrored(base=base), Author(), Author()
    z, a = Book(title="z", author=one, readers={two}), Book(title="a")
    one.by_title.append(a)
    two.read.append(a)
    assert one.books == one.by_title == two.read == two.finished == [z, a]
    with replica.begin() as session:
        session.add(one)
        session.flush()
        session.expire_all()
        assert (one.by_title, len(one.books), two.books, two.by_title) == ([a, z], 2, [], [])
        two.books.append(z)
        assert (z.author, one.books, one.by_title, two.by_title) == (two, [a], [a], [z])
        one.books.remove(a)
        two.finished.remove(a)
        assert (a.author, one.by_title, a.readers, two.read) == (None, [], set(), [z])
    assert query(replica, "SELECT count(*) FROM book_readers") == [(1,)]
