"""One segment of one account at run time: its stream, its reads, and whether it can be trusted.

It is certain in two cases. Its stream has been live since before the last read, and that read is
not too old. Or the stream is down, and a read made since is younger than the bound on latency.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial

import trio

from venuekit.adapter.account_data import AccountData, FillData, OrderData, PositionData
from venuekit.adapter.accounts import AccountSegment, History
from venuekit.connection.route import Route
from venuekit.inventory.client import Client, Denied
from venuekit.inventory.events import AccountStatus, Fill, Why
from venuekit.inventory.ledger import UNCONFIRMED_MAX, Correction, Ledger, Read
from venuekit.inventory.listed import Listed
from venuekit.inventory.settings import Account
from venuekit.inventory.stake import Stake
from venuekit.inventory.stream import PrivateStream
from venuekit.inventory.tally import Span
from venuekit.model.errors import VenueUnavailable
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal, open_nursery

# Causes that only a person can mend.
HOPELESS = ("unset", "key", "permission")
EXPIRED_POLL_S = 30
LOOKUPS_MAX = 20
_FRUITLESS_READS_MAX = 4


class Watcher:
    """`publish` is called after every change, and `credentials` is text if there are none.

    `awaited` gives the reservations that the venue has not shown: instrument, id, and when made.
    """

    def __init__(
        self,
        account: Account,
        segment: AccountSegment,
        credentials: dict[str, str] | str,
        route: Route,
        listed: Listed,
        publish: Callable[["Watcher"], None],
        awaited: Callable[["Watcher"], list[tuple[Instrument, str, float]]],
    ) -> None:
        self.account = account
        self.segment = segment
        self.listed = listed
        self.name = f"account {account.name!r}" + (f" ({segment.name})" if segment.name else "")

        def holds(asset: str) -> bool:
            return "spot" in segment.kinds and account.holds(asset) and listed.is_coin(asset)

        self.ledger = Ledger(
            account.name, account.venue, segment.name, segment.rule, listed.find, holds
        )
        # Mark prices that came with rows, for the caller to clear.
        self.marks: dict[str, Decimal] = {}
        self._windows = account.windows
        self._polled_s = account.windows.polled_within_s(segment)
        self._publish = partial(publish, self)
        self._awaited = partial(awaited, self)
        self._unset = credentials if isinstance(credentials, str) else None
        given = {} if isinstance(credentials, str) else credentials
        self._client = Client(self.name, given, segment, route)
        self._stream = PrivateStream(
            segment.stream, self._client, self, account.windows.heard_within_s
        )
        self._signal = Signal()
        self._live_s: float | None = None
        self._broke_s = -math.inf
        # The stream is open, and REST has shown that it misses things.
        self._lapsed = False
        self._stream_failure: Why | None = None
        self._read_failure: Why | None = None
        self._wanted = False
        self._latency_s: float | None = None
        self._latency_s_max: float | None = None
        # In the pessimistic mode, since when each stake has had something to publish.
        self._unpublished: dict[Stake, float] = {}
        self._expiries: dict[Stake, int] = {}
        self._expired: set[Stake] = set()
        self._next_expiry_ns: float = math.inf

    @property
    def pessimistic(self) -> bool:
        return self._windows.mode == "pessimistic"

    @property
    def matters(self) -> bool:
        """Whether anything in it counts as a position."""
        return bool(self.account.spot) or set(self.segment.kinds) != {"spot"}

    async def run(self) -> None:
        if self._unset is not None:
            log(logging.ERROR, "%s: %s", self.name, self._unset)
            return
        backoff = Backoff(self._client.route.shared.dialer.network.dice, first_s=1)
        await self._load_lists(backoff)
        async with open_nursery() as nursery:
            nursery.start_soon(self._stream.run)
            await self._reconcile(backoff)

    async def _load_lists(self, backoff: Backoff) -> None:
        while not self.listed.loaded:
            try:
                await self.listed.load()
            except VenueUnavailable as error:
                reason, cause = self._explain(error)
                why = reason, f"its instruments cannot be listed ({cause}){self._client.way_out}"
                if why != self._read_failure:
                    log(logging.WARNING, "%s: %s: %s", self.name, *why)
                self._read_failure = why
                self._publish()
                await trio.sleep(backoff.next_s())
        self._read_failure = None
        self._publish()

    # Trust.

    def doubt(self) -> Why | None:
        """Why nothing in the segment can be trusted."""
        doubt = self.ledger.doubt
        why = self._distrust(self.ledger.span) or (doubt[0] if doubt else None)
        return why and (why[0], f"{self.name}: {self._client.scrub(why[1])}")

    def doubt_of(self, stake: Stake) -> Why | None:
        """Why one position cannot be trusted, although the segment can."""
        ledger, bound_s, why = self.ledger, self._windows.heard_within_s, None
        if stake.disputed:
            why = "disputed", "REST differs from the stream, and is being read again"
        elif stake in ledger.unconfirmed and self._distrust(ledger.unconfirmed[stake]):
            why = "unconfirmed", "the replies of REST have been older than the stream"
        elif self._age_s(ledger.disagreeing.get(stake)) > bound_s:
            why = "mismatch", f"its fills and its position have differed for over {bound_s:g} s"
        elif trio.current_time() - self._unpublished.get(stake, math.inf) > self._polled_s:
            why = "unconfirmed", f"REST has not confirmed a change within {self._polled_s:g} s"
        return why and (why[0], f"{self.name}, {stake.market}: {why[1]}")

    def doubt_all(self, why: Why) -> None:
        self.ledger.cast_doubt(why, self._client.now_ns())

    def unsettled(self) -> list[Stake]:
        """The stakes whose trust can change as time passes."""
        return [*self.ledger.unconfirmed, *self.ledger.disagreeing, *self._unpublished]

    def status(self) -> AccountStatus:
        why, span, spot = self.doubt(), self.ledger.span, self.account.spot
        kinds = self.segment.kinds
        covers = [f"{kind} positions" for kind in kinds if kind not in ("spot", "option")]
        covers += ["options, listed and not netted"] if "option" in kinds else []
        omits = list(self.segment.omits)
        if "spot" in kinds and spot:
            covers.append(
                "spot holdings" + ("" if spot is True else f" of {', '.join(sorted(spot))}")
            )
        elif "spot" in kinds:
            omits.append("spot holdings, unless `spot` is set")
        return AccountStatus(
            account=self.account.name,
            venue=self.account.venue,
            segment=self.segment.name,
            certain=why is None,
            reason=why[0] if why else None,
            detail=why[1] if why else None,
            streaming=self._live_s is not None,
            covers=tuple(covers),
            omits=tuple(omits),
            fill_latency_s=self._latency_s,
            fill_latency_s_max=self._latency_s_max,
            confirmed_age_s=span and trio.current_time() - span.floor_s,
            clock_offset_s=self._client.offset_s,
        )

    def _distrust(self, span: Span | None) -> Why | None:
        if self._unset is not None:
            return "unset", self._unset
        failure, windows = self._read_failure, self._windows
        if failure and failure[0] in HOPELESS:
            return failure
        if span is None:
            return failure or self._stream_failure or ("starting", "it has not been read yet")
        age_s = trio.current_time() - span.floor_s
        if self._is_followed(span):
            if age_s <= windows.confirmed_within_s:
                return None
            cause = f" ({failure[1]})" if failure else ""
            return "unconfirmed", f"no read for over {windows.confirmed_within_s:g} s{cause}"
        if span.floor_s >= self._broke_s and age_s <= self._polled_s:
            return None
        return failure or self._stream_failure or ("reconnected", "it has not been read since")

    def _is_followed(self, span: Span | None) -> bool:
        """Whether the stream has told all that came after a read."""
        if span is None or self._live_s is None or self._lapsed:
            return False
        return span.floor_s >= self._live_s

    def _age_s(self, since_ns: int | None) -> float:
        return 0 if since_ns is None else (self._client.now_ns() - since_ns) / 1e9

    # What the stream tells.

    def on_data(self, messages: list[AccountData]) -> None:
        ledger, now_ns, bound_s = self.ledger, self._client.now_ns(), self._windows.heard_within_s
        ledger.receive(messages, now_ns)
        for fill in (each for each in ledger.news if isinstance(each, Fill)):
            self._latency_s = max(0, self._age_s(fill.venue_ns))
            self._latency_s_max = max(self._latency_s, self._latency_s_max or 0)
            if self._latency_s > bound_s:
                why = "late", f"a fill took {self._latency_s:.1f} s to come, over {bound_s:g} s"
                ledger.cast_doubt(why, now_ns)
        self._note_changes()

    def on_live(self, *, seamless: bool) -> None:
        if self._lapsed or not seamless:
            self._live_s, self._stream_failure, self._lapsed = trio.current_time(), None, False
        self._want_read()
        self._publish()

    def on_failure(self, failure: VenueUnavailable, retry_in_s: float) -> None:
        # A stream that closes before a read has followed it takes nothing from the polls before.
        if self._is_followed(self.ledger.span):
            self._broke_s = trio.current_time()
        self._live_s, self._stream_failure = None, self._explain(failure)
        log(
            logging.WARNING,
            "%s: %s: %s; next try in %.0f s",
            self.name,
            *self._stream_failure,
            retry_in_s,
        )
        self._want_read()
        self._publish()

    def _explain(self, failure: VenueUnavailable) -> Why:
        reason = failure.cause if isinstance(failure, Denied) else failure.reason
        return reason, self._client.scrub(failure.detail)

    def _note_changes(self) -> None:
        for stake in self.ledger.changed:
            if stake.is_confirmed or not self.pessimistic:
                self._unpublished.pop(stake, None)
            else:
                self._unpublished.setdefault(stake, trio.current_time())
            expiry_ns = stake.instrument and stake.instrument.expiry_ns
            if not (expiry_ns and stake.live.gross):
                self._expiries.pop(stake, None)
                self._expired.discard(stake)
            elif stake not in self._expired:
                self._expiries[stake] = expiry_ns
                self._next_expiry_ns = min(self._next_expiry_ns, expiry_ns)
        self._publish()

    # Reads.

    def tick(self) -> None:
        """Call for a read if time has made one due."""
        ledger, now_ns, now_s = self.ledger, self._client.now_ns(), trio.current_time()
        if now_ns >= self._next_expiry_ns:
            for stake in [each for each, at_ns in self._expiries.items() if at_ns <= now_ns]:
                ledger.cast_doubt(
                    ("expired", f"{stake.market} has expired"), self._expiries.pop(stake)
                )
                self._expired.add(stake)
            self._next_expiry_ns = min(self._expiries.values(), default=math.inf)
        if ledger.span is None or self._wanted:
            return
        age_s, lag_s = now_s - ledger.span.floor_s, self.segment.lag_s
        overdue_s = now_s - self._windows.heard_within_s
        if (
            not self._is_followed(ledger.span)
            or age_s >= self._windows.reconcile_s
            or (self._expired and age_s >= EXPIRED_POLL_S)
            or ledger.doubt
            or ledger.unconfirmed
            or self._unpublished
            or ledger.fills_since_read > UNCONFIRMED_MAX
            or any(self._age_s(since_ns) > lag_s for since_ns in ledger.disagreeing.values())
            or ledger.orders.is_waiting(now_ns - round(lag_s * 1e9))
            # Once for each reservation whose order is overdue: the stream may have lost it.
            or any(
                ledger.span.floor_s - lag_s <= at_s < overdue_s for _, _, at_s in self._awaited()
            )
        ):
            self._want_read()

    def _want_read(self) -> None:
        self._wanted = True
        self._signal.notify()

    async def _reconcile(self, backoff: Backoff) -> None:
        ledger, fruitless = self.ledger, 0
        backoff.reset()
        while True:
            await self._signal.wait_for(lambda: self._wanted)
            # A read vouches only for what came a lag before it, so an earlier one would be wasted.
            since_s = self._broke_s if self._live_s is None else self._live_s
            await trio.sleep_until(since_s + self.segment.lag_s + 1e-3)
            next_s = trio.current_time() + self.segment.poll_s
            try:
                await self._read()
            except VenueUnavailable as error:
                self._read_failure = self._explain(error)
                delay_s = max(backoff.next_s(), error.retry_after_s)
                log(
                    logging.WARNING,
                    "%s: %s: %s; next read in %.0f s",
                    self.name,
                    *self._read_failure,
                    delay_s,
                )
                self._publish()
                await trio.sleep(delay_s)
                continue
            fruitless = fruitless + 1 if ledger.doubt or ledger.unconfirmed else 0
            if fruitless > _FRUITLESS_READS_MAX:
                next_s += backoff.next_s()
            else:
                backoff.reset()
            await trio.sleep_until(next_s)
            self._wanted = False
            self.tick()

    async def _read(self) -> None:
        client, segment, ledger = self._client, self.segment, self.ledger
        await client.set_clock()
        lag_ns = round(segment.lag_s * 1e9)
        floor_s, floor_ns = trio.current_time() - segment.lag_s, client.now_ns() - lag_ns
        # In this order, what an order has filled is in the positions, and what moved those is in
        # the fills. One request goes alone first, so that a bad key is offered only once.
        rows = await client.ask(segment.orders[:1])
        rows += await client.ask(segment.orders[1:])
        rows += await self._find_orders(rows, floor_s)
        rows += await client.ask([*segment.positions, *segment.balances])
        span = Span(floor_ns, client.now_ns() + round(client.error_s * 1e9), floor_s)
        history = History(
            since_ns=ledger.history_ns(floor_ns),
            now_ns=span.ceiling_ns,
            instruments=await self._instruments(rows),
        )
        with client.blaming("ask for fills"):
            queries = list(segment.fills(history))
        rows += (fills := await client.ask(queries))
        await self._instruments(fills)
        read = Read(span, rows)
        if ledger.span and self._live_s is not None and ledger.differs(read):
            await trio.sleep(segment.lag_s)  # What is merely on its way to us is not drift.
        self._apply(read)

    def _apply(self, read: Read) -> None:
        ledger, before = self.ledger, self.ledger.span
        ledger.reconcile(read, self._client.now_ns())
        self._read_failure = None
        for stake in self._unpublished.keys() - ledger.unconfirmed.keys():
            self._unpublished[stake] = max(self._unpublished[stake], read.span.floor_s)
        for row in read.rows:
            if isinstance(row, PositionData) and row.mark_price and (found := self._find(row)):
                self.marks[found.market] = row.mark_price
        if self._is_followed(before) and any(isinstance(x, Correction | Fill) for x in ledger.news):
            # A stream whose key has lapsed can go on answering pings. Only polls are trusted until
            # a read has followed its successor.
            why = "its stream has missed something that REST shows"
            self._lapsed, self._stream_failure = True, ("silent", why)
            self._stream.replace(why)
        self._note_changes()

    async def _find_orders(self, listed: list[AccountData], floor_s: float) -> list[AccountData]:
        """Ask after reserved orders that came and went while we were not listening."""
        if self.segment.find_order is None:
            return []
        shown = {row.client_order_id for row in listed if isinstance(row, OrderData)}
        missing = [x for x in self._awaited() if x[1] not in shown and x[2] < floor_s]
        dice, rows = self._client.route.shared.dialer.network.dice, []
        for instrument, order_id, at_s in dice.sample(missing, min(len(missing), LOOKUPS_MAX)):
            # A venue may refuse to find an order that was never sent. Its room then stays taken.
            with suppress(VenueUnavailable):
                with self._client.blaming("ask for an order"):
                    query = self.segment.find_order(instrument, order_id)
                # An older order may have had the same id.
                made_ns = self._client.now_ns() - (trio.current_time() - at_s + 0.001) * 1e9
                found = await self._client.ask([query])
                rows += [x for x in found if isinstance(x, OrderData) and x.venue_ns >= made_ns]
        return list(rows)

    async def _instruments(self, rows: list[AccountData]) -> tuple[Instrument, ...]:
        """Those that the account deals in, after looking for any that are new to us."""
        placed = [
            x for x in rows if isinstance(x, FillData | OrderData | PositionData) and x.size != 0
        ]
        for market, symbol in {(x.segment, x.symbol): 0 for x in placed if not self._find(x)}:
            await self.listed.seek(market, symbol)
        ledger, since_ns = self.ledger, self.ledger.history_ns(self._client.now_ns())
        found = [
            *map(self._find, placed),
            *(x.instrument for x in ledger.stakes.values() if x.is_active(since_ns)),
            *ledger.orders.instruments(since_ns),
            *(instrument for instrument, _, _ in self._awaited()),
        ]
        return tuple({each.market: each for each in found if each}.values())

    def _find(self, row: FillData | OrderData | PositionData) -> Instrument | None:
        return self.listed.find(row.segment, row.symbol)
