"""A stream of messages, whether a WebSocket or lines carry it."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import TypeAlias

from venuekit.wire import websocket
from venuekit.wire.dial import Dialer
from venuekit.wire.lines import LineLink, is_line_address, open_lines
from venuekit.wire.replies import Diagnose
from venuekit.wire.spinner import Spinner

Link: TypeAlias = websocket.WebSocketLink | LineLink


def open_link(
    address: str,
    dialer: Dialer,
    *,
    message_bytes_max: int,
    diagnose: Diagnose | None,
    lines: bool,
    spinner: Spinner | None = None,
    headers: Mapping[str, str] | None = None,
) -> AbstractAsyncContextManager[Link]:
    """Connect, or raise VenueUnavailable. `lines` allows tcp:// and unix:// addresses."""
    if lines and is_line_address(address):
        return open_lines(address, dialer, message_bytes_max, spinner)
    return websocket.open_link(
        address,
        dialer,
        message_bytes_max=message_bytes_max,
        diagnose=diagnose,
        spinner=spinner,
        headers=headers,
    )
