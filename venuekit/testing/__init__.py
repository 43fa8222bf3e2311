"""Simulated venues that can suffer faults, and the building blocks for writing one."""

from venuekit.model.numbers import plain
from venuekit.testing.callers import Call, Client
from venuekit.testing.candles import TrueCandle
from venuekit.testing.exchange import LoggedRequest
from venuekit.testing.limits import Overdraft, Quota, Rules
from venuekit.testing.listing import (
    BookMessage,
    Levels,
    Listing,
    OptionSummary,
    Summary,
    TrueBook,
    TrueTrade,
)
from venuekit.testing.market import SimulatedMarket
from venuekit.testing.messages import Frame, Response, read_json
from venuekit.testing.running import open_simulator
from venuekit.testing.scenario import Scenario
from venuekit.testing.shorthand import define_instrument, rfc3339, whole_number
from venuekit.testing.simulator import Simulator
from venuekit.testing.threaded import serve_simulator
from venuekit.testing.topics import (
    BestTopic,
    BookTopic,
    CandleTopic,
    LiquidationTopic,
    TickerTopic,
    Topic,
    TradeTopic,
)
from venuekit.testing.venue import SimulatedVenue, Socket

__all__ = [
    "BestTopic",
    "BookMessage",
    "BookTopic",
    "Call",
    "CandleTopic",
    "Client",
    "Frame",
    "Levels",
    "LiquidationTopic",
    "Listing",
    "LoggedRequest",
    "OptionSummary",
    "Overdraft",
    "Quota",
    "Response",
    "Rules",
    "Scenario",
    "SimulatedMarket",
    "SimulatedVenue",
    "Simulator",
    "Socket",
    "Summary",
    "TickerTopic",
    "Topic",
    "TradeTopic",
    "TrueBook",
    "TrueCandle",
    "TrueTrade",
    "define_instrument",
    "open_simulator",
    "plain",
    "read_json",
    "rfc3339",
    "serve_simulator",
    "whole_number",
]
