"""Order books from crypto venues that are right, or say that they are not."""

from venuekit.model.errors import UnknownMarket, UnknownVenue, UsageError, VenuekitError
from venuekit.model.events import Channel, Level, Side
from venuekit.model.instruments import Instrument

__all__ = [
    "Channel",
    "Instrument",
    "Level",
    "Side",
    "UnknownMarket",
    "UnknownVenue",
    "UsageError",
    "VenuekitError",
]
