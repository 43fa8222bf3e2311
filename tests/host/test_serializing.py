"""Events encode, copy and pickle alike on the compiled and the Python ladder."""

import copy
import json
import pickle

import attrs
import msgspec
import pytest
import trio

import venuekit
from venuekit.book import ladder, ladder_py
from venuekit.book.data import LevelFormat
from venuekit.testing import open_simulator

WAYS = {
    "json": msgspec.json.encode,
    "sorted json": lambda value: msgspec.json.encode(value, order="sorted"),
    "msgpack": msgspec.msgpack.encode,
    "builtins": msgspec.to_builtins,
    "attrs": lambda value: attrs.asdict(value, recurse=False),
    "pickle": pickle.dumps,
    "copy": lambda value: (type(copy.copy(value)), copy.deepcopy(value)),
    "repr": repr,
}


@pytest.mark.parametrize("way", WAYS)
def test_both_ladders_changes_give_the_same(way):
    sides = b'[["100.50","1e-8"],["99","2.0"]]', b'[["1e3","7"]]'
    ours, plain = (each.Ladder(LevelFormat()).apply(*sides) for each in (ladder, ladder_py))
    assert WAYS[way](ours) == WAYS[way](plain)


async def test_every_event_survives_each_round_trip(autojump_clock):
    market, values = "okx:BTC-USDT-PERP", {}
    async with open_simulator("okx", in_memory=True) as sim, sim.open_feed() as feed:
        async with feed.subscribe(market, channels=venuekit.Channel.__args__, depth=2) as stream:
            with trio.move_on_after(10):
                async for event in stream:
                    values[type(event)] = event
            more = [feed.book(market), feed.best(market), feed.health()]
    assert len(values) == 5
    for value in (*values.values(), *more):
        assert pickle.loads(pickle.dumps(value)) == copy.deepcopy(value) == value
        encoded = msgspec.json.encode(value)
        assert msgspec.json.decode(encoded, type=type(value)) == value
        assert json.loads(json.dumps(msgspec.to_builtins(value))) == json.loads(encoded)
