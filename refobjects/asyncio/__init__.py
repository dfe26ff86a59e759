"""A replica for asyncio programs.

Start with `replica`. `engine` lets SQLAlchemy's `AsyncSession` use a replica's connections, and
`worker` runs what blocks, and says what a cancellation does to it.
"""

try:
    import greenlet as _  # type: ignore[import-untyped, unused-ignore]  # noqa: F401
except ImportError as error:
    raise ImportError(
        "refobjects.asyncio needs the package greenlet. Install refobjects with its extra "
        "'asyncio', as refobjects[asyncio].",
        name="greenlet",
    ) from error

from refobjects.asyncio.background import AsyncBackgroundSync
from refobjects.asyncio.replica import AsyncReplica
from refobjects.asyncio.session import AsyncReplicaSession
from refobjects.asyncio.streams import Stream

__all__ = ["AsyncBackgroundSync", "AsyncReplica", "AsyncReplicaSession", "Stream"]
