"""Queues, streams and handlers: the compiled base classes must do what their Python versions do.

An input is a byte that picks the kind of queue and how soon it is crowded, and a step for each
further byte. Whatever a base class asks of its subclass or its source is part of the story.
"""

from types import SimpleNamespace, coroutine

from venuekit import BookUpdate, Quote, Status, Ticker, Trade
from venuekit.feed import _cores, consumer_core, queue_core

PLAIN = SimpleNamespace(
    QueueCore=queue_core.PlainQueueCore,
    LatestCore=queue_core.PlainLatestCore,
    StatsCore=consumer_core.PlainStatsCore,
    HandlerCore=consumer_core.PlainHandlerCore,
    StreamCore=consumer_core.PlainStreamCore,
)
GUIDES = (PLAIN.LatestCore.push, PLAIN.StatsCore.sample, PLAIN.StreamCore._take_in_turn)
KINDS = (BookUpdate, Trade, Quote, Ticker, Status)
STEPS = (
    *("push", "push", "push many", "pop", "next", "next", "next many", "begin next", "handle"),
    *("handle", "hold", "spare", "wait", "wait long", "set alarm", "close"),
)


@coroutine
def pause():
    yield "waiting"


def make_event(kind, number, now_s):
    fields = dict.fromkeys(kind.__struct_fields__)
    fields |= {"market": "ab"[number % 2], "recv_ns": number, "clock_s": now_s}
    return kind(**fields | ({"snapshot": number % 7 == 0} if kind is BookUpdate else {}))


def drive(awaitable, wake):
    """Await as the interpreter does, and call `wake` in place of each wait."""

    async def take():
        return await awaitable

    task, sent = take(), None
    try:
        while sent := task.send(sent):
            wake()
    except StopIteration as stop:
        return stop.value


def story(cores, choice, script):
    told, world = [], SimpleNamespace(now_s=0.0, alarm_ns=2**80, alarm_s=float("inf"))

    def review():
        told.append("review")
        world.alarm_ns, world.alarm_s = 2**80, float("inf")

    class Queue(cores.LatestCore if choice % 2 else cores.QueueCore):
        def _when_crowded(self, newest):
            told.append(("crowded", len(self)))

        def _before_pop(self):
            self._holding = 0
            return self._spared.popitem()[1] if self._spared else None

        def _choose_slots(self, event):
            if type(event) is Status and (slot := self._slots["book"].pop(event.market, None)):
                slot.event = None
            return "ticker" if type(event) is Ticker else None

        def _conflate(self, slot, update):
            slot.parts, slot.event = [*(slot.parts or ()), slot.event.recv_ns], update

        def _merge(self, slot):
            told.append((slot.market, slot.channel, slot.clock_s, slot.parts, slot.snapshot))
            return slot.event

    class Stats(cores.StatsCore):
        def _note_late(self, age_s, now_s):
            told.append((age_s, self._window_began_s, self._window_events, self._window_late))

    class Handler(cores.HandlerCore):
        def _survives_review(self, event):
            review()
            return event.recv_ns % 2

        def _call_timed(self, event):
            self._until_sample = 3
            told.append("timed")
            self._call(event)

        def _fail(self, error):
            told.append(repr(error))

    class Stream(cores.StreamCore):
        async def _next(self):
            if (event := self._take_in_turn()) is not None:
                return event
            told.append(("expects", queue.expect()))
            await pause()
            return self._take_on_waking()

        __anext__ = _next

    source = SimpleNamespace(trust_timer=world, review=review)
    source.time_ns = lambda: int(world.now_s * 1e9)
    arrived = SimpleNamespace(notify=lambda: told.append("arrived"))
    queue, stats = Queue(5, 2 ** (choice // 2 % 64 // 4), arrived), Stats(0.005 if choice else None)
    queue._slots, stats.cached_until_s = {"book": {}, "quotes": {}, "ticker": {}}, 0.002
    stream, begun = Stream(source, queue, stats, lambda: world.now_s), []
    handler = Handler(lambda event: told.append(1 / (event.recv_ns % 5)), 3, source)

    def take(awaitable):
        told.append(drive(awaitable, lambda: told.append("woken")))

    for number, byte in enumerate(script):
        amount, step = divmod(byte, len(STEPS))
        event = make_event(KINDS[amount % len(KINDS)], number, world.now_s)
        match STEPS[step]:
            case "push" | "push many" as name:
                for _ in range(1 if name == "push" else 5 * amount):
                    queue.push(event)
            case "pop":
                told.append(queue.pop())
            case "next" | "next many" as name:
                for _ in range(1 if name == "next" else 5 * amount):
                    take(begun.pop() if begun else anext(stream))
            case "begin next":
                begun.append(anext(stream))
            case "handle":
                handler.push(event)
            case "hold":
                queue._holding += 1
            case "spare":
                queue._spared[number] = event
            case "wait" | "wait long" as name:
                world.now_s += amount * (0.0002 if name == "wait" else 1)
            case "set alarm" if amount % 2:
                world.alarm_ns = int(world.now_s * 1e9) + (amount - 1) * 10**5
            case "set alarm":
                world.alarm_s = world.now_s + amount * 1e-4
            case "close":
                queue.closed = amount > 12
        told.append((len(queue), queue.awaited, stats.consumed, stats._taken_s))
    for awaitable in begun:
        awaitable.close()
    return told, list(stats._samples), queue.depth, handler.depth


def check(data):
    if data:
        assert story(_cores, data[0], data[1:200]) == story(PLAIN, data[0], data[1:200])


def seeds():
    for choice in (0, 1, 2, 3, 32, 127):
        yield bytes([choice, *range(0, 256, 3)])
        yield bytes([choice, 0xB2, 0xB2, 0x04, 0x07, 0x26, 0x1E, 0x04, 0xFC, 0xF6, 0xFD, 0xF6])
