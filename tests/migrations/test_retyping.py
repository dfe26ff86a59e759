"""F57: a retyped value is stored as its new type spells it, or is refused."""

from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import pytest
import sqlalchemy as sa

from refobjects import SchemaMismatch
from refobjects.migrations.operations import spelling
from tests.helpers import add, assert_agree, contents, edit, remove, settle, sync_until_told
from tests.migrations.project import values

ID = UUID("12345678-0000-4000-8000-00000000e123")
MOOD = 'sa.Enum("CALM", "WILD")'
# The type before, a value, the type after, and what the app then reads.
CASES = [
    ("sa.String", "f", "sa.Boolean", False),
    ("sa.String", "TRUE", "sa.Boolean", True),
    ("sa.String", " 012", "sa.Integer", 12),
    ("sa.String", "", "sa.Integer", None),
    ("sa.String", "1.5", "sa.Float", 1.5),
    ("sa.String", "19.90", "sa.Numeric(8, 2)", Decimal("19.90")),
    ("sa.String", "20240301", "sa.Date", date(2024, 3, 1)),
    ("sa.String", "2024-03-01T09:30", "sa.DateTime", datetime(2024, 3, 1, 9, 30)),
    ("sa.String", "2024-03-01T09:30+02", "sa.DateTime", datetime(2024, 3, 1, 7, 30, tzinfo=UTC)),
    ("sa.String", "09:30", "sa.Time", time(9, 30)),
    ("sa.String", str(ID).upper(), "sa.Uuid", ID),
    ("sa.CHAR(36)", str(ID), "sa.Uuid", ID),
    ("sa.String", "calm", MOOD, "CALM"),
    ("sa.String", '{"a": [1]}', "sa.JSON", {"a": [1]}),
    ("sa.String", "é", "sa.LargeBinary", "é".encode()),
    ("sa.Boolean", False, "sa.String", "false"),
    ("sa.Boolean", True, "sa.JSON", True),
    ("sa.Integer", 7, "sa.String", "7"),
    ("sa.Float", 0.1 + 0.2, "sa.String", "0.30000000000000004"),
    ("sa.Float", 0.1 + 0.2, "sa.Numeric(8, 2)", Decimal("0.30")),
    ("sa.Numeric(8, 2)", Decimal("19.90"), "sa.String", "19.90"),
    ("sa.Date", date(2024, 3, 1), "sa.DateTime", datetime(2024, 3, 1)),
    ("sa.DateTime", datetime(2024, 3, 1), "sa.Date", date(2024, 3, 1)),
    ("sa.Uuid", ID, "sa.String", ID.hex),
    ("sa.JSON", "text", "sa.String", "text"),
    ("sa.JSON", sa.JSON.NULL, "sa.Integer", None),
    ("sa.LargeBinary", "é".encode(), "sa.String", "é"),
]
NOTE = "class Note(Base):\n    n: Mapped[{}]\n".format


def thing(types):
    columns = (f"    c{at} = mapped_column({kind})\n" for at, kind in enumerate(types))
    return "class Thing(Base):\n" + "".join(columns)


def notes(project, *texts, devices="a"):
    v1 = project.release(NOTE("str"))
    group = project.group(v1, *devices)
    add(group[0], *(made := [v1.Note(n=text) for text in texts]))
    settle(*group)
    return v1, [note.id for note in made], *group


def test_f57_each_value_is_read_and_found_as_its_new_type_late_ones_too(project):
    before, given, after, expected = zip(*CASES, strict=True)
    v1 = project.release(thing(before))
    old, new = project.group(v1, "old", "new")
    v2 = project.release(thing(after))
    for replica in (old, new):
        add(replica, v1.Thing(**{f"c{at}": value for at, value in enumerate(given)}))
    new = project.upgrade(new, v2)
    sync_until_told(old, new, "r2")
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    with new.session() as session:
        for at, value in enumerate(expected):
            column = getattr(v2.Thing, f"c{at}")
            same = column.is_not_distinct_from(sa.literal(value, column.type))
            found = session.scalars(sa.select(column).where(same)).all()
            assert list(map(repr, found)) == [repr(value)] * 2, CASES[at]


@pytest.mark.parametrize(
    ("kind", "unfit"),
    [
        (sa.Boolean(), ["maybe", 2, 0.5, b"t"]),
        (sa.Integer(), ["1.5", 1.5, "1_000", "١٢", str(2**63), "1e999", float("inf"), b"1"]),
        (sa.Float(), ["nan", "1,5", "1e999", 2**53 + 1]),
        (sa.Numeric(8, 2), ["1.005", 1.005, "NaN", float("inf")]),
        (sa.Numeric(), ["1.0000000000000001"]),
        (sa.Date(), ["01/02/2024", "2024-03-01 09:30:00", "2024-02-30", 1709251200]),
        (sa.DateTime(), ["yesterday", 1709251200, "2024-03-01-05:00", "2024-W10"]),
        (sa.Time(), ["2024-03", "25:00", 930]),
        (sa.Uuid(), ["1234", 7, b"short"]),
        (sa.Enum("a", "Ab", "aB"), ["b", "ab", 1]),
        (sa.JSON(), ["text", "NaN", "007", str(2**64), "[" * 100_000]),
        (sa.String(), [b"\xff"]),
        (sa.LargeBinary(), [7]),
    ],
    ids=lambda one: type(one).__name__,
)
def test_nothing_is_guessed_or_rounded(kind, unfit):
    assert [spelling.of_type(kind).of(value) for value in unfit] == [None] * len(unfit)


@pytest.mark.parametrize(
    ("before", "value", "after", "told"),
    [
        ("sa.String", "many", "sa.Integer", "INTEGER, and cannot hold 'many'"),
        ("sa.String", "007", "sa.JSON", "JSON, and cannot hold '007'"),
        ("sa.Numeric(8, 3)", Decimal("1.005"), "sa.Numeric(8, 2)", "cannot hold 1.005"),
        (MOOD, "WILD", 'sa.Enum("CALM", "LOUD")', "one of CALM, LOUD, and cannot hold 'WILD'"),
    ],
)
def test_f57_what_does_not_convert_is_refused_with_its_row(project, before, value, after, told):
    v1 = project.release(thing([before]))
    (a,) = project.group(v1, "a")
    id, rows = add(a, v1.Thing(c0=value)), contents(a)
    project.release(thing([after]))
    assert "CHECK: The values of thing.c0 are converted" in project.last_revision
    with pytest.raises(SchemaMismatch, match=f"{told}.* in thing {id.hex}.*otherwise="):
        a.upgrade(project.ini)
    assert contents(a) == rows


@pytest.mark.parametrize(
    "mended",
    [
        'op.convert_column("note", "n", sa.Integer(), otherwise=99)',
        'op.convert_column("note", "n", sa.Integer())\n'
        "op.execute(\"UPDATE note SET n = 99 WHERE n = 'many'\")",
    ],
)
def test_a_lost_devices_unfit_value_waits_for_a_mended_revision(project, caplog, mended):
    v1, _, a, lost = notes(project, "1", devices=["a", "lost"])
    v2 = project.release(NOTE("int"))
    a = project.upgrade(a, v2)
    add(lost, v1.Note(n="many"), v1.Note(n="2"))
    sync_until_told(lost, a, "r2")
    a.evict("lost")
    a = project.upgrade(a, v2)
    assert "cannot hold 'many'" in caplog.text
    assert "Traceback" not in caplog.text
    assert values(a, "SELECT n FROM note") == [0, 0, 1]
    assert "out of sight" in a.status().warnings[0]
    project.revisions.pop().unlink()
    project.revise(mended)
    a = project.upgrade(a, v2)
    assert (values(a, "SELECT n FROM note"), a.status().warnings) == ([1, 2, 99], [])
    assert ("gets 99 for what does not convert: 'many'" in caplog.text) == ("otherwise" in mended)


@pytest.mark.parametrize("remedy", ["old app", "new app", "deletion"])
def test_f57_a_late_unfit_value_stops_no_sync_and_any_user_can_clear_it(project, remedy):
    v1, (id, _), old, new = notes(project, "1", "2", devices=["old", "new"])
    v2 = project.release(NOTE("int"))
    new = project.upgrade(new, v2)
    edit(old, v1.Note, id, n="many")
    sync_until_told(old, new, "r2")
    assert values(new, "SELECT n FROM note") == [1, 2]
    with pytest.raises(SchemaMismatch, match="correct each in the app"):
        old.upgrade(project.ini)
    if remedy == "old app":
        edit(old, v1.Note, id, n="5")
    elif remedy == "new app":
        edit(new, v2.Note, id, n=5)
        old = project.reopen(old)
        old.sync(new)
    else:
        remove(old, v1.Note, id)
    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert values(new, "SELECT n FROM note") == ([2] if remedy == "deletion" else [2, 5])


def test_f57_alter_column_is_refused_unless_some_revision_converts(project):
    *_, a = notes(project, "t", "f")
    project.revise('op.alter_column("note", "n", type_=sa.Boolean())')
    with pytest.raises(SchemaMismatch, match=r"cannot hold '[tf]' in note.*op\.convert_column"):
        a.upgrade(project.ini)
    project.revise("op.execute(\"UPDATE note SET n = (n = 't') WHERE n != 'f'\")")
    with pytest.raises(SchemaMismatch, match="cannot hold 'f' in note"):
        a.upgrade(project.ini)
    project.revise("op.execute(\"UPDATE note SET n = 0 WHERE n = 'f'\")")
    assert values(project.upgrade(a), "SELECT n FROM note") == [0, 1]


def test_alter_column_gives_a_date_the_spelling_that_queries_use(project):
    *_, a = notes(project, "2024-03-01T09:30")
    project.revise('op.alter_column("note", "n", type_=sa.DateTime())')
    assert values(project.upgrade(a), "SELECT n FROM note") == ["2024-03-01 09:30:00.000000"]


@pytest.mark.parametrize(
    ("options", "told"),
    [("server_default='f'", "misread its default 'f'"), ("otherwise=None", "cannot hold otherw")],
)
def test_what_stands_in_for_a_value_must_fit_too(project, options, told):
    *_, a = notes(project, "t")
    project.revise(f'op.convert_column("note", "n", sa.Boolean(), {options})')
    with pytest.raises(SchemaMismatch, match=told):
        a.upgrade(project.ini)
