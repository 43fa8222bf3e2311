"""`open_simulator`: starting simulated venues, in memory or on ports."""

import ssl
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import ExitStack, asynccontextmanager
from functools import cache
from random import Random

import trio

from venuekit.adapter.discovery import Plugins
from venuekit.model.errors import UsageError, excerpt
from venuekit.testing.arithmetic import venue_arithmetic
from venuekit.testing.clock import WorldClock
from venuekit.testing.exchange import BACKLOG_BYTES_MAX, SimulatorOptions
from venuekit.testing.memory import memory_network
from venuekit.testing.server import VenueServer
from venuekit.testing.simulator import Simulator, check_number
from venuekit.testing.venue import SimulatedVenue
from venuekit.testing.world import World
from venuekit.wire.network import Network
from venuekit.wire.tasks import open_boundary_nursery
from venuekit.wire.tcp import look_up
from venuekit.wire.trio_only import trio_only

# 2030-01-01, when every in-memory run begins.
EPOCH_NS = 1_893_456_000 * 10**9


@trio_only("open_simulator", "Elsewhere, use `with venuekit.testing.serve_simulator(...)`.")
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
    backlog_bytes_max: int = BACKLOG_BYTES_MAX,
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
    check_number("port", port, 0, 65_536 - len(chosen))
    check_number("updates_per_s", updates_per_s, 0.001, 100_000, whole=False)
    check_number("extra_markets", extra_markets, 0, 100_000)
    if history is not None:
        check_number("history", history, 1)
    check_number("backlog_bytes_max", backlog_bytes_max, 1)
    if in_memory and ssl_context is not None:
        raise UsageError("There is no TLS in memory. Leave out `ssl_context` or `in_memory`.")
    clock = WorldClock(EPOCH_NS if in_memory else time.time_ns())
    options = SimulatorOptions(
        clock, seed, updates_per_s, extra_markets, history, backlog_bytes_max
    )
    address = None if in_memory else (host, port)
    async with serve_world(World(chosen, options), address, ssl_context) as simulator:
        yield simulator


@asynccontextmanager
async def serve_world(
    world: World, address: tuple[str, int] | None = None, ssl_context: ssl.SSLContext | None = None
) -> AsyncIterator[Simulator]:
    """Run a world's venues on ports that start at `address`, or in memory if that is None."""
    servers, clock = world.servers, world.options.clock
    with ExitStack() as sockets:
        async with open_boundary_nursery() as nursery:
            with venue_arithmetic():
                for server in servers.values():
                    nursery.start_soon(server.exchange.broadcaster.run)
                    nursery.start_soon(server.end_maintenance_on_time)
            if address is None:
                # These names never resolve, so a client that does not use `network` fails.
                endpoints = {name: f"http://{name}.invalid" for name in servers}
                hosts = {f"{name}.invalid": server for name, server in servers.items()}
                network = memory_network(hosts, nursery, clock.time_ns, Random(world.options.seed))
            else:
                endpoints, (host, port) = {}, address
                network = Network(time_ns=lambda: time.time_ns() + round(clock.slept_s * 1e9))
                for index, (name, server) in enumerate(servers.items()):
                    endpoints[name] = await _listen(
                        server, host, port and port + index, ssl_context, nursery, sockets
                    )
            yield Simulator(world, endpoints, network)
            nursery.cancel_scope.cancel()


async def _listen(
    server: VenueServer,
    host: str,
    port: int,
    ssl_context: ssl.SSLContext | None,
    nursery: trio.Nursery,
    sockets: ExitStack,
) -> str:
    listeners: list[trio.SocketListener] = []
    try:
        for address in await look_up(host, port):
            for listener in await trio.open_tcp_listeners(port, host=address):
                sockets.callback(listener.socket.close)
                listeners.append(listener)
    except (OSError, UnicodeError) as error:
        raise UsageError(
            f"The simulated {server.venue.name} cannot listen on {excerpt(host, 60)}, port "
            f"{port} ({error}). Choose another host or port; port 0 takes a free one."
        ) from error

    async def handle(stream: trio.abc.Stream) -> None:
        if ssl_context is not None:
            stream = trio.SSLStream(stream, ssl_context, server_side=True, https_compatible=True)
        await server.serve(stream)

    with venue_arithmetic():
        nursery.start_soon(trio.serve_listeners, handle, listeners)
    address, port = listeners[0].socket.getsockname()[:2]
    # With port 0, each address of a name such as localhost has a port of its own.
    host = host if len(listeners) == 1 else address
    scheme = "http" if ssl_context is None else "https"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def _choose(venues: Iterable[str | SimulatedVenue]) -> list[SimulatedVenue]:
    chosen: dict[str, SimulatedVenue] = {}
    for venue in venues or installed().names():
        if isinstance(venue, str):
            venue = installed().get(venue)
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
def installed() -> Plugins[SimulatedVenue]:
    return Plugins("venuekit.simulators", SimulatedVenue, {})
