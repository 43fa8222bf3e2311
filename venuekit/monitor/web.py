"""The routes, and who may use them."""

import hmac
import ipaddress
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from importlib import resources
from pathlib import PurePath

import msgspec
import trio
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from venuekit.monitor import metrics, views
from venuekit.monitor.observer import Observer
from venuekit.wire.threads import run_in_thread

REASONS_MAX = 100

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "cache-control": "no-store",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
}
_CHALLENGE = {"www-authenticate": "Bearer"}
_HOST = re.compile(r"(?:\[(?P<v6>[^]]+)\]|(?P<name>[^:]+?)\.?)(?::\d+)?")


def make_app(observer: Observer, host: str, token: str | None) -> ASGIApp:
    folder = resources.files(__package__) / "static"
    files = {x.name: x.read_bytes() for x in folder.iterdir() if PurePath(x.name).suffix in _TYPES}
    rendering = trio.CapacityLimiter(1)

    def is_admitted(request: Request) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        return token is None or (
            scheme.lower() == "bearer"
            and hmac.compare_digest(given.strip().encode(), token.encode())
        )

    def private(path: str, answer: Callable[[Request], Awaitable[Response]]) -> Route:
        async def guarded(request: Request) -> Response:
            if is_admitted(request):
                return await answer(request)
            return _text(401, "Send the dashboard's token, as `Authorization: Bearer TOKEN`.")

        return Route(path, guarded)

    async def page(request: Request) -> Response:
        # The page holds no data. It is sent with a 401 too, so that it can ask for the token.
        if is_admitted(request):
            return Response(files["index.html"], media_type="text/html")
        return Response(files["index.html"], 401, _CHALLENGE, "text/html")

    async def asset(request: Request) -> Response:
        if (name := request.path_params["name"]) not in files:
            return _text(404, "Not Found")
        return Response(files[name], media_type=_TYPES[PurePath(name).suffix])

    async def sample(request: Request) -> Response:
        found = views.sample(observer, request.query_params)
        return Response(msgspec.json.encode(found), media_type="application/json")

    async def scrape(_: Request) -> Response:
        # A thousand markets take tens of milliseconds, which would delay the feed.
        async with rendering:
            text = await run_in_thread("render", partial(metrics.render, observer.read()))
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    async def ready(_: Request) -> Response:
        reasons = observer.read().reasons()
        if len(reasons) > REASONS_MAX:
            reasons[REASONS_MAX:] = [f"and {len(reasons) - REASONS_MAX:,} more"]
        return _text(503, "\n".join(reasons)) if reasons else _text(200, "ready")

    async def live(_: Request) -> Response:
        return _text(200, "live")

    routes = [Route("/", page), Route("/static/{name}", asset), Route("/live", live)]
    routes += [private("/sample", sample), private("/metrics", scrape), private("/ready", ready)]
    return _guard(Starlette(routes=routes), host, any_host=token is not None)


def _guard(app: ASGIApp, own_host: str, *, any_host: bool) -> ASGIApp:
    """Add the security headers, and check Host and Origin.

    The Host check stops DNS rebinding. A token does too, so any host is allowed if there is one.
    """

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] != "http":
            await send({"type": "websocket.close"})
            return
        headers, answer = Headers(scope=scope), app
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        if not (any_host or _is_local(host, own_host)):
            answer = _text(403, "Unknown Host. Use localhost, or give the dashboard a token.")
        elif origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            answer = _text(403, "The Origin is another site. A proxy must pass on the Host header.")
        await answer(scope, receive, send_with_headers)

    return guarded


def _is_local(host: str, own_host: str) -> bool:
    if (match := _HOST.fullmatch(host)) is None:
        return False
    name = match["v6"] or match["name"]
    with suppress(ValueError):
        return ipaddress.ip_address(name).is_loopback
    return name in ("localhost", own_host.lower())


def _text(status: int, text: str) -> Response:
    return PlainTextResponse(text + "\n", status, _CHALLENGE if status == 401 else None)
