"""One round on one stream: every client in a fresh process, all taking turns at the same messages.

The stream is played in stages. One client has a stage at a time, and the next begins once its
consumer has seen the last message:

1. `join`: the first message, which on Binance has to meet the REST snapshot.
2. `warm`: a burst that is not measured.
3. `latency`: 1,000 messages a second. Latency runs from just before the server's write to just
   after the consumer has read a book's best prices, on the monotonic clock that both share. It
   includes the kernel's loopback and wake-up, which is what the floor shows.
4. `burst`: all at once, on each of the client's connections.

The last two are cut into many short stages. A shared machine's speed can change twofold from one
second to the next, and clients that take turns several times a second all meet the same mix.

CPU is the client process's, user and system, over all its threads, divided by the messages sent.
What it spends while others have their turn is left out on Linux, except for a client that records.
That one is also charged for closing its feed, so work that it put off still counts. Peak memory is
that of the whole process, imports and instrument lists included. `script.py` has the checks that a
client must pass.
"""

import collections
import contextlib
import gc
import itertools
import json
import os
import ssl
import statistics
import subprocess
import sys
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
STAGE_MESSAGES = {"latency": 200, "burst": 5_000}
SUBSCRIBE_S_MAX = 60
# A client that loses the end of a stage waits for ever, so a stage has a deadline.
STAGE_S_MAX = 60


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
    # One that spins would slow the others even out of its turn, so it has a round to itself.
    spins: bool = False


def cpu_ns_of(process):
    """The CPU time of another process, or None where it cannot be read exactly."""
    # This is the clock that `clock_getcpuclockid` gives, which Python does not offer.
    return time.clock_gettime_ns(~process.pid << 3 | 2) if sys.platform == "linux" else None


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


def split_stages(measured):
    """The name and message count of each stage. A name begins with the stage's measure."""
    stages = [("join", 1), ("warm", WARM_MESSAGES)]
    for measure, count in measured.items():
        most = STAGE_MESSAGES[measure]
        stages += [(f"{measure} {at}", min(most, count - at)) for at in range(0, count, most)]
    return tuple(stages)


class Trial:
    """One client's part in a round: its process, its own server, and its reports."""

    def __init__(self, client, stream, script, stack):
        self.client, self._stream, self._script, self._stack = client, stream, script, stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._log = self._folder / "log"
        self._recording = self._folder / "recording.jsonl.gz" if client.records else None
        self._reports, self._sent_ns, self._sampled_ns = {}, [], []

    def start(self, python):
        client, stream, stack = self.client, self._stream, self._stack
        authority, trusted = trustme.CA(), self._folder / "authority.pem"
        authority.cert_pem.write_to_path(trusted)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(context)
        self._server = stack.enter_context(Server(stream, context))
        job = {
            "stream": stream.source,
            "symbols": stream.symbols,
            "channels": stream.channels,
            "depth": stream.depth,
            "host": f"127.0.0.1:{self._server.port}",
            "epoch_ms": EPOCH_MS,
            "stages": self._script.ends,
            "dashboard_port": free_port() if client.has_page else None,
            "record": self._recording and str(self._recording),
        }
        # Nothing that could send a client elsewhere, or hand it keys, is passed on.
        variables = {k: v for k, v in os.environ.items() if k in ("PATH", "SYSTEMROOT")}
        variables |= client.variables | {"SSL_CERT_FILE": str(trusted), "HOME": str(self._folder)}
        command = [python, Path(__file__).with_name("clients") / client.script, json.dumps(job)]
        errors = stack.enter_context(self._log.open("w"))
        self._process = stack.enter_context(
            subprocess.Popen(
                command, cwd=self._folder, env=variables, stdout=subprocess.PIPE, stderr=errors
            )
        )
        stack.callback(self._process.kill)
        if client.has_page:
            self._sampled_ns = stack.enter_context(open_page(job["dashboard_port"]))

    def wait_ready(self):
        wait_subscribed(self._server, self._process)
        time.sleep(self._stream.settle_s)
        self._routes = self._server.routes.copy()
        self._frames = self._script.frames(self._routes)

    def play(self, stage):
        span = self._script.spans[stage]
        frames = list(itertools.islice(self._frames, span.stop - span.start))
        with contextlib.ExitStack() as stack:
            for wire in {link.wire for link, _ in frames}:
                stack.enter_context(wire.lock)
            records = [(link.wire, link.wire.seal(frame)) for link, frame in frames]
            bursts, senders = join_by_wire(records), stack.enter_context(ThreadPoolExecutor())
            # A collection in this process would otherwise hold up the steady messages.
            gc.disable()
            stack.callback(gc.enable)
            stack.enter_context(self._deadline())
            began_ns, began_cpu_ns = time.monotonic_ns(), cpu_ns_of(self._process)
            if stage.startswith("latency"):
                self._sent_ns += send_steadily(records)
            else:
                list(senders.map(lambda to: to[0].socket.sendall(to[1]), bursts.items()))
            report = self._next_report()
        if self._reports and (began_cpu_ns is None or self.client.records):
            began_cpu_ns = next(reversed(self._reports.values()))["cpu_ns"]
        report |= {"began_ns": began_ns, "began_cpu_ns": began_cpu_ns}
        self._reports[stage] = report

    def finish(self):
        """Check what the client has read, and return its figures."""
        client, script = self.client, self._script
        with self._deadline():
            final = self._next_report()
        steady, bursts = self._stages("latency"), self._stages("burst")
        for stage in (*steady, *bursts):
            script.check_stage(stage, self._reports[stage], exact=client.exact)
        if client.keeps_books:
            script.check_books(final)
        last = self._reports[[*steady, *bursts][-1]]
        if client.records:
            script.check_recording(self._recording)
            last["cpu_ns"] = final["cpu_ns"]
        first = script.spans["warm"].stop
        figures = {
            "versions": final["versions"],
            "tls": all(link.wire.tls for link, _ in self._routes.values()),
            "peak_mb": last["peak_bytes"] / 1e6,
            "message_bytes": statistics.fmean(map(len, script.texts[first:])),
        }
        if bursts:
            figures |= self._burst_figures(bursts)
        if steady:
            delays_us = [(ns - self._sent_ns[at - first]) / 1e3 for at, ns in final["arrivals"]]
            figures["median_us"] = statistics.median(delays_us)
            figures["p99_us"] = statistics.quantiles(delays_us, n=100, method="inclusive")[98]
            figures["steady_cpu_us"] = self._cpu_ns(steady) / 1e3 / self._messages(steady)
        return figures

    def explain(self, error):
        log = self._log.read_text()[-3000:] if self._log.exists() else ""
        return TrialError(f"{error}\n{log}".strip())

    def _burst_figures(self, stages):
        reports = [self._reports[stage] for stage in stages]
        spans = [range(report["began_ns"], report["ended_ns"]) for report in reports]
        return {
            "cpu_us": self._cpu_ns(stages) / 1e3 / self._messages(stages),
            "busy_percent": 100 * self._cpu_ns(stages) / sum(map(len, spans)),
            "seen": sum((collections.Counter(r["seen"]) for r in reports), collections.Counter()),
            "samples": sum(ns in span for ns in self._sampled_ns for span in spans),
        }

    def _stages(self, measure):
        return [stage for stage in self._reports if stage.startswith(measure)]

    def _cpu_ns(self, stages):
        return sum(self._reports[s]["cpu_ns"] - self._reports[s]["began_cpu_ns"] for s in stages)

    def _messages(self, stages):
        return self._script.spans[stages[-1]].stop - self._script.spans[stages[0]].start

    def _next_report(self):
        if not (line := self._process.stdout.readline()):
            raise TrialError(f"it failed, or was stopped after {STAGE_S_MAX} s")
        return json.loads(line)

    @contextlib.contextmanager
    def _deadline(self):
        timer = threading.Timer(STAGE_S_MAX, self._process.kill)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def run_round(pythons, stream, measured):
    """Each client's figures, or its TrialError. `pythons` has the interpreter of each client.

    `measured` gives the message count of `latency` and `burst`.
    """
    script, outcomes = script_of(stream, split_stages(measured)), {}
    with contextlib.ExitStack() as stack:
        trials = [Trial(client, stream, script, stack) for client in pythons]

        def take_turns(step, *arguments):
            for trial in trials.copy():
                try:
                    outcomes[trial.client] = step(trial, *arguments)
                except (TrialError, OSError) as error:
                    outcomes[trial.client] = trial.explain(error)
                    trials.remove(trial)
            trials[:] = trials[1:] + trials[:1]  # So that none always goes first.

        take_turns(lambda trial: trial.start(pythons[trial.client]))
        take_turns(Trial.wait_ready)
        for stage in script.spans:
            take_turns(Trial.play, stage)
        take_turns(Trial.finish)
    return outcomes
