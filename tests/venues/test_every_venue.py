"""What must hold for all the adapters alike."""

import copy

import msgspec
import pytest

from tests.venues.support import SEGMENTS, decode, loads, parse, verdict
from venuekit.adapter import BookData
from venuekit.adapter.discovery import find_venues

SIDES = {"b": [["9", "1"]], "a": []}
BINANCE = {"stream": "abc@depth@100ms", "data": {"E": 1, "s": "ABC", "U": 4, "u": 5, **SIDES}}
BINANCE_FUTURES = {**BINANCE, "data": {**BINANCE["data"], "pu": 3}}
BYBIT = {"topic": "orderbook.50.ABC", "type": "delta", "ts": 1, "data": {"u": 5, **SIDES}}
OKX = {
    "arg": {"channel": "books", "instId": "ABC"},
    "action": "update",
    "data": [{"bids": [], "asks": [], "ts": "1", "seqId": 5, "prevSeqId": 5}],
}
DERIBIT = {
    "method": "subscription",
    "params": {
        "channel": "book.ABC.100ms",
        "data": {
            "type": "change",
            "timestamp": 1,
            "change_id": 5,
            "prev_change_id": 3,
            "bids": [],
            "asks": [],
        },
    },
}
# Each holds only what an update cannot do without.
UPDATES = {
    ("binance", "spot"): BINANCE,
    ("binance", "usdm"): BINANCE_FUTURES,
    ("binance", "coinm"): BINANCE_FUTURES,
    **{("bybit", name): BYBIT for name in ("spot", "linear", "inverse", "option")},
    ("okx", None): OKX,
    ("deribit", None): DERIBIT,
}
ERRORS = {
    "binance": {"code": -1121, "msg": "bad", "data": []},
    "bybit": {"retCode": 10001, "retMsg": "bad", "result": {"list": []}},
    "okx": {"code": "51001", "msg": "bad", "data": []},
    "deribit": {"error": {"code": -32602, "message": "bad"}},
}
UNREADABLE = (ValueError, msgspec.DecodeError)

each_segment = pytest.mark.parametrize("key", SEGMENTS, ids=str)


def spoilt(frame):
    """The frame with one field lost, or with one integer made into something else."""
    for key, value in frame.items() if isinstance(frame, dict) else enumerate(frame):
        variants = []
        if type(value) is int:
            variants = [str(value), value + 0.5, None, True]
        elif key in ("data", "params", "arg", 0):
            variants = list(spoilt(value))
        for variant in variants:
            changed = copy.copy(frame)
            changed[key] = variant
            yield changed
        if key != "method":
            changed = copy.copy(frame)
            del changed[key]
            yield changed


@each_segment
def test_an_update_that_lacks_anything_is_refused(key):
    (update,) = decode(SEGMENTS[key], UPDATES[key])
    assert (type(update), update.symbol, update.sequence) == (BookData, "ABC", 5)
    for frame in spoilt(UPDATES[key]):
        with pytest.raises(UNREADABLE):
            decode(SEGMENTS[key], frame)


@each_segment
@pytest.mark.parametrize("frame", [b"", b"<html>", b'{"data":', b"[]", b"null", b"\xff"])
def test_what_is_no_message_is_refused(key, frame):
    with pytest.raises(UNREADABLE):
        decode(SEGMENTS[key], frame)


@each_segment
def test_a_new_kind_of_message_is_passed_over(key):
    assert decode(SEGMENTS[key], {"greetings": "from the future"}) == []


@each_segment
def test_an_error_is_not_an_empty_list(key):
    segment, error = SEGMENTS[key], ERRORS[key[0]]
    assert verdict(segment, 200, error) == ("refused", 0)
    with pytest.raises(UNREADABLE):
        parse(segment, error)


@each_segment
@pytest.mark.parametrize("status", [429, 503])
def test_plain_http_failures_are_left_to_their_status(key, status):
    assert verdict(SEGMENTS[key], status, ERRORS[key[0]]) is None
    assert verdict(SEGMENTS[key], status, b"<html>\xff</html>") is None


@each_segment
def test_requests_stay_json_whatever_the_symbol(key):
    topic = 'trades:测试"\\'
    for request in (SEGMENTS[key].subscribe, SEGMENTS[key].unsubscribe):
        assert repr(topic)[8:-1] in repr(loads(request(7, [topic])))


@pytest.mark.parametrize("venue", ERRORS)
def test_each_is_found_by_its_entry_point_and_has_a_testnet(venue):
    for segment in find_venues().get(venue).segments:
        assert segment is SEGMENTS[venue, segment.name]
        assert segment.environments["testnet"] != segment.environments["production"]
