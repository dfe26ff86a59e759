"""F47: whatever answers in a hub's place gives progress or `PeerUnavailable`."""

import random
import re
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from pathlib import Path

import pytest

from refobjects import PeerUnavailable, Unauthorized
from refobjects.protocol.limits import PIECE, KiB, MiB
from refobjects.sync import background, peers
from refobjects.sync.http import connection
from tests.docs.pages import blocks
from tests.helpers import add, assert_agree, column
from tests.music import Artist, Cover
from tests.sync.http.gateway import Reply, json_error, nginx
from tests.sync.http.network import PATIENCE, active, until
from tests.sync.http.test_joining import add_cover, leftovers, let_the_grace_pass

NEVER = 3600
STRANGERS = [
    *map(json_error, (400, 401, 403, 404, 407, 409, 413, 422, 429, 500, 502, 503, 504)),
    Reply(502, b'{"error": "Unauthorized", "message": "", "member": ""}'),
    Reply(200, b'{"status": "ok"}'),
    Reply(200, b"[" * 5000),
    Reply(200, b"<html>Sign in"),
    Reply(200, b"<html>" + b"\xff" * 40_000),
    Reply(511, b"<html>" + b"x" * 40_000),
    Reply(403, b"cut", {"content-length": "100"}),
    Reply(200),
    Reply(204),
    Reply(302, headers={"location": "/sign-in"}),
    Reply(302, headers={"location": "https:sign-in"}),
]


def test_a_strangers_answer_on_any_route_spoils_no_join(hub, gateway, join, tmp_path):
    token = hub.invite()
    for route in ("join", "snapshot", "confirm"):
        for reply in STRANGERS:
            if (route, reply.status) != ("confirm", 204):
                gateway.answer(route, reply, forwarded=route == "join")
                with pytest.raises(PeerUnavailable):
                    join("a", token, gateway.address)
    assert_agree(hub, join("a", token))
    assert [member.name for member in hub.status().members] == ["a", "hub"]
    assert leftovers(tmp_path) == []


def test_a_strangers_answer_is_neither_a_sync_nor_a_digest_nor_a_hold(hub, gateway, join):
    a = join("a")
    for reply in STRANGERS:
        gateway.rule = lambda request, reply=reply: reply
        for call in (a.sync, a.check, a.leave):
            with pytest.raises(PeerUnavailable):
                call(gateway.address)
        if reply != Reply(200):  # That says "news", which only leads to a sync.
            with peers.reach(gateway.address) as peer, pytest.raises(PeerUnavailable):
                peer.wait(a._database)
    assert a.status().active


def test_an_empty_answer_confirms_no_join(hub, gateway, join, monkeypatch):
    token, gateway.rule = hub.invite(), lambda r: Reply(204) if r.route == "confirm" else None
    join("a", token, gateway.address)
    let_the_grace_pass(hub, monkeypatch)
    assert active(hub) == ["a", "hub"]


def test_a_cached_an_echoed_or_a_shortened_answer_is_no_success(hub, gateway, join):
    a, cache = join("a"), []
    add(a, Artist(name="Joni"))

    def cached(request):
        cache.append(cache[0] if cache else request.forward())
        return cache[0]

    def shortened(request):
        return Reply(200, request.forward().body[:-1])

    for gateway.rule in (cached, shortened, lambda request: Reply(200, request.body)):
        with pytest.raises(PeerUnavailable):
            a.sync(gateway.address)
    assert column(hub, Artist.name) == []


def test_a_gateway_may_drop_the_length_and_the_range_of_a_snapshot(hub, gateway, link, join):
    def rule(request):
        del request.headers["range"]
        reply = request.forward()
        reply.headers.pop("content-length", None)
        return reply

    add_cover(hub, 100 * KiB)
    token, link.cut_at, gateway.rule = hub.invite(), 50 * KiB, rule
    with pytest.raises(PeerUnavailable):
        join("a", token, link.address)
    assert_agree(hub, join("a", token, gateway.address))


def test_a_gateway_that_drops_the_credential_is_named(hub, gateway, join):
    token, gateway.rule = hub.invite(), lambda r: r.headers.__delitem__("authorization")
    with pytest.raises(Unauthorized, match="pass the Authorization header"):
        join("a", token, gateway.address)
    join("a", token)


NOON = "Sun, 06 Nov 1994 12:00:00 GMT"


@pytest.mark.parametrize(
    ("asked", "seconds"),
    [
        ("120", 120),
        ("9" * 400, 3600),
        ("Sun, 06 Nov 1994 12:02:00 GMT", 120),
        ("Sunday, 06-Nov-94 12:02:00 GMT", 120),
        ("Sun Nov  6 12:02:00 1994", 120),
        ("Sun, 06 Nov 1994 11:00:00 GMT", 0),
        ("Sun, 06 Nov 99999999999 12:00:00 GMT", None),
        ("-5", None),
        ("nan", None),
        ("", None),
    ],
)
def test_retry_after_is_read_by_its_senders_clock(asked, seconds):
    assert connection.retry_after({"retry-after": asked, "date": NOON}) == seconds


def test_a_short_wait_is_sat_out_and_a_long_one_is_reported(hub, gateway, join, monkeypatch):
    a, waits = join("a"), []
    add(a, Artist(name="Joni"))
    with peers.reach(gateway.address) as peer:
        monkeypatch.setattr(peer._hub._interrupted, "wait", waits.append)
        gateway.answer("sync", json_error(429, **{"retry-after": "7"}), times=2)
        assert peer.sync(a._database, None).sent == 1
        assert waits == [7, 7]
        for asked, more in (("1", [1, 1, 1]), ("120", [])):
            waits.clear()
            gateway.answer("sync", Reply(503, headers={"retry-after": asked}))
            with pytest.raises(PeerUnavailable) as caught:
                peer.sync(a._database, None)
            assert (caught.value.retry_after, waits) == (int(asked), more)


@pytest.mark.parametrize(("route", "status"), [("sync", 429), ("wait", 503)])
def test_background_sync_waits_as_it_is_asked(hub, gateway, join, route, status, monkeypatch):
    a, soon = join("a"), datetime.now(UTC) + timedelta(minutes=10)
    asked = "600" if route == "sync" else format_datetime(soon, usegmt=True)
    gateway.answer(route, Reply(status, headers={"retry-after": asked}), times=1)
    monkeypatch.setattr(background, "retry_delay", lambda failures: 0)
    with a.sync_in_background(gateway.address, interval=NEVER) as sync:
        until(lambda: sync.state.phase == "offline")
        assert sync.state.retry_at > soon - timedelta(seconds=2)
        add(a, Artist(name="Joni"))
        assert gateway.requests[-1].route == route
        assert sync.wait(PATIENCE)
    assert column(hub, Artist.name) == ["Joni"]


def limit_bodies(gateway, limit):
    gateway.rule = lambda request: Reply(413, b"<html>") if len(request.body) > limit else None


def test_steps_shrink_to_what_a_proxy_lets_through(hub, gateway, join):
    a = join("a")
    for seed in range(20):
        add(a, Artist(name=noise(seed)))
    limit_bodies(gateway, 8 * KiB)
    assert a.sync(gateway.address).sent == 20

    add(a, Artist(name="small"))
    add(a, Artist(name=noise(0, MiB)))
    gateway.requests.clear()
    with pytest.raises(PeerUnavailable, match="pass bodies of 524,288 bytes"):
        a.sync(gateway.address)
    assert len(gateway.requests) < 10
    assert "small" in column(hub, Artist.name)

    limit_bodies(gateway, PIECE + KiB)
    a.sync(gateway.address)
    assert_agree(hub, a)


def noise(seed, size=KiB):
    return random.Random(seed).randbytes(size).hex()


def manuals_recipe(url):
    page = Path(__file__).parents[3] / "docs" / "sync.md"
    (recipe,) = (block for block in blocks(page.read_text("utf-8")) if block.language == "nginx")
    return recipe.text.replace("http://127.0.0.1:8000", url)


@pytest.mark.parametrize("prefix", ["", "/sync"])
def test_behind_nginx(hub, url, join, tmp_path, prefix):
    """With its defaults at the root, and with the manual's lines under a path."""
    locations = manuals_recipe(url) if prefix else f"location / {{ proxy_pass {url}; }}"
    with nginx(tmp_path / "nginx", locations) as root:
        address, log = root + prefix, tmp_path / "nginx" / "access.log"
        a = join("a", address=address)
        add_cover(a, 3 * MiB)
        add(a, *(Artist(name=noise(seed, 4 * KiB)) for seed in range(400)))
        assert a.sync(address).sent == 2
        assert len(re.findall(r'" 413 ', log.read_text())) == (0 if prefix else 1)

        b = join("b", address=address)
        assert column(b, Cover.png) == column(a, Cover.png)
        with b.sync_in_background(address, interval=NEVER) as sync:
            assert sync.wait(PATIENCE)
            add(a, Artist(name="Nina"))
            a.sync(address)
            until(lambda: "Nina" in column(b, Artist.name))
        assert b.check(against=address) == []
        assert_agree(hub, a, b)
