"""Binance's usual messages, for the fast path. Each must mean what the decoder makes of it."""

from collections.abc import Mapping

from venuekit import Channel
from venuekit.adapter import Layout, Sides

from .instruments import SegmentName

# `m` says whether the buyer was the maker.
_TRADE = {"p": "<price>", "q": "<size>", "T": "<ms>", "m": Sides(buy=False, sell=True)}
_BEST = {"b": "<bid_price>", "B": "<bid_size>", "a": "<ask_price>", "A": "<ask_size>"}
_MARK = {"p": "<mark_price>", "i?": "<index_price>", "r": "<funding_rate>"}


def _layout(channel: Channel, stream: str, data: Mapping[str, object]) -> Layout:
    message = {"stream": f"<lower_symbol>@{stream}", "data": {"s": "<symbol>", **data}}
    return Layout(channel, message)


def layouts(segment: SegmentName) -> tuple[Layout, ...]:
    spot = segment == "spot"
    diff = {"E": "<ms>", "U": "<first>", "u": "<sequence>", "b": "<bids>", "a": "<asks>"}
    ticker = {"E": "<ms>", "c": "<last_price>", "h": "<high_24h>", "l": "<low_24h>"}
    ticker["q" if segment == "coinm" else "v"] = "<volume_24h>"
    ticker |= {f"{key}?": hole for key, hole in _BEST.items()}
    if not spot:
        diff["pu"] = "<previous>"
    common = (
        _layout("book", "depth@<digits>ms", diff),
        _layout("book", "depth", diff),
        _layout("quotes", "bookTicker", {"u": "<sequence>", "E?": "<ms>", **_BEST}),
        _layout("trades", "trade", {"t": "<numbered_id>", "X": "<absent>", **_TRADE}),
        _layout("trades", "aggTrade", {"a": "<numbered_id>", "X": "<absent>", **_TRADE}),
        _layout("ticker", "ticker", ticker),
    )
    futures = (
        _layout("trades", "trade", {"t": "<id>", "X": {"MARKET", "RPI"}, **_TRADE}),
        _layout("ticker", "markPrice@1s", {"E": "<ms>", "T": "<next_funding_ms>", **_MARK}),
    )
    return common if spot else common + futures
