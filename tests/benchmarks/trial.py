"""One client, in a fresh process, against one stream.

The stream is played in stages, and each begins once the client's consumer has seen the last
message of the one before, so that no work leaks from one into the next:

1. `join`: the first message, which on Binance has to meet the REST snapshot.
2. `warm`: a burst that is not measured.
3. `latency`: 1,000 messages a second. Latency runs from just before the server's write to just
   after the consumer has read a book's best prices, on the monotonic clock that both share. It
   includes the kernel's loopback and wake-up, which is what the floor shows.
4. `burst`: all at once, on each of the client's connections.

CPU is the client process's, user and system, over all its threads, divided by the messages sent.
A client that records is also charged for closing its feed, so work that it put off still counts.
Peak memory is that of the whole process, imports and instrument lists included. `script.py` has
the checks that a client must pass.
"""

import collections
import contextlib
import gc
import json
import os
import ssl
import statistics
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import trustme

from tests.benchmarks.page import free_port, open_page
from tests.benchmarks.script import TrialError, script_of
from tests.benchmarks.server import Server
from tests.benchmarks.streams import EPOCH_MS

STEADY_RATE_HZ = 1_000
WARM_MESSAGES = 3_000
SUBSCRIBE_S_MAX = 60
# A client that loses the end of a stage waits for ever, so a trial has a deadline.
TRIAL_S_MIN, MESSAGE_S_MAX = 60, 0.002


@attrs.frozen
class Client:
    name: str
    library: str
    script: str
    terms: str
    variables: dict = attrs.field(factory=dict, hash=False)
    keeps_books: bool = True
    exact: bool = True
    records: bool = False
    has_page: bool = False


@contextlib.contextmanager
def open_client(client, python, job, authority, seconds_max):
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
                    raise TrialError(f"it failed, or was stopped after {seconds_max:.0f} s")
                return json.loads(line)

            deadline = threading.Timer(seconds_max, process.kill)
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


def send_steadily(records):
    """Send on a fixed schedule, and return the monotonic time just before each write."""
    sent_ns = []
    start_s = time.monotonic()
    for index, (wire, record) in enumerate(records):
        # Sleep, since spinning would take a core from a client with several threads.
        if (wait_s := start_s + index / STEADY_RATE_HZ - time.monotonic()) > 0:
            time.sleep(wait_s)
        sent_ns.append(time.monotonic_ns())
        wire.socket.sendall(record)
    return sent_ns


def join_by_wire(records):
    parts = collections.defaultdict(list)
    for wire, record in records:
        parts[wire].append(record)
    return {wire: b"".join(part) for wire, part in parts.items()}


def play(script, routes, next_report):
    """Send each stage. Returns the client's report on each, and when steady messages left."""
    frames = [(link.wire, frame) for link, frame in script.frames(routes)]
    wire, first = frames[0]
    wire.send(first)
    reports, sent_ns = {"join": next_report()}, []
    with contextlib.ExitStack() as stack:
        for wire in {wire for wire, _ in frames}:
            stack.enter_context(wire.lock)
        senders = stack.enter_context(ThreadPoolExecutor())
        stages = {
            name: [(wire, wire.seal(frame)) for wire, frame in frames[span]]
            for name, span in script.spans.items()
            if name != "join"
        }
        bursts = {name: join_by_wire(part) for name, part in stages.items() if name != "latency"}
        # A collection in this process would otherwise hold up the steady messages.
        gc.disable()
        stack.callback(gc.enable)
        for name, records in stages.items():
            if name in bursts:
                list(senders.map(lambda to: to[0].socket.sendall(to[1]), bursts[name].items()))
            else:
                sent_ns = send_steadily(records)
            reports[name] = next_report() | {"ended_ns": time.monotonic_ns()}
    return reports, sent_ns


def run_trial(client, python, stream, measured):
    """The figures of one run. `measured` gives the message count of `latency` and `burst`."""
    script = script_of(stream, (("join", 1), ("warm", WARM_MESSAGES), *measured.items()))
    seconds_max = TRIAL_S_MIN + MESSAGE_S_MAX * len(script.texts)

    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with Server(stream, context) as server, tempfile.TemporaryDirectory() as folder:
        job = {
            "stream": stream.source,
            "symbols": stream.symbols,
            "channels": stream.channels,
            "depth": stream.depth,
            "host": f"127.0.0.1:{server.port}",
            "epoch_ms": EPOCH_MS,
            "stages": script.ends,
            "dashboard_port": free_port() if client.has_page else None,
            "record": str(Path(folder, "recording.jsonl.gz")) if client.records else None,
        }
        page = open_page(job["dashboard_port"]) if client.has_page else contextlib.nullcontext([])
        with (
            open_client(client, python, job, authority, seconds_max) as (process, next_report),
            page as sampled_ns,
        ):
            wait_subscribed(server, process)
            time.sleep(stream.settle_s)
            routes = server.routes.copy()
            reports, sent_ns = play(script, routes, next_report)
            final = next_report()
            for name in measured:
                script.check_stage(name, reports[name], exact=client.exact)
            if client.keeps_books:
                script.check_books(final)
            if client.records:
                script.check_recording(job["record"])

    cpu_ns = {name: reports[name]["cpu_ns"] for name in measured}
    if client.records:
        cpu_ns[list(measured)[-1]] += final["closing_cpu_ns"]
    figures = {
        "versions": final["versions"],
        "tls": all(link.wire.tls for link, _ in routes.values()),
        "peak_mb": list(reports.values())[-1]["peak_bytes"] / 1e6,
        "message_bytes": statistics.fmean(map(len, script.texts[-sum(measured.values()) :])),
    }
    if "burst" in measured:
        burst = reports["burst"]
        figures["cpu_us"] = cpu_ns["burst"] / 1e3 / measured["burst"]
        figures["busy_percent"] = 100 * burst["cpu_ns"] / burst["wall_ns"]
        figures["seen"] = burst["seen"]
        figures["samples"] = sum(0 < burst["ended_ns"] - ns < burst["wall_ns"] for ns in sampled_ns)
    if "latency" in measured:
        first = script.spans["latency"].start
        delays_us = [(ns - sent_ns[index - first]) / 1e3 for index, ns in final["arrivals"]]
        figures["median_us"] = statistics.median(delays_us)
        figures["p99_us"] = statistics.quantiles(delays_us, n=100, method="inclusive")[98]
        figures["steady_cpu_us"] = cpu_ns["latency"] / 1e3 / measured["latency"]
    return figures
