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
        said = (await read_all(process.stderr)).splitlines()
    assert sum(b"were dropped, as the consumer is behind" in line for line in said) == 1
    assert all(b" WARNING Over " in line for line in said)
    assert all(b"--channels" in line and b"overflow=" not in line for line in said)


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


@pytest.mark.parametrize("script", [False, True], ids=["python -m", "script"])
def test_ctrl_c_while_it_is_importing_gives_no_traceback(tmp_path, script):
    (tmp_path / "httpx.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    (launcher := tmp_path / "venuekit").write_text("from venuekit.cli import main; main()")

    def run(*program):
        return subprocess.run(
            [sys.executable, *program, "demo"],
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            capture_output=True,
            timeout=20,
        )

    done = run(launcher) if script else run("-m", "venuekit")
    assert (done.returncode, done.stderr) == (1, b"venuekit: Interrupted.\n")
    # A program that only imports the package keeps its own Ctrl-C.
    assert b"KeyboardInterrupt" in run(launcher.rename(tmp_path / "strategy.py")).stderr


async def test_the_demo_shows_a_book_lose_sync_and_regain_it(spawn, tmp_path, monkeypatch):
    for name in ("pytest", "hypothesis"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    ours, theirs = os.openpty()
    async with (
        trio.lowlevel.FdStream(ours) as terminal,
        spawn("demo", stdout=theirs, stderr=theirs, stdin=subprocess.DEVNULL) as process,
    ):
        screen = await read_until(terminal, b"FAULT lost update")
        while not (named := re.search(rb"FAULT lost update: (\S+) ", screen)):
            screen += await terminal.receive_some()
        market = re.escape(named[1])
        lost = market + rb" +synchronizing +(gap|checksum) +- +- "
        regained = lost + rb".*?" + market + rb" +synchronized +[\d.]+ +[\d.]+ "
        while not re.search(regained, re.sub(rb"\x1b\[[\d;?]*\w", b"", screen), re.S):
            screen += await terminal.receive_some()
        process.send_signal(signal.SIGINT)
        await read_until(terminal, b"\x1b[?25h")  # The cursor is back.
        assert await process.wait() == 0
    os.close(theirs)
