"""SQLAlchemy's `AsyncSession` around a `ReplicaSession`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import overload

from sqlalchemy.ext.asyncio import AsyncSession

from refobjects.orm.sessions.replica_session import ReplicaSession, _Deletable
from refobjects.results import Deletion


class AsyncReplicaSession(AsyncSession):
    """An `AsyncSession` on a replica. Its `delete()` returns the `Deletion`."""

    sync_session_class = ReplicaSession
    sync_session: ReplicaSession

    @overload  # type: ignore[override]
    async def delete(self, instance: _Deletable, *, trash: bool = True) -> Deletion: ...
    @overload
    async def delete(self, instance: object, *, trash: bool = True) -> Deletion | None: ...
    async def delete(self, instance: object, *, trash: bool = True) -> Deletion | None:
        return await self.run_sync(lambda _: self.sync_session.delete(instance, trash=trash))

    async def delete_all(self, instances: Iterable[object]) -> None:
        """Deletes the models among them as one group."""
        await self.run_sync(lambda _: self.sync_session.delete_all(instances))
