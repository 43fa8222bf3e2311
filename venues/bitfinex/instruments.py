"""Bitfinex's instrument lists, which hold nothing but the names of the pairs."""

from collections.abc import Iterator
from decimal import Decimal

import msgspec

from venuekit import Instrument
from venuekit.adapter import MarketName, Request, read_rows

_LISTS = {
    "spot": Request("/v2/conf/pub:list:pair:exchange"),
    "perpetual": Request("/v2/conf/pub:list:pair:futures"),
}
_STEP = Decimal("0.00000001")
# Bitfinex cut older assets' codes to three letters. Its own map of them is not read, since a
# market would change its name whenever that did.
_CODES = {
    "UST": "USDT",
    "UDC": "USDC",
    "TSD": "TUSD",
    "USK": "USDK",
    "EUT": "EURT",
    "EUS": "EURS",
    "XCH": "XCHF",
    "WBT": "WBTC",
    "RBT": "RBTC",
    "ALG": "ALGO",
    "AMP": "AMPL",
    "ATO": "ATOM",
    "DAT": "DATA",
    "DOG": "MDOGE",
    "DSH": "DASH",
    "IOT": "IOTA",
    "MNA": "MANA",
    "OMN": "OMNI",
    "QSH": "QASH",
    "QTM": "QTUM",
    "SNG": "SNGLS",
    "STJ": "STORJ",
    "VSY": "VSYS",
    "AAA": "TESTAAA",
    "BBB": "TESTBBB",
}


def listings(name: MarketName | None) -> list[Request]:
    return [request for kind, request in _LISTS.items() if name is None or name.kind == kind]


def decode_instruments(request: Request, body: bytes) -> Iterator[Instrument]:
    (pairs,) = msgspec.json.decode(body, type=tuple[list[msgspec.Raw]])
    return read_rows(pairs, str, _instrument)


def _instrument(pair: str) -> Instrument:
    if ":" not in pair and len(pair) != 6:
        raise ValueError("a pair with no colon must be two codes of three letters")
    codes = pair.split(":") if ":" in pair else [pair[:3], pair[3:]]
    is_perpetual = ":" in pair and all(code.endswith("F0") for code in codes)
    if is_perpetual:
        codes = [code.removesuffix("F0") for code in codes]
    base, quote = (_CODES.get(code, code) for code in codes)
    return Instrument(
        venue="bitfinex",
        native=f"t{pair}",
        kind="perpetual" if is_perpetual else "spot",
        base=base,
        quote=quote,
        settle=quote if is_perpetual else None,
        tick_size=_STEP,
        lot_size=_STEP,
        price_digits=5,
    )
