"""Compare venuekit with its peers on real traffic, and print the results as Markdown.

Every client reads the same messages from a server on loopback, in a process and a Python 3.13
environment of its own. Its consumer reads the best bid and ask of every book update and quote,
and the price and size of every trade. The clients take short turns, so that a change in the
machine's load falls on all alike. The exit status is 1 if any client fails, loses an event or reads
a wrong number. A missed target is only reported.

By default it runs just what the rows of the summary need. `rows.py` lists those, `streams.py`
says what is sent, `server.py` how, and `trial.py` what is measured.
"""

import argparse
import collections
import os
import sys
import time

from tests.benchmarks.environments import PEERS, SetupError, prepare
from tests.benchmarks.report import render
from tests.benchmarks.rows import OPTIONAL_STREAMS, ROWS, STREAMS
from tests.benchmarks.script import TrialError
from tests.benchmarks.trial import STEADY_RATE_HZ, Client, run_round
from tests.support import CAPTURES

MEASURES = ("latency", "burst")
CLIENTS = {
    "venuekit": Client(
        "venuekit",
        "venuekit",
        "run_venuekit.py",
        '`async for` with `overflow="block"`. Decimals, and every check on, with `lag_s_max` '
        "raised so that a burst does not count as lag.",
    ),
    "handler": Client(
        "venuekit handler=",
        "venuekit",
        "run_venuekit.py",
        "the same, called inside the reader.",
        variables={"BENCH_HANDLER": "1"},
    ),
    "busy-poll": Client(
        "venuekit busy_poll=True",
        "venuekit",
        "run_venuekit.py",
        "`handler=`, with a reader that spins and so takes a whole core.",
        variables={"BENCH_HANDLER": "1", "BENCH_BUSY_POLL": "1"},
        spins=True,
    ),
    "plain": Client(
        "venuekit, plain",
        "venuekit",
        "run_venuekit.py",
        "`async for` without TLS, which is how nautilus_trader runs here.",
        variables={"BENCH_SCHEME": "http"},
    ),
    "plain-handler": Client(
        "venuekit handler=, plain",
        "venuekit",
        "run_venuekit.py",
        "`handler=` without TLS.",
        variables={"BENCH_SCHEME": "http", "BENCH_HANDLER": "1"},
    ),
    "recording": Client(
        "venuekit, recording",
        "venuekit",
        "run_venuekit.py",
        "`async for` with `record=` to a `.gz` file, which must hold every message. Its CPU "
        "includes closing the feed. The peers record nothing.",
        records=True,
    ),
    "aio": Client(
        "venuekit.aio",
        "venuekit",
        "run_venuekit.py",
        "`async for` on asyncio's own loop, with the feed on its thread. Both threads count.",
        variables={"BENCH_ASYNCIO": "1"},
    ),
    "dashboard": Client(
        "venuekit, dashboard open",
        "venuekit",
        "run_venuekit.py",
        "`async for`, while another process asks for the overview as an open page does.",
        has_page=True,
    ),
    "python": Client(
        "venuekit, Python version",
        "venuekit",
        "run_venuekit.py",
        "`async for`, without the compiled module.",
        variables={"VENUEKIT_PURE_PYTHON": "1"},
    ),
    "cryptofeed": Client(
        "cryptofeed",
        "cryptofeed",
        "run_cryptofeed.py",
        "Decimals, on uvloop. Checks no sequence on Bybit.",
    ),
    "ccxt": Client(
        "ccxt pro",
        "ccxt",
        "run_ccxt.py",
        "floats, on uvloop with orjson. The consumer is called for each update inside its reader, "
        "since `watch_*` skips those that arrive together. Checks no sequence on Bybit or "
        "Coinbase, and takes Binance's messages without their wrapper.",
        exact=False,
    ),
    "nautilus": Client(
        "nautilus_trader",
        "nautilus_trader",
        "run_nautilus.py",
        "its Rust node calling a Python actor. Decimals. No TLS, as it does not take our "
        "certificate. Carries on past a gap in the ids. Queues a burst in memory, so its peak "
        "grows with the burst.",
        # It spends less CPU with one worker thread than with its default of one a core.
        variables={"NAUTILUS_WORKER_THREADS": "1"},
    ),
    "floor": Client(
        "floor",
        "venuekit",
        "run_floor.py",
        "venuekit's TLS and framing and the benchmark's counting, with no decoding and no book.",
        keeps_books=False,
    ),
}


def at_least(least):
    def count(text):
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return count


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for flag, names, default in [
        ("--streams", STREAMS, f"all but {' and '.join(sorted(OPTIONAL_STREAMS))}"),
        ("--clients", CLIENTS, "those that the summary needs"),
        ("--measures", MEASURES, "those that the summary needs, or both with --clients"),
    ]:
        text = f"any of {', '.join(names)} (default: {default})"
        parser.add_argument(flag, nargs="+", choices=names, metavar="NAME", help=text)
    for flag, least, default, meaning in [
        ("--messages", 1_000, 100_000, "messages sent in bursts"),
        ("--steady-messages", 500, 2_000, "messages over which latency is measured"),
        ("--rounds", 1, 3, "runs of each client on each stream"),
    ]:
        text = f"{meaning} (default: {default})"
        parser.add_argument(flag, type=at_least(least), default=default, metavar="N", help=text)
    parser.add_argument(
        "--seconds",
        type=at_least(1),
        metavar="N",
        help="start no further round that would end after this long, not counting installation",
    )
    parser.add_argument(
        "--python",
        default=os.environ.get("BENCH_PYTHON"),
        help="Python 3.13, for new environments (default: $BENCH_PYTHON, PATH, pyenv, uv)",
    )
    return parser.parse_args()


def can_run(client, stream, measure):
    # Latency is that of book updates, and the floor cannot tell one kind of message from another.
    if not client.keeps_books:
        return stream.channels == ("book",)
    return measure == "burst" or "book" in stream.channels


def plan_trials(streams, clients, measures):
    """The measures to take, for each pair of a stream's name and a client."""
    peers = [name for name, client in CLIENTS.items() if client.library in PEERS]
    plan = collections.defaultdict(set)
    for name, stream in streams.items():
        if clients:
            wanted = [(client, measure) for client in clients for measure in MEASURES]
        else:
            rows = [row for row in ROWS if row.stream == name]
            wanted = [(client, row.measure) for row in rows for client in (row.client, *peers)]
        for client, measure in wanted:
            if measure in (measures or MEASURES) and can_run(CLIENTS[client], stream, measure):
                plan[name, CLIENTS[client]].add(measure)
    return dict(plan)


def group_trials(plan):
    """The clients that take turns with each other, by stream and measure."""
    groups = collections.defaultdict(list)
    for (name, client), measures in plan.items():
        for measure in sorted(measures):
            groups[name, measure, client if client.spins else None].append(client)
    return [(name, measure, clients) for (name, measure, _), clients in groups.items()]


def main():
    arguments = parse_arguments()
    if not CAPTURES.is_dir():
        sys.exit("The benchmark needs the real traffic in ../shared/captures.")
    names = arguments.streams or [name for name in STREAMS if name not in OPTIONAL_STREAMS]
    streams = {name: STREAMS[name]() for name in names}
    if not (plan := plan_trials(streams, arguments.clients, arguments.measures)):
        sys.exit("Those streams, clients and measures leave nothing to run. See --help.")
    try:
        libraries = dict.fromkeys(client.library for _, client in plan)
        pythons = {library: prepare(library, arguments.python) for library in libraries}
    except SetupError as error:
        sys.exit(str(error))
    counts = {"latency": arguments.steady_messages, "burst": arguments.messages}

    results, failures, began_s = {}, [], time.monotonic()
    for number in range(1, arguments.rounds + 1):
        round_began_s = time.monotonic()
        for name, measure, clients in group_trials(plan):
            elapsed_s = time.monotonic() - began_s
            print(f"{elapsed_s:4.0f} s, round {number}, {name}: {measure}", file=sys.stderr)
            chosen = {client: pythons[client.library] for client in clients}
            outcomes = run_round(chosen, streams[name], {measure: counts[measure]})
            for client, outcome in outcomes.items():
                if isinstance(outcome, TrialError):
                    failures.append(f"FAILED: {client.name} on {name}: {outcome}")
                    plan[name, client].clear()
                    results.get(name, {}).pop(client, None)
                else:
                    results.setdefault(name, {}).setdefault(client, []).append(outcome)
        next_ends_s = 2 * time.monotonic() - round_began_s
        if arguments.seconds and next_ends_s - began_s > arguments.seconds:
            break
    # Before the results, so that the summary is the last thing on the screen.
    for failure in failures:
        print(failure, end="\n\n", file=sys.stderr)
    if results := {name: rounds for name, rounds in results.items() if rounds}:
        rows = {row: CLIENTS[row.client] for row in ROWS}
        print(render(results, counts, number, STEADY_RATE_HZ, rows))
    if failures:
        sys.exit(f"{len(failures)} trial(s) failed, and are left out of the results. See above.")


if __name__ == "__main__":
    main()
