"""One client, in a fresh process, against one stream.

The stream is played in stages, and each begins once the client's consumer has seen the last
message of the one before, so that no work leaks from one into the next:

1. `join`: the first message, which on Binance has to meet the REST snapshot.
2. `warm`: a burst that is not measured.
3. `latency`: 5,000 messages a second. Latency runs from just before the server's write to just
   after the consumer has read the best prices, on the monotonic clock that both share. It
   includes the kernel's loopback and wake-up, which is what the floor shows.
4. `burst`: all at once. CPU is the client process's, user and system, over all its threads,
   divided by the messages sent.

Peak memory is that of the whole process, imports and instrument lists included. At the end the
client's books, and the last prices that its consumer read, must equal a naive replay's.
"""

import contextlib
import functools
import itertools
import json
import os
import ssl
import statistics
import subprocess
import tempfile
import threading
import time
from decimal import Decimal
from pathlib import Path

import attrs
import trustme
from wsproto.frame_protocol import FrameProtocol

from tests.benchmarks.page import free_port, open_page
from tests.benchmarks.server import Server
from tests.benchmarks.streams import EPOCH_MS

STEADY_RATE_HZ = 5_000
WARM_MESSAGES = 3_000
COMPARED_LEVELS = 200
SUBSCRIBE_S_MAX = 60
TRIAL_S_MAX = 300


class TrialError(Exception):
    pass


@attrs.frozen
class Client:
    name: str
    library: str
    script: str
    terms: str
    variables: dict = attrs.field(factory=dict, hash=False)
    keeps_books: bool = True
    skips_updates: bool = False
    has_page: bool = False


@functools.lru_cache(maxsize=4)
def frames(stream, count, path, topics):
    framer = FrameProtocol(client=False, extensions=[])
    return [bytes(framer.send_data(text)) for text in stream.texts(count, path, topics)]


@functools.cache
def expected_end(stream, count):
    """The best levels of every book after `count` messages, and the symbol of the last one."""
    steps = list(stream.replay(count))
    books = {symbol: book.best(COMPARED_LEVELS) for symbol, book in dict(steps).items()}
    return books, steps[-1][0]


def check_books(stream, count, report):
    books, last_symbol = expected_end(stream, count)
    for symbol, sides in books.items():
        for name, side, held in zip(("bids", "asks"), sides, report["books"][symbol], strict=True):
            levels = [(Decimal(price), Decimal(size)) for price, size in held[:COMPARED_LEVELS]]
            for rank, (want, got) in enumerate(itertools.zip_longest(side, levels), 1):
                if got != want:
                    raise TrialError(f"level {rank} of the {symbol} {name} is {got}, not {want}")
    best = [side[0][0] for side in books[last_symbol]]
    if list(map(Decimal, report["last_read"])) != best:
        raise TrialError(f"the consumer last read {report['last_read']}, not {best}")


@contextlib.contextmanager
def open_client(client, python, job, authority):
    """Start the client. Yields its process, and a function that waits for its next report."""
    with tempfile.TemporaryDirectory() as folder:
        trusted, log = Path(folder, "authority.pem"), Path(folder, "log")
        authority.cert_pem.write_to_path(trusted)
        # Nothing that could send a client elsewhere, or hand it keys, is passed on.
        variables = {k: v for k, v in os.environ.items() if k in ("PATH", "SYSTEMROOT")}
        variables |= client.variables | {"SSL_CERT_FILE": str(trusted), "HOME": folder}
        command = [python, Path(__file__).with_name("clients") / client.script, json.dumps(job)]
        with (
            log.open("w") as errors,
            subprocess.Popen(
                command, cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=errors
            ) as process,
        ):

            def next_report():
                if not (line := process.stdout.readline()):
                    raise TrialError(f"it failed, or was stopped after {TRIAL_S_MAX} s")
                return json.loads(line)

            deadline = threading.Timer(TRIAL_S_MAX, process.kill)
            deadline.start()
            try:
                yield process, next_report
            except (TrialError, OSError) as error:
                raise TrialError(f"{error}\n{log.read_text()[-3000:]}".strip()) from error
            finally:
                deadline.cancel()
                process.kill()


def wait_subscribed(server, process):
    deadline_s = time.monotonic() + SUBSCRIBE_S_MAX
    while not server.subscribed.wait(0.05):
        if process.poll() is not None or time.monotonic() > deadline_s:
            raise TrialError(f"it never subscribed, having asked for {server.requests}")
    # No venue sends in the instant of the handshake, and not every client is ready by then.
    time.sleep(0.1)


def play(wire, messages, stages, next_report):
    """Send each stage. Returns the client's report on each, and when steady messages left."""
    wire.send(messages[0])
    reports, sent_ns = {"join": next_report()}, []
    with wire.lock:
        sealed = map(wire.seal, messages[1:])
        records = {name: list(itertools.islice(sealed, stages[name])) for name in list(stages)[1:]}
        bursts = {name: b"".join(part) for name, part in records.items() if name != "latency"}
        for name in records:
            if name in bursts:
                wire.socket.sendall(bursts[name])
            else:
                sent_ns = wire.send_steadily(records[name], STEADY_RATE_HZ)
            reports[name] = next_report() | {"ended_ns": time.monotonic_ns()}
    return reports, sent_ns


def run_trial(client, python, stream, measured):
    """The figures of one run. `measured` gives the message count of `latency` and `burst`."""
    stages = {"join": 1, "warm": WARM_MESSAGES} | measured
    ends = dict(zip(stages, itertools.accumulate(stages.values()), strict=True))
    count = sum(stages.values())

    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with Server(stream, context) as server:
        job = {
            "stream": stream.name,
            "symbols": stream.symbols,
            "host": f"127.0.0.1:{server.port}",
            "epoch_ms": EPOCH_MS,
            "stage_ends": ends,
            "dashboard_port": free_port() if client.has_page else None,
        }
        page = open_page(job["dashboard_port"]) if client.has_page else contextlib.nullcontext([])
        with (
            open_client(client, python, job, authority) as (process, next_report),
            page as sampled_ns,
        ):
            wait_subscribed(server, process)
            messages = frames(stream, count, server.path, server.topics)
            reports, sent_ns = play(server.wire, messages, stages, next_report)
            final = next_report()
            if client.keeps_books:
                check_books(stream, count, final)

    figures = {
        "versions": final["versions"],
        "tls": server.wire.tls is not None,
        "peak_mb": list(reports.values())[-1]["peak_bytes"] / 1e6,
        "message_bytes": sum(map(len, messages)) / count,
    }
    for name, sent in measured.items():
        seen = figures[f"{name}_seen"] = reports[name]["seen"]
        if seen != sent and not client.skips_updates:
            raise TrialError(f"its consumer saw {seen} updates for {sent} messages")
    if "burst" in measured:
        burst = reports["burst"]
        figures["cpu_us"] = burst["cpu_ns"] / 1e3 / measured["burst"]
        figures["busy_percent"] = 100 * burst["cpu_ns"] / burst["wall_ns"]
        figures["samples"] = sum(0 < burst["ended_ns"] - ns < burst["wall_ns"] for ns in sampled_ns)
    if "latency" in measured:
        delays_us = [(ns - sent_ns[index - ends["warm"]]) / 1e3 for index, ns in final["arrivals"]]
        figures["median_us"] = statistics.median(delays_us)
        figures["p99_us"] = statistics.quantiles(delays_us, n=100, method="inclusive")[98]
    return figures
