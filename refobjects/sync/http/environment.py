"""What a device's environment says about reaching a hub: which proxy, and which authorities.

- The variable of the address's scheme counts, or else `ALL_PROXY`. Lower case wins over upper.
- Loopback and what `NO_PROXY` lists are reached directly. An item that cannot be read is ignored.
- With no variable set, the settings of Windows or macOS count.
- An error names the variable, and never repeats a proxy's address, which may hold a password.
"""

from __future__ import annotations

import os
import re
import ssl
import urllib.request
from contextlib import suppress
from importlib.util import find_spec
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import NamedTuple

import httpx

from refobjects.errors import PeerUnavailable, RefObjectsError
from refobjects.sync.http import wire

_PORTS = {"http": 80, "https": 443}
_PROXY_SCHEMES = ("http", "https", "socks5")
_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})")


class Proxy(NamedTuple):
    url: httpx.URL
    source: str
    """The variable that names it."""


def parse(address: str) -> httpx.URL | None:
    """An address that can be connected to, and has no query or fragment."""
    try:
        url = httpx.URL(address)
        url.raw_host.decode().encode("idna")  # As the resolver will.
        if url.host and not url.query and not url.fragment and 0 <= (url.port or 0) <= 65535:
            return url
    except (httpx.InvalidURL, UnicodeError):
        pass
    return None


def proxy_for(hub: httpx.URL) -> Proxy | None:
    if wire.is_loopback(hub.host):
        return None
    settings = urllib.request.getproxies()
    key = hub.scheme if hub.scheme in settings else "all"
    value = settings.get(key, "").strip()
    if not value or any(_lists(item, hub) for item in re.split(r"[,\s]+", settings.get("no", ""))):
        return None
    names = (name for name in os.environ if name.lower() == f"{key}_proxy")
    source = next((name for name in names if os.environ[name] == settings[key]), None)
    if source is None and urllib.request.proxy_bypass(hub.host):
        return None
    return _proxy(value, source or "the system's proxy setting")


def _lists(item: str, hub: httpx.URL) -> bool:
    """Whether an item of `NO_PROXY` covers a hub: all, a domain, an address or a network."""
    scheme, _, item = item.lower().rpartition("://")
    if scheme not in ("", "all", hub.scheme):
        return False
    if match := _WITH_PORT.fullmatch(item):
        item = match[1]
        if int(match[2]) != (hub.port or _PORTS[hub.scheme]):
            return False
    with suppress(ValueError):
        return ip_address(hub.host) in ip_network(re.sub(r"[][]", "", item), strict=False)
    domain = item.lstrip("*").strip(".")
    hosts = (f".{host.rstrip('.')}" for host in (hub.host, hub.raw_host.decode()))
    return item == "*" or any(host.endswith(f".{domain}") for host in hosts)


def _proxy(value: str, source: str) -> Proxy:
    address = value if "://" in value else f"http://{value}"
    # Desktops write socks, and curl socks5h. With httpx the proxy always resolves the name.
    url = parse(re.sub(r"(?i)^socks(5h)?://", "socks5://", address))
    remedy = "Correct it, or list the hub in NO_PROXY"
    if url is None or url.scheme not in _PROXY_SCHEMES or "@" in url.path:
        raise PeerUnavailable(
            f"The proxy in {source} cannot be used. Its address is http://, https:// or socks5://, "
            f"perhaps a percent-encoded user:password@, a host, and a port. {remedy}."
        )
    if url.scheme.startswith("socks") and find_spec("socksio") is None:
        raise PeerUnavailable(
            f"The proxy in {source} speaks SOCKS, which needs the package socksio. Install that, "
            "or list the hub in NO_PROXY."
        )
    return Proxy(url, source)


def authorities_variable() -> str | None:
    """The variable whose authorities are trusted in place of the public ones."""
    return next((name for name in ("SSL_CERT_FILE", "SSL_CERT_DIR") if os.environ.get(name)), None)


def trust(hub: httpx.URL, ca_file: Path | None) -> ssl.SSLContext:
    if hub.scheme == "http":
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Unused; spares loading the authorities.
    try:
        # Before 0.28, httpx trusts the public authorities if a variable names a missing path.
        if file := ca_file or os.environ.get("SSL_CERT_FILE"):
            return ssl.create_default_context(cafile=file)
        if folder := os.environ.get("SSL_CERT_DIR"):
            return ssl.create_default_context(capath=folder)
        return httpx.create_ssl_context()
    except OSError as error:
        if error.filename and error.filename == os.environ.get("SSLKEYLOGFILE"):
            raise RefObjectsError(
                f"The file in SSLKEYLOGFILE cannot be written: {error}. Correct it, or unset it."
            ) from None
        raise RefObjectsError(
            f"{ca_file or authorities_variable() or 'The list of public authorities'} is not a "
            f"readable file of PEM certificates: {error}."
        ) from None
