"""Signals, pipes and terminals, which need a real process."""

import gzip
import json
import os
import re
import signal
import subprocess
import sys

import pytest
import trio

from tests.support import capture
from venuekit.testing import open_simulator

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

MARKET = "bybit:BTC-USDT-PERP"


async def read_until(stream, marker, data=b""):
    while marker not in data:
        more = await stream.receive_some()
        assert more, f"no {marker} in {data[-500:]}"
        data += more
    return data


async def read_all(stream):
    return b"".join([chunk async for chunk in stream])


async def stop(process, number=signal.SIGINT):
    process.send_signal(number)
    with trio.fail_after(3):
        return await process.wait()


def watch(simulator, *flags):
    return "watch", MARKET, f"--endpoint=bybit={simulator.endpoints['bybit']}", *flags


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_signal_ends_it_cleanly_though_the_peer_is_mute(spawn, tmp_path, number):
    file = tmp_path / "day.jsonl.gz"
    async with (
        open_simulator("bybit") as simulator,
        spawn(*watch(simulator, "--json", "--record", file)) as process,
    ):
        out = await read_until(process.stdout, b'"snapshot":false')
        simulator.silence("bybit")
        assert await stop(process, number) == 0
        out += await read_all(process.stdout)
        assert await read_all(process.stderr) == b""
    last = json.loads(out.splitlines()[-1])
    assert f'\\"u\\":{last["sequence"]},' in gzip.decompress(file.read_bytes()).decode()


async def test_a_stopped_reader_stops_neither_the_feed_nor_ctrl_c(spawn, tmp_path):
    file = tmp_path / "day.jsonl"

    async def record_more(count):
        goal = file.read_bytes().count(b"\n") + count
        while file.read_bytes().count(b"\n") < goal:
            await trio.sleep(0.1)

    async with (
        open_simulator("bybit", updates_per_s=2000) as simulator,
        spawn(*watch(simulator, "--json", "--depth=500", "--record", file)) as process,
    ):
        out = await read_until(process.stdout, b'"book"')
        await record_more(1500)
        out = await read_until(process.stdout, b'"overrun"', out[-1:])
        overrun = json.loads(re.search(rb'{"type":"overrun".*?}', out)[0])
        assert [*overrun] == ["type", "market", "channel", "dropped", "recv_ns"]
        assert overrun["dropped"] > 0
        await record_more(200)
        assert await stop(process) == 0
        assert await read_all(process.stderr) == b""


async def test_ctrl_c_tears_no_line_of_a_full_pipe(spawn):
    async with spawn(
        "replay", capture("bybit-2026"), "--json", stderr=subprocess.STDOUT
    ) as process:
        out = await read_until(process.stdout, b'"trade"')
        await trio.sleep(0.2)
        assert await stop(process) == 0
        out += await read_all(process.stdout)
    assert all(line.endswith(b"}") or b"Stopped" in line for line in out.splitlines())


async def test_a_closed_pipe_ends_it_quietly(spawn, endpoints):
    async with spawn("watch", MARKET, "--json", *endpoints) as process:
        await read_until(process.stdout, b"\n")
        await process.stdout.aclose()
        assert (await process.wait(), await read_all(process.stderr)) == (0, b"")


async def test_the_demo_shows_a_book_lose_sync_and_regain_it(spawn, tmp_path, monkeypatch):
    for name in ("pytest", "hypothesis"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    ours, theirs = os.openpty()
    async with (
        trio.lowlevel.FdStream(ours) as terminal,
        spawn("demo", stdout=theirs, stderr=theirs, stdin=subprocess.DEVNULL) as process,
    ):
        screen = await read_until(terminal, b"(gap: ")
        market = re.search(rb"FAULT lost update: (\S+)", screen)[1]
        frame = re.sub(rb"\x1b\[[\d;?]*\w", b"", screen)
        assert re.search(re.escape(market) + rb" +synchronizing +gap[ -]+ \d+ +[\d.]+s", frame)
        while not re.search(rb"\(gap: [^\n]*\n[^\n]*" + market + b" synchronized", screen):
            screen += await terminal.receive_some()
        process.send_signal(signal.SIGINT)
        await read_until(terminal, b"\x1b[?25h")  # The cursor is back.
        assert await process.wait() == 0
    os.close(theirs)
