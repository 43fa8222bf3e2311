import json
import re
import runpy
import signal
from contextlib import asynccontextmanager

import pytest
import trio

import venuekit
from tests.feed.support import drain
from tests.support import ROOT
from venuekit.cli import demo_trading
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

MARKET = "bybit:BTC-USDT-PERP"
ACCOUNT = '[accounts.{0}]\nvenue = "bybit"\nkey_env = "{1}_KEY"\nsecret_env = "{1}_SECRET"\n'


@pytest.fixture
def positions(spawn, tmp_path, monkeypatch):
    """The command on an account that is long 0.5 BTC, with more of the file if it is given."""

    @asynccontextmanager
    async def start(*flags, more="", secret=None):
        async with open_simulator("bybit") as simulator:
            account = simulator.add_account("bybit", "main")
            account.trade(MARKET, "buy", "0.5")
            monkeypatch.setenv("MAIN_KEY", account.key)
            monkeypatch.setenv("MAIN_SECRET", secret or account.secret)
            file = tmp_path / "accounts.toml"
            file.write_text(ACCOUNT.format("main", "MAIN") + "[limits.BTC]\nmax_net = 10\n" + more)
            endpoint = f"--endpoint=bybit={simulator.endpoints['bybit']}"
            async with spawn("positions", "--config", file, endpoint, *flags) as process:
                yield account, process

    return start


async def read_until(stream, wanted):
    text = b""
    while wanted not in text:
        text += (more := await stream.receive_some())
        assert more, text
    return text.decode()


async def read_all(stream):
    return b"".join([each async for each in stream]).decode()


async def test_a_line_for_an_asset_when_first_known_and_on_every_change(positions):
    async with positions("--json") as (account, process):
        assert await read_until(process.stdout, b"\n") == (
            '{"type":"position","asset":"BTC","net":"0.5","certain":true,'
            '"accounts":{"main":"0.5"}}\n'
        )
        for size, net in [("0.25", "0.25"), ("0.25", "0"), ("1", "-1")]:
            account.trade(MARKET, "sell", size)
            assert json.loads(await read_until(process.stdout, b"\n"))["net"] == net
        process.send_signal(signal.SIGTERM)
        assert await process.wait() == 0


async def test_an_account_without_its_key_hides_no_other(positions):
    async with positions("--json", more=ACCOUNT.format("spare", "ABSENT")) as (_, process):
        first = json.loads(await read_until(process.stdout, b"\n"))
        assert (first["certain"], first["accounts"]) == (False, {"main": "0.5"})
        await read_until(process.stderr, b"ABSENT_KEY")


async def test_a_breach_is_told_and_the_table_is_left_behind(positions):
    async with positions() as (account, process):
        await read_until(process.stdout, b"main certain")
        account.trade(MARKET, "buy", 12)
        await read_until(process.stdout, b"BTC breach: 12.5 is past its max_net of 10")
        process.send_signal(signal.SIGINT)
        table = await read_all(process.stdout)
        assert re.search(
            rf"(?s)HALTED.*\nBTC +certain +12.5 +12.5 +10 *\n  main {MARKET} +12.5", table
        )
        assert await process.wait() == 0


async def test_a_wrong_secret_is_the_users_mistake(positions):
    async with positions(secret="hunter2") as (_, process):
        said = await read_all(process.stderr)
        assert await process.wait() == 2
    assert "venuekit: No account can be read." in said
    assert "hunter2" not in said


def test_a_file_with_accounts_is_needed(cli, tmp_path):
    (empty := tmp_path / "empty.toml").write_text("")
    for result in (cli("positions"), cli("positions", "--config", empty)):
        assert (result.status, result.err.count("\n")) == (2, 1)
        assert "[accounts.NAME]" in result.err


async def test_the_demos_accounts_breach_resume_and_end_on_the_truth(autojump_clock):
    async with (
        open_simulator(in_memory=True, updates_per_s=0.2) as simulator,
        demo_trading.open_demo_trader(simulator) as desk,
        desk.inventory.events() as stream,
    ):
        async with open_boundary_nursery() as nursery:
            nursery.start_soon(desk.trade, 0, id)
            await trio.sleep(35.5)
            nursery.cancel_scope.cancel()
        events = drain(stream)
        halts = [each.reason is None for each in events if isinstance(each, venuekit.Halt)]
        assert halts == [False, True]
        assert any(isinstance(x, venuekit.Fill) and x.source == "rest" for x in events)
        assert desk.inventory.net("BTC") == desk._true_net("BTC") != 0
        assert simulator.violations == []


@pytest.mark.realtime
def test_the_example_bids_until_the_gate_refuses(capsys):
    runpy.run_path(str(ROOT / "docs/examples/desk.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.findall(r"BTC net (\S+)", printed) == ["0", "3", "6", "9"]
    assert "bid4 refused by max_net" in printed
