"""One client's subscriptions, in either protocol, and what happens to them when it is slow."""

import itertools
import logging
from collections.abc import Iterator

import attrs
import trio

from venuekit.gateway.fanout import (
    ClientSubscription,
    Fanout,
    FanoutGroup,
    Framer,
    SubscriptionKey,
    SubscriptionName,
)
from venuekit.gateway.forwarding import Forwarding
from venuekit.gateway.limits import GatewayLimits, Refusal
from venuekit.gateway.listeners import address_of
from venuekit.gateway.messages import Data, encode
from venuekit.gateway.symbols import SymbolResolver
from venuekit.gateway.tokens import NO_TOKENS, Authenticator
from venuekit.gateway.transport import ClientTransport
from venuekit.gateway.upstream import STARTS_PER_CLIENT_MAX, Upstream
from venuekit.model.log import log


@attrs.define(kw_only=True)
class GatewayContext:
    """The objects and counters that all the clients of one gateway share."""

    limits: GatewayLimits
    origins: frozenset[str]
    nursery: trio.Nursery
    fanout: Fanout
    upstream: Upstream
    symbols: SymbolResolver
    forwarding: Forwarding
    tokens: Authenticator
    conflations: int = 0
    dismissals: int = 0


@attrs.define(eq=False, repr=False)
class ClientSession:
    """A client's subscriptions, and the `accounts` that its token lets it see."""

    context: GatewayContext
    transport: ClientTransport
    _frame: Framer
    peer: str
    subscriptions: dict[SubscriptionName, ClientSubscription] = attrs.Factory(dict)
    behind: dict[ClientSubscription, None] = attrs.Factory(dict)
    accounts: frozenset[str] = frozenset()
    wrong_tokens: int = 0
    _start_permits: trio.Semaphore = attrs.Factory(lambda: trio.Semaphore(STARTS_PER_CLIENT_MAX))
    _ids: Iterator[int] = attrs.Factory(lambda: itertools.count(1))
    _held: tuple[tuple[str, str | None], ...] | None = None

    def held(self) -> tuple[tuple[str, str | None], ...]:
        """Its channels and markets. They are cached, since `health` asks every client often."""
        if self._held is None:
            keys = (subscription.group.key for subscription in self.subscriptions.values())
            self._held = tuple(dict.fromkeys((key.channel.lower(), key.market) for key in keys))
        return self._held

    def send(self, message: Data) -> None:
        self.transport.put(self._frame(encode(message)))

    async def authenticate(self, token: str, deadline_s: float) -> None:
        if not (tokens := self.context.tokens):
            raise Refusal("AUTH_FAILED", NO_TOKENS)
        accounts = await tokens.accounts_of(token, address_of(self.peer), deadline_s)
        if not accounts:
            self.wrong_tokens += 1
            log(logging.WARNING, "gateway client %s gave a wrong token", self.peer)
            raise Refusal("AUTH_FAILED", "That is not one of this gateway's tokens.")
        if self.accounts and self.accounts != accounts:
            message = "This connection has another token's accounts. Open another."
            raise Refusal("AUTH_FAILED", message)
        self.accounts = accounts

    def queue_pending(self) -> None:
        """Queue all data for this client, so that a pong queued next proves it is up to date."""
        self._review()
        for subscription in self.subscriptions.values():
            subscription.group.distribute()

    def names_of(self, group_type: type[FanoutGroup], market: str | None) -> list[SubscriptionName]:
        """Return every spelling under which the client has this channel of this market."""
        keys = (subscription.group.key for subscription in self.subscriptions.values())
        return [key.name for key in keys if key.group_type is group_type and key.market == market]

    def check_limit(self, names: set[SubscriptionName]) -> None:
        if len(names | self.subscriptions.keys()) > (most := self.context.limits.subscriptions_max):
            raise Refusal(
                "SUBSCRIPTION_LIMIT",
                f"A connection has at most {most} subscriptions. End one, or open another.",
            )

    def prepare(self, key: SubscriptionKey) -> ClientSubscription:
        """Make a subscription to `begin` or `abandon` before any checkpoint. Raises Refusal."""
        self._review()
        fanout = self.context.fanout
        if (group := fanout.groups.get(key)) is None:
            group = key.group_type(fanout, key)
            group.attach(self._start_permits)
            fanout.groups[key] = group
        self._queue_irreplaceable(key.name)
        return ClientSubscription(group, self.transport, self._frame, f"sub-{next(self._ids)}")

    def begin(self, subscriptions: list[ClientSubscription]) -> None:
        """Start subscriptions with distinct names. Each replaces any earlier one of its name."""
        self._held = None
        for new in subscriptions:
            if old := self.subscriptions.pop(new.group.key.name, None):
                self._leave(old)
            self.subscriptions[new.group.key.name] = new
            new.group.join(new)
            if old:
                self.abandon(old)

    def abandon(self, subscription: ClientSubscription) -> None:
        if not (group := subscription.group).subscriptions:
            del self.context.fanout.groups[group.key]
            group.detach()

    def unsubscribe(self, name: SubscriptionName) -> None:
        self._queue_irreplaceable(name)
        subscription, self._held = self.subscriptions.pop(name), None
        self._leave(subscription)
        self.abandon(subscription)

    def unsubscribe_all(self) -> None:
        self.transport.withdraw(lambda group: group.replaceable)
        for name in list(self.subscriptions):
            self.unsubscribe(name)

    def drop_backlog(self) -> bool:
        """Drop the backlog that snapshots can replace, and return whether the rest fits."""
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
        """Queue one snapshot at a time, so that each is fresh when it is written."""
        if self.behind:
            self._review()
        while self.behind and not self.transport.outbox:
            subscription = next(iter(self.behind))
            del self.behind[subscription]
            subscription.group.resume(subscription)

    def _review(self) -> None:
        upstream = self.context.upstream
        upstream.view.review()
        if self.accounts and upstream.holdings is not None:
            upstream.holdings.review()

    def _queue_irreplaceable(self, name: SubscriptionName) -> None:
        """Queue pending fills and trades ahead of the reply that ends their subscription."""
        if (held := self.subscriptions.get(name)) and not held.group.replaceable:
            held.group.distribute()

    def _leave(self, subscription: ClientSubscription) -> None:
        self.behind.pop(subscription, None)
        subscription.group.leave(subscription)
        if self.transport.shared_bytes and subscription.group.replaceable:
            self.transport.withdraw(lambda group: group is subscription.group)
