"""Changes in place to a value that merges by keys."""

import copy
import gc
import json
import pickle

import pytest
from sqlalchemy import JSON
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import Mapped

from refobjects import Model, ObjectDeleted, merged
from tests.helpers import add
from tests.merging.memory import two
from tests.merging.steps import get

START = {"theme": "light", "font": {"size": 10}, "recent": [{"n": 2}, {"n": 1}]}


class Base(Model):
    pass


class Profile(Base):
    plain: Mapped[dict] = merged("keys", JSON, default=START)
    mutable: Mapped[dict] = merged("keys", MutableDict.as_mutable(JSON), default=START)


each_type = pytest.mark.parametrize("name", ["plain", "mutable"])


@pytest.fixture(scope="module")
def pair():
    with two(Base) as (a, b):
        yield a, b


@pytest.fixture
def id(pair):
    id = add(pair[0], Profile())
    pair[0].sync(pair[1])
    return id


def arrive(pair, id, name):
    with pair[1].begin() as session:
        getattr(session.get_one(Profile, id), name)["font"]["face"] = "serif"
    pair[0].sync(pair[1])


CHANGES = """
s["theme"] = "dark"
s["font"]["size"] = True
s["font"]["size"] = 1
del s["font"]["size"]
s.setdefault("new", {}).setdefault("inner", []).append({})
s["new"]["inner"][0]["deep"] = 1
s["font"].update(self={"a": 1})
s["font"]["self"]["a"] += 1
s["font"] |= {"b": []}
s["font"]["b"] += [[1]]
s["font"]["b"][0].extend([[2]])
s["font"]["b"][0][1] *= 2
s["font"].popitem()
s["font"].pop("self")
s["recent"].sort(key=str)
s["recent"].reverse()
s["recent"][:1] = iter([{"n": 3}])
s["recent"][0].clear()
s["recent"].insert(0, 0)
s["recent"].remove(0)
del s["recent"][0]
s["recent"].pop()
s["new"]["inner"].clear()
s.clear()
"""


@each_type
def test_every_way_of_changing_it_is_saved(pair, id, name):
    expected = copy.deepcopy(START)
    with pair[0].session(expire_on_commit=False) as session:
        for change in CHANGES.strip().splitlines():
            exec(change, {"s": expected})
            exec(change, {"s": getattr(profile := session.get_one(Profile, id), name)})
            assert profile in session.dirty, change
            session.commit()
            saved = get(pair[0], Profile, id, name)
            assert json.dumps(saved, sort_keys=True) == json.dumps(expected, sort_keys=True)


@each_type
def test_it_is_saved_though_nothing_holds_the_object(pair, id, name):
    with pair[0].begin() as session:
        font = getattr(session.get_one(Profile, id), name)["font"]
        gc.collect(0)
        font["size"] = 12
    assert get(pair[0], Profile, id, name)["font"] == {"size": 12}


@each_type
@pytest.mark.parametrize("expire", [True, False])
def test_a_dialog_keeps_its_dict_across_commits_and_syncs(pair, id, name, expire):
    with pair[0].session(expire_on_commit=expire) as session:
        profile = session.get_one(Profile, id)
        settings = getattr(profile, name)
        arrive(pair, id, name)
        settings["theme"] = "dark"
        session.commit()
        settings["font"]["size"] = 12
        session.flush()
        session.rollback()
        settings["zoom"] = 2
        session.commit()
        expected = START | {"theme": "dark", "font": {"size": 12, "face": "serif"}, "zoom": 2}
        assert getattr(profile, name) == get(pair[0], Profile, id, name) == expected
        getattr(profile, name)["zoom"] = 3
        session.commit()
    assert get(pair[0], Profile, id, name) == expected | {"zoom": 3}


@each_type
@pytest.mark.parametrize("way", ["add", "merge"])
def test_a_pickled_object_is_changed_in_place(pair, id, name, way):
    with pair[0].begin() as session:
        profile = session.get_one(Profile, id)
        assert getattr(profile, name) == START
    profile = pickle.loads(pickle.dumps(profile))
    arrive(pair, id, name)
    getattr(profile, name)["font"]["size"] = 12
    with pair[0].begin() as session:
        getattr(session, way)(profile)
    assert get(pair[0], Profile, id, name)["font"] == {"size": 12, "face": "serif"}


def test_objects_share_nothing_with_each_other_or_with_a_default(pair, id):
    with pair[0].begin() as session:
        first, second = session.get_one(Profile, id), Profile()
        session.add_all([second, third := Profile(plain=first.plain)])
        session.flush()
        second.plain["font"]["size"] = 2
        third.plain["font"]["size"] = 3
        loose = copy.deepcopy(first.plain)
        loose["font"]["size"] = 4
        assert (type(loose), type(loose["recent"])) == (dict, list)
    sizes = [get(pair[0], Profile, p.id, "plain")["font"]["size"] for p in (first, second, third)]
    assert (sizes, START["font"]) == ([10, 2, 3], {"size": 10})


def test_a_dict_that_was_replaced_writes_nothing(pair, id):
    with pair[0].begin() as session:
        profile = session.get_one(Profile, id)
        old, profile.plain = profile.plain, (new := {"a": 1})
        session.flush()
        old["theme"] = "dark"
        assert not session.dirty
        new["b"] = 2
        profile.plain = new
    assert get(pair[0], Profile, id, "plain") == {"a": 1, "b": 2}


def test_a_deleted_object_refuses_it(pair, id):
    with pair[0].begin() as session:
        profile = session.get_one(Profile, id)
        settings = profile.plain
        profile.delete()
        with pytest.raises(ObjectDeleted):
            settings["theme"] = "dark"
