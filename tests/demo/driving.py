"""Uses the app as its page does, and the page as a person does."""

import time

import httpx

from refobjects import Replica

PATIENCE = 60
CONTENTS = ("teams", "projects", "people", "labels", "tasks", "conflicts", "files")


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("what the test waits for has not happened")
        time.sleep(0.05)
    return result


class Api(httpx.Client):
    def __init__(self, address, hub=None):
        super().__init__(
            base_url=address, headers={"Origin": address}, timeout=PATIENCE, trust_env=False
        )
        self.address, self.hub = address, hub

    def devices(self):
        return {one["name"]: one for one in self.get("/api/devices").json()["devices"]}

    def attempt(self, device, action, /, **values):
        return self.post(f"/api/devices/{device}/{action}", json=values)

    def act(self, device, action, /, **values):
        response = self.attempt(device, action, **values)
        assert response.status_code == 200, response.text
        return response.json().get("id")

    def find(self, name, device="laptop"):
        """The one project, person, label or task that goes by this name."""
        state = self.devices()[device]
        everything = [one for kind in CONTENTS[:5] for one in state[kind]]
        (found,) = (one for one in everything if name == one.get("name", one.get("title")))
        return found

    def id(self, name, device="laptop"):
        return self.find(name, device)["id"]

    def titles(self, project, device="laptop"):
        id = self.id(project, device)
        return [task["title"] for task in self.devices()[device]["tasks"] if task["project"] == id]

    def switch(self, online, *devices):
        for device in devices:
            self.act(device, "online", online=online)

    def settle(self):
        """Waits until all devices show the same, and no deletion is pending. Returns one."""

        def settled():
            first, *_ = states = list(self.devices().values())
            agree = all(one[kind] == first[kind] for one in states for kind in CONTENTS)
            pending = any(d["status"] == "pending" for one in states for d in one["deletions"])
            return agree and not pending and not any(one["unsent"] for one in states) and first

        return until(settled)

    def check_files(self):
        for device in self.devices().values():
            with Replica.open(device["file"]) as replica:
                assert replica.check() == []


class Screen:
    """One device's part of the page."""

    def __init__(self, page, name):
        self.page = page
        self.root = page.get_by_role("region", name=name, exact=True)
        self.notices = self.root.locator(".notices")

    def button(self, name):
        return self.root.get_by_role("button", name=name, exact=True)

    def field(self, label):
        return self.root.get_by_label(label, exact=True)

    def card(self, title):
        return self.root.locator(".summary").filter(has=self.page.get_by_text(title, exact=True))

    def titles(self, column):
        return self.field(column).locator(".title")

    def votes(self, title):
        return self.root.get_by_role("button", name=f"Vote for {title},")

    def hold(self, title, over):
        """Drags a card to the upper edge of another card, or of a column, and keeps hold of it."""
        self.card(title).hover()
        self.page.mouse.down()
        self.page.mouse.move(*point(over, down=0.1), steps=3)

    def drag(self, title, to):
        self.hold(title, to)
        self.page.mouse.up()

    def tab(self, name):
        self.root.get_by_role("navigation").get_by_role("button", name=name).click()

    def switch(self, online):
        self.root.get_by_role("switch", checked=not online).click()
        self.root.get_by_role("switch", checked=online).wait_for()

    def enter(self, label, text):
        self.field(label).fill(text)
        self.field(label).press("Enter")

    def confirm(self, button, answer):
        self.button(button).click()
        self.page.get_by_role("dialog").get_by_role("button", name=answer).click()

    def assign(self, title, person):
        self.tab("Board")
        self.card(title).click()
        self.field("Assignee").select_option(label=person)
        self.tab("Board")
        self.card(title).get_by_role("img", name=person).wait_for()


def point(element, down=0.5):
    box = element.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] * down


def screens(page):
    return [Screen(page, name) for name in ("laptop", "phone", "tablet")]
