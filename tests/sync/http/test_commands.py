import json
import os
import signal
import socket
import ssl
import subprocess

import pytest
from click.testing import CliRunner

from refobjects import PeerUnavailable, RefObjectsError, Replica
from refobjects.cli import main
from refobjects.sync.http.server import Server
from tests.helpers import add, column
from tests.music import Artist, Base
from tests.sync.http.network import (
    PATIENCE,
    active,
    address_of,
    bearer_of,
    call,
    command,
    served,
    until,
)


def run(*arguments, code=0, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == code, result.output
    return result.output


def test_a_device_comes_and_goes_by_commands(hub, url, tmp_path):
    path = tmp_path / "a.db"
    token = run("invite", hub.path, "--expires", "5m").strip()
    assert "'phone'" in run("join", path, url, "--name", "phone", env={"REFOBJECTS_TOKEN": token})
    with Replica.open(path, Base) as phone:
        add(phone, Artist(name="Joni"))
        assert run("sync", path, url) == "Sent 1 entry, received 0.\n"
        add(hub, Artist(name="Nina"))
        assert json.loads(run("sync", path, hub.path, "--json"))["received"] == 1

        add(phone, Artist(name="Odetta"))
        hub.evict("phone")
        assert "evicted" in run("sync", path, url, code=1)
        assert "REFOBJECTS_TOKEN" in run("rejoin", path, url, code=2)
        token = json.loads(run("invite", hub.path, "--json"))["token"]
        assert "1 new object" in run("rejoin", path, url, "--token", "-", input=f"{token}\n")

        add(phone, Artist(name="Patti"))
        assert "has left" in run("leave", path, url)
    assert column(hub, Artist.name) == ["Joni", "Nina", "Odetta", "Patti"]
    assert active(hub) == ["hub"]


def test_join_prints_json(hub, url, tmp_path):
    add(hub, Artist(name="Joni"))
    path = tmp_path / "phone.db"
    printed = run("join", path, url, "--token", hub.invite(), "--json")
    assert json.loads(printed) == {"name": "phone", "path": str(path), "objects": 1}


def test_mistakes_get_one_clear_line(hub, url, tmp_path):
    path, token = tmp_path / "a.db", hub.invite()
    assert "15m" in run("invite", hub.path, "--expires", "soon", code=2)
    assert "comes first" in run("join", url, path, "--token", token, code=2)
    assert "needs --watch" in run("sync", hub.path, url, "--interval", "1", code=2)
    assert "no replica" in run("sync", hub.path, path, code=1)
    assert "no replica" in run("serve", path, code=1)
    assert "only member" in run("leave", hub.path, code=1)
    assert run("invite", hub.path, "--revoke") == "Revoked 1 open invitation.\n"
    refusal = run("join", path, url, "--token", token, code=1)
    assert "revoked" in refusal
    assert token not in refusal


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_plain_http_beyond_loopback_needs_a_flag(hub, host, tls, monkeypatch):
    reached = []
    monkeypatch.setattr(Server, "serve_until_stopped", lambda server, _: reached.append(server))
    monkeypatch.setattr("logging.basicConfig", lambda **options: None)
    assert "--allow-plain-http" in run("serve", hub.path, "--host", host, code=1)
    assert reached == []
    run("serve", hub.path, "--host", host, "--allow-plain-http")
    run("serve", hub.path, "--host", host, "--cert-file", tls[1], "--key-file", tls[2])
    assert [server.config.is_ssl for server in reached] == [False, True]


def test_a_hub_offers_the_ciphers_that_python_chooses(hub, tls):
    offered = Server(hub._database, "127.0.0.1", 0, tls[1], tls[2]).config.ssl.get_ciphers()
    assert offered == ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).get_ciphers()


def test_a_port_that_is_taken_is_named(hub):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RefObjectsError, match=f"port {port}"):
            Server(hub._database, "127.0.0.1", port).serve_until_stopped(print)


def test_tls_is_verified_against_the_given_authority(hub, tls, tmp_path):
    ca, cert, key = tls
    path, token = tmp_path / "a.db", hub.invite()
    with served(hub, cert_file=cert, key_file=key) as url:
        assert url.startswith("https://")
        with pytest.raises(PeerUnavailable, match="CA file"):
            Replica.join(url, path, token=token)
        assert list(tmp_path.glob("a.*")) == []
        run("join", path, url, "--token", token, "--ca-file", ca)
        with Replica.open(path, Base) as a:
            with pytest.raises(PeerUnavailable, match="CERTIFICATE_VERIFY_FAILED"):
                a.sync(url.replace("127.0.0.1", "localhost"), ca_file=ca)
            with pytest.raises(RefObjectsError, match="PEM"):
                a.sync(url, ca_file=key)
            with pytest.raises(RefObjectsError, match="https://"):
                a.sync(url.replace("https", "http"), ca_file=ca)
            with a.sync_in_background(url, ca_file=ca, interval=3600) as background:
                assert background.wait(PATIENCE)
                add(hub, Artist(name="Joni"))
                until(lambda: column(a, Artist.name))
    assert "not a PEM certificate" in run(
        "serve", hub.path, "--cert-file", ca, "--key-file", key, code=1
    )


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_serve_listens_on_loopback_and_shuts_down_cleanly_under_a_waiting_device(tmp_path):
    path = tmp_path / "hub.db"
    with Replica.create(path, Base) as hub, hub.clone(tmp_path / "a.db") as a:
        bearer, token = bearer_of(a), hub.invite()
    with command("serve", path, "--port", 0, stderr=subprocess.PIPE) as server:
        url = address_of(server)
        assert url.startswith("http://127.0.0.1:")
        Replica.join(url, tmp_path / "b.db", token=token).close()
        with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as waiting:
            head = f"GET /v1/wait HTTP/1.1\r\nHost: hub\r\nAuthorization: Bearer {bearer}\r\n\r\n"
            waiting.sendall(head.encode())
            assert call(url, "GET", "health").json() == {"status": "ok"}
            server.send_signal(signal.SIGTERM)
            assert waiting.recv(12) == b"HTTP/1.1 503"
        output = "".join(server.communicate(timeout=PATIENCE))
    assert server.returncode == 0
    assert "Admitted 'b'" in output
    assert not any(text in output for text in ("Traceback", "ERROR", token, bearer))
    assert not (tmp_path / "hub.db-wal").exists()


def test_watch_follows_both_sides_through_an_outage_and_ends_at_an_eviction(hub, url, link, join):
    a = join("a")
    arguments = ("sync", a.path, link.address, "--watch", "--json", "--interval", 3600)
    with command(*arguments, stderr=subprocess.PIPE) as watch:

        def expect(**values):
            assert any(values.items() <= json.loads(line).items() for line in watch.stdout)

        expect(phase="synced")
        add(a, Artist(name="Joni"))
        expect(sent=1)
        add(hub, Artist(name="Nina"))
        expect(received=1)
        link.target = None
        link.cut()
        add(a, Artist(name="Odetta"))
        expect(phase="offline")
        link.target = url
        expect(sent=1)
        hub.evict("a")
        assert "evicted" in watch.communicate(timeout=PATIENCE)[1]
    assert watch.returncode == 1
    assert column(hub, Artist.name) == ["Joni", "Nina", "Odetta"]
