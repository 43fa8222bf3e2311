"""Copying a worker's books into shared memory: once a batch, however many messages it held."""

import math
from time import monotonic

import trio

from venuekit.feed.live import LiveFeed
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.events import BookUpdate, Event
from venuekit.model.names import parse_name
from venuekit.shard.board import DETAIL_LENGTH_MAX, Board, Page, Report, Tally, encode, write_doubt
from venuekit.shard.job import Job


class Publisher:
    """`note` is the stream's handler."""

    def __init__(self, feed: LiveFeed, board: Board, job: Job) -> None:
        self._feed = feed
        self._board = board
        self._job = job
        self._typed = dict(job.markets)
        # Two spellings of one market have a page each.
        self._slots: dict[str, list[int]] = {}
        self._dirty: set[str] = set()
        self._lot = trio.lowlevel.ParkingLot()
        self._reported_s = -math.inf

    def note(self, event: Event) -> None:
        if not self._dirty:
            self._lot.unpark_all()
        self._dirty.add(event.market)

    async def run(self) -> None:
        while True:
            self.flush()
            await self._lot.park()

    def flush(self) -> None:
        """Publish what has changed, including any trust that lapsed while we were paused."""
        self._feed._review()
        if not self._dirty <= self._slots.keys():
            self._learn_names()
        for market in self._dirty & self._slots.keys():
            page = self._describe(market)
            for slot in self._slots[market]:
                self._board.pages[slot].write(page)
        self._dirty.clear()

    def refuse(self, slot: int, error: UsageError) -> None:
        market = str(parse_name(self._typed.pop(slot)))
        detail = excerpt(error, DETAIL_LENGTH_MAX)
        page = Page(self._job.life, market, "ended", "refused", detail, (), ())
        self._board.pages[slot].write(encode(page))

    def report(self, age_s_min: float) -> None:
        """Publish the counts, if the last are that old."""
        if (now_s := monotonic()) - self._reported_s < age_s_min:
            return
        self._reported_s, health = now_s, self._feed.health()
        tallies: dict[int, Tally] = {}
        for each in health.markets:
            instrument = self._feed._topics[each.market, "book"].instrument
            tally = Tally(
                instrument.native if instrument else None,
                None if each.age_s is None else now_s - each.age_s,
                *(each.messages, each.rate_per_s, each.gaps, each.resyncs, each.lag_s),
            )
            tallies |= dict.fromkeys(self._slots.get(each.market, ()), tally)
        self._board.reports[self._job.worker].write(
            encode(Report(tallies, health.connections, now_s))
        )

    def _learn_names(self) -> None:
        """A market gets its canonical name only when its venue's list has been read."""
        known, self._slots = self._slots, {}
        for slot, typed in self._typed.items():
            if ((market := self._feed._canonical(typed)), "book") in self._feed._topics:
                self._slots.setdefault(market, []).append(slot)
        self._dirty.update(name for name, slots in self._slots.items() if known.get(name) != slots)

    def _describe(self, market: str) -> bytes:
        life, topic = self._job.life, self._feed._topics.get((market, "book"))
        if topic is None:
            return encode(Page(life, market, "connecting", None, None, (), ()))
        if isinstance(now := topic.current(self._board.plan.depth), BookUpdate):
            return encode(
                Page(
                    life, market, "synchronized", None, None, now.bids, now.asks,
                    now.sequence, now.venue_ns, now.recv_ns, now.clock_s,
                    None, topic.lag_s, monotonic(),
                )
            )  # fmt: skip
        return write_doubt(life, topic.status, topic.lag_s, monotonic())
