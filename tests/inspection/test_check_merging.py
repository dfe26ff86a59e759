"""`check()` finds damage to what format 2 adds, and compares merged fields and the trash."""

import re
import shutil
from decimal import Decimal

import pytest
from sqlalchemy import JSON, Numeric
from sqlalchemy.orm import Mapped

from refobjects import Model, Replica, merged
from refobjects.store.file_format import format_sql
from tests.files import dump, execute
from tests.formats.sample import pour
from tests.helpers import edit, remove, settle
from tests.merging.models import Base, Folder, Note
from tests.merging.steps import shared

ADDED = format_sql(2).removeprefix(format_sql(1))
NEW_TABLES = re.findall(r"CREATE TABLE (\w+)", ADDED)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """It has each kind of state, shown and parked; a cycle; a trashed and an emptied deletion."""
    folder = tmp_path_factory.mktemp("sound")
    with (
        Replica.create(folder / "a.db", Base) as a,
        a.clone(folder / "b.db") as b,
        a.clone(folder / "c.db") as c,
    ):
        made = [Folder(name=name) for name in "xyz"] + [Note(body="one") for _ in range(3)]
        x, y, _, *notes = shared([a, b, c], *made)
        for note in notes:
            edit(a, Note, note, body="one two", views=2, settings={"a": 1})
        _, emptied = (remove(a, Note, note) for note in notes[1:])
        settle(a, b, c)
        a.empty_trash(emptied)
        edit(a, Folder, x, parent_id=y)
        edit(b, Folder, y, parent_id=x)
        edit(b, Note, notes[0], title="plain")
        edit(b, Note, notes[0], views=3)
        a.sync(b)
        assert a.check() == []
    return a.path


def key(field):
    return f"(SELECT number FROM _ro_key WHERE field = '{field}')"


A, B = (f"(SELECT id FROM _ro_member WHERE name = '{name}')" for name in "ab")
FOLDER = "SELECT number FROM _ro_object o JOIN folder f ON f.id = lower(hex(o.id))"
UNSAID = "PRAGMA user_version = 1;"
DAMAGE = {
    "UPDATE _ro_merged SET object = object + 99": "belongs to no edited field",
    f"UPDATE _ro_merged SET field = {key('name')} WHERE kind = 'sum'": "belongs to no edited",
    f"DELETE FROM _ro_stamp WHERE field = {key('views')}": "belongs to no edited field",
    "UPDATE _ro_merged SET kind = 'max'": "cannot be read",
    "UPDATE _ro_merged SET kind = 'text' WHERE kind = 'sum'": "state of views cannot be read",
    "UPDATE _ro_merged SET state = x'92c0c402ffff' WHERE kind = 'text'": "body cannot be read",
    "UPDATE _ro_merged SET state = x'92c0c401c1' WHERE kind = 'keys'": "settings cannot be read",
    "UPDATE _ro_merged SET writers = x'c1'": "cannot be read",
    "UPDATE _ro_merged SET writers = x'810505'": "entry that was never applied",
    "UPDATE _ro_merged SET state = x'92c0c400'": "does not give the value",
    "UPDATE note SET body = 'one  two'": "state of body does not give the value",
    "UPDATE note SET views = 2": "state of views does not give the value",
    "UPDATE note SET settings = '{}'": "state of settings does not give the value",
    f"UPDATE _ro_parked SET value = 7 WHERE field = {key('views')}": "views does not give",
    f"DELETE FROM _ro_parked WHERE field = {key('body')}": "body does not give",
    "UPDATE _ro_trash SET deletion = deletion + 99": "holds a deletion that is not pending",
    "DELETE FROM _ro_trash WHERE empty_author IS NULL": "should be done, but was not purged",
    "UPDATE _ro_trash SET empty_counter = empty_counter - 1": "should be done",
    "UPDATE _ro_trash SET empty_counter = 999 WHERE empty_author": "emptied by an entry that was",
    "UPDATE _ro_trash SET empty_counter = NULL": "half emptied",
    "UPDATE _ro_trash SET period = 0": "for no period",
    "DELETE FROM _ro_cycle": "latest reference of a cycle is not hidden",
    f"UPDATE _ro_cycle SET source = ({FOLDER} WHERE parent_id NOT NULL)": "is not the latest of",
    f"INSERT INTO _ro_cycle SELECT ({FOLDER} WHERE name = 'z'), {key('parent')}": "not the latest",
    "UPDATE folder SET parent_id = (SELECT max(parent_id) FROM folder)": "not the latest outref",
    f"DELETE FROM _ro_newer WHERE author = {A}": "trashed or emptied by an entry that is not noted",
    f"DELETE FROM _ro_newer WHERE author = {B}": "views comes from an entry that is not noted",
    f"UPDATE _ro_newer SET counter = counter - 1 WHERE author = {B}": "is not the one noted",
    "INSERT INTO _ro_newer VALUES (5, 1)": "never applied is noted",
    "DROP TRIGGER _ro_format": "trigger _ro_format is missing",
    "DROP INDEX _ro_trash_due": "_ro_trash_due is missing",
    "DROP TABLE _ro_merged": "_ro_merged is missing",
    UNSAID: "_ro_merged belongs to a later format",
    UNSAID + "DROP TRIGGER _ro_format;" + "".join(f"DROP TABLE {name};" for name in NEW_TABLES): (
        "its models need format 2"
    ),
}


def test_every_table_has_rows_and_a_case(sound):
    rows = dump(sound)
    assert [table for table in NEW_TABLES if not rows[table]] == []
    assert all(any(f"UPDATE {table} " in case for case in DAMAGE) for table in NEW_TABLES)


@pytest.mark.parametrize("statement", DAMAGE, ids=lambda statement: statement[:70])
def test_damage_is_named(damaged, statement):
    assert DAMAGE[statement] in "\n".join(damaged(statement))


@pytest.mark.large
@pytest.mark.parametrize("table", NEW_TABLES)
def test_any_value_in_any_column_is_survived_and_a_wrong_type_is_found(damage_each_column, table):
    damage_each_column(table)


def tamper(replica, statement):
    execute(
        replica,
        f"BEGIN; UPDATE _ro_state SET writing = -1; {statement}; "
        "UPDATE _ro_state SET writing = NULL; COMMIT",
    )


def test_the_trash_is_compared(sound, tmp_path):
    ours, theirs = (shutil.copy(sound.with_name(name), tmp_path) for name in ("a.db", "b.db"))
    with Replica.open(ours) as a, Replica.open(theirs) as b:
        assert a.check(against=b) == []
        [trashed] = a.trash()
        tamper(b, "UPDATE _ro_trash SET (empty_author, empty_counter) = (5, 1)")
        assert a.check(against=b) == [f"note {trashed.object_id} is only here"]
        tamper(b, "DELETE FROM _ro_hidden")
        assert f"note {trashed.object_id} is in the trash only here" in a.check(against=b)


def test_merged_fields_are_compared_with_a_hub_that_lacks_their_columns(tmp_path):
    def models(newer):
        class Base(Model):
            pass

        class Card(Base):
            if newer:
                body: Mapped[str] = merged("text", default="")
                price: Mapped[Decimal] = merged("sum", Numeric(10, 2), default=0)
                extra: Mapped[dict | None] = merged("keys", JSON)

        return Base, Card

    (base, card), (older, _) = models(newer=True), models(newer=False)
    with Replica.create(tmp_path / "a.db", older) as first:
        for name in ("b.db", "hub.db"):
            first.clone(tmp_path / name).close()
    for name in ("a.db", "b.db"):
        pour(tmp_path / name, base)
    with (
        Replica.open(tmp_path / "a.db", base) as a,
        Replica.open(tmp_path / "b.db", base) as b,
        Replica.open(tmp_path / "hub.db") as hub,
    ):
        ids = shared([a, hub, b], card(body="x y", price=Decimal("0.5")), card(body="1"))
        edit(a, card, ids[0], body="X y", price=Decimal("1.25"), extra={"a": 1})
        edit(b, card, ids[0], body="x y z", price=Decimal("1.25"), extra={"b": {}})
        edit(b, card, ids[1], body="12", extra=5)
        settle(a, hub, b)
        assert a.check(against=hub) == hub.check(against=b) == b.check(against=a) == []
        tamper(hub, f"UPDATE _ro_parked SET value = 3 WHERE value = 2 AND field = {key('price')}")
        differs = f"card {ids[0]} differs from the peer's in price"
        assert a.check(against=hub) == [differs]
        assert "state of price does not give the value" in hub.check()[0]
