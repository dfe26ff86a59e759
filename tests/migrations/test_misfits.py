"""F56 and F57: what becomes of a value that does not convert, and when it stops an upgrade."""

from decimal import Decimal
from uuid import UUID

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree, column, edit, remove, settle, sync_until_told
from tests.migrations.project import values

MODELS = """
class Author(Base):
    no: Mapped[int] = mapped_column(unique=True)

class Note(Base):
    {}

class Pin(Base):
    note: Ref[Note]
""".format
TO_INT = 'op.convert_column("note", "n", sa.Integer())\n'
ALTER = 'op.alter_column("note", "n", type_=sa.Integer())\n'
MEND = "op.execute(\"UPDATE note SET n = 12 WHERE n = 'dozen'\")\n"
LINK = 'op.convert_to_ref("note", "n", "author", "author", key="no", required={})\n'.format
DROP = 'op.drop_column("note", "n")'
NOTES = "SELECT n FROM note"


def two_devices(project, value="dozen", kind="sa.String"):
    v1 = project.release(MODELS(f"n = mapped_column({kind}, nullable=False)"))
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Note(n=value), v1.Author(no=12), v1.Author(no=0))
    settle(a, b)
    return v1, a, b, id


def hidden_and_then_cancelled(project, *revisions):
    """Device a upgrades while the note is hidden. Then b, which has not, cancels that deletion."""
    v1, a, b, id = two_devices(project)
    for revision in revisions:
        project.revise(revision)
    remove(a, v1.Note, id)
    add(b, v1.Pin(note_id=id))
    a, b = project.upgrade(a), project.reopen(b)
    settle(b, a)
    return a, b


def rewrite(project, at, revision):
    project.revisions[at].unlink()
    project.revise(revision, f"r{at + 1}", f"r{at}")


def test_a_revisions_update_mends_a_hidden_value_too(project):
    a, b = hidden_and_then_cancelled(project, TO_INT + MEND)
    assert values(a, NOTES) == [12]
    settle(a, b := project.upgrade(b))
    assert values(a, NOTES) == values(b, NOTES) == [12]


@pytest.mark.parametrize("retype", [TO_INT, ALTER], ids=["convert", "alter"])
def test_a_hidden_values_stand_in_neither_spares_a_refusal_nor_beats_a_conversion(
    project, caplog, retype
):
    a, b = hidden_and_then_cancelled(project, retype)
    assert "is being deleted: 'dozen' in note" in caplog.text
    assert values(a, NOTES) == [0]
    with pytest.raises(SchemaMismatch, match="cannot hold 'dozen'"):
        b.upgrade(project.ini)
    rewrite(project, 1, retype + MEND)
    settle(a, b := project.upgrade(b))
    assert values(a, NOTES) == values(b, NOTES) == [12]


@pytest.mark.parametrize(
    "revisions",
    [[LINK(True)], [LINK(False)], [TO_INT, LINK(False)]],
    ids=["required", "optional", "converted first"],
)
def test_a_hidden_value_that_a_lost_device_brings_back_is_told_of_and_can_be_linked(
    project, caplog, revisions
):
    a, _ = hidden_and_then_cancelled(project, *revisions)
    assert "being deleted" in caplog.text
    caplog.clear()
    a.evict("b")
    a = project.upgrade(a)
    assert "'dozen' in note" in caplog.text
    assert "out of sight until revision r2" in a.status().warnings[0]
    assert values(a, "SELECT author_id FROM note WHERE author_id NOTNULL") == []
    rewrite(project, 1, MEND + revisions[0])
    a = project.upgrade(a)
    linked = "SELECT no FROM pin, note, author WHERE note.id = note_id AND author.id = author_id"
    assert (values(a, linked), a.status().warnings) == ([12], [])


@pytest.mark.parametrize(
    ("before", "value", "after", "update", "read"),
    [
        ("sa.Float", 19.999, "sa.Numeric(8, 2)", "", Decimal("20.00")),
        ("sa.Integer", 1000, "sa.Numeric(8, 2)", "n / 3.0", Decimal("333.33")),
        ("sa.Integer", 2, "sa.Boolean()", "", True),
        ("sa.String", "[Infinity]", "sa.JSON()", "", [float("inf")]),
    ],
)
def test_alter_column_takes_what_release_1_read_rightly(
    project, before, value, after, update, read
):
    _, a, *_ = two_devices(project, value, before)
    revision = f'op.alter_column("note", "n", type_={after})\n'
    revision += f'op.execute("UPDATE note SET n = {update}")' * bool(update)
    v2 = project.release(MODELS(f"n = mapped_column({after}, nullable=False)"), revision)
    assert column(project.upgrade(a, v2), v2.Note.n) == [read]


@pytest.mark.parametrize(
    ("value", "after", "update", "stored"),
    [
        ("1000", "sa.Numeric(8, 2)", "n / 3.0", 1000 / 3),
        ("+1", "sa.JSON()", "json_quote(n) WHERE NOT json_valid(n)", '"+1"'),
        ("0930", "sa.Time()", "substr(n, 1, 2) || ':' || substr(n, 3)", "09:30:00.000000"),
        ("1.0", "sa.Boolean()", "1 WHERE n = '1.0'", 1),
        (str(2**53 + 1), "sa.Float()", "n * 1.0", 2.0**53),
    ],
)
def test_an_update_after_a_conversion_finds_what_was_left_and_may_compute(
    project, value, after, update, stored
):
    _, a, *_ = two_devices(project, value)
    revision = f'op.convert_column("note", "n", {after})\n'
    revision += f'op.execute("UPDATE note SET n = {update}")'
    v2 = project.release(MODELS(f"n = mapped_column({after}, nullable=False)"), revision)
    assert values(project.upgrade(a, v2), NOTES) == [stored]


def test_what_only_sqlite_would_round_is_refused_as_it_was_written(project):
    _, a, *_ = two_devices(project, str(2**53 + 1))
    project.revise(
        'op.convert_column("note", "n", sa.Float())\nop.alter_column("note", "n", nullable=True)'
    )
    with pytest.raises(SchemaMismatch, match=f"cannot hold '{2**53 + 1}'"):
        a.upgrade(project.ini)


MOVE = f"""
op.add_column("note", sa.Column("m", sa.String(), nullable=False))
op.execute("UPDATE note SET m = n")
{DROP}"""


@pytest.mark.parametrize(
    ("last", "name"),
    [('op.convert_column("note", "n", sa.String())', "n"), (MOVE, "m")],
    ids=["converted again", "moved"],
)
def test_a_value_that_is_corrected_some_revisions_later_refuses_nothing(project, last, name):
    v1, old, new, id = two_devices(project, "1")
    project.revise(TO_INT)
    project.revise('op.convert_column("note", "n", sa.Float())')
    new = project.upgrade(new, v4 := project.release(MODELS(f"{name}: Mapped[str]"), last))
    edit(new, v4.Note, id, **{name: "too early"})
    old = project.reopen(old)
    old.sync(new)
    edit(old := project.reopen(old, v1), v1.Note, id, n="n/a")
    sync_until_told(old, new, "r")
    with pytest.raises(SchemaMismatch, match=r"Revision r2 .* cannot hold 'n/a'"):
        old.upgrade(project.ini)
    edit(new, v4.Note, id, **{name: "fixed"})
    (old := project.reopen(old)).sync(new)
    settle(old := project.upgrade(old, v4), new)
    assert_agree(old, new)
    assert values(old, f"SELECT {name} FROM note") == ["fixed"]


@pytest.mark.parametrize(
    ("first", "drop"),
    [(TO_INT, DROP), (LINK(True), 'op.drop_ref("note", "author")')],
    ids=["column", "Ref"],
)
def test_a_value_that_a_later_revision_drops_refuses_nothing(project, first, drop):
    _, a, b, id = two_devices(project)
    project.revise(first)
    project.revise(drop)
    with pytest.raises(SchemaMismatch, match="'dozen' in note"):
        a.upgrade(project.ini, "r2")
    settle(a := project.upgrade(a), b := project.upgrade(b))
    assert values(a, "SELECT * FROM note") == values(b, "SELECT * FROM note") == [id.hex]


@pytest.mark.parametrize(
    "use",
    [
        LINK(False),
        f'op.execute("INSERT INTO author SELECT stable_id(id), n + 1 FROM note")\n{DROP}',
    ],
    ids=["a Ref", "rows"],
)
def test_a_dropped_value_still_counts_if_something_was_to_be_made_of_it(project, use):
    _, a, *_ = two_devices(project)
    project.revise(TO_INT)
    project.revise(use)
    with pytest.raises(SchemaMismatch, match="cannot hold 'dozen'"):
        a.upgrade(project.ini)


def test_an_object_that_comes_back_without_its_required_target_is_told_of_too(project, caplog):
    v1, a, b, id = two_devices(project, "12")
    project.revise(LINK(True))
    remove(a, v1.Note, id)
    remove(a, v1.Author, UUID(values(a, "SELECT id FROM author WHERE no = 12")[0]))
    add(b, v1.Pin(note_id=id))
    settle(project.reopen(b), a := project.upgrade(a))
    a.evict("b")
    a = project.upgrade(a)
    assert "or several: '12' in note" in caplog.text
    assert "out of sight until revision r2" in a.status().warnings[0]
    rewrite(project, 1, 'op.execute("UPDATE note SET n = 0")\n' + LINK(True))
    assert values(project.upgrade(a), "SELECT note_id FROM pin") == [id.hex]
