"""The examples in docs/simulator.md work. Its venue is unlike ours on purpose."""

import gzip
import json
import re
import zlib
from decimal import Decimal

import attrs
import pytest
import trio
import trio_websocket

from tests.simulator.clients import NaiveBook, Update, connect, get
from tests.support import ROOT
from venuekit import VenuekitError, testing
from venuekit.testing import open_simulator

PAGE = (ROOT / "docs" / "simulator.md").read_text(encoding="utf-8")


def example(defining):
    (code,) = [code for code in re.findall(r"```python\n(.*?)```", PAGE, re.S) if defining in code]
    names = {"__name__": "example"}
    exec(code, names)
    return names


@pytest.fixture
def acme():
    return example("SIMULATED =")["SIMULATED"]


async def test_the_opening_example_passes(autojump_clock):
    with trio.fail_after(60):
        await example("def test_")["test_a_lost_update_is_noticed"](autojump_clock)


async def test_a_checksummed_window_with_no_deletes_behind_a_token(acme, autojump_clock):
    async with open_simulator(acme, in_memory=True) as sim:
        with pytest.RaisesGroup(trio_websocket.ConnectionRejected):
            async with connect(sim, "acme", "/ws?token=guess"):
                pass
        token = (await get(sim, "acme", "/token")).json()["token"]
        async with connect(sim, "acme", f"/ws?token={token}") as socket:
            await socket.send({"subscribe": "BTCUSD"})
            book, overflowed = NaiveBook(), 0
            for count in range(300):
                message = json.loads(gzip.decompress(await socket.text()))
                assert message["snapshot"] == (count == 0)
                book.apply(Update(0, count or None, message["bids"], message["asks"]))
                overflowed += len(book.bids) > 10
                bids, asks = book.sides(10)
                book.bids, book.asks = dict(bids), dict(asks)
                text = "".join(f"{price}{size}" for price, size in asks + bids)
                assert zlib.crc32(text.encode()) == message["checksum"]
                true = sim.book("acme:BTC-USD", depth=10)
                assert (bids, asks) == (true.bids, true.asks)
    assert overflowed > 10


async def test_a_plugins_bug_comes_out_as_itself(acme, autojump_clock):
    broken = attrs.evolve(acme, sockets={"/ws": testing.Socket(receive=lambda *_: 1 / 0)})

    async def provoke():
        async with open_simulator(broken, in_memory=True) as sim, connect(sim, "acme", "/ws") as ws:
            await ws.send("anything")
            await trio.sleep(1)

    with pytest.raises(ZeroDivisionError):
        await provoke()


@pytest.mark.parametrize(
    "change", [{"levels": 2}, {"price": Decimal(1)}, {"size": 0}, {"sequence_steps": range(3)}]
)
def test_a_market_that_cannot_move_is_refused(acme, change):
    with pytest.raises(VenuekitError, match="acme:BTC-USD needs"):
        attrs.evolve(acme.listings[0], **change)


def test_the_page_covers_every_public_name():
    names = [*testing.__all__, *(name for name in vars(testing.Simulator) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"`(sim\.)?{name}\b", PAGE)] == []
