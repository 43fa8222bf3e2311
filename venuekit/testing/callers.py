"""The arguments of a simulated venue's handlers: a REST call, or a WebSocket client."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Protocol
from urllib.parse import parse_qsl, unquote

import trio

from venuekit.model.errors import excerpt
from venuekit.model.instruments import Instrument
from venuekit.testing.broadcast import TopicGroup
from venuekit.testing.exchange import Exchange
from venuekit.testing.limits import Overdraft, Quota, QuotaUsage, Rules
from venuekit.testing.listing import BookMessage
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.messages import Frame
from venuekit.testing.topics import BookTopic, Topic

_STALE_MOVES = 50


class _Caller:
    """What `Call` and `Client` share. Handlers may keep their own data in `venue_state`."""

    def __init__(
        self, exchange: Exchange, target: str, who: str, quota_usage: dict[Quota, QuotaUsage]
    ) -> None:
        path, _, query = target.partition("?")
        self.path = unquote(path)
        self.params = dict(parse_qsl(query))
        self.venue_state = exchange.state
        self._exchange = exchange
        self._who = who
        self._quota_usage = quota_usage

    @property
    def time_ms(self) -> int:
        return self._exchange.time_ms()

    @property
    def in_maintenance(self) -> bool:
        return self._exchange.broadcaster.in_maintenance

    @property
    def maintenance_ms(self) -> tuple[int, int] | None:
        """When the latest maintenance began and when it ends, or None if there has been none."""
        return self._exchange.maintenance_ms

    def instruments(self, segment: str | None = None) -> list[Instrument]:
        listed = map(self._exchange.listed, self._exchange.listings)
        return [instrument for instrument in listed if instrument and instrument.segment == segment]

    def market(self, native: str, segment: str | None = None) -> SimulatedMarket | None:
        name = self._exchange.names.get((segment, native))
        return self._exchange.market(name) if name and self._exchange.listed(name) else None

    def spend(self, quota: Quota, weight: int = 1) -> Overdraft | None:
        """Count against a quota: for the whole venue on a call, and per connection on a client.

        A quota that is `per_address` is always for the whole venue. If the quota is exceeded,
        record a violation and return an `Overdraft` to act on.
        """
        overdraft = self._usage(quota).spend(weight, trio.current_time())
        if overdraft is not None:
            self.breach(str(quota))
        return overdraft

    def used(self, quota: Quota) -> int:
        """How much of a quota was in use after the last `spend`."""
        return self._usage(quota).used

    def _usage(self, quota: Quota) -> QuotaUsage:
        usages = self._exchange.quota_usage if quota.per_address else self._quota_usage
        if quota not in usages:
            usages[quota] = QuotaUsage(quota)
        return usages[quota]

    def breach(self, rule: str) -> None:
        """Record in `Simulator.violations` that the client broke a rule."""
        self._exchange.violation(f"{self._who}: {rule}")


class Call(_Caller):
    """A REST request, or a WebSocket handshake. The names in `headers` are in lower case."""

    def __init__(
        self, exchange: Exchange, method: str, target: str, headers: Mapping[str, str], body: bytes
    ) -> None:
        super().__init__(exchange, target, excerpt(f"{method} {target}"), exchange.quota_usage)
        self.method = method
        self.target = target
        self.headers = headers
        self.body = body

    def snapshot(
        self, market: SimulatedMarket, depth: int | None, *, mid_update: bool = False
    ) -> BookMessage:
        """Take a REST snapshot. `slow_snapshot` and `stale_snapshot` affect it.

        With `mid_update`, about half of the snapshots fall inside the stream's next update.
        """
        name, exchange = market.instrument.market, self._exchange
        if mid_update and exchange.broadcaster.is_moving(market) and market.dice.random() < 0.5:
            market.move_early(exchange.broadcaster.next_tick_s)
        exchange.reply_delays_s[self] = exchange.snapshot_delays_s.pop(name, 0)
        if name in exchange.stale_snapshots:
            exchange.stale_snapshots.remove(name)
            return market.stale_snapshot(depth, _STALE_MOVES)
        return market.snapshot(depth)


class _Transport(Protocol):
    """The WebSocket connection that a `Client` sends through."""

    number: int
    sent_s: float

    def stamp(self, frame: Frame) -> str | bytes: ...
    def send_frame(self, frame: Frame) -> None: ...
    def close(self, code: int, reason: str) -> None: ...
    def drop(self) -> None: ...
    def start_soon(self, scope: trio.CancelScope, action: Callable[[], None]) -> None: ...


class Client(_Caller):
    """One WebSocket connection. Handlers may keep data in `state`, and may replace `rules`.

    `headers` are those of its handshake.
    """

    def __init__(
        self, exchange: Exchange, rules: Rules, handshake: Call, transport: _Transport
    ) -> None:
        super().__init__(exchange, handshake.target, f"connection {transport.number}", {})
        self.headers = handshake.headers
        self.number = transport.number
        self.dice = exchange.rng(f"connection {transport.number}")
        self.rules = rules
        self.state: dict[str, Any] = {}
        self._transport = transport
        self._groups: dict[str, TopicGroup] = {}
        self._timers: dict[str, trio.CancelScope] = {}
        exchange.reachable.add(self.number)
        exchange.topics[self.number] = self.topics

    @property
    def topics(self) -> Collection[str]:
        """The names of the topics that the client is subscribed to."""
        return self._groups.keys()

    @property
    def address_topics(self) -> int:
        """How many topics are subscribed over all the connections that are open."""
        return sum(map(len, self._exchange.topics.values()))

    @property
    def idle_s(self) -> float:
        """The time since the last message was sent to the client."""
        return trio.current_time() - self._transport.sent_s

    def send(self, frame: Frame) -> None:
        self.send_stamped(self.stamp(frame))

    def stamp(self, frame: Frame) -> str | bytes:
        return self._transport.stamp(frame)

    def send_stamped(self, message: str | bytes) -> None:
        self._transport.send_frame(message)

    def close(self, code: int = 1000, reason: str = "") -> None:
        """Send what is waiting, then a Close frame."""
        self._transport.close(code, reason)

    def drop(self) -> None:
        """End the connection at once, with no Close frame."""
        self._transport.drop()

    def subscribe(self, topic: Topic) -> None:
        """Start sending a topic. Subscribing again ends a silence, but sends no new snapshot."""
        if self.number not in self._exchange.reachable:
            return
        timer = f"snapshot of {topic.name}"
        if group := self._groups.get(topic.name):
            if timer not in self._timers:
                group.include(self)
            return
        group = self._exchange.broadcaster.join(self, self.path, topic)
        self._groups[topic.name] = group
        name, delays_s = topic.market.instrument.market, self._exchange.snapshot_delays_s
        if isinstance(topic, BookTopic) and topic.snapshot and name in delays_s:
            self.set_timer(timer, delays_s.pop(name), partial(group.admit, self))
        else:
            group.admit(self)

    def unsubscribe(self, name: str) -> bool:
        """Stop sending a topic, and return whether the client was subscribed to it."""
        if group := self._groups.pop(name, None):
            self.cancel_timer(f"snapshot of {name}")
            self._exchange.broadcaster.leave(self, group)
        return group is not None

    def set_timer(self, name: str, delay_s: float, action: Callable[[], None]) -> None:
        """Call `action` once after a delay, in place of any timer with the same name."""
        self.cancel_timer(name)
        if self.number not in self._exchange.reachable or delay_s == math.inf:
            return
        scope = self._timers[name] = trio.CancelScope(deadline=trio.current_time() + delay_s)

        def ring() -> None:
            if self._timers.get(name) is scope:
                del self._timers[name]
                action()

        self._transport.start_soon(scope, ring)

    def cancel_timer(self, name: str) -> None:
        if scope := self._timers.pop(name, None):
            scope.cancel()

    def mute(self, market: str) -> None:
        for name, group in self._groups.items():
            if group.topic.market.instrument.market == market:
                self.cancel_timer(f"snapshot of {name}")
                group.exclude(self)

    def cut_off(self) -> None:
        """Send the client nothing more. It stays subscribed, so its markets keep moving."""
        self._exchange.reachable.discard(self.number)
        self._exchange.topics.pop(self.number, None)
        for group in self._groups.values():
            group.exclude(self)
        for name in [*self._timers]:
            self.cancel_timer(name)

    def forget(self) -> None:
        """End every subscription and timer permanently."""
        self.cut_off()
        for name in [*self._groups]:
            self.unsubscribe(name)
