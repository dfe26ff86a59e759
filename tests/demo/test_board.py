"""The board's rules, through the app's HTTP interface."""

from tests.demo.driving import until

CRASH, FLIGHT = "Fix the crash at start-up", "Test in flight mode"
NOTES = "Write the release notes"


def test_each_delete_rule(app):
    engineer, crash = app.id("Sample Engineer"), app.id(CRASH)
    refusal = app.attempt("laptop", "delete", kind="person", id=engineer)
    assert refusal.status_code == 409
    assert refusal.json()["referrers"] == [{"table": "task", "id": crash, "field": "assignee"}]
    root = app.attempt("laptop", "delete", kind="team", id=app.id("Sample team"))
    assert root.json() == {"error": "The team cannot be deleted."}

    app.act("laptop", "edit_task", id=crash, assignee=None)
    app.act("laptop", "delete", kind="person", id=engineer)
    app.act("laptop", "delete", kind="label", id=app.id("bug"))
    app.settle()
    task = app.find(CRASH, "phone")
    assert (task["labels"], [comment["author"] for comment in task["comments"]]) == ([], [None])

    app.act("phone", "delete", kind="task", id=crash)
    assert app.find(FLIGHT, "phone")["blocked_by"] is None
    app.act("phone", "delete", kind="project", id=app.id("App launch"))
    assert [task["title"] for task in app.settle()["tasks"]] == ["Sketch the home page"]


def test_concurrent_moves_and_edits_merge_and_a_comment_saves_its_project(app):
    crash, site = app.id(CRASH), app.id("Website")
    app.switch(False, "laptop", "phone", "tablet")
    app.act("laptop", "edit_task", id=crash, project=site, title="Fix it")
    later = app.act("phone", "add_project", name="Later")
    app.act("phone", "edit_task", id=crash, project=later, status="done")
    app.switch(True, "laptop", "phone", "tablet")
    (conflict,) = app.settle()["conflicts"]
    task = app.find("Fix it")
    assert (task["project"], task["status"]) == (later, "done")
    assert conflict["candidates"] == [later, site]
    app.act("tablet", "edit_task", id=crash, project=later)
    assert app.settle()["conflicts"] == []

    app.switch(False, "laptop")
    app.act("laptop", "delete", kind="project", id=later, trash=False)
    assert [one["name"] for one in app.devices()["laptop"]["deletions"]] == ["Later"]
    app.act("phone", "add_comment", task=crash, comment="Wait")
    app.switch(True, "laptop")
    (deletion,) = app.settle()["deletions"]
    assert (deletion["object"], deletion["cause"]["author"]) == (later, "phone")
    assert app.find("Fix it")["comments"][-1]["text"] == "Wait"


def test_an_edit_counts_from_the_loaded_text_and_the_trash_empties_only_what_is_named(app):
    crash, flight = app.id(CRASH), app.id(FLIGHT)
    long = "word " * 999
    app.act("laptop", "edit_task", id=crash, notes=long)
    app.act("laptop", "edit_task", id=crash, loaded=long, notes=f"One {long}")
    app.act("laptop", "edit_task", id=crash, loaded=long, notes=f"{long}two\n")
    merged = app.find(CRASH)["notes"]
    assert merged == f"One {long}two\n"
    refusal = app.attempt("laptop", "edit_task", id=crash, loaded=merged, notes=f"{merged}!")
    assert "at most 5000 characters" in refusal.json()["error"]
    app.act("laptop", "edit_task", id=crash, loaded=merged, notes=merged.strip())

    for task in (crash, flight):
        app.act("laptop", "delete", kind="task", id=task)
    icon = app.id("Draw the icon")
    app.act("laptop", "move_task", id=app.id(NOTES), status="done", before=flight)
    itself = app.attempt("laptop", "move_task", id=icon, status="todo", before=icon)
    assert itself.json() == {"error": "A task cannot go before itself."}
    first, second = (one["id"] for one in app.devices()["laptop"]["trash"])
    app.act("laptop", "empty_trash", ids=[second])
    for stale in ([second], [icon], []):
        app.act("laptop", "empty_trash", ids=stale)
    assert "not in the trash" in app.attempt("laptop", "restore", id=second).json()["error"]
    app.act("laptop", "restore", id=first)
    app.settle()
    assert app.titles("App launch", "phone") == [CRASH, "Draw the icon", NOTES]
    assert app.find(CRASH, "phone")["notes"] == merged.strip()


def test_an_attachment_is_collected_after_its_last_reference(app):
    flight = app.find(FLIGHT)
    attachment = flight["attachments"][0]["id"]
    app.switch(False, "phone")
    app.act("laptop", "detach", id=flight["id"], attachment=attachment)
    copy = app.act("phone", "copy_task", id=flight["id"])
    app.switch(True, "phone")
    assert app.settle()["files"] == 1
    address = f"/api/devices/laptop/attachments/{attachment}"
    assert app.get(address).content.startswith(b"Sample attachment")

    app.act("tablet", "delete", kind="task", id=copy, trash=False)
    until(lambda: not any(device["files"] for device in app.devices().values()))
    assert app.get(address).json() == {"error": "That attachment has been deleted."}
