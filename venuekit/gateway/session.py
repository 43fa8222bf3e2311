"""One client's subscriptions, whichever protocol made them, and what becomes of a slow one."""

import itertools
import logging

import attrs
import trio

from venuekit.gateway.channels import ChannelGroup
from venuekit.gateway.fanout import (
    ClientSubscription,
    Data,
    Fanout,
    Framer,
    SubscriptionKey,
    encode,
)
from venuekit.gateway.forwarding import Forwarding
from venuekit.gateway.limits import GatewayLimits, Refusal
from venuekit.gateway.symbols import SymbolResolver
from venuekit.gateway.tokens import Authenticator
from venuekit.gateway.transport import ClientTransport
from venuekit.gateway.upstream import STARTS_PER_CLIENT_MAX, Upstream
from venuekit.model.log import log


@attrs.define(kw_only=True)
class GatewayContext:
    """What the clients of one gateway share."""

    limits: GatewayLimits
    origins: frozenset[str]
    fanout: Fanout
    upstream: Upstream
    symbols: SymbolResolver
    forwarding: Forwarding
    tokens: Authenticator
    conflations: int = 0
    dismissals: int = 0


class ClientSession:
    """`subscriptions` are by channel and symbol, as the client spelled them.

    `accounts` are those of the token that it has shown, if any.
    """

    def __init__(
        self, context: GatewayContext, transport: ClientTransport, frame: Framer, peer: str
    ) -> None:
        self.context = context
        self.transport = transport
        self.peer = peer
        self.subscriptions: dict[tuple[str, str | None], ClientSubscription] = {}
        self.behind: dict[ClientSubscription, None] = {}
        self.accounts: frozenset[str] = frozenset()
        self.wrong_tokens = 0
        self._frame = frame
        self._start_permits = trio.Semaphore(STARTS_PER_CLIENT_MAX)
        self._ids = itertools.count(1)

    def send(self, message: Data) -> None:
        self.transport.put(self._frame(encode(message)))

    def queue_pending(self) -> None:
        """Queue all that the gateway has for the client, so that a pong which follows proves it."""
        self._review()
        for subscription in self.subscriptions.values():
            subscription.group.distribute()

    def check_limit(self, names: set[tuple[str, str | None]]) -> None:
        if len(names | self.subscriptions.keys()) > (most := self.context.limits.subscriptions_max):
            raise Refusal(
                "SUBSCRIPTION_LIMIT",
                f"A connection has at most {most} subscriptions. End one, or open another.",
            )

    def prepare(self, key: SubscriptionKey, kind: type[ChannelGroup]) -> ClientSubscription:
        """Pass it to `begin` or `abandon` before the next checkpoint. Raises Refusal."""
        self._review()
        fanout = self.context.fanout
        if (group := fanout.groups.get((kind, key))) is None:
            group = kind(fanout, key, self.context.upstream)
            group.attach(self._start_permits)
            fanout.groups[kind, key] = group
        self._queue_irreplaceable((key.channel, key.symbol))
        return ClientSubscription(group, self.transport, self._frame, f"sub-{next(self._ids)}")

    def begin(self, subscriptions: list[ClientSubscription]) -> None:
        """Each replaces an earlier one of its channel and symbol, which no two may share."""
        for new in subscriptions:
            name = new.group.key.channel, new.group.key.symbol
            if old := self.subscriptions.pop(name, None):
                self._leave(old)
            self.subscriptions[name] = new
            new.group.join(new)
            if old:
                self.abandon(old)

    def abandon(self, subscription: ClientSubscription) -> None:
        if not (group := subscription.group).subscriptions:
            del self.context.fanout.groups[type(group), group.key]
            group.detach()

    def unsubscribe(self, name: tuple[str, str | None]) -> None:
        self._queue_irreplaceable(name)
        subscription = self.subscriptions.pop(name)
        self._leave(subscription)
        self.abandon(subscription)

    def unsubscribe_all(self) -> None:
        self.transport.withdraw(lambda group: group.replaceable)
        for name in list(self.subscriptions):
            self.unsubscribe(name)

    def drop_backlog(self) -> bool:
        """Drop the backlog that snapshots can replace. Says whether that made room enough."""
        lost = self.transport.withdraw(lambda group: group.replaceable)
        for subscription in self.subscriptions.values():
            if subscription.group in lost:
                subscription.group.suspend(subscription, lost[subscription.group])
                self.behind[subscription] = None
        if lost:
            self.context.conflations += 1
            log(logging.INFO, "gateway client %s fell behind, and will get snapshots", self.peer)
        return self.transport.shared_bytes <= self.context.limits.queue_bytes_max

    def catch_up(self) -> None:
        """One snapshot at a time, so that each is fresh when it is written."""
        if self.behind:
            self._review()
        while self.behind and not self.transport.outbox:
            subscription = next(iter(self.behind))
            del self.behind[subscription]
            subscription.group.resume(subscription)

    def _review(self) -> None:
        upstream = self.context.upstream
        upstream.review()
        if self.accounts and upstream.holdings is not None:
            upstream.holdings.review()

    def _queue_irreplaceable(self, name: tuple[str, str | None]) -> None:
        """Fills and trades that came while it was subscribed go ahead of the reply that ends it."""
        if (held := self.subscriptions.get(name)) and not held.group.replaceable:
            held.group.distribute()

    def _leave(self, subscription: ClientSubscription) -> None:
        self.behind.pop(subscription, None)
        subscription.group.leave(subscription)
        if self.transport.shared_bytes and subscription.group.replaceable:
            self.transport.withdraw(lambda group: group is subscription.group)
