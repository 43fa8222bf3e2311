"""Order books and positions from crypto venues that are right, or say that they are not.

The names listed here are public, and so are those that `venuekit.aio` (for asyncio programs),
`venuekit.blocking` (for plain code and threads), `venuekit.adapter`,
`venuekit.adapter.accounts`, `venuekit.testing`, `venuekit.testing.accounts`,
`venuekit.testing.strategies` and `venuekit.testing.conformance` list. No others are.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from venuekit import _startup  # noqa: F401  First, since the others are slow.
from venuekit.feed.best import BestPrices, Offer
from venuekit.feed.config import Config, load_config
from venuekit.feed.feed import Feed
from venuekit.feed.health import ConnectionHealth, Health, MarketHealth, StreamHealth
from venuekit.feed.live import LiveFeed, open_feed
from venuekit.feed.replay import Replay, open_replay
from venuekit.feed.stream import Stream
from venuekit.feed.sweep import Sweep, SweepPart
from venuekit.model.errors import (
    AdapterError,
    BookNotSynchronized,
    RecordingError,
    UnknownMarket,
    UnknownVenue,
    UsageError,
    VenuekitError,
    VenueUnavailable,
)
from venuekit.model.events import (
    Book,
    BookUpdate,
    Candle,
    Changes,
    Event,
    Greeks,
    Level,
    Liquidation,
    Overrun,
    Quote,
    Reason,
    Side,
    State,
    Status,
    Ticker,
    Trade,
)
from venuekit.model.instruments import Instrument, InstrumentState
from venuekit.model.names import Kind, Right

if TYPE_CHECKING:
    from venuekit import aio as aio
    from venuekit import blocking as blocking
    from venuekit.gateway import (
        ClientHealth,
        Gateway,
        GatewayHealth,
        SubscriptionHealth,
        serve_gateway,
    )
    from venuekit.inventory import (
        AccountStatus,
        Balance,
        Breach,
        DataSource,
        Drift,
        Exposure,
        Fill,
        FillCause,
        Gate,
        Halt,
        Inventory,
        InventoryEvent,
        InventoryStream,
        Leg,
        LimitRule,
        Missed,
        Order,
        OrderRefused,
        OrderState,
        Position,
        PositionUncertain,
        RefusalRule,
        Reservation,
        open_inventory,
    )
    from venuekit.model.events import Channel
    from venuekit.monitor import serve_dashboard
    from venuekit.redis import RedisFeed, open_redis_feed
    from venuekit.research import read_table
    from venuekit.shard import (
        AttachedFeed,
        ShardedFeed,
        ShardedHealth,
        WorkerHealth,
        attach_feed,
        open_sharded_feed,
    )
else:
    # Programs use `get_args(Channel)` as a list to subscribe to, and no venue has every candle.
    from venuekit.model.events import StandardChannel as Channel

    # Imported when first used, so that a program that only reads books does not pay for them.
    _LATER = {
        "redis": ("RedisFeed", "open_redis_feed"),
        "gateway": (
            "ClientHealth",
            "Gateway",
            "GatewayHealth",
            "SubscriptionHealth",
            "serve_gateway",
        ),
        "monitor": ("serve_dashboard",),
        "research": ("read_table",),
        "shard": (
            "AttachedFeed",
            "ShardedFeed",
            "ShardedHealth",
            "WorkerHealth",
            "attach_feed",
            "open_sharded_feed",
        ),
    }

    def __getattr__(name):
        if name in ("aio", "blocking"):
            return _import_module(f"venuekit.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'venuekit' has no attribute {name!r}")
        folder = next((each for each, names in _LATER.items() if name in names), "inventory")
        globals()[name] = value = getattr(_import_module(f"venuekit.{folder}"), name)
        return value

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = [
    "AccountStatus",
    "AdapterError",
    "AttachedFeed",
    "Balance",
    "BestPrices",
    "Book",
    "BookNotSynchronized",
    "BookUpdate",
    "Breach",
    "Candle",
    "Changes",
    "Channel",
    "ClientHealth",
    "Config",
    "ConnectionHealth",
    "DataSource",
    "Drift",
    "Event",
    "Exposure",
    "Feed",
    "Fill",
    "FillCause",
    "Gate",
    "Gateway",
    "GatewayHealth",
    "Greeks",
    "Halt",
    "Health",
    "Instrument",
    "InstrumentState",
    "Inventory",
    "InventoryEvent",
    "InventoryStream",
    "Kind",
    "Leg",
    "Level",
    "LimitRule",
    "Liquidation",
    "LiveFeed",
    "MarketHealth",
    "Missed",
    "Offer",
    "Order",
    "OrderRefused",
    "OrderState",
    "Overrun",
    "Position",
    "PositionUncertain",
    "Quote",
    "Reason",
    "RecordingError",
    "RedisFeed",
    "RefusalRule",
    "Replay",
    "Reservation",
    "Right",
    "ShardedFeed",
    "ShardedHealth",
    "Side",
    "State",
    "Status",
    "Stream",
    "StreamHealth",
    "SubscriptionHealth",
    "Sweep",
    "SweepPart",
    "Ticker",
    "Trade",
    "UnknownMarket",
    "UnknownVenue",
    "UsageError",
    "VenueUnavailable",
    "VenuekitError",
    "WorkerHealth",
    "attach_feed",
    "load_config",
    "open_feed",
    "open_inventory",
    "open_redis_feed",
    "open_replay",
    "open_sharded_feed",
    "read_table",
    "serve_dashboard",
    "serve_gateway",
]
