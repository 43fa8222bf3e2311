"""Throughput with one worker and with two, and the cost of a read. Linux only.

Run `python -m tests.benchmarks.sharding`. The four Bybit books of the main benchmark come in one
burst over loopback TLS, encrypted beforehand, and the clock stops when a reader has seen the last
message of each in shared memory. The books must then equal a naive replay's.

The server and the reader run in this process, and take their share of the cores. So beside the
wall clock there is the CPU time of the busiest worker, which is what would bound the throughput
if each had a core to itself. That is an estimate; the wall clock is the measurement.
"""

import argparse
import collections
import itertools
import json
import os
import ssl
import statistics
import tempfile
import threading
import time
from pathlib import Path

import trio
import trustme
from wsproto.frame_protocol import FrameProtocol

import venuekit
from tests.benchmarks.server import Server
from tests.benchmarks.streams import Bybit, compact
from venuekit.book.ladder import IMPLEMENTATION

WARM_MESSAGES = 3_000
SINGLE_MESSAGES = 300
TRIAL_S_MAX = 120


def market_of(symbol):
    return f"bybit:{symbol.removesuffix('USDT')}-USDT-PERP"


class Traffic:
    """Messages as `(market, id, frame)`, and the books after the last of them."""

    def __init__(self, burst, depth):
        self.stream, framer = Bybit(), FrameProtocol(client=False, extensions=[])
        count = WARM_MESSAGES + burst + SINGLE_MESSAGES
        self.messages = [
            (
                market_of(each["data"]["s"]),
                each["data"]["u"],
                bytes(framer.send_data(compact(each))),
            )
            for each in itertools.islice(self.stream.messages(), count)
        ]
        ends = dict(self.stream.replay(count))
        self.books = {market_of(symbol): book.best(depth) for symbol, book in ends.items()}
        sizes = collections.Counter()
        for market, _, frame in self.messages:
            sizes[market] += len(frame)
        # Dealt out in turn, this puts the busiest with the quietest.
        first, second, third, fourth = (market for market, _ in sizes.most_common())
        self.markets = [first, second, fourth, third]


class Switchboard(Server):
    """Serves several clients, and knows on which wire each market was asked for."""

    @property
    def wires(self):
        routes = self.routes.copy().items()
        return {market_of(symbol): link.wire for (channel, symbol), (link, _) in routes if channel}

    def play(self, messages, feed):
        """Seconds from the first write until the feed shows the last message of each market."""
        by_market = self.wires
        sealed = threading.Barrier(len(wires := set(by_market.values())) + 1)

        def send(wire):
            with wire.lock:
                data = b"".join(wire.seal(f) for m, _, f in messages if by_market[m] is wire)
                sealed.wait()
                wire.socket.sendall(data)

        last_ids = {market: last_id for market, last_id, _ in messages}
        for wire in wires:
            threading.Thread(target=send, args=(wire,), daemon=True).start()
        sealed.wait()
        began_s = time.perf_counter()
        for market, last_id in last_ids.items():
            feed.wait_synchronized(market, timeout_s=TRIAL_S_MAX)
            while feed.book(market).sequence != last_id:
                if time.perf_counter() - began_s > TRIAL_S_MAX:
                    raise SystemExit(f"{market} never reached id {last_id}")
                time.sleep(0.002)
        return time.perf_counter() - began_s


def cpu_s(pid):
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def time_us(call, repeats):
    began_ns = time.perf_counter_ns()
    for _ in range(repeats):
        call()
    return (time.perf_counter_ns() - began_ns) / repeats / 1000


def time_reads(server, feed, messages):
    """A changed book is read once, straight after a sleep, and so with cold caches."""
    changed, levels, loads = [], [], []
    for market, _, frame in messages:
        feed.wait_changed(timeout_s=0)
        server.wires[market].send(frame)
        if market not in feed.wait_changed(timeout_s=TRIAL_S_MAX):
            raise SystemExit(f"{market} did not change")
        # A reader of its own, since `wait_changed` has done a part of this one's work.
        with venuekit.attach_feed(feed.name) as fresh:
            changed.append(time_us(lambda: fresh.book(market).bid, 1))  # noqa: B023
            book = fresh.book(market)
        levels.append(time_us(lambda: (book.bids, book.asks), 1))  # noqa: B023
        text = frame[frame.index(b'{"topic') :]
        loads.append(time_us(lambda: json.loads(text), 1))  # noqa: B023
    return {
        "read an unchanged book, µs": time_us(lambda: feed.book(market), 20_000),
        "find that nothing changed, µs": time_us(lambda: feed.wait_changed(timeout_s=0), 20_000),
        "read a changed book, cold, µs": statistics.median(changed),
        "  then all of its levels, µs": statistics.median(levels),
        "  json.loads of one message, cold, µs": statistics.median(loads),
    }


def measure(server, name, traffic):
    while len(server.wires) < len(traffic.markets):
        time.sleep(0.01)
    time.sleep(0.2)  # For the acknowledgements to go first.
    burst = traffic.messages[WARM_MESSAGES:-SINGLE_MESSAGES]
    with venuekit.attach_feed(name) as feed:
        server.play(traffic.messages[:WARM_MESSAGES], feed)
        before_s = {worker.pid: cpu_s(worker.pid) for worker in feed.health().workers}
        wall_s = server.play(burst, feed)
        used_s = [cpu_s(pid) - then_s for pid, then_s in before_s.items()]
        reads = time_reads(server, feed, traffic.messages[-SINGLE_MESSAGES:])
        for market, sides in traffic.books.items():
            if [[*feed.book(market).bids], [*feed.book(market).asks]] != sides:
                raise SystemExit(f"{market} differs from the naive book")
    return {
        "thousand messages a second, wall clock": len(burst) / wall_s / 1000,
        "  by the busiest worker's CPU time": len(burst) / max(used_s) / 1000,
        "CPU a message, all workers, µs": sum(used_s) / len(burst) * 1e6,
    } | reads


async def trial(traffic, workers, depth, context):
    with Switchboard(traffic.stream, context) as server, trio.fail_after(TRIAL_S_MAX):
        async with venuekit.open_sharded_feed(
            *traffic.markets,
            workers=workers,
            depth=depth,
            book_levels=200,
            endpoints={"bybit": f"https://127.0.0.1:{server.port}"},
            proxy="",
        ) as feed:
            return await trio.to_thread.run_sync(
                measure, server, feed.name, traffic, abandon_on_cancel=True
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--messages", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--depth", type=int, default=10)
    arguments = parser.parse_args()
    traffic, results = Traffic(arguments.messages, arguments.depth), {1: [], 2: []}
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with tempfile.NamedTemporaryFile() as trusted:
        authority.cert_pem.write_to_path(trusted.name)
        os.environ["SSL_CERT_FILE"] = trusted.name
        for _, workers in itertools.product(range(arguments.rounds), results):
            results[workers].append(trio.run(trial, traffic, workers, arguments.depth, context))
    print(
        f"{IMPLEMENTATION}, {len(os.sched_getaffinity(0))} cores, depth {arguments.depth}, "
        f"medians of {arguments.rounds} rounds of {arguments.messages:,} messages"
    )
    print(f"{'':40}{'1 worker':>10}{'2 workers':>11}{'ratio':>7}")
    for label in results[1][0]:
        one, two = (statistics.median(each[label] for each in runs) for runs in results.values())
        print(f"{label:40}{one:10.2f}{two:11.2f}{two / one:7.2f}")


if __name__ == "__main__":
    main()
