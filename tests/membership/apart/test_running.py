"""A merge through a hub, one that is cut, and all that is open meanwhile."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import closing
from queue import SimpleQueue

import pytest
from click.testing import CliRunner
from sqlalchemy import select

from refobjects import NotAMember, PeerUnavailable, Replica, Unauthorized
from refobjects.asyncio import AsyncReplica
from refobjects.cli import main
from refobjects.membership import admissions
from tests import files
from tests.files import members
from tests.helpers import add, column, edit
from tests.merging.models import Base, Note
from tests.merging.steps import agree
from tests.sync.http.network import PATIENCE, Link, call, served, until

KILLED = """
import os, signal, sys
from pkgutil import resolve_name
from refobjects import Replica

path, peer, token, owner, name = sys.argv[1:]
function = getattr(resolve_name(owner), name)

def and_die(*arguments):
    function(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

setattr(resolve_name(owner), name, and_die)
Replica.open(path).merge_into(peer, token)
"""


@pytest.fixture
def home(install):
    add(replica := install("home"), Note(title="home"))
    return replica


@pytest.fixture
def phone(install):
    replica = install("phone")
    edit(replica, Note, add(replica, Note(title="phone")), views=2)
    return replica


@pytest.fixture
def url(home, stack):
    return stack.enter_context(served(stack.enter_context(Replica.open(home.path))))


def assert_merged(home, phone):
    assert (column(home, Note.title), column(home, Note.views)) == (["home", "phone"], [0, 2])
    assert members(home) == ["home", "phone"]
    assert [*phone.path.parent.glob("*.join-*"), *files.leftovers(phone.path.parent)] == []
    agree(home, phone)


def test_a_hub_asks_for_an_invitation_once(home, phone, url):
    with pytest.raises(NotAMember, match=r"another group.*merge_into"):
        phone.sync(url)
    for token in (None, phone.invite()):
        with pytest.raises(Unauthorized, match="invitation"):
            phone.merge_into(url, token)
    token = home.invite()
    assert call(url, "POST", "v1/fit", token, content=b"{").status_code == 400
    assert phone.merge_into(url, token).created == 1
    assert [phone.merge_into(url, again).created for again in (token, None)] == [0, 0]
    assert call(url, "POST", "v1/fit", token, json={"schema": {}, "is_used": True}).content == b""
    assert_merged(home, phone)


@pytest.mark.parametrize(
    ("route", "lapses"), [("v1/join", False), ("v1/snapshot", True), ("its confirmation", True)]
)
def test_a_cut_merge_is_run_again(home, phone, url, stack, route, lapses, monkeypatch):
    link, token = stack.enter_context(closing(Link(url))), home.invite()
    if route.startswith("v1"):
        link.lose_answer_to = route
        with pytest.raises(PeerUnavailable):
            phone.merge_into(link.address, token)
        assert column(phone, Note.title) == ["phone"]
    else:

        def unplug(progress):
            link.target = None
            if progress.bytes_received == progress.bytes_total:
                link.cut()

        assert not phone.merge_into(link.address, token, progress=unplug).synced
    if lapses:
        later = home._database.context.now() + admissions.GRACE + 1
        with monkeypatch.context() as patch:
            patch.setattr(home._database.context, "now", lambda: later)
            admissions.lapse(home._database)
        assert members(home) == ["home"]
    assert phone.merge_into(url, token).synced
    assert_merged(home, phone)


@pytest.mark.parametrize(
    ("through", "owner", "name"),
    [
        pytest.param("file", "refobjects.store.transfer", "overwrite", marks=pytest.mark.large),
        pytest.param("file", "refobjects.membership.snapshot", "write", marks=pytest.mark.long),
        pytest.param("file", "refobjects.membership.rejoin", "rejoin", marks=pytest.mark.long),
        pytest.param("hub", "refobjects.store.transfer", "overwrite", marks=pytest.mark.long),
        pytest.param("hub", "refobjects.membership.rejoin", "rejoin", marks=pytest.mark.large),
    ],
)
def test_a_killed_merge_is_run_again(home, phone, request, through, owner, name):
    peer, token = home.path if through == "file" else request.getfixturevalue("url"), home.invite()
    command = [sys.executable, "-c", KILLED, phone.path, peer, token, owner, name]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert (phone.check(), "phone" in column(phone, Note.title)) == ([], True)
    phone.merge_into(peer, token)
    assert_merged(home, phone)


def test_two_installs_of_one_name_merge_through_a_hub_at_once(home, url, install):
    one, other = install("one/app"), install("other/app")
    waiting = [other]

    def meanwhile(progress):
        while waiting:
            waiting.pop().merge_into(url, home.invite())

    assert one.merge_into(url, home.invite(), progress=meanwhile).synced
    assert members(home) == ["app", "app-2", "home"]


def test_all_that_is_open_carries_on(home, phone, url, stack, tmp_path):
    old_token, changes, results = phone.invite(), SimpleQueue(), SimpleQueue()
    twin, session = stack.enter_context(Replica.open(phone.path, Base)), phone.session()
    held = stack.enter_context(session).scalars(select(Note)).one()
    twin.subscribe(changes.put)
    phone.watch(select(Note.title).order_by(Note.title), results.put)
    background = phone.sync_in_background(url)
    until(lambda: isinstance(background.state.error, NotAMember))

    phone.merge_into(url, home.invite())

    assert background.wait(PATIENCE)
    until(lambda: not changes.get(timeout=PATIENCE).complete)
    until(lambda: results.get(timeout=PATIENCE) == ["home", "phone"])
    session.rollback()
    held.views += 1
    session.commit()
    add(twin, Note(title="twin"))
    until(lambda: column(home, Note.views) == [0, 0, 3])
    with served(phone) as own, pytest.raises(Unauthorized, match="not known here"):
        Replica.join(own, tmp_path / "guest.db", Base, token=old_token)
    background.stop()
    agree(home, phone)


def test_a_relay_that_both_groups_used_then_carries_the_one(home, phone, tmp_path):
    (stick := tmp_path / "stick").mkdir()
    home.sync(address := f"folder://{stick}")
    with phone.sync_in_background(address) as background:
        assert background.wait(PATIENCE)
        [warning] = phone.status().warnings
        assert "merge_into" in warning
        phone.merge_into(home)
        add(phone, Note(title="relayed"))
        assert background.wait(PATIENCE)
    home.sync(address)
    assert column(home, Note.title) == ["home", "phone", "relayed"]
    phone.sync(address)
    assert phone.status().warnings == home.status().warnings == []


def test_the_command(home, phone, url):
    arguments = ["merge-into", str(phone.path), url, "--token", home.invite()]
    told = CliRunner().invoke(main, [*arguments, "--json"])
    assert json.loads(told.stdout)["created"] == 1
    assert "is now the member 'phone'" in CliRunner().invoke(main, arguments).stdout
    assert_merged(home, phone)


def test_under_asyncio(home, phone):
    async def merge():
        async with await AsyncReplica.open(phone.path, Base) as replica:
            return await replica.merge_into(home)

    assert asyncio.run(merge()).created == 1
    assert_merged(home, phone)
