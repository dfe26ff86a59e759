"""A message that cannot be trusted gives a clear error, and changes nothing."""

import random
from hashlib import blake2b

import pytest

from refobjects import BadMessage, NotAMember, RefObjectsError, SchemaMismatch
from refobjects.protocol import messages
from tests.files import dump
from tests.helpers import add, assert_agree, column
from tests.music import Album, Artist


@pytest.fixture
def message(group):
    """A receiver, and a sound message for it. Afterwards that must still apply."""
    a, b = group("a", "b")
    add(a, Album(title="Blue", artist=Artist(name="Joni")))
    add(a, Artist(name="Bob"))
    data, before = a.changes(since=b.summary()), dump(b)
    yield b, data
    assert dump(b) == before
    assert b.apply(data).received == 2
    assert_agree(a, b)


def test_a_message_cut_anywhere(message):
    b, data = message
    for length in range(len(data)):
        with pytest.raises(BadMessage, match=r"cut short|not a refobjects message"):
            b.apply(data[:length])


def test_a_message_with_any_byte_altered(message):
    b, data = message
    rng = random.Random(1)
    for at in range(len(data)):
        altered = bytearray(data)
        altered[at] ^= 1 << rng.randrange(8)
        with pytest.raises(BadMessage):
            b.apply(bytes(altered))


def test_what_is_no_message_at_all(message):
    b, data = message
    foreign = [b"", b"<html>502</html>", b"SQLite format 3\0", data + data, data.hex(), None, 7]
    for value in foreign:
        for call in (b.apply, b.changes):
            with pytest.raises(BadMessage):
                call(value)


def test_a_newer_message_format(message):
    b, data = message
    body = messages.MAGIC + bytes([messages.VERSION + 1]) + data[len(messages.MAGIC) + 1 : -12]
    for call in (b.apply, b.changes):
        with pytest.raises(SchemaMismatch, match="Upgrade refobjects") as refusal:
            call(body + blake2b(body, digest_size=12).digest())
        assert isinstance(refusal.value, BadMessage)


def test_a_fault_in_the_last_entry_takes_back_the_first(message):
    b, data = message
    header, spans = messages.decode(data)
    spans = list(spans)
    assert b"Bob" in spans[-1].data[-1]
    spans[-1].data[-1] = spans[-1].data[-1].replace(b"Bob", b"Rob")
    with pytest.raises(BadMessage, match="does not match its hash"):
        b.apply(messages.encode(header, [messages.frame(spans)]))


def test_another_group_with_the_same_models(group):
    a, b = group("a", "b")
    x, y = group("x", "y")
    add(x, Artist(name="stranger"))
    before = dump(a), dump(x)
    for attempt in (
        lambda: a.sync(x),
        lambda: a.sync(x.path),
        lambda: a.changes(since=x.summary()),
        lambda: a.apply(x.changes(since=y.summary())),
        lambda: a.rejoin(x),
    ):
        with pytest.raises(BadMessage, match="another group") as refusal:
            attempt()
        assert isinstance(refusal.value, NotAMember)
    assert (dump(a), dump(x)) == before
    a.sync(b)
    assert column(b, Artist.name) == []


def test_a_replicas_own_message_changes_nothing(group):
    a, b = group("a", "b")
    add(a, Artist(name="Joni"))
    before = dump(a)
    with pytest.raises(RefObjectsError):
        a.apply(a.changes(since=b.summary()))
    assert dump(a) == before
    assert a.sync(b).sent == 1
