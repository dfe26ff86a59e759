"""Sample data, for a board that starts with something on it."""

from sqlalchemy.orm import Session

from demo_app.models import Attachment, Comment, Label, Person, Project, Status, Task, Team

CHECKLIST = b"Sample attachment\n\n[ ] Works in flight mode\n[ ] Syncs on landing\n"
NOTES = "Say what is new.\nKeep it short."


def fill(session: Session) -> None:
    team = Team(name="Sample team")
    launch, site = Project(name="App launch", team=team), Project(name="Website", team=team)
    designer, engineer, writer = (
        Person(name=f"Sample {role}") for role in ("Designer", "Engineer", "Writer")
    )
    bug, design, docs = Label(name="bug"), Label(name="design"), Label(name="docs")
    checklist = Attachment(name="checklist.txt", size=len(CHECKLIST), content=CHECKLIST)
    crash = Task(title="Fix the crash at start-up", status=Status.doing, assignee=engineer)
    crash.labels.add(bug)
    tasks = [
        Task(title="Write the release notes", notes=NOTES, labels={docs}),
        Task(title="Test in flight mode", blocked_by=crash, attachments={checklist}, votes=2),
        crash,
        Task(title="Draw the icon", status=Status.done, assignee=designer, labels={design}),
    ]
    launch.tasks.extend(tasks)
    session.add_all(tasks)
    session.add(Task(title="Sketch the home page", project=site, assignee=designer))
    session.add(Comment(task=crash, author=engineer, text="It only happens on the first run."))
    session.add(writer)  # Nothing refers to the writer, who can therefore be deleted.
