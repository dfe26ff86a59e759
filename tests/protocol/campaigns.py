"""Seeded property tests, each run in a process of its own so that its memory can be measured.

python -m tests.protocol.campaigns NAME DIRECTORY [EXAMPLES [SEED]]

With "merging:" in front of its name, a campaign is about the effectors of format 2.
"""

import json
import sys
from copy import deepcopy
from pathlib import Path

import zstandard
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from msgspec.msgpack import encode

from refobjects import BadMessage, NotAMember, ReplicaForked
from refobjects.protocol import limits, messages
from refobjects.protocol.merging import cells
from tests.memory import peak_megabytes
from tests.protocol import changes, forging
from tests.protocol.target import MergingTarget, Target


def _random(data):
    """For choosing among places. Hypothesis's own choices would favour the first few."""
    return data.draw(st.randoms(use_true_random=True))


def damaged(target, data):
    """Cut, flipped, spliced or extended on the way, with no new checksum."""
    message = target.message
    start = _random(data).randint(0, len(message))
    stop = data.draw(st.sampled_from([start, start + 1, start + 9, len(message)]))
    altered = message[:start] + data.draw(st.binary(max_size=9)) + message[stop:]
    if altered == message:
        assert target.feed(altered) is None
        assert target.applied == target.expected
    else:
        assert target.feed(altered) is BadMessage


def raw_bytes(target, data):
    """Bytes changed under the checksum, in a compressed frame, a frame or an entry."""

    def splice(old):
        at = _random(data).randrange(len(old))
        return (
            old[:at] + data.draw(st.binary(max_size=5)) + old[at + data.draw(st.integers(0, 5)) :]
        )

    header, spans = forging.opened(target.message)
    layer = data.draw(st.sampled_from(["compressed", "frame", "entry"]))
    if layer == "entry":
        contents = [list(span[forging.DATA]) for span in spans]
        datas = data.draw(st.sampled_from(contents))
        index = data.draw(st.integers(0, len(datas) - 1))
        datas[index] = splice(datas[index])
        first = data.draw(st.integers(0, 1))  # Without the first span, the others are held.
        target.feed(forging.with_entries(header, spans[first:], contents[first:]))
        return
    frames, index = [forging.packed(header), forging.packed(spans)], data.draw(st.integers(0, 1))
    if layer == "frame":
        frames[index] = zstandard.compress(splice(zstandard.decompress(frames[index])))
    else:
        frames[index] = splice(frames[index])
    target.feed(forging.sealed(*frames))


def headers(target, data):
    header, spans = forging.opened(target.message)
    forging.alter(_random(data), header)
    summary = forging.sealed(forging.packed(header))
    try:
        messages.decode(target.replica.changes(since=summary))
    except (BadMessage, ReplicaForked, NotAMember) as error:
        target.outcomes[f"changes: {type(error).__name__}"] += 1
    whole = forging.sealed(forging.packed(header), forging.packed(spans))
    target.feed(whole if data.draw(st.booleans()) else summary)


def spans(target, data):
    header, spans = forging.opened(target.message)
    forging.alter(_random(data), spans)
    target.feed(forging.sealed(forging.packed(header), forging.packed(spans)))


def effectors(target, data):
    """Heads and effectors changed, and the author's chain of hashes made to fit."""
    header, spans = forging.opened(target.message)
    contents = forging.entries_of(spans)
    every = [entry for span in contents for entry in span]
    values = deepcopy([container[key] for container, key in forging.places(every)])
    random = _random(data)
    entry = random.choices(every, [len(list(forging.places(entry))) for entry in every])[0]
    forging.alter(random, entry, [*values, *target.ids])
    datas = [list(map(forging.entry_bytes, span)) for span in contents]
    target.feed(forging.with_entries(header, spans, datas))


def merged_changes(target, data):
    """One change inside a `Merge` made up, or altered."""
    header, spans = forging.opened(target.message)
    contents, random = forging.entries_of(spans), _random(data)
    merges = [one for span in contents for entry in span for one in entry[1:] if one[0] == 8]
    *_, kind, _, some, _ = random.choice(merges)
    honest = cells.decode(some[0])
    some[0] = changes.forged(kind, random, honest, honest)
    datas = [list(map(forging.entry_bytes, span)) for span in contents]
    target.feed(forging.with_entries(header, spans, datas))


def _array(count, item):
    return b"\xdd" + count.to_bytes(4) + item * count


def _monster(data, size):
    """MessagePack of about `size` bytes that would take far more once built, or only claims to."""
    kind = data.draw(st.sampled_from(["deep", "maps", "claim", "array", "map", "square"]))
    if kind in ("deep", "maps"):
        step = b"\x91" if kind == "deep" else b"\x81\x01"
        return step * (size // len(step)) + b"\x90"
    if kind == "claim":
        return data.draw(st.sampled_from([b"\xdd", b"\xdf", b"\xc6", b"\xdb"])) + b"\xff" * 4
    if kind == "map":
        pairs = [b"\xce%b\x01" % key.to_bytes(4) for key in range(1, min(size, 6 << 20) // 6)]
        repeats = max(1, size // (6 << 20))
        return b"\xdf" + (len(pairs) * repeats).to_bytes(4) + b"".join(pairs) * repeats
    items = [b"\x01", b"\xc0", b"\x90", b"\x80", b"\xc4\x00", b"\xd4\x00\x00", b"\x92\xa1a\x90"]
    item = data.draw(st.sampled_from(items))
    if kind == "square":
        item = _array(1000, item)
    return _array(size // len(item), item)


def oversized(target, data):
    """Deep nesting and huge arrays and maps, at any place of a header, a span or an entry."""
    header, spans = forging.opened(target.message)
    contents = forging.entries_of(spans)
    layer = data.draw(st.sampled_from(["header", "spans", "entry", "entry"]))
    tree = {"header": header, "spans": spans}.get(layer) or contents[0][0]
    spots = list(forging.places(tree))
    container, key = _random(data).choice(spots)
    container[key] = mark = "the monster goes here"
    sizes = [100_000, limits.FRAME - 50_000, limits.FRAME + 1]
    if layer == "entry":
        sizes.append(3 * limits.DENSE_EFFECTOR)
    monster = _monster(data, data.draw(st.sampled_from(sizes)))

    def encoded(value):
        return encode(value).replace(encode(mark), monster)

    if layer == "entry":
        datas = [
            [b"".join(forging.counted(encoded(block)) for block in entry) for entry in span]
            for span in contents
        ]
        target.feed(forging.with_entries(header, spans, datas))
    else:
        target.feed(forging.sealed(*(zstandard.compress(encoded(v)) for v in (header, spans))))


def run(name, directory, examples="200", seed_value="1"):
    merging, _, name = name.rpartition(":")
    target = (MergingTarget if merging else Target)(Path(directory))
    before = peak_megabytes()

    @seed(int(seed_value))
    @settings(
        max_examples=int(examples),
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.data())
    def campaign(data):
        globals()[name](target, data)

    campaign()
    target.replica.close()
    print(json.dumps({"outcomes": target.outcomes, "growth": peak_megabytes() - before}))


if __name__ == "__main__":
    run(*sys.argv[1:])
