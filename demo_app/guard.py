"""Keeps other sites out. The app has no login, so it must answer only its own page."""

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LOOPBACK = ("127.0.0.1", "localhost")
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class Guard:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        app = self.app
        if scope["type"] == "http" and (reason := refusal(scope["method"], Headers(scope=scope))):
            app = JSONResponse({"error": reason}, 403)
        await app(scope, receive, send_with_headers)


def refusal(method: str, headers: Headers) -> str | None:
    host = headers.get("host", "")
    # Another site can point its own name at this machine. The Host header gives that away.
    if host.partition(":")[0] not in LOOPBACK:
        return f"Open this app at {' or '.join(LOOPBACK)}."
    # Any site can make a browser post here, but cannot choose the Origin header.
    if method not in ("GET", "HEAD") and headers.get("origin") != f"http://{host}":
        return "Only this app's own page may change the board."
    return None
