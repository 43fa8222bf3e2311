"""Binance's notices of halts. Only futures have any, and spot's are found from its list."""

import msgspec
from msgspec import Struct

from venuekit.adapter import Interest, Notice, Notices

from .instruments import read_state

_STREAM = "!contractInfo"


class _Contract(Struct):
    symbol: str = msgspec.field(name="s")
    status: str = msgspec.field(name="cs")


class _Push(Struct):
    data: _Contract


def _topics(interest: Interest) -> tuple[str, ...]:
    # Documented: USD-M serves this stream only on the path of its trades and tickers.
    served = interest.instrument.segment == "coinm" or interest.channel in ("trades", "ticker")
    return (_STREAM,) if served else ()


def _decode(frame: bytes) -> tuple[Notice, ...]:
    if _STREAM.encode() not in frame:
        return ()
    contract = msgspec.json.decode(frame, type=_Push).data
    halted = read_state(contract.status) != "trading"
    return (Notice(halted, f"the contract's status is {contract.status}", contract.symbol),)


FUTURES_NOTICES = Notices(decode=_decode, topics=_topics)
