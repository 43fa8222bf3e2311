"""`venuekit record`"""

import gzip
import signal
import subprocess
import sys
import time
from datetime import datetime

import pytest
import trio

from tests.feed.support import only, replayed, states
from venuekit import BookUpdate, Status

MARKET = "bybit:BTC-USDT-PERP"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


def begun_s(part):
    return datetime.fromisoformat(part.name.removesuffix(".jsonl.gz")).timestamp()


def test_it_is_quiet_and_rotates_on_round_times(cli, endpoints, tmp_path):
    folder, start_s = tmp_path / "new" / "folder", time.time()
    result = cli("record", MARKET, "--to", folder, "--rotate-s=1", "--duration=2", *endpoints)
    assert result == (0, "", "")
    parts = sorted(folder.iterdir())
    assert int(start_s) <= begun_s(parts[0]) <= begun_s(parts[-1]) <= time.time()
    assert len({int(begun_s(part)) for part in parts}) == len(parts) > 1
    played = cli("replay", *parts, "--json")
    assert (played.status, played.err) == (0, "")
    assert {each["channel"] for each in played.lines("status")} == {"book", "trades"}
    assert "disconnected" not in {each["state"] for each in played.lines("status")}


@posix_only
async def test_it_restarts_after_a_kill_and_after_old_parts_are_removed(spawn, endpoints, tmp_path):
    async def run_until(number):
        earlier = set(tmp_path.iterdir())
        async with spawn("record", MARKET, "--to", tmp_path, "--rotate-s=0.3", *endpoints) as child:
            # The last of them may still be open.
            while len(parts := sorted(set(tmp_path.iterdir()) - earlier)) < 3 or not only(
                await replayed(parts[-2]), BookUpdate
            ):
                await trio.sleep(0.1)
            child.send_signal(number)
            return await child.wait()

    assert await run_until(signal.SIGKILL) == -signal.SIGKILL
    oldest, *killed = sorted(tmp_path.iterdir())
    oldest.unlink()
    kept = [part.read_bytes() for part in killed]
    assert await run_until(signal.SIGTERM) == 0
    parts = sorted(tmp_path.iterdir())
    assert [part.read_bytes() for part in parts[: len(kept)]] == kept
    assert gzip.decompress(parts[-1].read_bytes()).splitlines()[-1].startswith(b'{"type":"end"')
    events = await replayed(*parts)
    breaks = [each.channel for each in only(events, Status) if each.state == "disconnected"]
    assert sorted(breaks) == ["book", "trades"]
    assert states(events, MARKET)[-1] == ("synchronized", None)


@posix_only
def test_a_disk_that_fills_stops_it_and_what_was_written_plays(cli, endpoints, tmp_path):
    resource = pytest.importorskip("resource")
    command = [sys.executable, "-B", "-m", "venuekit", "record", MARKET, "--to", tmp_path]
    done = subprocess.run(
        [*command, *endpoints],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
        capture_output=True,
        timeout=30,
        check=False,
    )
    assert done.returncode == 1
    assert b"venuekit: Cannot record to" in done.stderr
    played = cli("replay", *tmp_path.iterdir(), "--json")
    assert (played.status, "is cut off" in played.err) == (0, True)
    assert played.lines("book")


def test_mistakes_are_named_and_leave_the_folder_as_it_was(cli, endpoints, tmp_path):
    (file := tmp_path / "file").write_text("precious")
    for arguments, words in [
        ((MARKET,), "--to"),
        ((MARKET, "--to", " "), "Name a folder"),
        (("--to", tmp_path), "Name at least one market"),
        ((MARKET, "--to", file), "Not a directory"),
        (("bybit:BTC-USTD-PERP", "--to", tmp_path), "Did you mean"),
    ]:
        result = cli("record", *arguments, *endpoints)
        assert (result.status, words in result.err) == (2, True), result.err
    assert [*tmp_path.iterdir()] == [file]
