"""Checks on the real traffic in `new-venues`, whose files each hold one venue."""

import gzip
import json

import attrs

from tests.feed.support import CHANNELS, only, replayed, write_records
from tests.support import capture, records, shared
from tests.venues.support import level
from venuekit import BookUpdate, Status, open_replay
from venuekit.adapter import Request


def assert_ends_as_expected(name, events):
    expected = json.loads(shared("new-venues/expected.json").read_text())[name.split("/")[1]]
    ends = {each.market: (each.sequence, each.bid, each.ask) for each in only(events, BookUpdate)}
    assert ends == {
        market: (end["sequence"], level(*end["bid"]), level(*end["ask"]))
        for market, end in expected.items()
    }
    assert faults(events) == set()


def faults(events):
    return {(x.market, x.channel, x.reason) for x in only(events, Status) if x.reason}


async def without_layouts(venue, name):
    """The events of a capture when every frame goes to the decoder."""
    segments = tuple(attrs.evolve(segment, layouts=()) for segment in venue.segments)
    async with (
        open_replay(capture(name), venues=[attrs.evolve(venue, segments=segments)]) as replay,
        replay.subscribe(channels=CHANNELS) as stream,
    ):
        return [event async for event in stream]


async def faults_without(name, folder, *marks):
    """The faults in a replay that lacks the middle one of the frames that have all the marks."""
    kept = records(name)
    frames = [x for x in kept if x.get("type") == "recv" and all(m in x["text"] for m in marks)]
    kept.remove(frames[len(frames) // 2])
    return faults(await replayed(write_records(folder / "cut.jsonl", kept)))


def real_list(segment, name):
    """A real list's instruments by name. No name may come twice."""
    body = gzip.decompress(shared(f"new-venues/instruments/{name}.json.gz").read_bytes())
    assert segment.diagnose(200, body) is None
    found = list(segment.decode_instruments(Request("/list"), body))
    by_name = {each.market: each for each in found}
    assert len(by_name) == len(found)
    return by_name
