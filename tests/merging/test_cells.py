"""The three kinds of merged field, as values."""

import json
import random
import re
from itertools import count, permutations

import pytest

from refobjects.protocol.entries import UNREADABLE
from refobjects.protocol.merging import cells, words
from refobjects.protocol.merging.cells import Base, Hand, State


class Cell:
    """One replica's field."""

    def __init__(self, kind, value, rng):
        self.kind, self.created, self.rng = kind, Base.of(value), rng
        self.state, self.writer = None, rng.getrandbits(40)

    @property
    def value(self):
        return cells.value(self.kind, self.state) if self.state else self.created.value

    def write(self, new, loaded=..., stamp=1000):
        hand = Hand(stamp, lambda: self.writer)
        loaded = self.value if loaded is ... else loaded
        if self.state:
            change = cells.edit(self.kind, self.state, loaded, new, hand)
        else:
            change = cells.first_edit(self.kind, self.created, True, loaded, new, hand)
        self.take(change)
        return change

    def take(self, change):
        if change:
            change = cells.decode(cells.encode(change))
            state = self.state or cells.begun(self.kind, self.created, change)
            self.state = cells.join(self.kind, state, change)


def outcome(kind, start, *writes):
    """What concurrent writes come to, in any order. Each later one has the later stamp."""
    rng, values = random.Random(0), set()
    changes = [Cell(kind, start, rng).write(new, stamp=at) for at, new in enumerate(writes, 1)]
    for order in permutations(changes):
        cell = Cell(kind, start, rng)
        for change in order * 2:
            cell.take(change)
        values.add(cell.value)
    [value] = values
    return value


@pytest.mark.parametrize(
    ("start", "one", "other", "merged"),
    [
        ("a b c d", "A b c d", "a b c D", {"A b c D"}),
        ("100", "150", "200", {"150 200", "200 150"}),
        ("pay 1.5 now", "pay 2.5 now", "pay 1.7 now", {"pay 2.5 1.7 now", "pay 1.7 2.5 now"}),
        ("milk", "milk, eggs", "milk, tea", {"milk, eggs, tea", "milk, tea, eggs"}),
        ("", "One.", "Two.", {"One. Two.", "Two. One."}),
        (None, "one", "two", {"one two", "two one"}),
        ("a b c", "p q r", "x y z", {"p q r x y z", "x y z p q r"}),
        ("a b c", "a c", "a b x c", {"a x c"}),
        ("teh salt a b", "the salt. a b", "the salt. a B", {"the salt. a B"}),
        ("- [ ] milk", "- [x] milk", "- [x] milk", {"- [x] milk"}),
        ("a 1\nb 2\nc 3", "A 1\r\nb 2\r\nc 3", "a 1\r\nb 2\r\nc 4", {"A 1\r\nb 2\r\nc 4"}),
        ("Add egg", "Add eggs", "Add egg yolk", {"Add eggs yolk"}),
        ("Add egg", "Add eggs", "Add one egg", {"Add one eggs"}),
        ("old", None, "old new", {" new"}),
        ("old", None, None, {None}),
        ("old", "", "", {""}),
        ("今日は晴れです", "明日は晴れです", "今日は雨です", {"明日は雨です"}),
        ("किताब 👩‍👩‍👧 x", "किताबें 👩‍👩‍👧 x", "किताब 👩‍👩‍👧 y", {"किताबें 👩‍👩‍👧 y"}),
        ("a\x1f\x1es b c", "a\x1f\x1es B c", "a\x1f\x1es b \x00", {"a\x1f\x1es B \x00"}),
    ],
)
def test_two_edits_of_a_text(start, one, other, merged):
    assert outcome("text", start, one, other) in merged


@pytest.mark.parametrize(
    ("start", "writes", "merged"),
    [
        (10, (11, 11, 7), 9),
        (0.1, (0.1 + 0.2, 0.2), 0.4),
        (2**63 - 2, (2**63 - 1, 2**63 - 3), 2**63 - 2),
        (2**63 - 2, (2**63 - 1, 2**63 - 1), float(2**63)),
    ],
)
def test_each_change_of_a_sum_counts_once(start, writes, merged):
    assert outcome("sum", start, *writes) == merged


@pytest.mark.parametrize(
    ("start", "one", "later", "merged"),
    [
        ({"a": 1}, {"a": 2}, {"a": 1, "b": [3]}, {"a": 2, "b": [3]}),
        ({}, {"a": {"x": 1}}, {"a": {"y": 2}}, {"a": {"x": 1, "y": 2}}),
        ({"a": 1}, {"a": 2}, {"a": 3}, {"a": 3}),
        ({"a": {"x": 1}}, {"a": {"x": 1, "y": 2}}, {}, {"a": {"y": 2}}),
        ({"a": {"x": 1}}, {"a": {"x": 2}}, {"a": 5}, {"a": 5}),
        ({"a": {"x": 1}}, {"a": 5}, {"a": {"x": 2}}, {"a": {"x": 2}}),
        (None, {"a": None}, {"\ud800": {}}, {"a": None, "\ud800": {}}),
    ],
)
def test_each_key_is_a_field(start, one, later, merged):
    value = outcome("keys", *map(json.dumps, (start, one, later)))
    assert json.loads(value) == merged


def test_a_sum_that_was_loaded_as_text_is_refused_and_not_counted_from_zero():
    with pytest.raises(ValueError, match="was loaded as '3'"):
        Cell("sum", 3, random.Random(0)).write(4, loaded="3")


def test_a_word_that_was_typed_and_deleted_can_be_typed_again():
    cell = Cell("text", "a b", random.Random(0))
    for new in ["a x b", "a b", "a x b", "", "a b", "a x b"]:
        cell.write(new)
        assert cell.value == new


def any_json(rng, depth=0):
    if depth > 2 or rng.random() < 0.1 + depth / 4:
        return rng.choice([None, True, "x", [1], [{"a": 1}]])
    return {key: any_json(rng, depth + 1) for key in rng.sample("abc", rng.randrange(4))}


def any_edit(rng, text, fresh):
    pieces = re.findall(r"\w+|.", text, re.S)
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(pieces))
        new = [rng.choice([" ", "\n", ", ", " é ", " 字"]), f" w{next(fresh)} "][: rng.randrange(3)]
        pieces[at : at + rng.randrange(4)] = new or [" "] * rng.randrange(2)
    return "".join(pieces)


@pytest.mark.parametrize("kind", ["text", "keys"])
@pytest.mark.parametrize("seed", range(3))
def test_random_histories_converge_and_show_each_write_to_its_author(kind, seed):
    rng, fresh = random.Random(seed), count()

    def marks(text):
        return set(re.findall(r"(?<![a-z0-9é])w\d+(?![a-z0-9é])", text))

    for _ in range(25):
        start = "w900 w901\nw902" if kind == "text" else json.dumps(any_json(rng))
        some = [Cell(kind, start, rng) for _ in range(3)]
        logs, loaded, typed, removed = [[], [], []], [start] * 3, marks(start), set()
        for _ in range(14):
            me, other = rng.sample(range(3), 2)
            if rng.random() < 0.35:
                for change in [c for c in logs[other] if c not in logs[me]]:
                    some[me].take(change)
                    logs[me].append(change)
                continue
            present = some[me].value
            was = loaded[me] if rng.random() < 0.4 else present
            new = any_edit(rng, was, fresh) if kind == "text" else json.dumps(any_json(rng))
            logs[me].append(some[me].write(new, was, rng.randrange(1000)))
            loaded[me] = some[me].value
            if was == present:
                read = str if kind == "text" else json.loads
                assert read(some[me].value) == read(new)
            typed, removed = typed | marks(new), removed | (marks(was) - marks(new))
        for cell in some:
            for change in (change for log in logs for change in log):
                cell.take(change)
        assert len({cell.value for cell in some}) == 1
        assert marks(some[0].value) >= typed - removed


@pytest.mark.parametrize(
    ("loaded", "new", "present", "result"),
    [
        ("a b c", "a B c", "x a b c y", "x a B c y"),
        ("a b c", "a", "a b x c", "ax "),
        ("a b", "a b c", "a b c", "a b c"),
        ("Bake.", "Bake. Serve hot. Enjoy.", "Bake. Serve hot.", "Bake. Serve hot. Enjoy."),
        ("a z", "a b c z", "a c d z", "a b c d z"),
        ("a b c", "A b c", "a b", "A b"),
    ],
)
def test_a_stale_edit_changes_only_what_it_had_loaded(loaded, new, present, result):
    for start, stop, text in reversed(words.rebased(loaded, new, present)):
        present = present[:start] + text + present[stop:]
    assert present == result


def test_deleted_text_leaves_the_state_and_an_edit_stays_small():
    cell = Cell("text", "keep secret " + "word " * 20_000, random.Random(0))
    sizes = [len(cells.encode(cell.write(cell.value.replace("secret", "open"))))]
    sizes += [len(cells.encode(cell.write(cell.value.replace("word", "w", 1)))) for _ in range(20)]
    assert b"secret" not in cells.encode(cell.state)
    assert max(sizes) < 100


@pytest.mark.parametrize(
    ("kind", "start", "new"),
    [
        ("text", "héllo 😀 there", "hello 😀😀 x"),
        ("sum", 1, 2.5),
        ("keys", '{"a": 1}', '{"b": {}}'),
    ],
)
def test_a_damaged_change_is_refused_or_makes_a_value(kind, start, new):
    rng = random.Random(1)
    cell = Cell(kind, start, rng)
    sound, refused = [cell.write(new).parts, cell.write(start).parts, cell.state.parts], 0
    for _ in range(1500):
        parts, other = bytearray(rng.choice(sound)), Cell(kind, start, rng)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(parts))
            parts[at] = rng.choice([rng.randrange(256), parts[at] ^ 1, rng.randrange(8)])
        try:
            other.take(State(None, bytes(parts)))
            shown = other.value
        except UNREADABLE:
            refused += 1
        else:
            assert isinstance(shown, int | float if kind == "sum" else str | None)
    assert refused > 300
