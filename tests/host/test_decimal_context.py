"""The host's decimal context changes nothing that venuekit does, and venuekit leaves it alone."""

import decimal
import logging
import subprocess
import sys
from decimal import Decimal

import pytest
import trio
import trio.testing

import venuekit
from tests.inventory.support import VENUES
from venuekit.model.log import flush_log, log
from venuekit.model.numbers import EXACT
from venuekit.testing import open_simulator
from venuekit.testing.running import installed

SIGNALS = list(decimal.Context().traps)


def tripwire():
    """A context in which nearly any arithmetic rounds or overflows, and so raises a flag."""
    return decimal.Context(1, decimal.ROUND_UP, -1, 1, capitals=0, clamp=1, flags=[], traps=SIGNALS)


def run_under(context, main):
    with decimal.localcontext(context) as current:
        result = trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
        assert [signal for signal, is_raised in current.flags.items() if is_raised] == []
    return result


@pytest.mark.parametrize("venue", installed().names())
def test_market_data_uses_no_arithmetic_of_the_hosts(venue):
    precisions = set()

    async def main():
        async with open_simulator(venue, in_memory=True) as sim, sim.open_feed() as feed:
            for market in sim.markets:
                instrument = await feed.instrument(market)
                for channel in (*venuekit.Channel.__args__, "liquidations", "candles:1m"):
                    try:
                        async with feed.subscribe(market, channels=[channel]) as stream:
                            await feed.wait_synchronized(market)
                            sim.burst(market, moves=3, trades=2)
                            await trio.sleep(1.5)
                            async for _ in stream:
                                precisions.add(decimal.getcontext().prec)
                                break
                            if channel == "book":
                                book = feed.book(market)
                                assert book.bid.price < book.mid < book.ask.price
                                assert book.spread > 0
                                quantity = instrument.base_quantity(book.bid.size, book.bid.price)
                                assert feed.best(market).bid.quantity >= quantity
                    except venuekit.UsageError:
                        assert channel != "book"
                    except venuekit.BookNotSynchronized:  # The market does not have the channel.
                        assert channel in ("liquidations", "candles:1m")

    run_under(tripwire(), main)
    assert precisions == {1}


@pytest.mark.parametrize("venue", VENUES)
def test_positions_and_the_gate_are_the_same_under_any_context(venue):
    async def main():
        async with open_simulator(venue, in_memory=True, updates_per_s=1) as sim:
            account = sim.add_account(venue, "main")
            listed = [each.instrument for each in installed().get(venue).listings]
            markets = [x.market for x in listed if (x.base, x.kind) == ("BTC", "perpetual")]
            tables = {"accounts": {"main": account.settings}, "limits": {"BTC": {"max_net": 10**6}}}
            async with sim.open_inventory(**tables) as inventory:
                await inventory.wait_certain()
                for market in markets:
                    account.trade(market, "buy", 1230, "65432.1")
                    account.trade(market, "buy", 4560, "65431.7")
                    account.spoil_change("lost")
                    account.trade(market, "sell", 770, "65440.3")
                    account.fill(account.place(market, "sell", 330), 110, "65440.3")
                await trio.sleep(35)
                await inventory.wait_certain()
                order = {"account": "main", "market": markets[0], "side": "buy"}
                inventory.gate.reserve(**order, size=Decimal(1110), client_order_id="a").release()
                with pytest.raises(venuekit.OrderRefused, match="max_net"):
                    inventory.gate.reserve(**order, size=10**15 + 1, client_order_id="b")
                held = inventory.positions()
                assert [each.size for each in held] == [account.size(markets[0])] * len(markets)
                return sorted((x.market, x.size, x.legs, x.realised) for x in held)

    assert run_under(tripwire(), main) == run_under(decimal.Context(), main)


def test_a_handler_sees_the_hosts_own_context():
    seen = []

    async def main():
        async with open_simulator("okx", in_memory=True) as sim, sim.open_feed() as feed:
            with trio.move_on_after(3):
                async with feed.subscribe(
                    "okx:BTC-USDT", handler=lambda _: seen.append(decimal.getcontext())
                ):
                    await trio.sleep_forever()
        return decimal.getcontext()

    hosts = run_under(tripwire(), main)
    assert len(seen) > 3
    assert all(each is hosts for each in seen)


def test_a_log_handler_never_runs_under_our_unbounded_precision(caplog):
    thirds = []
    caplog.handler.addFilter(divide := lambda _: thirds.append(Decimal(1) / 3))
    with decimal.localcontext(EXACT):
        log(logging.ERROR, "from the ledger")
    flush_log(5)
    caplog.handler.removeFilter(divide)
    assert thirds == [Decimal(1) / 3]


def test_a_default_context_that_was_changed_before_the_import_reaches_nothing(tmp_path):
    (tmp_path / "c.toml").write_text('[feed]\nrecord = "x"\nrotate_bytes = "1.5GB"\n')
    code = """if True:
        import decimal
        default = decimal.DefaultContext
        default.prec, default.rounding, default.Emin, default.Emax = 1, decimal.ROUND_UP, -1, 1
        default.clamp, default.traps = 1, dict.fromkeys(default.traps, True)
        import venuekit, venuekit.cli
        from venuekit.model.numbers import QUOTIENT
        from venuekit.venues._adapters import EXACT
        print(QUOTIENT.divide(1000, 3), EXACT.divide(1000, 3))
        print(venuekit.load_config("c.toml").feed_options["rotate_bytes"], flush=True)
        raise SystemExit(venuekit.cli.main(["demo", "--duration", "2"]))
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split()[:3] == ["333." + "3" * 31, "333." + "3" * 57, "1500000000"]
