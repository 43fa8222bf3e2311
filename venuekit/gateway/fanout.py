"""Clients that get the same bytes, and the task that hands those out.

A message is encoded once for its group, and what gathers between two rounds is framed once for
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

from venuekit.gateway.transport import ClientTransport, FrameBatch
from venuekit.wire.tasks import Signal

_WRITES_PER_CHECKPOINT = 256
_REST_S_MIN, _REST_S_MAX = 0.001, 0.01

Framer: TypeAlias = Callable[[bytes], bytes]
MessageKind: TypeAlias = Literal["snapshot", "update", "status"]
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
class ClientSubscription:
    """`sequence` is the last number sent, and is kept only while it is out of step."""

    group: "FanoutGroup"
    transport: ClientTransport
    frame: Framer
    id: str
    sequence: int = 0


@attrs.frozen
class SubscriptionKey:
    """What a client asked for. `symbol` is its own spelling of `market`.

    Clients with equal keys get the same bytes, so a private one names whose data it may show.
    """

    channel: str
    symbol: str | None = None
    market: str | None = None
    depth: int | None = None
    accounts: frozenset[str] = frozenset()


class FanoutGroup(ABC):
    """One channel's messages for one key. A channel is a subclass.

    It calls `update` for each change, `announce` when its data cannot be trusted, and `restart`
    when it can again.
    """

    # Whether a snapshot makes up for lost updates. If not, a client that is too slow is closed.
    replaceable: ClassVar[bool] = True

    def __init__(self, fanout: "Fanout", key: SubscriptionKey) -> None:
        self.key = key
        self.subscriptions: set[ClientSubscription] = set()
        self._fanout = fanout
        self._current: dict[Framer, dict[ClientTransport, None]] = {}
        self._awaiting_snapshot: set[ClientSubscription] = set()
        self._pending: list[bytes] = []
        self._sequence = 0
        self._failure: Data | None = None

    @abstractmethod
    def attach(self, start_permits: trio.Semaphore) -> None:
        """Start taking data for the first client, whose permits these are. May raise Refusal."""

    @abstractmethod
    def detach(self) -> None:
        """The last client has left."""

    @abstractmethod
    def snapshot(self) -> Data | None:
        """All that a newcomer needs, or None while there is nothing to trust."""

    @abstractmethod
    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        """A whole message, or nothing. It `follows` if its consumers got the number before."""

    def lag_s(self) -> float | None:
        """How far behind its venue the data is as it reaches the gateway, if that is known."""
        return None

    def update(self, data: Data) -> None:
        self._publish("update", data)

    def announce(self, status: Data) -> None:
        self._failure = status
        self._publish("status", status)
        for subscription in self._awaiting_snapshot:
            self._send_status(subscription, status)

    def restart(self) -> None:
        if self.subscriptions and (data := self.snapshot()) is not None:
            self._publish("snapshot", data)
        self._failure = None
        for subscription in list(self._awaiting_snapshot):
            self.resume(subscription)

    def join(self, subscription: ClientSubscription) -> None:
        self.subscriptions.add(subscription)
        self._make_current(subscription, self.snapshot())

    def leave(self, subscription: ClientSubscription) -> None:
        self._remove_current(subscription)
        self.subscriptions.remove(subscription)

    def suspend(self, subscription: ClientSubscription, first_lost: int) -> None:
        """Its backlog was dropped. Say so, under the number that it expects next."""
        self._remove_current(subscription)
        subscription.sequence = first_lost - 1
        self._send_status(subscription, _FELL_BEHIND)

    def resume(self, subscription: ClientSubscription) -> None:
        if (data := self.snapshot()) is not None:
            self._awaiting_snapshot.discard(subscription)
            self._make_current(subscription, data)
            return
        # Only a snapshot may jump to the shared numbering.
        self._awaiting_snapshot.add(subscription)
        if self._failure is not None:
            self._send_status(subscription, self._failure)

    def distribute(self) -> None:
        """Put what is pending into the members' outboxes."""
        if not (messages := self._pending):
            return
        self._pending = []
        first = self._sequence - len(messages) + 1
        for frame, transports in self._current.items():
            data = b"".join(map(frame, filter(None, messages)))
            batch = FrameBatch(data, self, first, trio.current_time())
            # An empty one, alone in an outbox, would end the writing before a client caught up.
            if not (size := len(batch.data)):
                continue
            for transport in transports:
                transport.outbox.append(batch)
                transport.shared_bytes += size
            self._fanout.ready.update(transports)
            self._fanout.deliveries += len(messages) * len(transports)

    def _publish(self, kind: MessageKind, data: Data) -> None:
        if not self._pending:
            self._fanout.gather(self)
        self._sequence += 1
        self._pending.append(self.write(kind, data, self._sequence, follows=self._sequence > 1))

    def _make_current(self, subscription: ClientSubscription, snapshot: Data | None) -> None:
        self.distribute()
        self._current.setdefault(subscription.frame, {})[subscription.transport] = None
        if (data := self._failure if snapshot is None else snapshot) is not None:
            self._sequence = self._sequence or 1
            kind: MessageKind = "status" if snapshot is None else "snapshot"
            if message := self.write(kind, data, self._sequence, follows=False):
                subscription.transport.put(subscription.frame(message))

    def _remove_current(self, subscription: ClientSubscription) -> None:
        self._awaiting_snapshot.discard(subscription)
        transports = self._current.get(subscription.frame, {})
        transports.pop(subscription.transport, None)
        if not transports:
            self._current.pop(subscription.frame, None)

    def _send_status(self, subscription: ClientSubscription, status: Data) -> None:
        subscription.sequence += 1
        message = self.write("status", status, subscription.sequence, follows=True)
        subscription.transport.put(subscription.frame(message))


class Fanout:
    """Every group, and the rounds in which each client gets one write.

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
        self.groups: dict[Hashable, FanoutGroup] = {}
        self.ready: dict[ClientTransport, None] = {}
        self.deliveries = 0
        self._gathering: dict[FanoutGroup, None] = {}
        self._work = Signal()

    def gather(self, group: FanoutGroup) -> None:
        self._gathering[group] = None
        self._work.notify()

    def schedule(self, transport: ClientTransport) -> None:
        self.ready[transport] = None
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
        for group in gathering:
            group.distribute()
        ready, self.ready = list(self.ready), {}
        for at in range(0, len(ready), _WRITES_PER_CHECKPOINT):
            if at:
                await trio.lowlevel.checkpoint()
            for transport in ready[at : at + _WRITES_PER_CHECKPOINT]:
                transport.flush()
