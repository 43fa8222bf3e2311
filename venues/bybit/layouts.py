"""Bybit's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from venuekit.adapter import Layout, Sides

_UPDATE = {
    "topic": "orderbook.<depth>.<symbol>",
    "type": "delta",
    "ts": "<ms>",
    "data": {"s": "<symbol>", "b": "<bids>", "a": "<asks>", "u": "<sequence>"},
}
_QUOTE = {
    "topic": "orderbook.1.<symbol>",
    "type": "snapshot",
    "ts": "<ms>",
    "data": {
        "s": "<symbol>",
        "b": [["<bid_price>", "<bid_size>"]],
        "a": [["<ask_price>", "<ask_size>"]],
        "u": "<sequence>",
    },
}
_TRADE = {
    "s": "<symbol>",
    "i": "<id>",
    "p": "<price>",
    "v": "<size>",
    "S": Sides(buy="Buy", sell="Sell"),
    "T": "<ms>",
}
_TICKER = {
    "symbol?": "<symbol>",
    "lastPrice?": "<last_price>",
    "bid1Price?": "<bid_price>",
    "bid1Size?": "<bid_size>",
    "ask1Price?": "<ask_price>",
    "ask1Size?": "<ask_size>",
    "markPrice?": "<mark_price>",
    "indexPrice?": "<index_price>",
    "fundingRate?": "<funding_rate>",
    "nextFundingTime?": "<next_funding_ms>",
    "fundingIntervalHour": "<absent>",  # It comes in a snapshot, and then only when it changes.
    "highPrice24h?": "<high_24h>",
    "lowPrice24h?": "<low_24h>",
}
# A message that has only `openInterest` is left to the decoder, which halves it.
_OPEN_INTEREST = (
    {"singleOpenInterest": "<absent>", "openInterest": "<absent>"},
    {"singleOpenInterest": "<open_interest>"},
)


def layouts(*, inverse: bool) -> tuple[Layout, ...]:
    ticker = {**_TICKER, "turnover24h?" if inverse else "volume24h?": "<volume_24h>"}
    return (
        Layout("book", _UPDATE),
        Layout("quotes", _QUOTE),
        Layout("trades", {"topic": "publicTrade.<symbol>", "data": [_TRADE, ...]}),
        *(
            Layout("ticker", {"topic": "tickers.<symbol>", "ts": "<ms>", "data": ticker | form})
            for form in _OPEN_INTEREST
        ),
    )


# An option's ticker is always whole, and has keys of its own. The decoder goes by this table too.
OPTION_TICKER = {
    "lastPrice": "last_price",
    "bidPrice": "bid_price",
    "bidSize": "bid_size",
    "askPrice": "ask_price",
    "askSize": "ask_size",
    "markPrice": "mark_price",
    "indexPrice": "index_price",
    "openInterest": "open_interest",
    "highPrice24h": "high_24h",
    "lowPrice24h": "low_24h",
    "volume24h": "volume_24h",
    "underlyingPrice": "underlying_price",
    "markPriceIv": "mark_iv",
    "bidIv": "bid_iv",
    "askIv": "ask_iv",
    **{greek: greek for greek in ("delta", "gamma", "vega", "theta")},
}
_OPTION = {"symbol?": "<symbol>", **{f"{key}?": f"<{name}>" for key, name in OPTION_TICKER.items()}}
# Trades have none, since a layout cannot hold a symbol against the coin in its topic.
OPTION_LAYOUTS = (
    Layout("book", _UPDATE),
    Layout("ticker", {"topic": "tickers.<symbol>", "ts": "<ms>", "data": _OPTION}),
)
