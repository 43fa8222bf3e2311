"""Publishing a feed's markets to Redis, each under a lease.

The feed only ever touches the outbox, so Redis cannot hold it up. Each connection, and each lease
that is taken afresh, begins a new epoch: whatever was lost before it, receivers start again.
"""

import itertools
import logging
import os
import secrets
import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NoReturn

import trio

from venuekit.feed.feed import view_of
from venuekit.feed.live import LiveFeed
from venuekit.feed.options import choose_channels
from venuekit.feed.source import TopicView
from venuekit.feed.stream import Stream
from venuekit.model.errors import UsageError, VenueUnavailable, excerpt
from venuekit.model.events import (
    CHANNEL_OF,
    Channel,
    Event,
    Status,
)
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.redis import scripts
from venuekit.redis.address import Address
from venuekit.redis.envelope import HEARTBEAT_S, StatusEntry, encode, write_envelope, write_listing
from venuekit.redis.link import Connector, Link, Word
from venuekit.redis.outbox import Outbox, Outlet
from venuekit.wire.tasks import Signal, open_boundary_nursery

PUBLISHED_CHANNELS: tuple[Channel, ...] = ("book", "trades", "ticker")
GOODBYE_S_MAX = 1

_STOPPED = encode(StatusEntry("disconnected", "closed", "the publisher has stopped"))


class Publisher:
    """With `standby` it waits for the markets that another holds, where else it would raise."""

    _stream: Stream

    def __init__(
        self, address: Address, *, standby: bool = False, heartbeat_s: float = HEARTBEAT_S
    ) -> None:
        self._connector = Connector(address, heartbeat_s)
        self._name = address.name
        self._standby = standby
        self._token = f"{excerpt(socket.gethostname())}/{os.getpid()}/{secrets.token_hex(6)}"
        self._lease_ms = max(round(self._connector.patience_s * 1000), 1)
        self._outbox = Outbox(pause_s=heartbeat_s / 4, clock=self._connector.clock)
        self._outlets: dict[str, dict[Channel, Outlet]] = {}
        self._epoch = 0
        self._ever_held: set[str] = set()
        self._refused_since_s: dict[str, float] = {}
        self._listed: list[Instrument] = []
        self._listings = self._levels = 0
        self._renew_at_s = 0.0
        self._news = Signal()

    def obstacle(self) -> str | None:
        """Why nothing can be published, if that is so. To stand by is no obstacle."""
        connector = self._connector
        return None if connector.link else f"no connection to Redis at {connector.address}"

    async def run(
        self,
        feed: LiveFeed,
        markets: Sequence[str],
        channels: Iterable[Channel] = PUBLISHED_CHANNELS,
    ) -> NoReturn:
        """Publish until cancelled. Raises UsageError if a living publisher has a market."""
        self._view, self._channels = view_of(feed), choose_channels(channels)
        self._levels = self._view.book_levels or 0
        async with feed.subscribe(channels=self._channels, handler=self._take) as self._stream:
            try:
                async with open_boundary_nursery() as nursery:
                    nursery.start_soon(self._stream.add, *markets)
                    nursery.start_soon(self._connector.keep, self._work, self._lose)
            finally:
                if self._outlets:
                    with trio.move_on_after(GOODBYE_S_MAX, shield=True), suppress(VenueUnavailable):
                        await self._connector.once(self._say_goodbye)
        raise AssertionError("only an error ends the block")

    def _take(self, event: Event) -> None:
        if outlets := self._outlets.get(event.market):
            channel = event.channel if type(event) is Status else CHANNEL_OF[type(event)]
            if not (outlet := outlets[channel]).events:
                outlet.waiting_since_s = trio.current_time()
            self._outbox.put(outlet, event)
            self._news.notify()
        elif type(event) is Status and event.market not in self._refused_since_s:
            self._renew_soon()

    def _renew_soon(self) -> None:
        soon_s = trio.current_time() + self._connector.heartbeat_s / 20
        self._renew_at_s = min(self._renew_at_s, soon_s)
        self._news.notify()

    def _lose(self, _: VenueUnavailable) -> None:
        for market in list(self._outlets):
            self._let_go(market)
        self._refused_since_s.clear()

    async def _work(self, link: Link) -> None:
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(self._hear_requests, link)
            await self._send(link)

    async def _hear_requests(self, link: Link) -> None:
        prefix = self._name("want", "")
        while True:
            for name, payload in await link.messages():
                outlets = self._outlets.get(name.removeprefix(prefix).decode(), {})
                for channel, outlet in outlets.items():
                    if payload == channel.encode():
                        self._outbox.ask(outlet)
            self._news.notify()

    async def _send(self, link: Link) -> None:
        script = await link.call(b"SCRIPT", b"LOAD", scripts.PUBLISH)
        outbox, news = self._outbox, self._news
        listening: set[bytes] = set()
        self._renew_at_s = 0.0
        while True:
            if trio.current_time() >= self._renew_at_s:
                self._renew_at_s = trio.current_time() + self._connector.heartbeat_s
                link.ask_time()
                await self._renew_leases(link)
                wanted = {self._name("want", market) for market in self._outlets}
                link.resubscribe(listening, wanted)
                listening = wanted
                await self._keep_listed(link)
            # In this order, so that after a pause the batch is either dated before it or withdrawn.
            now_s = trio.current_time()
            self._view.review()
            if batch := outbox.take(now_s):
                if await link.call(b"EVALSHA", script, *self._arguments(batch)):
                    self._renew_soon()
            else:
                with trio.move_on_at(min(self._renew_at_s, outbox.next_show_s)):
                    await news.wait_for(lambda seen=news.count: news.count != seen)  # type: ignore[misc]

    def _arguments(self, batch: list[tuple[Outlet, bytes]]) -> list[Word]:
        words: list[Word] = [len(batch), *(outlet.lease for outlet, _ in batch), self._token]
        for outlet, envelope in batch:
            words += (outlet.channel, envelope)
        return words

    async def _renew_leases(self, link: Link) -> None:
        topics: dict[str, list[TopicView]] = {}
        for market, channel in itertools.product(self._stream.markets, self._channels):
            if (topic := self._view.topic(market, channel)) and topic.instrument is not None:
                topics.setdefault(market, []).append(topic)
        keys = [self._name("epoch"), *(self._name("lease", market) for market in topics)]
        self._epoch, *verdicts = await link.call(
            b"EVAL", scripts.CLAIM, len(keys), *keys, self._token, self._lease_ms, self._epoch
        )
        taken = []
        for market, lease, verdict in zip(topics, keys[1:], verdicts, strict=True):
            if verdict == scripts.KEPT and market in self._outlets:
                for outlet in self._outlets[market].values():
                    self._outbox.beat(outlet)
            elif verdict in (scripts.KEPT, scripts.TAKEN):
                self._hold(market, lease, topics[market])
                taken.append(market)
            else:
                self._wait_for(market, excerpt(verdict.rpartition(b"/")[0] or verdict))
        if taken:
            more = f" and {len(taken) - 1} more" if taken[1:] else ""
            log(logging.INFO, "Publishing %s%s to %s", taken[0], more, self._connector.address)

    def _hold(self, market: str, lease: bytes, topics: list[TopicView]) -> None:
        self._let_go(market)
        self._ever_held.add(market)
        self._refused_since_s.pop(market, None)
        self._outlets[market] = {
            topic.status.channel: Outlet(
                topic, self._name(topic.status.channel, market), lease, self._epoch, self._levels
            )
            for topic in topics
        }
        for outlet in self._outlets[market].values():
            self._outbox.ask(outlet)

    def _let_go(self, market: str) -> None:
        for outlet in self._outlets.pop(market, {}).values():
            self._outbox.forget(outlet)

    def _wait_for(self, market: str, holder: str) -> None:
        self._let_go(market)
        now_s = trio.current_time()
        if market not in self._refused_since_s:
            level = logging.INFO if self._refused_since_s else logging.WARNING
            log(level, "%s is held by the publisher %s. Waiting for it.", market, holder)
        since_s = self._refused_since_s.setdefault(market, now_s)
        # Only a lease that outlasts its own length shows that its holder is alive.
        is_alive = now_s - since_s > self._connector.patience_s + self._connector.heartbeat_s / 2
        if is_alive and not self._standby and market not in self._ever_held:
            raise UsageError(
                f"{market} already has a publisher, {holder} (host/process). Stop that one, leave "
                "the market out, or pass --standby to take over when it dies."
            )

    async def _keep_listed(self, link: Link) -> None:
        """A listing never changes: a new one takes a new key, so receivers read each only once."""
        firsts = (next(iter(outlets.values())).topic for outlets in self._outlets.values())
        instruments = [topic.instrument for topic in firsts if topic.instrument]
        if instruments != self._listed:
            if self._listings:
                # It runs out, and is not deleted, so that no reader finds neither.
                link.send(b"PEXPIRE", self._listing_key(), self._lease_ms // 3 + 1)
            self._listed, self._listings = instruments, self._listings + 1
        key, keys = self._listing_key(), (self._name("listings"), self._listing_key())
        if not await link.call(b"EVAL", scripts.KEEP_LISTED, 2, *keys, self._lease_ms):
            listing = write_listing(instruments, self._channels, self._levels)
            link.send(b"SET", key, listing, b"PX", self._lease_ms)
            link.send(b"SADD", *keys)
            await link.call(b"PUBLISH", self._name("listings"), b"")

    def _listing_key(self) -> bytes:
        return self._name("listing", self._token, str(self._listings))

    async def _say_goodbye(self, link: Link) -> None:
        """Spare receivers the wait for silence, and a successor the wait for the leases."""
        batch = []
        for outlet in (each for outlets in self._outlets.values() for each in outlets.values()):
            events = [*outlet.events, _STOPPED]
            last = write_envelope(outlet.epoch, outlet.sequence + 1, events, [_STOPPED])
            batch.append((outlet, last))
        leases = {outlet.lease for outlet, _ in batch}
        link.send(b"EVAL", scripts.PUBLISH, *self._arguments(batch))
        link.send(b"DEL", self._listing_key())
        await link.call(b"EVAL", scripts.RELEASE, len(leases), *leases, self._token)
