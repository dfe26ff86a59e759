"""Messages just past each limit, and the memory that refusing them takes."""

import tracemalloc
from contextlib import suppress

import pytest
import zstandard
from msgspec.msgpack import encode

from refobjects import BadMessage
from refobjects.protocol import entries, limits
from tests.helpers import contents
from tests.protocol import forging
from tests.protocol.forging import AUTHOR, BEFORE, COUNTER, HASH, counted, packed, sealed
from tests.protocol.target import Target


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    made = Target(tmp_path_factory.mktemp("group"))
    yield made
    made.replica.close()


def assert_refused(target, message, cause, memory=limits.MiB):
    tracemalloc.start()
    try:
        with pytest.raises(BadMessage, match=cause):
            target.replica.apply(message)
        assert tracemalloc.get_traced_memory()[1] < memory
    finally:
        tracemalloc.stop()
    assert target.replica.summary() == target.summary


def with_first_entry(target, change):
    header, spans = forging.opened(target.message)
    head = forging.entries_of(spans)[0][0][0]
    return forging.with_entries(header, spans[:1], [[change(head)]])


def test_resealing_alone_changes_nothing(target):
    header, spans = forging.opened(target.message)
    contents = [list(map(forging.entry_bytes, span)) for span in forging.entries_of(spans)]
    assert target.feed(forging.with_entries(header, spans, contents)) is None
    assert target.applied == target.expected


def test_every_cut_of_a_message_is_refused(target):
    for length in range(len(target.message)):
        with pytest.raises(BadMessage):
            target.replica.apply(target.message[:length])


def zeros(size, **options):
    compressor = zstandard.ZstdCompressor(**options)
    stream = compressor.compressobj(size)
    return b"".join(stream.compress(bytes(limits.MiB)) for _ in range(size >> 20)) + stream.flush()


def test_decompression_bombs_are_refused_unopened(target):
    header = packed(forging.opened(target.message)[0])
    assert_refused(target, sealed(header, zeros(256 * limits.MiB)), "unpacks to over")
    undeclared = zeros(256 * limits.MiB, write_content_size=False)
    assert_refused(target, sealed(header, undeclared), "unpacks to over")
    many = [zeros(limits.FRAME)] * (limits.MESSAGE // limits.FRAME)
    assert_refused(target, sealed(header, *many), f"unpacks to over {limits.MESSAGE}")


def test_a_frame_that_understates_its_size_is_refused(target):
    frame = zeros(256 * limits.MiB)
    lying = frame.replace((256 * limits.MiB).to_bytes(4, "little"), (1000).to_bytes(4, "little"), 1)
    assert zstandard.frame_content_size(lying) == 1000
    assert_refused(target, sealed(lying), "cannot be read")


def test_an_effector_over_the_limit_is_refused_by_its_length(target):
    length = (limits.EFFECTOR + 1).to_bytes(4)
    message = with_first_entry(target, lambda head: counted(encode(head)) + length)
    assert_refused(target, message, "over the limit")


def test_a_large_effector_of_many_values_is_refused_before_they_are_built(target):
    count = limits.DENSE_EFFECTOR
    effector = [2, "artist", "name", b"", [None] * count]
    message = with_first_entry(target, lambda head: forging.entry_bytes([head, effector]))
    assert_refused(target, message, "too many values", 4 * limits.DENSE_EFFECTOR)


def test_a_value_cannot_nest(target):
    column = ["name", ["here"]]
    create = encode([1, "artist", b"\1" * 16, [column], []])
    for depth in (1, 100_000):
        nested = create.replace(encode("here"), b"\x91" * depth + b"\xc0")
        message = with_first_entry(target, lambda h, e=nested: counted(encode(h)) + counted(e))
        assert_refused(target, message, "malformed", 2 * limits.MiB)


def test_too_many_early_entries_are_refused_before_the_rest_is_read(target):
    header, spans = forging.opened(target.message)
    author, counter = spans[0][AUTHOR], spans[0][COUNTER] + 100
    early = [[author, counter + n, 0, 0, [b"x"], 0, 2] for n in range(30_000)]
    message = sealed(packed(header), packed(early), zstandard.compress(b"never reached"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "HELD_PIECES", 1000)
        assert_refused(target, message, "would wait for their past", 16 * limits.MiB)


@pytest.mark.parametrize("ahead", [0, 1])
@pytest.mark.parametrize("pieces", [1, 2])
def test_a_malformed_held_entry_does_not_keep_out_the_real_one(tmp_path, ahead, pieces):
    target = Target(tmp_path)
    header, spans = forging.opened(target.message)
    span, junk = spans[0], b"\0\0\0\1\xc1"
    span[COUNTER] += ahead
    span[HASH:] = [entries.chain(span[BEFORE], [junk]), [junk], 0, pieces]
    with target.replica as replica:
        with suppress(BadMessage):
            replica.apply(sealed(packed(header), packed([span])))
        replica.summary()
        with suppress(BadMessage):  # The held entry may fail once, when its turn comes.
            replica.apply(target.message)
        replica.apply(target.message)
        assert contents(replica) == target.expected


@pytest.mark.parametrize("name", ["\x1b[2J", "a\nb", "x" * (limits.NAME + 1), ""])
def test_a_members_name_cannot_drive_a_terminal(target, name):
    message = with_first_entry(target, lambda head: forging.entry_bytes([head, [5, 7, name, b""]]))
    assert_refused(target, message, "malformed")


@pytest.mark.parametrize("data", [None, "RFOB", 7, b"", memoryview(b"RFOB" * 20)[::2]])
def test_what_is_no_message_is_refused(target, data):
    assert_refused(target, data, "message")
