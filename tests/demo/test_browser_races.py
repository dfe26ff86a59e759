"""What happens between devices, played in a real browser."""

from playwright.sync_api import expect

from tests.demo.driving import screens

NOTES = "Write the release notes"


def test_an_offline_delete_loses_to_a_concurrent_assignment(page, app):
    laptop, phone, tablet = everyone = screens(page)
    laptop.switch(False)
    phone.switch(False)
    laptop.tab("People")
    laptop.confirm("Delete Sample Writer", "Delete")
    expect(laptop.notices).to_contain_text("Deleting “Sample Writer”")
    expect(laptop.notices).to_contain_text("Waiting to hear from hub, phone and tablet.")
    expect(laptop.field("Rename Sample Writer")).to_have_count(0)
    phone.assign(NOTES, "Sample Writer")

    laptop.switch(True)
    expect(tablet.notices).to_contain_text("Deleting “Sample Writer”Waiting to hear from phone.")
    phone.switch(True)
    for screen in everyone:
        expect(screen.notices).to_contain_text("Deletion cancelled: “Sample Writer” is back")
        expect(screen.notices).to_contain_text(f"chosen on phone as the assignee of {NOTES}.")
    expect(tablet.card(NOTES).get_by_role("img", name="Sample Writer")).to_be_visible()

    laptop.button("Dismiss").click()
    laptop.confirm("Delete Sample Writer", "Delete")
    expect(laptop.notices).to_contain_text("Cannot delete “Sample Writer”")
    expect(laptop.notices.get_by_role("listitem")).to_have_text([f"the assignee of {NOTES}"])
    laptop.notices.get_by_role("link", name=NOTES).click()
    laptop.field("Assignee").select_option(label="Nobody")
    laptop.tab("People")
    laptop.confirm("Delete Sample Writer", "Delete")
    expect(laptop.field("Rename Sample Writer")).to_have_count(0)
    expect(laptop.notices).to_be_empty()
    assert [one["name"] for one in app.settle()["people"]] == ["Sample Designer", "Sample Engineer"]


def test_a_conflict_shows_its_candidates_and_one_click_resolves_it(page, app):
    laptop, phone, tablet = everyone = screens(page)
    for screen, person in ((laptop, "Sample Writer"), (phone, "Sample Designer")):
        screen.switch(False)
        screen.tab("Labels")
        screen.enter("New label", "urgent")
        screen.tab("Board")
        screen.card(NOTES).click()
        screen.button("urgent").click()
        screen.assign(NOTES, person)
    laptop.switch(True)
    phone.switch(True)
    for screen in everyone:
        expect(screen.card(NOTES)).to_contain_text("conflict")
        expect(screen.notices.locator(".buttons button")).to_have_text(
            ["Sample Designer", "Sample Writer", "Merge them"]
        )

    tablet.button("Sample Writer").click()
    tablet.button("Merge them").click()
    for screen in everyone:
        expect(screen.notices).to_be_empty()
        expect(screen.card(NOTES).get_by_role("img", name="Sample Writer")).to_be_visible()
        expect(screen.card(NOTES).locator(".chip")).to_have_text(["docs", "urgent"])
    assert app.settle()["conflicts"] == []


def test_a_lost_device_is_evicted_and_rejoins_with_its_work(page, app):
    laptop, phone, tablet = everyone = screens(page)
    phone.switch(False)
    phone.enter("New task", "Written on the train")
    phone.assign("Written on the train", "Sample Writer")
    expect(phone.root).to_contain_text("Offline · 2 changes to send")
    laptop.tab("People")
    laptop.confirm("Delete Sample Writer", "Delete")
    expect(laptop.notices).to_contain_text("Waiting to hear from phone.")

    laptop.tab("Devices")
    row = laptop.root.get_by_role("listitem").filter(has_text="phone")
    expect(row).to_contain_text("Holds back 1 deletion")
    expect(laptop.button("Evict hub")).to_have_count(0)
    laptop.confirm("Evict phone", "Evict")
    expect(row).to_contain_text("Evicted")
    expect(laptop.notices).to_be_empty()

    phone.switch(True)
    expect(phone.notices).to_contain_text("This device is out of the group")
    expect(tablet.card("Written on the train")).to_have_count(0)
    phone.enter("New task", "Refused")
    expect(phone.notices).to_contain_text("It must rejoin first.")
    phone.button("Rejoin").click()
    expect(phone.notices).to_contain_text("It brought back 1 deleted item")
    expect(row).to_contain_text("Up to date")
    laptop.tab("Board")
    phone.enter("New task", "Back again")
    for screen in everyone:
        card = screen.card("Written on the train")
        expect(card.get_by_role("img", name="Sample Writer")).to_be_visible()
        expect(screen.card("Back again")).to_be_visible()
    expect(phone.root).to_contain_text("In sync")


def test_the_tour_plays_both_figures_and_clears_up(page, app):
    before = app.settle()
    laptop, phone, _ = screens(page)
    tour = page.get_by_role("region", name="Tour")

    def press(button, *pictures):
        page.get_by_role("button", name=button, disabled=False).click()
        expect(tour.locator("[aria-busy=false]")).to_be_visible()
        names = ("laptop", "phone", "tablet")
        for name, picture in zip(names, pictures * (3 // len(pictures)), strict=True):
            expect(
                tour.get_by_role("img", name=f"On the {name}: {picture}", exact=True)
            ).to_be_visible()

    a, b, c = "A refers to X", "B refers to X", "C refers to Y"
    press("Take the tour", a)
    press("Delete X on the laptop", "X is hidden", a, a)
    press("Use X on the phone", "X is hidden", f"{a}; {b}", a)
    press("Go back online", b)
    expect(laptop.notices).to_contain_text("on phone as the assignee of Task B")
    press("On to figure 2", f"{a}; {c}")
    press("Assign B three times", f"{a}; {b}; {c}", f"{a}; {b}; {c}", f"{a}; B refers to Y; {c}")
    press("Go back online", f"{a}; {b}, in conflict; B refers to Y, in conflict; {c}")
    expect(phone.notices.locator(".buttons button")).to_have_text(["Person Y", "Person X"])
    press("Choose Y on the phone", f"{a}; B refers to Y; {c}")
    page.get_by_role("button", name="Finish", disabled=False).click()

    expect(page.get_by_role("button", name="Take the tour")).to_be_focused()
    after = app.settle()
    assert all(after[kind] == before[kind] for kind in ("projects", "people", "tasks"))
