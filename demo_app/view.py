"""What the page shows of one replica, as JSON."""

from typing import Any
from uuid import UUID

from sqlalchemy import func, select
from sqlalchemy.orm import Session, selectinload

from demo_app.models import Attachment, Base, Label, Person, Project, Task, Team
from refobjects import Conflict, Deletion, MemberStatus, Referrer, RejoinReport, Replica

Json = dict[str, Any]


def board(replica: Replica) -> Json:
    """Plain queries. A table holds just the visible objects, so each id here names one."""
    with replica.session() as session:
        tasks = select(Task).options(
            selectinload(Task.labels), selectinload(Task.attachments), selectinload(Task.comments)
        )
        in_order = tasks.order_by(Task.project_position, Task.id)
        return {
            "teams": _named(session, Team),
            "projects": _named(session, Project),
            "people": _named(session, Person),
            "labels": _named(session, Label),
            "tasks": [_task(t) for t in session.scalars(in_order)],
            "files": session.scalar(select(func.count()).select_from(Attachment)),
        }


def _named(session: Session, model: type[Team | Project | Person | Label]) -> list[Json]:
    rows = session.execute(select(model.id, model.name).order_by(func.lower(model.name), model.id))
    return [{"id": id, "name": name} for id, name in rows]


def _task(task: Task) -> Json:
    return {
        "id": task.id,
        "title": task.title,
        "notes": task.notes,
        "votes": task.votes,
        "status": task.status,
        "project": task.project_id,
        "assignees": [person and person.id for person in task.candidates("assignee")],
        "blocked_by": task.blocked_by_id,
        "labels": sorted(label.id for label in task.labels),
        "attachments": [
            {"id": one.id, "name": one.name, "size": one.size}
            for one in sorted(task.attachments, key=lambda one: (one.name, one.id))
        ],
        "comments": [
            {
                "id": one.id,
                "text": one.text,
                "author": one.author_id,
                "created": f"{one.created.isoformat()}Z",
            }
            for one in sorted(task.comments, key=lambda one: (one.created, one.id))
        ],
    }


def mention(one: Base) -> Json:
    """Enough to speak of an object once it is deleted, when no query finds it any more."""
    return {
        "name": getattr(one, "name", None) or getattr(one, "title", None),
        "project": getattr(one, "project_id", None),
    }


def mentions(replica: Replica) -> dict[UUID, Json]:
    with replica.session() as session:
        models: list[type[Base]] = [Project, Person, Label, Task]
        return {one.id: mention(one) for model in models for one in session.scalars(select(model))}


def conflict(one: Conflict) -> Json:
    return {
        "kind": one.kind,
        "table": one.table,
        "field": one.fields[0],
        "ids": one.ids,
        "candidates": one.candidates,
    }


def deletion(one: Deletion) -> Json:
    # A pending or trashed object is hidden from queries, and its name comes from `values`.
    status, cause, values = one.status, one.cancelled_by, one.values
    return {
        "id": one.id,
        "table": one.table,
        "object": one.object_id,
        "name": values.get("name") or values.get("title"),
        "author": one.author,
        "status": status,
        "waiting_for": one.waiting_for,
        "cause": cause
        and {
            "author": cause.author,
            "table": cause.source_table,
            "source": cause.source_id,
            "field": cause.field,
            "target": cause.target_id,
        },
    }


def trashed(one: Deletion) -> Json:
    expires = one.expires
    return {**deletion(one), "size": one.size, "expires": expires and expires.isoformat()}


def referrer(one: Referrer) -> Json:
    return {"table": one.table, "id": one.id, "field": one.field}


def member(one: MemberStatus, may_evict: bool) -> Json:
    return {
        "name": one.name,
        "active": one.active,
        "is_self": one.is_self,
        "lacks": one.lacks,
        "holds_back": len(one.holds_back),
        "may_evict": may_evict,
    }


def rejoined(report: RejoinReport) -> Json:
    return {
        "created": report.created,
        "edited": report.edited,
        "deleted": report.deleted,
        "recreated": len(report.recreated),
        "skipped": report.skipped,
    }
