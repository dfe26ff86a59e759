"""A malformed effector of format 2 changes nothing, not even the format of the file."""

import pytest
from msgspec.msgpack import encode

from refobjects import BadMessage, WriteRefused
from refobjects.protocol import ids, limits
from refobjects.protocol.merging import text, yjs
from tests.files import dump
from tests.helpers import add, column, edit, query, remove, settle
from tests.merging.models import Base, Note
from tests.music import Artist
from tests.protocol import forging
from tests.protocol.changes import item, update


def rows(replica):
    """Refusing an entry of several pieces takes a commit, which is counted."""
    return dump(replica) | {"_ro_state": query(replica, "SELECT clock, next_object FROM _ro_state")}


@pytest.fixture
def refuse(group):
    """Adds an effector to an entry for a file of format 1. It may name an artist or a deletion."""
    a, b, _ = members = group("a", "b", "away")
    joni, nina = add(a, Artist(name="Joni")), add(a, Artist(name="Nina"))
    settle(*members)
    deletion = remove(a, Artist, nina)
    a.sync(b)
    add(a, Artist(name="Ella"))
    sound, before = a.changes(since=b.summary()), rows(b)

    def run(make, cause):
        header, spans = forging.opened(sound)
        [[entry]] = forging.entries_of(spans)
        entry.append(make(joni.bytes, deletion.id.bytes))
        with pytest.raises(BadMessage, match=cause):
            b.apply(forging.with_entries(header, spans, [[forging.entry_bytes(entry)]]))
        assert (rows(b), query(b, "PRAGMA user_version")) == (before, [(1,)])

    yield run
    assert b.apply(sound).received == 1
    assert (b.check(), query(b, "PRAGMA user_version")) == ([], [(1,)])


def merge(kind, parts):
    return lambda artist, _: [8, "artist", "notes", kind, artist, [encode([None, parts])]]


def test_a_merged_write_with_a_wrong_stamp(refuse):
    def stamped(*stamps):
        return lambda *named: [*merge("sum", {})(*named), stamps]

    refuse(stamped(2**62), "stamped later than its entry")
    refuse(stamped(1, 1), "length")


def test_a_malformed_text_update(refuse, capfd):
    typed = (1, 0, [item("abc")])
    run = [item("a", (1, at - 1) if at else None) for at in range(20_000)]
    for parts, cause in [
        (b"\xff" * 9, "out of range"),
        (update([typed])[:-3], "cut short"),
        (update([typed]) + b"\0", "bytes follow"),
        (b"\xff\xff\xff\x7f", "cut short"),
        (update([typed, typed]), "repeats a client"),
        (update([(1, 0, [b"\x08\1\1t\1\x7e"])]), "no text"),
        (update([(1, 0, [b"\x04\1\1u\1a"])]), "another text"),
        (update([(1, 0, [item("")])]), "inserts nothing"),
        (update([(1, 0, [item(2**31 - 1)] * 2)]), "too much"),
        (update([(1, 0, [item("😀")]), (2, 0, [item("x", (1, 0), (1, 1))])]), "cut in half"),
        (update([(1, 5, [item("a")])]), "not here"),
        (update([(1, 0, [item("a", (2, 0))])]), "not here"),
        (update([typed], [(1, [(2, 2)])]), "not here"),
        (update([(1, 0, [item("a", (2, 0))]), (2, 0, [item("b", (1, 0))])]), "builds on itself"),
        (update([(1, 0, run)]), "puts nothing there"),
        (update([(1, 0, [item("a" * 10**6)])], [(1, [(n, 0) for n in range(99)])]), "nothing"),
    ]:
        refuse(merge("text", parts), cause)
    assert capfd.readouterr().err == ""


def test_a_malformed_change_of_a_sum_or_of_keys(refuse):
    for kind, parts, cause in [
        ("sum", {1: [1, "NaN"]}, "matching regex"),
        ("sum", {1: [1, "1e999999999"]}, "matching regex"),
        ("sum", {1: [-1, "1"]}, ">= 0"),
        ("keys", {"[1]": [1, "1"]}, "list of names"),
        ("keys", {'["a"]': [1, "{"]}, "Expecting"),
        ("keys", {'["a"]': [1, "[" * 100_000]}, "recursion"),
        ("keys", {'["a"]': [1, '{"b": 1}']}, "written whole"),
        ("max", {}, "'max'"),
    ]:
        refuse(merge(kind, encode(parts)), cause)
    refuse(lambda artist, _: [8, "artist", "notes", "sum", artist, [b"\xc1"]], "malformed")
    refuse(lambda artist, _: [8, "artist", "notes", "sum", artist, []], "differ in length")


def test_a_malformed_effector_of_the_trash(refuse):
    unseen = ids.deletion_id(5, 5, 0)
    refuse(lambda _, deletion: [9, deletion, 1], "that it has not made")
    refuse(lambda _, deletion: [9, deletion, 0], ">= 1")
    refuse(lambda _, deletion: [11, deletion], "not in the trash")
    refuse(lambda _, deletion: [11, deletion[:-1] + bytes([deletion[-1] ^ 1])], "that is done")
    for tag in (10, 11):
        refuse(lambda *_, tag=tag: [tag, unseen], "had not seen")
        refuse(lambda _, deletion, tag=tag: [tag, deletion[1:]], "cut short")


def test_a_large_change_of_many_values_is_refused_before_they_are_built(refuse):
    size = limits.DENSE_EFFECTOR
    for kind, parts in [
        ("text", update([(1, 0, [item("a")] * (size // 6))])),
        ("text", update([(1, 0, [item("a\x1f" * (size // 2))])])),
        ("sum", b"\xdf" + size.to_bytes(4) + b"\x01\x92\x01\xa11" * size),
        ("keys", encode({"[]": [1, "[" + "[]," * (size // 3) + "1]"]})),
    ]:
        refuse(merge(kind, parts), "too many values")


def test_such_a_change_is_refused_as_it_is_written_and_a_large_plain_one_syncs(group):
    a, b = group("a", "b", base=Base)
    note, long = add(a, Note()), "x" * limits.DENSE_EFFECTOR
    with pytest.raises(WriteRefused, match=r"note\.settings .* Split the value"):
        edit(a, Note, note, settings={"a": long, "b": [0] * limits.SPARSE_VALUES})
    edit(a, Note, note, settings={"a": long})
    a.sync(b)
    assert column(b, Note.settings) == [{"a": long}]


def test_an_edit_at_many_places_makes_no_needless_cut():
    old = "".join(f"line {n} 😀 here\n" for n in range(200))
    state = seed = text.seed(old)
    for word in ["row", "entry"]:
        change = text.edit(seed, b"", old, old.replace("line", word))
        assert yjs.outline(change).parts >= 400 and yjs.needless_cuts(state, change) == 0
        state, _ = text.join(state, change)
    assert text.value("", text.join(seed, text.beyond(state, seed))[0]).count("😀") == 200


def test_a_malformed_change_that_had_to_wait_does_not_stop_the_sound_one(group):
    a, b = group("a", "b")
    before = b.summary()
    joni = add(a, Artist(name="Joni"))
    add(a, Artist(name="Ella"))
    header, spans = forging.opened(a.changes(since=before))
    [[first, second]] = forging.entries_of(spans)
    second.append(merge("text", b"\xff")(joni.bytes, None))
    contents = [[forging.entry_bytes(first), forging.entry_bytes(second)]]
    header, (early, late) = forging.opened(forging.with_entries(header, spans, contents))

    assert b.apply(forging.sealed(forging.packed(header), forging.packed([late]))).received == 0
    with pytest.raises(BadMessage, match="cut short"):
        b.apply(forging.sealed(forging.packed(header), forging.packed([early])))
    assert b.status().held_entries == 0
    assert b.sync(a).received == 2
