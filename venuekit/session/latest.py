"""Quotes and tickers: the channels on which each event replaces the last. No I/O.

An older message never replaces a newer one. But a venue's ids or its clock can start again, and
dropping all that follows would freeze the channel. So once older messages have gone on advancing
among themselves for a while, a Status tells of it and they are believed.

Most messages skip `receive`: book/_channels.pxi does the same for them in compiled code.
"""

import logging
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, ClassVar, NamedTuple, TypeAlias

import msgspec

from venuekit.adapter.messages import QuoteData, TickerData
from venuekit.capture.records import Checkpoint, Step
from venuekit.model.events import Greeks, Level, Quote, Ticker
from venuekit.model.fault import Fault
from venuekit.model.log import log
from venuekit.session.state import Trigger
from venuekit.session.subscription import Subscription
from venuekit.session.topic import Timestamp

RESTART_AFTER_S = 1
# A time this far ahead of our clock was wrong, if the next message agrees with our clock.
_FUTURE_NS = 10 * 10**9
_AGREES_NS = 2 * 10**9
_WENT_BACK: Fault = Fault("gap", "the venue's ids or times went back, and have gone on from there")

# Where a message stands in the venue's order: its id and its time, or 0 for what it lacks.
_Place: TypeAlias = tuple[int, int]


def write_figures(fields: Mapping[str, Any]) -> dict[str, str | int | None]:
    """A ticker's fields, as a recording holds them."""
    return {name: str(v) if isinstance(v, Decimal) else v for name, v in fields.items()}


def read_figures(saved: Mapping[str, str | int | None]) -> dict[str, Any]:
    """Raises msgspec.ValidationError. A field that only a later release knows is left out."""
    data = msgspec.convert({**saved, "symbol": ""}, TickerData)
    return {name: getattr(data, name) for name in TickerData.__struct_fields__[2:] if name in saved}


class _LatestOnly(Subscription):
    """A subscription to quotes or tickers. `newest` has the ids and times of what is known."""

    event_type: ClassVar[type[Quote | Ticker]]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.latest: Quote | Ticker | None = None
        self.newest: dict[str, int] = {}
        # For each run of older messages: when it began, and the place of its first.
        self.older: dict[str, tuple[float, _Place]] = {}

    def step(self, step: Step, fault: Fault | None, moment: Timestamp) -> None:
        super().step(step, fault, moment)
        if step == "resume":
            self._publish(self.latest)

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.newest = dict(self.newest) or None
        if self.latest is not None:  # It is shown again when withholding ends.
            into.latest = msgspec.to_builtins(self.latest)

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        super().restore(saved, moment)
        self.newest = dict(saved.newest or {})
        if saved.latest is not None:
            fields = saved.latest | {"market": self.market, "clock_s": moment.clock_s}
            self.latest = msgspec.convert(fields, self.event_type)

    def _lose(self, fault: Fault | None, trigger: Trigger) -> None:
        self._forget()
        super()._lose(fault, trigger)

    def _forget(self) -> None:
        self.latest = None
        self.newest.clear()
        self.older.clear()

    def _reject(self, fault: Fault, moment: Timestamp) -> None:
        """Take a message whose values are impossible. The next possible one restores trust."""
        if self.trusted:
            name = f"{self.market} {self.topic.channel}"
            fields = self.topic.log_fields(fault.reason)
            log(logging.WARNING, "%s is not synchronized (%s: %s)", name, *fault, **fields)
        self.messages += 1
        self.heard_s = moment.clock_s
        self.latest = None
        # Subscribing again brings a fresh value, but in an auction it would be crossed too.
        in_auction = self.value_rules.auctions and fault.reason == "crossed"
        # Nothing was lost, so what is known of the order of messages still holds.
        super()._lose(fault, Trigger.INTERRUPTED if in_auction else Trigger.LOST)
        self.report(moment)

    def _has_restarted(self, key: str, place: _Place, moment: Timestamp) -> bool:
        """Take a message that is older than `newest[key]`. True if the venue has started again."""
        since_s, first = self.older.setdefault(key, (moment.clock_s, place))
        # Rounded, since a replay's clock is less exact than a live one.
        has_advanced = round(moment.clock_s - since_s, 3) >= RESTART_AFTER_S and place > first
        # On a quiet market, no further message may come to correct a time in the future.
        was_misdated = (
            self.newest.get(key, 0) > moment.ns + _FUTURE_NS
            and abs(place[1] - moment.ns) <= _AGREES_NS
        )
        if not (has_advanced or was_misdated):
            return False
        self._forget()
        if self.topic.source is self:
            self.topic.set_status("synchronizing", _WENT_BACK, moment)
            self.report(moment)
        return True

    def _publish(self, event: Quote | Ticker | None) -> None:
        self.latest = event
        if event is not None and self.topic.source is self and self.topic.synchronized:
            self.topic.publish_latest(event)


class QuoteSubscription(_LatestOnly):
    data_type, event_type = QuoteData, Quote

    def is_news(self, data: QuoteData) -> bool:
        latest = self.latest
        repeats = latest is not None and (latest.bid, latest.ask) == (data.bid, data.ask)
        return not (repeats or data.venue_ns == self.timed_ns or self._is_older(data))

    def receive(self, data: QuoteData, ns: int, clock_s: float) -> None:
        if fault := self.value_rules.check_quote(data):
            self._reject(fault, Timestamp(ns, clock_s))
            return
        self._hear(ns, clock_s)
        if self._is_older(data):
            place = data.sequence or 0, data.venue_ns or 0
            if not self._has_restarted("venue_ns", place, Timestamp(ns, clock_s)):
                return
        self.older.clear()
        self._show(
            Quote(self.market, data.sequence, data.bid, data.ask, data.venue_ns, ns, clock_s)
        )

    def take_over(self, old: Subscription, moment: Timestamp) -> None:
        shown, ours = self.topic.latest, self.latest
        super().take_over(old, moment)
        if isinstance(shown, Quote):
            self._note(shown)
            self.latest = shown
        if isinstance(ours, Quote) and not self._is_older(ours):
            self._show(ours)

    def _is_older(self, quote: QuoteData | Quote) -> bool:
        last_id, last_ns = self.newest.get("sequence"), self.newest.get("venue_ns")
        venue_ns = quote.venue_ns
        if quote.sequence is None or not last_id or quote.sequence == last_id:
            return bool(venue_ns and last_ns and venue_ns < last_ns)
        # A lower id with a later time is the first after the venue's ids started again.
        return quote.sequence < last_id and not (venue_ns and last_ns and venue_ns > last_ns)

    def _note(self, quote: Quote) -> None:
        self.newest["sequence"] = quote.sequence or 0
        self.newest["venue_ns"] = quote.venue_ns or self.newest.get("venue_ns", 0)

    def _show(self, quote: Quote) -> None:
        self._note(quote)
        self._publish(quote)


class Confirmation(NamedTuple):
    """When a figure last held: on the monotonic clock, and by the venue's time or else 0."""

    clock_s: float
    venue_ns: int


class TickerSubscription(_LatestOnly):
    """Each field has its own time, since a ticker may be merged from several streams.

    The `standing` fields do not come from the market's own streams, and so outlast a loss of those.
    `supplied` has, for each poll or shared stream, when it last confirmed its fields.
    """

    data_type, event_type = TickerData, Ticker
    _FIELDS = TickerData.__struct_fields__[2:]
    _QUOTE = frozenset(("bid_price", "bid_size", "ask_price", "ask_size"))
    _PRICES = ("last_price", "bid_price", "ask_price", "mark_price", "index_price")

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.fields: dict[str, Any] = dict.fromkeys(self._FIELDS)
        self.paced_s: float | None = None
        self.standing: set[str] = set()
        self.supplied: dict[str, Confirmation] = {}
        if isinstance(self.topic.source, TickerSubscription):
            self._merge_from(self.topic.source)
            self.supplied |= self.topic.source.supplied
        self._inherited = dict(self.newest)  # The times of the fields that came from the source.

    @property
    def confirmed_s(self) -> float:
        if self.pace is None or self.pace.field is None:
            return self.heard_s
        return float("-inf") if self.paced_s is None else self.paced_s

    def is_news(self, data: TickerData) -> bool:
        # A funding rate can carry the time at which it was worked out.
        has_price = any(getattr(data, name) is not msgspec.UNSET for name in self._PRICES)
        return has_price and (data.venue_ns or 0) > max(self.newest.values(), default=0)

    def receive(self, data: TickerData, ns: int, clock_s: float) -> None:
        merged = self._merge(data, ns, clock_s)
        if fault := self.value_rules.clean_ticker(self.fields):
            self._reject(fault, Timestamp(ns, clock_s))
            return
        self._hear(ns, clock_s)
        if merged:
            self._publish(self._ticker(data.venue_ns, ns, clock_s))

    def supplement(self, figures: Mapping[str, Any], moment: Timestamp) -> None:
        """Take standing fields. They prove nothing about the market's own streams."""
        self.fields |= figures
        self.value_rules.clean_ticker(self.fields)
        if (latest := self.latest) is not None:
            # A probe may have cleared the other fields, which are still shown as they were.
            whole = self._ticker(None, *moment)
            names = {"greeks" if name in Greeks.__struct_fields__ else name for name in figures}
            changes = {name: getattr(whole, name) for name in (*names, "recv_ns", "clock_s")}
            self._publish(msgspec.structs.replace(latest, **changes))

    def begin_with(self, venue_ns: int | None, moment: Timestamp) -> None:
        """A shared stream has named this market. Show its figures, if nothing has come before."""
        if self.latest is None and self.fault is None and not self.messages:
            self._hear(*moment)
            self._publish(self._ticker(venue_ns, *moment))

    def _merge(self, data: TickerData, ns: int, clock_s: float) -> bool:
        """Take the fields that are not older than ours. False if all of them are."""
        venue_ns, newest = data.venue_ns, self.newest
        given = {n: v for n in self._FIELDS if (v := getattr(data, n)) is not msgspec.UNSET}
        if older := [name for name in given if venue_ns and venue_ns < newest.get(name, 0)]:
            dropped, place = [*self.older], (0, venue_ns or 0)
            if any(self._has_restarted(name, place, Timestamp(ns, clock_s)) for name in older):
                # What was dropped was not old after all, and a delta is not sent twice.
                self.fields |= dict.fromkeys(dropped)
                older = []
            elif len(older) == len(given):
                return False
        for name, value in given.items():
            if name not in older:
                self.fields[name] = value
                if venue_ns:
                    newest[name] = venue_ns
                self.older.pop(name, None)
        if self.older and not self._QUOTE.isdisjoint(given.keys() - older):
            # A quote made of new and dropped parts may never have stood.
            self.fields |= dict.fromkeys(self._QUOTE & self.older.keys())
        if self.pace and self.pace.field in given and self.pace.field not in older:
            self.paced_s = clock_s
        return True

    def step(self, step: Step, fault: Fault | None, moment: Timestamp) -> None:
        if step == "probe":  # It cannot tell whether the silence before it hid a lost delta.
            self._clear_fields()
        super().step(step, fault, moment)

    def take_over(self, old: Subscription, moment: Timestamp) -> None:
        assert isinstance(old, TickerSubscription)
        if old.withheld and old.withheld.reason != "halted":
            # It was behind, so any field that only it has sent may have changed since.
            for name, inherited_ns in self._inherited.items():
                if self.newest.get(name) == inherited_ns:
                    self.fields[name] = None
        else:
            self._merge_from(old)
        if fault := self.value_rules.clean_ticker(self.fields):
            self._reject(fault, moment)
        super().take_over(old, moment)
        if (latest := self.latest) is not None:
            self._publish(self._ticker(latest.venue_ns, latest.recv_ns, latest.clock_s))

    def save(self, into: Checkpoint) -> None:
        super().save(into)
        into.ticker = write_figures(self.fields)

    def restore(self, saved: Checkpoint, moment: Timestamp) -> None:
        super().restore(saved, moment)
        self.fields |= read_figures(saved.ticker or {})

    def _lose(self, fault: Fault | None, trigger: Trigger) -> None:
        # A lost delta may have changed any field, so none is known until it is sent again.
        self._clear_fields()
        super()._lose(fault, trigger)

    def _clear_fields(self) -> None:
        self.fields = {n: v if n in self.standing else None for n, v in self.fields.items()}

    def _merge_from(self, other: "TickerSubscription") -> None:
        """Take each field in which the subscription on another connection is ahead of ours."""
        for name, value in other.fields.items():
            theirs_ns = other.newest.get(name, 0)
            is_ahead = not self.messages or theirs_ns > self.newest.get(name, 0)
            if is_ahead and name not in self.standing:
                self.fields[name] = value
                if theirs_ns:
                    self.newest[name] = theirs_ns

    def _ticker(self, venue_ns: int | None, ns: int, clock_s: float) -> Ticker:
        fields = self.fields.copy()
        for side in ("bid", "ask"):
            price, size = fields.pop(f"{side}_price"), fields.pop(f"{side}_size")
            fields[side] = Level(price, size) if price is not None and size else None
        greeks = [fields.pop(name) for name in Greeks.__struct_fields__]
        fields["greeks"] = None if None in greeks[:4] else Greeks(*greeks)
        venue_ns = venue_ns and max([venue_ns, *self.newest.values()])
        return Ticker(self.market, **fields, venue_ns=venue_ns, recv_ns=ns, clock_s=clock_s)
