"""A JSON object whose keys, nested ones too, are fields of their own.

- Each path has a latest write: a value that is no object, an object, or a removal. It beats the
  base.
- A removal takes only the keys that it saw, so a key that was set meanwhile keeps its parents.
- If one device puts a value at a path and another sets a key under it, the later write shows.
- Keys show in the base's order, and the others after them, sorted.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from refobjects.protocol import clocks
from refobjects.protocol.effectors import Value

Path = tuple[str, ...]
_Write = tuple[int, str]
"""A stamp, and JSON text or one of the three below. The greater of two wins."""
_OBJECT, _REMOVED, _NULL = "{}", "", "NULL"
_DEEPEST = 32
"""An object below that many others is one value."""
_BELOW_ALL = -1
_Stamp = Annotated[int, Meta(ge=0, lt=3 << 61)]
_decode = msgspec.msgpack.Decoder(dict[str, tuple[_Stamp, str]]).decode
_NO_PARTS = msgspec.msgpack.encode({})


def _read(parts: bytes) -> dict[Path, _Write]:
    found = {}
    for text, write in _decode(parts or _NO_PARTS).items():
        path = json.loads(text)
        if type(path) is not list or len(path) > _DEEPEST or {*map(type, path)} - {str}:
            raise ValueError("a key's path is no short list of names")
        found[tuple(path)] = write
    return found


def _written(writes: dict[Path, _Write]) -> bytes:
    return msgspec.msgpack.encode({json.dumps(p): w for p, w in writes.items()}, order="sorted")


def _paths(stored: Value) -> dict[Path, str]:
    if stored is None:
        return {(): _NULL}
    try:
        parsed = stored if isinstance(stored, int | float) else json.loads(stored)
        return dict(_flattened((), parsed))
    except (ValueError, RecursionError):
        raise ValueError("it merges by keys, and takes only JSON") from None


def _flattened(path: Path, parsed: Any) -> Iterator[tuple[Path, str]]:
    if isinstance(parsed, dict) and len(path) < _DEEPEST:
        yield path, _OBJECT
        for key, inner in parsed.items():
            yield from _flattened((*path, key), inner)
    else:
        yield path, json.dumps(parsed)


def _readable(stored: Value) -> dict[Path, str]:
    with suppress(ValueError):
        return _paths(stored)
    return _paths(None)


def _over(base: Value, parts: bytes) -> dict[Path, _Write]:
    below = {path: (_BELOW_ALL, text) for path, text in _readable(base).items()}
    return below | dict(sorted(_read(parts).items()))


def _shown(writes: list[tuple[Path, _Write]], depth: int = 0) -> _Write | None:
    """The JSON at the path that these writes begin with, and its latest stamp."""
    own: _Write | None = None
    below: dict[str, list[tuple[Path, _Write]]] = {}
    for path, write in writes:
        if len(path) > depth:
            below.setdefault(path[depth], []).append((path, write))
        elif write[1] != _REMOVED:
            own = write
    keys = {key: shown for key, some in below.items() if (shown := _shown(some, depth + 1))}
    if not keys:
        return own
    latest = max(stamp for stamp, _ in keys.values())
    if own and own[1] != _OBJECT and own[0] >= latest:
        return own
    members = ", ".join(f"{json.dumps(key)}: {text}" for key, (_, text) in keys.items())
    return max(latest, own[0] if own else latest), f"{{{members}}}"


def join(parts: bytes, *changes: bytes) -> bytes:
    writes = _read(parts)
    for path, write in (item for more in changes for item in _read(more).items()):
        if write[1] != _REMOVED and (path or write[1] != _NULL):
            whole = json.loads(write[1])
            if isinstance(whole, dict) and write[1] != _OBJECT and len(path) < _DEEPEST:
                raise ValueError("an object is written whole, and not key by key")
        writes[path] = max(write, writes.get(path, write))
    return _written(writes)


def beyond(parts: bytes, other: bytes) -> bytes:
    known = _read(other)
    return _written({p: w for p, w in _read(parts).items() if p not in known or w > known[p]})


def value(base: Value, parts: bytes) -> Value:
    _, text = _shown(list(_over(base, parts).items())) or (0, _NULL)
    if text.lstrip("-")[:1].isdigit():  # A JSON column stores it as a number.
        number: float = json.loads(text)
        return number if abs(number) < 1 << 63 else float(text)
    return None if text == _NULL else text


def given(stored: Value, stamp: int) -> bytes:
    """The parts that set each key of a value."""
    return _written({path: (stamp, text) for path, text in _readable(stored).items()})


def without_given(parts: bytes) -> bytes:
    """What a second creation gave loses to any edit, also to one that wrote the whole value."""
    return _written({path: w for path, w in _read(parts).items() if w[0] >= clocks.EDITED})


def edit(base: Value, parts: bytes, loaded: Value, new: Value, stamp: int) -> bytes | None:
    before, after = _readable(loaded), _paths(new)
    changes = {p: after.get(p, _REMOVED) for p in before | after if before.get(p) != after.get(p)}
    if not changes:
        return None
    writes, shown = _over(base, parts), _readable(value(base, parts))
    # What lost to another write, near this change, must not come to light by it.
    tops = {(), *(path[:1] for path in changes)}
    everywhere = () in changes or shown[()] != _OBJECT
    for path in writes | shown:
        own = writes[path][1] if path in writes else _REMOVED
        if (everywhere or path[:1] in tops) and own != shown.get(path, _REMOVED):
            changes.setdefault(path, shown.get(path, _REMOVED))
    stamp = max(stamp, 1 + max(at for at, _ in writes.values()))
    return _written({path: (stamp, text) for path, text in changes.items()})
