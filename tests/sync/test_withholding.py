"""A hub lets a member on release 1 hand over its work first. That holds up no current member."""

from functools import partial

import pytest

from refobjects.protocol import messages
from refobjects.sync import exchange
from tests.helpers import add, column, edit, settle
from tests.merging.models import Base, Note
from tests.sync.http.network import PATIENCE, served, until


@pytest.fixture
def pair(group):
    """The hub has the group's first merged write, and the device has work of its own."""
    hub, device = group("hub", "device", base=Base)
    note = add(hub, Note())
    settle(hub, device)
    edit(hub, Note, note, views=1)
    for _ in range(3):
        add(device, Note())
    return hub, device


def test_a_current_member_gets_its_news_in_the_first_answer(pair):
    hub, device = pair
    steps = []
    with served(hub) as address:
        device.sync(address, steps.append)
    assert (steps[0].sent, steps[0].received) == (0, 1)


def test_one_that_is_taken_for_release_1_gets_it_after_handing_over(pair):
    """As behind a proxy that drops the header."""
    hub, device = pair
    steps, respond = [], partial(exchange.respond, hub._database)

    def note(tally):
        steps.append((tally.sent, tally.received))

    exchange.run(device._database, respond, note, exchange.Pace(1, 1))
    assert steps[:4] == [(0, 0), (1, 0), (2, 0), (3, 1)]
    assert column(hub, Note.views) == column(device, Note.views) == [0, 0, 0, 1]


def test_or_as_soon_as_the_hand_over_gets_nowhere(pair):
    hub, device = pair
    message = device.changes(hub.summary(), limit=1)
    answers = [exchange.respond(hub._database, message) for _ in range(2)]
    assert [messages.decode(answer)[1] is not None for answer in answers] == [False, True]


@pytest.mark.large
def test_the_first_merged_writes_cross_in_the_background(devices):
    address, a, b = devices("a", "b", base=Base)
    note = add(a, Note())
    with a.sync_in_background(address, interval=0.05) as one:
        assert one.wait(PATIENCE)
        with b.sync_in_background(address, interval=0.05) as other:
            assert other.wait(PATIENCE)
            other.pause()
            add(b, Note())
            edit(a, Note, note, views=1)
            assert one.wait(PATIENCE)
            other.resume()
            assert other.wait(PATIENCE)
            assert column(b, Note.views) == [0, 1]
            edit(b, Note, note, views=2)
            until(lambda: column(a, Note.views) == [0, 2])
