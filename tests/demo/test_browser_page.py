"""The page itself: keyboard, live updates, hostile text, narrow screens, empty and error states."""

from playwright.sync_api import expect

from demo_app import serving
from tests.demo.driving import Api, Screen, screens

NOTES = "Write the release notes"
MARKUP = "<img src=x onerror=alert(1)>\"'&amp;"


def test_the_keyboard_is_enough_and_live_updates_leave_it_alone(page, app):
    laptop, phone, _ = screens(page)
    keys, task = page.keyboard, app.id(NOTES)
    laptop.field("New task").focus()
    keys.type("Half a tho")
    app.act("phone", "edit_task", id=task, title="Renamed")
    expect(laptop.card("Renamed")).to_be_visible()
    keys.type("ught\n")
    expect(phone.card("Half a thought")).to_be_visible()
    expect(laptop.field("New task")).to_have_value("")

    keys.press("Tab")
    keys.press("Tab")
    expect(laptop.card("Renamed")).to_be_focused()
    phone.card("Renamed").drag_to(phone.field("In progress"))
    laptop.card("Renamed").focus()
    app.act("tablet", "edit_task", id=app.id("Draw the icon"), status="todo")
    expect(laptop.field("In progress")).to_contain_text("Renamed")
    app.act("laptop", "edit_task", id=task, status="done")
    expect(laptop.field("Done")).to_contain_text("Renamed")
    expect(laptop.card("Renamed")).to_be_focused()

    keys.press("Enter")
    laptop.field("Description").focus()
    keys.press("ControlOrMeta+a")
    keys.type("My dra")
    app.settle()
    app.act("phone", "edit_task", id=task, title="Renamed again")
    expect(laptop.field("Title")).to_have_value("Renamed again")
    keys.type("ft")
    keys.press("Tab")
    keys.press("Escape")
    expect(laptop.card("Renamed again")).to_be_focused()
    phone.card("Renamed again").click()
    expect(phone.field("Description")).to_have_value("My draft")

    phone.field("Description").focus()
    app.act("laptop", "delete", kind="task", id=task)
    expect(phone.root).to_contain_text("This task was deleted")
    expect(phone.root).to_be_focused()


def test_users_text_stays_text_and_fits_a_narrow_screen(page, app, tmp_path):
    page.set_viewport_size({"width": 340, "height": 700})
    laptop, phone, _ = screens(page)
    text = MARKUP + "w" * 120
    for tab, kind in (("People", "person"), ("Labels", "label"), ("Projects", "project")):
        laptop.tab(tab)
        laptop.enter(f"New {kind}", text)
        expect(laptop.field(f"Rename {text}")).to_have_value(text)
    laptop.tab("Board")
    laptop.enter("New task", text)
    laptop.assign(text, text)
    laptop.card(text).click()
    laptop.button(text).click()
    laptop.enter("New comment", text)
    upload = {"name": f"{MARKUP}.html", "mimeType": "text/html", "buffer": b"<script>1</script>"}
    laptop.field("Attach a file").set_input_files(upload)
    laptop.tab("People")
    laptop.confirm(f"Delete {text}", "Delete")
    expect(laptop.notices).to_contain_text(f"the assignee of {text}")

    phone.card(text).click()
    expect(phone.root.locator(".comment p")).to_have_text(text)
    with page.expect_download() as download:
        phone.root.get_by_role("link", name=upload["name"]).click()
    assert download.value.path().read_bytes() == upload["buffer"]
    expect(page.locator("main img")).to_have_count(0)
    too_wide = """() => [...document.querySelectorAll("html, .view, .notices")]
        .filter((one) => one.scrollWidth > one.clientWidth).map((one) => one.className)"""
    assert page.evaluate(too_wide) == []
    phone.confirm("Delete task", "Move to trash")
    laptop.tab("Trash")
    expect(laptop.root.locator(".rows strong")).to_have_text(text)
    assert page.evaluate(too_wide) == []


def test_a_device_alone_with_its_empty_and_error_states(blank_page, tmp_path):
    page, kitchen = blank_page, Screen(blank_page, "kitchen")
    with serving.open_hub(tmp_path / "hub.db") as hub, serving.serve(hub.asgi_app(), 0) as url:
        with (
            serving.alone(tmp_path / "kitchen.db", 0, url, hub.invite) as (address, _),
            Api(address) as api,
        ):
            page.goto(address)
            kitchen.tab("Labels")
            kitchen.enter("New label", "bug")
            expect(kitchen.notices).to_contain_text("There is already a label with that name.")
            expect(kitchen.field("New label")).to_have_value("bug")
            expect(page.get_by_role("button", name="Take the tour")).to_have_count(0)

            for project in api.devices()["kitchen"]["projects"]:
                api.act("kitchen", "delete", kind="project", id=project["id"])
            kitchen.tab("Board")
            expect(kitchen.root).to_contain_text("No projects yet")
            kitchen.enter("New project", "Groceries")
            expect(kitchen.root).to_contain_text("No tasks yet")

            hub.evict("kitchen")
            for token, outcome in (("wrong", "Cannot rejoin"), (hub.invite(), "Rejoined")):
                kitchen.button("Rejoin").click()
                page.get_by_label("Invitation").fill(token)
                page.keyboard.press("Enter")
                expect(kitchen.notices).to_contain_text(outcome)
            expect(kitchen.root).to_contain_text("In sync")
        expect(page.get_by_role("alert")).to_contain_text("does not answer")
        kitchen.enter("New task", "Not lost")
        expect(kitchen.notices).to_contain_text("does not answer")
        expect(kitchen.field("New task")).to_have_value("Not lost")
