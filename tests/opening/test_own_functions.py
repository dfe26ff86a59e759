"""F67: an app's own functions and collations, and the programs that lack them."""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic import command
from click.testing import CliRunner
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import DuplicateValue, Model, Replica, SchemaMismatch
from refobjects.cli import main
from tests.helpers import add, edit, remove


def extend(db):
    """The collation's order is the reverse of SQLite's, so that a wrong index cannot pass."""
    db.create_collation("fold", lambda a, b: (a.lower() < b.lower()) - (a.lower() > b.lower()))
    db.create_function("slug", 1, lambda text: text.lower().replace(" ", "-"), deterministic=True)
    db.create_function("is_tidy", 1, lambda text: text == text.strip(), deterministic=True)


class Base(Model):
    pass


class Town(Base):
    name: Mapped[str] = mapped_column(sa.String(collation="fold"), unique=True)
    motto: Mapped[str] = mapped_column(sa.CheckConstraint("is_tidy(motto)"), default="")
    shown: Mapped[str] = mapped_column(sa.Computed("slug(motto)"), index=True)
    kept: Mapped[str] = mapped_column(sa.Computed("slug(name)", persisted=True), unique=True)
    twice: Mapped[str] = mapped_column(sa.Computed("kept || kept", persisted=True))
    __table_args__ = (
        sa.Index("by_slug", sa.text("slug(motto)")),
        sa.Index("by_motto", sa.text("motto COLLATE fold DESC")),
        sa.Index("late", "id", sqlite_where=sa.text("name < 'm'")),
        sa.Index("ordinary", "motto"),
    )


class Note(Base):
    text: Mapped[str]


def read(path, statement):
    with closing(sqlite3.connect(path)) as db:
        extend(db)
        return db.execute(statement).fetchall()


def definitions(path):
    return dict(read(path, "SELECT name, sql FROM sqlite_master WHERE tbl_name = 'town'"))


def assert_sound(path):
    assert read(path, "PRAGMA integrity_check") == [("ok",)]


def assert_whole(replica, like):
    assert_sound(replica.path)
    assert definitions(replica.path) == definitions(like.path)
    rows = "SELECT * FROM town ORDER BY id"
    assert read(replica.path, rows) == read(like.path, rows)
    assert replica.check() == replica.status().warnings == []


def cli(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def pair(tmp_path):
    with Replica.create(tmp_path / "a.db", Base, on_connect=extend) as a:
        add(a, *(Town(name=name, motto=f"Go {name}") for name in ("Ayr", "bath", "Rye", "wick")))
        with a.clone(tmp_path / "b.db") as b:
            yield a, b


def test_f67_they_work_through_creation_clone_and_sync(pair):
    a, b = pair
    id = add(b, Town(name="New Quay", motto="By Sea"))
    edit(b, Town, id, motto="By Road")
    edit(b, Town, id, motto="By Sea")
    a.sync(b.path)
    with a.session() as session:
        town = session.scalars(sa.select(Town).where(Town.name == "NEW QUAY")).one()
        assert (town.id, town.shown, town.kept) == (id, "by-sea", "new-quay")
    with pytest.raises(DuplicateValue):
        add(a, Town(name="RYE"))
    with pytest.raises(sa.exc.IntegrityError):
        add(a, Town(name="Hull", motto=" untidy"))
    assert_whole(a, like=b)
    assert "set aside" not in str(definitions(a.path))


def test_f67_a_listener_on_every_engine_does_as_well(project, tmp_path):
    def listener(db, record):
        record.info["seen"] = True
        db.execute("ATTACH ':memory:' AS once")
        extend(db)

    sa.event.listen(sa.Engine, "connect", listener)
    try:
        with Replica.create(tmp_path / "a.db", Base) as a, a.clone(tmp_path / "b.db") as b:
            add(b, Town(name="Ayr"))
            a.sync(b)
            assert_whole(a, like=b)
        m = project.release(FIRST)
        Replica.create(tmp_path / "c.db", m.Base).close()
    finally:
        sa.event.remove(sa.Engine, "connect", listener)


def test_f67_the_command_line_and_the_app_take_turns_on_one_open_file(pair):
    a, b = pair
    for turn in range(2):
        id = add(b, *(Town(name=f"{name} {turn}", motto=name) for name in ("Zeal", "c", "M")))
        edit(b, Town, id, name=f"Deal {turn}", motto="New Deal")
        remove(b, Town, add(b, Town(name="gone")))
        cli("sync", a.path, b.path)
        assert_sound(a.path)
        assert "set aside" in definitions(a.path)["by_slug"]
        assert definitions(a.path)["ordinary"] == definitions(b.path)["ordinary"]
        cli("check", a.path)
        cli("export", a.path, a.path.with_name(f"export-{turn}.db"))
        with a.begin() as session:
            found = session.scalars(sa.select(Town).where(Town.kept == f"deal-{turn}")).one()
            assert (found.shown, found.twice) == ("new-deal", f"deal-{turn}" * 2)
        assert_whole(a, like=b)


def test_f67_reading_or_writing_other_tables_sets_nothing_aside(pair, tmp_path):
    a, b = pair
    add(b, Note(text="no town"))
    cli("sync", a.path, b.path)
    cli("check", a.path)
    with Replica.open(a.path) as bare:
        bare.backup(tmp_path / "backup.db")
        (warning,) = bare.status().warnings
    assert "lacks the collation fold and the function is_tidy and the function slug" in warning
    assert definitions(a.path) == definitions(tmp_path / "backup.db") == definitions(b.path)


def test_f67_a_hub_without_them_passes_on_everything_and_admits_members(pair, tmp_path):
    a, b = pair
    with Replica.open(b.path) as bare, bare.clone(tmp_path / "hub.db") as hub:
        add(a, Town(name="Looe", motto="Two Words"))
        a.sync(hub)
        assert hub.check() == []
        assert_sound(hub.path)
        options = {"token": hub.invite(), "on_connect": extend}
        with Replica.join(hub, tmp_path / "c.db", Base, **options) as c:
            assert_whole(c, like=a)
        a.evict("hub")
        add(a, Town(name="Tain"))
        hub.rejoin(a)
        assert_sound(hub.path)
    with Replica.open(hub.path, Base, on_connect=extend) as again:
        assert_whole(again, like=a)


def test_f67_duplicates_are_listed_under_the_collation_and_without_it_only_exact_ones(pair):
    a, b = pair
    exact, alike = ({add(a, Town(name=x)), add(b, Town(name=y))} for x, y in ("xx", "yY"))
    cli("sync", a.path, b.path)

    def listed(replica):
        return [set(one.ids) for one in replica.conflicts() if one.fields == ("name",)]

    with Replica.open(a.path) as bare:
        assert listed(bare) == [exact]
        assert listed(a) == [alike, exact]
        with a.session() as session:
            session.execute(sa.select(1))
        assert "set aside" not in str(definitions(a.path))
        assert listed(bare) == [exact]
        assert len(bare.conflicts()) == 1 and len(a.conflicts()) == 4


def test_f67_an_edit_that_writes_no_row_needs_no_function(project):
    """Its object is hidden, or it loses to a later edit. Duplicates are still looked for."""
    m = project.models(FIRST.replace(", persisted=True), index", "), unique"), history=False)
    with Replica.create(project.root / "a.db", m.Base, on_connect=extend) as a:
        hidden, edited = add(a, m.Town(name="Ayr", motto="")), add(a, m.Town(name="Rye", motto=""))
        with a.clone(project.root / "b.db") as b:
            edit(b, m.Town, hidden, name="Looe")
            edit(b, m.Town, edited, name="Wick")
        remove(a, m.Town, hidden)
        edit(a, m.Town, edited, name="Tain")
    with Replica.open(a.path) as bare:
        bare.sync(b.path)
        assert bare.check() == []
    assert read(a.path, "SELECT name FROM town") == [("Tain",)]


def test_f67_a_trigger_never_fills_a_unique_index_by_guess(pair):
    a, b = pair
    with closing(sqlite3.connect(a.path)) as db:
        extend(db)
        db.executescript(
            """CREATE TABLE seen (text TEXT COLLATE fold UNIQUE);
            INSERT INTO seen VALUES ('a'), ('m'), ('z');
            CREATE TRIGGER see AFTER INSERT ON note BEGIN INSERT INTO seen VALUES (NEW.text); END"""
        )
    add(b, Note(text="b"))
    cli("sync", a.path, b.path)
    assert_sound(a.path)
    assert read(a.path, "SELECT text FROM note") == [("b",)]
    assert "trigger see failed on a row" in a.status().warnings[0]


def test_f67_nor_does_a_derived_table_in_a_snapshot(pair, tmp_path):
    a, _ = pair
    add(a, *(Note(text=text) for text in "amz"))
    with closing(sqlite3.connect(a.path)) as db:
        extend(db)
        db.executescript(
            """CREATE TABLE seen (text TEXT COLLATE fold UNIQUE);
            CREATE TRIGGER see AFTER INSERT ON note BEGIN INSERT INTO seen VALUES (NEW.text); END;
            CREATE TRIGGER unsee AFTER DELETE ON note BEGIN DELETE FROM seen; END"""
        )
    with Replica.open(a.path) as bare:
        bare.clone(tmp_path / "c.db").close()
    assert_sound(tmp_path / "c.db")


def test_f67_a_ddl_event_may_use_them(project):
    event = "sa.event.listen(Town.__table__, 'after_create', sa.DDL({!r}))\n"
    m = project.models(FIRST + event.format("CREATE INDEX s ON town (slug(motto))"), history=False)
    with Replica.create(project.root / "a.db", m.Base, on_connect=extend) as a:
        assert "s" in definitions(a.path)


def test_f67_what_fails_on_a_row_when_it_is_put_back_gives_way(pair):
    a, b = pair
    add(b, Town(name="Looe", motto="boom"))
    cli("sync", a.path, b.path)

    def touchy(db):
        extend(db)
        db.create_function("slug", 1, lambda s: 1 / (s != "boom"), deterministic=True)

    with Replica.open(a.path, Base, on_connect=touchy) as again, again.session() as session:
        assert len(session.scalars(sa.select(Town)).all()) == 5
        assert "by_slug failed on a row" in str(again.status().warnings)
        assert again.check() == []


def test_f67_an_app_that_forgets_them_is_told(pair, tmp_path):
    with pytest.raises(SchemaMismatch, match=r"need the collation fold .* Pass on_connect="):
        Replica.create(tmp_path / "new.db", Base)
    assert not list(tmp_path.glob("new.db*"))
    with Replica.open(pair[0].path, Base) as a:
        with pytest.raises(sa.exc.OperationalError, match="Pass on_connect="):
            add(a, Town(name="Looe"))
        add(a, Note(text="other tables work"))


FIRST = """
class Town(Base):
    name: Mapped[str] = mapped_column(sa.String(collation="fold"), unique=True)
    motto: Mapped[str]
    kept: Mapped[str] = mapped_column(sa.Computed("slug(name)", persisted=True), index=True)
"""
SECOND = """\
    size: Mapped[int] = mapped_column(sa.CheckConstraint("is_tidy('' || size)"), default=0)
    shown: Mapped[str] = mapped_column(sa.Computed("tidy_slug(motto)"))
    __table_args__ = (sa.Index("by_motto", sa.text("motto COLLATE fold")),)
"""


def extend_more(db):
    extend(db)
    db.create_function("tidy_slug", 1, str.upper, deterministic=True)


@pytest.fixture
def towns(project):
    m = project.release(FIRST)
    with Replica.create(project.root / "a.db", m.Base, on_connect=extend) as a:
        add(a, *(m.Town(name=name, motto=f"Go {name}") for name in ("Ayr", "bath", "Rye")))
    return a.path


def alembic_upgrade(project, path):
    config = project.config
    config.set_main_option("sqlalchemy.url", f"sqlite:///{path}")
    command.upgrade(config, "head")


def test_f67_alembic_writes_and_runs_revisions_without_them(project, towns):
    project.release(FIRST + SECOND)
    renamed = (FIRST + SECOND).replace("motto:", "words:").replace("(motto", "(words")
    m = project.release(
        renamed.replace('"motto ', '"words '),
        'op.alter_column("town", "motto", new_column_name="words")',
    )
    with pytest.raises(SchemaMismatch, match="need the function tidy_slug"):
        Replica.open(towns, m.Base, upgrade=True, on_connect=extend)
    alembic_upgrade(project, towns)
    with Replica.open(towns, m.Base, on_connect=extend_more) as a, a.session() as session:
        found = session.execute(sa.select(m.Town.kept, m.Town.shown).order_by(m.Town.name))
        assert found.all() == [("rye", "GO RYE"), ("bath", "GO BATH"), ("ayr", "GO AYR")]
        assert a.check() == a.status().warnings == []
        assert "set aside" not in str(definitions(towns))


@pytest.mark.parametrize(
    ("backfill", "lacked"),
    [
        ("motto = slug(name)", "function: slug"),
        ("motto = 'rye' WHERE name = 'RYE'", "collation sequence: fold"),
        ("motto = coalesce(kept, '')", "reads town.kept"),
    ],
)
def test_f67_a_backfill_that_needs_one_is_never_guessed(project, towns, backfill, lacked):
    m = project.release(FIRST, f'op.execute("UPDATE town SET {backfill}")')
    before = definitions(towns)
    with pytest.raises(Exception, match=f"{lacked}.*Pass on_connect=.*Nothing changed"):
        alembic_upgrade(project, towns)
    assert definitions(towns) == before
    env = project.root / "alembic" / "env.py"
    hooked = f"from {__name__} import extend\n{env.read_text()}"
    env.write_text(hooked.replace("run()", "run(on_connect=extend)"))
    alembic_upgrade(project, towns)
    Replica.open(towns, m.Base).close()
    assert read(towns, "SELECT motto FROM town WHERE name = 'rye'") == [("rye",)]
