"""Figures of a ticker that its own streams lack: polled, or on a stream that markets share."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import attrs

from venuekit.adapter.messages import TickerData
from venuekit.adapter.request import Request
from venuekit.model.errors import AdapterError

# The prices that orders and marks rest on must be as current as the ticker's status says.
_OWN = ("last_price", "bid_price", "bid_size", "ask_price", "ask_size", "mark_price")
_FIELDS = [name for name in TickerData.__struct_fields__[2:] if name not in _OWN]


def _check_fields(_: object, __: object, fields: tuple[str, ...]) -> None:
    if not fields or set(fields) - set(_FIELDS):
        raise AdapterError(f"`fields` must be some of {', '.join(_FIELDS)}, and not {fields!r}.")


@attrs.frozen
class Poll:
    """A REST request for some `fields` of a ticker, made every `every_s` seconds at most.

    Markets whose requests are equal share one. `decode` gives a row for each market in the reply,
    and a row whose symbol is "" is for any other. Figures that no reply has confirmed for
    `age_s_max` become None.
    """

    request: Request
    decode: Callable[[bytes], Iterable[TickerData]]
    fields: tuple[str, ...] = attrs.field(kw_only=True, validator=_check_fields)
    every_s: float = attrs.field(kw_only=True, validator=attrs.validators.gt(0))
    age_s_max: float = attrs.field(kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.age_s_max <= self.every_s:
            raise AdapterError("A Poll's `age_s_max` must be longer than its `every_s`.")

    @property
    def key(self) -> str:
        return repr(self.request)


@attrs.frozen
class SharedStream:
    """A topic with some `fields` of many markets' tickers. `decode` gives `SharedData` for it.

    A connection subscribes to it once, and a refusal harms no ticker. Figures that no message has
    confirmed for `age_s_max` become None.
    """

    topic: str
    fields: tuple[str, ...] = attrs.field(kw_only=True, validator=_check_fields)
    age_s_max: float = attrs.field(kw_only=True, validator=attrs.validators.gt(0))

    @property
    def key(self) -> str:
        return self.topic


Supplement: TypeAlias = Poll | SharedStream
