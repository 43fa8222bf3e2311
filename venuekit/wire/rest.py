"""REST requests, behind a weight budget."""

import math
from collections.abc import Mapping

import attrs
import httpx
import trio

from venuekit.adapter.venue import Request
from venuekit.model.errors import VenueUnavailable
from venuekit.wire.dial import Dialer, is_secure, root_cause
from venuekit.wire.pacing import Budget
from venuekit.wire.replies import Diagnose, judge_reply

REPLY_BYTES_MAX = 128 * 2**20
REQUEST_S_MAX = 60
_SILENCE_S_MAX = 10
_IN_FLIGHT_MAX = 8
# Snapshots leave room for probes, and both leave some for the user's own requests.
_BULK_SHARE, _URGENT_SHARE = 0.8, 0.95


@attrs.frozen
class Response:
    url: str
    status: int
    body: bytes


class Pause:
    """A venue's demand that we stop, which holds for all of its segments."""

    def __init__(self) -> None:
        self._until_s = -math.inf
        self._cause: VenueUnavailable | None = None

    def begin(self, cause: VenueUnavailable) -> None:
        until_s = trio.current_time() + cause.retry_after_s
        if until_s > self._until_s:
            self._until_s, self._cause = until_s, cause

    def check(self) -> None:
        """Raise the cause, with the time that is left, while the pause lasts."""
        if self._cause and (left_s := self._until_s - trio.current_time()) > 0:
            raise VenueUnavailable(self._cause.reason, self._cause.detail, left_s)


class RestClient:
    """One segment's REST address."""

    def __init__(
        self,
        address: str,
        dialer: Dialer,
        *,
        budget: Budget,
        pause: Pause,
        headers: Mapping[str, str],
        diagnose: Diagnose | None = None,
    ) -> None:
        self._address = address.rstrip("/")
        self._dialer = dialer
        self._budget = budget
        self._pause = pause
        self._diagnose = diagnose
        self._headers = {"user-agent": "venuekit", "accept-encoding": "gzip", **headers}
        self._slots = {urgent: trio.Semaphore(_IN_FLIGHT_MAX) for urgent in (False, True)}
        self._client: httpx.AsyncClient | None = None

    async def fetch(self, request: Request, *, urgent: bool = False) -> Response:
        """Wait for the budget, then ask. Raises VenueUnavailable, at once during a pause."""
        self._pause.check()
        # The slot comes first, so that weight is counted when the request really leaves.
        async with self._slots[urgent]:
            self._pause.check()
            await self._budget.spend(request.weight, _URGENT_SHARE if urgent else _BULK_SHARE)
            self._pause.check()
            with trio.move_on_after(REQUEST_S_MAX):
                return await self._exchange(request)
        raise VenueUnavailable("unreachable", f"{request.path} took over {REQUEST_S_MAX} s")

    async def aclose(self) -> None:
        if self._client is not None:
            with trio.CancelScope(relative_deadline=0.5, shield=True):
                await self._client.aclose()

    async def _exchange(self, request: Request) -> Response:
        url = httpx.URL(self._address + request.path, params=dict(request.params) or None)
        try:
            async with self._http().stream(request.method, url) as reply:
                body = await _read_body(reply)
        except (httpx.HTTPError, OSError) as error:
            cause = "no answer in time" if isinstance(error, httpx.TimeoutException) else None
            raise VenueUnavailable(
                "unreachable", f"cannot reach {url.host}: {cause or root_cause(error)}"
            ) from None
        now_ns = self._dialer.network.time_ns()
        if refusal := judge_reply(reply.status_code, reply.headers, body, now_ns, self._diagnose):
            self._pause.begin(refusal)
            raise refusal
        return Response(str(url), reply.status_code, body)

    def _http(self) -> httpx.AsyncClient:
        if self._client is None:
            url, dialer = httpx.URL(self._address), self._dialer
            transport = dialer.network.http
            if transport is None:
                proxy = dialer.proxy_for(url)
                proxy_context = dialer.ssl_context if proxy and is_secure(proxy) else None
                transport = httpx.AsyncHTTPTransport(
                    verify=dialer.ssl_context,
                    proxy=httpx.Proxy(proxy, ssl_context=proxy_context) if proxy else None,
                )
            self._client = httpx.AsyncClient(
                transport=transport, headers=self._headers, timeout=_SILENCE_S_MAX, trust_env=False
            )
        return self._client


async def _read_body(reply: httpx.Response) -> bytes:
    body = bytearray()
    async for chunk in reply.aiter_bytes():
        body += chunk
        if len(body) > REPLY_BYTES_MAX:
            raise VenueUnavailable(
                "unreadable", f"a REST reply is over the limit of {REPLY_BYTES_MAX:,} bytes"
            )
    return bytes(body)
