"""One segment of one account at run time: its stream, its reads, and the evidence from both."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial

import trio

from venuekit.adapter.account_data import AccountData, FillData, OrderData, PositionData
from venuekit.adapter.accounts import AccountSegment, History
from venuekit.connection.route import Route
from venuekit.inventory.client import Client, Denied
from venuekit.inventory.events import AccountStatus, Fill, Why
from venuekit.inventory.history import FillHistory
from venuekit.inventory.ledger import UNCONFIRMED_MAX, Correction, Ledger, Read
from venuekit.inventory.listed import Listed
from venuekit.inventory.settings import Account
from venuekit.inventory.stake import Stake
from venuekit.inventory.stream import PrivateStream
from venuekit.inventory.tally import Span
from venuekit.inventory.trust import MISSED, STALLED, AccountEvidence, Lapse
from venuekit.model.errors import VenueUnavailable
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.session.evidence import LinkEvidence
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal, open_boundary_nursery

EXPIRED_POLL_S = 30
LOOKUPS_MAX = 20
_FRUITLESS_READS_MAX = 4
# A stream that keeps missing things is replaced no more often than this.
_REPLACE_S_MIN = 60
# The time in which the messages that waited during a pause are read.
_BACKLOG_S = 1


class Watcher:
    """Keeps one segment's ledger, from its stream and from REST.

    `credentials` is text if there are none. `review` looks for a pause of our own process, and
    `publish` is called after every change.
    `awaited` gives the reservations made since a time that the venue has not shown: instrument,
    id, and when made.
    """

    def __init__(
        self,
        account: Account,
        segment: AccountSegment,
        credentials: dict[str, str] | str,
        route: Route,
        listed: Listed,
        review: Callable[[], None],
        publish: Callable[["Watcher"], None],
        awaited: Callable[["Watcher", float], list[tuple[Instrument, str, float]]],
    ) -> None:
        self.account = account
        self.segment = segment
        self.listed = listed
        self._has_streamed = False
        self.name = f"account {account.name!r}" + (f" ({segment.name})" if segment.name else "")

        def holds(asset: str) -> bool:
            return "spot" in segment.kinds and account.holds(asset) and listed.is_coin(asset)

        self.ledger = Ledger(
            account.name, account.venue, segment.name, segment.rule, listed.find, holds
        )
        # Mark prices that came with rows, and the time of their read, for the caller to clear.
        self.marks: dict[str, tuple[Decimal, float]] = {}
        self._windows = account.windows
        self._polled_s = account.windows.polled_within_s(segment)
        self._review = review
        self._publish = partial(publish, self)
        self._awaited = partial(awaited, self)
        self._evidence = AccountEvidence(
            polled_s=self._polled_s,
            confirmed_s=account.windows.confirmed_within_s,
            read_failure=("unset", credentials) if isinstance(credentials, str) else None,
        )
        given = {} if isinstance(credentials, str) else credentials
        self._client = Client(self.name, given, segment, route)
        self._stream = PrivateStream(
            segment.stream, self._client, self, account.windows.heard_within_s
        )
        self._signal = Signal()
        self._history = FillHistory(self.name, segment, self._client)
        self._replaced_s = self._slept_s = self._woke_s = self._overdue_s = -math.inf
        # The markets for which the last read gave a mark price.
        self._marked: set[str] = set()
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
        if unset := self._evidence.read_failure:
            log(logging.ERROR, "%s: %s", self.name, unset[1])
            return
        backoff = Backoff(self._client.route.context.dialer.network.rng, first_s=1)
        await self._load_lists(backoff)
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(self._stream.run)
            await self._reconcile(backoff)

    async def _load_lists(self, backoff: Backoff) -> None:
        while not self.listed.loaded:
            try:
                await self.listed.load()
            except VenueUnavailable as error:
                reason, cause = self._explain(error)
                why = reason, f"its instruments cannot be listed ({cause}){self._client.way_out}"
                if why != self._evidence.read_failure:
                    log(logging.WARNING, "%s: %s: %s", self.name, *why)
                self._evidence.read_failure = why
                self._publish()
                await trio.sleep(backoff.next_s())
        self._evidence.read_failure = None
        self._publish()

    # Trust.

    def lapse(self) -> Lapse:
        """When and why nothing in the segment can be trusted any more."""
        now_s, (at_s, why) = trio.current_time(), self._evidence.lapse(self._read_s)
        if self.ledger.doubt and now_s <= at_s:
            reason, detail = self.ledger.doubt[0]
            at_s, why = -math.inf, (reason, self._client.scrub(detail))
        return Lapse(at_s, (why[0], f"{self.name}: {why[1]}"))

    def lapse_of(self, stake: Stake) -> Lapse | None:
        """When and why one position cannot be trusted, although the segment can."""
        if (first := min(self._lapses_of(stake), default=None)) is None:
            return None
        return Lapse(first.at_s, (first.why[0], f"{self.name}, {stake.market}: {first.why[1]}"))

    def note_pause(self, slept_s: float, *, is_long: bool) -> None:
        """Our own process was not running. `slept_s` is missing from the monotonic clock."""
        if slept_s:
            self._slept_s = trio.current_time()
            self._client.clock.note_sleep()
        if slept_s or is_long:
            # Messages may be waiting unread, so only a new read can vouch for the account.
            self._woke_s = trio.current_time()
            self._evidence.require_read(STALLED, self._woke_s)
        self._stream.note_pause(slept_s)

    def unsettled(self) -> list[Stake]:
        """The stakes whose trust can change as time passes."""
        return [*self.ledger.unconfirmed, *self.ledger.disagreeing, *self._unpublished]

    def status(self, now_s: float, why: Why | None) -> AccountStatus:
        span, spot = self.ledger.span, self.account.spot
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
            streaming=self._evidence.live_s is not None,
            covers=tuple(covers),
            omits=tuple(omits),
            fill_latency_s=self._latency_s,
            fill_latency_s_max=self._latency_s_max,
            confirmed_age_s=span and now_s - span.floor_s,
            clock_offset_s=self._client.offset_s,
        )

    @property
    def _read_s(self) -> float | None:
        return _time_of(self.ledger.span)

    def _lapses_of(self, stake: Stake) -> Iterator[Lapse]:
        ledger, bound_s = self.ledger, self._windows.heard_within_s
        if stake.disputed:
            why = "disputed", "REST differs from the stream, and is being read again"
            yield Lapse(-math.inf, why)
        if stake in ledger.unconfirmed:
            why = "unconfirmed", "the replies of REST have been older than the stream"
            yield Lapse(self._evidence.lapse(_time_of(ledger.unconfirmed[stake])).at_s, why)
        if stake in ledger.disagreeing:
            why = "mismatch", f"its fills and its position have differed for over {bound_s:g} s"
            yield Lapse(trio.current_time() - self._age_s(ledger.disagreeing[stake]) + bound_s, why)
        if stake in self._unpublished:
            why = "unconfirmed", f"REST has not confirmed a change within {self._polled_s:g} s"
            yield Lapse(self._unpublished[stake] + self._polled_s, why)

    def _age_s(self, since_ns: int | None) -> float:
        return 0 if since_ns is None else (self._client.now_ns() - since_ns) / 1e9

    # What the stream tells.

    def on_data(self, messages: list[AccountData], sent_ns: int | None) -> None:
        self._review()
        ledger, evidence, now_s = self.ledger, self._evidence, trio.current_time()
        now_ns, bound_s = self._client.now_ns(), self._windows.heard_within_s
        recent_ns = now_ns - round(bound_s * 1e9)
        ledger.receive(messages, now_ns)
        what, delay_s = "a message", self._age_s(sent_ns)
        for fill in (each for each in ledger.news if isinstance(each, Fill)):
            self._latency_s = max(0, self._age_s(fill.venue_ns))
            self._latency_s_max = max(self._latency_s, self._latency_s_max or 0)
            if self._latency_s > min(delay_s, bound_s):
                what, delay_s = "a fill", self._latency_s
        # What waited out a pause of ours says nothing against the stream.
        if delay_s > bound_s and now_s - self._woke_s > _BACKLOG_S:
            why = "late", f"{what} took {delay_s:.1f} s to come, over {bound_s:g} s"
            evidence.require_read(why, now_s)
            evidence.note_miss(why)
        elif delay_s <= bound_s and (
            # A snapshot or a periodic push of a balance does not show that changes come through.
            any(isinstance(each, FillData | OrderData) for each in messages)
            or any(x.source == "stream" and x.has_moved(recent_ns) for x in ledger.changed)
        ):
            evidence.note_delivery(self._read_s, now_s)
        self._note_changes(max(delay_s, 0))

    def on_pong(self) -> None:
        self._publish()

    def on_live(self, link: LinkEvidence | None, *, seamless: bool) -> None:
        self._evidence.note_open(link, trio.current_time(), seamless=seamless)
        if not seamless and self._has_streamed:
            self.listed.recheck()
        self._has_streamed = True
        self._want_read()
        self._publish()

    def on_failure(self, failure: VenueUnavailable, retry_in_s: float) -> None:
        why = self._explain(failure)
        self._evidence.note_closed(why, self._read_s, trio.current_time())
        log(
            logging.WARNING,
            "%s: %s: %s; next try in %.0f s",
            self.name,
            *why,
            retry_in_s,
        )
        self._want_read()
        self._publish()

    def _explain(self, failure: VenueUnavailable) -> Why:
        reason = failure.cause if isinstance(failure, Denied) else failure.reason
        return reason, self._client.scrub(failure.detail)

    def _note_changes(self, delay_s: float = 0) -> None:
        for stake in self.ledger.changed:
            if stake.is_confirmed or not self.pessimistic:
                self._unpublished.pop(stake, None)
            else:
                self._unpublished.setdefault(stake, trio.current_time() - delay_s)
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
        self._stream.review()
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
        unchecked_s = max(ledger.span.floor_s - lag_s, self._overdue_s)
        if (
            not self._evidence.is_followed(ledger.span.floor_s)
            or age_s >= self._windows.reconcile_s
            or (self._expired and age_s >= EXPIRED_POLL_S)
            or ledger.doubt
            or ledger.unconfirmed
            or self._unpublished
            or ledger.fills_since_read > UNCONFIRMED_MAX
            or any(self._age_s(since_ns) > lag_s for since_ns in ledger.disagreeing.values())
            or ledger.orders.is_waiting(now_ns - round(lag_s * 1e9))
            # Once for each reservation whose order is overdue: the stream may have lost it.
            or any(at_s < overdue_s for _, _, at_s in self._awaited(unchecked_s))
        ):
            self._want_read()
        else:
            self._overdue_s = overdue_s

    def refresh_mark(self, market: str, age_s_max: float) -> None:
        """Call for a read if it would give a mark price, and the last is older than `age_s_max`."""
        read_s = self._read_s
        if (
            market in self._marked
            and read_s is not None
            and trio.current_time() - read_s > age_s_max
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
            since_s = self._evidence.read_wanted_from_s
            await trio.sleep_until(since_s + self.segment.lag_s + 1e-3)
            next_s = trio.current_time() + self.segment.poll_s
            try:
                read = await self._read_awake()
            except VenueUnavailable as error:
                self._evidence.read_failure = self._explain(error)
                delay_s = max(backoff.next_s(), error.retry_after_s)
                log(
                    logging.WARNING,
                    "%s: %s: %s; next read in %.0f s",
                    self.name,
                    *self._evidence.read_failure,
                    delay_s,
                )
                self._publish()
                await trio.sleep(delay_s)
                continue
            if read is None:
                continue
            self._apply(read)
            if any(stake.disputed for stake in ledger.unconfirmed):
                # After a slow read the next would start at once, and be no second opinion.
                next_s = max(next_s, trio.current_time() + self.segment.lag_s)
            fruitless = fruitless + 1 if ledger.doubt or ledger.unconfirmed else 0
            if fruitless > _FRUITLESS_READS_MAX:
                next_s += backoff.next_s()
            else:
                backoff.reset()
            await trio.sleep_until(next_s)
            self._wanted = False
            self.tick()

    async def _read_awake(self) -> Read | None:
        """None if the machine may have slept meanwhile, which makes all the read's times wrong."""
        began_s, read = trio.current_time(), None
        try:
            read = await self._read()
        except VenueUnavailable:
            self._review()
            if self._slept_s < began_s:
                raise
        self._review()
        return read if self._slept_s < began_s else None

    async def _read(self) -> Read:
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
        span = Span(floor_ns, client.now_ns() + round(client.clock.error_s * 1e9), floor_s)
        history = History(
            since_ns=ledger.history_ns(floor_ns),
            now_ns=span.ceiling_ns,
            instruments=await self._instruments(rows),
        )
        held = {found.market for row in rows if (found := self._holding(row))}
        rows += (fills := await self._history.read(history, held))
        await self._instruments(fills)
        read = Read(span, rows)
        if ledger.span and self._evidence.live_s is not None and ledger.differs(read):
            await trio.sleep(segment.lag_s)  # What is merely on its way to us is not drift.
        return read

    def _apply(self, read: Read) -> None:
        ledger, before, now_s = self.ledger, self._read_s, trio.current_time()
        ledger.reconcile(read, self._client.now_ns())
        self._evidence.read_failure = None
        for stake in self._unpublished.keys() - ledger.unconfirmed.keys():
            self._unpublished[stake] = max(self._unpublished[stake], read.span.floor_s)
        for row in read.rows:
            if isinstance(row, PositionData) and row.mark_price and (found := self._find(row)):
                self.marks[found.market] = row.mark_price, read.span.floor_s
        self._marked = set(self.marks)
        has_news = any(isinstance(each, Correction | Fill) for each in ledger.news)
        if has_news and self._evidence.was_open_for(before):
            is_due = not self._evidence.suspect or now_s - self._replaced_s >= _REPLACE_S_MIN
            if is_due and not self._evidence.is_behind:
                self._replaced_s = now_s
                self._stream.replace(MISSED[1])
            self._evidence.note_miss()
        self._note_changes()

    async def _find_orders(self, listed: list[AccountData], floor_s: float) -> list[AccountData]:
        """Ask after reserved orders that came and went while we were not listening."""
        if self.segment.find_order is None:
            return []
        shown = {row.client_order_id for row in listed if isinstance(row, OrderData)}
        missing = [x for x in self._awaited(-math.inf) if x[1] not in shown and x[2] < floor_s]
        dice, rows = self._client.route.context.dialer.network.rng, []
        for instrument, order_id, at_s in dice.sample(missing, min(len(missing), LOOKUPS_MAX)):
            # A venue may refuse to find an order that was never sent. Its room then stays taken.
            with suppress(VenueUnavailable):
                with self._client.blaming("ask for an order"):
                    query = self.segment.find_order(instrument, order_id)
                # An older order may have had the same id.
                made_ns = self._client.clock.past_ns(at_s - 0.001)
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
            *(instrument for instrument, _, _ in self._awaited(-math.inf)),
        ]
        return tuple({each.market: each for each in found if each}.values())

    def _find(self, row: FillData | OrderData | PositionData) -> Instrument | None:
        return self.listed.find(row.segment, row.symbol)

    def _holding(self, row: AccountData) -> Instrument | None:
        """The instrument of an open position or an open order."""
        if isinstance(row, PositionData):
            return self._find(row) if row.size else None
        return self._find(row) if isinstance(row, OrderData) and row.state == "open" else None


def _time_of(span: Span | None) -> float | None:
    return span.floor_s if span else None
