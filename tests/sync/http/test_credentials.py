import logging
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from refobjects import NotAMember, Replica, Unauthorized
from refobjects.protocol import messages
from tests.helpers import add, assert_agree, column, query
from tests.music import Artist, Base
from tests.sync.http.network import active, bearer_of, call, until

ROUTES = [
    ("POST", "v1/sync"),
    ("GET", "v1/wait"),
    ("POST", "v1/digest"),
    ("POST", "v1/fit"),
    ("POST", "v1/join"),
    ("GET", "v1/snapshot"),
    ("POST", "v1/confirm"),
]


def test_every_route_but_health_refuses_a_missing_or_wrong_credential(hub, url, join):
    assert {route.path for route in hub.asgi_app()._app.routes} == {
        "/health",
        *(f"/{path}" for _, path in ROUTES),
    }
    a = join("a")
    add(a, Artist(name="Joni"))
    group, member, _ = bearer_of(a).split(".")
    ((stored,),) = query(hub, "SELECT credential FROM _ro_member WHERE name = 'a'")
    wrong = [None, "x", f"{group}.{member}.{'0' * 64}", f"{group}.{member}.{stored.hex()}"]
    for bearer in wrong:
        for method, path in ROUTES:
            answer = call(url, method, path, bearer, content=a.changes(hub.summary()))
            assert (answer.status_code, answer.json()["error"]) == (401, "Unauthorized")
    assert column(hub, Artist.name) == []


def test_an_invitation_is_no_credential_and_a_credential_no_invitation(hub, url, join):
    token, bearer = hub.invite(), bearer_of(join("a"))
    for method, path in ROUTES:
        wrong = bearer if path in ("v1/fit", "v1/join") else token
        assert call(url, method, path, wrong).status_code == 401


def test_a_member_cannot_send_another_members_message(hub, url, join):
    a, b = join("a"), join("b")
    add(a, Artist(name="Joni"))
    answer = call(url, "POST", "v1/sync", bearer_of(b), content=a.changes(hub.summary()))
    assert answer.status_code == 401
    assert column(hub, Artist.name) == []


def test_a_missing_or_wrong_invitation_is_refused_and_leaves_nothing(hub, join, tmp_path):
    other = join("other")
    for token, why in [
        ("", "needs an invitation"),
        (hub.invite()[:-1], "not an invitation"),
        ("rfo_" + "0" * 40, "not known here"),
        (other.invite(), "replica that serves"),
    ]:
        with pytest.raises(Unauthorized, match=why):
            join("a", token)
    assert active(hub) == ["hub", "other"]
    assert list(tmp_path.glob("a.*")) == []


def test_an_expired_invitation_is_refused(hub, join):
    token, issued = hub.invite(expires=timedelta(milliseconds=1)), time.time()
    until(lambda: time.time() > issued + 0.001)
    with pytest.raises(Unauthorized, match="expired"):
        join("a", token)
    for never in (0, -1, float("nan"), float("inf")):
        with pytest.raises(ValueError, match="positive"):
            hub.invite(expires=never)


def test_a_reused_invitation_is_refused(hub, join):
    token = hub.invite()
    join("a", token)
    with pytest.raises(Unauthorized, match="has been used"):
        join("b", token)
    assert active(hub) == ["a", "hub"]


def test_of_devices_that_race_for_one_invitation_one_gets_in(hub, join):
    token = hub.invite()
    with ThreadPoolExecutor() as pool:
        errors = [each.exception() for each in [pool.submit(join, name, token) for name in "abcd"]]
    assert sorted(type(error).__name__ for error in errors) == ["NoneType", *["Unauthorized"] * 3]
    assert len(hub.status().members) == 2


def test_a_revoked_invitation_is_refused(hub, join):
    join("a")
    token = hub.invite()
    assert hub.revoke_invitations() == 1
    with pytest.raises(Unauthorized, match="revoked"):
        join("b", token)
    join("b")


def test_a_revoked_member_learns_so_and_can_read_and_write_nothing_more(hub, url, join):
    a = join("a")
    add(a, Artist(name="unsynced"))
    bearer, summary, changes = bearer_of(a), a.summary(), a.changes(hub.summary())
    hub.evict("a")
    answer = call(url, "POST", "v1/sync", bearer, content=summary).content
    assert messages.decode(answer)[1] is None

    add(hub, Artist(name="later"))
    join("b")
    assert call(url, "POST", "v1/sync", bearer, content=summary).content == answer
    call(url, "POST", "v1/sync", bearer, content=changes)
    for method, path in ROUTES[1:]:
        assert call(url, method, path, bearer).status_code in (401, 403)
    with pytest.raises(NotAMember, match="evicted"):
        a.sync(url)
    with pytest.raises(NotAMember):
        add(a, Artist(name="too late"))
    with pytest.raises(NotAMember):
        a.invite()
    assert column(hub, Artist.name) == ["later"]
    assert column(a, Artist.name) == ["unsynced"]


def test_rejoining_takes_a_new_invitation_and_keeps_the_work(hub, url, join):
    token = hub.invite()
    a = join("a", token)
    former = bearer_of(a)
    add(a, Artist(name="unsynced"))
    hub.evict("a")
    for stale in (None, token):
        with pytest.raises(Unauthorized):
            a.rejoin(url, token=stale)
    report = a.rejoin(url, token=hub.invite())
    assert (report.name, report.created, report.synced) == ("a", 1, True)
    assert column(hub, Artist.name) == ["unsynced"]
    assert call(url, "GET", "v1/wait", former).status_code == 403
    assert_agree(hub, a)


def test_members_that_evicted_each_other_are_told_of_the_split(hub, url, join):
    a = join("a")
    a.evict("hub")
    hub.evict("a")
    with pytest.raises(NotAMember, match="split"):
        a.sync(url)


def test_a_clone_is_refused_until_the_hub_hears_of_it(url, join, tmp_path):
    a = join("a")
    with a.clone(tmp_path / "b.db") as b:
        with pytest.raises(Unauthorized, match="cloned from with the hub first"):
            b.sync(url)
        a.sync(url)
        add(b, Artist(name="Joni"))
        assert b.sync(url).sent == 1


def test_another_group_is_refused(hub, url, tmp_path):
    with Replica.create(tmp_path / "stranger.db", Base) as stranger:
        with pytest.raises(NotAMember, match="another group"):
            stranger.sync(url)
        with pytest.raises(NotAMember, match="another group"):
            stranger.rejoin(url, token=hub.invite())
    assert active(hub) == ["hub"]


def test_secrets_stay_out_of_other_files_logs_status_and_addresses(hub, link, join, caplog):
    caplog.set_level(logging.DEBUG)
    used, unused = hub.invite(), hub.invite()
    a, b = join("a", used, link.address), join("b")
    a.sync(link.address)
    with pytest.raises(Unauthorized) as refused:
        join("c", used, link.address)
    replicas = (hub, a, b)
    secrets = {replica.name: bearer_of(replica).split(".")[2] for replica in replicas}
    secrets |= {token: token.removeprefix("rfo_") for token in (used, unused)}
    shown = [caplog.text, refused.value, link.requests, replicas, [r.status() for r in replicas]]
    images = {replica.name: image_of(replica) for replica in replicas}
    for owner, secret in secrets.items():
        assert secret not in repr(shown)
        holders = {
            name
            for name, image in images.items()
            if secret.encode() in image or bytes.fromhex(secret) in image
        }
        assert holders == {owner} - {used, unused}
    assert query(b, "SELECT key FROM _ro_local WHERE key LIKE 'invitation%'") == []


def image_of(replica):
    """Every page of a replica's file, free ones included."""
    with replica._database.read() as store:
        return store.db.serialize()
