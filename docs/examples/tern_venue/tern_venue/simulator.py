"""A simulated Tern. It shares no code with the adapter, so that one mistake is not made twice."""

import gzip
from collections.abc import Sequence
from decimal import Decimal
from functools import partial

import msgspec

from venuekit import Instrument
from venuekit.testing import (
    BookMessage,
    BookTopic,
    Call,
    Client,
    Frame,
    Listing,
    Quota,
    Response,
    Rules,
    SimulatedVenue,
    Socket,
    Topic,
    TradeTopic,
    TrueTrade,
    read_json,
)


def listing(base: str, price: str, size: str) -> Listing:
    instrument = Instrument(
        venue="tern",
        native=f"{base}_EUR".lower(),
        kind="spot",
        base=base,
        quote="EUR",
        tick_size=Decimal("0.01"),
        lot_size=Decimal("0.0001"),
    )
    return Listing(instrument, price=price, size=size, levels=60, sequence_steps=range(1, 9))


def write_pair(pair: Instrument) -> Frame:
    names = {"symbol": pair.native, "base": pair.base, "quote": pair.quote}
    return {**names, "tick": pair.tick_size, "lot": pair.lot_size}


def pairs(call: Call) -> Response:
    return Response([write_pair(pair) for pair in call.instruments()])


def issue_token(call: Call) -> Response:
    if call.method != "POST":
        return Response({"why": "use POST"}, status=405)
    call.venue_state["issued"] = number = call.venue_state.get("issued", 0) + 1
    token = f"s3cr3t/{number}+{call.time_ms}=="
    call.venue_state.setdefault("unused", set()).add(token)
    return Response({"address": "wss://edge.tern.invalid/stream", "token": token})


def check_token(call: Call) -> Response | None:
    token, unused = call.params.get("token"), call.venue_state.get("unused", set())
    if token not in unused:
        return Response({"why": f"the token {token} is unknown or used"}, status=401)
    unused.remove(token)
    return None


def greet(client: Client) -> None:
    client.send({"type": "welcome", "token": client.params["token"]})


def write_book(symbol: str, book: BookMessage) -> Frame:
    head = {"type": "book", "symbol": symbol, "n": book.sequence, "ms": book.time_ms}
    after = None if book.previous is None else book.previous % 65_536
    return {**head, "after": after, "bids": book.bids, "asks": book.asks}


def write_trade(symbol: str, trades: Sequence[TrueTrade]) -> Frame:
    (trade,) = trades
    head = {"type": "trades", "symbol": symbol, "id": trade.id, "ms": trade.time_ms}
    return {**head, "price": trade.price, "size": trade.size, "taker": trade.side}


def find_topic(client: Client, name: str) -> Topic | None:
    channel, _, symbol = name.partition(":")
    if market := client.market(symbol):
        if channel == "book":
            return BookTopic(name, market, partial(write_book, symbol))
        if channel == "trades":
            return TradeTopic(name, market, partial(write_trade, symbol), batch_max=1)
    return None


class Command(msgspec.Struct):
    op: str
    id: int | None = None
    topics: list[str] = []


def receive(client: Client, text: str) -> None:
    command = read_json(text, Command) or Command("")
    if command.op == "ping":
        client.send({"type": "pong"})
    elif command.op == "unsubscribe":
        for name in command.topics:
            client.unsubscribe(name)
    elif command.op != "subscribe":
        client.send({"type": "error", "id": command.id, "why": "no such op"})
    elif bad := [name for name in command.topics if not find_topic(client, name)]:
        client.send({"type": "error", "id": command.id, "why": "no such topic", "topics": bad})
    else:
        client.send({"type": "subscribed", "id": command.id})
        for topic in filter(None, (find_topic(client, name) for name in command.topics)):
            client.subscribe(topic)


SIMULATED = SimulatedVenue(
    name="tern",
    listings=[listing("BTC", "60000", "0.5"), listing("ETH", "2300", "5")],
    extra_listings=lambda base: [listing(base, "100", "20")],
    rest={"/pairs": pairs, "/token": issue_token},
    sockets={
        "/stream": Socket(
            receive=receive,
            admit=check_token,
            greet=greet,
            wrap=partial(gzip.compress, mtime=0),
            rules=Rules(messages=Quota("messages", 5, 1), idle_s_max=30),
        )
    },
)
