"""Dicts and lists that report their changes, however deep they lie in a JSON value.

What is put into one is copied. Copies and pickles of them are plain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlalchemy.ext.mutable import MutableDict


@dataclass(eq=False)
class Owner:
    """The attribute that a whole value belongs to."""

    instance: object
    """Held, so that `session.get(Note, id).settings["theme"] = "dark"` has something to save."""
    name: str
    on_change: Callable[[Owner], None]
    root: Any = None


class _Tracked:
    _owner: Owner | None = None

    def _changed(self) -> None:
        if self._owner:
            self._owner.on_change(self._owner)


def _reporting(method: Callable[..., Any], adds: bool = False) -> Any:
    def change(self: _Tracked, /, *args: Any, **kwargs: Any) -> Any:
        result = method(self, *args, **kwargs)
        if adds and self._owner:
            _track_members(self, self._owner)
        self._changed()
        return result

    return change


class TrackedDict(_Tracked, dict[Any, Any]):
    __delitem__ = _reporting(dict.__delitem__)
    __ior__ = _reporting(dict.__ior__, adds=True)
    clear = _reporting(dict.clear)
    pop = _reporting(dict.pop)
    popitem = _reporting(dict.popitem)
    update = _reporting(dict.update, adds=True)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, _tracked(value, self._owner))
        self._changed()

    def setdefault(self, key: Any, default: Any = None, /) -> Any:
        if key not in self:
            self[key] = default
        return self[key]

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (), None, None, iter(self.items())


class TrackedList(_Tracked, list[Any]):
    __delitem__ = _reporting(list.__delitem__)
    __iadd__ = _reporting(list.__iadd__, adds=True)
    __imul__ = _reporting(list.__imul__)
    clear = _reporting(list.clear)
    extend = _reporting(list.extend, adds=True)
    pop = _reporting(list.pop)
    remove = _reporting(list.remove)
    reverse = _reporting(list.reverse)
    sort = _reporting(list.sort)

    def __setitem__(self, at: Any, value: Any) -> None:
        value = list(value) if isinstance(at, slice) else value
        super().__setitem__(at, _tracked(value, self._owner))
        self._changed()

    def append(self, value: Any, /) -> None:
        self.insert(len(self), value)

    def insert(self, at: Any, value: Any, /) -> None:
        super().insert(at, _tracked(value, self._owner))
        self._changed()

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return list, (), None, iter(self)


_TRACKED: dict[type, Any] = {
    dict: TrackedDict,
    TrackedDict: TrackedDict,
    list: TrackedList,
    TrackedList: TrackedList,
}


def _tracked(value: Any, owner: Owner | None) -> Any:
    if not owner or type(value) not in _TRACKED or getattr(value, "_owner", None) is owner:
        return value
    copy = _TRACKED[type(value)](value)
    copy._owner = owner
    _track_members(copy, owner)
    return copy


def _track_members(container: Any, owner: Owner) -> None:
    kind: Any = dict if isinstance(container, dict) else list
    for key, member in container.items() if kind is dict else enumerate(container):
        if type(member) in _TRACKED:
            kind.__setitem__(container, key, _tracked(member, owner))


def track(value: Any, instance: object, name: str, on_change: Callable[[Owner], None]) -> Any:
    """The value for an attribute to hold. A `MutableDict` stays, with its members tracked."""
    if not isinstance(value, dict | list):
        return value
    owner: Owner | None = getattr(value, "_owner", None)
    if not (owner and owner.instance is instance and owner.name == name and owner.root is value):
        owner = Owner(instance, name, on_change)
        value = owner.root = _tracked(value, owner)
    if isinstance(value, MutableDict):
        value._owner = owner  # type: ignore[attr-defined]
        _track_members(value, owner)
    return value
