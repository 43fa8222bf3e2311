"""The halts that one segment has announced, and when each is over. No I/O.

A halt usually ends with a notice. Since that one can be missed, a halt also ends when a later
reply of the venue leaves it out, or when nothing confirms it and its markets are moving again.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import attrs

from venuekit.adapter.messages import Notice
from venuekit.model.instruments import Instrument

# A venue's REST replies can be this far behind its stream.
REST_LAG_S_MAX = 60
UNCONFIRMED_WHILE_MOVING_S_MAX = 300
UNCONFIRMED_S_MAX = 3600
AFTER_RECONNECT_S_MAX = 10
HALTS_MAX = 1000

_Scope: TypeAlias = tuple[tuple[str, str] | None, str]


@attrs.define
class _Halt:
    notice: Notice
    confirmed_s: float
    # From these times on, it is ended by a reply that leaves it out, or by a market that moves.
    disproved_from_s: float
    lapses_from_s: float


class AnnouncedHalts:
    """The halts in force for one market, or for a segment and its pairs."""

    def __init__(self) -> None:
        self._halts: dict[_Scope, _Halt] = {}

    def __bool__(self) -> bool:
        return bool(self._halts)

    def find(self, instrument: Instrument) -> Notice | None:
        return next((h.notice for h in self._halts.values() if h.notice.covers(instrument)), None)

    def take_notice(self, notice: Notice, now_s: float) -> bool:
        """Take a notice from the stream. True if it begins or ends a halt."""
        was_halted = _scope(notice) in self._halts
        if notice.halted:
            self._confirm(notice, now_s, now_s + REST_LAG_S_MAX)
        else:
            self._halts.pop(_scope(notice), None)
        return notice.halted != was_halted

    def take_reply(self, in_force: Iterable[Notice], asked_s: float, now_s: float) -> None:
        """Take every halt that a REST reply has."""
        self._halts = {k: h for k, h in self._halts.items() if asked_s < h.disproved_from_s}
        for notice in in_force:
            self._confirm(notice, now_s, now_s)

    def confirm_all(self, now_s: float) -> None:
        """A REST reply agrees with the stream, so a later one can be believed at once."""
        for halt in [*self._halts.values()]:
            self._confirm(halt.notice, now_s, now_s)

    def note_reconnect(self, now_s: float) -> None:
        """The end of any halt may have been announced while we were away."""
        for halt in self._halts.values():
            halt.disproved_from_s = min(halt.disproved_from_s, now_s)
            halt.lapses_from_s = min(halt.lapses_from_s, now_s + AFTER_RECONNECT_S_MAX)

    def expire(self, is_moving: Callable[[Notice], bool], now_s: float) -> None:
        self._halts = {
            scope: halt
            for scope, halt in self._halts.items()
            if now_s < halt.confirmed_s + UNCONFIRMED_S_MAX
            and not (now_s >= halt.lapses_from_s and is_moving(halt.notice))
        }

    def _confirm(self, notice: Notice, now_s: float, disproved_from_s: float) -> None:
        if _scope(notice) in self._halts or len(self._halts) < HALTS_MAX:
            lapses_from_s = now_s + UNCONFIRMED_WHILE_MOVING_S_MAX
            self._halts[_scope(notice)] = _Halt(notice, now_s, disproved_from_s, lapses_from_s)


def _scope(notice: Notice) -> _Scope:
    return notice.pair, notice.cause
