"""What a check by the risk gate costs: `python -m tests.benchmarks.gate`.

The positions are those of a running inventory, a hundred to an account, and each asset has a limit
on its net. A check approves and reserves. The round trip is one byte over loopback TCP to another
process. The measurements take turns, and the best round of each counts.
"""

import socket
import subprocess
import sys
import time
from decimal import Decimal

import trio

from venuekit.testing import open_simulator
from venuekit.testing.seeded import run_seeded

CALLS, ROUNDS, PER_ACCOUNT = 200, 200, 100
ECHO = """
import socket, sys
with socket.create_connection(("127.0.0.1", int(sys.argv[1]))) as peer:
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while data := peer.recv(1):
        peer.sendall(data)
"""


async def fill_up(nursery, positions):
    """An inventory with that many open positions, left running in the nursery."""

    async def run(task_status):
        markets = min(positions, PER_ACCOUNT)
        async with open_simulator(
            "bybit", in_memory=True, updates_per_s=0.001, extra_markets=markets
        ) as sim:
            accounts = [sim.add_account("bybit", f"a{n}") for n in range(positions // markets)]
            for account in accounts:
                for number in range(1, markets + 1):
                    account.trade(f"bybit:SIM{number}-USDT-PERP", "buy", 1, price=100)
            await trio.sleep(100)
            tables = {
                "accounts": {each.name: each.settings for each in accounts},
                "limits": {f"SIM{n}": {"max_net": 10**6} for n in range(1, markets + 1)},
                "inventory": {"latency_s_max": 60},
            }
            async with sim.open_inventory(tables) as inventory:
                await inventory.wait_certain()
                assert len(inventory.positions()) == positions
                task_status.started(inventory)
                await trio.sleep_forever()

    return await nursery.start(run)


def time_checks(inventory):
    reserve, size, ids = inventory.gate.reserve, Decimal("0.5"), [*map(str, range(CALLS))]
    market, began = "bybit:SIM1-USDT-PERP", time.perf_counter()
    rooms = [
        reserve(account="a0", market=market, side="buy", size=size, client_order_id=each)
        for each in ids
    ]
    took_s = time.perf_counter() - began
    for room in rooms:
        room.release()
    return took_s / CALLS


def time_round_trips(peer):
    began = time.perf_counter()
    for _ in range(CALLS):
        peer.sendall(b"x")
        peer.recv(1)
    return (time.perf_counter() - began) / CALLS


async def measure(peer):
    async with trio.open_nursery() as nursery:
        few, many = await fill_up(nursery, 10), await fill_up(nursery, 10_000)
        rounds = [
            (time_checks(few), time_checks(many), time_round_trips(peer)) for _ in range(ROUNDS)
        ]
        nursery.cancel_scope.cancel()
    return [min(column) for column in zip(*rounds, strict=True)]


def main():
    with socket.create_server(("127.0.0.1", 0)) as server:
        command = [sys.executable, "-c", ECHO, str(server.getsockname()[1])]
        with subprocess.Popen(command), server.accept()[0] as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            few_s, many_s, trip_s = run_seeded(lambda: measure(peer), seed=0)
    print(f"loopback round trip       {trip_s * 1e6:7.2f} µs")
    for count, took_s in (("10", few_s), ("10,000", many_s)):
        share = f"{took_s / trip_s:.3f} of a round trip"
        print(f"check, {count:>6} positions   {took_s * 1e6:7.2f} µs  {share}")


if __name__ == "__main__":
    main()
