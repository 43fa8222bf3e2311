"""Values that no market can have, in trades, quotes and tickers. The ladder judges a book's."""

from decimal import Decimal
from typing import Any

import attrs

from venuekit.adapter.messages import QuoteData, TradeData
from venuekit.model.errors import excerpt
from venuekit.model.fault import Fault
from venuekit.model.numbers import plain

_TICKER_PRICES = (
    *("last_price", "bid_price", "ask_price", "mark_price", "index_price"),
    *("high_24h", "low_24h", "underlying_price"),
)
_TICKER_SIZES = ("bid_size", "ask_size", "open_interest", "volume_24h")
# An empty side has a volatility of 0, and a dated future a funding interval of 0.
_NONE_UNLESS_POSITIVE = ("mark_iv", "bid_iv", "ask_iv", "funding_interval_s")


@attrs.frozen(kw_only=True)
class ValueRules:
    """What a segment declares of its prices.

    A negative size and a crossed quote are impossible on every segment. With `auctions`, a crossed
    quote is the venue's own and may last a while.
    """

    positive_prices: bool = False
    auctions: bool = False

    def is_placeholder(self, trade: TradeData) -> bool:
        """Whether a record only takes up a number, and nothing was traded."""
        return self.positive_prices and not trade.size

    def check_trade(self, trade: TradeData) -> Fault | None:
        if self.positive_prices and trade.price <= 0:
            return _impossible("a trade's price", trade.price)
        return None

    def check_quote(self, quote: QuoteData) -> Fault | None:
        bid, ask = quote.bid, quote.ask
        for level in (bid, ask):
            if level is None:
                continue
            if level.size < 0:
                return _impossible("a quote's size", level.size)
            if self.positive_prices and level.price <= 0:
                return _impossible("a quote's price", level.price)
        return _crossed("quote", bid.price, ask.price) if bid and ask else None

    def clean_ticker(self, fields: dict[str, Any]) -> Fault | None:
        """Clear each impossible field, and return why the ticker cannot be shown, if it cannot.

        A price of 0 is how venues say that there is none, so it is cleared without a fault. A
        crossed bid and ask are kept, since the next message may change only one of them.
        """
        fault = None
        for name in _TICKER_PRICES if self.positive_prices else ():
            if (price := fields[name]) is not None and price <= 0:
                fields[name] = None
                fault = _impossible(f"a ticker's {name}", price) if price else fault
        for name in _NONE_UNLESS_POSITIVE:
            if (figure := fields[name]) is not None and figure <= 0:
                fields[name] = None
        for name in _TICKER_SIZES:
            if (size := fields[name]) is not None and size < 0:
                fields[name] = None
                fault = _impossible(f"a ticker's {name}", size)
        bid, ask = fields["bid_price"], fields["ask_price"]
        if fault or bid is None or ask is None or not (fields["bid_size"] and fields["ask_size"]):
            return fault
        return _crossed("ticker", bid, ask)


def _shown(value: Decimal) -> str:
    return excerpt(plain(value), 60)


def _impossible(what: str, value: Decimal) -> Fault:
    return Fault("unreadable", f"{what} cannot be {_shown(value)}")


def _crossed(what: str, bid: Decimal, ask: Decimal) -> Fault | None:
    if bid < ask:
        return None
    return Fault("crossed", f"a {what} has bid {_shown(bid)} and ask {_shown(ask)}")
