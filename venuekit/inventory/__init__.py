"""Positions across venues, reconciled, behind a risk gate. `venuekit` exports these names."""

from venuekit.adapter.account_data import FillCause, OrderState
from venuekit.inventory.event_stream import InventoryStream
from venuekit.inventory.events import (
    AccountStatus,
    Balance,
    Breach,
    DataSource,
    Drift,
    Exposure,
    Fill,
    Halt,
    InventoryEvent,
    Leg,
    LimitRule,
    Missed,
    Order,
    OrderRefused,
    Position,
    PositionUncertain,
    RefusalRule,
)
from venuekit.inventory.gate import Gate, Reservation
from venuekit.inventory.inventory import Inventory
from venuekit.inventory.opening import open_inventory

__all__ = [
    "AccountStatus",
    "Balance",
    "Breach",
    "DataSource",
    "Drift",
    "Exposure",
    "Fill",
    "FillCause",
    "Gate",
    "Halt",
    "Inventory",
    "InventoryEvent",
    "InventoryStream",
    "Leg",
    "LimitRule",
    "Missed",
    "Order",
    "OrderRefused",
    "OrderState",
    "Position",
    "PositionUncertain",
    "RefusalRule",
    "Reservation",
    "open_inventory",
]
