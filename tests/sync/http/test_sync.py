import random
import shutil
import socket
import sys

import pytest
from starlette.applications import Starlette
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Mount, Route

from refobjects import (
    BadMessage,
    NotAMember,
    PeerUnavailable,
    RefObjectsError,
    Replica,
    ReplicaForked,
    SchemaMismatch,
    errors,
)
from refobjects.protocol import limits
from refobjects.sync.http import connection, wire
from tests.helpers import add, assert_agree, column, query, remove
from tests.music import Album, Artist, Base, Cover
from tests.sync.http.network import active, bearer_of, call, running, served


def test_a_deletion_settles_between_devices_that_never_meet(hub, url, join):
    a, b = join("a"), join("b")
    joni = add(a, Artist(name="Joni"))
    assert a.sync(url).sent == 1
    assert b.sync(url).received == 1
    deletion = remove(b, Artist, joni)
    b.sync(url)
    assert deletion.waiting_for == ["a"]
    a.sync(url)
    b.sync(url)
    assert deletion.status == "done"
    assert [replica.status().log_entries for replica in (hub, a, b)] == [0, 0, 0]
    assert_agree(hub, a, b)


def test_the_report_names_a_deletion_that_a_concurrent_reference_cancelled(hub, url, join):
    joni = add(hub, Artist(name="Joni"))
    a, b = join("a"), join("b")
    deletion = remove(a, Artist, joni)
    add(b, Album(title="Blue", artist_id=joni))
    b.sync(url)
    assert [cancelled.id for cancelled in a.sync(url).cancelled] == [deletion.id]
    assert column(a, Artist.name) == ["Joni"]


def test_a_large_transaction_crosses_in_steps_and_resumes_after_a_cut(hub, url, link, join):
    a, b, size = join("a"), join("b"), 2 * limits.ROUND + limits.MiB
    png = random.Random(1).randbytes(size)
    add(a, Album(title="Blue", artist=Artist(name="Joni"), cover=Cover(png=png)))
    seen = []
    a.sync(url, seen.append)
    assert len({progress.bytes_sent // limits.ROUND for progress in seen}) == 3

    link.cut_at = size - limits.ROUND // 2
    with pytest.raises(PeerUnavailable, match="resumes"):
        b.sync(link.address)
    assert column(b, Album.title) == []
    assert b.sync(link.address).bytes_received < size - limits.ROUND // 2
    assert column(b, Cover.png) == [png]


def fastapi():
    from fastapi import FastAPI

    return FastAPI()


@pytest.mark.parametrize("framework", [pytest.param(fastapi, marks=pytest.mark.tools), Starlette])
def test_the_app_can_be_mounted(hub, tmp_path, framework):
    app = framework()
    app.mount("/team/sync", hub.asgi_app())
    with running(app) as root:
        url = f"{root}/team/sync"
        assert call(url, "GET", "health").json() == {"status": "ok"}
        with Replica.join(url, tmp_path / "a.db", Base, token=hub.invite()) as a:
            add(a, Artist(name="Joni"))
            a.sync(f"{url}/")
            with pytest.raises(PeerUnavailable, match="path that the hub is mounted at"):
                a.sync(root)
    assert column(hub, Artist.name) == ["Joni"]


def test_any_member_can_serve_any_other(group):
    founder, clone = group("founder", "clone")
    add(founder, Artist(name="Joni"))
    with served(clone) as url:
        founder.sync(url)
    assert_agree(founder, clone)


def test_a_fork_is_reported_and_mended_over_http(hub, url, join, tmp_path):
    join("a").close()
    shutil.copy(tmp_path / "a.db", tmp_path / "copy.db")
    with Replica.open(tmp_path / "a.db", Base) as a, Replica.open(tmp_path / "copy.db", Base) as b:
        add(a, Artist(name="Joni"))
        add(b, Artist(name="Nina"))
        a.sync(url)
        with pytest.raises(ReplicaForked) as caught:
            b.sync(url)
        assert caught.value.member == "a"
        assert b.rejoin(url, token=hub.invite()).created == 1
        a.sync(url)
        assert column(a, Artist.name) == ["Joni", "Nina"]
        assert_agree(hub, a, b)


@pytest.mark.parametrize(
    "kind",
    [
        errors.SchemaMismatch,
        errors.NewerFormat,
        errors.OtherGroup,
        errors.NotAMember,
        errors.BadMessage,
        errors.Unauthorized,
        errors.PeerUnavailable,
        errors.ReplicaForked,
    ],
)
def test_an_error_crosses_as_its_own_class_and_cannot_steer_a_terminal(kind):
    status, body = wire.refusal(kind("cause\x1b[2J"))
    error = wire.refused(body, "here")
    assert status >= 400
    assert type(error) is kind
    assert "cause" in str(error)
    assert "\x1b" not in str(error)


def test_an_older_hub_asks_for_an_upgrade(url, join, monkeypatch):
    def refuse(*arguments):
        raise SchemaMismatch("upgrade to revision 7")

    a = join("a")
    monkeypatch.setattr("refobjects.sync.exchange.respond", refuse)
    with pytest.raises(SchemaMismatch, match="upgrade to revision 7"):
        a.sync(url)


def test_a_leaver_hands_over_its_work(hub, url, join):
    a = join("a")
    add(a, Artist(name="Joni"))
    a.leave(url)
    assert column(hub, Artist.name) == ["Joni"]
    assert active(hub) == ["hub"]
    with pytest.raises(NotAMember):
        a.sync(url)


def test_a_leaver_finishes_although_it_missed_the_last_answer(hub, url, join):
    a = join("a")
    add(a, Artist(name="Joni"))
    a.leave()
    assert call(url, "POST", "v1/sync", bearer_of(a), content=a.changes(hub.summary())).is_success
    assert active(hub) == ["hub"]
    a.leave(url)
    assert column(hub, Artist.name) == ["Joni"]


def test_leaving_through_a_peer_that_is_away_changes_nothing(link, join):
    a, link.target = join("a"), None
    with pytest.raises(PeerUnavailable):
        a.leave(link.address)
    assert a.status().active


def test_a_hub_that_is_evicted_says_so_and_the_device_carries_on(url, join):
    a = join("a")
    a.evict("hub")
    for _ in range(2):
        with pytest.raises(NotAMember, match="hub itself"):
            a.sync(url)
    assert call(url, "GET", "health").status_code == 503
    add(a, Artist(name="Joni"))


def test_a_hub_with_a_locked_file_is_unavailable_and_keeps_its_path_to_itself(hub, tmp_path):
    with (
        hub.clone(tmp_path / "a.db") as a,
        Replica.open(hub.path, timeout=0) as impatient,
        served(impatient) as url,
    ):
        add(a, Artist(name="Joni"))
        with hub._database.write(), pytest.raises(PeerUnavailable) as caught:
            a.sync(url)
        assert str(tmp_path) not in str(caught.value)
        assert a.sync(url).sent == 1


def test_a_body_over_the_limit_is_refused_before_it_is_sent(url, join):
    head = (
        f"POST /v1/sync HTTP/1.1\r\nHost: hub\r\nAuthorization: Bearer {bearer_of(join('a'))}\r\n"
        f"Content-Length: {wire.BODY + 1}\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as raw:
        raw.sendall(head.encode())
        assert raw.recv(12) == b"HTTP/1.1 413"


def test_a_body_of_undeclared_length_is_cut_off_at_the_limit(hub, url):
    chunks = (b" " * wire.SMALL_BODY for _ in range(2))
    assert call(url, "POST", "v1/join", hub.invite(), content=chunks).status_code == 413


def test_malformed_requests_are_refused_and_change_nothing(hub, url, join):
    bearer, token = bearer_of(join("a")), hub.invite()
    before = query(hub, "SELECT commits FROM _ro_state")
    for body in (b"", b"RFOB", b"[" * 5000, b'{"application": 1}', b'{"\xff": 1}'):
        for path, secret in (("v1/sync", bearer), ("v1/join", token)):
            assert call(url, "POST", path, secret, content=body).json()["error"] == "BadMessage"
    assert call(url, "GET", "v1/wait?entries=x", bearer).status_code == 400
    assert query(hub, "SELECT commits FROM _ro_state") == before


def test_what_is_not_a_hub_gets_a_clear_error_and_no_redirect_is_followed(hub):
    visits = []

    def answering(path, response):
        async def answer(request):
            visits.append(path)
            return response

        return Mount(path, routes=[Route("/v1/sync", answer, methods=["POST"])])

    routes = [
        answering("/moved", RedirectResponse("/portal/v1/sync")),
        answering("/portal", HTMLResponse("<h1>Sign in</h1>")),
        answering("/gateway", Response(status_code=502)),
        answering("/endless", Response(bytes(wire.BODY + 1))),
    ]
    with running(Starlette(routes=routes)) as root:
        with pytest.raises(PeerUnavailable, match="does not follow a redirect"):
            hub.sync(f"{root}/moved")
        assert visits == ["/moved"]
        with pytest.raises(PeerUnavailable, match="sign-in page"):
            hub.sync(f"{root}/portal")
        with pytest.raises(PeerUnavailable, match="HTTP 502"):
            hub.sync(f"{root}/gateway")
        with pytest.raises(BadMessage, match="no hub sends"):
            hub.sync(f"{root}/endless")


def test_a_bad_address_is_refused_and_not_repeated(hub, link):
    place = link.address.removeprefix("http://")
    for address in (f"http://me:hunter2@{place}", f"http://{place}/?token=hunter2", "http://"):
        with pytest.raises(RefObjectsError, match="A hub's address is") as caught:
            hub.sync(address)
        assert "hunter2" not in str(caught.value)
    with pytest.raises(RefObjectsError, match="No transport takes ftp://"):
        hub.sync(f"ftp://{place}")
    assert link.requests == []


def test_keep_alive_is_set_with_whichever_options_a_system_has(monkeypatch):
    """As on macOS, which has its own name for the first, or a Windows that refuses one."""
    idle = getattr(socket, "TCP_KEEPIDLE", None) or socket.TCP_KEEPALIVE
    monkeypatch.setattr(socket, "TCP_KEEPIDLE", 9999, raising=False)
    monkeypatch.setattr(socket, "TCP_KEEPALIVE", idle, raising=False)
    with socket.socket() as plain:
        connection._keep_alive(plain)
        assert plain.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert plain.getsockopt(socket.IPPROTO_TCP, idle) == 20


def test_a_missing_extra_is_named(hub, link, monkeypatch):
    monkeypatch.delitem(sys.modules, "refobjects.sync.http.client")
    monkeypatch.setitem(sys.modules, "httpx", None)
    with pytest.raises(RefObjectsError, match=r"refobjects\[http\]"):
        hub.sync(link.address)
