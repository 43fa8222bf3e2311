"""`serve_gateway`, which checks its arguments, listens, and runs the clients' tasks."""

import ipaddress
import itertools
import logging
import re
import socket
import ssl
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from typing import NoReturn

import attrs
import trio

from venuekit.feed.feed import Feed, view_of
from venuekit.feed.options import check_depth
from venuekit.feed.tables import read_words
from venuekit.gateway.connection import ClientConnection
from venuekit.gateway.fanout import Fanout
from venuekit.gateway.forwarding import Forwarding
from venuekit.gateway.health import GatewayHealth, SubscriptionHealth
from venuekit.gateway.inventory_mirror import InventoryMirror
from venuekit.gateway.limits import GatewayLimits
from venuekit.gateway.listeners import ListenAddress, accept, address_of, keep_alive, listening
from venuekit.gateway.session import GatewayContext
from venuekit.gateway.socket_backlog import SocketBacklog
from venuekit.gateway.symbols import SymbolResolver
from venuekit.gateway.tokens import Authenticator
from venuekit.gateway.transport import SendNow, ServerTls
from venuekit.gateway.upstream import Upstream
from venuekit.inventory.inventory import Inventory, runtime_of
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.log import log
from venuekit.model.names import parse_name
from venuekit.wire.tasks import open_boundary_nursery
from venuekit.wire.trio_only import require_trio_server

# How many connections over the limit can be waiting for their error. Any more are just closed.
_REFUSING_MAX = 64
_FILES_RESERVED = 192
# Each takes a system call, so with more clients than this they take turns.
_BACKLOGS_PER_CHECK = 500


async def serve_gateway(
    feed: Feed,
    *listen: str,
    markets: Iterable[str] = (),
    channels: str | Iterable[str] = ("book",),
    venues: Iterable[str] | Callable[[], Iterable[str]] = (),
    default_venue: str | None = None,
    forward: Iterable[str] = (),
    origins: Iterable[str] = (),
    ssl_context: ssl.SSLContext | None = None,
    inventory: Inventory | None = None,
    tokens: Mapping[str, Iterable[str]] | None = None,
    task_status: "trio.TaskStatus[Gateway]" = trio.TASK_STATUS_IGNORED,
    **limits: float,
) -> NoReturn:
    """Share a feed with clients until cancelled. `nursery.start` gives the running Gateway.

    Args:
        listen: `HOST:PORT` for WebSocket; `tcp://HOST:PORT` or `unix://PATH` for JSON lines.
            With none, a free port on loopback.
        markets: Their `channels` stay subscribed with no client, and their venues are served.
        venues: More venues to serve, or a function that gives their names as they are now.
            On a RedisFeed the default is all that are published.
        default_venue: The venue of a symbol that names none. It is served too.
        forward: Pairs whose `trade` and `depth` streams another program publishes to Redis.
        origins: The web pages that may connect, such as `https://desk.example`, or `*`.
        ssl_context: A server's context, which puts TLS on the WebSocket addresses.
        inventory: What the private channels show. They are off without `tokens`.
        tokens: For each token that `auth` accepts, the accounts that it may see.
        limits: Any of the limits in docs/gateway.md.

    Raises:
        UsageError: If an argument is wrong, or an address cannot be listened on.
    """
    require_trio_server("gateway", feed, inventory)
    view = view_of(feed)
    checked = _fit_limits(limits, view.book_levels)
    addresses = [_apply_tls(ListenAddress.parse(each), ssl_context) for each in listen or ["0"]]
    markets, allowed = _words(markets), frozenset(map(read_origin, _words(origins)))
    default_venue = default_venue and default_venue.strip().lower()
    named = {parse_name(market).venue for market in markets} | ({default_venue or ""} - {""})
    forwarding = Forwarding(view.relay, _words(forward))
    if (tokens or inventory is not None) and not isinstance(inventory, Inventory):
        raise UsageError("Private channels need `inventory=`, as `open_inventory` gives it.")
    authenticator = Authenticator(
        tokens or {}, list(runtime_of(inventory).accounts) if inventory else ()
    )
    holdings = InventoryMirror(inventory) if inventory and authenticator else None
    if view.relay is not None:
        view.relay.expect(markets, checked.depth_max)
        venues = venues or view.relay.known_venues
    if not callable(venues):
        named |= {venue.lower() for venue in _words(venues)}
        if not (named or authenticator):
            raise UsageError("A gateway serves only what it is told to. Name markets or venues.")
    for venue in named:
        view.check_venue(venue)

    def served() -> set[str]:
        return named | set(venues()) if callable(venues) else named

    with ExitStack() as stack:
        listeners = [stack.enter_context(listening(address)) for address in addresses]
        async with (
            feed.subscribe(*markets, channels=channels, handler=id, name="gateway") as pinned,
            open_boundary_nursery() as nursery,
        ):
            if holdings is not None:
                await nursery.start(holdings.run)
                for listener, address in listeners:
                    _warn_if_exposed(listener, address)
            upstream = Upstream(feed, nursery, checked, lambda: pinned.markets, holdings)
            context = GatewayContext(
                limits=checked,
                origins=allowed,
                fanout=Fanout(upstream),
                nursery=nursery,
                upstream=upstream,
                tokens=authenticator,
                forwarding=forwarding,
                symbols=SymbolResolver(view, served, default_venue),
            )
            server = _Server(context, caps_local="connections_per_address_max" in limits)
            nursery.start_soon(context.fanout.run)
            for listener, address in listeners:
                nursery.start_soon(server.listen, listener, address, ssl_context)
            task_status.started(Gateway(server, tuple(str(address) for _, address in listeners)))
            while True:
                # One timer serves every client. A timer each would be most of an idle one's cost.
                await trio.sleep(min(checked.ping_every_s / 4, checked.ping_timeout_s / 4, 1))
                server.check_liveness(trio.current_time())
    raise AssertionError("a gateway ends only by an exception")


class Gateway:
    """A running gateway. `addresses` are where it listens, with the ports that it was given."""

    def __init__(self, server: "_Server", addresses: tuple[str, ...]) -> None:
        self.addresses = addresses
        self._server = server

    def health(self) -> GatewayHealth:
        """Report its clients, what they subscribe to, and totals since the start."""
        return self._server.health()


class _Server:
    """Accepts connections, and runs a task for each client.

    A proxy on this machine brings all of its clients from one address. So the cap for each address
    applies to loopback and Unix sockets only with `caps_local`.
    """

    def __init__(self, context: GatewayContext, *, caps_local: bool) -> None:
        self._context, self._caps_local = context, caps_local
        self._by_address: Counter[str] = Counter()
        self._numbers = itertools.count(1)
        self._next_measured = 0
        self._now = trio.lowlevel.current_clock().current_time
        self._clients: dict[ClientConnection, None] = {}
        self._refusing: dict[ClientConnection, None] = {}
        self._refusals = 0

    def health(self) -> GatewayHealth:
        context, now_s = self._context, self._now()
        counts: Counter[tuple[str, str | None]] = Counter()
        for group in context.fanout.groups.values():
            counts[group.key.channel.lower(), group.key.market] += len(group.subscriptions)
        return GatewayHealth(
            clients=tuple(client.health(now_s) for client in self._clients),
            subscriptions=tuple(
                SubscriptionHealth(channel=channel, market=market, clients=count)
                for (channel, market), count in counts.items()
            ),
            upstream=len(context.upstream.mirrors),
            deliveries=context.fanout.deliveries,
            conflations=context.conflations,
            dismissals=context.dismissals,
            refusals=self._refusals,
        )

    async def listen(
        self, listener: socket.socket, address: ListenAddress, context: ssl.SSLContext | None
    ) -> NoReturn:
        limits = self._context.limits
        while True:
            connection, peer = await accept(listener)
            if len(self._refusing) >= _REFUSING_MAX and self._refusal(peer):
                self._refusals += 1
                connection.close()
                continue
            if address.scheme == "tcp":
                keep_alive(connection, limits.ping_every_s, limits.ping_timeout_s)
            self.admit(
                trio.SocketStream(trio.socket.from_stdlib_socket(connection)),
                lines=address.scheme in ("tcp", "unix"),
                peer=peer,
                send_now=connection.send,
                tls=ServerTls(context) if context and address.scheme == "wss" else None,
                connection=connection,
            )

    def _refusal(self, peer: str) -> str | None:
        """Say why there is no room for this peer, if there is none."""
        limits, address = self._context.limits, address_of(peer)
        if len(self._clients) >= (most := limits.connections_max):
            return f"The gateway has its limit of {most:,} connections. Try again later."
        is_over = self._by_address[address] >= (most := limits.connections_per_address_max)
        if is_over and (self._caps_local or not _is_local(address)):
            return f"Your address has its limit of {most:,} connections. Close one first."
        return None

    def admit(
        self,
        stream: trio.abc.Stream,
        *,
        lines: bool,
        peer: str,
        send_now: SendNow | None = None,
        tls: ServerTls | None = None,
        connection: socket.socket | None = None,
    ) -> None:
        """Serve a client on any stream. Without `send_now`, each write needs a task."""
        refusal, address = self._refusal(peer), address_of(peer)
        if refusal is None:
            self._by_address[address] += 1
        else:
            self._refusals += 1
        client = ClientConnection(
            self._context, stream, lines, peer, send_now, tls, refusal,
            next(self._numbers), SocketBacklog(connection),
        )  # fmt: skip
        clients = self._clients if refusal is None else self._refusing
        clients[client] = None

        async def serve() -> None:
            try:
                await client.run()
            finally:
                del clients[client]
                if refusal is None:
                    self._by_address[address] -= 1
                    if not self._by_address[address]:
                        del self._by_address[address]

        self._context.nursery.start_soon(serve, name=f"client {peer}")

    def check_liveness(self, now_s: float) -> None:
        for client in self._clients:
            client.check_liveness(now_s)
        first = self._next_measured if self._next_measured < len(self._clients) else 0
        self._next_measured = first + _BACKLOGS_PER_CHECK
        for client in itertools.islice(self._clients, first, self._next_measured):
            client.backlog.measure(now_s)


def _is_local(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:  # A Unix socket has no address.
        return True


def read_origin(text: str) -> str:
    """Check an origin, and return it in the form in which a browser sends it."""
    origin = re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", text.lower().rstrip("/"))
    if not re.fullmatch(r"\*|null|[a-z][-+.a-z0-9]*://[^/\s*@]+", origin):
        raise UsageError(
            f"{excerpt(text, 80)!r} is not an origin. Write one such as https://desk.example, "
            "with no path, or * for any."
        )
    return origin


def _words(given: Iterable[str]) -> tuple[str, ...]:
    return read_words(given if isinstance(given, str) else list(given))


def _apply_tls(address: ListenAddress, context: ssl.SSLContext | None) -> ListenAddress:
    if address.scheme == "wss" and context is None:
        raise UsageError(f"{address} needs TLS. Give a certificate, or listen on ws://.")
    return attrs.evolve(address, scheme="wss") if context and address.scheme == "ws" else address


def _warn_if_exposed(listener: socket.socket, address: ListenAddress) -> None:
    is_plain = address.scheme in ("ws", "tcp")
    if is_plain and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        log(logging.WARNING, "%s has no TLS, so tokens and positions are sent in clear", address)


def _fit_limits(given: Mapping[str, float], book_levels: int | None) -> GatewayLimits:
    """Lower the limits to the depth that the feed keeps and the files that the process may open."""
    limits = GatewayLimits.of(given)
    if "depth_max" in given:
        check_depth(limits.depth_max, book_levels)
    depth_max = min(limits.depth_max, book_levels or limits.depth_max)
    connections_max = limits.connections_max
    with suppress(ImportError):
        import resource

        files_max = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if 0 <= files_max < connections_max + _FILES_RESERVED:
            connections_max = max(files_max - _FILES_RESERVED, files_max // 4)
            log(
                logging.WARNING,
                "the gateway takes at most %d connections; raise `ulimit -n` from %d for more",
                *(connections_max, files_max),
            )
    return attrs.evolve(limits, depth_max=depth_max, connections_max=connections_max)
