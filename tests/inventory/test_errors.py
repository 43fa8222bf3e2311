"""Bad keys, clocks and configurations: a clear message each, no storm, and no secret."""

import logging
import subprocess
import sys

import pytest
import trio

import venuekit
from tests.feed.support import drain
from tests.inventory.support import Desk, declared, every_venue, open_desk
from venuekit import PositionUncertain, UsageError
from venuekit.model.log import flush_log
from venuekit.testing import open_simulator

MESSAGES = {
    "key": "does not accept the key",
    "secret": "does not accept the key",
    "permission": "refuses the key a permission",
    "clock": "refuses the time on our requests",
    "unset": "variable NO_SUCH_SECRET is not set",
}


@every_venue
@pytest.mark.parametrize("fault", MESSAGES)
async def test_each_fault_has_its_message_and_spares_the_rest(venue, fault, caplog, autojump_clock):
    caplog.set_level(logging.DEBUG)
    async with open_desk(venue) as good:
        bad = Desk(good.sim, venue, "bad")
        settings = bad.account.settings
        if fault == "unset":
            del settings["secret"]
            settings["secret_env"] = "NO_SUCH_SECRET"
        elif fault in settings:
            settings[fault] += "-mistyped"
        else:
            bad.account.deny(fault)
        accounts = {"main": good.account.settings, "bad": settings}
        good.trade(2)
        async with (
            good.sim.open_inventory(accounts=accounts) as inventory,
            inventory.events() as stream,
        ):
            await trio.sleep(10)
            before = len(good.sim.requests(venue))
            await trio.sleep(120)
            asked = [x for x in good.sim.requests(venue)[before:] if x.kind in ("http", "connect")]
            # The feed polls these, whatever becomes of the accounts.
            asked = [
                x for x in asked if not ("system/status" in x.text or "openInterest" in x.text)
            ]
            assert len(asked) <= (20 if fault == "clock" else 1) * len(declared(venue).segments)
            assert inventory.net("BTC", account="main") == 2
            with pytest.raises(PositionUncertain, match=f"'bad'.*{MESSAGES[fault]}") as error:
                inventory.net("BTC")
            has_parts = fault == "permission" and len(declared(venue).segments) > 1
            assert ("`segments`" in str(error.value)) == has_parts
            if fault != "clock":
                with pytest.raises(PositionUncertain, match=MESSAGES[fault]):
                    await inventory.wait_certain()
            shown = repr([error.value, drain(stream), vars(inventory), inventory.accounts()])
    flush_log()
    for account in (good.account, bad.account):
        for secret in (account.key, account.secret, account.passphrase):
            assert secret not in shown + caplog.text


@every_venue
@pytest.mark.parametrize("by_s", [-120, 120])
async def test_a_skewed_clock_is_corrected_and_reported(venue, by_s, caplog, autojump_clock):
    async with open_desk(venue) as desk:
        desk.sim.step_clock(by_s)
        async with desk.watching() as inventory:
            assert inventory.accounts()[0].clock_offset_s == pytest.approx(by_s, abs=0.01)
    assert f"clock is 120.0 s {'ahead of' if by_s > 0 else 'behind'}" in caplog.text


@every_venue
async def test_a_file_over_real_sockets_and_a_recording_without_secrets(
    venue, tmp_path, monkeypatch
):
    async with open_simulator(venue) as sim:
        desk = Desk(sim, venue)
        desk.trade(2)
        lines = ["[accounts.Main-1]", f'venue = "{venue}"']
        for part in ("key", "secret", "passphrase"):
            monkeypatch.setenv(f"THE_{part}", desk.account.settings[part] + "\n")
            lines.append(f'{part}_env = "THE_{part}"')
        (path := tmp_path / "accounts.toml").write_text(
            "\r\n".join([*lines, "[limits.BTC]", "max_net=10"])
        )
        async with (
            venuekit.open_feed(endpoints=sim.endpoints, record=tmp_path / "tape") as feed,
            venuekit.open_inventory(path, feed=feed) as inventory,
        ):
            with trio.fail_after(60):
                await inventory.wait_certain()
            assert inventory.net("BTC", account="Main-1") == 2
    assert "-of-main-" not in (tmp_path / "tape").read_text()


ACCOUNT = '[accounts.a]\nvenue = "bybit"\nkey_env = "K"\nsecret_env = "S"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "There is no account"),
        ("[acounts.a]", "Did you mean 'accounts'"),
        ('[accounts]\nsecret = "hunter2"', "must be a table"),
        ('[accounts.a]\nvenue = "bybit"', "needs 'key_env'"),
        (ACCOUNT.replace("bybit", "bibit"), "Did you mean 'bybit'"),
        (ACCOUNT.replace("bybit", "kraken"), "market data only"),
        (ACCOUNT + 'secret = "hunter2"', "must hold no secret"),
        (ACCOUNT.replace('"S"', '"hunter2+/="'), "name of an environment variable"),
        (ACCOUNT + 'enviroment = "testnet"', "Did you mean 'environment'"),
        (ACCOUNT + 'environment = "test"', "Did you mean 'testnet'"),
        (ACCOUNT + ACCOUNT.replace(".a]", ".b]") + 'environment = "demo"', "has another"),
        (ACCOUNT + "confirmation_s_max = 10", "longer than reconcile_s"),
        *(
            (f"{ACCOUNT}spot = {text}", "true or false without quotes, or list")
            for text in ('"yes"', '"all"', '"true"', '"BTC ETH"', '"BTC;ETH"', '["BTC-USDT"]')
        ),
        (ACCOUNT + "segments = []", "Name at least one"),
        (ACCOUNT + 'segments = ["linear"]', "read whole. Leave out `segments`"),
        (ACCOUNT + '[inventory]\naliases = { WBTC = ["BTC"] }', "aliases: Expected text"),
        *(
            (f'{ACCOUNT}[limits."{code}"]\nmax_net = 1', "is not one asset")
            for code in ("BTC-USDT", "bybit:BTC-USDT-PERP", "BTC, ETH", "*")
        ),
        (ACCOUNT + "[limits]\nmax_net = 1", r"max_net under \[limits.BTC\]"),
        (ACCOUNT + "[limits.BTC]\nmax_nett = 1", "Did you mean 'max_net'"),
        (ACCOUNT + "[limits.BTC]\nmax_net = nan", "limits.BTC.max_net: Expected a quantity"),
        (ACCOUNT + "[limits.BTC]\nmax_net = -1", "Expected a quantity"),
        (ACCOUNT + "[limits.BTC]\nbuffer = 5", "share below 1"),
        (ACCOUNT + "[limits.BTC]\n[limits.xbt]", "there twice"),
        (ACCOUNT + "[limits.1000PEPE]", r"Write \[limits.PEPE\]"),
        (ACCOUNT + "[limits.BTC.accounts.b]", "has no account 'b'"),
        (ACCOUNT + '[limits.BTC.markets."bybit:ETH-USDT-PERP"]', "not a market in BTC"),
    ],
)
async def test_a_bad_file_names_the_key_and_the_remedy(text, message, tmp_path, autojump_clock):
    (path := tmp_path / "accounts.toml").write_text(text)
    async with open_simulator("bybit", "kraken", in_memory=True) as sim:
        with pytest.raises(UsageError, match=message) as error:
            async with sim.open_inventory(path):
                pass
    assert "hunter2" not in str(error.value)


@every_venue
@pytest.mark.parametrize(
    ("spot", "code", "asset", "net"),
    [("xbt", "BTC", "BTC", 2), ("SATS", "1000SATS", "SATS", 2000), ("ETH", "BTC", "BTC", 0)],
)
async def test_spot_names_a_coin_under_any_code(venue, spot, code, asset, net, autojump_clock):
    async with open_desk(venue) as desk:
        desk.account.deposit(code, 2)
        async with desk.watching(spot=[spot]) as inventory:
            assert inventory.net(asset) == net


async def test_a_market_is_not_taken_for_a_flat_asset(autojump_clock):
    async with open_desk("bybit") as desk, desk.watching() as inventory:
        for code in ("BTC-USDT", "BTC_USDT", "BTC/USDT", "BTC, ETH", " "):
            with pytest.raises(UsageError, match="An asset is a code"):
                inventory.net(code)


def test_market_data_loads_nothing_of_accounts():
    code = "import sys, venuekit, venues.bybit.market; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "venuekit.feed" in loaded
    assert [x for x in loaded.split() if "inventory" in x or "account" in x] == []
