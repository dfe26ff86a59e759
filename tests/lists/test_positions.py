"""The keys by themselves."""

import random
from itertools import groupby, pairwise

import pytest

from refobjects.protocol.positions import between, initial, longest_run, untied

ODD = ["", " ", "!", "a", "a!", "a0", "V", "V.", "V.00000", "~", "é", "1", "10", "zzzzzzzzz", "\0"]


def insert(keys, at, member):
    low, high = keys[at - 1] if at else None, keys[at] if at < len(keys) else None
    key = between(low, high, member)
    assert (low is None or low < key) and (high is None or key < high)
    keys.insert(at, key)
    return key


def test_initial_keys_sort_as_ids_do_and_leave_room():
    rng = random.Random(1)
    ids = {rng.randbytes(16) for _ in range(50)} | {n.to_bytes(16) for n in range(50)}
    keys = [initial(id) for id in sorted({*ids, b"\xff" * 16})]
    assert all(a < b for a, b in pairwise(keys))
    for at in reversed(range(len(keys) + 1)):
        assert "!" not in insert(keys, at, 7)


@pytest.mark.parametrize("devices", [1, 3])
@pytest.mark.parametrize("end", ["first", "last"])
def test_keys_stay_short_at_the_ends(end, devices):
    key, longest = None, 0
    for count in range(10_000):
        bounds = (None, key) if end == "first" else (key, None)
        key = between(*bounds, count % devices)
        longest = max(longest, len(key))
    assert longest <= 11


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize(
    ("where", "limit"),
    [(lambda n: 1, 24), (lambda n: n - 1, 24), (lambda n: n // 2, 200)],
    ids=["after the first", "before the last", "between the two newest"],
)
def test_keys_grow_gently_at_one_place(where, limit, devices):
    keys = []
    insert(keys, 0, 9), insert(keys, 1, 9)
    for count in range(600):
        insert(keys, where(len(keys)), count % devices)
    assert max(map(len, keys)) <= limit


def test_keys_stay_short_under_random_moves():
    rng, keys = random.Random(2), []
    for _ in range(3000):
        if len(keys) == 30:
            del keys[rng.randrange(30)]
        assert len(insert(keys, rng.randint(0, len(keys)), rng.randrange(3))) < 80


def test_what_devices_put_in_one_gap_does_not_interleave():
    rng = random.Random(3)
    for _ in range(150):
        keys = sorted(initial(rng.randbytes(16)) for _ in range(rng.randrange(3)))
        for _ in range(6):
            at, made = rng.randint(0, len(keys)), {}
            for member in rng.sample(range(4), rng.randint(1, 3)):
                own = list(keys)
                for count in range(rng.randint(1, 5)):
                    made[insert(own, at + rng.randint(0, count), member)] = member
            owners = [member for member, _ in groupby(made[key] for key in sorted(made))]
            assert len(owners) == len(set(owners))
            keys = sorted(key for key in [*keys, *made] if rng.random() < 0.8)


def test_any_text_is_a_bound():
    for low in ODD:
        keys = [low]
        for _ in range(50):
            insert(keys, len(keys), 1), insert(keys, 1, 2)
        assert max(map(len, keys)) < len(low) + 15
        for high in ODD:
            key = between(low, high, 1)
            assert key is None or low < key < high
    assert between("a", "b", 1) and between(None, "a", 1) and not between("a", "a", 1)


def test_the_greatest_and_the_least_numbers_have_neighbours():
    for number in ("yzzzzzzz", "10000000"):
        keys = [f"{number}.00001{number}"]
        for member in (0, 1):
            insert(list(keys), 0, member), insert(list(keys), 1, member)


def test_untied_keys_keep_the_order_of_the_ids():
    ids, keys = [bytes([n]) * 16 for n in (0, 1, 255)], []
    insert(keys, 0, 1), insert(keys, 1, 1), insert(keys, 1, 2)
    for low, high in pairwise([None, *keys, "a", None]):
        row = [key for key in (low, *untied(low, high, ids), high) if key]
        assert all(a < b for a, b in pairwise(row))


def test_the_longest_run():
    assert longest_run([]) == []
    assert longest_run([9, 1, 2, 0, 3, 8, 4]) == [1, 2, 4, 6]
