"""Invitations: single-use, expiring tokens. Only the file that issued one knows it, by its hash."""

from __future__ import annotations

import hashlib
import math
import secrets

import msgspec
from msgspec import Struct

from refobjects.engine.writer import Writer, require_member
from refobjects.errors import Unauthorized
from refobjects.store import local_values
from refobjects.store.store import Store

LIFETIME = 24 * 3600.0
_REMEMBERED = 7 * 24 * 3600.0
"""The seconds for which an expired invitation is kept, so that its refusal can say why."""
_KEY = "invitation:"


class Invitation(Struct):
    key: str
    expires: float
    device: bytes = b""
    """The hash of a secret of the first device to present it. No other device can use it then."""
    member: int = 0
    """Whom it admitted. 0 again if that admission lapsed, so that the device can start over."""
    revoked: bool = False


def issue(writer: Writer, seconds: float) -> str:
    store, now = writer.store, writer.context.now()
    if not isinstance(seconds, int | float) or not 0 < seconds < math.inf:
        raise ValueError(
            f"An invitation expires after a positive, finite number of seconds, not {seconds!r}."
        )
    require_member(store)
    for old in _all(store):
        if old.expires + _REMEMBERED < now:
            local_values.put(store, old.key, None)
    token = f"rfo_{secrets.token_hex(20)}"
    save(store, Invitation(_key(token), now + seconds))
    return token


def find(store: Store, token: str) -> Invitation:
    value = local_values.get(store, _key(token))
    if value is None:
        raise Unauthorized(
            "The invitation is not known here. Check that it was copied whole, and that it was "
            "made on the replica that serves this address."
        )
    invitation = msgspec.msgpack.decode(value, type=Invitation)
    if invitation.revoked:
        raise Unauthorized("The invitation was revoked. Ask for a new one.")
    return invitation


def save(store: Store, invitation: Invitation) -> None:
    local_values.put(store, invitation.key, msgspec.msgpack.encode(invitation))


def revoke(writer: Writer) -> int:
    """Revokes every invitation. Returns how many of them could still have admitted a device."""
    now, count = writer.context.now(), 0
    for invitation in _all(writer.store):
        if not invitation.revoked:
            count += not invitation.member and invitation.expires > now
            invitation.revoked = True
            save(writer.store, invitation)
    return count


def release(store: Store, member: int) -> None:
    """Lets the device whose admission has lapsed use its invitation again."""
    for invitation in _all(store):
        if invitation.member == member:
            invitation.member = 0
            save(store, invitation)


def _key(token: str) -> str:
    return _KEY + hashlib.sha256(token.encode()).hexdigest()


def _all(store: Store) -> list[Invitation]:
    return [
        msgspec.msgpack.decode(value, type=Invitation)
        for value in local_values.with_prefix(store, _KEY).values()
    ]
