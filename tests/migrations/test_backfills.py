"""A backfill runs on each replica, at any time, and must converge without costing an edit."""

from uuid import UUID

import pytest

from refobjects import SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, remove, settle, sync_until_told
from tests.migrations.project import MUSIC, values

PRICED = MUSIC + "    price: Mapped[int] = mapped_column(default=1)\n"
SLUG = (
    PRICED + "    slug: Mapped[str]\n",
    """
    op.add_column("album", sa.Column("slug", sa.String(), nullable=False))
    op.execute("UPDATE album SET slug = lower(title)")
    """,
)
LABELS = (
    PRICED
    + """\
    label: Ref["Label"]
    fans: RefSet[Artist] = ref(on_delete="set_null")
class Label(Base):
    name: Mapped[str]
""",
    """
    op.create_model("label", sa.Column("name", sa.String(), nullable=False))
    op.add_ref("album", "label", "label", required=True)
    op.add_ref_set("album", "fans", "artist", on_delete="set_null")
    op.execute("INSERT INTO label SELECT stable_id('label', title), title FROM album")
    op.execute("UPDATE album SET label_id = stable_id('label', title)")
    op.execute("INSERT INTO album_fans SELECT id, artist_id FROM album")
    """,
)
TEXT_PRICE = (
    MUSIC + "    price: Mapped[str]\n",
    """
    op.alter_column("album", "price", type_=sa.String())
    op.execute("UPDATE album SET price = '$' || price")
    """,
)


@pytest.fixture
def start(project):
    v1 = project.release(PRICED)
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    settle(a, b)
    return v1, a, b, id


@pytest.mark.parametrize("heard", [True, False], ids=["after the edit came", "concurrently"])
def test_a_users_edit_survives_a_later_backfill(project, start, heard):
    v1, a, b, id = start
    v2 = project.release(*SLUG)
    a = project.upgrade(a, v2)
    edit(a, v2.Album, id, slug="mine")
    add(a, v2.Album(title="New", slug="given", artist=v2.Artist(name="Neil")))
    edit(b, v1.Album, id, title="Hejira")
    add(b, v1.Album(title="Old", artist=v1.Artist(name="Nina")))
    if heard:
        settle(a, b)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT slug FROM album") == ["given", "mine", "old"]


@pytest.mark.parametrize("heard", [True, False])
@pytest.mark.parametrize("editor", [0, 1])
def test_the_backfill_that_saw_the_latest_edit_wins(project, start, heard, editor):
    v1, *replicas, id = start
    v2 = project.release(*SLUG)
    edit(replicas[editor], v1.Album, id, title="Hejira")
    other = project.upgrade(replicas[1 - editor], v2)
    if heard:
        settle(other, replicas[editor])
    own = project.upgrade(replicas[editor], v2)
    settle(own, other)
    assert_agree(own, other)
    assert values(other, "SELECT slug FROM album") == ["hejira"]


@pytest.mark.parametrize("heard", [True, False])
def test_a_conversion_in_place_happens_once(project, start, heard):
    v1, a, b, id = start
    edit(a, v1.Album, id, price=2)
    settle(a, b)
    project.revise(
        """
        album = sa.table("album", sa.column("price"))
        op.get_bind().execute(album.update().values(price=album.c.price * 100))
        """
    )
    a = project.upgrade(a, v1)
    add(a, v1.Album(title="Cents", price=350, artist=v1.Artist(name="Neil")))
    add(b, v1.Album(title="Dollars", price=4, artist=v1.Artist(name="Nina")))
    if heard:
        sync_until_told(b, a, "r2")
    b = project.upgrade(b, v1)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT price FROM album") == [200, 350, 400]


@pytest.mark.parametrize("heard", [True, False])
@pytest.mark.parametrize(
    ("later", "column", "expected"),
    [
        ('op.execute("UPDATE album SET price = price + 1")', "price", [101, 501]),
        ('op.alter_column("album", "price", type_=sa.String())', "price", ["100", "500"]),
        (
            'op.add_column("album", sa.Column("tax", sa.Integer()))\n'
            'op.execute("UPDATE album SET tax = price / 5")',
            "tax",
            [100, 20],
        ),
    ],
    ids=["in place", "type", "derived"],
)
def test_a_value_that_came_after_one_conversion_gets_it_before_the_next(
    project, start, heard, later, column, expected
):
    v1, old, new, _ = start
    project.revise('op.execute("UPDATE album SET price = price * 100")')
    new = project.upgrade(new)
    add(old, v1.Album(title="Late", price=5, artist=v1.Artist(name="Nina")))
    old = project.reopen(old)
    settle(old, new)
    project.revise(later)
    new = project.upgrade(new)
    if heard:
        settle(old, new)
    old = project.upgrade(old)
    settle(old, new)
    assert_agree(old, new)
    assert values(new, f"SELECT {column} FROM album") == expected


def test_a_second_run_on_the_same_data_writes_nothing(project, start):
    v1, a, b, _ = start
    add(a, *(v1.Album(title=f"T{n}", artist=v1.Artist(name="x")) for n in range(200)))
    v2 = project.release(*SLUG)
    a = project.upgrade(a, v2)
    settle(a, b)
    b = project.upgrade(b, v2)
    assert values(b, "SELECT sum(length(data)) FROM _ro_log")[0] < 200
    assert_agree(a, b)


@pytest.mark.parametrize("last", ["old", "new"])
def test_a_changed_type_stops_sync_and_the_latest_edit_wins_after_it(project, start, last):
    v1, old, new, id = start
    v2 = project.release(*TEXT_PRICE)
    new = project.upgrade(new, v2)
    assert values(new, "SELECT price FROM album") == ["$1"]
    edits = [(new, v2.Album, "$7"), (old, v1.Album, 5)]
    for ahead, (replica, model, price) in enumerate(edits if last == "old" else edits[::-1]):
        now = replica._database.context.now()
        replica._database.context.now = lambda at=now + 60 * ahead: at
        edit(replica, model, id, price=price)
    add(old, v1.Album(title="Old", price=3, artist=v1.Artist(name="Nina")))
    for one, other in ((old, new), (new, old)):
        with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
            one.sync(other)
    assert values(old, "SELECT price FROM album") == [3, 5]

    old = project.upgrade(old, v2)
    settle(old, new)
    assert_agree(old, new)
    assert values(new, "SELECT price FROM album") == ["$3", "$5" if last == "old" else "$7"]
    assert query(new, "SELECT * FROM _ro_parked") == []


def test_a_value_that_a_lost_device_never_converted_is_kept_until_the_next_start(project, start):
    v1, old, new, id = start
    new = project.upgrade(new, project.release(*TEXT_PRICE))
    edit(old, v1.Album, id, price=5)
    new.apply(old.changes(new.summary()))
    new.evict("a")
    spare = project.keep(new.clone(project.root / "spare.db"))
    settle(new, spare)
    assert values(new, "SELECT value FROM _ro_parked") == [5]
    assert "until revision r2 converts" in new.status().warnings[0]

    new.upgrade(project.ini)
    settle(new, spare)
    assert_agree(new, spare)
    assert values(spare, "SELECT price FROM album") == ["$5"]
    assert query(new, "SELECT * FROM _ro_parked") == new.status().warnings == []


@pytest.mark.parametrize("hub", [False, True], ids=["concurrently", "after hearing"])
def test_backfilled_objects_and_references_converge_and_lose_to_a_user(project, start, hub):
    v1, a, b, id = start
    v2 = project.release(*LABELS)
    a = project.upgrade(a, v2)
    with a.begin() as session:
        session.get_one(v2.Album, id).label = v2.Label(name="Mine")
    add(b, v1.Album(title="Old", artist=v1.Artist(name="Nina")))
    if hub:
        b = project.reopen(b)
        settle(a, b)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert a.conflicts() == []
    pairs = "SELECT title, name FROM album JOIN label ON label.id = label_id"
    assert values(a, pairs) == [("Blue", "Mine"), ("Old", "Old")]
    assert values(a, "SELECT name FROM label") == ["Blue", "Mine", "Old"]
    assert len(values(a, "SELECT * FROM album_fans")) == 2


def test_a_late_backfill_does_not_bring_back_what_a_user_removed(project, start):
    _, a, b, id = start
    v2 = project.release(*LABELS)
    a, b = project.upgrade(a, v2), project.reopen(b)
    with a.begin() as session:
        album = session.get_one(v2.Album, id)
        made, album.label, album.fans = album.label, v2.Label(name="Mine"), set()
        session.flush()
        made.delete()
    settle(a, b)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT name FROM label") == ["Mine"]
    assert values(a, "SELECT * FROM album_fans") == []


@pytest.mark.parametrize(
    ("release", "statement", "expected"),
    [
        (SLUG, "SELECT slug FROM album", "blue"),
        (TEXT_PRICE, "SELECT price FROM album", "$1"),
        (LABELS, "SELECT name FROM album JOIN label ON label.id = label_id", "Blue"),
        (LABELS, "SELECT name FROM album_fans JOIN artist ON id = target_id", "Joni"),
    ],
    ids=["field", "type", "ref", "set"],
)
def test_a_cancelled_deletion_brings_the_object_back_in_the_new_shape(
    project, release, statement, expected
):
    notes = "class Note(Base):\n    album: Ref[Album]\n"
    v1 = project.release(PRICED + notes)
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Album(title="Blue", artist=v1.Artist(name="Joni")))
    settle(a, b)
    add(b, v1.Note(album_id=id))
    deletion = remove(a, v1.Album, id).id
    v2 = project.release(release[0] + notes, release[1])
    a = project.upgrade(a, v2)
    assert values(a, "SELECT * FROM album") == []
    a.apply(b.changes(a.summary()))
    assert a.deletion(deletion).status == "cancelled"
    assert values(a, statement) == [expected]
    assert len(values(a, "SELECT * FROM note")) == 1
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(b, statement) == [expected]


def test_a_backfill_for_an_object_that_is_purged_elsewhere_is_forgotten(project, start):
    v1, a, b, id = start
    remove(a, v1.Album, id)
    b.apply(a.changes(b.summary()))
    assert query(b, "SELECT * FROM _ro_hidden") == [] != query(a, "SELECT * FROM _ro_hidden")
    v2 = project.release(*LABELS)
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert query(a, "SELECT * FROM _ro_local WHERE key = 'backfill'") == []


def test_a_backfill_can_tell_deleted_rows(project, start):
    v1, a, _, id = start
    artist = UUID(values(a, "SELECT id FROM artist")[0])
    add(a, v1.Album(title="Hejira", artist_id=artist))
    remove(a, v1.Album, id)
    project.revise(
        """
        op.add_column("artist", sa.Column("albums", sa.Integer()))
        count = "SELECT count(*) FROM album WHERE NOT is_deleted(id)"
        op.execute(f"UPDATE artist SET albums = ({count})")
        """
    )
    assert values(project.upgrade(a), "SELECT albums FROM artist") == [1]
