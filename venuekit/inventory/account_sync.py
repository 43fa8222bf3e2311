"""The tasks that keep one segment of an account up to date: its stream and its REST snapshots."""

import logging
import math
from collections.abc import Callable
from functools import partial

import trio

from venuekit.adapter.account_data import AccountData
from venuekit.adapter.accounts import AccountSegment
from venuekit.connection.route import Route
from venuekit.inventory.client import AccountClient
from venuekit.inventory.events import Fill
from venuekit.inventory.history import FillHistory
from venuekit.inventory.instruments import InstrumentCache
from venuekit.inventory.ledger import AccountSnapshot, Correction, Ledger, LedgerDelta
from venuekit.inventory.reconciler import PositionReconciler
from venuekit.inventory.reservations import ReservationBook
from venuekit.inventory.schedule import SnapshotSchedule
from venuekit.inventory.settings import Account
from venuekit.inventory.snapshots import SnapshotReader
from venuekit.inventory.stream import PrivateStream
from venuekit.inventory.trust import MISSED, AccountEvidence, Lapse, judge_position, judge_segment
from venuekit.model.errors import VenueUnavailable
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.evidence import LinkEvidence
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal

# After this many snapshots in a row that leave something in doubt, the next ones back off.
_FRUITLESS_MAX = 4
# A stream that keeps missing things is replaced no more often than this.
_REPLACE_S_MIN = 60


class AccountSync:
    """Feeds one segment's ledger from its stream and from REST, and records the evidence.

    If there are no usable credentials, `credentials` is a sentence that says why. `review` checks
    for a pause of our own process. `publish` is called whenever the ledger or the evidence changes.
    """

    def __init__(
        self,
        account: Account,
        segment: AccountSegment,
        credentials: dict[str, str] | str,
        route: Route,
        instruments: InstrumentCache,
        reservations: ReservationBook,
        review: Callable[[], None],
        publish: Callable[["AccountSync", LedgerDelta], None],
    ) -> None:
        def holds(asset: str) -> bool:
            return "spot" in segment.kinds and account.holds(asset) and instruments.is_coin(asset)

        windows = account.windows
        self.account = account
        self.segment = segment
        self.instruments = instruments
        self.name = f"account {account.name!r}" + (f" ({segment.name})" if segment.name else "")
        self.ledger = Ledger(
            account.name, account.venue, segment.name, segment.rule, instruments.find, holds
        )
        self.evidence = AccountEvidence(
            polled_s=windows.polled_within_s(segment),
            confirmed_s=windows.confirmed_within_s,
            latency_s_max=windows.heard_within_s,
            pessimistic=windows.mode == "pessimistic",
            rest_fault=Fault("unset", credentials) if isinstance(credentials, str) else None,
        )
        given = {} if isinstance(credentials, str) else credentials
        self.client = AccountClient(self.name, given, segment, route)
        self._stream = PrivateStream(segment.stream, self.client, self, windows.heard_within_s)
        unseen = partial(reservations.find_unseen, account.name, instruments.catalog)
        history = FillHistory(self.client)
        self._reader = SnapshotReader(self.client, history, self.ledger, instruments, unseen)
        self._schedule = SnapshotSchedule(
            self.ledger, self.evidence, unseen, windows.reconcile_s, segment.lag_s
        )
        self._review = review
        self._publish = partial(publish, self)
        self._signal = Signal()
        self._is_wanted = self._has_streamed = False
        self._replaced_s = self._slept_s = -math.inf

    async def run(self) -> None:
        if unset := self.evidence.rest_fault:
            log(
                logging.ERROR,
                "%s: %s",
                self.name,
                unset.detail,
                account=self.name,
                reason=unset.reason,
            )
            return
        backoff = Backoff(self.client.route.context.dialer.network.rng, first_s=1)
        await self._load_instruments(backoff)
        backoff.reset()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stream.run)
            await self._take_snapshots(backoff)

    def lapse(self) -> Lapse:
        """When and why trust in the whole segment ends."""
        lapse = judge_segment(self.evidence, self.ledger, trio.current_time(), self.client.scrub)
        return lapse.about(self.name)

    def lapse_of(self, position: PositionReconciler) -> Lapse | None:
        """When and why trust in one position ends, if that can be sooner."""
        now = trio.current_time(), self.client.now_ns()
        lapse = judge_position(self.evidence, self.ledger, position, *now)
        return lapse and lapse.about(f"{self.name}, {position.market}")

    def note_pause(self, slept_s: float, *, is_long: bool) -> None:
        """Our own process was not running. `slept_s` is missing from the monotonic clock."""
        if slept_s:
            self._slept_s = trio.current_time()
            self.client.clock.note_sleep()
        if slept_s or is_long:
            self.evidence.note_stall(trio.current_time())
        self._stream.note_pause(slept_s)

    def tick(self) -> None:
        """Check the stream's health, and ask for a snapshot if one has become due."""
        self._stream.review()
        self._schedule.expire(now_ns := self.client.now_ns())
        if not self._is_wanted and self._schedule.is_due(trio.current_time(), now_ns):
            self._want_snapshot()

    def refresh_mark(self, market: str, age_s_max: float) -> None:
        """Ask for a snapshot if it would give a mark price and the last one is too old."""
        if self._schedule.has_mark_before(market, trio.current_time() - age_s_max):
            self._want_snapshot()

    # The stream calls these.

    def on_data(self, messages: list[AccountData], sent_ns: int | None) -> None:
        self._review()
        now_s, now_ns = trio.current_time(), self.client.now_ns()
        delta = self.ledger.receive(messages, now_ns)
        self.evidence.note_messages(messages, sent_ns, delta, self.ledger.snapshot_s, now_s, now_ns)
        self._schedule.note_changes(delta)
        self._publish(delta)

    def on_pong(self) -> None:
        self._publish(LedgerDelta())

    def on_live(self, link: LinkEvidence | None, *, seamless: bool) -> None:
        self.evidence.note_open(link, trio.current_time(), seamless=seamless)
        if not seamless and self._has_streamed:
            self.instruments.recheck()
        self._has_streamed = True
        self._want_snapshot()
        self._publish(LedgerDelta())

    def on_failure(self, failure: VenueUnavailable, retry_in_s: float) -> None:
        fault = self.client.explain(failure)
        self.evidence.note_closed(fault, self.ledger.snapshot_s, trio.current_time())
        self._warn(fault, f"; next try in {retry_in_s:.0f} s")
        self._want_snapshot()
        self._publish(LedgerDelta())

    # REST.

    def _warn(self, fault: Fault[str], then: str = "") -> None:
        fields = {"account": self.name, "reason": fault.reason}
        log(logging.WARNING, "%s: %s: %s%s", self.name, *fault, then, **fields)

    async def _load_instruments(self, backoff: Backoff) -> None:
        while not self.instruments.loaded:
            try:
                await self.instruments.load()
            except VenueUnavailable as error:
                reason, cause = self.client.explain(error)
                detail = f"its instruments cannot be listed ({cause}){self.client.way_out}"
                if (reason, detail) != self.evidence.rest_fault:
                    self._warn(Fault(reason, detail))
                self.evidence.rest_fault = Fault(reason, detail)
                self._publish(LedgerDelta())
                await trio.sleep(backoff.next_s())
        self.evidence.rest_fault = None
        self._publish(LedgerDelta())

    def _want_snapshot(self) -> None:
        self._is_wanted = True
        self._signal.notify()

    async def _take_snapshots(self, backoff: Backoff) -> None:
        ledger, lag_s, fruitless = self.ledger, self.segment.lag_s, 0
        while True:
            await self._signal.wait_for(lambda: self._is_wanted)
            # REST may be `lag_s` behind, so an earlier snapshot could not restore trust.
            await trio.sleep_until(self.evidence.snapshot_wanted_from_s + lag_s + 1e-3)
            next_s = trio.current_time() + self.segment.poll_s
            try:
                snapshot = await self._read()
            except VenueUnavailable as error:
                fault = self.evidence.rest_fault = self.client.explain(error)
                delay_s = max(backoff.next_s(), error.retry_after_s)
                self._warn(fault, f"; next read in {delay_s:.0f} s")
                self._publish(LedgerDelta())
                await trio.sleep(delay_s)
                continue
            if snapshot is None:
                continue
            self._apply(snapshot)
            if any(position.disputed for position in ledger.unconfirmed):
                # A second snapshot that starts at once would be no independent check of the first.
                next_s = max(next_s, trio.current_time() + lag_s)
            fruitless = fruitless + 1 if ledger.fault or ledger.unconfirmed else 0
            if fruitless > _FRUITLESS_MAX:
                next_s += backoff.next_s()
            else:
                backoff.reset()
            await trio.sleep_until(next_s)
            self._is_wanted = False
            self.tick()

    async def _read(self) -> AccountSnapshot | None:
        """Return None if the machine may have slept meanwhile, which makes the window wrong."""
        began_s, ledger, snapshot = trio.current_time(), self.ledger, None
        try:
            snapshot = await self._reader.read()
            if ledger.window and self.evidence.live_s is not None and ledger.differs(snapshot):
                await trio.sleep(self.segment.lag_s)  # A fill that is on its way is not drift.
        except VenueUnavailable:
            self._review()
            if self._slept_s < began_s:
                raise
        self._review()
        return snapshot if self._slept_s < began_s else None

    def _apply(self, snapshot: AccountSnapshot) -> None:
        evidence, before_s, now_s = self.evidence, self.ledger.snapshot_s, trio.current_time()
        delta = self.ledger.reconcile(snapshot, self.client.now_ns())
        evidence.note_snapshot(self.ledger, delta, now_s)
        self._schedule.note_snapshot(delta)
        has_news = any(isinstance(each, Correction | Fill) for each in delta.events)
        if has_news and evidence.was_open_for(before_s):
            is_due = not evidence.suspect or now_s - self._replaced_s >= _REPLACE_S_MIN
            if is_due and not evidence.is_behind:
                self._replaced_s = now_s
                self._stream.replace(MISSED.detail)
            evidence.note_miss()
        # A change of contract size looks like a position that changed with no fill.
        if any(isinstance(each, Correction) and each.hint is None for each in delta.events):
            self.instruments.recheck()
        self._publish(delta)
