"""An ordered list on one device."""

import copy
import pickle
import random
from uuid import uuid4

import pytest
from sqlalchemy import insert, inspect, select, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import joinedload, selectinload, subqueryload

from refobjects import ObjectDeleted, RefTypeError
from tests.helpers import add
from tests.lists.models import Card, Folder, Lane, Note
from tests.lists.steps import cards, keys, lane, named, shown, word, writing

CHANGES = [
    ("l.append(n)", "abcden", 1),
    ("l.insert(0, n)", "nabcde", 1),
    ("l.insert(-1, n)", "abcdne", 1),
    ("l.extend([n, a])", "bcdena", 2),
    ("l += [n]", "abcden", 1),
    ("l.remove(b); l.insert(3, b)", "acdbe", 1),
    ("l.remove(b); l.insert(1, b)", "abcde", 0),
    ("l.insert(3, b)", "acdbe", 1),
    ("l.insert(0, l.pop())", "eabcd", 1),
    ("l.append(a)", "bcdea", 1),
    ("l.remove(c)", "abde", 0),
    ("del l[1:4:2]", "ace", 0),
    ("l[1] = n", "ancde", 1),
    ("l[0] = d", "dbce", 1),
    ("l[4] = b", "acdb", 1),
    ("l[0], l[4] = l[4], l[0]", "ebcda", 2),
    ("l[1], l[2] = l[2], l[1]", "acbde", 1),
    ("l[1:3] = [n, c]", "ancde", 1),
    ("l[0:0] = [e]", "eabcd", 1),
    ("l[::2] = [e, c, a]", "ebcda", 2),
    ("todo.cards = [b, c, n, d, a, a]", "bcnda", 2),
    ("todo.cards = reversed(l); todo.cards = [a, b, c, d, e]", "abcde", 0),
    ("l.clear(); l.extend([b, c, d, e, a])", "bcdea", 1),
    ("l.reverse()", "edcba", 4),
    ("l.reverse(); l.sort(key=lambda card: card.name)", "abcde", 0),
    ("l.sort(key=lambda card: card is b)", "acdeb", 1),
    ("l *= 2", "abcde", 0),
    ("l.insert(1, x)", "axbcde", 1),
    ("x.lane = todo; n.lane = todo; session.add(n); l.append(a)", "bcdexna", 3),
    ("x.lane_id = todo.id; l.append(n)", "abcdexn", 2),
    ("a.lane = todo", "abcde", 0),
    ("a.lane_id = x.lane_id; a.lane = todo", "bcdea", 1),
    ("b.lane_id = todo.id; l.remove(b); l.append(b)", "acdeb", 1),
    ("x.lane_id = todo.id; x.lane = type(todo)(name='z')", "abcde", 1),
    ("l.remove(b); session.expire(todo, ['cards']); todo.cards.append(b)", "acdeb", 1),
    ("a.move_after(c); e.move_before(b); x.move_before(e)", "xebcad", 3),
]


@pytest.mark.parametrize(("code", "expected", "writes"), CHANGES, ids=[c[0] for c in CHANGES])
def test_a_change_shows_and_writes_no_more_than_it_must(a, code, expected, writes):
    with writing(a, writes), a.begin() as session:
        todo = lane(session)
        names = {card.name: card for card in session.scalars(select(Card))}
        exec(
            code, {**names, "session": session, "todo": todo, "l": todo.cards, "n": Card(name="n")}
        )
        session.flush()
        assert word(todo.cards) == expected
    assert shown(a) == expected


@pytest.mark.parametrize("odd", [pytest.param(False, marks=pytest.mark.large), True])
def test_random_changes_do_what_they_do_to_a_plain_list(a, odd):
    rng = random.Random(odd)
    texts = [None, None, "", "a", "a", "a ", "V", "V.", "~", b"\1", *sorted(keys(a).values())]
    for turn in range(40):
        with a.begin() as session:
            for id in session.scalars(select(Card.id)).all() if odd else ():
                key = {"lane_position": rng.choice(texts)}
                session.execute(update(Card).filter_by(id=id).values(key))
        with a.begin() as session:
            todo, loaded = lane(session), turn % 2
            plain = list(todo.cards)
            if not loaded:
                session.expire(todo, ["cards"])
            for _ in range(rng.randint(1, 5)):
                one, other = rng.sample(plain, 2)
                if rng.random() < 0.15:
                    session.add(one := Card(name=f"{rng.random()},"))
                    plain.append(one)
                    one.lane = todo
                i, j, kind = plain.index(one), plain.index(other), rng.randrange(4 if loaded else 1)
                if kind == 0:
                    plain.remove(one)
                    after = rng.random() < 0.5
                    plain.insert(plain.index(other) + after, one)
                    (one.move_after if after else one.move_before)(other)
                for members in (plain, todo.cards) if kind else ():
                    if kind == 1:
                        members.insert(j, members.pop(i))
                    elif kind == 2:
                        members[i], members[j] = members[j], members[i]
                    else:
                        random.Random(turn).shuffle(members)
        assert shown(a) == word(plain)
    assert a.check() == []


@pytest.mark.parametrize("model", [Card, Note], ids=["delete-orphan", "required"])
def test_a_query_between_remove_and_insert_does_not_end_the_move(a, model):
    name = f"{model.__tablename__}s"
    with a.begin() as session:
        getattr(lane(session), name).append(model(name="m"))
    with a.begin() as session:
        members = getattr(lane(session), name)
        members.append(model(name="n"))
        new, old = members.pop(), members.pop()
        getattr(lane(session, "done"), name)[:0] = [new, old]
    with a.session() as session:
        assert word(getattr(lane(session, "done"), name))[:2] == "nm"


def test_a_required_child_that_is_put_nowhere_fails_the_commit(a):
    add(a, Lane(name="notes", notes=[Note(name="n")]))
    with a.session() as session:
        lane(session, "notes").notes.pop()
        lane(session)
        with pytest.raises(IntegrityError, match="is required"):
            session.commit()


def test_a_child_that_names_its_parent_goes_to_the_end(a):
    with a.begin() as session:
        todo, x, y = lane(session), named(session, "x"), named(session, "y")
        y.lane = todo
        first, second = Card(name="m", lane=todo), Card(name="n", lane_id=todo.id)
        x.lane_id = y.lane_id = todo.id
        session.add_all([second, first])
    assert shown(a) == "abcdeymnx"
    with a.begin() as session:
        done = select(Lane.id).filter_by(name="done").scalar_subquery()
        session.add(new := Card(name="o", lane_id=done))
        session.flush()
        assert new.lane_position
        named(session, "b").lane_id = done
        session.flush()
        named(session, "a").lane = lane(session, "done")
    assert shown(a, "done") == "oba"


def test_bulk_statements_put_rows_at_the_end(a):
    with a.begin() as session:
        todo = lane(session)
        rows = [{"name": name, "lane_id": todo.id, "id": uuid4()} for name in "nmlk"]
        made = session.scalars(insert(Card).returning(Card), rows).all()
        assert all(card.lane_position for card in made) and word(todo.cards) == "abcdenmlk"
        session.execute(update(Card).values(lane_id=todo.id))
        assert word(todo.cards) == "abcdenmlkxy"
        session.execute(update(Card).filter_by(name="y").values(lane_position="0"))
        assert word(todo.cards) == "yabcdenmlkx"
    assert a.check() == []


def test_a_merge_appends_the_children_in_their_order(a, b):
    with a.begin() as session:
        lane(session).cards.reverse()
        lane(session).merge_into(lane(session, "done"))
    a.sync(b)
    assert shown(a, "done") == shown(b, "done") == "xyedcba"


def test_a_position_that_is_given_is_kept(a):
    with a.begin() as session:
        todo = lane(session)
        todo.cards.append(Card(name="m", lane_position="0"))
        session.add_all([Card(name="n", lane=todo, lane_position="~"), Card(name="o", lane=todo)])
        x = named(session, "x")
        x.lane, x.lane_position = todo, "1"
        session.execute(insert(Card), [{"name": "p", "lane_id": todo.id, "lane_position": "2"}])
        assert word(todo.cards) == "mxpabcdeno"
        named(session, "a").lane_position = None
    assert shown(a) == "mxpbcdenoa"
    assert [keys(a)[name] for name in "mxpn"] == ["0", "1", "2", "~"]


def test_moves_need_no_list(a):
    with a.begin() as session:
        one = {card.name: card for card in session.scalars(select(Card))}
        one["x"].move_before(one["b"])
        one["e"].move_after(one["x"])
        one["x"].move_before(one["y"])
        one["a"].move_before(None)
        one["d"].move_after(None)
        session.add(new := Card(name="n"))
        new.move_after(one["b"])
        session.flush()
        assert "cards" in inspect(lane(session)).unloaded
    assert (shown(a), shown(a, "done")) == ("debnca", "xy")
    with writing(a, 0), a.begin() as session:
        named(session, "b").move_after(named(session, "e"))
        named(session, "b").move_before(named(session, "b"))
        named(session, "a").move_before(None)


def test_a_wrong_move_is_refused(a):
    with a.begin() as session:
        card, gone, todo = named(session, "a"), named(session, "b"), lane(session)
        gone.delete()
        with pytest.raises(ObjectDeleted):
            card.move_after(gone)
        with pytest.raises(RefTypeError, match="beside another Card, not a Lane"):
            card.move_before(todo)
        with pytest.raises(RefTypeError, match="Its ordered Refs are: lane"):
            card.move_before(None, field="name")
        with pytest.raises(RefTypeError, match=r"ref\(ordered=True\)"):
            todo.move_before(None)
        for wrong in (None, todo):
            with pytest.raises(RefTypeError):
                todo.cards[0:1] = [wrong]
        with pytest.raises(ValueError):
            todo.cards.remove(named(session, "x"))
    assert shown(a) == "acde"


def test_roots_have_an_order_too(a):
    first, second, third = (Folder(name=name) for name in "abc")
    add(a, third, first, second, Folder(name="d", parent=None, children=[Folder(name="e")]))
    with a.begin() as session:
        named(session, "e", Folder).move_before(named(session, "b", Folder))
        named(session, "a", Folder).move_before(None)
        roots = select(Folder).filter_by(parent=None).order_by(Folder.parent_position, Folder.id)
        assert word(session.scalars(roots)) == "ebcda"


@pytest.mark.parametrize("load", [selectinload, joinedload, subqueryload])
def test_eager_loading_keeps_the_order(a, load):
    for expected in ("abcde", "edcba"):
        with a.begin() as session:
            query = select(Lane).filter_by(name="todo").options(load(Lane.cards))
            todo = session.scalars(query).unique().one()
            assert word(vars(todo)["cards"]) == expected
            todo.cards.reverse()


def test_a_rollback_takes_moves_back(a):
    with a.session() as session:
        todo, new = lane(session), Card(name="n")
        todo.cards.insert(0, new)
        session.flush()
        session.expire(todo, ["cards"])
        named(session, "a").move_before(None)
        session.rollback()
        named(session, "a").lane = todo
        with session.begin_nested() as savepoint:
            todo.cards.reverse()
            session.flush()
            savepoint.rollback()
        assert word(todo.cards) == "abcde"
        todo.cards.insert(2, new)
        session.commit()
    assert shown(a) == "abncde"


def test_a_new_parent_keeps_its_order_through_a_rollback(a):
    new = Lane(name="new", cards=cards("mno"))
    new.cards.reverse()
    with a.session() as session:
        session.add(new)
        session.flush()
        session.rollback()
        session.add(new)
        session.commit()
    assert shown(a, "new") == "onm"


@pytest.mark.parametrize("carry", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
@pytest.mark.parametrize("way", ["add", "merge"])
def test_a_detached_list_can_be_changed(a, carry, way):
    with a.session() as session:
        todo = lane(session)
        todo.cards.insert(0, todo.cards[3])
        session.expunge_all()
    todo = carry(todo)
    todo.cards.insert(2, Card(name="n"))
    with writing(a, 2), a.begin() as session:
        getattr(session, way)(todo)
    assert shown(a) == "danbce"


def test_history_names_what_came_and_went(a):
    with a.session() as session:
        todo, x = lane(session), named(session, "x")
        todo.cards.insert(0, todo.cards.pop())
        todo.cards[1] = x
        history = inspect(todo).attrs.cards.history
        assert list(map(word, history)) == ["x", "ebcd", "a"]
