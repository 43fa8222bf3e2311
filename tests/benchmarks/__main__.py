"""Compare venuekit with its peers on real book traffic, and print the results as Markdown.

Every client reads the same messages from a server on loopback, in a process and a Python 3.13
environment of its own, and its consumer reads the best bid and ask after every update. Rounds are
interleaved, so that a change in the machine's load falls on all alike. The exit status is 1 if
any client fails, loses updates that it should deliver, or ends on a wrong book.

`streams.py` says what is sent, `server.py` how, and `trial.py` what is measured.
"""

import argparse
import os
import sys

from tests.benchmarks.environments import SetupError, prepare
from tests.benchmarks.report import render
from tests.benchmarks.streams import STREAMS
from tests.benchmarks.trial import STEADY_RATE_HZ, Client, TrialError, run_trial
from tests.support import CAPTURES

CLIENTS = {
    "venuekit": Client(
        "venuekit",
        "venuekit",
        "run_venuekit.py",
        '`async for` with `overflow="block"`. Decimals, and every check on.',
    ),
    "handler": Client(
        "venuekit handler=",
        "venuekit",
        "run_venuekit.py",
        "the same, called inside the reader.",
        variables={"BENCH_HANDLER": "1"},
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
        "floats, on uvloop with orjson. Applies every update, but its consumer skips those that "
        "arrive together, and these have no latency counted. Checks no sequence on Bybit, and "
        "takes Binance's messages without their wrapper.",
        skips_updates=True,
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
    lists = {"--streams": STREAMS, "--clients": CLIENTS, "--measures": ["burst", "latency"]}
    for flag, names in lists.items():
        parser.add_argument(
            flag,
            nargs="+",
            choices=names,
            default=list(names),
            metavar="NAME",
            help=f"any of {', '.join(names)} (default: all)",
        )
    for flag, least, default, meaning in [
        ("--messages", 1_000, 20_000, "messages in a burst"),
        ("--steady-messages", 1_000, 5_000, "messages over which latency is measured"),
        ("--rounds", 1, 3, "runs of each client on each stream"),
    ]:
        text = f"{meaning} (default: {default})"
        parser.add_argument(flag, type=at_least(least), default=default, metavar="N", help=text)
    parser.add_argument(
        "--python",
        default=os.environ.get("BENCH_PYTHON"),
        help="Python 3.13, for new environments (default: $BENCH_PYTHON, PATH, pyenv, uv)",
    )
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    if not CAPTURES.is_dir():
        sys.exit("The benchmark needs the real traffic in ../shared/captures.")
    clients = [client for name, client in CLIENTS.items() if name in arguments.clients]
    try:
        pythons = {client: prepare(client.library, arguments.python) for client in clients}
    except SetupError as error:
        sys.exit(str(error))
    counts = {"latency": arguments.steady_messages, "burst": arguments.messages}
    measured = {name: count for name, count in counts.items() if name in arguments.measures}

    results, failures = {}, []
    for name in dict.fromkeys(arguments.streams):
        stream = STREAMS[name]()
        rounds = {client: [] for client in clients}
        for number in range(1, arguments.rounds + 1):
            for client in list(rounds):
                print(f"{name}, round {number}: {client.name}", file=sys.stderr)
                try:
                    rounds[client].append(run_trial(client, pythons[client], stream, measured))
                except TrialError as error:
                    failures.append(f"FAILED: {client.name} on {name}: {error}")
                    del rounds[client]
        if rounds:
            results[name] = rounds
    if results:
        print(render(results, measured, arguments.rounds, STEADY_RATE_HZ))
    if failures:
        sys.exit("\n\n".join(failures))


if __name__ == "__main__":
    main()
