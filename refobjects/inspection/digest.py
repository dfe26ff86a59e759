"""Comparing the replicated state of two replicas that hold the same entries.

Each side sums its objects up in 256 buckets, by the last byte of their ids. Only the objects of the
buckets that differ are then listed. Hidden objects are left out, since one side may have purged
them. So is a field that either side's revision has dropped, a plain one that neither has, and a
value that is just a column's fill. An object in the trash counts, without its values: writes to it
may wait in one side's file.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from hashlib import blake2b
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import astuple

from refobjects.engine import plain_fields
from refobjects.errors import OtherGroup, RefObjectsError
from refobjects.generators import trash_generator
from refobjects.protocol.effectors import Id, Value
from refobjects.store import deletions, objects, outrefs
from refobjects.store.merging import trash
from refobjects.store.store import Store

MOST_NAMED = 100
_BUCKETS = 256
_BATCH = 256
_MOST_LISTED = 20_000
"""Of the peer's objects, beyond the first bucket that differs."""
_TRASHED = {"(trashed)": b""}


class Terms(Struct):
    """What to compare, by model and field key."""

    known: set[tuple[str, str]]
    dropped: set[tuple[str, str]]
    blanks: set[tuple[str, str, bytes]]
    """The hashes of the values that stand for none."""


class Question(Struct):
    terms: Terms
    buckets: set[int]
    """Those whose objects are wanted."""


class Summed(Struct, array_like=True):
    model: str
    id: Id
    fields: dict[str, bytes]


class Answer(Struct):
    group: bytes
    chains: dict[int, tuple[int, int]]
    """Each author's counter and hash."""
    terms: Terms
    """Those of the question, with this side's own."""
    sums: Annotated[list[tuple[int, int]], Meta(min_length=_BUCKETS, max_length=_BUCKETS)]
    """Each bucket's size and digest."""
    objects: list[Summed]


def answer(store: Store, question: Question) -> Answer:
    own, sums, listed = _terms(store), [(0, 0)] * _BUCKETS, []
    terms = Terms(*map(set.union, astuple(own), astuple(question.terms)))
    for one in _summed(store, terms):
        size, digest = sums[one.id[-1]]
        hash = _hash(msgspec.msgpack.encode(one, order="sorted"))
        sums[one.id[-1]] = size + 1, digest ^ int.from_bytes(hash)
        if one.id[-1] in question.buckets:
            listed.append(one)
    return Answer(store.group.id, _chains(store), terms, sums, listed)


def compare(store: Store, ask: Callable[[Question], Answer]) -> list[str]:
    """The objects in which a peer differs, in words."""
    theirs = _ask(store, ask, Question(_terms(store), set()))
    ours = answer(store, Question(theirs.terms, set()))
    differing = [at for at in range(_BUCKETS) if ours.sums[at] != theirs.sums[at]]
    if not differing:
        return []
    size = max(1, *(side.sums[at][0] for side in (ours, theirs) for at in differing))
    question = Question(theirs.terms, set(differing[: 1 + _MOST_LISTED // size]))
    own, other = (
        {(one.model, one.id): one.fields for one in side.objects}
        for side in (answer(store, question), _ask(store, ask, question))
    )
    keys = sorted(key for key in own.keys() | other.keys() if own.get(key) != other.get(key))
    found = [_told(store, *key, own.get(key), other.get(key)) for key in keys[:MOST_NAMED]]
    more = len(keys) > MOST_NAMED or len(differing) > len(question.buckets)
    return found + ["more objects differ"] * more


def _ask(store: Store, ask: Callable[[Question], Answer], question: Question) -> Answer:
    theirs = ask(question)
    if theirs.group != store.group.id:
        raise OtherGroup(
            "The peer belongs to another group, so there is nothing to compare. "
            "merge_into(peer) makes one group of the two."
        )
    if theirs.chains != _chains(store):
        raise RefObjectsError(
            "The two replicas do not hold the same entries, so they cannot be compared. "
            "Sync them, and check again before either writes."
        )
    return theirs


def _told(
    store: Store,
    model: str,
    id: bytes,
    own: dict[str, bytes] | None,
    other: dict[str, bytes] | None,
) -> str:
    named = store.catalog.describe(model, id)
    if own is None or other is None:
        return f"{named} is only {'on the peer' if own is None else 'here'}"
    if _TRASHED in (own, other):
        return f"{named} is in the trash only {'here' if own == _TRASHED else 'on the peer'}"
    keys = sorted(key for key in own.keys() | other.keys() if own.get(key) != other.get(key))
    names = ", ".join(store.catalog.field_name(model, key) for key in keys)
    return f"{named} differs from the peer's in {names}"


def _chains(store: Store) -> dict[int, tuple[int, int]]:
    return {m.id: (m.counter, m.hash) for m in store.group.members.values() if m.counter}


def _terms(store: Store) -> Terms:
    schema = store.catalog.schema
    blanks = {
        (table.key, field.key, _value_hash(value))
        for table in schema.tables
        for field in table.fields
        for value in (*_spellings(field.fill), *[None] * field.required)
    }
    return Terms(schema.keys, {(one.model, one.field) for one in schema.retired}, blanks)


def _spellings(fill: Value) -> Iterator[Value]:
    """A column may store a default as another type than it is written in."""
    yield fill
    if isinstance(fill, int | float):
        yield str(fill)
    elif isinstance(fill, str):
        for number in (int, float):
            with suppress(ValueError, OverflowError):
                msgspec.msgpack.encode(value := number(fill))
                yield value


def _summed(store: Store, terms: Terms) -> Iterator[Summed]:
    key = store.catalog.key
    trashed = trash_generator.recoverable(store, deletions.groups(store, trash.unemptied(store)))
    for one in objects.by_numbers(store, trashed):
        if (key(one.model).model, "") not in terms.dropped:
            yield Summed(key(one.model).model, one.id, _TRASHED)
    for batch in objects.unhidden_batches(store, _BATCH):
        targets: defaultdict[int, defaultdict[str, set[bytes]]] = defaultdict(
            lambda: defaultdict(set)
        )
        for outref in outrefs.of(store, (one.number for one in batch)):
            targets[outref.source][key(outref.field).field].add(outref.target_id)
        for number in {one.model for one in batch}:
            model, some = key(number).model, [one for one in batch if one.model == number]
            if (model, "") in terms.dropped:
                continue
            values = plain_fields.read(store, some)
            for one in some:
                hashes = {
                    k: _value_hash(value)
                    for k, value in values[one.number].items()
                    if (model, k) in terms.known
                }
                hashes |= {
                    k: _hash(b"".join(sorted(ids))) for k, ids in targets[one.number].items()
                }
                kept = {
                    field: hash
                    for field, hash in hashes.items()
                    if (model, field) not in terms.dropped
                    and (model, field, hash) not in terms.blanks
                }
                yield Summed(model, one.id, kept)


def _value_hash(value: Value) -> bytes:
    """A column may store 1 as 1.0, which a parked value keeps as it came."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1 << 63
    return _hash(msgspec.msgpack.encode(int(value) if whole and value is not None else value))


def _hash(data: bytes) -> bytes:
    return blake2b(data, digest_size=8).digest()
