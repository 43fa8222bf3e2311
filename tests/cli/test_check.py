import socket
from functools import partial
from urllib.parse import urlsplit

import attrs
import msgspec
import pytest
import trio

from tests.cli.test_commands import documented_fields
from tests.feed.support import replayed
from tests.support import EXCHANGES, capture
from venuekit import BookUpdate, Level, Quote
from venuekit.adapter import QuoteData, Request, TickerData, TradeData
from venuekit.adapter.discovery import find_venues
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.cli.venue_check import AGREEMENT_MIN, DecoderProbe, check_venue, count_agreement
from venuekit.testing import Simulator, open_simulator
from venuekit.wire.tasks import open_boundary_nursery

VENUES = [*EXCHANGES]


async def checked(venue, trouble=lambda sim: None, *, after_s=0, markets=()):
    listener = DecoderProbe(find_venues().get(venue) if isinstance(venue, str) else venue)

    async def cause(sim):
        await trio.sleep(after_s)
        trouble(sim)

    async with (
        open_simulator(listener.venue.name, in_memory=True) as sim,
        sim.open_feed(venues=[listener.venue]) as feed,
        open_boundary_nursery() as nursery,
    ):
        await cause(sim) if not after_s else nursery.start_soon(cause, sim)
        return await check_venue(feed, listener, markets, 5)


@pytest.mark.parametrize("venue", VENUES)
async def test_a_healthy_venue_passes_on_a_btc_book_of_each_segment(venue, autojump_clock):
    findings = await checked(venue, lambda sim: sim.lag(venue, 0.2))
    segments = [each for each in find_venues().get(venue).segments if each.name != "option"]
    assert len(findings) == len(segments)
    for each in findings:
        assert (each.problems, each.market.startswith(f"{venue}:BTC-")) == ([], True)
        has_quotes = all("quotes" in s.channels for s in segments)
        assert each.agreed == each.compared > (5 if has_quotes else -1)
        assert 0.02 <= each.round_trip_s <= 0.5
        is_untimed = venue == "bitfinex"  # Its books carry no time.
        assert each.clock_offset_s is None if is_untimed else abs(each.clock_offset_s) < 0.15


async def test_a_clock_that_is_off_is_measured(autojump_clock):
    [found] = await checked("okx", lambda sim: sim.step_clock(-3))
    assert found.clock_offset_s == pytest.approx(-3, abs=0.01)
    assert found.problems == ["this machine's clock is off; set it by NTP"]


async def test_a_block_is_named(autojump_clock):
    [found] = await checked("binance", lambda sim: sim.refuse("binance", 451, for_s=600))
    assert (found.market, "blocked" in found.problems[0]) == (None, True)


async def test_a_gap_and_an_unreadable_message_are_problems(autojump_clock):
    def trouble(sim):
        sim.lose_update("okx:ETH-USDT")
        sim.inject("okx", "<html>")

    [found] = await checked("okx", trouble, after_s=2, markets=["okx:eth/usdt"])
    assert found.problems[0].startswith("1 message(s) could not be read")
    assert found.problems[1].startswith("book was synchronizing (gap")


async def test_a_message_of_an_unknown_kind_is_shown(autojump_clock):
    frame = '{"topic":"novelty.BTCUSDT","data":{}}'
    findings = await checked("bybit", lambda sim: sim.inject("bybit", frame), after_s=2)
    assert [each.notes for each in findings] == [[f"a message was passed over: {frame}"]] * 3


async def test_a_book_that_differs_from_the_quotes_fails(autojump_clock):
    okx = find_venues().get("okx")

    def decode(frame):
        return [
            msgspec.structs.replace(m, bid=Level(m.bid.price / 2, m.bid.size))
            if isinstance(m, QuoteData)
            else m
            for m in okx.segments[0].decode(frame)
        ]

    wrong = attrs.evolve(okx, segments=(attrs.evolve(okx.segments[0], decode=decode),))
    [found] = await checked(wrong)
    assert found.problems == ["the book disagrees with the venue's own best prices"]


@pytest.mark.parametrize(
    "name", ["binance-spot-2021", "binance-usdm-2021", "binance-coinm-2021", "okx-swap-2026"]
)
async def test_real_traffic_passes_the_comparison(name):
    by_market = {}
    for event in await replayed(capture(name)):
        if isinstance(event, BookUpdate | Quote):
            by_market.setdefault(event.market, []).append(event)
    counts = [count_agreement(events) for events in by_market.values()]
    assert sum(compared for compared, _ in counts) > 0
    assert all(agreed >= AGREEMENT_MIN * compared for compared, agreed in counts)


def test_the_command_reports_each_venue_and_fails_if_one_does(cli, served):
    okx = f"--endpoint=okx={served['endpoints']['okx']}"
    good = cli("check", " OKX ", okx, "--duration=1.5")
    assert (good.status, good.out.split()[:3]) == (0, ["ok", "okx:BTC-USDT-PERP", "synchronized"])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        bybit = f"--endpoint=bybit=http://127.0.0.1:{closed.getsockname()[1]}"
        mixed = cli("check", "okx,bybit", okx, bybit, "--duration=1.5", "--json")
    assert {each["venue"]: each["ok"] for each in mixed.lines()} == {"bybit": False, "okx": True}
    assert (mixed.status, [*mixed.lines()[0]]) == (1, documented_fields("check"))


def test_a_mistyped_venue_or_market_is_the_users_mistake(cli, endpoints):
    for target, near in ("okz", "'okx'"), ("okx:BTC-USTD", "okx:BTC-USDT"):
        result = cli("check", target, *endpoints)
        assert (result.status, near in result.err) == (2, True)


@pytest.mark.parametrize("venue", VENUES)
async def test_every_channel_and_path_is_tried(venue, autojump_clock):
    segments = {each.name: each for each in find_venues().get(venue).segments}
    for found in await checked(venue):
        segment = segments[found.segment]
        paths = map(segment.path_of, segment.channels)
        assert {each.channel for each in found.channels} == {*segment.channels} - {"liquidations"}
        root = urlsplit(segment.environments["production"].stream).path
        expected = {root + x.partition("#")[0] for x in paths}
        assert {each.path for each in found.channels} == expected
        assert all(each.state == "synchronized" and each.messages for each in found.channels)


def without(venue, kind):
    """An adapter that passes over one kind of message, as if the venue sent none."""

    def deaf(segment):
        def decode(frame):
            return [each for each in segment.decode(frame) if not isinstance(each, kind)]

        return attrs.evolve(segment, decode=decode)

    adapter = find_venues().get(venue)
    return attrs.evolve(adapter, segments=tuple(map(deaf, adapter.segments)))


async def test_a_quiet_channel_passes(autojump_clock):
    [found] = await checked(without("okx", TradeData))
    [trades] = [each for each in found.channels if each.channel == "trades"]
    assert (found.problems, trades.messages, trades.state) == ([], 0, "synchronized")


async def test_a_paced_channel_that_is_mute_fails(autojump_clock):
    [found] = await checked(without("binance", TickerData), markets=["binance:BTC-USDT-PERP"])
    [problem] = found.problems
    assert problem.startswith("ticker was synchronizing (silent")


async def test_lag_fails_with_its_remedy(autojump_clock):
    [found] = await checked("okx", lambda sim: sim.delay_data("okx", 6))
    assert any("(lagging" in each and "--lag-s-max" in each for each in found.problems)


async def test_one_segment_that_cannot_be_listed_hides_no_other(autojump_clock):
    bybit = find_venues().get("bybit")
    first, *others = bybit.segments
    broken = attrs.evolve(first, listings=lambda name: [Request("/gone")])
    unlisted, *tried = await checked(attrs.evolve(bybit, segments=(broken, *others)))
    assert unlisted.problems[0].startswith("cannot list its instruments")
    assert {each.segment: each.problems for each in tried} == {"linear": [], "inverse": []}


@pytest.mark.skipif(IMPLEMENTATION != "compiled", reason="needs the compiled ladder")
async def test_a_layout_that_no_longer_fits_shows_in_the_count(autojump_clock):
    okx = find_venues().get("okx")
    [segment] = okx.segments
    stale = (attrs.evolve(x, message={**x.message, "deed": "update"}) for x in segment.layouts)
    [fitting] = await checked(okx)
    [slow] = await checked(attrs.evolve(okx, segments=(attrs.evolve(segment, layouts=(*stale,)),)))
    assert fitting.compiled >= fitting.updates - 1 > 10  # The first after a snapshot is decoded.
    assert (slow.compiled, slow.updates > 10, slow.problems) == (0, True, [])


async def test_a_channel_that_the_venue_does_not_serve_is_a_note(autojump_clock):
    okx = find_venues().get("okx")
    segment = attrs.evolve(
        okx.segments[0], why_unserved=lambda x: "It has none." if x.channel == "trades" else None
    )
    [found] = await checked(attrs.evolve(okx, segments=(segment,)))
    assert (found.problems, found.notes) == ([], ["trades was not tried: It has none."])


async def test_a_halt_fails_with_its_remedy(autojump_clock):
    market = "okx:BTC-USDT"
    halt = partial(Simulator.amend, market=market, state="halted")
    [found] = await checked("okx", halt, markets=[market])
    assert any("(halted" in each and "Name another market" in each for each in found.problems)
