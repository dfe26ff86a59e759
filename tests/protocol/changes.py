"""Forged changes to one merged field, in a process of its own that may not use much memory.

    python -m tests.protocol.changes KIND [EXAMPLES [SEED]]

Each is refused, or leaves a state that can be loaded, edited, and merged with an honest edit.
"""

import faulthandler
import json
import random
import sys
from collections import Counter

from msgspec.msgpack import decode, encode

from refobjects.protocol.entries import UNREADABLE
from refobjects.protocol.merging import cells, spacing, yjs
from refobjects.protocol.merging.cells import Base, Hand, State
from tests.memory import cap_megabytes
from tests.protocol import forging

WORDS = [
    "a",
    "word ",
    " ",
    "\n",
    "é",
    "字",
    "😀",
    "😀😀x",
    "\0",
    "\x1f",
    "\x1e",
    "\x1e01f60",
    "0",
    "s",
]
_LEAVES = ["1", " 5", "-", "-Infinity", "1e999", "9" * 5000, '{"a": 1}', "NULL", "{}", "", "[" * 99]
_PATHS = ["[]", "[ ]", '["a"]', '["a", "b"]', '["\\ud800"]', "[1]", "{}", json.dumps(["a"] * 32)]
_TOTALS = ["0", "-0", "1.5", "9" * 300, "0." + "0" * 300 + "1", "1e5", "NaN", "\u0663", "1\n"]


def number(value):
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + number(value >> 7)


def numbers(*values):
    return b"".join(map(number, values))


def item(content, left=None, right=None):
    """An insertion of a text, or of that many deleted characters, between two (client, clock)."""
    info = (4 if isinstance(content, str) else 1) | 0x80 * bool(left) | 0x40 * bool(right)
    place = numbers(*left or (), *right or ()) or b"\1\1" + yjs.ROOT.encode()
    if isinstance(content, str):
        return bytes([info]) + place + number(len(content.encode())) + content.encode()
    return bytes([info]) + place + number(content)


def update(insertions, deletions=()):
    """Of (client, clock, items), and of (client, [(clock, length)])."""
    parts = [number(len(insertions))]
    parts += [numbers(len(items), *start) + b"".join(items) for *start, items in insertions]
    parts.append(number(len(deletions)))
    for client, ranges in deletions:
        parts.append(numbers(client, len(ranges), *(n for pair in ranges for n in pair)))
    return b"".join(parts)


def _any_text(rng):
    return "".join(rng.choices(WORDS, k=rng.randint(1, 5)))


def _any_json(rng, depth=0):
    if depth and (depth > 2 or rng.random() < 0.5):
        return rng.choice([None, True, "x", 1.5, [{"a": 1}]])
    return {key: _any_json(rng, depth + 1) for key in rng.sample("abc", rng.randrange(4))}


def _any_value(kind, rng, near=None, typed=""):
    if kind == "text":
        start, stop = sorted(rng.randint(0, len(near or "")) for _ in range(2))
        return (near or "")[:start] + _any_text(rng) + typed + (near or "")[stop:]
    return rng.randint(-99, 99) if kind == "sum" else json.dumps(_any_json(rng))


def _well_formed_update(rng, parts):
    """It names only characters that exist, or nearly. But it puts them anywhere."""
    clocks = {c: added.stop for c, added in yjs.outline(parts).adds.items()} if parts else {}
    known, planned = dict(clocks), []
    for client in rng.sample(sorted({*clocks, 0, 1, 2**32, 2**53 - 1}), rng.randint(0, 3)):
        start = max(0, clocks.get(client, 0) - rng.choice([0, 0, 0, 1, 2, 5]))
        contents = [
            rng.choice([text := _any_text(rng), *[spacing.seamed(text)] * 3, 1, 3, 2**29])
            for _ in range(rng.randint(1, 3))
        ]
        sizes = (c if isinstance(c, int) else len(c.encode("utf-16-le")) // 2 for c in contents)
        clocks[client] = max(clocks.get(client, 0), start + sum(sizes))
        planned.append((client, start, contents))

    def place():
        among = known if rng.random() < 0.8 else clocks
        if among and rng.random() < 0.8:
            client = rng.choice(list(among))
            return client, rng.choice([0, among[client] - 1, *[rng.randrange(among[client])] * 4])
        return None

    def stretch(client):
        start = rng.randint(0, clocks[client])
        return start, min(rng.choice([0, 1, 1, 2, 9, 2**30]), clocks[client] - start)

    deleting = rng.choices(list(clocks), k=rng.randrange(3)) if clocks else []
    return update(
        [(*start, [item(c, place(), place()) for c in some]) for *start, some in planned],
        [(client, [stretch(client) for _ in range(rng.randrange(4))]) for client in deleting],
    )


def _spliced(rng, data):
    at = rng.randint(0, len(data))
    new = rng.choice([rng.randbytes(rng.randrange(3)), number(rng.choice([0, 1, 2**31, 2**53]))])
    return data[:at] + new + data[at + rng.randrange(3) :]


def forged(kind, rng, state, honest):
    """The bytes of a change: made up, or an `honest` one that is altered."""
    base, parts, how = None, honest.parts, rng.random()
    if how < 0.15:
        parts = _spliced(rng, parts if how < 0.1 else state.parts)
    elif kind == "text":
        parts = _well_formed_update(rng, state.parts)
    elif how < 0.4 and parts:
        forging.alter(rng, tree := decode(parts))
        parts = encode(tree)
    elif kind == "sum":
        parts = encode({rng.randrange(3): [rng.randrange(3), rng.choice(_TOTALS)]})
    else:
        parts = encode({rng.choice(_PATHS): [rng.randrange(9), rng.choice(_LEAVES)] for _ in "ab"})
    if rng.random() < 0.15:
        base = [rng.randrange(9), 0, 0, rng.choice([*forging.ODD, *_LEAVES, _any_text(rng)])]
    data = encode([base, parts])
    return _spliced(rng, data) if rng.random() < 0.03 else data


def history(kind, rng, outcomes):
    def edit(state):
        """Returns the change, which must show its author what was written."""
        hand, loaded = (
            Hand(5, lambda: rng.getrandbits(47)),
            cells.value(kind, state),
        )
        typed = f" typed{rng.getrandbits(40)} "
        new = _any_value(kind, rng, loaded, typed)
        change = cells.decode(cells.encode(cells.edit(kind, state, loaded, new, hand) or State()))
        shown = cells.value(kind, cells.join(kind, state, change))
        if kind == "keys":
            assert json.loads(shown) == json.loads(new)
        elif kind == "sum":
            assert shown == new or not isinstance(loaded, int)
        else:  # Characters that were put between two that are not in order have no fixed place.
            assert typed.strip() in shown if misplaced else shown == new
        return change

    state, misplaced = State(Base.of(_any_value(kind, rng))), False
    for _ in range(rng.randint(1, 6)):
        honest = edit(state)
        data = forged(kind, rng, state, honest)
        try:
            after = cells.join(kind, state, cells.decode(data))
            cells.value(kind, after)
        except UNREADABLE:
            outcomes["refused"] += 1
        else:
            outcomes["applied"] += 1
            state, misplaced = cells.decode(cells.encode(after)), kind == "text"
            copy = cells.join(kind, State(), cells.beyond(kind, state, State()) or State())
            assert cells.value(kind, copy) == cells.value(kind, state) or misplaced
        if rng.random() < 0.5:
            state = cells.join(kind, state, honest)
    edit(state)


def run(kind, examples="1000", first="0"):
    outcomes = Counter()
    cap_megabytes(200)
    for seed in range(int(first), int(first) + int(examples)):
        faulthandler.dump_traceback_later(120, exit=True)
        try:
            history(kind, random.Random(seed), outcomes)
        except BaseException as error:
            error.add_note(f"The seed is {seed}.")
            raise
    print(json.dumps(outcomes))


if __name__ == "__main__":
    run(*sys.argv[1:])
