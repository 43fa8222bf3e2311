"""The longest step of the event loop: `python -m tests.benchmarks.steps`.

A step is timed by the CPU of the loop's thread, while another process plays the venue. Each case
runs three times, and the least of its longest steps counts, since only the machine varies. Full
garbage collections are left out of a step and shown apart: they cost what the whole heap does.
"""

import gc
import gzip
import itertools
import json
import multiprocessing
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import attrs
import trio
import trio.lowlevel
from websockets import Headers, Response
from websockets.sync.server import serve

import venuekit
from tests.benchmarks.streams import compact
from tests.support import instrument_list, records, shared
from venuekit import adapter
from venuekit.adapter.discovery import find_venues

STEP_MS_MAX = 10
ROUNDS = 3
BASES = ("ETH", "SOL", "XRP", "DOGE", "ADA", "LINK", "LTC", "AVAX", "DOT", "UNI")
# Each real list, its segment, and the rows to which it is grown: about as many as there are today.
LISTS = {
    "binance-spot-2021": ("spot", 3600),
    "binance-usdm-2021": ("usdm", 700),
    "bybit-linear-2026": ("linear", 1000),
    "deribit-btc-2021": (None, 4000),
    "kraken-2026": (None, 1500),
    "okx-option-2022": (None, 2000),
}
NAMING_KEYS = ("symbol", "baseAsset", "baseCoin", "instId", "ctValCcy", "instrument_name", "wsname")


def grown_list(name):
    reply = json.loads(instrument_list(name))
    rows = reply.get("symbols") or reply.get("data") or reply["result"]
    rows = rows.get("list", rows) if isinstance(rows, dict) else rows
    real = list(rows.values() if isinstance(rows, dict) else rows)
    for number in range(len(real), LISTS[name][1]):
        lap, at = divmod(number, len(real))
        keys = real[at].keys() & {*NAMING_KEYS, "base_currency"}
        row = real[at] | {key: f"X{lap}{real[at][key]}" for key in keys}
        rows.update({str(number): row}) if isinstance(rows, dict) else rows.append(row)
    return compact(reply).replace('"nextPageCursor"', '"_"').encode()


def run_venue(pipe):
    lists = {f"/{name}": gzip.compress(grown_list(name), 1) for name in LISTS}
    texts = (each.get("text", "") for each in records("new-venues/coinbase-spot-2026"))
    products = shared("new-venues/instruments/coinbase-spot-2026.json.gz").read_bytes()
    lists["/api/v3/brokerage/market/products?product_type=SPOT"] = products
    reply = json.loads(max(texts, key=len)) | {"sequence_num": None}
    whole = compact(reply)
    levels = reply["events"][0]["updates"]
    bids, asks = ([x for x in levels if x["side"] == side][:5000] for side in ("bid", "offer"))
    reply["events"][0]["updates"] = bids + asks
    cut = compact(reply)

    def answer(connection, request):
        if request.path == "/":
            return None
        body = lists.get(request.path, gzip.compress(b"{}"))
        headers = Headers({"content-encoding": "gzip", "content-length": str(len(body))})
        return Response(200, "OK", headers, body)

    def stream(connection):
        numbers = itertools.count()
        for request in map(json.loads, connection):
            is_for_books = (request["type"], request["channel"]) == ("subscribe", "level2")
            for symbol in request["product_ids"] if is_for_books else ():
                text = whole if symbol == "BTC-USD" else cut.replace("BTC-USD", symbol)
                connection.send(text.replace("null", str(next(numbers)), 1))

    with serve(stream, "127.0.0.1", 0, process_request=answer, compression=None) as server:
        pipe.send(server.socket.getsockname()[1])
        server.serve_forever()


class Steps(trio.abc.Instrument):
    def __init__(self):
        self.longest_s = self.collection_s = self._began_s = self._collecting_s = 0.0

    def before_task_step(self, task):
        self._began_s = time.thread_time()

    def after_task_step(self, task):
        if self._began_s:
            self.longest_s = max(self.longest_s, time.thread_time() - self._began_s)

    def note_collection(self, phase, info):
        if info["generation"] == 2 and phase == "start":
            self._collecting_s = time.thread_time()
        elif info["generation"] == 2:
            spent_s = time.thread_time() - self._collecting_s
            self.collection_s = max(self.collection_s, spent_s)
            self._began_s += spent_s


async def read_list(name, address, steps):
    venue = find_venues().get(name.partition("-")[0])
    [segment] = (each for each in venue.segments if each.name == LISTS[name][0])
    segment = attrs.evolve(segment, listings=lambda _: [adapter.Request(f"/{name}")])
    venue = attrs.evolve(venue, segments=(segment,), accounts=None)
    async with venuekit.open_feed(venues=[venue], endpoints={venue.name: address}) as feed:
        trio.lowlevel.add_instrument(steps)
        listed = await feed.instruments(venue.name)
        await trio.lowlevel.checkpoint()
        trio.lowlevel.remove_instrument(steps)
    assert len(listed) > 0.9 * LISTS[name][1], len(listed)


async def read_books(bases, recording, address, steps):
    markets = [f"coinbase:{base}-USD" for base in bases]
    with tempfile.TemporaryDirectory() as folder:
        options = {"record": Path(folder, "r.jsonl.gz"), "rotate_s": 0.5} if recording else {}
        async with venuekit.open_feed(endpoints={"coinbase": address}, **options) as feed:
            await feed.instrument(markets[0])
            trio.lowlevel.add_instrument(steps)
            async with feed.subscribe(*markets):
                with trio.fail_after(30):
                    await feed.wait_synchronized(*markets)
                await trio.sleep(0.6)
                trio.lowlevel.remove_instrument(steps)


def measure(case, address):
    steps = Steps()
    gc.callbacks.append(steps.note_collection)
    trio.run(case, address, steps)
    gc.callbacks.remove(steps.note_collection)
    return steps


def main():
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=run_venue, args=(theirs,), daemon=True)
    server.start()
    address = f"http://127.0.0.1:{ours.recv()}"
    cases = {f"{name}, {LISTS[name][1]:,} rows": partial(read_list, name) for name in LISTS} | {
        "Coinbase's snapshot of 5 MB": partial(read_books, ["BTC"], False),
        "The same, recorded and rotated": partial(read_books, ["BTC"], True),
        "10 books of 5,000 a side, recorded and rotated": partial(read_books, BASES, True),
    }
    print("| Work | Longest step, ms | Longest full collection, ms |\n|---|---:|---:|")
    worst_ms = 0
    for name, case in cases.items():
        rounds = [measure(case, address) for _ in range(ROUNDS)]
        step_ms = min(each.longest_s for each in rounds) * 1000
        print(f"| {name} | {step_ms:.1f} | {max(x.collection_s for x in rounds) * 1000:.0f} |")
        worst_ms = max(worst_ms, step_ms)
    server.terminate()
    sys.exit(f"A step took over {STEP_MS_MAX} ms." if worst_ms > STEP_MS_MAX else 0)


if __name__ == "__main__":
    main()
