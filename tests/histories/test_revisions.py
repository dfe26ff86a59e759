"""A revision applies once to each earlier value, and no app sees another revision's shape."""

import pytest

from refobjects import NotAMember, Replica, SchemaMismatch
from tests.helpers import add, assert_agree, edit, query, remove, settle, sync_until_told
from tests.migrations.project import values

ITEM = (
    "class Item(Base):\n    price: Mapped[int]\n    name: Mapped[str] = mapped_column(default='')\n"
)
CENTS = 'op.execute("UPDATE item SET price = price * 100")'
CENTS_BY_ROW = """
db = op.get_bind()
for id, price in db.exec_driver_sql("SELECT id, price FROM item").all():
    db.exec_driver_sql("UPDATE item SET price = ? WHERE id = ?", (price * 100, id))
"""
PRICES = "SELECT price FROM item"
NOTE = """
class Note(Base):
    {}: Mapped[str]
    pinned: Mapped[bool] = mapped_column(default=False)
"""
TO_HTML = """
op.add_column("note", sa.Column("html", sa.String(), nullable=False))
op.execute("UPDATE note SET html = '<p>' || body || '</p>'")
op.drop_column("note", "body")
"""
ALBUM = "class Album(Base):\n    name: Mapped[str]\n"
LABEL = "class Label(Base):\n    name: Mapped[str]\n"
ADD_LABEL = 'op.create_model("label", sa.Column("name", sa.String(), nullable=False))\n'


@pytest.fixture
def shop(project):
    v1 = project.release(ITEM)
    a, b, c = project.group(v1, "a", "b", "c")
    id = add(a, v1.Item(price=5))
    settle(a, b, c)
    return v1, a, b, c, id


@pytest.mark.parametrize("with_models", [True, False])
def test_f21_a_backfill_never_reads_a_converted_value(project, with_models):
    person = "class Person(Base):\n    name: Mapped[str]\n    phone: Mapped[str]\n"
    v1 = project.release(person)
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Person(name="Ada Lovelace", phone="1"))
    settle(a, b)
    v2 = project.release(
        person + "    surname: Mapped[str | None]\n",
        """
        op.add_column("person", sa.Column("surname", sa.String()))
        op.execute("UPDATE person SET surname = substr(name, instr(name, ' ') + 1)")
        op.execute("UPDATE person SET name = substr(name, 1, instr(name, ' ') - 1)")
        """,
    )
    a = project.upgrade(a, v2)
    sync_until_told(b, a, "r2") if with_models else a.sync(b.path)
    edit(b, v1.Person, id, phone="2")
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert query(a, "SELECT name, surname, phone FROM person") == [("Ada", "Lovelace", "2")]


@pytest.mark.parametrize("revision", [CENTS, CENTS_BY_ROW], ids=["statement", "row by row"])
def test_f22_an_old_app_never_sees_cents_and_a_new_one_never_dollars(project, shop, revision):
    v1, a, b, _, id = shop
    project.revise(revision)
    a = project.upgrade(a, v1)
    sync_until_told(b, a, "r2")
    with b.begin() as session:
        session.get_one(v1.Item, id).price += 1
    sync_until_told(b, a, "r2")
    assert (values(a, PRICES), values(b, PRICES)) == ([500], [6])
    b = project.upgrade(b, v1)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, PRICES) == [600]


@pytest.mark.parametrize("also", ["", 'op.add_column("item", sa.Column("x", sa.Integer()))'])
def test_a_replica_on_which_a_revision_updated_no_row_gets_the_same_keys(project, also):
    v1 = project.release(ITEM)
    empty, full = project.group(v1, "empty", "full")
    add(full, v1.Item(price=5))
    v2 = project.release(ITEM + "    x: Mapped[int | None]\n" * bool(also), CENTS_BY_ROW + also)
    empty, full = project.upgrade(empty, v2), project.upgrade(full, v2)
    add(empty, v2.Item(price=250))
    settle(empty, full)
    assert_agree(empty, full)
    assert values(full, PRICES) == [250, 500]


@pytest.mark.parametrize("order", ["told", "rejoins without models"])
def test_f23_an_evicted_old_app_does_not_blank_what_the_group_has_dropped(project, order):
    v1 = project.release(NOTE.format("body"))
    a, b = project.group(v1, "a", "b")
    novel, draft = add(a, v1.Note(body="my novel")), add(a, v1.Note(body="draft"))
    settle(a, b)
    edit(b, v1.Note, novel, pinned=True)
    edit(b, v1.Note, draft, body="final")
    v2 = project.release(NOTE.format("html"), TO_HTML)
    a.evict("b")
    a = project.upgrade(a, v2)
    with pytest.raises(NotAMember):
        b.sync(a)
    if order == "told":
        with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
            b.rejoin(a)
        b = project.upgrade(b, v2)
    else:
        b = project.reopen(b)
    assert b.rejoin(a).skipped == []
    if order != "told":
        assert values(b, "SELECT body FROM note") == ["final", "my novel"]
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT html, pinned FROM note") == [
        ("<p>final</p>", 0),
        ("<p>my novel</p>", 1),
    ]


def test_f24_a_value_keeps_its_revision_through_the_rejoin_of_an_older_replica(project, shop):
    v1, a, b, c, _ = shop
    project.revise(CENTS)
    c = project.upgrade(c, v1)
    add(c, v1.Item(price=700))
    b = project.reopen(b)
    b.sync(c)
    a.evict("b")
    a.evict("c")
    a = project.upgrade(a, v1)
    b.rejoin(a)
    b = project.upgrade(b, v1)
    c.rejoin(a)
    settle(a, b, c)
    assert_agree(a, b, c)
    assert values(a, PRICES) == [500, 700]


def test_an_older_edit_that_a_newer_replica_replays_still_gets_its_backfill(project, shop):
    v1, a, b, c, id = shop
    v2 = project.release(
        ITEM + "    slug: Mapped[str | None]\n",
        'op.add_column("item", sa.Column("slug", sa.String()))\n'
        'op.execute("UPDATE item SET slug = lower(name)")',
    )
    a, c = project.upgrade(a, v2), project.upgrade(c, v2)
    edit(b, v1.Item, id, name="Late")
    b.sync(c)
    a.evict("b")
    a.evict("c")
    c.rejoin(a)
    b.rejoin(a)
    b = project.upgrade(b, v2)
    settle(a, b, c)
    assert_agree(a, b, c)
    assert values(a, "SELECT slug FROM item") == ["late"]


def test_f25_a_backfill_that_waits_for_a_deletion_outlasts_a_rejoin(project):
    track = "class Track(Base):\n    album: Ref[Album]\n"
    v1 = project.release(ALBUM + track)
    a, b, c = project.group(v1, "a", "b", "c")
    v2 = project.release(
        LABEL + ALBUM + "    label: Ref[Label | None]\n" + track,
        ADD_LABEL + 'op.add_ref("album", "label", "label")\n'
        'op.execute("INSERT INTO label (id, name) SELECT stable_id(name), name FROM album")\n'
        'op.execute("UPDATE album SET label_id = stable_id(name)")',
    )
    a, c = project.upgrade(a, v2), project.upgrade(c, v2)
    id = add(b, v1.Album(name="Blue"))
    settle(a, b, c)
    add(c, v2.Track(album_id=id))
    remove(b, v1.Album, id)
    b = project.upgrade(b, v2)
    b.sync(a)
    a.evict("b")
    b.rejoin(a)
    settle(a, b, c)
    assert_agree(a, b, c)
    assert values(a, "SELECT label.name FROM album JOIN label ON label.id = label_id") == ["Blue"]


@pytest.mark.parametrize("label_is_new", [True, False])
def test_f26_an_upgrade_runs_while_its_default_row_is_being_deleted(project, label_is_new):
    v1 = project.release(ALBUM + LABEL * (not label_is_new))
    a, b, c = project.group(v1, "a", "b", "c")
    v2 = project.release(
        LABEL + ALBUM + "    label: Ref[Label]\n",
        ADD_LABEL * label_is_new + 'op.add_ref("album", "label", "label", required=True)\n'
        "op.execute(\"INSERT INTO label (id, name) VALUES (stable_id('none'), 'Independent')\")\n"
        "op.execute(\"UPDATE album SET label_id = stable_id('none')\")",
    )
    a = project.upgrade(a, v2)
    with a.begin() as session:
        deletion = session.query(v2.Label).one().delete()
    add(b, v1.Album(name="Blue"))
    a.sync(b.path)
    b = project.upgrade(b, v2)
    labelled = "SELECT album.name, label.name FROM album JOIN label ON label.id = label_id"
    assert (deletion.status, query(b, labelled)) == ("pending", [("Blue", "Independent")])
    c = project.upgrade(c, v2)
    settle(a, b, c)
    assert_agree(a, b, c)
    assert query(a, labelled) == [("Blue", "Independent")]


@pytest.mark.parametrize("ran", "pq")
@pytest.mark.parametrize("merged", [True, False])
def test_f27_a_device_that_ran_one_of_two_branches_is_told_to_upgrade(project, ran, merged):
    pair = "class Pair(Base):\n    p: Mapped[{p}]\n    q: Mapped[{q}]\n"
    a, b = project.group(project.release(pair.format(p="str", q="str")), "a", "b")
    retype = 'op.alter_column("pair", "{}", type_=sa.Integer())'.format
    revisions = [("p", "r1", retype("p")), ("q", "r1", retype("q")), ("m", ("p", "q"), "pass")]
    for name, previous, body in revisions[: 2 + merged]:
        project.revise(body, name, previous)
    both = project.models(pair.format(p="int", q="int"))
    a = project.upgrade(a, both, "heads")
    b = project.upgrade(b, project.models(pair.format(**{"p": "str", "q": "str", ran: "int"})), ran)
    add(a, both.Pair(p=30, q=40))
    sync_until_told(b, a, "m" if merged else "pq".replace(ran, ""))
    assert query(b, "SELECT * FROM pair") == []
    b = project.upgrade(b, both, "heads")
    settle(a, b)
    assert query(b, "SELECT p, q FROM pair") == [(30, 40)]


def test_a_late_edit_that_no_longer_matches_the_where_still_wins(project):
    v1 = project.release("class Task(Base):\n    done: Mapped[bool]\n    name: Mapped[str]\n")
    a, b = project.group(v1, "a", "b")
    id = add(a, v1.Task(done=True, name="first"))
    settle(a, b)
    edit(b, v1.Task, id, done=False)
    edit(a, v1.Task, id, name="a later edit of another field")
    v2 = project.release(
        "class Task(Base):\n    status: Mapped[str]\n    name: Mapped[str]\n",
        """
        op.add_column("task", sa.Column("status", sa.String(), nullable=False))
        op.execute("UPDATE task SET status = 'done' WHERE done")
        op.drop_column("task", "done")
        """,
    )
    a, b = project.upgrade(a, v2), project.upgrade(b, v2)
    settle(a, b)
    assert values(a, "SELECT status FROM task") == values(b, "SELECT status FROM task") == [""]


def test_a_late_edit_of_one_fetched_column_does_not_undo_an_edit_of_another(project, shop):
    v1, a, b, _, id = shop
    project.revise(
        """
        db = op.get_bind()
        for id, price, name in db.exec_driver_sql("SELECT id, price, name FROM item").all():
            row = (price * 100, name.upper(), id)
            db.exec_driver_sql("UPDATE item SET price = ?, name = ? WHERE id = ?", row)
        """
    )
    a = project.upgrade(a, v1)
    edit(a, v1.Item, id, price=499)
    edit(b, v1.Item, id, name="late")
    b = project.upgrade(b, v1)
    settle(a, b)
    assert query(a, "SELECT price, name FROM item") == [(499, "LATE")]


def test_a_revision_does_not_fail_on_the_stand_in_of_a_late_object(project, shop):
    v1, a, b, _, _ = shop
    project.revise(CENTS)
    a = project.upgrade(a, v1)
    add(b, v1.Item(price=2))
    sync_until_told(b, a, "r2")
    assert values(a, PRICES) == [0, 500]
    project.revise(CENTS_BY_ROW.replace("price * 100", "1000 // price"))
    assert values(project.upgrade(a, v1), PRICES) == [2, 5]


def test_a_revision_does_not_fail_on_the_stand_in_of_a_newer_object(project):
    v1 = project.release(NOTE.format("body"))
    a, b = project.group(v1, "a", "b")
    first_letter = """
    db = op.get_bind()
    op.add_column("note", sa.Column("initial", sa.String(), nullable=False))
    for id, body in db.exec_driver_sql("SELECT id, body FROM note").all():
        db.exec_driver_sql("UPDATE note SET initial = ? WHERE id = ?", (body[0], id))
    op.drop_column("note", "body")
    """
    v2 = project.release(NOTE.format("initial"), first_letter)
    a = project.upgrade(a, v2)
    add(a, v2.Note(initial="N"))
    add(b, v1.Note(body="Old"))
    settle(a, b)
    b = project.upgrade(b, v2)
    settle(a, b)
    assert_agree(a, b)
    assert values(a, "SELECT initial FROM note") == ["N", "O"]


def test_an_app_that_is_too_old_for_the_group_cannot_join(project, shop):
    v1, a, *_ = shop
    project.revise('op.alter_column("item", "price", type_=sa.String())')
    a = project.upgrade(a)
    with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
        project.join(a, "old", v1)
    assert not (project.root / "old.db").exists()


def test_a_file_that_was_synced_without_its_models_tells_its_app(project, shop):
    v1, a, b, _, _ = shop
    project.revise(CENTS)
    a = project.upgrade(a, v1)
    a.sync(b.path)
    b = project.reopen(b, v1)
    assert values(b, PRICES) == [5]
    assert b.status().warnings == ["The group has moved on: upgrade to revision r2."]
    sync_until_told(b, a, "r2")

    add(a, v1.Item(price=250))
    a.sync(b.path)
    with pytest.raises(SchemaMismatch, match="upgrade to revision r2"):
        Replica.open(b.path, v1.Base)
    assert values(project.upgrade(b, v1), PRICES) == [250, 500]


def test_a_rejoin_through_an_older_app_still_gives_its_report(project, shop):
    v1, a, b, _, _ = shop
    a.evict("b")
    project.revise(CENTS)
    b = project.upgrade(b, v1)
    add(b, v1.Item(price=250))
    report = b.rejoin(a)
    assert (report.created, report.synced, values(b, PRICES)) == (1, False, [250, 500])
    a = project.upgrade(a, v1)
    settle(a, b)
    assert_agree(a, b)


def test_a_lost_devices_work_is_converted_before_the_dropped_sources_go(project):
    v1 = project.release(LABEL + ALBUM + "    label: Ref[Label]\n")
    a, lost, c = project.group(v1, "a", "lost", "c")
    v2 = project.release(
        ALBUM + "    imprint: Mapped[str | None]\n",
        """
        op.add_column("album", sa.Column("imprint", sa.String()))
        op.execute("UPDATE album SET imprint = (SELECT name FROM label WHERE id = label_id)")
        op.drop_ref("album", "label")
        op.drop_table("label")
        """,
    )
    a, c = project.upgrade(a, v2), project.upgrade(c, v2)
    add(lost, v1.Album(name="Blue", label=v1.Label(name="Reprise")))
    lost.sync(a)
    a.evict("lost")
    settle(a, c)
    c = project.upgrade(c, v2)
    settle(a, c)
    assert_agree(a, c)
    assert query(a, "SELECT name, imprint FROM album") == [("Blue", "Reprise")]
    assert a.status().parked == c.status().parked == 0


def test_an_app_starts_though_a_backfill_fails_on_a_lost_devices_value(project, shop, caplog):
    v1, a, b, _, id = shop
    project.revise(CENTS_BY_ROW.replace("price * 100", "100 // price"))
    a = project.upgrade(a, v1)
    edit(b, v1.Item, id, price=0)
    sync_until_told(b, a, "r2")
    a.evict("b")
    a = project.upgrade(a, v1)
    assert values(a, PRICES) == [20]
    assert "a backfill fails on them" in caplog.text

    revision = project.revisions[-1]
    revision.write_text(revision.read_text().replace("100 // price", "price and 100 // price"))
    assert values(project.upgrade(a, v1), PRICES) == [0]
