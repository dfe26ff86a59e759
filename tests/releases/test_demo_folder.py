"""A folder that release 1's demo app has written, opened by today's."""

from demo_app import serving
from tests.demo.driving import Api
from tests.releases import installing

NOTES, FLIGHT = "Write the release notes", "Test in flight mode"
SAMPLE = [NOTES, FLIGHT, "Fix the crash at start-up", "Draw the icon"]
LEFT_OFFLINE = f"""
import sys
from pathlib import Path
from demo_app import serving
from tests.demo.driving import Api

with serving.together(Path(sys.argv[1]), 0, 0) as (address, hub), Api(address, hub) as app:
    app.act("laptop", "edit_task", id=app.id({NOTES!r}), notes="From release 1.")
    app.settle()
    app.switch(False, "phone")
    app.act("phone", "add_task", title="Unsent", project=app.id("App launch"))
    app.act("phone", "edit_task", id=app.id({FLIGHT!r}), notes="Unsent too.")
    app.act("laptop", "delete", kind="person", id=app.id("Sample Writer"))
"""


def test_it_keeps_its_data_and_its_order_and_then_merges(release_1, tmp_path):
    installing.run(release_1.python, "-c", LEFT_OFFLINE, tmp_path, cwd=release_1.source)
    with serving.together(tmp_path, 0, 0) as (address, hub), Api(address, hub) as app:
        assert app.titles("App launch", "phone") == [*SAMPLE, "Unsent"]
        notes, flight, old = app.id(NOTES), app.id(FLIGHT), "From release 1."
        for device, text in (("laptop", f"Kept. {old}"), ("phone", f"{old} Merged.")):
            app.act(device, "edit_task", id=notes, loaded=old, notes=text)
            app.act(device, "vote", id=notes)
        app.act("phone", "move_task", id=flight, status="todo", before=notes)
        app.act("laptop", "delete", kind="project", id=app.id("Website"))
        app.switch(True, "phone")

        board = app.settle()
        assert app.titles("App launch") == [FLIGHT, NOTES, *SAMPLE[2:], "Unsent"]
        assert [app.find(NOTES)[key] for key in ("notes", "votes")] == [f"Kept. {old} Merged.", 2]
        assert app.find(FLIGHT)["notes"] == "Unsent too."
        assert len(board["people"]) == 2
        assert [one["name"] for one in board["trash"]] == ["Website"]
        app.check_files()
