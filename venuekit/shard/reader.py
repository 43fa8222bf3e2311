"""Reading a sharded feed's books. A read takes no lock and, as a rule, makes no system call."""

import math
import mmap
import os
import time
from collections.abc import Sequence
from time import monotonic
from typing import Self, TypeAlias

import attrs
import msgspec

from venuekit.book.data import LevelFormat
from venuekit.book.ladder import Ladder
from venuekit.feed import options
from venuekit.feed.health import Health, MarketHealth
from venuekit.model.errors import BookNotSynchronized, UnknownMarket, UsageError
from venuekit.model.events import Book, Reason, State
from venuekit.model.names import fold, parse_name
from venuekit.session.evidence import SleepDetector
from venuekit.session.topic import Timestamp
from venuekit.shard import home
from venuekit.shard.board import SILENT_S, Board, Page, Pulse, Report, Tally

POLL_S = 0.001

Doubt: TypeAlias = tuple[State, Reason | None, str | None]

_PAIRS = LevelFormat()
_NONE = msgspec.Raw(b"[]")
_DAMAGED = "its shared memory could not be read whole"
_SLEPT: Doubt = ("synchronizing", "stalled", "its worker has not run since the machine slept")
_decode_page = msgspec.json.Decoder(Page[msgspec.Raw]).decode
_decode_pulse = msgspec.json.Decoder(Pulse).decode


@attrs.frozen(kw_only=True)
class WorkerHealth:
    """`alive` means that its heartbeat is fresh. `cpu` is None unless it is pinned."""

    markets: tuple[str, ...]
    alive: bool
    pid: int | None
    cpu: int | None
    restarts: int


@attrs.frozen(kw_only=True)
class ShardedHealth(Health):
    """States are as of now, and counts up to a second old. There are no streams."""

    workers: tuple[WorkerHealth, ...]


class Reader:
    """What the owner of a sharded feed and those who attach to it have in common."""

    def __init__(self, name: str) -> None:
        self.name = home.tidy(name)
        self._board = self._open()
        self._plan = plan = self._board.plan
        self._closed = False
        self._slots = {market: slot for slot, market in enumerate(plan.markets)}
        # What was last decoded, so that an unchanged book costs two looks at a version.
        self._pulses = [(0, Pulse(0, "disconnected", 0, _DAMAGED))] * plan.workers
        self._pages = [
            (0, Page(0, market, "synchronizing", "unreadable", _DAMAGED, _NONE, _NONE))
            for market in plan.markets
        ]
        self._books: list[tuple[object, Book] | None] = [None] * len(plan.markets)
        self._seen_versions = [0] * len(plan.markets)
        self._seen_workers: list[object] = [None] * plan.workers
        now = Timestamp(time.time_ns(), monotonic())
        self._sleep, self._awake_since_s = SleepDetector(now), now.clock_s

    @property
    def markets(self) -> tuple[str, ...]:
        """Their canonical names, in the order in which they were given."""
        return self._names(range(len(self._pages)))

    def book(self, market: str) -> Book:
        """The best levels as last published. Raises BookNotSynchronized, with the reason."""
        if (slot := self._slots.get(market)) is None:
            slot = self._find(market)
        page = self._page(slot)
        if doubt := self._doubt(slot, page):
            raise BookNotSynchronized(page.market, *doubt)
        if (made := self._books[slot]) and made[0] is page:
            return made[1]
        ladder = Ladder(_PAIRS)
        ladder.load(page.bids, page.asks)
        book = Book(
            page.market, page.sequence, ladder.bid, ladder.ask, ladder.copy(),
            page.venue_ns, page.recv_ns, page.clock_s,
        )  # fmt: skip
        self._books[slot] = page, book
        return book

    def age_s(self, book: Book) -> float:
        """Seconds since a worker received the book's last update, on the monotonic clock."""
        return monotonic() - book.clock_s

    def lag_s(self, market: str) -> float | None:
        """How many seconds behind the venue the book is, as measured within the last second.

        It is None while that is unknown. Raises BookNotSynchronized if the market is not in this
        feed.
        """
        slot = self._find(market)
        return self._lag_s(slot, self._report(slot % self._plan.workers))

    def health(self) -> ShardedHealth:
        """The state of every market, connection and worker."""
        workers = range(self._plan.workers)
        pulses, reports = [*map(self._pulse, workers)], [*map(self._report, workers)]
        alive = [self._worker_doubt(pulse) is None for pulse in pulses]
        markets = (
            self._market_health(slot, reports[slot % len(workers)])
            for slot in range(len(self._pages))
        )
        return ShardedHealth(
            markets=tuple({each.market: each for each in markets}.values()),
            connections=tuple(each for n in workers if alive[n] for each in reports[n].connections),
            streams=(),
            closed=self._closed,
            workers=tuple(
                WorkerHealth(
                    markets=self._names(self._plan.slots(n)),
                    alive=alive[n],
                    pid=pulse.pid,
                    cpu=pulse.cpu,
                    restarts=pulse.life,
                )
                for n, pulse in enumerate(pulses)
            ),
        )

    def _open(self) -> Board:
        absent = UsageError(
            f"No feed named {self.name!r} is running for this user. "
            f"Start it with open_sharded_feed(..., name={self.name!r})."
        )
        try:
            self._fd = home.open_private(home.path_of(self.name), os.O_RDONLY)
        except FileNotFoundError:
            raise absent from None
        try:
            if not home.is_held(self._fd) or not (board := Board.open(self._fd, mmap.ACCESS_READ)):
                raise absent
        except BaseException:
            os.close(self._fd)
            raise
        return board

    def _close(self) -> None:
        if not self._closed:
            self._closed = True
            self._board.close()
            os.close(self._fd)

    def _page(self, slot: int) -> Page[msgspec.Raw]:
        version, page = self._pages[slot]
        cell = self._board.pages[slot]
        if self._closed or cell.version() == version:
            return page
        if (found := cell.read()) is None:
            return msgspec.structs.replace(
                page, state="synchronizing", reason="unreadable", detail=_DAMAGED
            )
        page = _decode_page(found[1])
        self._pages[slot] = found[0], page
        return page

    def _pulse(self, worker: int) -> Pulse:
        version, pulse = self._pulses[worker]
        if self._closed:
            return Pulse(pulse.life, "ended", 0, "this feed is closed")
        cell = self._board.pulses[worker]
        # One that cannot be read leaves the last, which soon grows too old.
        if cell.version() != version and (found := cell.read()):
            pulse = _decode_pulse(found[1])
            self._pulses[worker] = found[0], pulse
        return pulse

    def _report(self, worker: int) -> Report:
        found = None if self._closed else self._board.reports[worker].read()
        return msgspec.json.decode(found[1], type=Report) if found else Report()

    def _worker_doubt(self, pulse: Pulse) -> Doubt | None:
        # A beat from the future is on another clock, as in a container, and proves nothing.
        if pulse.state == "connected" and -SILENT_S < monotonic() - pulse.clock_s < SILENT_S:
            return _SLEPT if self._predates_sleep(pulse) else None
        if pulse.state == "ended":
            return "ended", "closed", pulse.detail
        if not home.is_held(self._fd):
            return "ended", "closed", "the feed's processes are gone"
        if pulse.state == "connected":
            return "disconnected", "silent", f"its worker has had no heartbeat for {SILENT_S} s"
        return pulse.state, "closed" if pulse.state == "disconnected" else None, pulse.detail

    def _predates_sleep(self, pulse: Pulse) -> bool:
        """The monotonic clock stands still during a sleep, so an old heartbeat can look fresh."""
        now_ns = time.time_ns()
        if pulse.wall_ns is None or now_ns - pulse.wall_ns < SILENT_S * 1e9:
            return False
        if self._sleep.slept_s(now := Timestamp(now_ns, monotonic())):
            self._awake_since_s = now.clock_s
        return pulse.clock_s <= self._awake_since_s

    def _lag_s(self, slot: int, report: Report) -> float | None:
        page, pulse = self._page(slot), self._pulse(slot % self._plan.workers)
        doubt = self._worker_doubt(pulse)
        if page.life != pulse.life or (doubt and doubt[1] != "silent"):
            return None
        # A quiet book's page is older than the report, and one whose state just changed is newer.
        newer = page if page.written_s > report.written_s else report.tallies.get(slot, Tally())
        return (newer.lag_s or 0) + max(monotonic() - pulse.clock_s, 0) if doubt else newer.lag_s

    def _doubt(self, slot: int, page: Page[msgspec.Raw]) -> Doubt | None:
        pulse = self._pulse(slot % self._plan.workers)
        if doubt := self._worker_doubt(pulse):
            return doubt
        if page.life != pulse.life:
            return "connecting", None, "its worker has been restarted"
        return None if page.state == "synchronized" else (page.state, page.cause, page.detail)

    def _names(self, slots: Sequence[int]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._page(slot).market for slot in slots))

    def _find(self, market: str) -> int:
        """The number of a market, from any spelling."""
        name = parse_name(market)
        if (slot := self._slots.get(str(name))) is not None:
            return slot
        markets = [self._page(slot).market for slot in range(len(self._pages))]
        if str(name) in markets:
            return self._slots.setdefault(str(name), markets.index(str(name)))
        found = {
            markets[slot]: slot
            for worker in range(self._plan.workers)
            for slot, tally in self._report(worker).tallies.items()
            if markets[slot].startswith(f"{name.venue}:")
            and fold(tally.native or "") == name.symbol
        }
        if len(found) > 1:
            choices = " and ".join(map(repr, sorted(found)))
            raise UnknownMarket(f"{str(name)!r} could be {choices}. Use one of those.", [*found])
        if not found:
            detail = "it is not among the markets given to open_sharded_feed"
            raise BookNotSynchronized(str(name), "ended", None, detail)
        return found.popitem()[1]

    def _market_health(self, slot: int, report: Report) -> MarketHealth:
        page, tally = self._page(slot), report.tallies.get(slot, Tally())
        state, reason, detail = self._doubt(slot, page) or ("synchronized", None, None)
        heard_s = max(tally.heard_s or 0, page.clock_s)
        return MarketHealth(
            market=page.market,
            channel="book",
            state=state,
            reason=reason,
            detail=detail,
            age_s=monotonic() - heard_s if heard_s else None,
            messages=tally.messages,
            rate_per_s=tally.rate_per_s,
            gaps=tally.gaps,
            resyncs=tally.resyncs,
            lag_s=self._lag_s(slot, report),
        )

    def _unsynchronized(self, markets: Sequence[str]) -> BookNotSynchronized | None:
        """Why one of them is not synchronized, if any. Raises it if that is for good."""
        first = None
        for slot in map(self._find, markets) if markets else range(len(self._pages)):
            page = self._page(slot)
            if doubt := self._doubt(slot, page):
                if doubt[0] == "ended":
                    raise BookNotSynchronized(page.market, *doubt)
                first = first or BookNotSynchronized(page.market, *doubt)
        return first

    def _changed(self) -> tuple[str, ...]:
        """The markets that changed since the last call. Raises once the end has been told."""
        pulses = map(self._pulse, range(self._plan.workers))
        doubts = [(pulse.life, self._worker_doubt(pulse)) for pulse in pulses]
        versions = self._seen_versions if self._closed else self._board.versions()
        if versions == self._seen_versions and doubts == self._seen_workers:
            if all(doubt and doubt[0] == "ended" for _, doubt in doubts):
                self._unsynchronized(())
            return ()
        turned = [now != seen for now, seen in zip(doubts, self._seen_workers, strict=True)]
        slots = [
            slot
            for slot, seen in enumerate(self._seen_versions)
            if versions[slot] != seen or turned[slot % len(turned)]
        ]
        self._seen_versions, self._seen_workers = versions, [*doubts]
        return self._names(slots)


class AttachedFeed(Reader):
    """What `attach_feed` gives. Use it from one thread, and close it or use it in a `with`."""

    def wait_synchronized(self, *markets: str, timeout_s: float | None = None) -> None:
        """Block until the markets' books, or all, are synchronized.

        Raises BookNotSynchronized if one has ended, or is not synchronized in time.
        """
        deadline_s = _deadline_s(timeout_s)
        while error := self._unsynchronized(markets):
            if monotonic() >= deadline_s:
                raise error
            time.sleep(10 * POLL_S)

    def wait_changed(self, *, timeout_s: float | None = None) -> tuple[str, ...]:
        """The markets whose book or state changed since the last call; at first, all.

        Blocks until there is one, or gives none after `timeout_s`, which may be 0. Once the feed
        has ended, and that has been given as a change, it raises BookNotSynchronized.
        """
        deadline_s = _deadline_s(timeout_s)
        while not (changed := self._changed()) and monotonic() < deadline_s:
            time.sleep(POLL_S)
        return changed

    def close(self) -> None:
        """Let go of the shared memory. The feed itself goes on."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()


def attach_feed(name: str) -> AttachedFeed:
    """Read the sharded feed of that name, from any process of the same user. It needs no Trio.

    Raises UsageError if there is none.
    """
    return AttachedFeed(name)


def _deadline_s(timeout_s: float | None) -> float:
    if timeout_s is None:
        return math.inf
    if timeout_s != 0:
        options.check_positive("timeout_s", timeout_s)
    return monotonic() + timeout_s
