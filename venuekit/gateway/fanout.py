"""Clients that get the same bytes, and the task that hands those out.

A message is encoded once for its audience, and what gathers between two rounds is framed once for
each kind of connection. Members therefore share one numbering: a newcomer's snapshot carries the
number of the last message, after whatever was pending has gone to the others.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, Literal, NoReturn, TypeAlias

import attrs
import msgspec
import trio

from venuekit.gateway.link import Link, Parcel
from venuekit.wire.tasks import Signal

_WRITES_A_TURN = 256
_REST_S_MIN, _REST_S_MAX = 0.001, 0.01

Frame: TypeAlias = Callable[[bytes], bytes]
Kind: TypeAlias = Literal["snapshot", "update", "status"]
Data: TypeAlias = dict[str, object]

encode = msgspec.json.Encoder().encode

_FELL_BEHIND: Data = {
    "state": "synchronizing",
    "reason": "stalled",
    "detail": "this client fell behind; a snapshot follows when it has read what was sent",
}


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def milliseconds(time_ns: int | None) -> int | None:
    return None if time_ns is None else time_ns // 1_000_000


@attrs.define(eq=False)
class Subscription:
    """`sequence` is the last number sent, and is kept only while it is out of step."""

    audience: "Audience"
    link: Link
    frame: Frame
    id: str
    sequence: int = 0


@attrs.frozen
class Wish:
    """What a client asked for. `symbol` is its own spelling of `market`.

    Clients with equal wishes get the same bytes, so a private one names whose data it may show.
    """

    channel: str
    symbol: str | None = None
    market: str | None = None
    depth: int | None = None
    accounts: frozenset[str] = frozenset()


class Audience(ABC):
    """One channel's messages for one wish. A channel is a subclass.

    It calls `update` for each change, `announce` when its data cannot be trusted, and `restart`
    when it can again.
    """

    # Whether a snapshot makes up for lost updates. If not, a client that is too slow is closed.
    replaceable: ClassVar[bool] = True

    def __init__(self, fanout: "Fanout", wish: Wish) -> None:
        self.wish = wish
        self.subscriptions: set[Subscription] = set()
        self._fanout = fanout
        self._in_step: dict[Frame, dict[Link, None]] = {}
        self._awaiting_snapshot: set[Subscription] = set()
        self._pending: list[bytes] = []
        self._sequence = 0
        self._trouble: Data | None = None

    @abstractmethod
    def attach(self, turns: trio.Semaphore) -> None:
        """Start taking data, for the first client. `turns` are that client's. May raise Refusal."""

    @abstractmethod
    def detach(self) -> None:
        """The last client has left."""

    @abstractmethod
    def snapshot(self) -> Data | None:
        """All that a newcomer needs, or None while there is nothing to trust."""

    @abstractmethod
    def write(self, kind: Kind, data: Data, sequence: int, *, follows: bool) -> bytes:
        """A whole message, or nothing. It `follows` if its readers got the number before."""

    def lag_s(self) -> float | None:
        """How far behind its venue the data is as it reaches the gateway, if that is known."""
        return None

    def update(self, data: Data) -> None:
        self._publish("update", data)

    def announce(self, status: Data) -> None:
        self._trouble = status
        self._publish("status", status)
        for subscription in self._awaiting_snapshot:
            self._tell(subscription, status)

    def restart(self) -> None:
        if self.subscriptions and (data := self.snapshot()) is not None:
            self._publish("snapshot", data)
        self._trouble = None
        for subscription in list(self._awaiting_snapshot):
            self.resume(subscription)

    def join(self, subscription: Subscription) -> None:
        self.subscriptions.add(subscription)
        self._step_in(subscription, self.snapshot())

    def leave(self, subscription: Subscription) -> None:
        self._step_out(subscription)
        self.subscriptions.remove(subscription)

    def suspend(self, subscription: Subscription, first_lost: int) -> None:
        """Its backlog was dropped. Say so, under the number that it expects next."""
        self._step_out(subscription)
        subscription.sequence = first_lost - 1
        self._tell(subscription, _FELL_BEHIND)

    def resume(self, subscription: Subscription) -> None:
        if (data := self.snapshot()) is not None:
            self._awaiting_snapshot.discard(subscription)
            self._step_in(subscription, data)
            return
        # Only a snapshot may jump to the shared numbering.
        self._awaiting_snapshot.add(subscription)
        if self._trouble is not None:
            self._tell(subscription, self._trouble)

    def deal(self) -> None:
        """Put what is pending into the members' outboxes."""
        if not (messages := self._pending):
            return
        self._pending = []
        first = self._sequence - len(messages) + 1
        for frame, links in self._in_step.items():
            data = b"".join(map(frame, filter(None, messages)))
            parcel = Parcel(data, self, first, trio.current_time())
            # An empty one, alone in an outbox, would end the writing before a client caught up.
            if not (size := len(parcel.data)):
                continue
            for link in links:
                link.outbox.append(parcel)
                link.shared_bytes += size
            self._fanout.ready.update(links)
            self._fanout.deliveries += len(messages) * len(links)

    def _publish(self, kind: Kind, data: Data) -> None:
        if not self._pending:
            self._fanout.gather(self)
        self._sequence += 1
        self._pending.append(self.write(kind, data, self._sequence, follows=self._sequence > 1))

    def _step_in(self, subscription: Subscription, snapshot: Data | None) -> None:
        self.deal()
        self._in_step.setdefault(subscription.frame, {})[subscription.link] = None
        if (data := self._trouble if snapshot is None else snapshot) is not None:
            self._sequence = self._sequence or 1
            kind: Kind = "status" if snapshot is None else "snapshot"
            if message := self.write(kind, data, self._sequence, follows=False):
                subscription.link.put(subscription.frame(message))

    def _step_out(self, subscription: Subscription) -> None:
        self._awaiting_snapshot.discard(subscription)
        links = self._in_step.get(subscription.frame, {})
        links.pop(subscription.link, None)
        if not links:
            self._in_step.pop(subscription.frame, None)

    def _tell(self, subscription: Subscription, status: Data) -> None:
        subscription.sequence += 1
        message = self.write("status", status, subscription.sequence, follows=True)
        subscription.link.put(subscription.frame(message))


class Fanout:
    """Every audience, and the rounds in which each client gets one write.

    `review` is called before each round, to withdraw what has lapsed.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        queue_bytes_max: int,
        queue_s_max: float = math.inf,
        review: Callable[[], None] = lambda: None,
    ) -> None:
        self.queue_s_max = queue_s_max
        self._review = review
        self.nursery = nursery
        self.queue_bytes_max = queue_bytes_max
        self.audiences: dict[Hashable, Audience] = {}
        self.ready: dict[Link, None] = {}
        self.deliveries = 0
        self._gathering: dict[Audience, None] = {}
        self._work = Signal()

    def gather(self, audience: Audience) -> None:
        self._gathering[audience] = None
        self._work.notify()

    def schedule(self, link: Link) -> None:
        self.ready[link] = None
        self._work.notify()

    async def run(self) -> NoReturn:
        while True:
            await self._work.wait_for(lambda: self._gathering or self.ready)
            began_s = trio.current_time()
            await self._round()
            # A write costs the same for one message as for ten. After a long round, a rest as long
            # lets messages gather and leaves the feed its share of the core. A short one has none.
            if (took_s := trio.current_time() - began_s) > _REST_S_MIN:
                await trio.sleep(min(took_s, _REST_S_MAX))

    async def _round(self) -> None:
        self._review()
        gathering, self._gathering = self._gathering, {}
        for audience in gathering:
            audience.deal()
        ready, self.ready = list(self.ready), {}
        for at in range(0, len(ready), _WRITES_A_TURN):
            if at:
                await trio.lowlevel.checkpoint()
            for link in ready[at : at + _WRITES_A_TURN]:
                link.flush()
