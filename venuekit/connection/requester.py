"""Subscribe and unsubscribe requests: batched, paced, and matched with their answers."""

import itertools
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress

import attrs
import trio

from venuekit.adapter.messages import Accepted, Refused
from venuekit.connection.route import Route
from venuekit.connection.sender import Sender
from venuekit.model.errors import AdapterError
from venuekit.session.session import Session
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp
from venuekit.wire.pacing import JointBudget

QUEUED_MAX = 1024
_UNANSWERED_MAX = 4096
_GATHER_S = 0.005
# OKX counts requests by the hour. Waiting that long would be worse than a new connection.
_PACING_S_MAX = 15


@attrs.define(eq=False)
class PendingRequest:
    """The request for one subscription, which is submitted again whenever it must be renewed.

    One that `goes_alone` was in a batch that the venue refused without saying which was at fault.
    """

    subscription: Subscription
    queued: bool = False
    was_sent: bool = False  # The venue may think that we are subscribed.
    goes_alone: bool = False
    withdrawn: bool = False
    refusal: Refused | None = None
    unanswered: set[str] = attrs.field(factory=set)


@attrs.define(eq=False, repr=False, slots=False)
class Requester:
    """The task that sends one connection's subscribe and unsubscribe requests."""

    _route: Route
    _session: Session
    _sender: Sender
    _retire: Callable[[str], None]

    def __attrs_post_init__(self) -> None:
        self.first_round_trip_s: float | None = None
        self._first_sent_s: float | None = None
        self._limits = self._route.segment.limits
        self._own_budget = JointBudget.of(self._limits.requests)
        self._budget = self._route.address.for_requests(self._own_budget)
        self._ids = itertools.count(1)
        self._submit, self._submitted = trio.open_memory_channel[PendingRequest | None](QUEUED_MAX)
        self._to_drop: dict[str, None] = {}
        # Topics that the adapter cannot unsubscribe from until they have been acknowledged.
        self._to_drop_later: set[str] = set()
        # The requests that have been sent for each topic. Only a shared topic has several.
        self._pending: dict[str, list[PendingRequest]] = {}
        self._unanswered: dict[int, Sequence[str]] = {}
        self._optional: set[str] = set()  # Topics of notices that have had no answer.

    @property
    def awaits_optional(self) -> bool:
        return bool(self._optional)

    @property
    def has_spare(self) -> bool:
        """Whether requests that could wait would leave enough for those that cannot."""
        return self._budget.delay_s(2, share=0.5) < _PACING_S_MAX / 3

    async def submit(self, request: PendingRequest) -> None:
        """Queue a subscription, or a fresh one. `request.queued` is true until it has been sent."""
        request.queued = True
        await self._submit.send(request)

    async def wait_until_idle(self) -> None:
        """Wait until an optional request would hold up no other."""
        await trio.sleep(2 * _GATHER_S)
        while not self.has_spare or self._budget.delay_s(2) or self._is_busy():  # noqa: ASYNC110
            await trio.sleep(0.25)

    async def subscribe_optional(self, names: Sequence[str]) -> None:
        """Subscribe to topics that no subscription depends on, whatever the answer."""
        with suppress(AdapterError):
            for request_id, some, text in self._compose(self._route.segment.subscribe, names):
                self._unanswered[request_id] = some
                self._optional.update(some)
                await self._send_paced(text)

    async def unsubscribe_optional(self, names: Sequence[str]) -> None:
        self._optional.difference_update(names)
        with suppress(AdapterError):
            for _, _, text in self._compose(self._write_unsubscribe, names):
                if text:
                    await self._send_paced(text)

    def withdraw(self, request: PendingRequest) -> None:
        request.withdrawn = True
        for name in request.subscription.venue_topics:
            if others := [each for each in self._pending.pop(name, ()) if each is not request]:
                self._pending[name] = others
                continue
            if request.was_sent:
                self._to_drop[name] = None
            if name in request.unanswered and self._route.segment.state is not None:
                self._to_drop_later.add(name)  # The adapter may know only an earlier channel's id.
        self._wake()

    async def run(self) -> None:
        queue: deque[PendingRequest | None] = deque()
        while True:
            if not (queue or self._to_drop):
                queue.append(await self._submitted.receive())
                await trio.sleep(_GATHER_S)
            while len(queue) < QUEUED_MAX and self._submitted.statistics().current_buffer_used:
                queue.append(self._submitted.receive_nowait())
            # Room for two, so that a resubscription leaves no pause between its halves.
            await trio.sleep(self._pace_s(2))
            batch = self._join_shared(self._next_batch(queue))
            sent = (each for each in batch if each.was_sent or self._is_shared(each))
            drop = [*self._to_drop | _topics_of(sent)]
            self._to_drop.clear()
            for _, _, text in self._compose(self._write_unsubscribe, drop):
                if text:
                    await self._send_paced(text)
            await self._subscribe([request for request in batch if not request.withdrawn])

    def accept(self, answer: Accepted, now: Timestamp) -> None:
        if self.first_round_trip_s is None and self._first_sent_s is not None:
            self.first_round_trip_s = now.clock_s - self._first_sent_s
        asked = self._asked(answer.request_id, answer.topics)
        if answer.request_id is None and answer.topics and not answer.only:
            asked = answer.topics  # They may be those of several requests.
        self._optional.difference_update(asked)
        self._drop_late(answer.topics or asked)
        for name in asked if answer.topics is None else answer.topics:
            for request in self._awaiting(name) if name in asked else ():
                self._acknowledge(request, name, now)
        if answer.only and answer.topics is not None:
            for name in sorted(set(asked) - set(answer.topics)):
                self._fail(name, Refused(None, f"the venue left {name} out of its answer"))

    def refuse(self, answer: Refused) -> None:
        asked = self._asked(answer.request_id, answer.topics)
        self._optional.difference_update(asked)
        culprits = [name for name in answer.topics if name in asked]
        alone = len({self._pending.get(name, [None])[0] for name in asked}) == 1
        for name in culprits or (asked if alone else ()):
            self._fail(name, Refused(answer.request_id, answer.detail, (name,), answer.retry))
        for name in asked:
            for request in self._pending.get(name, ()):
                if request.refusal is None:
                    request.goes_alone = not (culprits or answer.retry)
            if any(request.refusal is None for request in self._pending.get(name, ())):
                self._fail(name, Refused(answer.request_id, answer.detail, retry=True))

    def _acknowledge(self, request: PendingRequest, name: str, now: Timestamp) -> None:
        request.unanswered.remove(name)
        if not (request.unanswered or request.withdrawn):
            request.goes_alone = False
            subscription = request.subscription
            # Where data is due at a fixed pace, only data shows that the stream works.
            if subscription.pace is None or subscription.interest.channel == "book":
                self._session.step(subscription, "accept", None, now)

    def _awaiting(self, name: str) -> list[PendingRequest]:
        return [each for each in self._pending.get(name, ()) if name in each.unanswered]

    def _is_shared(self, request: PendingRequest) -> bool:
        return any(name in self._pending for name in request.subscription.venue_topics)

    def _join_shared(self, batch: list[PendingRequest]) -> list[PendingRequest]:
        """Serve what a working shared topic can, since to renew it could lose others' messages.

        Returns the requests that are left to send.
        """
        rest = []
        for request in batch:
            names = request.subscription.venue_topics
            users = self._pending.get(names[0], ()) if len(names) == 1 else ()
            others = [each for each in users if not (each.queued or each.refusal)]
            works = any(each.subscription.state.is_answered for each in others)
            is_coming = not request.was_sent and any(each.unanswered for each in others)
            if request.withdrawn or not (works or is_coming):
                rest.append(request)
                continue
            self._note_sent(request)
            request.queued = False
            request.subscription.on_change(request.subscription)
            if works:
                self._acknowledge(request, names[0], self._route.context.now())
        return rest

    def _note_sent(self, request: PendingRequest) -> None:
        request.was_sent, request.refusal = True, None
        request.unanswered = set(request.subscription.venue_topics)
        for name in request.subscription.venue_topics:
            if request not in (users := self._pending.setdefault(name, [])):
                users.append(request)

    def _write_unsubscribe(self, request_id: int, names: Sequence[str]) -> str:
        text = self._session.state.unsubscribe(request_id, names)
        if text is None:
            self._to_drop_later.update(names)
        return text or ""

    def _drop_late(self, acknowledged: Sequence[str]) -> None:
        for name in filter(self._to_drop_later.__contains__, acknowledged):
            self._to_drop_later.remove(name)
            if name not in self._pending:
                self._to_drop[name] = None
                self._wake()

    def _wake(self) -> None:
        if not self._submitted.statistics().current_buffer_used:
            self._submit.send_nowait(None)

    def _fail(self, name: str, refusal: Refused) -> None:
        for request in self._awaiting(name):
            request.refusal = refusal
            request.subscription.on_change(request.subscription)

    def _asked(self, request_id: int | None, topics: Sequence[str] | None) -> Sequence[str]:
        """The venue topics of the request that is being answered, or of the likeliest one."""
        if request_id is not None:
            return self._unanswered.get(request_id, ())
        requests = self._unanswered.values()
        if topics:
            named = set(topics)
            return next((names for names in reversed(requests) if not named.isdisjoint(names)), ())
        # A topic that was asked for again awaits the answer to that request, and no earlier one.
        latest = {name: names for names in requests for name in names}
        for names in requests:
            if any(latest[name] is names and self._awaits(name) for name in names):
                return names
        return ()

    def _is_busy(self) -> bool:
        return bool(self._to_drop or self._submitted.statistics().current_buffer_used)

    def _awaits(self, name: str) -> bool:
        if name in self._optional:
            return True
        return any(request.refusal is None for request in self._awaiting(name))

    def _next_batch(self, queue: deque[PendingRequest | None]) -> list[PendingRequest]:
        batch: list[PendingRequest] = []
        names: set[str] = set()
        while queue:
            if (request := queue[0]) is not None and not request.withdrawn:
                names.update(request.subscription.venue_topics)
                is_full = len(names) > self._limits.topics_per_request
                if batch and (is_full or request.goes_alone or batch[0].goes_alone):
                    break
                batch.append(request)
            queue.popleft()
        return batch

    async def _subscribe(self, batch: list[PendingRequest]) -> None:
        for request in batch:
            self._note_sent(request)
        names = [*_topics_of(batch)]
        for request_id, some, text in self._compose(self._route.segment.subscribe, names):
            self._unanswered[request_id] = some
            await self._send_paced(text)
        for request in batch:
            request.queued = False
            request.subscription.on_change(request.subscription)
        self._forget_answered()

    def _forget_answered(self) -> None:
        # Kept a while after the first answer, since some venues give one for each topic.
        while len(self._unanswered) > min(2 * len(self._pending) + 16, _UNANSWERED_MAX):
            del self._unanswered[next(iter(self._unanswered))]

    def _compose(
        self, write: Callable[[int, Sequence[str]], str], names: Sequence[str]
    ) -> Iterator[tuple[int, Sequence[str], str]]:
        group_of = self._route.segment.request_group
        groups: dict[Hashable, list[str]] = {}
        for name in names:
            groups.setdefault(group_of and group_of(name), []).append(name)
        for group in groups.values():
            yield from self._fit(write, group)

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
        await self._sender.send(text, self._budget)
        if self._first_sent_s is None:
            self._first_sent_s = trio.current_time()

    def _pace_s(self, count: int) -> float:
        # A new connection would not help with what the whole address has used up.
        if self._own_budget.delay_s(count) > _PACING_S_MAX:
            self._retire("this connection has used up its requests")
        return self._budget.delay_s(count)


def _topics_of(requests: Iterable[PendingRequest]) -> dict[str, None]:
    """Their venue topics, in order and each once."""
    return dict.fromkeys(name for each in requests for name in each.subscription.venue_topics)
