"""The pytest plugin, which a conftest.py names in its `pytest_plugins`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Protocol

import pytest

from refobjects.orm.model import Model
from refobjects.replica import Echo, Replica
from refobjects.store.connecting.hooks import OnConnect
from refobjects.testing import groups

__all__ = ["MakeGroup", "replica_group"]


class MakeGroup(Protocol):
    """The type of the fixture, which takes what `group` does."""

    def __call__(
        self,
        base: type[Model],
        *names: str,
        timeout: float = ...,
        on_connect: OnConnect | None = ...,
        echo: Echo = ...,
    ) -> list[Replica]: ...


@pytest.fixture
def replica_group() -> Iterator[MakeGroup]:
    """Makes groups in memory. When the test ends it closes their replicas, clones included."""
    with ExitStack() as stack:

        def make(base: type[Model], *names: str, **options: Any) -> list[Replica]:
            replicas = groups.group(base, *names, **options)
            stack.callback(groups.close_with_clones, replicas[0])
            return replicas

        yield make
