"""A blocking connection to NATS that fails over between the servers of an address.

The client runs in a thread of its own, so the caller's thread may be running another event loop,
and the server's pings are answered while a long entry is applied.

Beside its own errors, the client lets out whatever an odd answer or a connection that closes under
it leads to: `KeyError`, `ValueError`, `AssertionError` and more. So any exception is a failure.
"""

from __future__ import annotations

import asyncio
import re
import ssl
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from nats import errors
from nats.aio.client import Client
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

from refobjects.errors import PeerUnavailable, RefObjectsError, Unauthorized
from refobjects.sync.relay.items import Full
from refobjects.sync.relay.nats_address import NatsAddress

T = TypeVar("T")
Operation = Callable[..., Awaitable[T]]
"""Takes the client, the seconds that one request may take, and its own arguments."""

_EXPECTED = (errors.Error, OSError)
_FIRST_TIMEOUT = 2.0
_STAY = 0.3
"""Once the pauses between refusals have grown to this, each attempt goes to the next server."""
_PASSING = {10005, 10008, 10009, 10118}
"""JetStream's codes for: too few peers, no quorum yet, not the leader, stream offline."""
_NO_ROOM = {10002, 10023, 10028, 10047}
"""For an account or a server that has used up its storage."""
_NOT_STORED = 10077
_REFUSED_LOGIN = re.compile("authoriz|authentic(?!ation timeout)", re.IGNORECASE)
"""A server that tires of waiting for the login has not refused it."""


class TryAgain(errors.Error):
    """Raised by an operation that wants to be repeated."""


class Link:
    def __init__(self, address: NatsAddress) -> None:
        self._address = address
        self._hosts = list(address.hosts)
        self._client: Client | None = None
        self._denied = ""
        self._timeout = _FIRST_TIMEOUT
        self.max_payload = 0
        self.clustered = False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_forever, name="refobjects-nats", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        try:
            self._run(self._shut_down())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def call(self, operation: Operation[T], *arguments: object) -> T:
        """Repeats an operation until it succeeds, or the address's timeout has passed."""
        return self._run(self._persist(operation, arguments))

    def attempt(self, operation: Operation[T]) -> T | None:
        """Tries an operation once. None if it failed."""
        return self._run(self._once(operation))

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    async def _once(self, operation: Operation[T]) -> T | None:
        try:
            return await operation(await self._connected(), _FIRST_TIMEOUT)
        except RefObjectsError:
            raise
        except Exception:
            return None
        finally:
            self._denied = ""

    async def _persist(self, operation: Operation[T], arguments: tuple[object, ...]) -> T:
        deadline = time.monotonic() + self._address.timeout
        timeout, pause = min(self._timeout, self._address.timeout), 0.01
        while True:
            client = await self._connected()
            try:
                started = time.monotonic()
                result = await operation(client, timeout, *arguments)
                self._timeout = max(_FIRST_TIMEOUT, 3 * (time.monotonic() - started))
                return result
            except RefObjectsError:
                raise
            except Exception as error:
                if denied := self._denied:
                    self._denied = ""
                    raise Unauthorized(
                        f"NATS at {self._address} does not let this user do what sync needs "
                        f"({denied}). Grant it the stream's subjects and its JetStream API."
                    ) from None
                if not self._may_pass(error) or time.monotonic() > deadline:
                    raise self._unavailable(error) from None
                if isinstance(error, TimeoutError):
                    # Either the line is slow, or this server is cut off from the others.
                    timeout = min(2 * timeout, max(1, deadline - time.monotonic()))
                    await self._drop()
                elif pause > _STAY or not isinstance(error, _EXPECTED):
                    await self._drop()  # One that is cut off may also refuse, for ever.
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1)

    def _may_pass(self, error: Exception) -> bool:
        if isinstance(error, APIError) and error.err_code:
            return error.err_code in _PASSING
        if isinstance(
            error, errors.NoRespondersError | NoStreamResponseError | ServiceUnavailableError
        ):
            return self.clustered  # On a lone server there is no election to wait for.
        return True

    def _unavailable(self, error: Exception) -> PeerUnavailable:
        cause, code = _cause(error), getattr(error, "err_code", None)
        if code in _NO_ROOM or (code == _NOT_STORED and re.search("maximum|no space", cause)):
            return Full(cause)
        return PeerUnavailable(
            f"JetStream at {self._address} cannot be used just now ({cause}). Check that it is "
            "enabled, has free space and, in a cluster, enough servers for the stream's replicas; "
            "then sync again. Nothing is lost."
        )

    async def _connected(self) -> Client:
        if self._client and self._client.is_connected:
            return self._client
        await self._drop()
        causes = []
        for _ in range(len(self._hosts)):
            host = self._hosts.pop(0)
            self._hosts.append(host)
            try:
                self._client = await self._connect(host)
                return self._client
            except Exception as error:
                if _REFUSED_LOGIN.search(str(error)):
                    raise Unauthorized(
                        f"NATS at {host} refused the login. Check the user and password, the "
                        "token or the credentials file in the address."
                    ) from None
                causes.append(f"{host}: {_cause(error)}")
        raise PeerUnavailable(
            f"NATS cannot be reached ({'; '.join(causes)}). Check the address and the network, "
            "then sync again. Nothing is lost."
        )

    async def _connect(self, host: str) -> Client:
        client = Client()

        async def on_error(error: Exception) -> None:
            if "permissions violation" in str(error):
                self._denied = str(error).removeprefix("nats: ")
            elif client is not self._client and isinstance(error, OSError | TimeoutError):
                raise error  # Otherwise the library sleeps, and tries the same server again.

        try:
            await client.connect(
                f"{self._address.scheme}://{host}",
                name="refobjects",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                connect_timeout=min(5, self._address.timeout),  # type: ignore[arg-type]
                error_cb=on_error,
                **self._address.options,
            )
        except BaseException:
            with suppress(Exception):
                await client.close()
            raise
        self.max_payload = client.max_payload
        self.clustered = "cluster" in client._server_info  # The library has no public way to ask.
        return client

    async def _drop(self) -> None:
        client, self._client = self._client, None
        if client:
            with suppress(Exception):
                await asyncio.wait_for(client.close(), _FIRST_TIMEOUT)

    async def _shut_down(self) -> None:
        await self._drop()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted, {error.verify_message}; name its CA with ca="
    if not isinstance(error, _EXPECTED):
        return f"an answer that makes no sense, {type(error).__name__}"
    return getattr(error, "description", None) or str(error) or "no answer"
