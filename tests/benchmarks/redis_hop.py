"""What a message costs in the publisher, in Redis and in a gateway. Linux only.

Run `python -m tests.benchmarks.redis_hop`. The four Bybit books of the main benchmark come over
loopback TLS, first at a steady rate and then in one burst. `venuekit publish`, `redis-server` and
`venuekit gateway --redis` each run as a process, and one client follows every book, 100 deep. In
the same round the same traffic goes to an embedded gateway, which is the unit of the ratios. A
trial counts only if the client's books end equal to a naive replay's, with no resync on the way.
"""

import argparse
import json
import os
import socket
import ssl
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal

import trio
import trustme

from tests.benchmarks.report import processor, table
from tests.benchmarks.sharding import WARM_MESSAGES, Switchboard, Traffic, cpu_s
from tests.redis.support import Redis
from venuekit.book.ladder import IMPLEMENTATION

DEPTH = 100
TRIAL_S_MAX = 120
EXTRA_LISTENERS = 8


@contextmanager
def command(*arguments, **options):
    with subprocess.Popen([sys.executable, "-m", "venuekit", *arguments], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_until(condition, what):
    deadline_s = time.monotonic() + TRIAL_S_MAX
    while not condition():
        if time.monotonic() > deadline_s:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.01)


class Drain:
    """Only gathers bytes, so as to take little from the processes that are measured."""

    def __init__(self, port, greeting):
        self.socket, self.parts = socket.create_connection(("127.0.0.1", port)), []
        self.socket.sendall(greeting)
        threading.Thread(target=self._gather, daemon=True).start()

    def _gather(self):
        with suppress(OSError):
            while part := self.socket.recv(2**20):
                self.parts.append(part)

    def close(self):
        self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()


def follow(address, markets):
    wanted = [{"channel": "orderbook", "symbol": market, "depth": DEPTH} for market in markets]
    request = {"type": "subscribe_batch", "data": {"subscriptions": wanted}}
    return Drain(int(address.rpartition(":")[2]), json.dumps(request).encode() + b"\n")


def check(client, traffic):
    books = {}
    for message in map(json.loads, b"".join(client.parts).splitlines()):
        kind, data = message["type"], message["data"]
        if kind == "orderbook_status" and data["symbol"] in books:
            raise SystemExit(f"a book was lost: {data}")
        if kind == "orderbook_snapshot":  # The venue sends one on each lap of the capture.
            books[data["symbol"]] = {}, {}
        if kind in ("orderbook_snapshot", "orderbook_update"):
            for side, name in zip(books[data["symbol"]], ("bids", "asks"), strict=True):
                side.update((Decimal(price), Decimal(size)) for price, size in data[name])
    for market, sides in traffic.books.items():
        ours = [{price: size for price, size in side.items() if size} for side in books[market]]
        if ours != [dict(side) for side in sides]:
            raise SystemExit(f"{market} differs from the naive book")


def play(server, client, messages, rate_hz):
    """Returns once the client has heard nothing for a while."""
    (wire,) = set(server.wires.values())
    with wire.lock:
        records = [wire.seal(frame) for _, _, frame in messages]
        if rate_hz:
            wire.send_steadily(records, rate_hz)
        else:
            wire.socket.sendall(b"".join(records))
    heard = None
    while heard != len(client.parts):
        heard = len(client.parts)
        time.sleep(0.4)


def listen(redis, markets):
    """Stands for one more gateway, as Redis sees it."""
    channels = " ".join(f"venuekit:0:book:{market}" for market in markets)
    return Drain(redis.port, f"SUBSCRIBE {channels}\r\n".encode())


def trial(traffic, context, steady, rate_hz, *, through_redis):
    """Microseconds, or bytes, a message."""
    with ExitStack() as stack:
        server = stack.enter_context(Switchboard(traffic.stream, context))
        venue = (*traffic.markets, f"--endpoint=bybit=https://127.0.0.1:{server.port}", "--proxy=")
        folder, pids, source = stack.enter_context(tempfile.TemporaryDirectory()), {}, venue
        if through_redis:
            (redis := Redis(folder)).start()
            stack.callback(redis.kill)
            source = (*traffic.markets, "--redis", redis.url)
            publish = ("publish", *venue, "--redis", redis.url, "--channels=book")
            publisher = stack.enter_context(command(*publish, stdout=subprocess.DEVNULL))
            pids = {"publisher": publisher.pid, "Redis": redis.process.pid}
            wait_until(lambda: len(server.wires) == len(traffic.markets), "the publisher")
            time.sleep(0.5)
        # So that the client is never sent a snapshot in place of a burst.
        with open(settings := f"{folder}/gateway.toml", "w") as file:
            file.write('[gateway]\nqueue_bytes_max = "1GB"')
        serve = ("gateway", *source, "--listen=tcp://127.0.0.1:0", "--json", "--config", settings)
        gateway = stack.enter_context(command(*serve, stdout=subprocess.PIPE))
        pids["gateway on Redis" if through_redis else "embedded gateway"] = gateway.pid
        (address,) = json.loads(gateway.stdout.readline())["addresses"]
        stack.callback((client := follow(address, traffic.markets)).close)
        wait_until(lambda: client.parts and len(server.wires) == len(traffic.markets), "the feed")
        time.sleep(0.5)
        rest, figures = traffic.messages[WARM_MESSAGES:], {}
        play(server, client, traffic.messages[:WARM_MESSAGES], 0)

        def measure(pace, messages, rate_hz):
            before_s = {name: cpu_s(pid) for name, pid in pids.items()}
            play(server, client, messages, rate_hz)
            for name, pid in pids.items():
                figures[name, pace] = (cpu_s(pid) - before_s[name]) / len(messages) * 1e6

        def sent_bytes():
            info = trio.run(redis.call, "INFO", "stats").decode()
            return int(info.partition("total_net_output_bytes:")[2].split()[0])

        half = steady + (len(rest) - steady) // 2
        for pace, messages, hz in (
            ("steady", rest[:steady], rate_hz),
            ("burst", rest[steady:half], 0),
        ):
            before = sent_bytes() if through_redis else 0
            measure(pace, messages, hz)
            figures["bytes from the venue", pace] = statistics.mean(len(m[2]) for m in messages)
            if through_redis:
                figures["bytes out of Redis", pace] = (sent_bytes() - before) / len(messages)
        rest = rest[half:]
        if through_redis:
            for _ in range(EXTRA_LISTENERS):
                stack.callback(listen(redis, traffic.markets).close)
            pids = {"crowded": redis.process.pid}
            for pace, messages, hz in (
                ("steady", rest[:steady], rate_hz),
                ("burst", rest[steady:], 0),
            ):
                measure(pace, messages, hz)
                more = figures.pop(("crowded", pace)) - figures["Redis", pace]
                figures["Redis, for each further gateway", pace] = more / EXTRA_LISTENERS
        else:
            play(server, client, rest, 0)
        check(client, traffic)
        return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--burst", type=int, default=4_000)
    parser.add_argument("--steady", type=int, default=2_000)
    parser.add_argument("--rate", type=int, default=1_000)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    traffic = Traffic(2 * given.burst + 2 * given.steady, DEPTH)
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with tempfile.NamedTemporaryFile() as trusted:
        authority.cert_pem.write_to_path(trusted.name)
        os.environ["SSL_CERT_FILE"] = trusted.name
        rounds = [
            trial(traffic, context, given.steady, given.rate, through_redis=False)
            | trial(traffic, context, given.steady, given.rate, through_redis=True)
            for _ in range(given.rounds)
        ]
    rows = []
    for name in sorted({name: None for name, _ in rounds[0]}, key=lambda name: "bytes" in name):
        unit = "bytes from the venue" if "bytes" in name else "embedded gateway"
        rows.append({"A message (CPU µs, or bytes)": name})
        for pace in ("steady", "burst"):
            ratio = statistics.median(each[name, pace] / each[unit, pace] for each in rounds)
            rows[-1][pace] = f"{statistics.median(each[name, pace] for each in rounds):.1f}"
            rows[-1][f"{pace}, ratio"] = f"{ratio:.3f}"
    print(f"{processor()}, {IMPLEMENTATION}, medians of {given.rounds} rounds")
    print(f"steady is {given.rate:,} messages a second\n\n{table(rows)}")


if __name__ == "__main__":
    main()
