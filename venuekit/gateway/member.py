"""One client's subscriptions, whichever protocol made them, and what becomes of a slow one."""

import itertools
import logging

import attrs
import trio

from venuekit.gateway.channels import ChannelAudience
from venuekit.gateway.fanout import Data, Fanout, Frame, Subscription, Wish, encode
from venuekit.gateway.forwarding import Forwarding
from venuekit.gateway.limits import Limits, Refusal
from venuekit.gateway.link import Link
from venuekit.gateway.symbols import Symbols
from venuekit.gateway.tokens import Tokens
from venuekit.gateway.upstream import STARTING_A_CLIENT_MAX, Upstream
from venuekit.model.log import log


@attrs.define(kw_only=True)
class Hub:
    """What the clients of one gateway share."""

    limits: Limits
    origins: frozenset[str]
    fanout: Fanout
    upstream: Upstream
    symbols: Symbols
    forwarding: Forwarding
    tokens: Tokens
    conflations: int = 0
    dismissals: int = 0


class Member:
    """`subscriptions` are by channel and symbol, as the client spelled them.

    `accounts` are those of the token that it has shown, if any.
    """

    def __init__(self, hub: Hub, link: Link, frame: Frame, peer: str) -> None:
        self.hub = hub
        self.link = link
        self.peer = peer
        self.subscriptions: dict[tuple[str, str | None], Subscription] = {}
        self.behind: dict[Subscription, None] = {}
        self.accounts: frozenset[str] = frozenset()
        self.wrong_tokens = 0
        self._frame = frame
        self._turns = trio.Semaphore(STARTING_A_CLIENT_MAX)
        self._ids = itertools.count(1)

    def send(self, message: Data) -> None:
        self.link.put(self._frame(encode(message)))

    def bring_up_to_date(self) -> None:
        """Queue all that the gateway has for the client, so that a pong which follows proves it."""
        self._review()
        for subscription in self.subscriptions.values():
            subscription.audience.deal()

    def check_room(self, keys: set[tuple[str, str | None]]) -> None:
        if len(keys | self.subscriptions.keys()) > (most := self.hub.limits.subscriptions_max):
            raise Refusal(
                "SUBSCRIPTION_LIMIT",
                f"A connection has at most {most} subscriptions. End one, or open another.",
            )

    def prepare(self, wish: Wish, kind: type[ChannelAudience]) -> Subscription:
        """Pass it to `begin` or `abandon` before the next checkpoint. Raises Refusal."""
        self._review()
        fanout = self.hub.fanout
        if (audience := fanout.audiences.get((kind, wish))) is None:
            audience = kind(fanout, wish, self.hub.upstream)
            audience.attach(self._turns)
            fanout.audiences[kind, wish] = audience
        self._collect((wish.channel, wish.symbol))
        return Subscription(audience, self.link, self._frame, f"sub-{next(self._ids)}")

    def begin(self, subscriptions: list[Subscription]) -> None:
        """Each replaces an earlier one of its channel and symbol, which no two may share."""
        for new in subscriptions:
            key = new.audience.wish.channel, new.audience.wish.symbol
            if old := self.subscriptions.pop(key, None):
                self._leave(old)
            self.subscriptions[key] = new
            new.audience.join(new)
            if old:
                self.abandon(old)

    def abandon(self, subscription: Subscription) -> None:
        if not (audience := subscription.audience).subscriptions:
            del self.hub.fanout.audiences[type(audience), audience.wish]
            audience.detach()

    def unsubscribe(self, key: tuple[str, str | None]) -> None:
        self._collect(key)
        subscription = self.subscriptions.pop(key)
        self._leave(subscription)
        self.abandon(subscription)

    def unsubscribe_all(self) -> None:
        self.link.withdraw(lambda audience: audience.replaceable)
        for key in list(self.subscriptions):
            self.unsubscribe(key)

    def shed(self) -> bool:
        """Drop the backlog that snapshots can replace. Says whether that made room enough."""
        lost = self.link.withdraw(lambda audience: audience.replaceable)
        for subscription in self.subscriptions.values():
            if subscription.audience in lost:
                subscription.audience.suspend(subscription, lost[subscription.audience])
                self.behind[subscription] = None
        if lost:
            self.hub.conflations += 1
            log(logging.INFO, "gateway client %s fell behind, and will get snapshots", self.peer)
        return self.link.shared_bytes <= self.hub.limits.queue_bytes_max

    def catch_up(self) -> None:
        """One snapshot at a time, so that each is fresh when it is written."""
        if self.behind:
            self._review()
        while self.behind and not self.link.outbox:
            subscription = next(iter(self.behind))
            del self.behind[subscription]
            subscription.audience.resume(subscription)

    def _review(self) -> None:
        upstream = self.hub.upstream
        upstream.review()
        if self.accounts and upstream.holdings is not None:
            upstream.holdings.review()

    def _collect(self, key: tuple[str, str | None]) -> None:
        """Fills and trades that came while it was subscribed go ahead of the reply that ends it."""
        if (held := self.subscriptions.get(key)) and not held.audience.replaceable:
            held.audience.deal()

    def _leave(self, subscription: Subscription) -> None:
        self.behind.pop(subscription, None)
        subscription.audience.leave(subscription)
        if self.link.shared_bytes and subscription.audience.replaceable:
            self.link.withdraw(lambda audience: audience is subscription.audience)
