"""F48: the usual variables work, or are named. Every proxy here is this test's own, on loopback."""

import os
import socket
import sys
import threading
import traceback
import urllib.request
from base64 import b64encode
from types import SimpleNamespace

import httpx
import pytest

from refobjects import PeerUnavailable, RefObjectsError
from refobjects.sync.http import environment, wire
from tests.helpers import add, column
from tests.music import Artist
from tests.sync.http.gateway import Reply
from tests.sync.http.network import served

PASSWORD = "hunter2"


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    """Sets the only proxy variables. Loopback is not spared, so that a hub can be behind one."""

    def set_only(**values):
        for name in list(os.environ):
            if name.lower().endswith("_proxy"):
                monkeypatch.delenv(name)
        for name, value in values.items():
            monkeypatch.setenv(name, value)

    set_only()
    monkeypatch.setattr(urllib.request, "getproxies", urllib.request.getproxies_environment)
    monkeypatch.setattr(environment, "wire", SimpleNamespace(is_loopback=lambda host: False))
    return set_only


def with_login(gateway, scheme="http://"):
    return gateway.address.replace("http://", f"{scheme}me:{PASSWORD}@")


def refusal(call, *arguments):
    with pytest.raises(PeerUnavailable) as caught:
        call(*arguments)
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def test_a_device_joins_and_syncs_through_a_proxy(hub, url, gateway, join, variables):
    variables(HTTP_PROXY=with_login(gateway), NO_PROXY="localhost,[::1],::1/128,*.local,<local>")
    a = join("a")
    login = f"Basic {b64encode(f'me:{PASSWORD}'.encode()).decode()}"
    assert {request.headers["proxy-authorization"] for request in gateway.requests} == {login}
    for values in (
        {"all_proxy": with_login(gateway, "")},
        {"http_proxy": f" {gateway.address}/ ", "ALL_PROXY": with_login(gateway, "gopher://")},
    ):
        variables(**values)
        gateway.requests.clear()
        a.sync(url)
        assert gateway.requests[0].path == f"{url}/v1/sync"


def test_a_proxy_that_does_not_apply_is_not_even_read(url, gateway, join, variables, monkeypatch):
    a, unusable = join("a"), with_login(gateway, "gopher://")
    for values in (
        {"NO_PROXY": "localhost,[::1],::1/128"},
        {"HTTPS_PROXY": unusable, "HTTP_PROXY": ""},
        {"ALL_PROXY": unusable, "no_proxy": "[::1], 127.0.0.0/8"},
    ):
        variables(**values)
        a.sync(url)
    variables(ALL_PROXY=gateway.address)
    monkeypatch.setattr(environment, "wire", wire)
    a.sync(url)
    assert gateway.requests == []


@pytest.mark.parametrize(
    ("item", "listed", "others"),
    [
        ("*", ["hub.test"], []),
        ("hub.test", ["hub.test", "HUB.test.", "a.hub.test:8443"], ["myhub.test", "hub.test.a"]),
        (".Hub.test", ["hub.test", "a.hub.test"], ["myhub.test"]),
        ("*.hub.test", ["a.hub.test"], ["myhub.test"]),
        ("hub.test:443", ["hub.test"], ["hub.test:8443"]),
        ("https://hub.test", ["hub.test"], []),
        ("http://hub.test", [], ["hub.test"]),
        ("xn--bcher-kva.test", ["bücher.test"], []),
        ("127.0.0.0/30", ["127.0.0.3"], ["127.0.0.4", "[::1]", "hub.test"]),
        ("::1", ["[::1]"], ["127.0.0.1"]),
        ("[::1]:8443", ["[::1]:8443"], ["[::1]"]),
        ("::1/128", ["[::1]"], ["hub.test"]),
        ("", [], ["hub.test", "hub.test."]),
        ("[:", [], ["hub.test"]),
    ],
)
def test_what_no_proxy_lists(item, listed, others):
    hosts = [*listed, *others]
    assert [h for h in hosts if environment._lists(item, httpx.URL(f"https://{h}"))] == listed


def test_a_value_that_cannot_be_used_is_named_and_not_repeated(
    hub, url, gateway, variables, monkeypatch
):
    monkeypatch.setitem(sys.modules, "socksio", None)
    good = with_login(gateway)
    for value in (
        with_login(gateway, "socks4://"),
        with_login(gateway, "socks5://"),
        good.replace(PASSWORD, f"{PASSWORD}/#"),
        good.replace("me:", "127.0.0.1:1/"),
        f"{good}99999",
        f"{good}\n/",
        "http://",
    ):
        variables(ALL_PROXY=value)
        assert "The proxy in ALL_PROXY" in refusal(hub.sync, url)
    assert gateway.requests == []


def test_a_proxy_that_refuses_or_is_away_is_named(hub, url, gateway, variables):
    gateway.rule = lambda request: Reply(407)
    variables(HTTP_PROXY=with_login(gateway), HTTPS_PROXY=with_login(gateway))
    assert "HTTP_PROXY asks for a login" in refusal(hub.sync, url)
    assert "HTTPS_PROXY (407" in refusal(hub.sync, url.replace("http", "https"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        variables(HTTP_PROXY=f"me:{PASSWORD}@127.0.0.1:{deaf.getsockname()[1]}")
        assert "reached through the proxy in HTTP_PROXY" in refusal(hub.sync, url)


@pytest.mark.parametrize("scheme", ["socks", "socks5h"])
def test_socks(hub, url, link, join, variables, scheme):
    pytest.importorskip("socksio")
    a = join("a")
    add(a, Artist(name="Joni"))

    def serve():
        with listener.accept()[0] as near:
            near.recv(3)
            near.sendall(b"HTTP/1.0 400 Bad Request\r\n\r\n")
        near = listener.accept()[0]
        near.recv(3)
        near.sendall(b"\5\0")
        near.recv(10)
        near.sendall(b"\5\0\0\1" + bytes(6))
        link._carry(near)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        variables(ALL_PROXY=f"{scheme}://127.0.0.1:{listener.getsockname()[1]}/")
        assert "through the proxy in ALL_PROXY" in refusal(a.sync, url)
        a.sync(url)
    assert link.requests
    assert column(hub, Artist.name) == ["Joni"]


def test_the_variables_of_tls_work_or_are_named(hub, tls, tmp_path, monkeypatch):
    ca, cert, key = tls
    with hub.clone(tmp_path / "a.db") as a, served(hub, cert_file=cert, key_file=key) as url:
        monkeypatch.setenv("SSL_CERT_FILE", str(ca))
        a.sync(url)
        for name in ("SSLKEYLOGFILE", "SSL_CERT_FILE", "SSL_CERT_DIR"):
            monkeypatch.setenv(name, str(tmp_path / "missing" / "file"))
            with pytest.raises(RefObjectsError, match=name):
                a.sync(url)
            monkeypatch.delenv(name)


def test_authorities_that_are_missing_do_not_give_way_to_the_public_ones(tmp_path, monkeypatch):
    hub = httpx.URL("https://127.0.0.1")
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    assert environment.trust(hub, None).get_ca_certs()
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "missing"))
    assert environment.trust(hub, None).get_ca_certs() == []
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "missing"))
    with pytest.raises(RefObjectsError, match="SSL_CERT_FILE is not a readable file"):
        environment.trust(hub, None)
