"""Subscribe and unsubscribe requests: batched, paced, and matched with their answers."""

import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from contextlib import suppress

import attrs
import trio

from venuekit.adapter.messages import Accepted, Refused
from venuekit.connection.route import Route
from venuekit.model.errors import AdapterError, excerpt
from venuekit.session.session import Session
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp
from venuekit.wire.pacing import Budget

QUEUED_MAX = 1024
_UNANSWERED_MAX = 4096
_GATHER_S = 0.005
# OKX counts requests by the hour. Waiting that long would be worse than a new connection.
_PACING_S_MAX = 15


@attrs.define(eq=False)
class PendingRequest:
    """One subscription's standing with the venue. `suspect` ones are asked for alone."""

    subscription: Subscription
    queued: bool = False
    held: bool = False  # The venue may think that we are subscribed.
    suspect: bool = False
    withdrawn: bool = False
    refusal: Refused | None = None
    unanswered: set[str] = attrs.field(factory=set)


class Requests:
    def __init__(
        self,
        route: Route,
        session: Session,
        send: Callable[[str], Awaitable[None]],
        retire: Callable[[str], None],
    ) -> None:
        self._route = route
        self._limits = route.segment.limits
        self._session = session
        self._send = send
        self._retire = retire
        self._budget = Budget(self._limits.requests)
        self._ids = itertools.count(1)
        self._submit, self._submitted = trio.open_memory_channel[PendingRequest | None](QUEUED_MAX)
        self._to_drop: dict[str, None] = {}
        self._tickets: dict[str, PendingRequest] = {}
        self._unanswered: dict[int, Sequence[str]] = {}
        self._optional: set[str] = set()  # Topics of notices that have had no answer.

    @property
    def awaits_optional(self) -> bool:
        return bool(self._optional)

    @property
    def spare(self) -> bool:
        """Whether requests that could wait would leave enough for those that cannot."""
        return self._budget.delay_s(2, share=0.5) < _PACING_S_MAX / 3

    async def submit(self, ticket: PendingRequest) -> None:
        """Queue a subscription, or a fresh one. `ticket.queued` is true until it has been sent."""
        ticket.queued = True
        await self._submit.send(ticket)

    async def wait_until_idle(self) -> None:
        """Wait until an optional request would hold up no other."""
        await trio.sleep(2 * _GATHER_S)
        while not self.spare or self._budget.delay_s(2) or self._is_busy():  # noqa: ASYNC110
            await trio.sleep(0.25)

    async def subscribe_optional(self, names: Sequence[str]) -> None:
        """Subscribe to topics that no subscription depends on, whatever the answer."""
        with suppress(AdapterError):
            for request_id, some, text in self._compose(self._route.segment.subscribe, names):
                self._unanswered[request_id] = some
                self._optional.update(some)
                await self._send_paced(text)

    def withdraw(self, ticket: PendingRequest) -> None:
        ticket.withdrawn = True
        for name in ticket.subscription.topics:
            self._tickets.pop(name, None)
            if ticket.held:
                self._to_drop[name] = None
        if not self._submitted.statistics().current_buffer_used:
            self._submit.send_nowait(None)

    async def run(self) -> None:
        segment = self._route.segment
        queue: deque[PendingRequest | None] = deque()
        while True:
            if not (queue or self._to_drop):
                queue.append(await self._submitted.receive())
                await trio.sleep(_GATHER_S)
            while len(queue) < QUEUED_MAX and self._submitted.statistics().current_buffer_used:
                queue.append(self._submitted.receive_nowait())
            # Room for two, so that a resubscription leaves no pause between its halves.
            await trio.sleep(self._pace_s(2))
            batch = self._next_batch(queue)
            drop = [*self._to_drop, *(n for t in batch if t.held for n in t.subscription.topics)]
            self._to_drop.clear()
            for _, _, text in self._compose(segment.unsubscribe, drop):
                await self._send_paced(text)
            await self._subscribe([ticket for ticket in batch if not ticket.withdrawn])

    def accept(self, answer: Accepted, moment: Timestamp) -> None:
        asked = self._asked(answer.request_id, answer.topics)
        self._optional.difference_update(asked)
        for name in asked if answer.topics is None else answer.topics:
            ticket = self._tickets.get(name)
            if ticket and name in asked and name in ticket.unanswered:
                ticket.unanswered.remove(name)
                if not ticket.unanswered:
                    ticket.suspect = False
                    subscription = ticket.subscription
                    # Where data is due at a fixed pace, only data shows that the stream works.
                    if subscription.pace is None or subscription.interest.channel == "book":
                        self._session.step(subscription, "accept", None, moment)
        if answer.only and answer.topics is not None:
            for name in sorted(set(asked) - set(answer.topics)):
                self._fail(name, Refused(None, f"the venue left {name} out of its answer"))

    def refuse(self, answer: Refused) -> None:
        asked = self._asked(answer.request_id, answer.topics)
        self._optional.difference_update(asked)
        culprits = [name for name in answer.topics if name in asked]
        alone = len({self._tickets.get(name) for name in asked}) == 1
        for name in culprits or (asked if alone else ()):
            self._fail(name, Refused(answer.request_id, answer.detail, (name,), answer.retry))
        for name in asked:
            if (ticket := self._tickets.get(name)) and ticket.refusal is None:
                ticket.suspect = not (culprits or answer.retry)
                self._fail(name, Refused(answer.request_id, answer.detail, retry=True))

    def _fail(self, name: str, refusal: Refused) -> None:
        if (ticket := self._tickets.get(name)) and name in ticket.unanswered:
            ticket.refusal = refusal
            ticket.subscription.on_change()

    def _asked(self, request_id: int | None, topics: Sequence[str] | None) -> Sequence[str]:
        """The topics of the request that an answer belongs to. Without an id, the likeliest."""
        if request_id is not None:
            return self._unanswered.get(request_id, ())
        for names in reversed(self._unanswered.values()) if topics else self._unanswered.values():
            if topics and not set(topics).isdisjoint(names):
                return names
            if not topics and any(self._awaits(name) for name in names):
                return names
        return ()

    def _is_busy(self) -> bool:
        return bool(self._to_drop or self._submitted.statistics().current_buffer_used)

    def _awaits(self, name: str) -> bool:
        if name in self._optional:
            return True
        ticket = self._tickets.get(name)
        return ticket is not None and name in ticket.unanswered and ticket.refusal is None

    def _next_batch(self, queue: deque[PendingRequest | None]) -> list[PendingRequest]:
        batch: list[PendingRequest] = []
        room = self._limits.topics_per_request
        while queue:
            if (ticket := queue[0]) is not None and not ticket.withdrawn:
                room -= len(ticket.subscription.topics)
                if batch and (room < 0 or ticket.suspect or batch[0].suspect):
                    break
                batch.append(ticket)
            queue.popleft()
        return batch

    async def _subscribe(self, batch: list[PendingRequest]) -> None:
        for ticket in batch:
            ticket.held, ticket.refusal = True, None
            ticket.unanswered = set(ticket.subscription.topics)
            self._tickets |= dict.fromkeys(ticket.subscription.topics, ticket)
        names = [name for ticket in batch for name in ticket.subscription.topics]
        for request_id, some, text in self._compose(self._route.segment.subscribe, names):
            self._unanswered[request_id] = some
            await self._send_paced(text)
        for ticket in batch:
            ticket.queued = False
            ticket.subscription.on_change()
        self._forget_answered()

    def _forget_answered(self) -> None:
        # Kept a while after the first answer, since some venues give one for each topic.
        while len(self._unanswered) > min(2 * len(self._tickets) + 16, _UNANSWERED_MAX):
            del self._unanswered[next(iter(self._unanswered))]

    def _compose(
        self, write: Callable[[int, Sequence[str]], str], names: Sequence[str]
    ) -> Iterator[tuple[int, Sequence[str], str]]:
        group_of = self._route.segment.request_group
        groups: dict[Hashable, list[str]] = {}
        try:
            for name in names:
                groups.setdefault(group_of and group_of(name), []).append(name)
            for group in groups.values():
                yield from self._fit(write, group)
        except Exception as error:
            raise AdapterError(
                f"the {self._route.venue} adapter cannot write a request ({excerpt(repr(error))})"
            ) from error

    def _fit(
        self, write: Callable[[int, Sequence[str]], str], names: Sequence[str]
    ) -> Iterator[tuple[int, Sequence[str], str]]:
        count = self._limits.topics_per_request
        while names:
            request_id, some = next(self._ids), names[:count]
            text = write(request_id, some)
            if len(text.encode()) > self._limits.request_bytes_max and len(some) > 1:
                count = len(some) // 2
                continue
            yield request_id, some, text
            names = names[count:]

    async def _send_paced(self, text: str) -> None:
        self._pace_s(1)
        await self._budget.spend()
        await self._send(text)

    def _pace_s(self, count: int) -> float:
        delay_s = self._budget.delay_s(count)
        if delay_s > _PACING_S_MAX:
            self._retire("this connection has used up its requests")
        return delay_s
