"""Simulated accounts: the truth, its faults, and the names that a venue's side is written with."""

from venuekit.testing.account import SimulatedAccount, find_account
from venuekit.testing.holdings import Change, TrueBalance, TrueFill, TrueOrder, TruePosition

__all__ = [
    "Change",
    "SimulatedAccount",
    "TrueBalance",
    "TrueFill",
    "TrueOrder",
    "TruePosition",
    "find_account",
]
