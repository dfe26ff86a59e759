"""What hub and client agree on. Every path is relative to the hub's address.

    GET  health       no credential
    POST v1/sync      a member's credential; one step of the exchange
    GET  v1/wait      a member's credential; 200 once the hub is past a mark, else 204
    POST v1/fit       an invitation; 204 unless a replica of another group cannot merge into this
    POST v1/join      an invitation; admits a newcomer
    GET  v1/snapshot  the newcomer's credential; resumes with Range and If-Range
    POST v1/confirm   the newcomer's credential; it has its file
    POST v1/digest    a member's credential; sums up the replicated state

Credentials and invitations travel as bearer tokens. A refusal is a JSON object with all three
fields of `Refusal`, under the status of its error. That tells it from a gateway's JSON.
"""

from __future__ import annotations

import ipaddress
import re
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from refobjects import errors
from refobjects.errors import RefObjectsError, ReplicaForked
from refobjects.membership.admissions import Application
from refobjects.protocol import limits
from refobjects.protocol.messages import Header

BODY = 2 * limits.ROUND
"""The bytes of one step, either way: a round of entries that do not compress, and a header."""
SMALL_BODY = 16 * limits.KiB
"""The bytes of an application or of a refusal."""
QUESTION = 2 * limits.MiB
"""The bytes of a request that names every field: for a digest, or to merge."""
LONGEST_HOLD = 60
"""The seconds for which a hub may leave a request for news unanswered."""
CHUNK = 256 * limits.KiB
BINARY = "application/octet-stream"
NO_CACHING = "no-store, no-transform"
READS = "refobjects-format"
"""A step's header, with the latest format that its sender reads. Release 1 sends none."""
UNPACKED_SIZE = "refobjects-unpacked-size"
TOKEN = re.compile(r"rfo_[0-9a-f]{40}")
_CREDENTIAL = re.compile(r"([0-9a-f]{32})\.([0-9a-f]{1,16})\.([0-9a-f]{64})")


class Credential:
    def __init__(self, group: bytes, member: int, secret: bytes) -> None:
        self.group, self.member, self.secret = group, member, secret

    def bearer(self) -> str:
        return f"{self.group.hex()}.{self.member:x}.{self.secret.hex()}"

    @classmethod
    def parse(cls, bearer: str) -> Credential | None:
        match = _CREDENTIAL.fullmatch(bearer)
        if match is None:
            return None
        return cls(bytes.fromhex(match[1]), int(match[2], 16), bytes.fromhex(match[3]))


class Joining(Struct):
    application: Application
    device: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Admitted(Struct):
    group: bytes


class Mark(NamedTuple):
    """How far a hub has come, in sums that only grow."""

    entries: int
    stable: int
    reports: int

    @classmethod
    def of(cls, header: Header) -> Mark:
        parts = (header.vector, header.frontier, header.heard)
        return cls(*(sum(part.values()) for part in parts))


class Lapsed(RefObjectsError):
    """A newcomer's admission was taken back. Its invitation is good for another identity."""


class TooLarge(errors.BadMessage):
    """A body is over its limit."""


class Refusal(Struct):
    error: str
    message: str
    member: str


_STATUSES: dict[type[RefObjectsError], int] = {
    errors.Unauthorized: 401,
    errors.OtherGroup: 403,
    errors.NotAMember: 403,
    errors.NewerFormat: 409,
    errors.SchemaMismatch: 409,
    errors.ReplicaForked: 409,
    Lapsed: 409,
    TooLarge: 413,
    errors.BadMessage: 400,
    errors.PeerUnavailable: 503,
    RefObjectsError: 422,
}
"""The errors that cross as themselves, each before its base classes."""


def _kind(error: RefObjectsError) -> type[RefObjectsError]:
    return next(kind for kind in _STATUSES if isinstance(error, kind))


def status(error: RefObjectsError) -> int:
    return _STATUSES[_kind(error)]


def refusal(error: RefObjectsError) -> tuple[int, bytes]:
    member = error.member if isinstance(error, ReplicaForked) else ""
    return status(error), msgspec.json.encode(Refusal(_kind(error).__name__, str(error), member))


def refused(body: bytes, hub: str) -> RefObjectsError | None:
    """The error that a response carries, if its body is in a hub's form."""
    try:
        said = msgspec.json.decode(body, type=Refusal)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    message = f"The hub at {hub} says: {_printable(said.message)}"
    kind = next((kind for kind in _STATUSES if kind.__name__ == said.error), RefObjectsError)
    if kind is ReplicaForked:
        return ReplicaForked(message, member=_printable(said.member))
    return kind(message)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
