"""The faults that any venue can suffer, judged by what its adapter declares and by the truth.

The other files here pin down the exact course of each fault on five venues. This one takes in every
further venue by itself, once for each segment. Its oracle fails any event that is untrue.
"""

import pytest
import trio

import venuekit
from tests.faults.support import ADAPTERS, BACK, VENUES, on, watching
from tests.feed.support import only, replayed, states, venue_of
from tests.support import EXCHANGES
from venuekit.testing.running import installed


def pairs_of(venue):
    """The first two simulated markets of each segment, with the segment."""
    listed = [each.instrument for each in installed().get(venue).listings]
    for segment in ADAPTERS.get(venue).segments:
        yield tuple(each.market for each in listed if each.segment == segment.name)[:2], segment


# One of the five stays in, to show that these tests ask nothing that a sound venue cannot give.
_PINNED = {venue_of(market) for market, _ in VENUES} - {"kraken"}
_FOUND = dict(pair for venue in EXCHANGES if venue not in _PINNED for pair in pairs_of(venue))
SEGMENT_OF = {market: segment for (market, _), segment in _FOUND.items()}
each_segment = on([*_FOUND])


def scene_of(market, *others, **options):
    return watching(market, *others, channels=SEGMENT_OF[market].channels, rate=2, **options)


async def assert_mended(scene, *markets, channels=("book", "trades"), within_s=45):
    with trio.fail_after(within_s):
        await trio.sleep(3)
        while not scene.feed.health().synchronized:
            await trio.sleep(1)
    await scene.assert_level(*markets, channels=channels)


@each_segment
async def test_no_harmed_update_makes_a_wrong_book(autojump_clock, tmp_path, market, neighbour):
    record = tmp_path / "run.jsonl"
    async with watching(market, neighbour, rate=2, record=record) as scene:
        for harm in ("lost", "overtaken", "crossed", "garbled", "repeated"):
            scene.sim.spoil_update(market, harm)
            await trio.sleep(12)
        await assert_mended(scene, market, neighbour, channels=("book",))
        live = scene.states(market)
    assert ("synchronizing", "unreadable") in live or ("synchronizing", "gap") in live
    assert states(await replayed(record), market)[-len(live) :] == live


@each_segment
@pytest.mark.parametrize("whole_socket", [False, True])
async def test_a_frozen_book_is_noticed(autojump_clock, market, neighbour, whole_socket):
    async with watching(market, neighbour, rate=10) as scene:
        await trio.sleep(5)
        scene.sim.silence(venue_of(market) if whole_socket else market)
        await trio.sleep(15)
        assert scene.states(market)[0][1] == "silent"
        await assert_mended(scene, market, neighbour, channels=("book",))


@each_segment
async def test_a_close_is_owned_up_to_and_mended(autojump_clock, market, neighbour):
    async with scene_of(market, neighbour) as scene:
        scene.sim.disconnect(venue_of(market))
        await assert_mended(scene, market, neighbour)
        for channel in SEGMENT_OF[market].channels:
            assert scene.states(market, channel)[0] == ("disconnected", "closed")


@each_segment
@pytest.mark.parametrize("accepting", [False, True])
async def test_an_outage_is_waited_out_within_the_limits(
    autojump_clock, market, neighbour, accepting
):
    async with scene_of(market) as scene:
        scene.sim.outage(venue_of(market), 600, accepting=accepting)
        await trio.sleep(599)
        assert BACK not in scene.states()
        await assert_mended(scene, market, within_s=90)


@each_segment
async def test_a_block_is_called_one(autojump_clock, market, neighbour):
    async with watching(market, rate=0.5) as scene:
        scene.sim.refuse(venue_of(market), 451, 200)
        scene.sim.disconnect(venue_of(market))
        await trio.sleep(199)
        assert scene.states(market)[-1] == ("disconnected", "blocked")
        await assert_mended(scene, market, channels=("book",), within_s=700)


@each_segment
async def test_a_late_stream_is_withheld(autojump_clock, market, neighbour):
    async with scene_of(market) as scene:
        await trio.sleep(5)
        scene.sim.lag(venue_of(market), 9, over_s=9)
        await trio.sleep(12)
        with pytest.raises(venuekit.BookNotSynchronized):
            scene.feed.book(market)
        scene.sim.lag(venue_of(market), 0)
        await assert_mended(scene, market, within_s=90)


@each_segment
async def test_frames_that_are_no_message_end_no_connection(autojump_clock, market, neighbour):
    junk = ("", "null", "[]", "{}", "<html>", '{"new":1}', b"\xff\x00", "[" * 10**5 + "]" * 10**5)
    async with scene_of(market, neighbour) as scene:
        for frame in junk:
            scene.sim.inject(venue_of(market), frame)
        await assert_mended(scene, market, neighbour)
        assert {each.reconnects for each in scene.feed.health().connections} == {0}


@each_segment
async def test_what_is_sent_again_is_delivered_once(autojump_clock, market, neighbour):
    async with scene_of(market) as scene:
        for _ in range(3):
            await trio.sleep(4)
            scene.sim.resend(market)
        await assert_mended(scene, market)
        ids = [each.id for each in only(scene.events, venuekit.Trade)]
        assert len(set(ids)) == len(ids) > 0


@each_segment
async def test_a_crossed_book_is_withheld(autojump_clock, market, neighbour):
    async with watching(market, neighbour, rate=1) as scene:
        scene.sim.auction(market, 40)
        await trio.sleep(39)
        assert scene.states(market)[0] == ("synchronizing", "crossed")
        assert BACK not in scene.states(market)
        await assert_mended(scene, market, neighbour, channels=("book",))


@each_segment
async def test_a_delisted_market_ends_alone(autojump_clock, market, neighbour):
    async with watching(market, neighbour, rate=0.5) as scene:
        scene.sim.amend(market, state="ended")
        await trio.sleep(90)
        with pytest.raises(venuekit.BookNotSynchronized):
            scene.feed.book(market)
        await trio.sleep(200)
        assert scene.states(market)[-1] == ("ended", "delisted")
        await scene.assert_level(neighbour)


@each_segment
async def test_a_new_listing_can_be_added(autojump_clock, market, neighbour):
    async with watching(market, rate=2) as scene:
        await trio.sleep(11)
        await scene.stream.add(*(new := scene.sim.list_asset(venue_of(market), "NEW")))
        await assert_mended(scene, *new, channels=("book",))
        assert scene.states(market) == []
