"""`open_simulator`, and the handle through which a test reads the truth and causes faults."""

import difflib
import math
import ssl
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from functools import cache
from random import Random
from typing import Any

import trio

from venuekit.adapter.discovery import Plugins
from venuekit.feed.live import LiveFeed, open_feed_on
from venuekit.model.errors import UnknownMarket, UnknownVenue, UsageError, excerpt, suggest
from venuekit.model.names import parse_name
from venuekit.testing.exchange import Exchange, LoggedRequest, Settings
from venuekit.testing.listing import TrueBook, TrueTrade
from venuekit.testing.memory import memory_network
from venuekit.testing.server import serve
from venuekit.testing.venue import SimulatedVenue
from venuekit.wire.network import Network
from venuekit.wire.tasks import open_nursery

# 2030-01-01, when every in-memory run begins.
_EPOCH_NS = 1_893_456_000 * 10**9


class Simulator:
    """Running simulated venues. Made by `open_simulator`.

    Attributes:
        endpoints: Each venue's address, as `open_feed` takes it.
        markets: The canonical names of all markets.
        violations: The first 1,000 limits or heartbeat rules that clients broke.
        network: How to reach the venues: `open_stream(host, port)`, and httpx's transport `http`.
    """

    def __init__(
        self,
        exchanges: Mapping[str, Exchange],
        endpoints: dict[str, str],
        network: Network,
        violations: list[str],
    ) -> None:
        self.endpoints = endpoints
        self.network = network
        self.violations = violations
        self._exchanges = exchanges
        self._owners = {name: owner for owner in exchanges.values() for name in owner.listings}
        self.markets = tuple(self._owners)

    def open_feed(self, **options: Any) -> AbstractAsyncContextManager[LiveFeed]:
        """`venuekit.open_feed`, wired to these venues. Entries in `endpoints=` take precedence."""
        given = options.pop("endpoints", None) or {}
        endpoints = self.endpoints | {name.strip().lower(): url for name, url in given.items()}
        return open_feed_on(self.network, endpoints=endpoints, **options)

    def book(self, market: str, sequence: int | None = None, depth: int | None = None) -> TrueBook:
        """The true book now, or as of the venue's id. Raises KeyError for an id not remembered."""
        if depth is not None:
            _check("depth", depth, 0)
        exchange, name = self._find(market)
        return exchange.market(name).book(sequence, depth)

    def trades(self, market: str) -> tuple[TrueTrade, ...]:
        """The latest true trades, oldest first."""
        exchange, name = self._find(market)
        return tuple(exchange.market(name).trades)

    def requests(self, venue: str) -> tuple[LoggedRequest, ...]:
        """The last 10,000 things that clients sent to a venue, oldest first."""
        return tuple(self._exchange(venue).requests)

    def pause(self, market: str | None = None) -> None:
        """Stop a market, or all, from moving. Heartbeats, idle updates and REST go on."""
        for exchange, name in self._select(market):
            exchange.publisher.paused.add(name)

    def resume(self, market: str | None = None) -> None:
        """Let a market, or all, move again."""
        for exchange, name in self._select(market):
            exchange.publisher.paused.discard(name)
            exchange.publisher.stir()

    def lose_update(self, market: str) -> None:
        """Do not send the market's next book update, to anyone."""
        exchange, name = self._find(market)
        exchange.publisher.losses[name] += 1

    def disconnect(self, venue: str) -> None:
        """Drop all of a venue's WebSocket connections, with no Close frame."""
        for websocket in self._exchange(venue).websockets.values():
            websocket.drop()

    def silence(self, target: str) -> None:
        """Make a venue's present connections half-open, or a market's subscriptions mute.

        New connections work, and so does subscribing afresh.
        """
        if ":" in target:
            exchange, name = self._find(target)
            for websocket in exchange.websockets.values():
                websocket.client.mute(name)
        else:
            for websocket in self._exchange(target).websockets.values():
                websocket.go_half_open()

    def slow_snapshot(self, market: str, delay_s: float) -> None:
        """Delay the market's next snapshot.

        A REST reply holds the book as it was when asked for. A subscription sends nothing until
        the delay is over, and then starts with the book as it is.
        """
        _check("delay_s", delay_s, 0, whole=False)
        exchange, name = self._find(market)
        exchange.snapshot_delays_s[name] = delay_s

    def _exchange(self, venue: str) -> Exchange:
        if exchange := self._exchanges.get(venue.strip().lower()):
            return exchange
        raise UnknownVenue(
            f"This simulator does not run {excerpt(venue, 60)!r}. {suggest(venue, self._exchanges)}"
        )

    def _find(self, market: str) -> tuple[Exchange, str]:
        if market not in self._owners:
            typed = parse_name(market)
            names, market = self._exchange(typed.venue).listings, str(typed)
            if market not in names:
                near = difflib.get_close_matches(market, names)
                guess = f"Did you mean {near[0]!r}? " if near else ""
                raise UnknownMarket(
                    f"The simulator has no {market!r}. {guess}`markets` lists them all.", near
                )
        return self._owners[market], market

    def _select(self, market: str | None) -> Iterable[tuple[Exchange, str]]:
        return map(self._find, self.markets if market is None else [market])


@asynccontextmanager
async def open_simulator(
    *venues: str | SimulatedVenue,
    seed: int = 0,
    in_memory: bool = False,
    host: str = "127.0.0.1",
    port: int = 0,
    ssl_context: ssl.SSLContext | None = None,
    updates_per_s: float = 10,
    extra_markets: int = 0,
    history: int | None = None,
    backlog_bytes_max: int = 16 << 20,
) -> AsyncIterator[Simulator]:
    """Run simulated venues for the length of the block: those given, or all that are installed.

    Args:
        seed: Decides every price, size and id.
        in_memory: Open no socket and no thread, so that the mock clock can be used.
        port: The first venue's port, with the others after it. 0 takes free ones.
        ssl_context: A server's context, to serve HTTPS and WSS.
        updates_per_s: How often each watched market moves.
        extra_markets: More markets in each segment, with the base assets SIM1, SIM2 and so on.
        history: How many moves, and how many trades, each market remembers. By default 2,000,
            falling to 100 as a venue's markets go from 25 to 500.
        backlog_bytes_max: A client with more than this waiting for it is dropped as too slow.

    Raises UsageError for a bad option or a port that is taken, and UnknownVenue.
    """
    chosen = _choose(venues)
    _check("port", port, 0, 65_536 - len(chosen))
    _check("updates_per_s", updates_per_s, 0.001, 100_000, whole=False)
    _check("extra_markets", extra_markets, 0, 100_000)
    if history is not None:
        _check("history", history, 1)
    _check("backlog_bytes_max", backlog_bytes_max, 1)
    if in_memory and ssl_context is not None:
        raise UsageError("There is no TLS in memory. Leave out `ssl_context` or `in_memory`.")
    start_s, start_ns = trio.current_time(), _EPOCH_NS if in_memory else time.time_ns()
    settings = Settings(
        seed=seed,
        updates_per_s=updates_per_s,
        extra_markets=extra_markets,
        history=history,
        backlog_bytes_max=backlog_bytes_max,
        time_ns=lambda: start_ns + round((trio.current_time() - start_s) * 1e6) * 1000,
    )
    exchanges = {venue.name: Exchange(venue, settings) for venue in chosen}
    with ExitStack() as sockets:
        async with open_nursery() as nursery:
            for exchange in exchanges.values():
                nursery.start_soon(exchange.publisher.run)
            if in_memory:
                # A name that never resolves, so that a client which misses `network` fails.
                endpoints = {name: f"http://{name}.invalid" for name in exchanges}
                hosts = {f"{name}.invalid": exchange for name, exchange in exchanges.items()}
                network = memory_network(hosts, nursery, settings.time_ns, Random(seed))
            else:
                endpoints, network = {}, Network()
                for index, (name, exchange) in enumerate(exchanges.items()):
                    endpoints[name] = await _listen(
                        exchange, host, port and port + index, ssl_context, nursery, sockets
                    )
            yield Simulator(exchanges, endpoints, network, settings.violations)
            nursery.cancel_scope.cancel()


async def _listen(
    exchange: Exchange,
    host: str,
    port: int,
    ssl_context: ssl.SSLContext | None,
    nursery: trio.Nursery,
    sockets: ExitStack,
) -> str:
    try:
        listeners = await trio.open_tcp_listeners(port, host=host)
    except (OSError, UnicodeError) as error:
        raise UsageError(
            f"The simulated {exchange.venue.name} cannot listen on {excerpt(host, 60)}, port "
            f"{port} ({error}). Choose another host or port; port 0 takes a free one."
        ) from error
    for listener in listeners:
        sockets.callback(listener.socket.close)

    async def handle(stream: trio.abc.Stream) -> None:
        if ssl_context is not None:
            stream = trio.SSLStream(stream, ssl_context, server_side=True, https_compatible=True)
        await serve(exchange, stream)

    nursery.start_soon(trio.serve_listeners, handle, listeners)
    address, port = listeners[0].socket.getsockname()[:2]
    # With port 0, each address of a name such as localhost has a port of its own.
    host = host if len(listeners) == 1 else address
    scheme = "http" if ssl_context is None else "https"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def _choose(venues: Iterable[str | SimulatedVenue]) -> list[SimulatedVenue]:
    chosen: dict[str, SimulatedVenue] = {}
    for venue in venues or _installed().names():
        if isinstance(venue, str):
            venue = _installed().get(venue)
        elif not isinstance(venue, SimulatedVenue):
            raise UsageError(
                f"open_simulator takes names or SimulatedVenue values, not {excerpt(repr(venue))}. "
                "Pass a list of them as `*venues`."
            )
        if chosen.setdefault(venue.name, venue) is not venue:
            raise UsageError(f"Two simulated venues are named {venue.name!r}. Pass only one.")
    return [*chosen.values()]


# Reading the entry points takes longer than a simulated minute does.
@cache
def _installed() -> Plugins[SimulatedVenue]:
    return Plugins("venuekit.simulators", SimulatedVenue, {})


def _check(
    option: str, value: float, least: float, most: float = math.inf, *, whole: bool = True
) -> None:
    if not isinstance(value, int if whole else int | float) or not least <= value <= most:
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"`{option}` must be {kind} {span}, not {excerpt(repr(value), 60)}.")
