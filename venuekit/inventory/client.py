"""One account's credentials, its view of the venue's clock, and its signed requests."""

import logging
import secrets
from collections.abc import Iterable
from functools import partial

import trio

from venuekit.adapter.account_data import AccountData, Denial
from venuekit.adapter.accounts import AccountSegment, Query, Signer
from venuekit.adapter.guard import blaming
from venuekit.adapter.venue import Rejection, Request, Signed
from venuekit.connection.route import Route
from venuekit.inventory.clock import VenueTimeEstimator
from venuekit.model.errors import VenueUnavailable, excerpt
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.recorder import Secrets
from venuekit.wire.pacing import RateBudget
from venuekit.wire.rest import RestReply, Signing

PAGES_MAX = 2_000
SKEW_WARNING_S = 1
# Venues lock out an address that keeps offering a bad key, and only a person can fix one.
DENIED_RETRY_S = {"key": 300, "permission": 300, "clock": 30}
_TOKENS_MAX = 32
_WAY_OUT = ". If you do not use this part, leave it out of `segments`"
_CACHED = ". Check for a cache or a proxy on the way to the venue"
_REMEDIES = {
    "key": "does not accept the key ({}). Check the key and its secret, that it belongs to this "
    "environment, and that it has not expired",
    "permission": "refuses the key a permission ({}). Let it read orders, positions and balances "
    "from this address",
    "clock": "refuses the time on our requests ({}). Synchronize this machine's clock, and check "
    "for a slow network",
}


class Denied(VenueUnavailable):
    """The venue refuses the account's key, its permissions or the time on its requests."""

    def __init__(self, venue: str, denial: Denial, way_out: str) -> None:
        detail = f"{venue} {_REMEDIES[denial.cause].format(excerpt(denial.detail))}"
        detail += way_out if denial.cause == "permission" else ""
        super().__init__("refused", detail, DENIED_RETRY_S[denial.cause])
        self.cause = denial.cause


class AccountClient:
    """The signed REST client of one segment of an account.

    Every failure is VenueUnavailable. Pass its text through `scrub` before showing it.
    """

    def __init__(
        self, name: str, credentials: dict[str, str], segment: AccountSegment, route: Route
    ) -> None:
        self.route = route
        self.offset_s: float | None = None
        # Kept against the monotonic clock, so that a step of the wall clock changes nothing.
        self.clock = VenueTimeEstimator(*route.context.now())
        # Whether the last reply about the time was old, although it had no Age header.
        self._is_clock_stale = False
        # The last sentence of a message about a fault that other segments may not share.
        self.way_out = _WAY_OUT if segment.name else ""
        self.name = name
        self._credentials = credentials
        self.segment = segment
        self._budget = RateBudget(segment.rate)
        self._tokens: list[str] = []
        self._secrets = Secrets(credentials.values())
        # Guards a block of the adapter's code, so that its errors cost only this account.
        self.blaming = partial(blaming, route.venue, scrub=self.scrub)

    def now_ns(self) -> int:
        """The time on the venue's clock."""
        return self.clock.time_ns(trio.current_time())

    def signer(self) -> Signer:
        return Signer(**self._credentials, time_ns=self.now_ns(), nonce=secrets.token_hex(8))

    def hide(self, *tokens: str) -> None:
        self._tokens = [*self._tokens, *tokens][-_TOKENS_MAX:]
        self._secrets = Secrets([*self._credentials.values(), *self._tokens])

    def scrub(self, text: str) -> str:
        return excerpt(self._secrets.scrub(text), 500)

    def explain(self, failure: VenueUnavailable) -> Fault[str]:
        reason = failure.cause if isinstance(failure, Denied) else failure.reason
        return Fault(reason, self.scrub(failure.detail))

    async def set_clock(self) -> None:
        """Ask for the venue's time, and warn if this machine's clock is far from it."""
        sent_s = trio.current_time()

        def stamp(request: Request) -> Signed:
            nonlocal sent_s
            sent_s = trio.current_time()  # A wait for the budget is no part of the round trip.
            return Signed(query="&".join(f"{k}={v}" for k, v in request.params.items()))

        signing = Signing(stamp, self.route.diagnose or (lambda status, body: None))
        reply = await self.route.rest.fetch(self.segment.clock, priority="urgent", signing=signing)
        with self.blaming("read the venue's time"):
            venue_ns = int(self.segment.decode_clock(reply.body))
        self._is_clock_stale = not self.clock.observe(
            venue_ns, sent_s, trio.current_time(), reply.age_s
        )
        before, self.offset_s = self.offset_s, (self.route.context.now().ns - self.now_ns()) / 1e9
        if abs(self.offset_s - (before or 0)) > SKEW_WARNING_S + self.clock.error_s:
            log(
                logging.WARNING,
                "%s: this machine's clock is %.1f s %s the venue's. Requests are corrected for "
                "that, but synchronize it",
                *(self.name, abs(self.offset_s), "ahead of" if self.offset_s > 0 else "behind"),
            )

    async def fetch(self, request: Request) -> bytes:
        """Send a signed request and return the body. A reply that is out of date is an error."""
        await self._budget.spend()
        sent_ns = 0

        def sign(request: Request) -> Signed:
            nonlocal sent_ns
            sent_ns = self.now_ns()
            with self.blaming("sign a request"):
                return self.segment.sign(self.signer(), request)

        signing = Signing(sign, self._diagnose)
        reply = await self.route.rest.fetch(request, priority="urgent", signing=signing)
        self._check_age(request, reply, sent_ns)
        return reply.body

    async def ask(self, queries: Iterable[Query]) -> list[AccountData]:
        """Return every row of every page. If any page fails, raise instead."""
        rows: list[AccountData] = []
        pages, failures = 0, []

        async def follow(query: Query) -> None:
            nonlocal pages
            try:
                if (pages := pages + 1) > PAGES_MAX:
                    raise VenueUnavailable("unreadable", f"a list has over {PAGES_MAX:,} pages")
                body = await self.fetch(query.request)
                with self.blaming(f"read {query.request.path}"):
                    found = list(query.decode(query.request, body))
            except VenueUnavailable as error:
                failures.append(error)
                nursery.cancel_scope.cancel()
                return
            for row in found:
                if isinstance(row, Query):
                    nursery.start_soon(follow, row)
                else:
                    rows.append(row)

        async with trio.open_nursery() as nursery:
            for query in queries:
                nursery.start_soon(follow, query)
        if failures:
            raise failures[0]
        return rows

    def _check_age(self, request: Request, reply: RestReply, sent_ns: int) -> None:
        decode, age_s = self.segment.decode_reply_time, reply.age_s
        with self.blaming(f"read the time of {request.path}"):
            made_ns = decode(reply.body) if decode else None
        if made_ns:
            age_s = max(age_s, (sent_ns - made_ns) / 1e9)
        if age_s >= max(self.segment.lag_s, 1):
            raise VenueUnavailable("lagging", f"REST gives old replies to {request.path}{_CACHED}")
        if self._is_clock_stale and not made_ns:
            raise VenueUnavailable("lagging", f"REST gives an old time{_CACHED}")

    def _diagnose(self, status: int, body: bytes) -> Rejection | None:
        with self.blaming("judge a reply"):
            denial = self.segment.deny(status, body)
        if denial is not None:
            if denial.cause == "clock":
                self.clock.forget()
            raise Denied(self.route.venue, denial, self.way_out)
        # A rejection pauses the market data's REST too, whose statuses then quote the body.
        body = self._secrets.scrub_bytes(body) if len(body) < 65_536 else body
        rejection = self.route.diagnose(status, body) if self.route.diagnose else None
        if rejection is None and status in (418, 429):
            return Rejection("rate_limited", f"HTTP {status}")
        return rejection
