"""The handle through which a test reads the truth and causes faults."""

import math
import time
from contextlib import AbstractAsyncContextManager
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Any, get_args

import attrs
import trio

from venuekit.feed.live import LiveFeed, open_feed_on
from venuekit.feed.options import choose, read_amount
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.events import Side
from venuekit.model.instruments import InstrumentState
from venuekit.testing.accounts import SimulatedAccount
from venuekit.testing.arithmetic import with_venue_arithmetic
from venuekit.testing.broadcast import UpdateFault
from venuekit.testing.candles import TrueCandle
from venuekit.testing.clock import Ramp
from venuekit.testing.exchange import LoggedRequest
from venuekit.testing.listing import TrueBook, TrueTrade
from venuekit.testing.scripting import GivenLevels, Glide, Number, read_side
from venuekit.testing.world import World
from venuekit.wire.network import Network

if TYPE_CHECKING:
    from venuekit.inventory import Inventory

_BURST_MAX = 1_000_000
_PAUSE_S_MAX = 86_400
_DURATION_S_MAX = 10**9


@with_venue_arithmetic
class Simulator:
    """Running simulated venues. Made by `open_simulator`.

    Attributes:
        endpoints: Each venue's address, as `open_feed` takes it.
        markets: The canonical names of all markets.
        violations: The first 1,000 limits or heartbeat rules that clients broke.
        network: How to reach the venues: `open_stream(host, port)`, and httpx's transport `http`.
    """

    def __init__(self, world: World, endpoints: dict[str, str], network: Network) -> None:
        self.endpoints = endpoints
        self.markets = tuple(name for exchange in world.exchanges for name in exchange.listings)
        self.violations = world.options.violations
        self.network = attrs.evolve(
            network, time_ns=lambda: network.time_ns() + self._clock_error_ns
        )
        self._world = world
        self._clock_error_ns = 0

    def open_feed(self, **options: Any) -> AbstractAsyncContextManager[LiveFeed]:
        """`venuekit.open_feed`, wired to these venues. Entries in `endpoints=` take precedence."""
        return open_feed_on(self.network, **self._with_endpoints(options))

    def add_account(self, venue: str, name: str, *, hedged: bool = False) -> SimulatedAccount:
        """A new, empty account. `hedged` keeps long and short legs apart."""
        return SimulatedAccount(self._world.server(venue).exchange, name, hedged=hedged)

    def open_inventory(
        self, config: Any = None, **options: Any
    ) -> AbstractAsyncContextManager["Inventory"]:
        """`venuekit.open_inventory`, wired to these venues."""
        from venuekit.inventory.opening import open_inventory_on

        return open_inventory_on(self.network, config, **self._with_endpoints(options))

    def book(self, market: str, sequence: int | None = None, depth: int | None = None) -> TrueBook:
        """The true book now, or as of the venue's id. Raises KeyError for an id not remembered."""
        if depth is not None:
            check_number("depth", depth, 0)
        exchange, name = self._world.find(market)
        return exchange.market(name).book(sequence, depth)

    def trades(self, market: str) -> tuple[TrueTrade, ...]:
        """The latest true trades, oldest first."""
        exchange, name = self._world.find(market)
        return tuple(exchange.market(name).trades)

    def candles(self, market: str, interval: str, count: int = 1000) -> tuple[TrueCandle, ...]:
        """The latest `count` closed candles, oldest first."""
        return tuple(self._world.market(market)[1].candles.latest(interval, count)[:-1])

    def liquidations(self, market: str) -> tuple[TrueTrade, ...]:
        """Those of the latest trades that were liquidations, oldest first."""
        truth = self._world.market(market)[1]
        has_positions = truth.instrument.kind != "spot"
        return tuple(trade for trade in truth.trades if has_positions and trade.is_liquidation)

    def requests(self, venue: str) -> tuple[LoggedRequest, ...]:
        """The last 10,000 things that clients sent to a venue, oldest first."""
        return tuple(self._world.server(venue).exchange.requests)

    # What a market does.

    def pause(self, market: str | None = None) -> None:
        """Stop a market, or all, from moving. Heartbeats, idle updates and REST go on."""
        for exchange, name in map(self._world.find, self.markets if market is None else [market]):
            exchange.broadcaster.hold(name, paused=True)

    def resume(self, market: str | None = None) -> None:
        """Let a market, or all, move again."""
        for exchange, name in map(self._world.find, self.markets if market is None else [market]):
            exchange.broadcaster.hold(name, paused=False)
            exchange.broadcaster.wake()

    def set_book(self, market: str, bids: GivenLevels, asks: GivenLevels) -> None:
        """Replace a market's book with pairs of price and size. It stays so until `resume`.

        Raises UsageError if a number is off the tick or the lot, or if the sides cross.
        """
        exchange, simulated = self._world.market(market)
        simulated.set_book(read_side("bids", bids), read_side("asks", asks))
        self.pause(market)
        exchange.broadcaster.publish(simulated)

    def move_to(self, market: str, price: Number, over_s: float = 0) -> None:
        """Move a market's mid price in a straight line to the tick nearest `price`.

        The call returns at once, and the move takes `over_s`. The book keeps its shape, and stays
        at that price until `resume`.
        """
        _check_duration("over_s", over_s)
        exchange, simulated = self._world.market(market)
        broadcaster, now_s = exchange.broadcaster, self._world.options.clock.now_s()
        glide = Glide(simulated, read_amount("price", price), now_s, over_s)
        self.pause(market)
        if over_s:
            broadcaster.glides[simulated] = glide
            broadcaster.wake()
        else:
            glide.advance(now_s)
            broadcaster.publish(simulated)

    def sweep(self, market: str, side: Side, levels: int | None = None) -> None:
        """Clear the best `levels` that a taker on `side` would meet, and so move the price.

        With no `levels` that side of the book is empty until the market's next move.
        """
        if levels is not None:
            check_number("levels", levels, 1)
        exchange, simulated = self._world.market(market)
        simulated.sweep(choose("side", side, get_args(Side)), levels)
        exchange.broadcaster.publish(simulated)

    def auction(self, market: str, for_s: float) -> None:
        """Cross the true book, until the first move after `for_s`."""
        _check_duration("for_s", for_s)
        exchange, simulated = self._world.market(market)
        simulated.begin_auction(round(for_s * 1000))
        exchange.broadcaster.publish(simulated)

    def burst(self, market: str, *, moves: int = 0, trades: int = 0) -> None:
        """Send, all at once, that many moves and then that many trades against hidden orders."""
        check_number("moves", moves, 0, _BURST_MAX)
        check_number("trades", trades, 0, _BURST_MAX)
        exchange, simulated = self._world.market(market)
        for _ in range(moves):
            simulated.move()
            exchange.broadcaster.publish(simulated)
        listening = [a for a in exchange.broadcaster.groups(simulated) if a.is_trades]
        for _ in range(trades):
            simulated.trade_hidden()
            for group in listening:
                group.publish(group.published_s)

    def amend(
        self,
        market: str,
        *,
        tick_size: Decimal | str | None = None,
        state: InstrumentState | None = None,
    ) -> None:
        """Split a market's tick, or set its state. The venue lists it, and sends any notice.

        A "halted" market stands still. An "ended" one also leaves the list, and is unknown to
        new requests.
        """
        exchange, simulated = self._world.market(market)
        changes: dict[str, Any] = {}
        if state is not None:
            changes["state"] = choose("state", state, get_args(InstrumentState))
        try:
            if tick_size is not None:
                changes["tick_size"] = Decimal(str(tick_size))
            instrument = attrs.evolve(simulated.instrument, **changes)
        except (InvalidOperation, ValueError):
            raise UsageError(
                f"`tick_size` must be a number such as '0.001', not {excerpt(tick_size, 60)!r}."
            ) from None
        simulated.redefine(instrument)
        self._world.server(exchange.name).announce_market(instrument.market)
        exchange.broadcaster.wake()

    def maintenance(self, venue: str, for_s: float) -> None:
        """Stop all of a venue's markets for a while, with the notices that the venue gives.

        Connections stay open, and the frozen books are still served.
        """
        _check_duration("for_s", for_s)
        self._world.server(venue).begin_maintenance(for_s)

    def list_asset(self, venue: str, base: str) -> tuple[str, ...]:
        """List a new asset once in each segment, with any notice, and give its markets' names."""
        server = self._world.server(venue)
        if server.venue.extra_listings is None:
            raise UsageError(f"The simulated {server.venue.name} declares no `extra_listings`.")
        listings = [*server.venue.extra_listings(base.strip().upper())]
        names = tuple(listing.instrument.market for listing in listings)
        if taken := [name for name in names if name in self.markets]:
            raise UsageError(f"{taken[0]} is listed already. Choose another asset.")
        for listing in listings:
            server.exchange.add(listing)
        self.markets += names
        for name in names:
            server.announce_market(name)
        return names

    # What happens to its messages.

    def lose_update(self, market: str) -> None:
        """Do not send the market's next book update, to anyone."""
        self.spoil_update(market, "lost")

    def spoil_update(self, market: str, how: UpdateFault) -> None:
        """Tamper with the market's next book update. The true book is not affected.

        It is "lost", "repeated", "overtaken" by the one after it, "garbled" by being cut short, or
        "crossed" by a bid that does not exist.
        """
        fault = choose("harm", how, get_args(UpdateFault))
        exchange, name = self._world.find(market)
        exchange.broadcaster.faults.setdefault(name, []).append(fault)

    def resend(self, market: str) -> None:
        """Send the last trades and the first messages of a subscription again, unrequested."""
        exchange, simulated = self._world.market(market)
        for group in exchange.broadcaster.groups(simulated):
            group.resend()

    def restart_ids(self, market: str) -> None:
        """Start the market's ids again at 1, in the way that its venue does."""
        exchange, simulated = self._world.market(market)
        exchange.broadcaster.publish(simulated)
        (simulated.restate if simulated.is_scripted else simulated.move)(restart=True)
        exchange.broadcaster.publish(simulated)

    def slow_snapshot(self, market: str, delay_s: float) -> None:
        """Delay the market's next snapshot.

        A REST reply holds the book as it was when asked for. A subscription sends nothing until
        the delay is over, and then starts with the book as it is.
        """
        check_number("delay_s", delay_s, 0, whole=False)
        exchange, name = self._world.find(market)
        exchange.snapshot_delays_s[name] = delay_s

    def stale_snapshot(self, market: str) -> None:
        """Answer the market's next REST snapshot request with the book of 50 moves ago."""
        exchange, name = self._world.find(market)
        exchange.stale_snapshots.add(name)

    def inject(self, venue: str, frame: str | bytes) -> None:
        """Send a text or binary frame, just as it is, on each of a venue's connections."""
        if not isinstance(frame, str | bytes):
            raise UsageError(f"A frame is str or bytes, not {excerpt(repr(frame), 60)}.")
        for websocket in self._world.server(venue).websockets.values():
            websocket.send(frame)

    def delay_data(self, target: str, delay_s: float, *, over_s: float = 0) -> None:
        """Delay a market's public data, or that of all a venue's markets, inside the venue.

        The delay moves in a straight line to `delay_s` over `over_s`. Messages keep their times
        and their order. Pongs, acknowledgements and REST stay prompt, and a new connection is
        as late as an old one.
        """
        _check_duration("delay_s", delay_s)
        _check_duration("over_s", over_s)
        exchange, names = self._world.select(target)
        now_s = self._world.options.clock.now_s()
        for name in names:
            exchange.broadcaster.delays.setdefault(name, Ramp()).move(delay_s, over_s, now_s)

    def mute(self, target: str) -> None:
        """Send no data of a market, or of a venue's markets, until `unmute`.

        Subscriptions and renewals are still acknowledged, and pings are answered.
        """
        exchange, names = self._world.select(target)
        exchange.broadcaster.muted.update(names)

    def unmute(self, target: str) -> None:
        """End `mute`. Each subscription starts again as a new one would, and the rest is lost."""
        exchange, names = self._world.select(target)
        broadcaster = exchange.broadcaster
        for name in [name for name in names if name in broadcaster.muted]:
            market = exchange.market(name)
            broadcaster.publish(market)
            broadcaster.muted.remove(name)
            for group in broadcaster.groups(market):
                group.reopen()

    def cache_replies(self, venue: str, for_s: float) -> None:
        """For a while, answer each REST GET with the last reply to the same request.

        The reply keeps its old times and gains an Age header. Signed requests are cached too,
        for each account. A request that has no earlier reply gets a fresh one, then cached.
        """
        _check_duration("for_s", for_s)
        self._world.server(venue).cache.on_until_s = self._world.options.clock.now_s() + for_s

    # What happens to connections.

    def disconnect(self, venue: str) -> None:
        """Drop all of a venue's WebSocket connections, with no Close frame."""
        for websocket in self._world.server(venue).websockets.values():
            websocket.drop()

    def silence(self, target: str) -> None:
        """Make a venue's present connections half-open, or a market's subscriptions mute.

        New connections work, and so does subscribing afresh.
        """
        if ":" in target:
            exchange, name = self._world.find(target)
            for websocket in self._world.server(exchange.name).websockets.values():
                websocket.client.mute(name)
        else:
            for websocket in self._world.server(target).websockets.values():
                websocket.go_half_open()

    def close_soon(self, venue: str, after_s: float = 60) -> None:
        """Close a venue's present connections after a while, with notice where it gives any."""
        _check_duration("after_s", after_s)
        for websocket in self._world.server(venue).websockets.values():
            if websocket.socket.warn is not None:
                websocket.socket.warn(websocket.client)
            websocket.client.set_timer("planned close", after_s, websocket.client.close)

    def outage(self, venue: str, for_s: float, *, accepting: bool = False) -> None:
        """Drop a venue's connections, and answer everything with HTTP 503 for a while.

        If `accepting`, REST works, and each new connection is accepted and closed at once.
        """
        _check_duration("for_s", for_s)
        self._world.server(venue).exchange.access.go_down(for_s, accepting=accepting)
        self.disconnect(venue)

    def refuse(self, venue: str, status: int, for_s: float) -> None:
        """Answer REST requests with an HTTP status for a while. Open connections go on.

        403 and 451, which block a region, also refuse new connections. 429 and 418 come with
        Retry-After, and a request before that time is a violation.
        """
        check_number("status", status, 400, 599)
        _check_duration("for_s", for_s)
        self._world.server(venue).exchange.access.refuse(status, for_s)

    def require_user_agent(self, venue: str) -> None:
        """From now on, answer 403 to a request or handshake with no User-Agent, as firewalls do."""
        self._world.server(venue).exchange.access.needs_user_agent = True

    def lag(self, venue: str, delay_s: float, *, over_s: float = 0) -> None:
        """Delay all that a venue sends, in order: data, pongs, private streams and REST replies.

        With `over_s`, every delay moves in a straight line to exactly `delay_s` over that time.
        Without it, each connection and each reply is at once late by its own share of `delay_s`.
        """
        _check_duration("delay_s", delay_s)
        _check_duration("over_s", over_s)
        self._world.server(venue).exchange.access.set_lag(delay_s, over_s)

    # What happens to clocks, and to the client's process.

    def pause_process(self, for_s: float, *, asleep: bool = False) -> None:
        """Let time pass with no task running, as after SIGSTOP or in a blocked loop.

        The markets move on, and their messages wait with their own times. A mock clock jumps;
        on the real clock the call blocks. With `asleep`, as when a machine sleeps, only the
        wall clocks move on, Trio's clock stands still, and the call never blocks.
        """
        check_number("for_s", for_s, 0, _PAUSE_S_MAX, whole=False)
        broadcasters = [exchange.broadcaster for exchange in self._world.exchanges]
        clock = self._world.options.clock
        wait = getattr(trio.lowlevel.current_clock(), "jump", time.sleep)

        def advance(to_s: float) -> None:
            by_s = max(0, to_s - clock.now_s())
            if asleep:
                clock.slept_s += by_s
            else:
                wait(by_s)

        end_s = clock.now_s() + for_s
        while (first := min(broadcasters, key=lambda each: each.due_s)).due_s <= end_s:
            advance(first.due_s)
            first.step()
        advance(end_s)
        for broadcaster in broadcasters:
            broadcaster.wake()

    def step_venue_clock(self, venue: str, by_s: float) -> None:
        """Step a venue's clock: the times in its messages, and its server time."""
        check_number("by_s", by_s, -_DURATION_S_MAX, _DURATION_S_MAX, whole=False)
        self._world.server(venue).exchange.clock_error_ns += round(by_s * 1e9)

    def step_clock(self, by_s: float) -> None:
        """Step the wall clock of the feeds from `open_feed`. The venues' clocks do not change."""
        check_number("by_s", by_s, -_DURATION_S_MAX, _DURATION_S_MAX, whole=False)
        self._clock_error_ns += round(by_s * 1e9)

    def _with_endpoints(self, options: dict[str, Any]) -> dict[str, Any]:
        given = options.get("endpoints") or {}
        endpoints = self.endpoints | {name.strip().lower(): url for name, url in given.items()}
        return options | {"endpoints": endpoints}


def check_number(
    option: str, value: float, least: float, most: float = math.inf, *, whole: bool = True
) -> None:
    if not isinstance(value, int if whole else int | float) or not least <= value <= most:
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"`{option}` must be {kind} {span}, not {excerpt(repr(value), 60)}.")


def _check_duration(option: str, value_s: float) -> None:
    check_number(option, value_s, 0, _DURATION_S_MAX, whole=False)
