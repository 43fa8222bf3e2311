"""What a simulated venue's functions are handed: a REST call, or a WebSocket client."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import Any, Protocol
from urllib.parse import parse_qsl, unquote

import trio

from venuekit.model.errors import excerpt
from venuekit.model.instruments import Instrument
from venuekit.testing.exchange import Exchange, route
from venuekit.testing.listing import BookMessage
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.publisher import Audience
from venuekit.testing.quotas import Meter, Overdraft, Quota
from venuekit.testing.topics import BookTopic, Frame, Topic
from venuekit.testing.venue import Response, Rules, Socket, encode

_STALE_MOVES = 50
_SIGNING_PARAMS = ("timestamp", "nonce", "signature")


class _Caller:
    """The venue as both kinds of caller see it. `venue_state` is the venue's to use."""

    def __init__(
        self, exchange: Exchange, target: str, who: str, meters: dict[Quota, Meter]
    ) -> None:
        path, _, query = target.partition("?")
        self.path = unquote(path)
        self.params = dict(parse_qsl(query))
        self.venue_state = exchange.state
        self._exchange = exchange
        self._who = who
        self._meters = meters

    @property
    def time_ms(self) -> int:
        return self._exchange.time_ms()

    @property
    def in_maintenance(self) -> bool:
        return self._exchange.publisher.in_maintenance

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
        """Count against a quota: the venue's for a call, the connection's own for a client.

        Past the quota, record the breach and give the overdraft, for the venue to act on.
        """
        if quota not in self._meters:
            self._meters[quota] = Meter(quota)
        overdraft = self._meters[quota].spend(weight, trio.current_time())
        if overdraft is not None:
            self.breach(str(quota))
        return overdraft

    def used(self, quota: Quota) -> int:
        """How much of a quota was in use after the last `spend`."""
        return self._meters[quota].used if quota in self._meters else 0

    def breach(self, rule: str) -> None:
        """Record in `Simulator.violations` that the client broke a rule."""
        self._exchange.violation(f"{self._who}: {rule}")


class Call(_Caller):
    """A REST request, or a WebSocket handshake. The names in `headers` are in lower case."""

    def __init__(
        self, exchange: Exchange, method: str, target: str, headers: Mapping[str, str], body: bytes
    ) -> None:
        super().__init__(exchange, target, excerpt(f"{method} {target}"), exchange.meters)
        self.method = method
        self.target = target
        self.headers = headers
        self.body = body
        self._delay_s = 0.0

    def snapshot(
        self, market: SimulatedMarket, depth: int | None, *, mid_update: bool = False
    ) -> BookMessage:
        """Take a REST snapshot, which `slow_snapshot` and `stale_snapshot` can spoil.

        With `mid_update`, every other one on average falls inside the stream's next update.
        """
        name, exchange = market.instrument.market, self._exchange
        if mid_update and exchange.publisher.is_moving(market) and market.dice.random() < 0.5:
            market.move_early(exchange.publisher.next_tick_s)
        self._delay_s = exchange.snapshot_delays_s.pop(name, 0)
        if name in exchange.stale_snapshots:
            exchange.stale_snapshots.remove(name)
            return market.stale_snapshot(depth, _STALE_MOVES)
        return market.snapshot(depth)

    async def answer(self) -> Response:
        self._exchange.log("http", None, self.target, self.headers.get("user-agent"))
        access = self._exchange.access
        lag_s = access.lag_s(access.draw_share())
        if access.is_too_soon():
            self.breach("a request before the time in Retry-After")
        response = access.screen(self.headers) or access.refuse_request(lag_s) or self._respond()
        await trio.sleep(self._delay_s + lag_s)
        return response

    def _respond(self) -> Response:
        exchange, request = self._exchange, self._cache_key()
        now_s = exchange.settings.clock.now_s()
        if cached := exchange.cache.find(request, now_s):
            return cached
        handler = route(exchange.venue.rest, self.path)
        response = not_found(exchange.venue.rest) if handler is None else handler(self)
        if self.method == "GET" and response.status == 200:
            exchange.cache.keep(request, response, now_s)
        return response

    def _cache_key(self) -> Hashable:
        """What is asked and by which account, without the parts that change with each signing."""
        credentials = " ".join([self.target, *self.headers.values()])
        accounts = tuple(key for key in self.venue_state.get("accounts", ()) if key in credentials)
        params = frozenset(item for item in self.params.items() if item[0] not in _SIGNING_PARAMS)
        return self.method, self.path, params, accounts


def not_found(paths: Collection[str]) -> Response:
    return Response({"error": "The simulator has no such path.", "paths": [*paths]}, status=404)


class Link(Protocol):
    """The connection under a client."""

    number: int
    sent_s: float

    def send(self, message: str | bytes) -> None: ...
    def close(self, code: int, reason: str) -> None: ...
    def start_soon(self, scope: trio.CancelScope, action: Callable[[], None]) -> None: ...


class Client(_Caller):
    """One WebSocket connection. `state` is the venue's to use, and `rules` can be replaced."""

    def __init__(self, exchange: Exchange, socket: Socket, target: str, link: Link) -> None:
        super().__init__(exchange, target, f"connection {link.number}", {})
        self.number = link.number
        self.dice = exchange.dice(f"connection {link.number}")
        self.rules: Rules = socket.rules
        self.state: dict[str, Any] = {}
        self._socket = socket
        self._link = link
        self._audiences: dict[str, Audience] = {}
        self._timers: dict[str, trio.CancelScope] = {}
        self._gone = False

    @property
    def topics(self) -> Collection[str]:
        """The names that it is subscribed to."""
        return self._audiences.keys()

    @property
    def idle_s(self) -> float:
        """How long it is since a message was sent to it."""
        return trio.current_time() - self._link.sent_s

    def send(self, frame: Frame) -> None:
        message = encode(frame)
        if self._socket.wrap is not None:
            message = self._socket.wrap(message.encode() if isinstance(message, str) else message)
        self._link.send(message)

    def close(self, code: int = 1000, reason: str = "") -> None:
        """Send what is waiting, then a Close frame."""
        self._link.close(code, reason)

    def subscribe(self, topic: Topic) -> None:
        """Start sending a topic. To repeat a name ends its silence, and brings no new snapshot."""
        if self._gone:
            return
        timer = f"snapshot of {topic.name}"
        if audience := self._audiences.get(topic.name):
            if timer not in self._timers:
                audience.include(self)
            return
        audience = self._exchange.publisher.join(self, self.path, topic)
        self._audiences[topic.name] = audience
        name, delays_s = topic.market.instrument.market, self._exchange.snapshot_delays_s
        if isinstance(topic, BookTopic) and topic.snapshot and name in delays_s:
            self.set_timer(timer, delays_s.pop(name), partial(audience.admit, self))
        else:
            audience.admit(self)

    def unsubscribe(self, name: str) -> bool:
        """Stop sending a topic, and say whether it was subscribed to."""
        if audience := self._audiences.pop(name, None):
            self.cancel_timer(f"snapshot of {name}")
            self._exchange.publisher.leave(self, audience)
        return audience is not None

    def set_timer(self, name: str, delay_s: float, action: Callable[[], None]) -> None:
        """Call `action` once after a delay, in place of any timer with the same name."""
        self.cancel_timer(name)
        if self._gone or delay_s == math.inf:
            return
        scope = self._timers[name] = trio.CancelScope(deadline=trio.current_time() + delay_s)

        def ring() -> None:
            if self._timers.get(name) is scope:
                del self._timers[name]
                action()

        self._link.start_soon(scope, ring)

    def cancel_timer(self, name: str) -> None:
        if scope := self._timers.pop(name, None):
            scope.cancel()

    def mute(self, market: str) -> None:
        for name, audience in self._audiences.items():
            if audience.topic.market.instrument.market == market:
                self.cancel_timer(f"snapshot of {name}")
                audience.exclude(self)

    def cut_off(self) -> None:
        """Send it nothing more. Its markets go on moving, as they would without it."""
        self._gone = True
        for audience in self._audiences.values():
            audience.exclude(self)
        for name in [*self._timers]:
            self.cancel_timer(name)

    def forget(self) -> None:
        """End every subscription and timer, for good."""
        self.cut_off()
        for name in [*self._audiences]:
            self.unsubscribe(name)
