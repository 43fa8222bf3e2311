"""Groups of clients that are sent the same bytes, and the task that writes to them.

A message is encoded once for its group, and framed once for each kind of connection. A group's
clients therefore share one sequence: a new client's snapshot has the number of the last message.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NoReturn, TypeAlias

import attrs
import trio

from venuekit.gateway.messages import Data, MessageKind, encode, now_ms
from venuekit.gateway.transport import ClientTransport, FrameBatch
from venuekit.gateway.upstream import Upstream
from venuekit.wire.tasks import Signal

_WRITES_PER_CHECKPOINT = 256
_REST_S_MIN, _REST_S_MAX = 0.001, 0.01

Framer: TypeAlias = Callable[[bytes], bytes]
# A channel and a symbol, as the client spelled them.
SubscriptionName: TypeAlias = tuple[str, str | None]

_FELL_BEHIND: Data = {
    "state": "synchronizing",
    "reason": "stalled",
    "detail": "this client fell behind; a snapshot follows when it has read what was sent",
}


@attrs.define(eq=False)
class ClientSubscription:
    """One client's place in a group. `sequence` is its last number, kept only while behind."""

    group: "FanoutGroup"
    transport: ClientTransport
    frame: Framer
    id: str
    sequence: int = 0


@attrs.frozen
class SubscriptionKey:
    """What a client asked for. `symbol` is the client's own spelling of `market`.

    Clients with equal keys are sent the same bytes, so a private key includes its `accounts`.
    """

    group_type: "type[FanoutGroup]"
    channel: str
    symbol: str | None = None
    market: str | None = None
    depth: int | None = None
    accounts: frozenset[str] = frozenset()

    @property
    def name(self) -> SubscriptionName:
        return self.channel, self.symbol


class FanoutGroup(ABC):
    """The subscriptions that have one key, and their messages. Each channel is a subclass.

    A subclass calls `update` for each change, `announce` when its data can no longer be trusted,
    and `restart` when it can be trusted again.
    """

    # Whether a snapshot can replace lost updates. If not, a client that is too slow is closed.
    replaceable: ClassVar[bool] = True

    def __init__(self, fanout: "Fanout", key: SubscriptionKey) -> None:
        self.key = key
        self.subscriptions: set[ClientSubscription] = set()
        self._fanout = fanout
        self._upstream = fanout.upstream
        self._in_sequence: dict[Framer, dict[ClientTransport, None]] = {}
        self._awaiting_snapshot: set[ClientSubscription] = set()
        self._pending: list[bytes] = []
        self._sequence = 0
        self._failure: Data | None = None

    @abstractmethod
    def attach(self, permits: trio.Semaphore) -> None:
        """Start taking data for the first client, using its start permits. May raise Refusal."""

    @abstractmethod
    def detach(self) -> None:
        """Stop taking data, because the last client has left."""

    @abstractmethod
    def snapshot(self) -> Data | None:
        """Return the whole current state, or None while it cannot be trusted."""

    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        """Encode a channel-protocol message. It `follows` if clients got the previous number."""
        channel = self.key.channel
        message: Data = {"type": f"{channel}_{kind}", "channel": channel, "sequence": sequence}
        if follows:
            message["prev_sequence"] = sequence - 1
        message["timestamp"] = now_ms()
        message["data"] = data if self.key.symbol is None else {"symbol": self.key.symbol, **data}
        return encode(message)

    def lag_s(self) -> float | None:
        """Return how far the data is behind its venue at the gateway, if that is known."""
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
        self._add_in_sequence(subscription, self.snapshot())

    def leave(self, subscription: ClientSubscription) -> None:
        self._remove_in_sequence(subscription)
        self.subscriptions.remove(subscription)

    def suspend(self, subscription: ClientSubscription, first_lost: int) -> None:
        """Tell a client that its backlog was dropped, under the number that it expects next."""
        self._remove_in_sequence(subscription)
        subscription.sequence = first_lost - 1
        self._send_status(subscription, _FELL_BEHIND)

    def resume(self, subscription: ClientSubscription) -> None:
        if (data := self.snapshot()) is not None:
            self._awaiting_snapshot.discard(subscription)
            self._add_in_sequence(subscription, data)
            return
        # It keeps its own numbering for now, since only a snapshot may skip sequence numbers.
        self._awaiting_snapshot.add(subscription)
        if self._failure is not None:
            self._send_status(subscription, self._failure)

    def distribute(self) -> None:
        """Put the pending messages into the clients' outboxes."""
        if not (messages := self._pending):
            return
        self._pending = []
        first = self._sequence - len(messages) + 1
        for frame, transports in self._in_sequence.items():
            data = b"".join(map(frame, filter(None, messages)))
            batch = FrameBatch(data, self, first, trio.current_time())
            # An empty batch, alone in an outbox, would stop the writer before the client caught up.
            if not (size := len(batch.data)):
                continue
            for transport in transports:
                transport.outbox.append(batch)
                transport.shared_bytes += size
            self._fanout.ready.update(transports)
            self._fanout.deliveries += len(messages) * len(transports)

    def _publish(self, kind: MessageKind, data: Data) -> None:
        if not self._pending:
            self._fanout.schedule_group(self)
        self._sequence += 1
        self._pending.append(self.write(kind, data, self._sequence, follows=self._sequence > 1))

    def _add_in_sequence(self, subscription: ClientSubscription, snapshot: Data | None) -> None:
        self.distribute()
        self._in_sequence.setdefault(subscription.frame, {})[subscription.transport] = None
        if (data := self._failure if snapshot is None else snapshot) is not None:
            self._sequence = self._sequence or 1
            kind: MessageKind = "status" if snapshot is None else "snapshot"
            if message := self.write(kind, data, self._sequence, follows=False):
                subscription.transport.put(subscription.frame(message))

    def _remove_in_sequence(self, subscription: ClientSubscription) -> None:
        self._awaiting_snapshot.discard(subscription)
        transports = self._in_sequence.get(subscription.frame, {})
        transports.pop(subscription.transport, None)
        if not transports:
            self._in_sequence.pop(subscription.frame, None)

    def _send_status(self, subscription: ClientSubscription, status: Data) -> None:
        subscription.sequence += 1
        message = self.write("status", status, subscription.sequence, follows=True)
        subscription.transport.put(subscription.frame(message))


class Fanout:
    """All the groups, and the task that writes their messages in rounds of one write per client."""

    def __init__(self, upstream: Upstream) -> None:
        self.upstream = upstream
        self.groups: dict[SubscriptionKey, FanoutGroup] = {}
        self.ready: dict[ClientTransport, None] = {}
        self.deliveries = 0
        self._pending_groups: dict[FanoutGroup, None] = {}
        self._work = Signal()

    def schedule_group(self, group: FanoutGroup) -> None:
        self._pending_groups[group] = None
        self._work.notify()

    def schedule(self, transport: ClientTransport) -> None:
        self.ready[transport] = None
        self._work.notify()

    async def run(self) -> NoReturn:
        while True:
            await self._work.wait_for(lambda: self._pending_groups or self.ready)
            began_s = trio.current_time()
            await self._round()
            # A write costs the same for one message as for ten. Resting after a long round lets
            # messages accumulate, and leaves the feed its share of the core.
            if (took_s := trio.current_time() - began_s) > _REST_S_MIN:
                await trio.sleep(min(took_s, _REST_S_MAX))

    async def _round(self) -> None:
        self.upstream.view.review()  # Withdraw data that has gone stale before any is sent.
        groups, self._pending_groups = self._pending_groups, {}
        for group in groups:
            group.distribute()
        ready, self.ready = list(self.ready), {}
        for at in range(0, len(ready), _WRITES_PER_CHECKPOINT):
            if at:
                await trio.lowlevel.checkpoint()
            for transport in ready[at : at + _WRITES_PER_CHECKPOINT]:
                transport.flush()
