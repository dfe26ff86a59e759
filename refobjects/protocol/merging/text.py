"""A text, as a Yjs document. Its parts, and each change, are an update of that.

- A text that was written whole enters as a *seed*: one insertion, by a client that is named by the
  text's hash. So every replica makes the same one, and two different ones stand side by side.
- Each edit is by a client of its own, drawn at random: files get copied.
- A document keeps the place of deleted text, and not the text.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from itertools import islice
from typing import TYPE_CHECKING, Any

from refobjects.protocol import limits
from refobjects.protocol.effectors import Value
from refobjects.protocol.merging import spacing, words, yjs

if TYPE_CHECKING:
    from pycrdt import Doc, Text

CLIENT_BITS = 53
_MOST_COPIED = 32 * limits.MiB


def _open(*updates: bytes, client: int = 0) -> tuple[Doc[Any], Text]:
    from pycrdt import Doc, Text  # It takes a tenth of a second, and most apps never need it.

    doc: Doc[Any] = Doc(client_id=client)
    text = doc.get(yjs.ROOT, type=Text)
    for update in filter(None, updates):
        doc.apply_update(update)
    return doc, text


def _client(whole: str) -> int:
    return int.from_bytes(blake2b(whole.encode(), digest_size=8).digest()) >> 64 - CLIENT_BITS


def seed(whole: Value) -> bytes:
    if not isinstance(whole, str) or not whole:
        return b""
    doc, text = _open(client=_client(whole))
    text.insert(0, spacing.seamed(whole))
    return doc.get_update()


def has_seed(parts: bytes, whole: Value) -> bool:
    """Whether an update holds a text's seed, or builds on it."""
    if not parts or not isinstance(whole, str) or not whole:
        return False
    return _client(whole) in yjs.outline(parts).names


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except BaseException as error:  # A panic in Rust is no Exception.
        if not isinstance(error, RuntimeError) and type(error).__name__ != "PanicException":
            raise
        raise ValueError(f"a text update cannot be applied: {error}") from None


def join(parts: bytes, *changes: bytes) -> bytes:
    if not any(changes):
        return parts
    doc, _ = _open(parts)
    clocks, length = yjs.clocks(doc.get_state()), len(parts)
    with _refusing():
        for more in filter(None, changes):
            outline, length = yjs.outline(more), length + len(more)
            _advance(clocks, outline)
            affordable = _MOST_COPIED // length
            is_costly = 2 * outline.parts > affordable
            if is_costly and yjs.needless_cuts(doc.get_update(), more) > affordable:
                raise ValueError(
                    "a text update cuts the text at many places, and puts nothing there"
                )
            doc.apply_update(more)
        joined = doc.get_update()
        if yjs.clocks(_open(joined)[0].get_state()) != clocks:
            raise ValueError("a text update builds on itself")
    return joined


def _advance(clocks: dict[int, int], outline: yjs.Outline) -> None:
    has_gap = any(added.start > clocks.get(client, 0) for client, added in outline.adds.items())
    clocks |= {client: max(r.stop, clocks.get(client, 0)) for client, r in outline.adds.items()}
    if has_gap or any(stop > clocks.get(client, 0) for client, stop in outline.names.items()):
        raise ValueError("a text update builds on text that is not here")


def size(parts: bytes, most: int) -> int:
    """How many insertions, deleted stretches and seams it has, or some number over `most`."""
    pieces = sum(1 for _ in islice(yjs.read(parts), most + 1)) if parts else 0
    return max(pieces, spacing.seams_in(parts) // 2)


def beyond(parts: bytes, other: bytes) -> bytes:
    return _open(parts)[0].get_update(_open(other)[0].get_state()) if parts else b""


def value(base: Value, parts: bytes) -> Value:
    shown = spacing.shown(str(_open(parts, seed(base))[1]))
    return None if base is None and not shown else shown


def edit(parts: bytes, unsent: bytes, loaded: Value, new: Value, client: int) -> bytes:
    """`unsent` is a seed that the document is to have first, and that goes along."""
    if not isinstance(new, str | None):
        raise ValueError("it merges as text, and takes only text")
    doc, text = _open(parts, unsent, client=client)
    spaced, made = spacing.Spaced(str(text)), []
    hunks = words.rebased(loaded if isinstance(loaded, str) else "", new or "", spaced.text)
    if not hunks:
        return b""
    # Unlike get_update(), an event leaves out the deletions of earlier edits.
    subscription = doc.observe(lambda event: made.append(event.update))
    try:
        with doc.transaction():
            for start, stop, inserted in reversed(list(spaced.stored(hunks))):
                if start < stop:
                    del text[start:stop]
                text.insert(start, inserted)
    finally:
        doc.unobserve(subscription)
    from pycrdt import merge_updates

    return merge_updates(unsent, *made) if unsent else bytes(made[0])
