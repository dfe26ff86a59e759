"""A NATS address.

    nats://[USER:PASSWORD@ | TOKEN@]HOST[:PORT][,HOST[:PORT]...][/STREAM][?OPTION=VALUE&...]

No error quotes any part of an address that could not be read: a secret may be anywhere in it.
"""

from __future__ import annotations

import math
import os
import re
import ssl
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from refobjects.errors import RefObjectsError, Unauthorized

_ADDRESS = re.compile(
    r"(?P<scheme>nats|tls)://(?:(?P<login>[^/?#]*)@)?(?P<hosts>[^/?#@]+)"
    r"(?:/(?P<stream>[\w-]{0,64}))?(?:\?(?P<options>[^#]*))?",
    re.ASCII | re.IGNORECASE,
)
_HOST = re.compile(r"([\w.-]+|\[[0-9a-fA-F:.]+\])(?::(\d{1,5}))?", re.ASCII)
_FILES = ("creds", "nkey", "ca", "cert", "key")
_KEY_FILES = {
    "creds": ("user_credentials", rb"BEGIN NATS USER JWT.*USER NKEY SEED-*\nSU[A-Z2-7]{56}\n"),
    "nkey": ("nkeys_seed", rb"\A\s*SU[A-Z2-7]{56}\s*\Z"),
}
_OPTIONS = (*_FILES, "replicas", "timeout")


@dataclass(frozen=True)
class NatsAddress:
    scheme: str
    hosts: list[str]
    stream: str
    replicas: int | None
    timeout: float
    """The seconds to wait for a stream that does not answer, as during an election."""
    options: dict[str, Any] = field(repr=False)
    """What the client needs to log in."""

    def __str__(self) -> str:
        return f"{self.scheme}://{','.join(self.hosts)}/{self.stream}"

    @classmethod
    def parse(cls, address: str, ca_file: Path | None = None) -> NatsAddress:
        match = _ADDRESS.fullmatch(address)
        if not match:
            raise _unreadable("it does not have that form")
        pairs = (pair.partition("=") for pair in (match["options"] or "").split("&") if pair)
        given = {name: unquote(value) for name, _, value in pairs}
        if given.keys() - _OPTIONS:
            raise _unreadable(f"its options can only be {', '.join(_OPTIONS)}")
        if ca_file:
            given.setdefault("ca", str(ca_file))
        for name in given.keys() & _FILES:
            given[name] = os.path.expanduser(given[name])
            if not (os.path.isfile(given[name]) and os.access(given[name], os.R_OK)):
                raise _unreadable(f"{name}= names no readable file")
        try:
            replicas = int(given["replicas"]) if "replicas" in given else None
            timeout = float(given.get("timeout", 30))
        except ValueError:
            raise _unreadable("replicas= and timeout= take numbers") from None
        if replicas not in (None, 1, 2, 3, 4, 5) or not 0 < timeout < math.inf:
            raise _unreadable("replicas= is 1 to 5, and timeout= is above 0")
        scheme, options = match["scheme"].lower(), _login(match["login"], given)
        if scheme == "tls" or given.keys() & {"ca", "cert", "key"}:
            scheme, options["tls"] = "tls", _tls(given)
        hosts = [_host(host) for host in match["hosts"].split(",")]
        return cls(scheme, hosts, match["stream"] or "refobjects", replicas, timeout, options)


def _unreadable(cause: str) -> RefObjectsError:
    return RefObjectsError(
        "A NATS address is nats://USER:PASSWORD@HOST:PORT,HOST:PORT/STREAM?OPTION=VALUE, with all "
        f"but one host optional and a password percent-encoded. This one cannot be used: {cause}."
    )


def _host(text: str) -> str:
    match = _HOST.fullmatch(text)
    if not match or not 0 < int(match[2] or 4222) < 1 << 16:
        raise _unreadable("a host or a port is not valid")
    return f"{match[1]}:{match[2] or 4222}"


def _login(login: str | None, given: dict[str, str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if login:
        user, colon, password = map(unquote, login.partition(":"))
        options = {"user": user, "password": password} if colon else {"token": user}
    for name, (option, shape) in _KEY_FILES.items():
        if name in given:
            if not find_spec("nkeys"):
                raise _unreadable(f"{name}= needs the package nkeys, which is not installed")
            # The client hangs or fails obscurely on a file of another shape.
            if not re.search(shape, Path(given[name]).read_bytes(), re.DOTALL):
                raise Unauthorized(
                    f"The file given as {name}= cannot be read as a NATS user's. Give creds= a "
                    ".creds file, and nkey= a file that holds just a seed."
                )
            options[option] = given[name]
    return options


def _tls(given: dict[str, str]) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=given.get("ca"))
        if "cert" in given:
            context.load_cert_chain(given["cert"], given.get("key"))
    except OSError:
        raise _unreadable("ca=, cert= and key= take PEM files, and one is not") from None
    return context
