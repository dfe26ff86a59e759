"""The hub: an ASGI app that serves one replica. `wire` lists its routes."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO, TypeVar

import anyio
import msgspec
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from refobjects.engine import outbox
from refobjects.engine.database import Database
from refobjects.engine.subscriptions import POLL_SECONDS
from refobjects.errors import (
    BadMessage,
    PeerUnavailable,
    RefObjectsError,
    StorageError,
    Unauthorized,
)
from refobjects.inspection import digest
from refobjects.membership import admissions
from refobjects.protocol.entries import UNREADABLE
from refobjects.sync.http import access, wire
from refobjects.sync.http.downloads import Packed, Shelf
from refobjects.sync.http.wire import Mark

logger = logging.getLogger("refobjects")

TIDY_SECONDS = 60.0
STALL_SECONDS = 60.0
"""How long a request's body may stand still."""
_STEPS_AT_ONCE = 4
"""Bounds the memory that messages take, however many devices call."""

T = TypeVar("T")
Handler = Callable[[Request], Awaitable[Response]]


class Hub:
    """`hold` is the longest that a request waits for news, in seconds."""

    def __init__(self, database: Database, hold: float) -> None:
        if not 0 < hold <= wire.LONGEST_HOLD:
            raise ValueError(f"hold is over 0 and at most {wire.LONGEST_HOLD} seconds, not {hold}.")
        self.closing = False
        """Set by a server that is shutting down, to let the waiting requests go."""
        self._database = database
        self._hold = hold
        self._shelf = Shelf(database)
        self._steps = anyio.CapacityLimiter(_STEPS_AT_ONCE)
        self._packing = anyio.CapacityLimiter(1)
        self._lookups = anyio.CapacityLimiter(8)
        self._polling = anyio.Lock()
        self._stirred: anyio.Event | None = None
        self._latest = (-1, Mark(0, 0, 0))
        """A commit, and the mark as of it."""
        self._tidy_at = 0.0
        routes = [
            ("GET", "/health", self._health),
            ("POST", "/v1/sync", self._sync),
            ("GET", "/v1/wait", self._wait),
            ("POST", "/v1/fit", self._fit),
            ("POST", "/v1/join", self._join),
            ("GET", "/v1/snapshot", self._snapshot),
            ("POST", "/v1/confirm", self._confirm),
            ("POST", "/v1/digest", self._digest),
        ]
        self._app = Starlette(
            routes=[Route(path, partial(_answer, h), methods=[verb]) for verb, path, h in routes],
            lifespan=self._lifespan,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    async def _look(self, function: Callable[[], T]) -> T:
        """Runs a quick read, which must not queue behind the steps."""
        return await anyio.to_thread.run_sync(function, limiter=self._lookups)

    async def _step(self, function: Callable[[], T]) -> T:
        return await anyio.to_thread.run_sync(function, limiter=self._steps)

    async def _member(self, request: Request, active: bool = True) -> int:
        bearer = _bearer(request)
        return await self._look(lambda: access.identify(self._database, bearer, active=active))

    async def _health(self, request: Request) -> Response:
        def serving() -> bool:
            with self._database.read() as store:
                return store.may_write

        if await self._look(serving) and not self.closing:
            return JSONResponse({"status": "ok"})
        return JSONResponse({"status": "unavailable"}, 503)

    async def _sync(self, request: Request) -> Response:
        member = await self._member(request, active=False)
        await self._tidy_if_due()  # A mounted app has no lifespan, so it cannot rely on a timer.
        respond = partial(access.respond, self._database, member)
        async with _body(request, wire.BODY) as body:
            answer = await self._step(lambda: respond(body.read(), wire.READS in request.headers))
        if self._stirred:
            self._stirred.set()
        return Response(answer, media_type=wire.BINARY)

    async def _wait(self, request: Request) -> Response:
        await self._member(request)
        try:
            known = {
                index: int(request.query_params[name])
                for index, name in enumerate(Mark._fields)
                if name in request.query_params
            }
        except ValueError:
            raise BadMessage("A mark is made of whole numbers.") from None

        def has_news() -> bool:
            _, mark = self._latest
            return any(mark[index] > value for index, value in known.items())

        await self._look(self._read_mark)
        with anyio.move_on_after(self._hold):
            while not self.closing and not has_news():
                async with self._polling:  # The waiting requests take turns to look for them all.
                    if not self.closing and not has_news():
                        await self._poll()
        if self.closing:
            raise PeerUnavailable("It is shutting down. Try again later.")
        return Response(status_code=200 if has_news() else 204)

    async def _poll(self) -> None:
        """Reads the mark after the next step, or a little later in case another process writes."""
        self._stirred = anyio.Event()
        with anyio.move_on_after(POLL_SECONDS):
            await self._stirred.wait()
        await self._look(self._read_mark)

    def _read_mark(self) -> None:
        with self._database.read() as store:
            commit, _ = self._latest
            if store.state.commits != commit:
                header = outbox.own_header(store, self._database.context)
                self._latest = (store.state.commits, Mark.of(header))

    async def _fit(self, request: Request) -> Response:
        token = _bearer(request)
        await self._look(lambda: access.require_invitation(self._database, token))
        async with _body(request, wire.QUESTION) as body:
            await self._step(lambda: access.examine(self._database, token, body.read()))
        return Response(status_code=204)

    async def _join(self, request: Request) -> Response:
        token = _bearer(request)
        await self._look(lambda: access.require_invitation(self._database, token))
        async with _body(request, wire.SMALL_BODY) as body:
            try:
                joining = msgspec.json.decode(body.read(), type=wire.Joining)
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                raise BadMessage(f"The application cannot be read: {error}.") from None
        group = await self._step(lambda: access.redeem(self._database, token, joining))
        logger.info("Admitted %r", joining.application.name)
        return Response(msgspec.json.encode(wire.Admitted(group)), media_type="application/json")

    async def _snapshot(self, request: Request) -> Response:
        member = await self._member(request)
        packed = await anyio.to_thread.run_sync(self._shelf.open, member, limiter=self._packing)
        headers = {"etag": f'"{packed.digest}"', wire.UNPACKED_SIZE: str(packed.unpacked_size)}
        asked = re.fullmatch(r"bytes=([0-9]{1,18})-", request.headers.get("range", ""))
        start = 0
        if asked and request.headers.get("if-range") == headers["etag"]:
            start = min(int(asked[1]), packed.size - 1)
        if start:
            headers["content-range"] = f"bytes {start}-{packed.size - 1}/{packed.size}"
        headers["content-length"] = str(packed.size - start)
        chunks = self._stream(member, packed, start)
        return StreamingResponse(chunks, 206 if start else 200, headers, wire.BINARY)

    async def _stream(self, member: int, packed: Packed, start: int) -> AsyncIterator[bytes]:
        def read() -> bytes:
            with self._database.read() as store:
                access.require_active(store.group.members[member])
            return packed.file.read(wire.CHUNK)

        def prolong() -> None:
            with self._database.write() as writer:
                admissions.prolong(writer, member)

        with packed.file:
            packed.file.seek(start)
            prolonged = time.monotonic()
            while chunk := await self._look(read):
                yield chunk
                if time.monotonic() > prolonged + admissions.GRACE / 4:
                    await self._step(prolong)
                    prolonged = time.monotonic()

    async def _confirm(self, request: Request) -> Response:
        member = await self._member(request)

        def confirm() -> None:
            with self._database.write() as writer:
                access.require_active(writer.store.group.members[member])
                admissions.confirm(writer.store, member)
            self._shelf.tidy()

        await self._step(confirm)
        return Response(status_code=204)

    async def _digest(self, request: Request) -> Response:
        await self._member(request)
        async with _body(request, wire.QUESTION) as body:
            try:
                question = msgspec.msgpack.decode(body.read(), type=digest.Question)
            except UNREADABLE as error:
                raise BadMessage(f"The request for a digest cannot be read: {error}.") from None

        def answer() -> bytes:
            with self._database.read() as store:
                return msgspec.msgpack.encode(digest.answer(store, question))

        packed = await anyio.to_thread.run_sync(answer, limiter=self._packing)
        return Response(packed, media_type=wire.BINARY)

    @asynccontextmanager
    async def _lifespan(self, app: Starlette) -> AsyncIterator[None]:
        async def keep_tidy() -> None:
            while True:
                await self._tidy_if_due()
                await anyio.sleep(TIDY_SECONDS)

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(keep_tidy)
            yield
            tasks.cancel_scope.cancel()

    async def _tidy_if_due(self) -> None:
        if time.monotonic() >= self._tidy_at:
            self._tidy_at = time.monotonic() + TIDY_SECONDS
            try:
                await self._step(partial(admissions.lapse, self._database))
                await self._step(self._shelf.tidy)
            except (RefObjectsError, OSError) as error:
                logger.warning("Cannot tidy up after unfinished joins: %s", error)


async def _answer(handler: Handler, request: Request) -> Response:
    try:
        response = await handler(request)
    except ClientDisconnect:
        response = Response(status_code=400)
    except (StorageError, OSError) as error:
        logger.error("Cannot serve %s: %s", request.scope["path"], error)
        response = _refuse(PeerUnavailable("It cannot use its file just now. Its log says why."))
    except RefObjectsError as error:
        logger.info("Refused %s: %s", request.scope["path"], error)
        response = _refuse(error)
    response.headers["cache-control"] = wire.NO_CACHING
    return response


def _refuse(error: RefObjectsError) -> Response:
    status, body = wire.refusal(error)
    headers = {"www-authenticate": "Bearer"} if status == 401 else {}
    return Response(body, status, headers, "application/json")


def _bearer(request: Request) -> str:
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise Unauthorized(
            "The request came with no credential or invitation. If a proxy stands before the hub, "
            "have it pass the Authorization header on unchanged."
        )
    return bearer.strip()


@asynccontextmanager
async def _body(request: Request, limit: int) -> AsyncIterator[IO[bytes]]:
    """A request's body. A large one waits for its turn on disk."""
    too_large = wire.TooLarge(f"The request is over {limit:,} bytes, the most that a hub takes.")
    declared = request.headers.get("content-length", "0")
    if not re.fullmatch(r"[0-9]{1,18}", declared) or int(declared) > limit:
        raise too_large
    with SpooledTemporaryFile(wire.CHUNK) as body:
        chunks = request.stream()
        while True:
            with anyio.move_on_after(STALL_SECONDS) as waiting:
                chunk = await anext(chunks, None)
            if waiting.cancelled_caught:
                raise PeerUnavailable("The request stalled. Try again.")
            if chunk is None:
                break
            if body.tell() + len(chunk) > limit:
                raise too_large
            body.write(chunk)
        body.seek(0)
        yield body
