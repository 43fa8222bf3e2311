"""What an adapter remembers about one connection, such as its channel ids. No I/O."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from venuekit.adapter.messages import Message
from venuekit.adapter.venue import Segment
from venuekit.model.log import log
from venuekit.session.recorder import Secrets


class ConnectionState:
    """One connection's value of `Segment.state`, and the functions that are given it.

    `saved` comes from a recording, and raises msgspec.ValidationError if it does not fit.
    """

    def __init__(self, segment: Segment, saved: object = None) -> None:
        self.decode: Callable[[bytes], Sequence[Message]] = segment.decode
        self.unsubscribe: Callable[..., str | None] = segment.unsubscribe
        self._value: Any = None
        if (kind := segment.state) is not None:
            value = kind() if saved is None else msgspec.convert(saved, kind, str_keys=True)
            self._value = value
            self.decode = lambda frame: segment.decode(frame, value)
            self.unsubscribe = lambda *request: segment.unsubscribe(*request, value)

    def save(self, secrets: Secrets) -> object:
        """The value as plain JSON data, or None if there is none."""
        try:
            return msgspec.json.decode(secrets.scrub_bytes(msgspec.json.encode(self._value)))
        except (TypeError, ValueError, msgspec.MsgspecError) as error:
            log(
                logging.WARNING,
                "%s cannot be saved as JSON (%s), so this part of the recording will not replay "
                "alone. Keep only values of its declared types in it.",
                type(self._value).__name__,
                secrets.scrub(str(error)),
            )
            return None
