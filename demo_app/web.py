"""The HTTP interface between the page and the devices."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from demo_app import board, view
from demo_app.device import Device
from demo_app.form import Form, Invalid
from demo_app.guard import Guard
from demo_app.models import Attachment
from refobjects import (
    DuplicateValue,
    NotAMember,
    RefObjectsError,
    Replica,
    RootObject,
    StillReferenced,
)

LARGEST_BODY = 10_000_000


def make_app(devices: Sequence[Device], hub: Replica | None = None) -> Starlette:
    """With `hub`, which runs beside the devices, the app makes their invitations itself."""
    app = Starlette(
        routes=[
            Route("/api/devices", get_state),
            Route("/api/events", get_events),
            Route("/api/devices/{device}/attachments/{id}", get_attachment),
            Route("/api/devices/{device}/attachments", post_attachment, methods=["POST"]),
            Route("/api/devices/{device}/{action}", post_action, methods=["POST"]),
            Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
        ],
        middleware=[Middleware(Guard)],
        exception_handlers=dict.fromkeys([Invalid, RefObjectsError, HTTPException], explain),
    )
    app.state.devices = {device.name: device for device in devices}
    app.state.hub = hub
    app.state.stopping = False
    return app


class Json(JSONResponse):
    def render(self, content: Any) -> bytes:
        return json.dumps(content, default=str).encode()  # Ids go as text.


def get_state(request: Request) -> Response:
    devices = [device.state() for device in request.app.state.devices.values()]
    return Json({"devices": devices, "together": request.app.state.hub is not None})


async def get_events(request: Request) -> Response:
    """Tells the page when to read the state again. A burst of changes makes one event."""

    async def events() -> AsyncIterator[str]:
        told = None
        while not request.app.state.stopping:
            changes = sum(device.changes for device in request.app.state.devices.values())
            if changes != told:
                told = changes
                yield "retry: 1000\ndata: changed\n\n"
            await asyncio.sleep(0.1)

    return StreamingResponse(events(), media_type="text/event-stream")


async def post_action(request: Request) -> Response:
    device, name = device_of(request), request.path_params["action"]
    try:
        form = Form(json.loads(await body_of(request)))
    except (ValueError, RecursionError):
        raise Invalid("Send a JSON object.") from None
    return Json(await run_in_threadpool(act, device, name, form, request.app.state.hub))


def act(device: Device, name: str, form: Form, hub: Replica | None) -> view.Json:
    if name in board.ACTIONS:
        return commit(device, board.ACTIONS[name], form)
    if name == "online":
        device.set_online(form.flag("online"))
    elif name == "restore":
        with as_a_member():
            device.replica.deletion(form.id()).restore()
    elif name == "empty_trash":
        with as_a_member():
            device.empty_trash(form.ids("ids"))
    elif name == "dismiss":
        device.dismiss(form.id())
    elif name == "evict":
        device.evict(form.text("name"))
    elif name == "rejoin":
        token = hub.invite(expires=60) if hub else form.text("token", longest=1000)
        return view.rejoined(device.rejoin(token))
    else:
        raise HTTPException(404, f"There is no action called {name}.")
    return {}


def commit(device: Device, action: board.Action, form: Form) -> view.Json:
    with as_a_member():
        return {"id": device.commit(action, form)}


@contextmanager
def as_a_member() -> Iterator[None]:
    try:
        yield
    except NotAMember:
        raise Invalid("This device was evicted. It must rejoin first.") from None


async def post_attachment(request: Request) -> Response:
    device, form = device_of(request), Form(dict(request.query_params))
    attach = partial(board.attach, content=await body_of(request))
    return Json(await run_in_threadpool(commit, device, attach, form))


def get_attachment(request: Request) -> Response:
    """Always a download: shown in the browser, an HTML file would run as part of this site."""
    with device_of(request).replica.session() as session:
        attachment = Form(request.path_params).one(session, Attachment)
        disposition = f"attachment; filename*=UTF-8''{quote(attachment.name, safe='')}"
        headers = {"Content-Disposition": disposition}
        return Response(attachment.content, headers=headers, media_type="application/octet-stream")


def device_of(request: Request) -> Device:
    device: Device | None = request.app.state.devices.get(request.path_params["device"])
    if device is None:
        raise HTTPException(404, "There is no such device.")
    return device


async def body_of(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > LARGEST_BODY:
            raise HTTPException(413, f"It is larger than {LARGEST_BODY // 1_000_000} MB.")
    return bytes(body)


def explain(request: Request, error: Exception) -> Response:
    """Puts a refusal in the user's terms. Nothing has changed."""
    match error:
        case HTTPException():
            return Json({"error": error.detail}, error.status_code)
        case StillReferenced():
            referrers = [view.referrer(one) for one in error.referrers]
            return Json({"error": "Still in use as:", "referrers": referrers}, 409)
        case DuplicateValue():
            return Json({"error": "There is already a label with that name."}, 409)
        case RootObject():
            return Json({"error": "The team cannot be deleted."}, 409)
        case _:
            return Json({"error": str(error)}, 400 if isinstance(error, Invalid) else 409)
