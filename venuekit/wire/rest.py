"""REST requests, behind a weight budget."""

import io
import zlib
from collections.abc import Callable, Mapping
from contextlib import aclosing, suppress
from typing import Literal, TypeAlias, cast

import attrs
import httpx
import trio

from venuekit.adapter.guard import blaming
from venuekit.adapter.limits import AddressLimits
from venuekit.adapter.venue import Request, Signed
from venuekit.model.errors import VenueUnavailable
from venuekit.wire.address_budget import AddressBudget
from venuekit.wire.dial import Dialer, root_cause
from venuekit.wire.lines import is_line_address
from venuekit.wire.links import Link, open_link
from venuekit.wire.pacing import Allowances, Budget, Pause
from venuekit.wire.replies import REFUSAL_BYTES_MAX, REFUSAL_S_MAX, Diagnose, judge_reply
from venuekit.wire.tasks import first_error
from venuekit.wire.transport import DialedTransport

REPLY_BYTES_MAX = 128 * 2**20
REQUEST_S_MAX = 60
_SILENCE_S_MAX = 10
_IN_FLIGHT_MAX = 8
_INFLATE_BYTES = 256 * 1024

Priority: TypeAlias = Literal["poll", "new", "repair", "urgent"]
# The share of the weight budget that each priority may use. New books leave room for resyncs,
# resyncs leave room for probes and accounts, and all leave some for the user's own requests.
# The polls of tickers give way to all of those.
_SHARES: dict[Priority, float] = {"poll": 0.5, "new": 0.8, "repair": 0.9, "urgent": 0.95}


@attrs.frozen
class RestReply:
    url: str
    status: int
    body: bytes
    # How long a cache says that it has kept the reply.
    age_s: float = 0


@attrs.frozen
class Signing:
    """One account's hooks: `sign` runs as a request is sent, and `diagnose` checks its reply."""

    sign: Callable[[Request], Signed]
    diagnose: Diagnose


class RestClient:
    """A client for one segment's REST address.

    Any refusal begins `pause`. A ban, or a rate limit with Retry-After, also begins `venue_pause`.
    """

    def __init__(
        self,
        address: str,
        dialer: Dialer,
        *,
        budget: Budget,
        pause: Pause,
        headers: Mapping[str, str],
        diagnose: Diagnose | None = None,
        venue_pause: Pause | None = None,
        stream_headers: Mapping[str, str] | None = None,
        address_budget: AddressBudget | None = None,
    ) -> None:
        self._stream_headers = stream_headers
        self._address_budget = address_budget or AddressBudget("", AddressLimits(), Allowances())
        self._address = address.rstrip("/")
        self._dialer = dialer
        self._budget = budget
        self._pause = pause
        self._venue_pause = venue_pause or pause
        self._diagnose = diagnose
        self._slots = {priority: trio.Semaphore(_IN_FLIGHT_MAX) for priority in _SHARES}
        self._lines = is_line_address(address)
        url = httpx.URL("" if self._lines else address)  # A socket's path need not be a URL.
        sent = httpx.Headers({"accept-encoding": "gzip"})
        sent.update(dialer.headers(headers))
        self._transport = dialer.network.http or DialedTransport(dialer, url)
        self._client = httpx.AsyncClient(
            transport=self._transport, headers=sent, timeout=_SILENCE_S_MAX, trust_env=False
        )

    async def fetch(
        self, request: Request, *, priority: Priority = "new", signing: Signing | None = None
    ) -> RestReply:
        """Wait for the budget, then ask. Raises VenueUnavailable, at once during a pause."""
        self._pause.check()
        # The slot comes first, so that weight is counted when the request really leaves.
        async with self._slots[priority]:
            self._pause.check()
            await self._budget.spend(request.weight, _SHARES[priority])
            self._pause.check()
            self._venue_pause.check()
            with trio.move_on_after(REQUEST_S_MAX):
                if request.text is not None:
                    return await self._ask_over_link(request, request.text)
                return await self._ask_over_http(request, signing)
        raise VenueUnavailable("unreachable", f"{request.path} took over {REQUEST_S_MAX} s")

    async def aclose(self) -> None:
        with trio.CancelScope(relative_deadline=0.5, shield=True):
            await self._client.aclose()

    async def _ask_over_link(self, request: Request, text: str) -> RestReply:
        address = self._address if self._lines else self._address + request.path
        await self._address_budget.connects.spend()
        try:
            async with (
                self._address_budget.connection(),
                open_link(
                    address,
                    self._dialer,
                    message_bytes_max=REPLY_BYTES_MAX,
                    diagnose=self._diagnose,
                    lines=self._lines,
                    headers=self._stream_headers,
                ) as link,
                trio.open_nursery() as nursery,
            ):
                await self._address_budget.messages.spend()
                # Send and receive concurrently: a peer that has hung up may have sent its reason.
                nursery.start_soon(link.send, text)
                reply = await _receive_reply(link, request)
                nursery.cancel_scope.cancel()
        except* VenueUnavailable as failures:  # Sending and receiving can fail together.
            failure = cast(VenueUnavailable, first_error(failures))
        else:
            return RestReply(address, 200, reply)
        self._pause.begin(failure)
        if failure.reason in ("closed", "silent"):
            raise VenueUnavailable("unreachable", f"no reply: {failure.detail}")
        raise failure

    async def _send(self, method: str, url: httpx.URL, signed: Signed) -> httpx.Response:
        """Bypass the httpx client, which would log the URL and its signature."""
        asked = self._client.build_request(
            method, url, headers=signed.headers, content=signed.body or None
        )
        reply = await self._transport.handle_async_request(asked)
        reply.request = asked
        self._client.cookies.extract_cookies(reply)
        return reply

    async def _ask_over_http(self, request: Request, signing: Signing | None) -> RestReply:
        url = httpx.URL(self._address + request.path)
        signed = signing.sign(request) if signing else _unsigned(request)
        if signed.query:
            url = url.copy_with(query=signed.query.encode())
        elif request.params and not signing:
            url = url.copy_merge_params(dict(request.params))
        try:
            async with aclosing(await self._send(request.method, url, signed)) as reply:
                body = await _read_body(reply)
        except (httpx.HTTPError, OSError) as error:
            cause = "no answer in time" if isinstance(error, httpx.TimeoutException) else None
            raise VenueUnavailable(
                "unreachable", f"cannot reach {url.host}: {cause or root_cause(error)}"
            ) from None
        now_ns = self._dialer.network.time_ns()
        diagnose = signing.diagnose if signing else self._diagnose
        if refusal := judge_reply(reply.status_code, reply.headers, body, now_ns, diagnose):
            self._pause.begin(refusal)
            is_told_to_wait = refusal.reason == "rate_limited" and "retry-after" in reply.headers
            if is_told_to_wait or reply.status_code == 418:
                self._venue_pause.begin(refusal)
            raise refusal
        return RestReply(str(url), reply.status_code, body, _cache_age_s(reply.headers))


def _unsigned(request: Request) -> Signed:
    if request.body is None:
        return Signed()
    return Signed(headers={"content-type": "application/json"}, body=request.body.encode())


async def _receive_reply(link: Link, request: Request) -> bytes:
    while True:
        for frame in await link.receive():
            with blaming("venue's", "tell which message is the reply"):
                if request.is_reply is None or request.is_reply(frame):
                    return frame


def _cache_age_s(headers: httpx.Headers) -> float:
    text = headers.get("age", "").partition(",")[0].strip()
    return float(text) if text.isascii() and text.isdigit() else 0


async def _read_body(reply: httpx.Response) -> bytes:
    if reply.is_success:
        return await _read_within(reply, REPLY_BYTES_MAX)
    # A 429 must pause us, whatever becomes of its body.
    with trio.move_on_after(REFUSAL_S_MAX), suppress(httpx.HTTPError, VenueUnavailable):
        return await _read_within(reply, REFUSAL_BYTES_MAX)
    return b""


async def _read_within(reply: httpx.Response, bytes_max: int) -> bytes:
    body = io.BytesIO()  # It hands over its bytes with no copy.
    with trio.CancelScope() as reading:
        async for chunk in reply.aiter_raw():
            body.write(chunk)
            if body.tell() > bytes_max:
                # `break` would leave httpx's nested generators to the garbage collector.
                reading.cancel()
    encoding = reply.headers.get("content-encoding", "").lower()
    if body.tell() <= bytes_max and encoding not in ("", "identity"):
        try:
            body = await _inflate(body.getvalue(), bytes_max)
        except zlib.error as error:
            raise VenueUnavailable("unreadable", f"a REST reply is not gzip: {error}") from None
    if body.tell() > bytes_max:
        raise VenueUnavailable(
            "unreadable", f"a REST reply is over the limit of {bytes_max:,} bytes"
        )
    return body.getvalue()


async def _inflate(packed: bytes, bytes_max: int) -> io.BytesIO:
    """Stops just past `bytes_max`. httpx would inflate each chunk whole, however large it grew."""
    inflater, body = zlib.decompressobj(zlib.MAX_WBITS | 16), io.BytesIO()
    rest = memoryview(packed)
    while not inflater.eof and body.tell() <= bytes_max:
        await trio.lowlevel.checkpoint()
        piece = rest[:_INFLATE_BYTES]
        plain = inflater.decompress(piece, _INFLATE_BYTES)
        if not (piece or plain):
            raise zlib.error("it is cut short")
        body.write(plain)
        rest = rest[len(piece) - len(inflater.unconsumed_tail) :]
    if inflater.eof and (rest or inflater.unused_data):
        raise zlib.error("something follows its end")
    return body
