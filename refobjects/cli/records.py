"""The JSON form of the library's reports, and the words for a deletion's."""

from __future__ import annotations

from typing import Any

from refobjects.inspection import naming
from refobjects.results import Conflict, Deletion
from refobjects.store.store import Store


def deletion(found: Deletion) -> dict[str, Any]:
    return {
        "id": found.id,
        "status": found.status,
        "table": found.table,
        "object_id": found.object_id,
        "size": found.size,
        "author": found.author,
        "started": found.started,
        "waiting_for": found.waiting_for,
        "cancelled_by": found.cancelled_by,
        "expires": found.expires,
    }


def subject(store: Store, record: dict[str, Any]) -> str:
    """What a deletion names."""
    first = naming.describe(store, record["table"], record["object_id"])
    return f"{first} and {record['size'] - 1:,} more" if record["size"] > 1 else first


def conflict(found: Conflict) -> dict[str, Any]:
    return {
        "kind": found.kind,
        "table": found.table,
        "fields": found.fields,
        "ids": found.ids,
        "candidates": found.candidates,
        "values": found.values,
    }
