"""Large and awkward texts."""

import random
from itertools import accumulate, pairwise

import pytest

from refobjects.protocol.merging import matching, text, words
from tests.helpers import edit
from tests.merging.memory import two
from tests.merging.models import Base, Note
from tests.merging.steps import get, shared


def prose(count, separator=" "):
    """A few words are very common, as in any language."""
    weights = list(accumulate(1 / rank for rank in range(1, 3001)))
    ranks = random.Random(count).choices(range(3000), cum_weights=weights, k=count)
    return separator.join(f"w{n}" if separator else chr(0x4E00 + n) for n in ranks)


LARGE = {
    "one line": prose(20_000),
    "CJK": prose(33_000, ""),
    "repetitive": "again and " * 10_000,
}
AWKWARD = {
    "emoji": "\U0001f469\u200d\U0001f469\u200d\U0001f467 e\u0301 \U0001f1f3\U0001f1f4 \U00020000",
    "CRLF": "one\r\n\r\ntwo\rthree\n\u2028\r\n",
    "controls": "\ufeff\x00 \x1e\x1f\t",
}


@pytest.mark.parametrize(
    "name", [*AWKWARD, *(pytest.param(name, marks=pytest.mark.large) for name in LARGE)]
)
def test_edits_at_both_ends_leave_the_middle_to_another_device(name):
    half = (AWKWARD | LARGE)[name]
    left, right = half[: len(half) // 2], half[len(half) // 2 :]
    with two(Base) as (a, b):
        [id] = shared([a, b], Note(body=f"first, {left}, middle, {right}, last"))
        edit(a, Note, id, body=f"1, {left}, middle, {right}, 3")
        edit(b, Note, id, body=f"first, {left}, 2, {right}, last")
        a.sync(b)
        assert get(a, Note, id, "body") == f"1, {left}, 2, {right}, 3"


def applied(text, hunks):
    stops = [0, *(hunk.stop for hunk in hunks)]
    kept = (text[stop : hunk.start] + hunk.text for stop, hunk in zip(stops, hunks, strict=False))
    return "".join(kept) + text[stops[-1] :]


LINES = LARGE["one line"].replace(" w5 ", "\n")
SWEEPING = {
    "line endings": (LINES, LINES.replace("\n", "\r\n"), 2000),
    "replace all": (LINES, LINES.replace(" w0 ", " the "), 10_000),
    "a long cut": (LINES, f"first {LINES[:20_000]}{LINES[50_000:]} last", 100),
    "a long paste": (LINES, f"first {LINES[:20_000]}{prose(1000)}{LINES[20_000:]} last", 5000),
    "repetitive": ("a b " * 2000, "a a b " * 1500, 6000),
}


@pytest.mark.parametrize("name", SWEEPING)
def test_a_sweeping_edit_sends_about_what_it_added(name):
    old, new, most = SWEEPING[name]
    hunks = words.difference(old, new)
    assert applied(old, hunks) == new
    assert sum(len(hunk.text) for hunk in hunks) < most


def longest_common(old, new):
    row = [0] * (len(new) + 1)
    for one in old:
        above, row = row, [0]
        for at, other in enumerate(new):
            row.append(above[at] + 1 if one == other else max(above[at + 1], row[-1]))
    return row[-1]


def test_matches_are_in_order_and_between_near_sequences_the_most():
    rng = random.Random(0)
    for size in [30] * 200 + [400] * 20:
        pieces = [str(n) for n in range(rng.randint(1, size))]
        old, new = (rng.choices(pieces, k=rng.randrange(size)) for _ in range(2))
        pairs = matching.matches(old, new)
        assert all(old[x] == new[y] for x, y in pairs)
        assert all(x < next_x and y < next_y for (x, y), (next_x, next_y) in pairwise(pairs))
        assert size > 30 or len(pairs) == longest_common(old, new)


def test_a_message_of_many_edits_loads_the_text_no_more_often_than_one(a, b, monkeypatch):
    [note] = shared([a, b], Note(body="start"))
    loads, load = [], text._open

    def received(edits):
        for _ in range(edits):
            edit(a, Note, note, body=get(a, Note, note, "body") + " more")
        loads.append(0)
        with monkeypatch.context() as patch:
            patch.setattr(
                text, "_open", lambda *a, **k: loads.append(loads.pop() + 1) or load(*a, **k)
            )
            b.apply(a.changes(since=b.summary()))

    for edits in (1, 1, 20):
        received(edits)
    assert loads[2] == loads[1] > 0
    assert get(b, Note, note, "body") == "start" + " more" * 22
