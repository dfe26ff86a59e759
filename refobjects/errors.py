"""The library's errors. Each carries what it is about, and says what to do next.

`DuplicateValue` is also one of SQLAlchemy's, so it is in `orm/driver/capture.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from uuid import UUID


class RefObjectsError(Exception):
    """The root of all errors. `objects` holds the (table, id) of the objects involved."""

    def __init__(self, message: str, *, objects: Sequence[tuple[str, UUID]] = ()) -> None:
        super().__init__(message)
        self.objects = list(objects)


class DeclarationError(RefObjectsError, TypeError):
    """A model is declared in a way that cannot replicate."""


class StillReferenced(RefObjectsError):
    """The object is referred to. `referrers` holds the first hundred references."""

    def __init__(
        self,
        message: str,
        *,
        objects: Sequence[tuple[str, UUID]] = (),
        referrers: Sequence[Any] = (),
    ) -> None:
        super().__init__(message, objects=objects)
        self.referrers = list(referrers)


class NotYetStable(RefObjectsError):
    """A member may still be able to refer to the object. `waiting_for` names those members."""

    def __init__(
        self,
        message: str,
        *,
        objects: Sequence[tuple[str, UUID]] = (),
        waiting_for: Sequence[str] = (),
    ) -> None:
        super().__init__(message, objects=objects)
        self.waiting_for = list(waiting_for)


class RootObject(RefObjectsError):
    """A deletion names, or cascades to, an object with `lifetime="root"`."""


class ObjectDeleted(RefObjectsError):
    """The object was deleted, or never existed on this replica."""


class Unreachable(RefObjectsError):
    """A new reference names a `lifetime="referenced"` object that nothing here reaches."""


class RefConflict(RefObjectsError):
    """A `Ref` was assigned concurrently. `candidates` holds its values."""

    def __init__(
        self,
        message: str,
        *,
        objects: Sequence[tuple[str, UUID]] = (),
        candidates: Sequence[Any] = (),
    ) -> None:
        super().__init__(message, objects=objects)
        self.candidates = list(candidates)


class RefTypeError(RefObjectsError, TypeError):
    """A reference names an object of the wrong model, or one from another replica."""


class WriteRefused(RefObjectsError):
    """A write cannot be replicated, so it was not made."""


class StorageError(RefObjectsError):
    """The file is missing, full, read-only, locked, damaged or not a replica."""


class SchemaMismatch(RefObjectsError):
    """The models, the file or a peer's entries need another revision or a newer format."""


class ReplicaForked(RefObjectsError):
    """A member's file was copied or restored. `member` names the replica that must rejoin."""

    def __init__(self, message: str, *, member: str = "") -> None:
        super().__init__(message)
        self.member = member


class NotAMember(RefObjectsError):
    """A replica was evicted, has left, or belongs to another group."""


class BadMessage(RefObjectsError):
    """A message is cut, corrupt, too large, or not meant for this replica."""


class OtherGroup(NotAMember, BadMessage):
    """A message or a peer belongs to another group."""


class NewerFormat(SchemaMismatch, BadMessage):
    """A message was written by a later release of this library."""


class Unauthorized(RefObjectsError):
    """A credential or an invitation is missing, wrong, expired, used or revoked."""


class PeerUnavailable(RefObjectsError):
    """The peer cannot be reached just now. `retry_after` is the seconds that it asked to wait."""

    retry_after: float | None = None
