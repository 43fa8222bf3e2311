"""What it means that an instrument is missing from a list. No I/O."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

from venuekit.model.catalog import Catalog
from venuekit.model.instruments import Instrument

# A list is much shorter once it has lost this share of its instruments, and more than one.
SHORT_SHARE = 0.2
KEPT_S_MAX = 24 * 3600
_STRING = re.compile(rb'"([^"\\]*)"')

# "doubtful" is missing from a list that seems incomplete, and "gone" from one that seems whole.
Presence: TypeAlias = Literal["listed", "doubtful", "gone"]


class Omissions:
    """Compares each read of a list with the one before, and keeps what may be missing by fault."""

    def __init__(self) -> None:
        self._listed: set[str] = set()
        self._doubtful_since_s: dict[str, float] = {}
        # Some venues always have rows that cannot be read, such as markets that are yet to open.
        self._usual_unreadable = 0

    def presence(self, instrument: Instrument) -> Presence:
        if instrument.native in self._listed:
            return "listed"
        return "doubtful" if instrument.native in self._doubtful_since_s else "gone"

    def carry_over(
        self,
        old: Sequence[Instrument],
        new: Catalog,
        unreadable: Sequence[bytes],
        now_ns: int,
        now_s: float,
    ) -> None:
        """Add to `new` the old definitions that its silence about them does not disprove."""
        self._listed = {each.native for each in new.instruments()}
        live = [each for each in old if each.state != "ended" and not has_expired(each, now_ns)]
        missing = {
            each.native: each
            for each in live
            if each.native not in self._listed and not new.named(each.market)
        }
        is_short = not self._listed or len(missing) > max(1, SHORT_SHARE * len(live))
        unnamed = 0
        for row in unreadable:
            named = missing.keys() & {s.decode(errors="replace") for s in _STRING.findall(row)}
            unnamed += not named
            for native in sorted(named):
                self._listed.add(native)
                new.add(missing.pop(native))
        before, self._doubtful_since_s = self._doubtful_since_s, {}
        if missing and (is_short or unnamed > self._usual_unreadable):
            for native, instrument in missing.items():
                if now_s - (since_s := before.get(native, now_s)) < KEPT_S_MAX:
                    self._doubtful_since_s[native] = since_s
                    new.add(instrument)
        else:
            self._usual_unreadable = unnamed


def has_expired(instrument: Instrument, now_ns: int) -> bool:
    return bool(instrument.expiry_ns and instrument.expiry_ns <= now_ns)
