"""Market names as people type them, and finding the instrument that they mean."""

from datetime import UTC, datetime
from decimal import Decimal

import attrs
import pytest

from venuekit import Instrument, UnknownMarket, UsageError
from venuekit.model.catalog import Catalog, look_up, unknown
from venuekit.model.names import parse_name

EXPIRY_NS = int(datetime(2027, 3, 26, 8, tzinfo=UTC).timestamp()) * 10**9


def listed(native, kind="spot", base="BTC", quote="USDT", **more):
    one = Decimal(1)
    return Instrument(
        venue="v", native=native, segment=kind, kind=kind, base=base, quote=quote,
        tick_size=one, lot_size=one, **more,
    )  # fmt: skip


DATED = {"quote": "USD", "settle": "BTC", "expiry_ns": EXPIRY_NS}
SPOT = listed("BTCUSDT")
INSTRUMENTS = [
    SPOT,
    listed("BTCUSDT", "perpetual", settle="USDT"),
    listed("ETH-USDT-SWAP", "perpetual", base="ETH", settle="USDT"),
    listed("BTCUSD_270326", "future", **DATED),
    listed("BTC-26MAR27-90000-C", "option", strike=Decimal("9e4"), right="call", **DATED),
    listed("XRP-26MAR27-0d5-P", "option", "XRP", strike=Decimal("0.50"), right="put", **DATED),
    listed("测试USDT", base="测试"),
    listed("XBT/EUR", quote="EUR"),
    listed("A_B-USDT", base="a_b"),
]
SPELLINGS = {
    "v:BTC-USDT": [
        *("V:btc-usdt", "v:BTC/USDT", "v:btc_usdt", "v:BTC USDT", " v : BTC / USDT\r\n"),
        *("\ufeffv:BTC-USDT", "v:\u00a0BTC-USDT\t", "v:BTC\u3000USDT"),
    ],
    "v:BTC-USDT-PERP": [
        "v:btc_usdt_perp",
        "v:BTC/USDT PERP",
        "v:BTC/USDT:USDT",
        "v:btc/usdt : usdt",
    ],
    "v:ETH-USDT-PERP": ["v:ETH-USDT-SWAP", "v:eth/usdt/swap"],
    "v:BTC-USD-20270326": ["v:btc/usd/20270326", "v:BTC/USD:BTC-270326", "v:btcusd_270326"],
    "v:BTC-USD-20270326-90000-C": [
        *("v:btc-usd-20270326-90000.0-c", "v:BTC/USD:BTC-270326-90000-C", "v:btc-26mar27-90000-c"),
    ],
    "v:XRP-USD-20270326-0.5-P": ["v:XRP-USD-20270326-0.500-P", "v:XRP-26MAR27-0d5-P"],
    "v:测试-USDT": ["v:测试/usdt", "v:测试USDT"],
    "v:BTC-EUR": ["v:XBT/EUR", "v:xbt-eur"],
    "v:AB-USDT": ["v:A_B-USDT"],
}


def find(text, instruments=INSTRUMENTS):
    return look_up(parse_name(text), [Catalog(instruments)])


def test_canonical_names_follow_from_the_instrument():
    assert [instrument.market for instrument in INSTRUMENTS] == list(SPELLINGS)


@pytest.mark.parametrize("market", SPELLINGS)
def test_every_spelling_finds_the_market(market):
    found = {text: find(text).market for text in [market, *SPELLINGS[market]]}
    assert found == dict.fromkeys(found, market)


@pytest.mark.parametrize(
    "text", ["", "BTC-USDT", "v:", ":BTC-USDT", "BTC/USDT:USDT", "v:\x1b[2J", "v:" + "A" * 200]
)
def test_what_is_no_name_is_told_the_form(text):
    with pytest.raises(UnknownMarket, match="Write venue:BASE-QUOTE") as caught:
        parse_name(text)
    assert str(caught.value).isprintable()


def test_a_list_in_place_of_a_name_is_told_to_unpack():
    with pytest.raises(UsageError, match=r"\*markets"):
        parse_name(["v:BTC-USDT"])


@pytest.mark.parametrize("text", ["v:ETH-USDT", "v:BTC-EUR-PERP", "v:BTC/USDT:BTC", "w:BTCUSDT"])
def test_there_is_no_fallback_to_another_kind_settlement_or_venue(text):
    assert find(text) is None


def test_the_name_of_a_spot_pair_is_never_taken_for_its_contract():
    contract = listed("ABC_USDT", "perpetual", base="ABC")
    assert find(f"{contract.venue}:ABC_USDT", [contract]) == contract
    assert find(f"{contract.venue}:ABC-USDT", [contract, listed("BTC_USDT")]) is None


def test_a_symbol_of_two_markets_lists_both():
    catalogs = [Catalog([each]) for each in INSTRUMENTS]
    with pytest.raises(UnknownMarket, match="could be") as caught:
        look_up(parse_name("v:btcusdt"), catalogs)
    assert caught.value.matches == ("v:BTC-USDT", "v:BTC-USDT-PERP")


def test_a_canonical_name_wins_over_another_markets_symbol():
    assert find("v:BTC-USDT", [listed("BTC-USDT", "perpetual"), SPOT]) == SPOT


def test_two_instruments_of_one_name_are_the_adapters_fault():
    with pytest.raises(UnknownMarket, match="'BTCUSDT' and 'XBTUSDT' the same name"):
        find("v:BTC-USDT", [SPOT, listed("XBTUSDT")])


def test_a_newer_definition_replaces_the_old():
    finer = attrs.evolve(SPOT, tick_size=Decimal("0.001"))
    assert Catalog([SPOT, finer]).instruments() == [finer]
    assert find("v:BTCUSDT", [SPOT, finer]) == finer


def test_a_live_instrument_replaces_an_ended_one_of_its_name():
    ended = listed("BTCUSDT_OLD", state="ended")
    assert find("v:BTC-USDT", [ended]) == ended
    assert find("v:BTC-USDT", [ended, SPOT]) == find("v:BTC-USDT", [SPOT, ended]) == SPOT


@pytest.mark.parametrize(
    ("text", "nearest"),
    [("v:BTC-USTD", "v:BTC-USDT"), ("v:eth-usdt", "v:ETH-USDT-PERP"), ("v:XBTEUR", "v:BTC-EUR")],
)
def test_an_unknown_name_gets_near_matches(text, nearest):
    error = unknown(parse_name(text), [Catalog(INSTRUMENTS)], "v", "List them.")
    assert nearest in error.matches
    assert repr(nearest) in str(error).partition("Did you mean")[2]
    others = [attrs.evolve(INSTRUMENTS[0], native=f"C{n}USDT", base=f"C{n}") for n in range(500)]
    assert nearest in unknown(parse_name(text), [Catalog([*others, *INSTRUMENTS])], "v", "").matches


def test_swapped_letters_are_matched_in_a_long_list():
    others = [listed(f"C{n:02}USDT", base=f"C{n:02}") for n in range(500)]
    catalog = Catalog([*others, listed("SOLUSDT", base="SOL")])
    assert unknown(parse_name("v:SLO-USDT"), [catalog], "v", "").matches[0] == "v:SOL-USDT"


def test_a_name_like_no_other_gets_only_the_remedy():
    error = unknown(parse_name("v:QQQ/WWW:ZZZ"), [Catalog([SPOT])], "v", "List them.")
    assert str(error) == "v has no 'v:QQQ-WWW-PERP' settled in ZZZ. List them."
