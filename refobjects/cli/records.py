"""The JSON form of the library's reports."""

from __future__ import annotations

from typing import Any

from refobjects.results import Conflict, Deletion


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
    }


def conflict(found: Conflict) -> dict[str, Any]:
    return {
        "kind": found.kind,
        "table": found.table,
        "fields": found.fields,
        "ids": found.ids,
        "candidates": found.candidates,
        "values": found.values,
    }
