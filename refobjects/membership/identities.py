"""Who a member is: its id and its name, and the secret whose hash the others know."""

from __future__ import annotations

import hashlib
import secrets

from msgspec import Struct

from refobjects.engine.writer import Context
from refobjects.errors import RefObjectsError
from refobjects.protocol import ids, limits

SECRET = "secret"
"""The local key of this member's secret. Other members hold only its hash."""


class Identity(Struct):
    member: int
    secret: bytes

    @classmethod
    def new(cls, context: Context) -> Identity:
        return cls(context.rng.randrange(1, 1 << ids.MEMBER_BITS), secrets.token_bytes(32))

    @property
    def credential(self) -> bytes:
        return credential(self.secret)


def credential(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()


def require_name(name: str) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= limits.NAME or not name.isprintable():
        raise RefObjectsError(
            f"A member's name is 1 to {limits.NAME} printable characters, and {name!r} is not."
        )
