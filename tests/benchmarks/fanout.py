"""What the gateway costs for each delivery and each idle client, and whom a stalled one harms.

Run `python -m tests.benchmarks.fanout`. Linux only. Each server is a process of its own, and its
CPU time includes the kernel's. The clients are plain sockets in this process, over loopback with
no TLS. A trial fails unless every client gets every update.
"""

import argparse
import json
import re
import resource
import select
import socket
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from wsproto.frame_protocol import FrameProtocol

from tests.benchmarks.fanout_servers import DEPTH, MARKET
from tests.benchmarks.report import processor, table
from tests.support import ROOT

SERVERS = ["gateway", "websockets.broadcast", "trio-websocket loop"]
# The others fall ever further behind a busy book. Their cost a delivery does not depend on it.
PEER_UPDATES_MAX = {"websockets.broadcast": 200, "trio-websocket loop": 50}
TRIAL_S_MAX = 120
SAMPLE_EVERY = 20

HANDSHAKE = (
    b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)
REQUEST = {"type": "subscribe", "channel": "orderbook", "data": {"symbol": MARKET, "depth": DEPTH}}
SUBSCRIBE = bytes(FrameProtocol(client=True, extensions=[]).send_data(json.dumps(REQUEST)))
UPDATE = b"orderbook_update"
STAMP = re.compile(rb'"prev_sequence":(\d+),.*?"venue_sequence":(\d+),', re.S)


class Server:
    def __init__(self, process, stack):
        self._process, self._stack = process, stack
        self._port = int(process.stdout.readline())

    def ask(self, line=""):
        """Its CPU seconds, its resident bytes and its conflations."""
        print(line, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def connect(self, count, receive_bytes=None):
        clients = []
        while len(clients) < count:
            some = [socket.socket() for _ in range(min(50, count - len(clients)))]
            for client in some:
                self._stack.enter_context(client).settimeout(TRIAL_S_MAX)
                if receive_bytes:
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
                client.connect(("127.0.0.1", self._port))
                client.sendall(HANDSHAKE)
            for client in some:
                read_until(client, b"\r\n\r\n")
                client.sendall(SUBSCRIBE)
            for client in some:
                read_until(client, b"orderbook_snapshot")
                client.setblocking(False)
            clients += some
        return clients


def read_until(client, marker):
    data = b""
    while marker not in data:
        more = client.recv(65_536)
        assert more, f"the server hung up after {data[-200:]}"
        data += more


@contextmanager
def started(name):
    command = [sys.executable, "-m", "tests.benchmarks.fanout_servers", name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack, subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        try:
            yield Server(process, stack)
        finally:
            process.kill()


def trial(server, clients, rate, updates):
    """Deliveries a CPU second, and the sampled clients' latencies in ms."""
    by_number = {client.fileno(): client for client in clients}
    counts, tails = dict.fromkeys(by_number, 0), dict.fromkeys(by_number, b"")
    sampled = {number: [] for number in list(by_number)[::SAMPLE_EVERY]}
    left, deadline_s = updates * len(clients), time.monotonic() + TRIAL_S_MAX
    with select.epoll() as poll:
        for number in by_number:
            poll.register(number, select.EPOLLIN)
        began_s = server.ask(f"{rate} {updates}")[0]
        while left:
            assert time.monotonic() < deadline_s, f"{left} deliveries were lost"
            for number, _ in poll.poll(1):
                data = by_number[number].recv(65_536)
                assert data, "a client was closed"
                if number in sampled:
                    sampled[number].append((time.monotonic_ns(), data))
                data = tails[number] + data
                tails[number] = data[1 - len(UPDATE) :]
                found = data.count(UPDATE)
                counts[number] += found
                left -= found
    cpu_s = server.ask()[0] - began_s
    assert set(counts.values()) == {updates}
    latencies_ms = [each for reads in sampled.values() for each in latencies(reads)]
    return updates * len(clients) / cpu_s, latencies_ms


def latencies(reads):
    held, expected = b"", None
    for read_ns, data in reads:
        held, end = held + data, 0
        for match in STAMP.finditer(held):
            assert expected in (None, int(match[1])), "a gap"
            expected, end = int(match[1]) + 1, match.end()
            yield (read_ns - int(match[2])) / 1e6
        held = held[end:]


def headed(rows):
    return table([dict(zip(rows[0], row, strict=True)) for row in rows[1:]])


def p99(values):
    return statistics.quantiles(values, n=100)[98]


def compare(options):
    rows = [["Updates a second", "Server", "Deliveries a CPU second", "The gateway's, over that"]]
    for rate in options.rates:
        figures = {name: [] for name in SERVERS}
        with ExitStack() as stack:
            servers = {name: stack.enter_context(started(name)) for name in SERVERS}
            clients = {name: server.connect(options.clients) for name, server in servers.items()}
            for name in SERVERS * options.rounds:
                updates = min(int(rate * options.seconds), PEER_UPDATES_MAX.get(name, sys.maxsize))
                figures[name].append(trial(servers[name], clients[name], rate, updates)[0])
        medians = {name: statistics.median(each) for name, each in figures.items()}
        for name, median in medians.items():
            rows.append([f"{rate:g}", name, f"{median:,.0f}", f"{medians['gateway'] / median:.1f}"])
    return headed(rows)


def stall(options):
    """Turn and turn about, so that the spread of each row shows the noise."""
    rate, found = max(options.rates), {False: [], True: []}
    with started("gateway") as server:
        clients = server.connect(options.clients)
        for stalls in [False, True] * options.rounds:
            stalled = server.connect(int(stalls), receive_bytes=4096)
            found[stalls].append(p99(trial(server, clients, rate, int(rate * options.seconds))[1]))
            for client in stalled:
                client.close()
        conflations = server.ask()[2]
    rows = [[f"At {rate:g} updates a second", "The others' p99 in each round, ms", "Median"]]
    names = ["No stalled client", f"One stalled client ({conflations} conflations in all)"]
    for name, each in zip(names, found.values(), strict=True):
        rows.append([name, ", ".join(f"{ms:.0f}" for ms in each), f"{statistics.median(each):.0f}"])
    return headed(rows)


def idle(options):
    with started("gateway") as server:
        server.connect(1)
        before = server.ask()[1]
        server.connect(options.idle_clients)
        each_kb = (server.ask()[1] - before) / options.idle_clients / 1000
    return f"Each of {options.idle_clients:,} idle subscribers adds {each_kb:.1f} kB, resident."


def main(arguments=None):
    parts = {part.__name__: part for part in (compare, stall, idle)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--clients", type=int, default=1_000)
    parser.add_argument("--idle-clients", type=int, default=5_000)
    parser.add_argument("--rates", type=float, nargs="+", default=[20, 100, 500])
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args(arguments)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    print(f"{options.clients:,} clients on one book, {options.rounds} rounds, {processor()}")
    for name in options.only:
        print(f"\n{parts[name](options)}", flush=True)


if __name__ == "__main__":
    main()
