"""Keeping both people's work, played in a real browser: text, votes, order and the trash."""

from playwright.sync_api import expect

from tests.demo.driving import point, screens, until

NOTES, FLIGHT = "Write the release notes", "Test in flight mode"
CRASH, ICON = "Fix the crash at start-up", "Draw the icon"


def write(screen, key, text):
    """Types at the start of the description, or at its end."""
    screen.field("Description").press(f"Control+{key}")
    screen.page.keyboard.type(text)


def test_concurrent_edits_and_votes_all_stay(page, app):
    laptop, phone, tablet = everyone = screens(page)
    task, text = app.id(NOTES), app.find(NOTES)["notes"]
    app.switch(False, "laptop", "phone")
    for screen in everyone:
        screen.votes(NOTES).click()
        screen.card(NOTES).click()
    for screen, key, words in ((laptop, "Home", "Be kind. "), (phone, "End", " Add a date.")):
        write(screen, key, words)
        screen.votes(NOTES).click()
        expect(screen.votes(NOTES)).to_have_text("2")

    # The tablet's editor is open, with a word half typed, as those edits arrive.
    write(tablet, "Home", "")
    page.keyboard.press("End")
    page.keyboard.type(" And wh")
    app.switch(True, "laptop", "phone")
    until(lambda: app.find(NOTES, "tablet")["notes"] == f"Be kind. {text} Add a date.")
    expect(tablet.root).to_contain_text("Also edited elsewhere")
    page.keyboard.type("y.")
    tablet.button("Keep both").click()
    merged = "Be kind. Say what is new. And why.\nKeep it short. Add a date."
    for screen in everyone:
        expect(screen.field("Description")).to_have_value(merged)
        expect(screen.votes(NOTES)).to_have_text("5")

    # An editor in which nothing is typed yet shows the news, and its caret stays with its word.
    write(tablet, "Home", "")
    page.keyboard.press("End")
    app.act("phone", "edit_task", id=task, notes=f"Hello! {merged}")
    expect(tablet.field("Description")).to_have_value(f"Hello! {merged}")
    page.keyboard.type(" Soon.")
    page.keyboard.press("Tab")
    expected = f"Hello! {merged}".replace("why.", "why. Soon.")
    expect(laptop.field("Description")).to_have_value(expected)
    write(tablet, "End", " Oops")
    page.keyboard.press("Escape")
    expect(tablet.field("Description")).to_have_value(expected)


def test_concurrent_reorders_all_stay(page, app):
    laptop, phone, tablet = everyone = screens(page)
    app.switch(False, "laptop", "phone")
    laptop.drag(FLIGHT, laptop.card(NOTES))
    expect(laptop.titles("To do")).to_have_text([FLIGHT, NOTES])
    laptop.drag(ICON, laptop.card(CRASH))
    expect(laptop.titles("In progress")).to_have_text([ICON, CRASH])
    phone.drag(ICON, phone.card(NOTES))
    expect(phone.titles("To do")).to_have_text([ICON, NOTES, FLIGHT])
    phone.drag(ICON, phone.card(FLIGHT))
    expect(phone.titles("To do")).to_have_text([NOTES, ICON, FLIGHT])

    # The tablet holds a card while the others' moves arrive. The icon's later move wins.
    tablet.hold(CRASH, tablet.field("Done"))
    app.switch(True, "laptop", "phone")
    expect(tablet.titles("To do")).to_have_text([FLIGHT, NOTES, ICON])
    page.mouse.move(*point(tablet.field("Done")))
    page.mouse.up()
    for screen in everyone:
        expect(screen.titles("To do")).to_have_text([FLIGHT, NOTES, ICON])
        expect(screen.titles("In progress")).to_have_count(0)
        expect(screen.titles("Done")).to_have_text([CRASH])

    # A drag that stays on its card, Escape, and a drop on another device all do nothing.
    laptop.drag(ICON, laptop.card(ICON))
    laptop.hold(ICON, laptop.card(FLIGHT))
    page.keyboard.press("Escape")
    page.mouse.up()
    laptop.drag(ICON, phone.card(FLIGHT))

    grip = laptop.button(f"Move {FLIGHT}")
    grip.focus()
    for key in ("Down", "Down", "Down", "Right", "Down"):
        page.keyboard.press(f"Arrow{key}")
    expect(laptop.root.get_by_role("status")).to_have_text(f"{FLIGHT}: 2 of 2 in Done")
    expect(grip).to_be_focused()

    finger = page.context.new_cdp_session(page)
    path = [point(phone.button(f"Move {CRASH}")), point(phone.card(ICON), down=0.1)]
    for step, at in (("Start", path[:1]), ("Move", path[1:]), ("End", [])):
        touches = [{"x": x, "y": y} for x, y in at]
        finger.send("Input.dispatchTouchEvent", {"type": f"touch{step}", "touchPoints": touches})
    for screen in everyone:
        expect(screen.titles("To do")).to_have_text([NOTES, CRASH, ICON])
        expect(screen.titles("Done")).to_have_text([FLIGHT])
    phone.card(CRASH).click()
    expect(phone.field("Status")).to_have_value("todo")


def test_a_restore_brings_back_an_edit_that_a_deletion_took(page, app):
    laptop, phone, tablet = everyone = screens(page)
    app.switch(False, "phone")
    phone.card(CRASH).click()
    write(phone, "End", "Found it.")
    phone.tab("Board")
    laptop.card(CRASH).click()
    laptop.confirm("Delete task", "Move to trash")
    expect(tablet.card(CRASH)).to_have_count(0)
    phone.switch(True)
    expect(phone.notices).to_contain_text(f"You edited “{CRASH}”")
    expect(phone.button(f"Restore {CRASH}")).to_be_visible()

    # Its label cannot go for good while the task may come back.
    app.act("laptop", "delete", kind="label", id=app.id("bug"))
    expect(tablet.notices).to_contain_text("Deleting “bug”Something in the trash refers to it.")

    # The laptop empties the trash as the tablet restores.
    app.switch(False, "laptop")
    laptop.tab("Trash")
    expect(laptop.root).to_contain_text("A task with 1 comment, deleted on laptop30 days left")
    laptop.confirm("Empty the trash", "Empty the trash")
    expect(laptop.root).to_contain_text("The trash is empty")
    tablet.tab("Trash")
    tablet.button(f"Restore {CRASH}").click()
    laptop.switch(True)
    for screen in everyone:
        expect(screen.notices).to_have_text(
            f"Restored: “{CRASH}” is backDeleted on laptop, and restored on tablet."
            f"Restored: “bug” is backDeleted on laptop, and restored on tablet with {CRASH}."
        )
        screen.tab("Board")
        expect(screen.card(FLIGHT).get_by_role("img", name=f"Blocked by {CRASH}")).to_be_visible()
    laptop.card(CRASH).click()
    expect(laptop.field("Description")).to_have_value("Found it.")
    expect(laptop.root).to_contain_text("It only happens on the first run.")

    # What is being typed outlasts the deletion of its project.
    write(laptop, "End", " Fixed.")
    app.act("tablet", "delete", kind="project", id=app.id("App launch"))
    expect(laptop.root.get_by_label("Your unsaved description")).to_have_value("Found it. Fixed.")
    laptop.button("Restore App launch").click()
    expect(laptop.field("Description")).to_be_visible()
    until(lambda: "Found it. Fixed." in [task["notes"] for task in app.settle()["tasks"]])

    app.switch(False, "phone")
    app.act("phone", "vote", id=app.id(CRASH))
    laptop.confirm("Delete task", "Delete for good")
    expect(laptop.notices).to_contain_text("Waiting to hear from phone.")
    phone.switch(True)
    lost = phone.notices.locator(".notice", has_text=f"You edited “{CRASH}”")
    expect(lost).to_contain_text("It is gone for good.")
    lost.get_by_role("button", name="Dismiss").click()
    expect(lost).to_have_count(0)
    assert app.settle()["trash"] == []
