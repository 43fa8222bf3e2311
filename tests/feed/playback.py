"""A real capture, played through the live path at its own times, on the mock clock.

`python -m tests.feed.playback` prints how near each capture comes to being called lagging.
"""

import logging

import attrs
import httpx
import trio
import trio.testing
from websockets.frames import Frame, Opcode
from websockets.server import ServerProtocol

from tests.support import CAPTURES, capture
from venuekit import Status
from venuekit.adapter import Accepted, Heartbeat, Hosts, Request
from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import wrap_decode
from venuekit.capture import records
from venuekit.capture.reader import Reader
from venuekit.feed.live import open_feed_on
from venuekit.wire.network import Network

HEAD_START_NS = 3 * 10**9


class Playback:
    """The venue. It acknowledges every subscription, and answers every ping at once."""

    def __init__(self, name):
        self.records = list(Reader(capture(name)).read())
        self.opened = {each.conn: each for each in self.of(records.Open)}
        self.first_ns = min(each.ns for each in self.of(records.Recv)) - HEAD_START_NS
        self.start_s = trio.current_time()
        self.peers = {}
        self.snapshots = self.of(records.Http)
        self.adapter = find_venues().get(next(iter(self.opened.values())).venue)

    def of(self, kind):
        return [each for each in self.records if isinstance(each, kind)]

    def time_ns(self):
        return self.first_ns + round((trio.current_time() - self.start_s) * 1e9)

    async def sleep_until(self, ns):
        await trio.sleep_until(self.start_s + (ns - self.first_ns) / 1e9)

    def venue(self):
        """The real adapter, but for its addresses, its lists and its requests."""
        instruments = [each.instrument() for each in self.of(records.InstrumentRecord)]

        def played(segment):
            def decode(frame):
                if frame.isdigit():
                    return [Accepted(int(frame))]
                return [each for each in segment.decode(frame) if hasattr(each, "venue_ns")]

            host = segment.name or "only"
            return attrs.evolve(
                wrap_decode(segment, decode),
                environments={"production": Hosts(rest=f"http://{host}", stream=f"ws://{host}")},
                path="/",
                listings=lambda name: [Request("/list")],
                decode_instruments=lambda *_: [i for i in instruments if i.segment == segment.name],
                subscribe=lambda request_id, topics: str(request_id),
                unsubscribe=lambda request_id, topics: "",
                greeting=(),
                heartbeat=Heartbeat(every_s_min=segment.heartbeat.every_s_min),
            )

        return attrs.evolve(self.adapter, segments=tuple(map(played, self.adapter.segments)))

    async def answer(self, request):
        """Lists and recorded snapshots. There is no server time, as the captures hold none."""
        body, status = b"", 200 if request.url.path == "/list" else 404
        for each in self.snapshots:
            url = httpx.URL(each.url)
            same = url.params.get("symbol") == request.url.params.get("symbol")
            if same and url.path == request.url.path:
                self.snapshots.remove(each)
                await self.sleep_until(each.ns)
                body, status = each.text.encode(), 200
                break
        return httpx.Response(status, stream=httpx.ByteStream(body))

    async def serve(self, host, stream):
        protocol = ServerProtocol()

        def flush():
            for data in protocol.data_to_send():
                stream.send_stream.put_data(data) if data else None

        def send(text):
            protocol.send_text(text.encode())
            flush()

        async for data in stream.receive_stream:
            protocol.receive_data(data)
            for event in protocol.events_received():
                if not isinstance(event, Frame):
                    protocol.send_response(protocol.accept(event))
                    self.peers[host] = send
                elif event.opcode is Opcode.TEXT and event.data:
                    protocol.send_text(bytes(event.data))
            flush()

    async def play(self):
        for each in self.of(records.Recv):
            await self.sleep_until(each.ns)
            self.peers[self.opened[each.conn].segment or "only"](each.text)


async def play_live(name, lag_s_max):
    """Every event that a feed gives for the capture's subscriptions."""
    venue, events = Playback(name), []
    async with trio.open_nursery() as nursery:

        async def open_stream(host, port):
            ours, theirs = trio.testing.memory_stream_one_way_pair()
            back = trio.testing.MemoryReceiveStream()
            far = trio.StapledStream(back, theirs)
            nursery.start_soon(venue.serve, host, far)
            return trio.StapledStream(ours, back)

        network = Network(
            open_stream=open_stream, http=httpx.MockTransport(venue.answer), time_ns=venue.time_ns
        )
        wanted = venue.of(records.Subscribe)
        levels = max((each.depth or 0 for each in wanted if each.channel == "book"), default=0)
        options = {"venues": [venue.venue()], "lag_s_max": lag_s_max, "book_levels": levels or 10}
        channels = {each.channel for each in wanted}
        async with (
            open_feed_on(network, **options) as feed,
            feed.subscribe(*{x.market for x in wanted}, channels=channels, handler=events.append),
        ):
            await venue.play()
            await trio.sleep(0.01)
        nursery.cancel_scope.cancel()
    return events


def lagging(events):
    return [each for each in events if isinstance(each, Status) and each.reason == "lagging"]


def names():
    return sorted(path.name.removesuffix(".jsonl.gz") for path in CAPTURES.glob("*.jsonl.gz"))


def least_quiet_bound_s(name):
    """The least `lag_s_max`, in tenths of a second, at which the capture is never lagging."""
    low, high = 0, 128
    while high - low > 1:
        middle = (low + high) // 2
        clock = trio.testing.MockClock(autojump_threshold=0)
        if lagging(trio.run(play_live, name, middle / 10, clock=clock)):
            low = middle
        else:
            high = middle
    return high / 10


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in names():
        print(f"{name}: {least_quiet_bound_s(name):g} s", flush=True)
