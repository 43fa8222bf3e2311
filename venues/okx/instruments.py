"""OKX's instrument lists.

`BTC-USD-SWAP` is margined in the coin and `BTC-USD_UM-SWAP` in dollars, on the same index. So that
they do not share a name, a family's suffix stays in it: `okx:BTC-USDUM-PERP`, whose quote is USD.
Documented under "instFamily and uly parameter explanation" in https://www.okx.com/docs-v5/en/.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import Generic, Literal

import attrs
import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, InstrumentState, Kind
from venuekit.adapter import MarketName, Request, decimal_or_none, read_rows, split_rows

from .._adapters import EXACT, NS_PER_MS, T

_INSTRUMENTS = "/api/v5/public/instruments"
_UNDERLYINGS = "/api/v5/public/underlying"
KINDS: dict[str, Kind] = {
    "SPOT": "spot",
    "SWAP": "perpetual",
    "FUTURES": "future",
    "OPTION": "option",
}
INST_TYPES = {kind: inst_type for inst_type, kind in KINDS.items()}
_RIGHTS: dict[str, Literal["call", "put"]] = {"C": "call", "P": "put"}
_STATES: dict[str, InstrumentState] = {
    "live": "trading",
    "post_only": "trading",
    "expired": "ended",
}


class _Row(Struct, rename="camel"):
    inst_id: str
    inst_type: str
    state: str
    tick_sz: Decimal
    lot_sz: Decimal
    min_sz: str = ""
    max_lmt_sz: str = ""
    base_ccy: str = ""
    quote_ccy: str = ""
    settle_ccy: str = ""
    ct_val: str = ""
    ct_mult: str = ""
    ct_val_ccy: str = ""
    exp_time: str = ""
    stk: str = ""
    opt_type: str = ""


class DataReply(Struct, Generic[T]):
    """The envelope of a successful REST reply."""

    code: Literal["0"]
    data: list[T]


def read_state(state: str) -> InstrumentState:
    """A state that we do not know is a halt. Raises ValueError for a blank one."""
    if not state:
        raise ValueError("no state")
    return _STATES.get(state, "halted")


def listings(name: MarketName | None) -> Iterator[Request]:
    for inst_type, kind in KINDS.items():
        if name is not None and name.kind != kind:
            continue
        if kind != "option":
            yield Request(_INSTRUMENTS, {"instType": inst_type})
        elif name is None:
            # Documented: options are listed only a family or an underlying at a time.
            yield Request(_UNDERLYINGS, {"instType": inst_type})
        else:
            family = f"{name.base}-{'USD_UM' if name.quote == 'USDUM' else name.quote}"
            yield Request(_INSTRUMENTS, {"instType": inst_type, "instFamily": family})


def decode_instruments(request: Request, body: bytes) -> Iterator[Instrument | Request]:
    rows = split_rows(
        body, "data", lambda text: msgspec.json.decode(text, type=DataReply[Raw]).data
    )
    if request.path == _UNDERLYINGS:
        for underlyings in read_rows(rows, list[str], sorted):
            for underlying in underlyings:
                yield Request(_INSTRUMENTS, {"instType": "OPTION", "uly": underlying})
    else:
        yield from read_rows(rows, _Row, _instrument)


def _instrument(row: _Row) -> Instrument:
    kind = KINDS[row.inst_type]
    if kind == "spot":
        base, family = row.base_ccy, row.quote_ccy
        unit_size, unit_asset = Decimal(1), base
    else:
        base, family, *_ = row.inst_id.split("-")
        unit_size = EXACT.multiply(Decimal(row.ct_val), Decimal(row.ct_mult or 1))
        unit_asset = row.ct_val_ccy
    quote = family.partition("_")[0]
    if unit_asset not in (base, quote):
        raise ValueError(f"contracts of {unit_asset!r} cannot be converted to {base}")
    instrument = Instrument(
        venue="okx",
        native=row.inst_id,
        kind=kind,
        base=base,
        quote=family,
        settle=row.settle_ccy or None,
        tick_size=row.tick_sz,
        lot_size=row.lot_sz,
        unit_size=unit_size,
        unit_asset=unit_asset,
        min_size=decimal_or_none(row.min_sz),
        max_size=decimal_or_none(row.max_lmt_sz),
        expiry_ns=int(row.exp_time) * NS_PER_MS if kind in ("future", "option") else None,
        strike=Decimal(row.stk) if kind == "option" else None,
        right=_RIGHTS[row.opt_type] if kind == "option" else None,
        state=read_state(row.state),
    )
    # The name was made from the family, and is kept.
    return instrument if quote == family else attrs.evolve(instrument, quote=quote)
