"""Publishing a feed's markets to Redis, each under a lease.

The feed only ever touches the outbox, so Redis cannot hold it up. Each new connection or lease
begins a new epoch, which makes receivers start again from a snapshot.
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
from venuekit.model.events import CHANNEL_OF, Channel, Event, Status, channel_of
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.redis import scripts
from venuekit.redis.address import Address
from venuekit.redis.envelope import HEARTBEAT_S, StatusEntry, encode, write_envelope, write_listing
from venuekit.redis.link import Connector, RedisLink, Word
from venuekit.redis.outbox import ChannelSender, Outbox
from venuekit.wire.tasks import Signal, open_boundary_nursery

PUBLISHED_CHANNELS: tuple[Channel, ...] = ("book", "trades", "ticker")
SIGN_OFF_S_MAX = 1

_STOPPED = encode(StatusEntry("disconnected", "closed", "the publisher has stopped"))


class RedisPublisher:
    """A publisher of markets. With `standby`, it waits for those that another publisher holds."""

    _stream: Stream

    def __init__(
        self, address: Address, *, standby: bool = False, heartbeat_s: float = HEARTBEAT_S
    ) -> None:
        self._connector = Connector(address, heartbeat_s)
        self._name = address.name
        self._standby = standby
        self._token = f"{excerpt(socket.gethostname())}/{os.getpid()}/{secrets.token_hex(6)}"
        self._lease_ms = max(round(self._connector.timeout_s * 1000), 1)
        self._outbox = Outbox(pause_s=heartbeat_s / 4, clock=self._connector.clock)
        self._senders: dict[str, dict[Channel, ChannelSender]] = {}
        self._epoch = 0
        self._ever_held: set[str] = set()
        self._refused_since_s: dict[str, float] = {}
        self._listed: list[Instrument] = []
        self._listings = self._levels = 0
        self._renew_at_s = 0.0
        self._wakeup = Signal()

    def obstacle(self) -> str | None:
        """Why nothing can be published now, or None. Waiting as a standby does not count."""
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
        async with feed.subscribe(
            channels=self._channels, handler=self._on_event, name="publisher"
        ) as self._stream:
            try:
                async with open_boundary_nursery() as nursery:
                    nursery.start_soon(self._stream.add, *markets)
                    nursery.start_soon(self._connector.keep, self._work, self._on_disconnect)
            finally:
                if self._senders:
                    with (
                        trio.move_on_after(SIGN_OFF_S_MAX, shield=True),
                        suppress(VenueUnavailable),
                    ):
                        await self._connector.once(self._sign_off)
        raise AssertionError("only an error ends the block")

    def _on_event(self, event: Event) -> None:
        if senders := self._senders.get(event.market):
            channel = CHANNEL_OF.get(type(event)) or channel_of(event)
            if not (sender := senders[channel]).events:
                sender.waiting_since_s = trio.current_time()
            self._outbox.put(sender, event)
            self._wakeup.notify()
        elif type(event) is Status and event.market not in self._refused_since_s:
            self._renew_soon()

    def _renew_soon(self) -> None:
        soon_s = trio.current_time() + self._connector.heartbeat_s / 20
        self._renew_at_s = min(self._renew_at_s, soon_s)
        self._wakeup.notify()

    def _on_disconnect(self, _: VenueUnavailable) -> None:
        for market in list(self._senders):
            self._drop_market(market)
        self._refused_since_s.clear()

    async def _work(self, link: RedisLink) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read_requests, link)
            await self._send(link)

    async def _read_requests(self, link: RedisLink) -> None:
        prefix = self._name("want", "")
        while True:
            for name, payload in await link.messages():
                senders = self._senders.get(name.removeprefix(prefix).decode(), {})
                for channel, sender in senders.items():
                    if payload == channel.encode():
                        self._outbox.request_current(sender)
            self._wakeup.notify()

    async def _send(self, link: RedisLink) -> None:
        script = await link.call(b"SCRIPT", b"LOAD", scripts.PUBLISH)
        outbox, wakeup = self._outbox, self._wakeup
        listening: set[bytes] = set()
        self._renew_at_s = 0.0
        while True:
            if trio.current_time() >= self._renew_at_s:
                self._renew_at_s = trio.current_time() + self._connector.heartbeat_s
                link.ask_time()
                await self._renew_leases(link)
                wanted = {self._name("want", market) for market in self._senders}
                link.resubscribe(listening, wanted)
                listening = wanted
                await self._keep_listed(link)
            # Read the time first. After a pause, the batch is then either dated early or withdrawn.
            now_s = trio.current_time()
            self._view.review()
            if batch := outbox.take(now_s):
                if await link.call(b"EVALSHA", script, *self._arguments(batch)):
                    self._renew_soon()
            else:
                with trio.move_on_at(min(self._renew_at_s, outbox.next_current_s)):
                    await wakeup.wait_for(lambda seen=wakeup.count: wakeup.count != seen)  # type: ignore[misc]

    def _arguments(self, batch: list[tuple[ChannelSender, bytes]]) -> list[Word]:
        words: list[Word] = [len(batch), *(sender.lease for sender, _ in batch), self._token]
        for sender, envelope in batch:
            words += (sender.channel, envelope)
        return words

    async def _renew_leases(self, link: RedisLink) -> None:
        topics: dict[str, list[TopicView]] = {}
        for market, channel in itertools.product(self._stream.markets, self._channels):
            if (topic := self._view.topic(market, channel)) and topic.instrument is not None:
                topics.setdefault(market, []).append(topic)
        for market in self._senders.keys() - topics.keys():
            # Its pattern has let it go. Receivers must first be sent its last status.
            if not any(sender.events for sender in self._senders[market].values()):
                self._drop_market(market)
                self._ever_held.discard(market)
        keys = [self._name("epoch"), *(self._name("lease", market) for market in topics)]
        self._epoch, *verdicts = await link.call(
            b"EVAL", scripts.CLAIM, len(keys), *keys, self._token, self._lease_ms, self._epoch
        )
        taken = []
        for market, lease, verdict in zip(topics, keys[1:], verdicts, strict=True):
            if verdict == scripts.KEPT and market in self._senders:
                for sender in self._senders[market].values():
                    self._outbox.send_heartbeat(sender)
            elif verdict in (scripts.KEPT, scripts.TAKEN):
                self._start_market(market, lease, topics[market])
                taken.append(market)
            else:
                self._note_held(market, excerpt(verdict.rpartition(b"/")[0] or verdict))
        if taken:
            more = f" and {len(taken) - 1} more" if taken[1:] else ""
            log(logging.INFO, "Publishing %s%s to %s", taken[0], more, self._connector.address)

    def _start_market(self, market: str, lease: bytes, topics: list[TopicView]) -> None:
        self._drop_market(market)
        self._ever_held.add(market)
        self._refused_since_s.pop(market, None)
        self._senders[market] = {
            topic.status.channel: ChannelSender(
                topic,
                self._name(topic.status.channel, market),
                lease,
                self._epoch,
                self._levels,
                self._view.shallow_levels(market),
            )
            for topic in topics
        }
        for sender in self._senders[market].values():
            self._outbox.request_current(sender)

    def _drop_market(self, market: str) -> None:
        for sender in self._senders.pop(market, {}).values():
            self._outbox.forget(sender)

    def _note_held(self, market: str, holder: str) -> None:
        self._drop_market(market)
        now_s = trio.current_time()
        if market not in self._refused_since_s:
            level = logging.INFO if self._refused_since_s else logging.WARNING
            log(level, "%s is held by the publisher %s. Waiting for it.", market, holder)
        since_s = self._refused_since_s.setdefault(market, now_s)
        # Only a lease that outlasts its own length shows that its holder is alive.
        is_alive = now_s - since_s > self._connector.timeout_s + self._connector.heartbeat_s / 2
        if is_alive and not self._standby and market not in self._ever_held:
            raise UsageError(
                f"{market} already has a publisher, {holder} (host/process). Stop that one, leave "
                "the market out, or pass --standby to take over when it dies."
            )

    async def _keep_listed(self, link: RedisLink) -> None:
        """Renew our listing. A changed one gets a new key, so receivers read each only once."""
        firsts = (next(iter(senders.values())).topic for senders in self._senders.values())
        instruments = [topic.instrument for topic in firsts if topic.instrument]
        if instruments != self._listed:
            if self._listings:
                # The old listing expires soon, so that readers always find one of the two.
                link.send(b"PEXPIRE", self._listing_key(), self._lease_ms // 3 + 1)
            self._listed, self._listings = instruments, self._listings + 1
        key, keys = self._listing_key(), (self._name("listings"), self._listing_key())
        if not await link.call(b"EVAL", scripts.KEEP_LISTED, 2, *keys, self._lease_ms):
            shallow = {m: n for m in self._senders if (n := self._view.shallow_levels(m))}
            lacking: dict[str, list[str]] = {
                market: [each for each in self._channels if each not in senders]
                for market, senders in self._senders.items()
                if len(senders) < len(self._channels)
            }
            listing = write_listing(instruments, self._channels, self._levels, shallow, lacking)
            link.send(b"SET", key, listing, b"PX", self._lease_ms)
            link.send(b"SADD", *keys)
            await link.call(b"PUBLISH", self._name("listings"), b"")

    def _listing_key(self) -> bytes:
        return self._name("listing", self._token, str(self._listings))

    async def _sign_off(self, link: RedisLink) -> None:
        """Tell receivers that we have stopped, and release the leases for a successor."""
        batch = []
        for sender in (each for senders in self._senders.values() for each in senders.values()):
            events = [*sender.events, _STOPPED]
            last = write_envelope(sender.epoch, sender.sequence + 1, events, [_STOPPED])
            batch.append((sender, last))
        leases = {sender.lease for sender, _ in batch}
        link.send(b"EVAL", scripts.PUBLISH, *self._arguments(batch))
        link.send(b"DEL", self._listing_key())
        await link.call(b"EVAL", scripts.RELEASE, len(leases), *leases, self._token)
