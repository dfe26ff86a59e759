"""Figure 1 of the paper, on three SQLite files: one device deletes what another starts to use.

Run it with `make demo`. All that it reports is read from the files.
"""

import sqlite3
import sys
import textwrap
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import select
from sqlalchemy.orm import Mapped

from refobjects import Deletion, Model, Ref, Replica, StillReferenced


class Base(Model):
    pass


class Person(Base):
    name: Mapped[str]


class Task(Base):
    title: Mapped[str]
    assignee: Ref[Person | None]


def tell(laptop: Replica, phone: Replica, tablet: Replica) -> None:
    devices = (laptop, phone, tablet)

    step("1. Task A refers to person X, and task B to nobody. All three devices know that.")
    with laptop.begin() as session:
        x = Person(name="X")
        a, b = Task(title="A", assignee=x), Task(title="B")
        session.add_all([a, b])
    laptop.sync(phone)
    laptop.sync(tablet)
    show(*devices)

    step("2. Offline, the laptop clears A's reference and deletes X.")
    with laptop.begin() as session:
        session.get_one(Task, a.id).assignee = None
        deletion = session.get_one(Person, x.id).delete()
    show(*devices)
    note(outcome(deletion))

    step("3. Meanwhile, also offline, the phone copies A's reference into B.")
    with phone.begin() as session:
        session.get_one(Task, b.id).assignee = session.get_one(Task, a.id).assignee
    show(*devices)
    note("Merging these rows as they are would leave B pointing at nothing.")

    step("4. The laptop and the phone never meet. Each syncs with the tablet.")
    relay(laptop, phone, through=tablet)
    show(*devices)
    note(outcome(deletion))

    step("5. The laptop tries again, and now it knows about B.")
    try:
        with laptop.begin() as session:
            session.get_one(Person, x.id).delete()
    except StillReferenced as refusal:
        names = ", ".join(f"{one.source.title}.{one.field}" for one in refusal.referrers)
        note(f"Refused: X is still referred to by {names}.")

    step("6. It clears B's reference and deletes X. This time nobody refers to X meanwhile.")
    with laptop.begin() as session:
        session.get_one(Task, b.id).assignee = None
        deletion = session.get_one(Person, x.id).delete()
    note(outcome(deletion))
    note("The devices sync.")
    relay(laptop, phone, through=tablet)
    show(*devices)
    note(outcome(deletion))


def relay(*devices: Replica, through: Replica) -> None:
    """One round spreads the edits, and the next the news that everybody has them."""
    for device in devices * 2:
        device.sync(through)


def outcome(deletion: Deletion) -> str:
    if deletion.status == "pending":
        return f"The deletion is pending: it waits for {' and '.join(deletion.waiting_for)}."
    if cause := deletion.cancelled_by:
        return (
            f"The deletion is cancelled: {cause.author} pointed a {cause.source_table}'s "
            f"{cause.field} at X meanwhile. X is back, whole."
        )
    return f"The deletion is {deletion.status}: every device has seen it, and X is purged."


def show(*devices: Replica) -> None:
    """Prints what each file holds, and stops if any is unsound."""
    print()
    for device in devices:
        with device.session() as session:
            tasks = [
                f"{task.title} -> {task.assignee.name if task.assignee else 'nobody':<9}"
                for task in session.scalars(select(Task).order_by(Task.title))
            ]
            people = ", ".join(session.scalars(select(Person.name))) or "none"
        print(f"     {device.path.name:<12}{''.join(tasks)}people: {people}")
        with closing(sqlite3.connect(device.path)) as file:
            dangling = file.execute("PRAGMA foreign_key_check").fetchall()
        if problems := [*device.check(), *dangling]:
            sys.exit(f"{device.path.name} is unsound: {problems}")
    print()


def step(text: str) -> None:
    heading = textwrap.fill(text, 80, subsequent_indent="   ")
    print(f"\n\x1b[1m{heading}\x1b[0m" if sys.stdout.isatty() else f"\n{heading}")


def note(text: str) -> None:
    print(textwrap.fill(text, 80, initial_indent="   ", subsequent_indent="   "))


def main() -> None:
    print('Figure 1 of "Ensuring referential integrity under causal consistency"')
    print("(Shapiro, Bieniusa, Zeller and Petri, 2018), played on three SQLite files.")
    with (
        TemporaryDirectory(prefix="refobjects-") as folder,
        Replica.create(Path(folder, "laptop.db"), Base) as laptop,
        laptop.clone(Path(folder, "phone.db")) as phone,
        laptop.clone(Path(folder, "tablet.db")) as tablet,
    ):
        tell(laptop, phone, tablet)
    print("\nNo reference dangled at any step: check() and SQLite's own foreign key check")
    print("found nothing in any file. To try it in a browser, run `make app`.")


if __name__ == "__main__":
    main()
