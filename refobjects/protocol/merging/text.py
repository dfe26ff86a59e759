"""A text, as a Yjs document. Its parts, and each change, are an update of that.

- A text that was written whole enters as a *seed*: one insertion, by a client that is named by the
  text's hash. So every replica makes the same one, and two different ones stand side by side.
- Each insertion of an edit has a client of its own, named by the hash of its text and its place. So
  no id serves two insertions, even in a copied file, and the same edit on two devices is one.
- A document keeps the place of deleted text, and not the text.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from hashlib import blake2b
from itertools import islice
from typing import TYPE_CHECKING, Any

from refobjects.protocol import limits
from refobjects.protocol.effectors import Value
from refobjects.protocol.merging import spacing, words, yjs

if TYPE_CHECKING:
    from pycrdt import Doc, Text

_CLIENT_BITS = 53
_MOST_COPIED = 32 * limits.MiB


def _open(*updates: bytes, client: int = 0) -> tuple[Doc[Any], Text]:
    from pycrdt import Doc, Text  # It takes a tenth of a second, and most apps never need it.

    doc: Doc[Any] = Doc(client_id=client)
    text = doc.get(yjs.ROOT, type=Text)
    for update in filter(None, updates):
        doc.apply_update(update)
    return doc, text


def _client(named: bytes, use: bytes = b"") -> int:
    return int.from_bytes(blake2b(named, digest_size=8, person=use).digest()) >> 64 - _CLIENT_BITS


def seed(whole: Value) -> bytes:
    if not isinstance(whole, str) or not whole:
        return b""
    doc, text = _open(client=_client(whole.encode()))
    text.insert(0, spacing.seamed(whole))
    return doc.get_update()


def named_seed(parts: bytes, whole: Value) -> int:
    """The client of a text's seed, if an update holds that or builds on it. Otherwise 0."""
    if not parts or not isinstance(whole, str) or not whole:
        return 0
    client = _client(whole.encode())
    return client if client in yjs.outline(parts).names else 0


def holds(parts: bytes, client: int) -> bool:
    return bool(parts) and 0 in yjs.outline(parts).adds.get(client, ())


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except BaseException as error:  # A panic in Rust is no Exception.
        if not isinstance(error, RuntimeError) and type(error).__name__ != "PanicException":
            raise
        raise ValueError(f"a text update cannot be applied: {error}") from None


def join(parts: bytes, *changes: bytes) -> tuple[bytes, list[bytes]]:
    """Also returns the changes that have to wait, because they build on text that is not here."""
    if not (waiting := list(dict.fromkeys(filter(None, changes)))):
        return parts, []
    doc, _ = _open(parts)
    clocks, length = yjs.clocks(doc.get_state()), len(parts) + sum(map(len, waiting))
    outlines = {more: yjs.outline(more) for more in waiting}
    with _refusing():
        before = None
        while waiting != before:
            before = waiting
            waiting = [one for one in before if not _apply(doc, clocks, one, outlines[one], length)]
        joined = doc.get_update()
        if yjs.clocks(_open(joined)[0].get_state()) != clocks:
            raise ValueError("a text update builds on itself")
    return joined, waiting


def _apply(
    doc: Doc[Any], clocks: dict[int, int], update: bytes, outline: yjs.Outline, length: int
) -> bool:
    reached = {client: max(r.stop, clocks.get(client, 0)) for client, r in outline.adds.items()}
    if any(added.start > clocks.get(client, 0) for client, added in outline.adds.items()) or any(
        stop > reached.get(client, clocks.get(client, 0)) for client, stop in outline.names.items()
    ):
        return False
    affordable = _MOST_COPIED // length
    if 2 * outline.parts > affordable and yjs.needless_cuts(doc.get_update(), update) > affordable:
        raise ValueError("a text update cuts the text at many places, and puts nothing there")
    doc.apply_update(update)
    clocks |= reached
    return True


def size(parts: bytes, most: int) -> int:
    """How many insertions, deleted stretches and seams it has, or some number over `most`."""
    pieces = sum(1 for _ in islice(yjs.read(parts), most + 1)) if parts else 0
    return max(pieces, spacing.seams_in(parts) // 2)


def beyond(parts: bytes, other: bytes) -> bytes:
    return _open(parts)[0].get_update(_open(other)[0].get_state()) if parts else b""


def value(base: Value, parts: bytes) -> Value:
    shown = spacing.shown(str(_open(parts, seed(base))[1]))
    return None if base is None and not shown else shown


def edit(parts: bytes, unsent: bytes, loaded: Value, new: Value) -> bytes:
    """`unsent` is a seed that the document is to have first, and that goes along."""
    if not isinstance(new, str | None):
        raise ValueError("it merges as text, and takes only text")
    doc, text = _open(parts, unsent)
    spaced, made = spacing.Spaced(stored := str(text)), []
    hunks = words.rebased(loaded if isinstance(loaded, str) else "", new or "", spaced.text)
    if not hunks:
        return b""
    # Unlike get_update(), an event leaves out the deletions of earlier edits.
    subscription = doc.observe(lambda event: made.append(event.update))
    try:
        with doc.transaction():
            data = stored.encode()
            for hunk in reversed(list(spaced.stored(hunks))):
                _replace(text, data, hunk)
    finally:
        doc.unobserve(subscription)
    from pycrdt import merge_updates

    update = yjs.renamed(made[0], partial(_client, use=b"edit"))
    return merge_updates(unsent, update) if unsent else update


def _replace(text: Text, data: bytes, hunk: words.Hunk) -> None:
    """The new text goes inside the old, so what others put before and after that stays there."""
    start, stop, new = hunk
    inside = start + len(data[start : min(stop, start + 3)].decode(errors="ignore")[:1].encode())
    text.insert(inside, new)
    if inside < stop:
        del text[inside + len(new.encode()) : stop + len(new.encode())]
    if start < inside:
        del text[start:inside]
