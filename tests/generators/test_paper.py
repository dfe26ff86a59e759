"""The paper's figures and operations, on real files."""

import pytest
from sqlalchemy import select
from sqlalchemy.orm import Mapped, mapped_column

import refobjects
from refobjects import (
    Model,
    NotYetStable,
    Ref,
    RefConflict,
    RefSet,
    RefTypeError,
    RootObject,
    StillReferenced,
    Unreachable,
    ref,
)
from tests.helpers import add, assert_agree, column, edit, query, remove, settle

both_deliveries = pytest.mark.parametrize("delivery", ["atomic", "causal"])


class Base(Model):
    pass


class Node(Base, lifetime="referenced"):
    name: Mapped[str] = mapped_column(default="")
    next: Ref["Node | None"]


class Root(Base, lifetime="root"):
    name: Mapped[str] = mapped_column(default="")
    node: Ref[Node | None]
    item: Ref["Item | None"]
    nodes: RefSet[Node]


class Item(Base):
    name: Mapped[str] = mapped_column(default="")


class Part(Base, lifetime="referenced"):
    item: Ref[Item] = ref(on_delete="cascade")


def copy(replica, source, to, delivery="atomic", field="node"):
    """The paper's `to.field := source.field`."""
    with replica.begin(delivery) as session:
        setattr(session.get(Root, to), field, getattr(session.get(Root, source), field))


def may_delete(replica, id, *ignoring):
    with replica.session() as session:
        return session.get_one(Node, id).may_delete([session.get(*one) for one in ignoring])


def inrefs(replica, target):
    """How many live inref rows an object has."""
    counted = """SELECT count(*) FROM _ro_inref JOIN _ro_object ON number = target
        WHERE id = ? AND drop_author IS NULL"""
    return query(replica, counted, target.bytes)[0][0]


def prefixes(source, target):
    """Delivers one entry at a time, and stops after each."""
    while received := target.apply(source.changes(target.summary(), limit=1)).received:
        assert received == 1
        assert target.check() == []
        assert query(target, "PRAGMA foreign_key_check") == []
        yield


@both_deliveries
def test_figure_1_a_referenced_object_is_kept_while_another_replica_may_copy(group, delivery):
    one, two = group("one", "two", base=Base)
    x = Node(name="X")
    a, b = add(one, Root(node=x)), add(one, Root())
    settle(one, two)

    with one.begin(delivery) as session:
        session.get(Root, a).node = None
    with pytest.raises(NotYetStable) as refusal:
        remove(one, Node, x.id)
    assert refusal.value.waiting_for == ["two"]
    copy(two, a, b, delivery)

    settle(one, two)
    with pytest.raises(StillReferenced):
        remove(one, Node, x.id)
    with one.session() as session:
        assert (session.get(Root, a).node, session.get(Root, b).node.name) == (None, "X")
    assert_agree(one, two)


@both_deliveries
def test_figure_1_an_explicit_deletion_is_cancelled_by_the_copy(group, delivery):
    one, two = group("one", "two", base=Base)
    x = Item(name="X")
    a, b = add(one, Root(item=x)), add(one, Root())
    settle(one, two)

    with one.begin(delivery) as session:
        session.get(Root, a).item = None
        deletion = session.get(Item, x.id).delete()
    assert column(one, Item.name) == []
    copy(two, a, b, delivery, "item")

    settle(one, two)
    cause = deletion.cancelled_by
    assert (deletion.status, cause.author, cause.source_id) == ("cancelled", "two", b)
    with one.session() as session:
        assert (session.get(Root, a).item, session.get(Root, b).item.name) == (None, "X")
    assert_agree(one, two)


@both_deliveries
def test_figure_2_concurrent_assignments_all_stay_and_each_has_its_inref(group, delivery):
    replicas = one, two, three = group("one", "two", "three", base=Base)
    x, y = Node(name="X"), Node(name="Y")
    a, b, c = add(one, Root(node=x)), add(one, Root()), add(one, Root(node=y))
    settle(*replicas)
    for replica, source in ((one, a), (two, a), (three, c)):
        copy(replica, source, b, delivery)
    settle(*replicas)

    assert_agree(*replicas)
    for replica in replicas:
        assert (inrefs(replica, x.id), inrefs(replica, y.id)) == (3, 2)
        with replica.session() as session:
            assert {node.name for node in session.get(Root, b).candidates("node")} == {"X", "Y"}
            assert {one.id for one in session.get(Node, x.id).referrers()} == {a, b}
            assert {one.id for one in session.get(Node, y.id).referrers()} == {b, c}

    copy(two, c, b, delivery)
    settle(*replicas)
    assert (inrefs(one, x.id), inrefs(one, y.id), one.conflicts()) == (1, 2, [])
    assert_agree(*replicas)


def test_init_gives_an_object_its_first_references_in_the_creating_transaction(group):
    one, two = group("one", "two", base=Base)
    with one.begin() as session:
        node = Node()
        session.add(node)
        session.flush()
        session.add_all([Root(node=node), Root(nodes={node})])
    one.sync(two)
    assert inrefs(two, node.id) == 2


def test_init_is_allowed_only_once(group):
    (one,) = group("one", base=Base)
    used, unused = Node(), add(one, Node())
    root = add(one, Root(node=used))
    edit(one, Root, root, node=None)
    for id in (used.id, unused):
        with pytest.raises(Unreachable):
            edit(one, Root, root, node_id=id)
        with pytest.raises(Unreachable), one.begin() as session:
            source = session.get(Root, root)
            source.nodes.add(session.get(Node, id))
    assert (inrefs(one, used.id), inrefs(one, unused)) == (0, 0)


def test_assign_copies_a_reference_that_is_reachable(group):
    one, two = group("one", "two", base=Base)
    far = Node(name="far")
    a, b = add(one, Root(node=Node(next=far))), add(one, Root())
    one.sync(two)
    with two.begin() as session:
        session.get(Root, b).node = session.get(Root, a).node.next
    two.sync(one)
    assert inrefs(one, far.id) == 2


def test_assign_does_not_copy_out_of_garbage(group):
    (one,) = group("one", base=Base)
    far = Node()
    root = add(one, Root(node=Node(next=far)))
    edit(one, Root, root, node=None)
    with pytest.raises(Unreachable):
        edit(one, Root, root, node_id=far.id)


def test_assign_can_move_a_reference_within_a_transaction(group):
    (one,) = group("one", base=Base)
    a, b = add(one, Root(node=Node(name="X"))), add(one, Root())
    with one.begin() as session:
        source = session.get(Root, a)
        moved, source.node = source.node, None
        session.flush()
        session.get(Root, b).node = moved
    assert (inrefs(one, moved.id), one.collect()) == (1, 0)


def test_assign_and_deref_need_a_single_value(group):
    one, two = group("one", "two", base=Base)
    a, b = add(one, Root()), add(one, Root())
    one.sync(two)
    edit(one, Root, a, node=Node(name="X"))
    edit(two, Root, a, node=Node(name="Y"))
    one.sync(two)
    with pytest.raises(RefConflict) as conflict:
        copy(one, a, b)
    assert len(conflict.value.candidates) == 2
    with one.begin() as session:
        root = session.get(Root, a)
        assert session.get(Root, b).node is None
        root.node = next(node for node in root.candidates("node") if node.name == "X")
        assert root.node.name == "X"


def test_a_reference_has_the_declared_type(group):
    (one,) = group("one", base=Base)
    item, root = add(one, Item()), add(one, Root())
    with pytest.raises(RefTypeError):
        Root(node=Item())
    with pytest.raises(RefTypeError):
        edit(one, Root, root, node_id=item)


def test_reset_drops_only_the_values_that_it_saw(group):
    one, two = group("one", "two", base=Base)
    x, y = Node(), Node()
    a, c = add(one, Root(node=x)), add(one, Root(node=y))
    one.sync(two)
    edit(one, Root, a, node=None)
    copy(two, c, a)
    one.sync(two)
    assert (inrefs(one, x.id), inrefs(one, y.id)) == (0, 2)
    assert set(one.conflicts()[0].candidates) == {None, y.id}
    assert_agree(one, two)


def test_may_delete_is_true_only_when_stably_unreferenced(group):
    replicas = one, two, three = group("one", "two", "three", base=Base)
    x = Node()
    root = add(one, Root(node=x))
    settle(*replicas)
    assert not may_delete(one, x.id)
    edit(one, Root, root, node=None)
    assert not may_delete(one, x.id)
    one.sync(two)
    assert not may_delete(one, x.id)
    one.sync(three)
    assert may_delete(one, x.id)
    deletion = remove(one, Node, x.id)
    settle(*replicas)
    assert (deletion.status, column(three, Node.id)) == ("done", [])


def test_may_delete_ignores_the_last_references_of_a_cycle(group):
    one, two = group("one", "two", base=Base)
    x, y = Node(), Node()
    x.next, y.next = y, x
    root = add(one, Root(node=x))
    settle(one, two)
    assert not may_delete(one, x.id, (Node, y.id))
    edit(one, Root, root, node=None)
    assert not may_delete(one, x.id, (Node, y.id))
    settle(one, two)
    assert not may_delete(one, x.id)
    assert may_delete(one, x.id, (Node, y.id))
    with one.begin() as session:
        x, y = session.get(Node, x.id), session.get(Node, y.id)
        assert y.may_delete(ignoring=y.referrers())
        refobjects.delete(x, y)
    settle(one, two)
    assert column(two, Node.id) == []
    assert_agree(one, two)


def test_deleting_an_object_resets_its_outrefs(group):
    one, two = group("one", "two", base=Base)
    last = Node()
    first = add(one, Node(next=last))
    settle(one, two)
    remove(one, Node, first)
    with pytest.raises(NotYetStable):
        remove(one, Node, last.id)
    settle(one, two)
    assert may_delete(one, last.id)


def test_collect_takes_unreachable_chains_and_cycles(group):
    one, two = group("one", "two", base=Base)
    ring, kept = Node(), Node(name="kept")
    ring.next = Node(next=Node(next=ring))
    root = add(one, Root(node=ring, nodes={Node(next=Node(next=kept))}), Root(node=kept))
    settle(one, two)
    assert one.collect() == 0
    edit(one, Root, root, node=None, nodes=set())
    assert one.collect() == 0
    settle(one, two)
    assert (one.collect(), two.collect()) == (5, 5)
    settle(one, two)
    assert (column(two, Node.name), one.deletions()) == (["kept"], [])
    assert_agree(one, two)


def test_collect_spares_what_a_concurrent_copy_reaches(group):
    one, two = group("one", "two", base=Base)
    a, b = add(one, Root(node=Node(next=Node()))), add(one, Root())
    settle(one, two)
    edit(one, Root, a, node=None)
    copy(two, a, b)
    assert one.collect() == 0
    settle(one, two)
    assert (one.collect(), len(column(one, Node.id))) == (0, 2)


def test_a_referenced_object_shares_the_fate_of_its_cascade(group):
    one, two = group("one", "two", base=Base)
    add(one, Part(item=Item()))
    (item,) = column(one, Item.id)
    one.sync(two)
    remove(one, Item, item)
    assert column(one, Part.id) == []
    add(two, Root(item_id=item))
    one.sync(two)
    assert len(column(one, Part.id)) == 1
    assert_agree(one, two)


def test_a_root_is_never_deleted(group):
    (one,) = group("one", base=Base)
    root = add(one, Root())
    with pytest.raises(RootObject):
        remove(one, Root, root)
    assert (one.collect(), column(one, Root.id)) == (0, [root])


def test_pure_causal_adds_the_inref_then_assigns_the_outref_then_drops_the_old_inref(group):
    one, two, _ = group("one", "two", "silent", base=Base)
    x, y = Node(), Node()
    a, c = add(one, Root(node=x)), add(one, Root(node=y))
    one.sync(two)
    copy(one, c, a, "causal")

    def state():
        with two.session() as session:
            return inrefs(two, y.id), session.get(Root, a).node_id, inrefs(two, x.id)

    assert [state() for _ in prefixes(one, two)] == [(2, x.id, 1), (2, y.id, 1), (2, y.id, 0)]


def test_pure_causal_shows_an_object_once_its_required_references_have_arrived(group):
    one, two = group("one", "two", base=Base)
    with one.begin("causal") as session:
        session.add(Part(item=Item()))
    seen = [(len(column(two, Item.id)), len(column(two, Part.id))) for _ in prefixes(one, two)]
    assert seen == [(1, 0), (1, 0), (1, 0), (1, 1)]


def test_pure_causal_an_inref_protects_its_target_before_the_outref_arrives(group):
    one, two = group("one", "two", base=Base)
    item, root = add(one, Item()), add(one, Root())
    settle(one, two)
    with one.begin("causal") as session:
        session.get(Root, root).item_id = item
    next(prefixes(one, two))
    with two.session() as session:
        assert session.scalar(select(Root.item_id)) is None
        with pytest.raises(StillReferenced, match="partly arrived"):
            session.get(Item, item).delete()


def test_atomic_delivery_has_no_prefixes(group):
    one, two = group("one", "two", base=Base)
    add(one, Part(item=Item()), Root(node=Node(next=Node())))
    assert [len(column(two, Node.id)) for _ in prefixes(one, two)] == [2]
