"""What a simulated venue sends, and how it reads a client's JSON."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import attrs
import msgspec

# A str is a text frame, bytes are a binary frame, and anything else is written as JSON.
Frame: TypeAlias = str | bytes | Mapping[str, object] | Sequence[object]
Shape = TypeVar("Shape")


@attrs.frozen
class Response:
    """The answer to a REST request or a refused handshake. A str `body` is sent as HTML."""

    body: Frame
    status: int = attrs.field(default=200, kw_only=True)
    headers: Mapping[str, str] = attrs.field(factory=dict, kw_only=True, hash=False)


def read_json(text: str | bytes, shape: type[Shape]) -> Shape | None:
    """Read a client's JSON as a `msgspec` type, or give None if it is not one."""
    try:
        return msgspec.json.decode(text, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def encode(frame: Frame) -> str | bytes:
    return frame if isinstance(frame, str | bytes) else msgspec.json.encode(frame).decode()
