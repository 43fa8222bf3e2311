"""One connection's share of a recording, with its secrets blanked out. No I/O of its own."""

import json
from collections.abc import Callable, Iterable
from urllib.parse import quote, quote_plus

from venuekit.capture.records import Record, Recv, Send
from venuekit.wire.frames import Binary

BLANK = "[secret]"
_STUMP_MIN = 4


class Secrets:
    """Values that must not be repeated, in the spellings that URLs and JSON give them."""

    def __init__(self, values: Iterable[str] = ()) -> None:
        spellings = {
            spelling
            for value in values
            if value
            for spelling in (value, quote(value), quote(value, safe=""), quote_plus(value))
        }
        spellings |= {json.dumps(spelling)[1:-1] for spelling in spellings}
        spellings |= {spelling.replace("/", "\\/") for spelling in spellings}
        self._spellings = sorted(spellings, key=len, reverse=True)

    def __bool__(self) -> bool:
        return bool(self._spellings)

    def scrub(self, text: str) -> str:
        for spelling in self._spellings:
            text = text.replace(spelling, BLANK)
        if "…" in text:  # An excerpt may have been cut in the middle of a secret.
            for spelling in self._spellings:
                for length in range(len(spelling) - 1, _STUMP_MIN - 1, -1):
                    text = text.replace(f"{spelling[:length]}…", f"{BLANK}…")
        return text

    def scrub_bytes(self, data: bytes) -> bytes:
        for spelling in self._spellings:
            data = data.replace(spelling.encode(), BLANK.encode())
        return data


class SessionRecorder:
    def __init__(self, write: Callable[[Record], None], conn: int, secrets: Secrets) -> None:
        self.write = write
        self._conn = conn
        self._secrets = secrets

    def sent(self, text: str, ns: int) -> None:
        self.write(Send(ns, self._conn, self._secrets.scrub(text)))

    def received(self, frame: bytes, unwrapped: bytes, ns: int) -> None:
        binary = type(frame) is Binary
        if self._secrets and not unwrapped:
            frame = b""  # It could not be unwrapped, so it cannot be searched for a secret.
        if self._secrets and (scrubbed := self._secrets.scrub_bytes(unwrapped)) != unwrapped:
            # Recorded unwrapped, as text, since a secret cannot be cut out of a compressed frame.
            self.write(Recv(ns, self._conn, scrubbed.decode(errors="replace")))
            return
        try:
            text = None if binary else frame.decode()
        except UnicodeDecodeError:
            text = None
        self.write(Recv(ns, self._conn, text, bytes(frame) if text is None else None))
