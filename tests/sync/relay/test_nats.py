import base64
import json
import random
import socket
import threading
import traceback

import nkeys
import pytest
import trustme
from nats.aio.client import Client

from refobjects import PeerUnavailable, RefObjectsError, Unauthorized
from refobjects.sync.relay import nats
from tests.helpers import add, column
from tests.music import Album, Artist, Cover
from tests.sync.routes import take_turns
from tests.sync.servers import NatsServer

SECRET = "s3cr3t"


@pytest.fixture
def pair(group):
    laptop, phone = group("laptop", "phone")
    add(laptop, Artist(name="Joni"))
    return laptop, phone


def assert_carries(address, pair):
    take_turns(address, *pair, rounds=1)
    assert column(pair[1], Artist.name) == ["Joni"]


def assert_refused(replica, address, error, match):
    with pytest.raises(error, match=match) as caught:
        replica.sync(address)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    assert not any(thread.name == "refobjects-nats" for thread in threading.enumerate())


def test_news_comes_through_a_durable_consumer_that_resumes(nats_server, pair):
    server, (laptop, phone) = nats_server(), pair
    address = f"nats://{server.host}/music"
    assert_carries(address, pair)
    add(laptop, Artist(name="Nina"))
    laptop.sync(address)
    before = {c.name: c for c in server.ask(lambda js: js.consumers_info("music"))}
    assert phone.sync(address).received == 1
    after = server.ask(lambda js: js.consumers_info("music"))
    [moved] = [c for c in after if c.delivered != before[c.name].delivered]
    assert moved.config.durable_name and moved.created == before[moved.name].created
    # The new parcel and the laptop's new summary. The phone's old summary is still there too.
    assert moved.delivered.consumer_seq - before[moved.name].delivered.consumer_seq == 3


def test_items_that_the_consumer_has_passed_are_still_fetched(nats_server, group):
    server, (laptop, phone) = nats_server(), group("laptop", "phone")
    address = f"nats://{server.host}"
    for name in ("Joni", "Nina"):
        add(laptop, Artist(name=name))
        laptop.sync(address)
    with pytest.raises(ZeroDivisionError):
        phone.sync(address, lambda step: 1 / 0)
    assert phone.sync(address).received == 1


def test_a_deleted_or_purged_stream_is_refilled(nats_server, pair):
    server, (laptop, phone) = nats_server(), pair
    with nats.connect(f"nats://{server.host}") as kept_open:
        kept_open.sync(laptop._database)
        for wipe in ("delete_stream", "purge_stream"):
            for _ in range(2):
                assert kept_open.sync(laptop._database).bytes_sent == 0
            server.ask(lambda js, wipe=wipe: getattr(js, wipe)("refobjects"))
            assert kept_open.sync(laptop._database).sent == 1
        server.kill()
        server.start()
        assert kept_open.sync(phone._database).received == 1


def test_items_are_cut_to_fit_a_small_payload_limit(nats_server, pair):
    server, (laptop, phone) = nats_server("max_payload: 16384"), pair
    address, png = f"nats://{server.host}", random.Random(1).randbytes(300_000)
    add(laptop, Album(title="Blue", artist=Artist(name="Nina"), cover=Cover(png=png)))
    laptop.sync(address)
    # With one of its messages lost, the item no longer counts.
    server.ask(lambda js: js.delete_msg("refobjects", 3))
    assert phone.sync(address).received == 0
    take_turns(address, laptop, phone)
    assert column(phone, Cover.png) == [png]
    assert server.ask(lambda js: js.stream_info("refobjects")).state.messages == 2


def test_other_messages_in_the_stream_do_no_harm(nats_server, pair):
    server = nats_server()
    pair[0].sync(f"nats://{server.host}")
    info = server.ask(lambda js: js.stream_info("refobjects", ">"))
    prefix = ".".join(min(info.state.subjects).split(".")[:3])
    for rest in (
        "s.junk",
        "s.junk.0.1",
        "s.r-1-4-0-0.a.b",
        "s.r-1-4-0-0.0.1",
        "s.x-1-0.0.99999999",
    ):
        server.ask(lambda js, rest=rest: js.publish(f"{prefix}.{rest}", b"junk"))
    assert_carries(f"nats://{server.host}", pair)


def test_a_stream_made_by_an_operator_is_used_if_it_fits(nats_server, pair):
    server = nats_server()
    server.ask(lambda js: js.add_stream(name="ours", subjects=["ours.>"], max_msg_size=200))
    assert_carries(f"nats://{server.host}/ours", pair)
    server.ask(lambda js: js.add_stream(name="orders", subjects=["shop.>"]))
    assert_refused(pair[0], f"nats://{server.host}/orders", RefObjectsError, "something else")


def test_a_full_stream_is_unavailable(nats_server, pair):
    server = nats_server()
    server.ask(lambda js: js.add_stream(name="s", subjects=["s.>"], max_bytes=100, discard="new"))
    assert_refused(pair[0], f"nats://{server.host}/s", PeerUnavailable, "maximum bytes")


def test_f46_an_empty_batch_is_made_up_for(nats_server, pair, monkeypatch):
    """The server answers with a bare status, as it does when the consumer's leader changes."""
    publish, batches = Client.publish, []

    async def pull_from_nobody(client, subject, *arguments, **options):
        if ".MSG.NEXT." in subject:
            batches.append(subject := f"{subject}-gone")
        await publish(client, subject, *arguments, **options)

    monkeypatch.setattr(Client, "publish", pull_from_nobody)
    assert_carries(f"nats://{nats_server().host}", pair)
    assert batches


@pytest.mark.parametrize(
    "answer", [b"", b"[]", b"{}", b'{"error": {"code": 503, "unheard_of": 1}}'], ids=repr
)
def test_f46_an_odd_answer_to_any_request_is_no_raw_error(nats_server, pair, monkeypatch, answer):
    address, request, spoilt = f"nats://{nats_server().host}", Client.request, set()

    async def spoil_the_first_of_each_kind(client, subject, *arguments, **options):
        reply = await request(client, subject, *arguments, **options)
        kind = tuple(subject.split(".")[:4]) if subject.startswith("$") else "publish"
        if kind not in spoilt:
            spoilt.add(kind)
            reply.data, reply.headers = answer, None
        return reply

    monkeypatch.setattr(Client, "request", spoil_the_first_of_each_kind)
    assert_carries(address, pair)
    assert pair[0].sync(address).sent == 0
    assert {kind[3] for kind in spoilt} >= {"INFO", "CREATE", "GET", "PURGE"}


def test_f46_a_server_whose_stream_has_no_leader_is_not_believed(nats_server, pair, monkeypatch):
    address, request = f"nats://{nats_server().host}?timeout=0.2", Client.request

    async def leaderless(client, subject, *arguments, **options):
        reply = await request(client, subject, *arguments, **options)
        reply.data = json.dumps(json.loads(reply.data) | {"cluster": {"name": "c"}}).encode()
        return reply

    pair[0].sync(address.partition("?")[0])
    monkeypatch.setattr(Client, "request", leaderless)
    assert_refused(pair[0], address, PeerUnavailable, "cannot be")


def test_f46_a_server_that_is_cut_off_from_its_cluster_is_passed_over(nats_server, pair, tmp_path):
    """It answers at once, but only to say that nobody serves the stream."""
    with NatsServer(tmp_path / "cut off", 'cluster { listen: "127.0.0.1:-1" }', False) as cut_off:
        pair[0].sync(f"nats://{cut_off.host},{(server := nats_server()).host}?timeout=10")
    assert pair[1].sync(f"nats://{server.host}").received == 1


@pytest.mark.parametrize(
    "greeting",
    [
        b"HTTP/1.1 200 INFO\r\n",
        b"INFO []\r\n",
        b"INFO {}\r\n-ERR 'Authentication Timeout'\r\n",
    ],
)
def test_an_odd_greeting_or_a_slow_login_is_unavailable(pair, greeting):
    with socket.create_server(("127.0.0.1", 0)) as server:

        def greet():
            with server.accept()[0] as connection:
                connection.sendall(greeting)
                while connection.recv(4096):
                    pass

        (thread := threading.Thread(target=greet, daemon=True)).start()
        address = f"nats://127.0.0.1:{server.getsockname()[1]}"
        assert_refused(pair[0], address, PeerUnavailable, "cannot be reached")
        thread.join()


def test_a_server_without_jetstream_is_named_as_such(nats_server, pair):
    server = nats_server(jetstream=False)
    assert_refused(pair[0], f"nats://{server.host}", PeerUnavailable, "JetStream .* enabled")


def test_a_server_that_is_down_or_silent_is_passed_over(nats_server, pair):
    with socket.socket() as down, socket.create_server(("127.0.0.1", 0)) as silent:
        down.bind(("127.0.0.1", 0))
        hosts = [f"127.0.0.1:{each.getsockname()[1]}" for each in (down, silent)]
        address = f"nats://ann:{SECRET}@{','.join(hosts)}?timeout=0.2"
        assert_refused(pair[0], address, PeerUnavailable, "cannot be reached")
        assert_carries(f"nats://{hosts[0]},{nats_server().host}", pair)


@pytest.mark.parametrize(
    ("rule", "login"),
    [
        (f'user: ann, password: "{SECRET}/@:"', f"ann:{SECRET}%2F%40%3A"),
        (f'token: "{SECRET}"', SECRET),
    ],
)
def test_a_password_or_a_token_is_needed_and_never_shown(nats_server, pair, caplog, rule, login):
    server = nats_server(f"authorization {{ {rule} }}")
    caplog.set_level("DEBUG")
    for wrong in ("", f"{login}x@"):
        assert_refused(pair[0], f"nats://{wrong}{server.host}", Unauthorized, "refused the login")
    assert_carries(f"nats://{login}@{server.host}", pair)
    assert SECRET not in caplog.text
    for file in pair[1].path.parent.glob("*.db*"):
        assert SECRET.encode() not in file.read_bytes()


def key_pair(prefix, number):
    return nkeys.from_seed(nkeys.encode_seed(bytes([number]) * 32, prefix))


def test_an_nkey_logs_in(nats_server, pair, tmp_path):
    right, wrong = (key_pair(nkeys.PREFIX_BYTE_USER, number) for number in (1, 2))
    server = nats_server(f"authorization {{ users: [{{nkey: {right.public_key.decode()}}}] }}")
    address = f"nats://{server.host}?nkey={tmp_path}/user.nk"
    (tmp_path / "user.nk").write_bytes(wrong.seed)
    assert_refused(pair[0], address, Unauthorized, "refused the login")
    (tmp_path / "user.nk").write_text(SECRET)
    assert_refused(pair[0], address, Unauthorized, "cannot be read")
    (tmp_path / "user.nk").write_bytes(right.seed + b"\n")
    assert_carries(address, pair)


def jwt(issuer, subject, claims):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    keys = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode()}
    parts = [{"typ": "JWT", "alg": "ed25519-nkey"}, {**keys, "nats": {**claims, "version": 2}}]
    signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encoded(issuer.sign(signed))).decode()


def test_a_credentials_file_logs_in(nats_server, pair, tmp_path):
    operator, user = key_pair(nkeys.PREFIX_BYTE_OPERATOR, 1), key_pair(nkeys.PREFIX_BYTE_USER, 2)
    system, account = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT, number) for number in (3, 4))
    free = dict.fromkeys(["subs", "data", "payload"], -1)
    storage = dict.fromkeys(["conn", "disk_storage", "streams", "consumer"], -1)
    accounts = {
        key.public_key.decode(): jwt(operator, key, {"type": "account", "limits": limits})
        for key, limits in ((system, free), (account, free | storage))
    }
    server = nats_server(
        f"operator: {jwt(operator, operator, {'type': 'operator'})}\n"
        f"system_account: {system.public_key.decode()}\n"
        f"resolver: MEMORY\nresolver_preload: {json.dumps(accounts)}"
    )
    address = f"nats://{server.host}?creds={tmp_path}/user.creds"
    (tmp_path / "user.creds").write_text(SECRET)
    assert_refused(pair[0], address, Unauthorized, "cannot be read")
    blocks = {
        "NATS USER JWT": jwt(account, user, {"type": "user", **free}),
        "USER NKEY SEED": user.seed.decode(),
    }
    (tmp_path / "user.creds").write_text(
        "".join(f"-----BEGIN {k}-----\n{v}\n------END {k}------\n\n" for k, v in blocks.items())
    )
    assert_carries(address, pair)


def test_the_documented_permissions_are_enough_and_fewer_are_reported(nats_server, pair):
    needed = [
        "refobjects.>",
        "$JS.API.STREAM.*.refobjects",
        "$JS.API.STREAM.MSG.GET.refobjects",
        "$JS.API.DIRECT.GET.refobjects.>",
        "$JS.API.CONSUMER.*.refobjects.>",
        "$JS.API.CONSUMER.MSG.NEXT.refobjects.>",
        "$JS.ACK.refobjects.>",
    ]
    users = [
        {"user": name, "password": SECRET, "permissions": {"publish": may, "subscribe": "_INBOX.>"}}
        for name, may in (("ann", needed), ("bob", needed[1:]))
    ]
    server = nats_server(f"authorization {{ users: {json.dumps(users)} }}")
    assert_carries(f"nats://ann:{SECRET}@{server.host}", pair)
    assert "Violation" not in (server.directory / "nats.log").read_text()
    assert_refused(pair[0], f"nats://bob:{SECRET}@{server.host}", Unauthorized, "violation")


def test_tls_verifies_the_server_and_can_present_a_certificate(nats_server, pair, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    pem = tmp_path / "own.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    files = f'cert_file: "{pem}", key_file: "{pem}", ca_file: "{ca}"'
    server = nats_server(f"tls {{ {files}, verify: true, timeout: 30 }}")
    assert_refused(pair[0], f"tls://{server.host}", PeerUnavailable, "not trusted")
    assert_refused(pair[0], f"tls://{server.host}?ca={ca}", PeerUnavailable, "cannot be reached")
    pair[0].sync(f"tls://{server.host}?cert={pem}", ca_file=ca)
    assert_carries(f"nats://{server.host}?ca={ca}&cert={pem}", pair)


def test_tls_never_falls_back_to_clear_text(nats_server, pair):
    assert_refused(pair[0], f"tls://{nats_server().host}", PeerUnavailable, "cannot be reached")


@pytest.mark.parametrize(
    "address",
    [
        "nats://",
        f"nats://ann:{SECRET}",
        f"nats://ann:{SECRET}/x@127.0.0.1",
        f"nats://ann:{SECRET}@127.0.0.1:99999",
        f"nats://ann:{SECRET}@127.0.0.1/a.b",
        f"nats://127.0.0.1?password={SECRET}",
        f"nats://127.0.0.1?creds={SECRET}",
        f"nats://127.0.0.1?replicas={SECRET}",
        "nats://127.0.0.1?timeout=nan",
    ],
)
def test_a_malformed_address_is_refused_without_being_quoted(address):
    with pytest.raises(RefObjectsError, match="A NATS address is") as caught, nats.connect(address):
        pass
    assert SECRET not in "".join(traceback.format_exception(caught.value))
