"""Takes a message apart into plain lists, and seals such lists again with valid hashes."""

from copy import deepcopy
from hashlib import blake2b

import zstandard
from msgspec.msgpack import Ext, decode, encode

from refobjects.protocol import entries, limits, messages

AUTHOR, COUNTER, BEFORE, HASH, DATA = range(5)
HEADER_FIELDS = messages.Header.__struct_fields__


def sealed(*frames, version=messages.VERSION):
    """A message of frames that are compressed already."""
    body = messages.MAGIC + bytes([version]) + b"".join(map(counted, frames))
    return body + blake2b(body, digest_size=12).digest()


def counted(data):
    return len(data).to_bytes(4) + data


def uncounted(data):
    while data:
        size = int.from_bytes(data[:4])
        yield data[4 : 4 + size]
        data = data[4 + size :]


def packed(value):
    return zstandard.compress(encode(value))


def opened(message):
    """The header and the spans."""
    header, *frames = (decode(zstandard.decompress(f)) for f in uncounted(message[5:-12]))
    return header, [span for spans in frames for span in spans]


def entries_of(spans):
    """For each span, its entries, each a list of a head and effectors."""
    return [[[decode(block) for block in uncounted(e)] for e in span[DATA]] for span in spans]


def entry_bytes(entry):
    return b"".join(counted(encode(block)) for block in entry)


def with_entries(header, spans, contents):
    """A message with other bytes for each span's entries, and the hashes that go with them."""
    header, hashes, frames = deepcopy(header), {}, []
    for span, datas in zip(spans, contents, strict=True):
        author = span[AUTHOR]
        for counter, data in enumerate(datas, span[COUNTER]):
            before = hashes.get(author, span[BEFORE])
            hash = hashes[author] = entries.chain(before, [data])
            pieces = list(entries.cut([data]))
            frames += [
                [author, counter, before, hash, [piece], index, len(pieces)]
                for index, piece in enumerate(pieces)
            ]
    members, column = (header[HEADER_FIELDS.index(name)] for name in ("members", "hashes"))
    column[:] = [hashes.get(member, old) for member, old in zip(members, column, strict=True)]
    step = limits.FRAME_TARGET // limits.PIECE
    groups = (frames[at : at + step] for at in range(0, len(frames), step))
    return sealed(packed(header), *map(packed, groups))


def places(tree):
    """Every (container, key) in a tree of lists and dicts."""
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, list | dict):
            yield from places(value)


ODD = [
    *(None, True, False, 0, 1, -1, 2, 3, 7, 255, 1.5, float("nan"), float("inf")),
    *(2**31, 2**47 - 1, 2**47, 2**55 - 1, 2**63 - 1, 2**64 - 1, -(2**63)),
    *("", "\0", "id", "_ro_state", '"; DROP TABLE artist; --', "\x1b[2J", "é" * 1001),
    *(b"", b"\0" * 16, b"\xff" * 16, b"\xff" * 17, Ext(0, b"blob"), Ext(9, b"")),
    *([], [[]], [None], {}, {1: 1}, {"a": []}),
]


def alter(random, tree, also=()):
    """Changes one to three places of a tree, mostly to values that are right somewhere else."""
    pick = random.choice
    for _ in range(pick([1, 1, 1, 2, 3])):
        spots = list(places(tree))
        if not spots:
            return
        container, key = pick(spots)
        old = container[key]
        values = [*also, *(c[k] for c, k in spots)]
        alike = [v for v in values if type(v) is type(old) and v != old] or ODD
        how = pick(["alike", "alike", "near", "near", "odd", "drop", "repeat", "move"])
        if how == "drop":
            del container[key]
        elif how == "repeat" and isinstance(container, list):
            container.insert(key, deepcopy(old))
        elif how == "move" and isinstance(container, list):
            container.insert(pick(range(len(container))), container.pop(key))
        elif how == "near" and type(old) is bool:
            container[key] = not old
        elif how == "near" and type(old) is int and abs(old) < 2**62:
            container[key] = old + pick([-2, -1, 1, 2])
        elif how == "near" and type(old) is bytes and old and len(old) % 16 == 0:
            at = pick(range(0, len(old), 16))
            other = pick([bytes(16), *(v for v in values if type(v) is bytes and len(v) >= 16)])
            container[key] = old[:at] + other[:16] + old[at + 16 :]
        else:
            container[key] = deepcopy(pick(ODD if how == "odd" else alike))
