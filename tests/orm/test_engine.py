"""What tools ask for: an engine, a sessionmaker, and ids as text."""

import pickle
from uuid import uuid4

import pytest
import sqlalchemy as sa
from sqlalchemy import bindparam, delete, event, insert, select, update
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    mapped_column,
    scoped_session,
    sessionmaker,
)

from refobjects import Deletion, ObjectDeleted, RefObjectsError, RefTypeError, Replica, WriteRefused
from refobjects.evolution.usage import USED
from tests.helpers import add, column, query, remove
from tests.music import Album, Artist, Band, Base, Musician, Playlist, Track


class OwnSession(Session):
    def add(self, instance, **options):
        self.info["added"] = True
        super().add(instance, **options)


MAKERS = {
    "ours": lambda replica: replica.sessionmaker(),
    "sessionmaker": lambda replica: sessionmaker(replica.engine),
    "scoped": lambda replica: scoped_session(sessionmaker(bind=replica.engine)),
    "plain": lambda replica: lambda: Session(replica.engine),
    "subclass": lambda replica: sessionmaker(replica.engine, class_=OwnSession),
    "our subclass": lambda replica: replica.sessionmaker(class_=OwnSession),
    "options": lambda replica: sessionmaker(replica.engine.execution_options(tenant=1)),
    "binds": lambda replica: sessionmaker(binds={Base: replica.engine}),
}


@pytest.mark.parametrize("maker", MAKERS)
def test_f66_any_session_on_the_engine_replicates(replica, maker):
    make = MAKERS[maker](replica)
    with make() as session:
        session.execute(insert(Artist), [{"name": "Joni"}, {"name": "Neil"}])
        joni, neil = session.scalars(select(Artist).order_by(Artist.name))
        session.add(Playlist(tracks={Track(name="River", album=Album(title="Blue", artist=joni))}))
        assert isinstance(session.delete(neil), Deletion)
        assert session.info.get("added", False) == maker.endswith("subclass")
        session.commit()
    assert column(replica, Artist.name) == ["Joni"]
    assert query(replica, "SELECT count(*) FROM playlist_tracks") == [(1,)]


def test_a_sessionmaker_keeps_its_listeners_and_its_options(replica):
    for make in (sessionmaker(replica.engine), replica.sessionmaker(lock=True, autoflush=False)):
        seen = []
        event.listen(make, "after_commit", seen.append)
        for _ in range(2):
            with make.begin() as session:
                session.add(Artist(name="Joni"))
        add(replica, Artist(name="unheard"))
        assert len(seen) == 2
    assert (session._lock, session.autoflush) == (True, False)


def test_a_file_that_a_tools_session_has_used_is_no_mere_hub(replica):
    used = "SELECT count(*) FROM _ro_local WHERE key = ?"
    assert query(replica, used, USED) == [(0,)]
    Session(replica.engine).close()
    assert query(replica, used, USED) == [(1,)]


@pytest.mark.parametrize("keep", [False, True])
def test_f66_a_session_can_join_an_outer_transaction(replica, keep):
    with replica.engine.connect() as connection:
        outer = connection.begin()
        with replica.session(bind=connection, join_transaction_mode="create_savepoint") as session:
            session.add_all([Artist(name="kept"), gone := Artist(name="gone")])
            session.commit()
            deletion = gone.delete()
            session.commit()
            session.add(Artist(name="taken back"))
            session.flush()
            session.rollback()
        outer.commit() if keep else outer.rollback()
    assert column(replica, Artist.name) == ["kept"] * keep
    assert deletion.status == ("pending" if keep else "cancelled")


def test_a_session_may_have_another_database_beside_its_replica(replica, group):
    class Local(DeclarativeBase):
        pass

    class Visit(Local):
        __tablename__ = "visit"
        id: Mapped[int] = mapped_column(primary_key=True)

    elsewhere = sa.create_engine("sqlite://")
    Local.metadata.create_all(elsewhere)
    with Session(elsewhere, binds={Base: replica.engine}) as session:
        session.add_all([Visit(), joni := Artist(name="Joni")])
        session.flush()
        joni.delete()
        session.commit()
        assert session.scalars(select(Visit.id)).all() == [1]
    assert type(Session(elsewhere)) is Session
    elsewhere.dispose()
    (other,) = group("other")
    with pytest.raises(RefObjectsError, match="one replica"):
        Session(replica.engine, binds={Album: other.engine})
    with pytest.raises(RefObjectsError, match="another replica's"):
        replica.session(bind=other.engine)


def test_the_engine_reads_and_refuses_what_could_not_replicate(replica):
    add(replica, Artist(name="Joni"))
    assert "artist" in sa.inspect(replica.engine).get_table_names()
    with replica.engine.begin() as connection:
        assert connection.scalars(select(Artist.name)).all() == ["Joni"]
        with pytest.raises(WriteRefused, match="session"):
            connection.execute(update(Artist).values(name="x"))
    with replica.engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        for statement in ("CREATE TABLE seen (n)", "INSERT INTO seen VALUES (1)", "VACUUM"):
            connection.exec_driver_sql(statement)
    with replica.engine.connect() as connection:
        connection.exec_driver_sql("INSERT INTO seen VALUES (2)")
    assert query(replica, "SELECT n FROM seen") == [(1,)]
    add(replica, Artist(name="Neil"))
    with Replica.open(replica.path) as bare, pytest.raises(RefObjectsError, match="the models"):
        bare.sessionmaker()


@pytest.mark.parametrize("spell", [str, lambda id: id.hex, lambda id: str(id).upper()])
def test_f65_an_id_may_be_text(replica, spell):
    joni, neil, blue = uuid4(), uuid4(), uuid4()
    add(replica, Artist(id=spell(joni), name="Joni"))
    add(replica, album := Album(id=spell(blue), title="Blue", artist_id=spell(joni)))
    assert (album.id, album.artist_id) == (blue, joni)
    with replica.begin() as session:
        session.execute(insert(Artist), [{"id": spell(neil), "name": "Neil"}])
        album = session.get_one(Album, spell(blue))
        for found in (
            select(Album).where(Album.artist_id == spell(joni)),
            select(Album).filter_by(id=spell(blue)),
            select(Album).where(Album.id.in_([spell(blue), joni])),
            select(Album).where(Album.id == bindparam("id")).params(id=spell(blue)),
        ):
            assert session.scalars(found).all() == [album]
        session.execute(update(Album), [{"id": spell(blue), "title": "by rows"}])
        assert album.title == "by rows"
        session.execute(update(Album).where(Album.id == spell(blue)).values(title="by where"))
        assert album.title == "by where"
        session.execute(update(Album).values(artist_id=spell(neil)))
        assert (album.artist_id, album.artist.name) == (neil, "Neil")
        session.execute(delete(Artist).where(Artist.id == spell(joni)))
    assert column(replica, Artist.id) == [neil]


def test_a_text_that_is_no_id_finds_nothing_and_is_never_stored(replica):
    id = add(replica, Album(title="Blue", artist=Artist(name="Joni")))
    with replica.begin() as session:
        assert session.get(Album, "' OR 1 --") is None
        written = select(Album.title).where(Album.id.in_([id, "' OR 1 --"]))
        literal = written.compile(replica.engine, compile_kwargs={"literal_binds": True})
        assert f"('{id.hex}', ''' OR 1 --')" in str(literal)
        with pytest.raises(RefTypeError, match="takes a UUID or its text, not '7'"):
            session.get(Album, id).artist_id = "7"
        with pytest.raises(RefTypeError, match="takes a UUID"):
            Artist(id="7")
        with pytest.raises(RefTypeError, match="no UUID"):
            session.execute(insert(Artist), [{"id": "7", "name": "x"}])
    assert pickle.loads(pickle.dumps(Album.id.type)).python_type is type(id)


def test_a_handler_may_flush_a_session_of_its_own_on_the_connection(replica):
    def audit(mapper, connection, target):
        with Session(connection) as inner:
            inner.add(Artist(name="audit"))
            inner.commit()

    band = Band()
    band.leader = Musician(band=band)  # Whichever is written first, its target is still to come.
    with replica.begin("causal") as session:
        for model in (Band, Musician):
            event.listen(model, "after_insert", audit, once=True)
        session.add(band)
        session.flush()
        assert session._db().delivery == "causal"
    assert column(replica, Artist.name) == ["audit"] * 2
    with replica.begin() as session:
        assert session._db().delivery == "atomic"


def test_an_inner_session_does_not_keep_the_outer_from_noticing_a_new_object(group):
    (replica,) = group("alone")
    id = add(replica, Artist(id=uuid4(), name="former"))
    with pytest.raises(ObjectDeleted), replica.begin() as session:
        former = session.get(Artist, id)
        with Session(session.connection()) as inner:
            inner.scalar(select(Artist.name))
        remove(replica, Artist, id)
        add(replica, Artist(id=id, name="new"))
        former.name = "for the former"
    assert column(replica, Artist.name) == ["new"]
