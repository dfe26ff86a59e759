"""What people can do to the board. It is ordinary SQLAlchemy: nothing here knows about sync.

Each action runs in one transaction, and returns the object that it made or changed.
"""

from collections.abc import Callable

from sqlalchemy import select
from sqlalchemy.orm import Session
from sqlalchemy.orm.attributes import set_committed_value

from demo_app.form import Form, Invalid, M
from demo_app.models import Attachment, Base, Comment, Label, Person, Project, Status, Task, Team

Action = Callable[[Session, Form], Base]

NAMED: dict[str, type[Team | Project | Person | Label]] = {
    "team": Team,
    "project": Project,
    "person": Person,
    "label": Label,
}
DELETABLE: dict[str, type[Base]] = {**NAMED, "task": Task, "comment": Comment}
STATUSES = dict(Status.__members__)
LONGEST_TEXT = 5000


def added(session: Session, new: M) -> M:
    session.add(new)
    return new


def add_project(session: Session, form: Form) -> Project:
    team = session.scalars(select(Team).order_by(Team.id)).first() or Team(name="Our team")
    return added(session, Project(name=form.text("name"), team=team))


def add_person(session: Session, form: Form) -> Person:
    return added(session, Person(name=form.text("name")))


def add_label(session: Session, form: Form) -> Label:
    return added(session, Label(name=form.text("name")))


def add_task(session: Session, form: Form) -> Task:
    project = form.one(session, Project, "project")
    return added(session, Task(title=form.text("title"), project=project))


def add_comment(session: Session, form: Form) -> Comment:
    task, author = form.one(session, Task, "task"), form.one_or_none(session, Person, "author")
    text = form.text("comment", longest=LONGEST_TEXT)
    return added(session, Comment(text=text, author=author, task=task))


def rename(session: Session, form: Form) -> Base:
    named = form.one(session, form.choice("kind", NAMED))
    named.name = form.text("name")
    return named


def edit_task(session: Session, form: Form) -> Task:
    """Sets only the fields given, so that edits of other fields on other devices survive."""
    task = form.one(session, Task)
    if "title" in form:
        task.title = form.text("title")
    if "notes" in form:
        describe(task, form)
    if "status" in form:
        task.status = form.choice("status", STATUSES)
    if "project" in form:
        task.project = form.one(session, Project, "project")
    if "assignee" in form:
        # An assignment also resolves a conflict.
        task.assignee = form.one_or_none(session, Person, "assignee")
    if "blocked_by" in form:
        blocker = form.one_or_none(session, Task, "blocked_by")
        if blocker is task:
            raise Invalid("A task cannot be blocked by itself.")
        task.blocked_by = blocker
    return task


def describe(task: Task, form: Form) -> None:
    """The edit counts from the text that the form had loaded, so what has synced since stays."""
    loaded = form.verbatim("loaded") if "loaded" in form else task.notes
    typed = form.verbatim("notes")
    if len(typed) > max(LONGEST_TEXT, len(loaded)):  # Merging can make a longer one.
        raise Invalid(f"The description can have at most {LONGEST_TEXT} characters.")
    set_committed_value(task, "notes", loaded)
    task.notes = typed


def move_task(session: Session, form: Form) -> Task:
    """Puts it before another task, or last. Each column shows its part of the project's list."""
    task = form.one(session, Task)
    task.status = form.choice("status", STATUSES)
    other = session.get(Task, form.id("before")) if "before" in form else None
    if other is task:
        raise Invalid("A task cannot go before itself.")
    # A sync may just have deleted the other task, or moved it to another project.
    task.move_before(other if other and other.project_id == task.project_id else None)
    return task


def vote(session: Session, form: Form) -> Task:
    task = form.one(session, Task)
    task.votes += 1
    return task


def label_task(session: Session, form: Form) -> Task:
    task, label = form.one(session, Task), form.one(session, Label, "label")
    if form.flag("on"):
        task.labels.add(label)
    else:
        task.labels.discard(label)
    return task


def copy_task(session: Session, form: Form) -> Task:
    task = form.one(session, Task)
    copy = Task(
        title=f"{task.title[:193]} (copy)",
        notes=task.notes,
        labels=task.labels,
        attachments=task.attachments,
        project=task.project,
    )
    return added(session, copy)


def attach(session: Session, form: Form, content: bytes) -> Attachment:
    task = form.one(session, Task)
    attachment = Attachment(name=form.text("name"), size=len(content), content=content)
    task.attachments.add(attachment)
    return attachment


def detach(session: Session, form: Form) -> Task:
    """Drops one reference. The attachment itself is left to `Replica.collect()`."""
    task = form.one(session, Task)
    task.attachments.discard(form.one(session, Attachment, "attachment"))
    return task


def merge_labels(session: Session, form: Form) -> Label:
    kept = form.one(session, Label)
    twins = select(Label).where(Label.name == kept.name, Label.id != kept.id)
    for twin in session.scalars(twins).all():
        twin.merge_into(kept)
    return kept


def delete(session: Session, form: Form) -> Base:
    """The models' delete rules do the rest, or raise `StillReferenced` or `RootObject`."""
    doomed = form.one(session, form.choice("kind", DELETABLE))
    doomed.delete(trash="trash" not in form or form.flag("trash"))
    return doomed


ACTIONS: dict[str, Action] = {
    action.__name__: action
    for action in (
        add_project,
        add_person,
        add_label,
        add_task,
        add_comment,
        rename,
        edit_task,
        move_task,
        vote,
        label_task,
        copy_task,
        detach,
        merge_labels,
        delete,
    )
}
