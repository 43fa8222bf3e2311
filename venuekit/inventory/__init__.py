"""Positions across venues, reconciled, behind a risk gate. `venuekit` exports these names."""

from venuekit.inventory.event_stream import InventoryStream
from venuekit.inventory.events import (
    AccountStatus,
    Balance,
    Breach,
    Drift,
    Exposure,
    Fill,
    Halt,
    InventoryEvent,
    Leg,
    Missed,
    Order,
    OrderRefused,
    Position,
    PositionUncertain,
)
from venuekit.inventory.gate import Gate, Reservation
from venuekit.inventory.inventory import Inventory
from venuekit.inventory.opening import open_inventory

__all__ = [
    "AccountStatus",
    "Balance",
    "Breach",
    "Drift",
    "Exposure",
    "Fill",
    "Gate",
    "Halt",
    "Inventory",
    "InventoryEvent",
    "InventoryStream",
    "Leg",
    "Missed",
    "Order",
    "OrderRefused",
    "Position",
    "PositionUncertain",
    "Reservation",
    "open_inventory",
]
