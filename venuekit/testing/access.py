"""What stands between a client and a venue: outages, refusals, latency and a REST cache."""

import math
from collections.abc import Hashable, Mapping
from random import Random

import attrs
import trio

from venuekit.testing.clock import Ramp
from venuekit.testing.messages import Response

_UNAVAILABLE = 503
_REPLIES_MAX = 100
_BLOCKS = (403, 451)
_RATE_LIMITS = (418, 429)


class Access:
    """The state of the network path to one venue: its lag, and whether requests get through."""

    def __init__(self, rng: Random) -> None:
        self._common_lag = Ramp()
        self._uneven_lag = Ramp()
        self.needs_user_agent = False
        self._rng = rng
        self._status = _UNAVAILABLE
        self._refusing_until_s = self._down_until_s = self._hanging_up_until_s = -math.inf
        # When a client first read a Retry-After, and the time that it named.
        self._told_s = self._retry_s = -math.inf

    def draw_share(self) -> float:
        """Draw the fraction of an uneven lag that one connection or one reply suffers."""
        return self._rng.uniform(0.1, 1)

    def lag_s(self, share: float) -> float:
        now_s = trio.current_time()
        return self._common_lag.at(now_s) + share * self._uneven_lag.at(now_s)

    def set_lag(self, delay_s: float, over_s: float) -> None:
        """A sudden lag differs between connections. A gradual lag is the same for all."""
        now_s = trio.current_time()
        self._common_lag.move(delay_s if over_s else 0, over_s, now_s)
        self._uneven_lag.move(0 if over_s else delay_s, over_s, now_s)

    def go_down(self, for_s: float, *, accepting: bool) -> None:
        if accepting:
            self._hanging_up_until_s = trio.current_time() + for_s
        else:
            self._down_until_s = trio.current_time() + for_s

    def refuse(self, status: int, for_s: float) -> None:
        self._status, self._refusing_until_s = status, trio.current_time() + for_s

    def hangs_up(self) -> bool:
        return trio.current_time() < self._hanging_up_until_s

    def is_too_soon(self) -> bool:
        return self._told_s < trio.current_time() < self._retry_s

    def screen(self, headers: Mapping[str, str]) -> Response | None:
        """Return the response of the venue's firewall, if it stops the request."""
        return _page(403) if self.needs_user_agent and not headers.get("user-agent") else None

    def refuse_handshake(self) -> Response | None:
        now_s = trio.current_time()
        if now_s < self._down_until_s:
            return _page(_UNAVAILABLE)
        blocked = now_s < self._refusing_until_s and self._status in _BLOCKS
        return _page(self._status) if blocked else None

    def refuse_request(self, lag_s: float) -> Response | None:
        now_s = trio.current_time()
        if (refusal := self.refuse_handshake()) or now_s >= self._refusing_until_s:
            return refusal
        if self._status not in _RATE_LIMITS:
            return _page(self._status)
        if now_s >= self._retry_s:
            # On a real network, a request that was already in flight is not a violation.
            self._told_s, self._retry_s = now_s + lag_s + 0.25, self._refusing_until_s
        return _page(self._status, {"Retry-After": str(math.ceil(self._refusing_until_s - now_s))})


class ReplyCache:
    """A cache that repeats old REST replies while it is on. It collects them even while off."""

    def __init__(self) -> None:
        self.on_until_s = -math.inf
        self._replies: dict[Hashable, tuple[float, Response]] = {}

    def find(self, request: Hashable, now_s: float) -> Response | None:
        if now_s >= self.on_until_s or request not in self._replies:
            return None
        made_s, response = self._replies[request]
        age = str(int(now_s - made_s + 1e-6))
        return attrs.evolve(response, headers={**response.headers, "Age": age})

    def keep(self, request: Hashable, response: Response, now_s: float) -> None:
        self._replies.pop(request, None)
        self._replies[request] = now_s, response
        if len(self._replies) > _REPLIES_MAX:
            del self._replies[next(iter(self._replies))]


def _page(status: int, headers: dict[str, str] | None = None) -> Response:
    return Response(f"<html><h1>{status}</h1></html>", status=status, headers=headers or {})
